"""Darcy flow: the solver beside SciPy's sparse LU, and multilevel beside plain Monte Carlo.

    python benchmarks/darcy.py [solver] [karhunen-loeve] [circulant]

Solver times are CPU time, so that neither side gains from threads. Exits with 1 on a missed target.
"""

import sys
import time

import jax
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

import jaxmlmc as ml
import jaxmlmc_models as models

RMSE = 0.01
SPEED_TARGET = 5
FLATNESS_TARGET = 2


def best_time(function, repeats=5):
    times = []
    for _ in range(repeats):
        start = time.process_time()
        result = function()
        times.append(time.process_time() - start)
    return min(times), result


def assemble(k):
    """The same finite volumes, as a sparse matrix and a right-hand side."""
    n = len(k)
    across = 2 / (1 / k[1:] + 1 / k[:-1]).ravel()
    along = np.pad(2 / (1 / k[:, 1:] + 1 / k[:, :-1]), ((0, 0), (0, 1))).ravel()[:-1]
    links = sparse.diags([across, across, along, along], [n, -n, 1, -1])
    inlet, outlet = np.zeros_like(k), np.zeros_like(k)
    inlet[0], outlet[-1] = 2 * k[0], 2 * k[-1]
    matrix = sparse.diags(links @ np.ones(n * n) + (inlet + outlet).ravel()) - links
    return matrix.tocsc(), inlet.ravel(), outlet.ravel()


def direct_outflows(systems):
    # The fastest settings for a symmetric matrix. Assembly is left out of SciPy's time.
    fastest = {
        "permc_spec": "MMD_AT_PLUS_A",
        "diag_pivot_thresh": 0,
        "options": {"SymmetricMode": True},
    }
    return np.array([outlet @ splu(a, **fastest).solve(inlet) for a, inlet, outlet in systems])


def compare_solvers(cells):
    field = models.CirculantEmbedding(cells=cells, dim=2, length=0.2, norm=1)
    count = max(4, 2**15 // cells**2)
    noise = np.random.default_rng(0).normal(size=(count, *field.noise.shape(0)))
    rocks = jax.numpy.exp(jax.jit(jax.vmap(lambda x: field(0, x)))(noise))
    solve = jax.jit(jax.vmap(models.darcy_outflow))
    compiling, _ = best_time(lambda: solve(rocks).block_until_ready(), 1)
    ours, outflows = best_time(lambda: np.asarray(solve(rocks)))
    systems = [assemble(k) for k in np.asarray(rocks)]
    theirs, expected = best_time(lambda: direct_outflows(systems), 3)
    ours, theirs = (1e9 * seconds / rocks.size for seconds in (ours, theirs))
    gap = np.abs(outflows / expected - 1).max()
    return ours, theirs, gap, compiling


def speed_rows():
    """The rows of the table in docs/performance.md."""
    for cells in (64, 128):
        ours, theirs, gap, _ = compare_solvers(cells)
        assert gap < 1e-6, "the two solvers disagree"
        ours_text, theirs_text = (f"{ns * cells**2 / 1e6:.1f} ms" for ns in (ours, theirs))
        work = f"Darcy solve at h = 1/{cells}"
        yield work, ours_text, "SciPy's sparse LU", theirs_text, theirs / ours, f"{SPEED_TARGET}×"


def solver():
    print("h      ns/unknown  SciPy LU   ratio  difference  first call (s)")
    times, ratios = {}, {}
    for cells in (16, 32, 64, 128):
        ours, theirs, gap, first = compare_solvers(cells)
        times[cells], ratios[cells] = ours, theirs / ours
        print(f"1/{cells:<5}{ours:10.0f}{theirs:10.0f}{ratios[cells]:8.1f}{gap:12.0e}{first:16.1f}")
    fast = min(ratios[64], ratios[128]) >= SPEED_TARGET
    return fast and times[128] <= FLATNESS_TARGET * times[32]


def cost(field):
    model, costs = models.darcy(field=field), []
    for name, method in (("multilevel", None), ("plain", ml.MonteCarlo())):
        result = ml.estimate(model, ml.Mean(), rmse=RMSE, key=0, method=method, progress=False)
        costs.append(result.cost)
        print(
            f"{field:16}{name:11}{result.value:7.4f} ± {result.rmse:.4f}  cost {result.cost:.2e}  "
            f"samples {result.plan}",
            flush=True,
        )
    print(f"{field:16}plain Monte Carlo costs {costs[1] / costs[0]:.1f} times as much")
    return costs[0] < costs[1]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parts = sys.argv[1:] or ("solver", "karhunen-loeve", "circulant")
    met = [solver() if part == "solver" else cost(part) for part in parts]
    sys.exit(0 if all(met) else 1)
