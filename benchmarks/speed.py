"""Our speed beside each peer's, in one run. It needs the `bench` extra, a C compiler and Linux.

python benchmarks/speed.py [--only NAME ...] [--write]
"""

import argparse
import ctypes
import json
import math
import os
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import qmcpy_call
from pages import DOCS, replace_table

import jaxmlmc as ml

HERE = Path(__file__).resolve().parent
TRUTH = 10.4505835722


class Row(NamedTuple):
    work: str
    ours: str
    peer: str
    theirs: str
    ratio: float
    target: str = ""
    is_speed_up: bool = True


def milstein():
    """The call at S₀ = K = 100, as a user would write it."""

    def simulate(level, inputs, design):
        h = 2.0**-level

        def step(price, dw):
            return price * (1 + 0.05 * h + 0.2 * dw + 0.02 * (dw * dw - h)), None

        price, _ = jax.lax.scan(step, 100.0, inputs["dW"])
        return math.exp(-0.05) * jnp.maximum(price - 100, 0)

    inputs = {"dW": ml.Brownian(1.0, lambda level: 2**level)}
    return ml.Model(simulate, inputs, cost=lambda level: 2**level)


MODEL = milstein()


def timed(function, *arguments, **keywords):
    began = time.perf_counter()
    result = function(*arguments, **keywords)
    return time.perf_counter() - began, result


def best_time(function, repeats=3):
    function()
    return min(timed(function)[0] for _ in range(repeats))


def fresh(task, *arguments, cores=None):
    """Start a task of fresh_process.py, with no compilation cache."""
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
    pin = ["taskset", "-c", str(cores)] if cores is not None else []
    command = [*pin, sys.executable, HERE / "fresh_process.py", task, *map(str, arguments)]
    return subprocess.Popen(
        command, stdout=subprocess.PIPE, stdin=subprocess.PIPE, env=environment, text=True
    )


def run_fresh(task, *arguments):
    seconds, (output, _) = timed(lambda: fresh(task, *arguments).communicate())
    return {"wall": seconds, **json.loads(output)}


def warm():
    """The median time, scaled to the accuracy that cheaper runs of each achieve."""

    def ours(rmse, key):
        return ml.estimate(MODEL, ml.Mean(), key=key, rmse=rmse).value

    def theirs(rmse, key):
        return qmcpy_call.solve("CubMLMC", rmse, key)

    times = []
    for solve, runs in ((ours, 9), (theirs, 3)):
        achieved = np.sqrt(np.mean([(solve(0.04, key) - TRUTH) ** 2 for key in range(100)])) / 0.04
        seconds = statistics.median(timed(solve, 0.005, key)[0] for key in range(runs))
        times.append((seconds, achieved))
    shown = [f"{seconds:.2f} s, achieving {achieved:.2f} ε" for seconds, achieved in times]
    ratio = times[1][0] * times[1][1] ** 2 / (times[0][0] * times[0][1] ** 2)
    yield Row("Milstein call, ε = 0.005, warm", shown[0], "QMCPy `CubMLMC`", shown[1], ratio, "8")


def cold():
    for rmse in (0.05, 0.005, 0.002):
        ours, theirs = run_fresh("ours", rmse), run_fresh("qmcpy", rmse)
        work, peer = f"The same, ε = {rmse}, fresh process", "QMCPy `CubMLMC`"
        times = f"{ours['wall']:.1f} s", f"{theirs['wall']:.1f} s"
        yield Row(
            work, times[0], peer, times[1], theirs["wall"] / ours["wall"], "3" * (rmse == 0.002)
        )
    sizes = (f"{run['megabytes']:.0f} MB" for run in (ours, theirs))
    yield Row(
        "Its peak memory",
        next(sizes),
        peer,
        next(sizes),
        theirs["megabytes"] / ours["megabytes"],
        "10",
    )


def c_kernel():
    from jaxmlmc.sampling import _random

    with tempfile.TemporaryDirectory() as folder:
        flags = ["-O3", "-ffast-math", "-march=native", "-mprefer-vector-width=512", "-fPIC"]
        # Linking with -ffast-math would switch this whole process to flushing subnormals.
        subprocess.run(["cc", "-c", *flags, HERE / "milstein.c", "-o", f"{folder}/m.o"], check=True)
        subprocess.run(
            ["cc", "-shared", f"{folder}/m.o", "-o", f"{folder}/m.so", "-lmvec", "-lm"], check=True
        )
        library = ctypes.CDLL(f"{folder}/m.so")
    polynomials = np.array([_random._CENTRE, _random._TAIL], np.float32)

    def pair(count, steps, key):
        out = np.empty((2, count))
        fine, coarse, centre, tail = (ctypes.c_void_p(x.ctypes.data) for x in (*out, *polynomials))
        library.pair(fine, coarse, count, steps, key, centre, tail)
        return out

    assert abs(pair(2**17, 64, 0)[0].mean() - TRUTH) < 0.2
    return pair


