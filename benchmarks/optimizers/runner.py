"""Running `ouu` and its peers on the problems. Each run gives a record for a file of JSON lines."""

import functools
import json
import multiprocessing
import time
import traceback
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxmlmc as ml
import ouu

from . import peers
from .families import draw_problem
from .problem import Risk

BUDGETS = (200, 1000, 5000)
METHODS = {
    "default": lambda: None,
    "TrustRegion": ouu.TrustRegion,
    "GradientDescent": ouu.GradientDescent,
    "CMAES": ouu.CMAES,
}
MAX_TIME = 20.0  # seconds, which only keeps a run that has gone wrong from holding up the rest


def statistic(risk):
    if not isinstance(risk, Risk):
        return risk
    if risk.kind == "mean":
        return ml.Mean(of=risk.of)
    if risk.kind == "spread":
        return ml.MeanPlusStd(risk.a, of=risk.of)
    if risk.kind == "cvar":
        return ml.CVaR(risk.a, of=risk.of)
    return ml.Probability(above=0.0, of=risk.of)


@functools.lru_cache(4)
def _model(simulate, bias, noise, is_black_box):
    xp, kind = (np, ml.ExternalModel) if is_black_box else (jnp, ml.Model)

    def sample(level, inputs, x):
        outputs = simulate(xp, inputs["z"], x)
        if bias is not None:
            outputs["f"] = outputs["f"] + 2.0**-level * bias(xp, inputs["z"], x)
        return outputs

    levels = 1 if bias is None else None
    return kind(sample, {"z": ml.Normal(shape=noise)}, cost=lambda level: 2**level, levels=levels)


def solve(problem, key, is_black_box=True, confidence=0.95, **options):
    """Run `ouu.minimize` on a problem of the test bed."""
    constraints = [
        ouu.Constraint(statistic(risk), risk.a * (risk.kind == "chance"), confidence=confidence)
        for risk in problem.limits
    ]
    if len(problem.inequalities(problem.start)):
        constraints.append(ouu.Constraint(problem.inequalities, upper=0))
    if len(problem.equalities(problem.start)):
        constraints.append(ouu.Constraint(problem.equalities, equals=0))
    with warnings.catch_warnings(action="ignore"):
        return ouu.minimize(
            _model(problem.simulate, problem.bias, problem.noise, is_black_box),
            statistic(problem.objective),
            problem.start,
            key=key,
            bounds=problem.bounds,
            constraints=constraints,
            progress=False,
            **options,
        )


def _ours(problem, optimum, seed, **options):
    began = time.process_time()
    best = solve(problem, seed, **options)
    seconds = time.process_time() - began
    violations = problem.violations(best.x)
    limits = len(problem.limits)
    return {
        "method": best.method,
        "gap": problem.gap(best.x, optimum),
        "basin_gap": problem.gap_in_basin(best.x, optimum),
        "claimed_gap": getattr(best, "gap", np.inf),
        "status": str(best.status),
        "converged": best.converged,
        "feasible": best.feasible,
        "active_limits": int(np.count_nonzero(optimum.multipliers[:limits])),
        "broken_limits": int(np.count_nonzero(violations[:limits])),
        "is_broken": bool(violations[:limits].any() or np.any(violations[limits:] > 1e-6)),
        "starts_feasible": not problem.violations(problem.start).any(),
        "cost": best.cost,
        "seconds": seconds,
    }


def tolerance_of(problem, optimum, seed):
    """A share of one sample's spread at the optimum. Margins are dear, so they get more."""
    low, high = (-1.0, -0.4) if problem.limits else (-1.8, -0.7)
    return float(optimum.spread * 10 ** np.random.default_rng(seed).uniform(low, high))


def to_tolerance(problem, optimum, family, seed, method):
    """Odd seeds give JAX the model, if it can run it."""
    needs_gradients = method == "GradientDescent"
    if needs_gradients and not problem.is_traceable:
        return
    is_black_box = not (problem.is_traceable and (seed % 2 or needs_gradients))
    tol = tolerance_of(problem, optimum, seed)
    options = {"tol": tol, "max_time": MAX_TIME, "method": METHODS[method]()}
    found = _ours(problem, optimum, seed, is_black_box=is_black_box, **options)
    yield {"solver": method, "tol": tol, "is_black_box": is_black_box, **found}


def on_budgets(problem, optimum, family, seed, method):
    """The peers keep no margins, so neither do we. A last run shows what margins are worth."""
    runs = [(budget, 0.5) for budget in BUDGETS] + [(1000, 0.95)] * bool(problem.limits)
    for budget, confidence in runs:
        options = {"budget": budget, "confidence": confidence, "method": METHODS[method]()}
        found = _ours(problem, optimum, seed, **options)
        yield {"solver": method, "budget": budget, "confidence": confidence, **found}


def _peer_records(problem, optimum, seed, peer, sizes):
    """`sizes` holds the budgets to look at for each sample size."""
    for samples, budgets in sizes.items():
        if peer == "ASTRO-DF":
            path = peers.astro_df_path(problem, seed, max(budgets))
        else:
            path = peers.scipy_path(peer, problem, seed, samples, max(budgets))
        for budget in budgets:
            gap = problem.gap(peers.design_at(path, budget), optimum)
            yield {"solver": peer, "samples": samples, "budget": budget, "gap": gap}


def every_size(problem, optimum, family, seed, method):
    sizes = {n: [b for b in BUDGETS if 6 * n <= b <= peers.MOST_DESIGNS * n] for n in peers.SIZES}
    for peer in peers.SCIPY:
        if peers.suits(peer, problem):
            yield from _peer_records(problem, optimum, seed, peer, sizes)


def of_peers(problem, optimum, family, seed, method):
    chosen = peers.chosen_sizes()[family]
    for peer in peers.PEERS:
        if peers.suits(peer, problem):
            sizes = {}
            for budget in BUDGETS:
                sizes.setdefault(chosen.get(peer, {}).get(str(budget)), []).append(budget)
            yield from _peer_records(problem, optimum, seed, peer, sizes)


STUDIES = {"tolerance": to_tolerance, "budgets": on_budgets, "sizes": every_size, "peers": of_peers}


def _run_family(study, method, seeds, family):
    jax.config.update("jax_enable_x64", True)
    records = []
    for seed in seeds:
        with np.errstate(all="ignore"):
            problem, optimum = draw_problem(family, seed)
            shared = {
                "study": study,
                "family": family,
                "seed": seed,
                "size": int(problem.size),
                "spread": optimum.spread,
                "first_gap": problem.gap(problem.start, optimum),
            }
            try:
                for record in STUDIES[study](problem, optimum, family, seed, method):
                    records.append(shared | record)
            except Exception:
                records.append(shared | {"solver": method, "error": traceback.format_exc()})
    jax.clear_caches()
    return records


def run(study, families, seeds, method, out, workers):
    work = functools.partial(_run_family, study, method, seeds)
    with multiprocessing.get_context("spawn").Pool(workers) as pool, open(out, "w") as file:
        for records in pool.imap_unordered(work, families):
            file.writelines(json.dumps(record) + "\n" for record in records)
            file.flush()