def sampling(numbers=2**24):
    rng, pair, cores = np.random.default_rng(0), c_kernel(), len(os.sched_getaffinity(0))
    for level in (1, 4, 8):
        steps, count = 2**level, numbers >> level
        plan, block = (*[0] * (level - 1), 1, count), max(2**15 >> level, 1024)

        def with_numpy(steps=steps, count=count, block=block):
            return [
                qmcpy_call.pair(rng.standard_normal((steps, block))) for _ in range(count // block)
            ]

        def with_c(steps=steps, count=count):
            with ThreadPoolExecutor(cores) as pool:
                return list(pool.map(lambda key: pair(count // 32, steps, key), range(32)))

        def with_us(plan=plan):
            return jax.block_until_ready(ml.sample(MODEL, 0, plan))

        ours, numpy, c = (best_time(f, 5) / numbers * 1e9 for f in (with_us, with_numpy, with_c))
        work = f"Sampling pairs of {steps} steps"
        yield Row(
            work, f"{ours:.1f} ns a step", "vectorised NumPy", f"{numpy:.1f} ns", numpy / ours, "4"
        )
        yield Row(
            work, f"{ours:.1f} ns a step", "C, on both cores", f"{c:.1f} ns", c / ours, "", False
        )


def overhead():
    for name, statistic, rmse, target in (
        ("μ+3σ", ml.MeanPlusStd(3), 0.0022, 1.3),
        ("CVaR", ml.CVaR(0.9), 0.002, 2),
    ):
        result = ml.estimate(MODEL, statistic, key=0, rmse=rmse)
        whole, _ = timed(ml.estimate, MODEL, statistic, key=0, rmse=rmse)
        # In slices, so that the bare sampler does not pay for gigabytes of fresh memory.
        plan = [-(-count // 64) for count in result.plan]
        bare = 64 * best_time(lambda: jax.block_until_ready(ml.sample(MODEL, 0, plan)), 8)  # noqa: B023
        yield Row(
            f"A whole `estimate` of {name}",
            f"{whole:.1f} s",
            "our bare sampler",
            f"{bare:.1f} s",
            whole / bare,
            f"at most {target}",
            False,
        )


def cores(count=6 * 10**8):
    def rate(*pins):
        runs = [fresh("rate", count // len(pins), cores=pin) for pin in pins]
        for run in runs:
            run.stdout.readline()  # It has compiled.
        for run in runs:
            print(file=run.stdin, flush=True)
        return sum(count / len(pins) / json.loads(run.communicate()[0])["seconds"] for run in runs)

    first, second = sorted(os.sched_getaffinity(0))[:2]
    together, apart = rate(f"{first},{second}") / 1e6, rate(first, second) / 1e6
    yield Row(
        "One run on two cores",
        f"{together:.0f} M samples/s",
        "two one-core runs",
        f"{apart:.0f} M",
        together / apart,
        "0.9",
        False,
    )


def growth():
    small, large = (run_fresh("many", count) for count in (10**8, 10**9))
    for what, field, unit, target in (
        ("Time", "seconds", "s", "about 10"),
        ("Peak memory", "megabytes", "MB", "at most 1.2"),
    ):
        sizes = f"{large[field]:.3g} {unit}", "10⁸ samples", f"{small[field]:.3g} {unit}"
        yield Row(f"{what} at 10⁹ samples", *sizes, large[field] / small[field], target, False)
    early, late = run_fresh("notebook")["resident"]
    yield Row(
        "Memory after 60 new models",
        f"{late:.0f} MB",
        "after 20",
        f"{early:.0f} MB",
        late / early,
        "about 1",
        False,
    )


def applications():
    import darcy
    import windfarm

    for module in (darcy, windfarm):
        yield from (Row(*row) for row in module.speed_rows())


STUDIES = [warm, cold, sampling, overhead, applications, cores, growth]


def write(rows):
    from matplotlib import pyplot

    cells = [
        [*row[:4], f"{row.ratio:.2f}" if row.ratio < 10 else f"{row.ratio:.0f}", row.target]
        for row in rows
    ]
    replace_table(
        "performance.md", "speed", ["Work", "Ours", "Against", "Theirs", "Ratio", "Target"], cells
    )
    shown = [row for row in rows if row.is_speed_up][::-1]
    figure, axes = pyplot.subplots(figsize=(8.5, 0.3 * len(shown) + 0.8), layout="constrained")
    labels = [f"{row.work} · {row.peer}".replace("`", "") for row in shown]
    axes.bar_label(
        axes.barh(labels, [row.ratio for row in shown], log=True), fmt="%.3g×", padding=3
    )
    axes.axvline(1, color="black", linewidth=0.8)
    axes.margins(x=0.12, y=0.02)
    axes.set_xlabel("times better than the peer")
    figure.savefig(DOCS / "performance.png", dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", choices=[study.__name__ for study in STUDIES])
    parser.add_argument("--write", action="store_true", help="update docs/performance.md")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    rows = []
    for study in STUDIES:
        for row in study() if args.only is None or study.__name__ in args.only else ():
            print(" | ".join([*row[:4], f"{row.ratio:.2f}", row.target]), flush=True)
            rows.append(row)
    if args.write:
        write(rows)


if __name__ == "__main__":
    main()
