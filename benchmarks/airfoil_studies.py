"""The airfoil studies of Pisaroni, Nobile and Leyland, on the Euler solver.

python benchmarks/airfoil_studies.py uncertainty   level variances, and the saving over Monte Carlo
python benchmarks/airfoil_studies.py design        four risk measures, by gradients and by CMA-ES
python benchmarks/airfoil_studies.py pareto        the front of drag and lift

`--levels` and `--budget` set a study's size. Costs are in flows on the coarsest grid.
"""

import argparse
import time

import jax
import numpy as np

import jaxmlmc as ml
import ouu
from jaxmlmc_models import airfoil
from jaxmlmc_models.cli._airfoil_options import compile_lightly

RISKS = {
    "mean+1std": ml.MeanPlusStd(1.0),
    "mean+std+mean*skewness": ml.MeanPlusStd(1.0) + ml.Mean() * ml.Skewness(),
    "var90": ml.Quantile(0.9),
    "cvar90": ml.CVaR(0.9),
}
METHODS = {"gradient": ouu.GradientDescent, "cmaes": ouu.CMAES}
COUNT = 1e-4


def uncertainty(args):
    model = airfoil.uncertain_flow(levels=args.levels or 3)
    statistics = {
        f"{output} {kind.__name__.lower()}": kind(of=output)
        for output in ("cl", "cd")
        for kind in (ml.Mean, ml.Std)
    } | {
        "cp mean": ml.Mean(of="cp"),
        "cp square": ml.Expectation(lambda _, cp: cp**2, [0.0], of="cp"),
    }
    targets = {"cl": 0.003, "cd": 2e-4, "cp": 0.1}
    result = ml.estimate(
        model,
        statistics,
        key=args.seed,
        rmse={name: targets[name[:2]] for name in statistics},
        budget=args.budget,
        on_failure="skip",
    )
    print(f"samples {result.plan}, cost {result.cost:.0f}, failed {result.failures}")
    costs = np.array([level.cost for level in result.levels])
    finest = costs[-1] / 1.2 if len(costs) > 1 else costs[0]  # a pair includes its coarser flow
    for output in ("cl", "cd"):
        mean, std = f"{output} mean", f"{output} std"
        variances = np.array([level.variance[mean] for level in result.levels])
        plain = result.value[std] ** 2 * finest  # Monte Carlo's cost times its squared error
        print(
            *(f"{name} {result.value[name]:.5f} ± {result.rmse[name]:.5f}" for name in (mean, std))
        )
        print("  level variances", *(f"{variance:.2e}" for variance in variances))
        print(
            f"  saving at equal error: {plain / result.std_error[mean] ** 2 / result.cost:.1f} in "
            f"this run, {plain / np.sum(np.sqrt(variances * costs)) ** 2:.1f} with the best plan"
        )
    band = (result.value["cp square"].ravel() - result.value["cp mean"] ** 2).clip(0) ** 0.5
    return lambda: airfoil.plot_pressure(result.value["cp mean"], band)


def design(args):
    start, levels = airfoil.parsec(), args.levels or 2
    search_key, check_key = jax.random.split(jax.random.key(args.seed))
    sections = {}

    def check(name, section):
        sections[name] = section
        options = {"key": check_key, "levels": levels + 1, "on_failure": "skip"}
        result = airfoil.compare({name: section}, RISKS, budget=args.check_budget, **options)[name]
        cells = (f"{result.value[r] / COUNT:6.1f} ± {result.rmse[r] / COUNT:<4.1f}" for r in RISKS)
        print(f"{name:<33}", *cells, f" {section.thickness:.5f}  {result.failures}", flush=True)

    print(f"Drag counts on fresh samples and level {levels}:", *RISKS, "thickness failures")
    check("start", start)
    check("deterministic", airfoil.deterministic_design(start, level=levels - 1).section)
    for method in args.methods:
        for risk in args.risks:
            found = airfoil.robust_design(
                start,
                RISKS[risk],
                key=search_key,
                levels=levels,
                budget=args.budget or {"gradient": 3000, "cmaes": 20_000}[method],
                method=METHODS[method](),
            )
            check(f"{risk}, {method}", found.section)
    return lambda: airfoil.plot_designs(sections, level=levels)


def pareto(args):
    model = airfoil.lift_and_drag(airfoil.parsec(), levels=args.levels or 2)
    objectives = {
        "μ + σ of drag": ml.MeanPlusStd(1.0, of="cd"),
        "σ − μ of lift": -ml.MeanPlusStd(-1.0, of="cl"),
    }
    shape = np.ones(airfoil.DESIGN_SIZE)
    front = ouu.pareto(
        model,
        objectives,
        np.append(0 * shape, 0.0),
        key=args.seed,
        size=args.size,
        bounds=(np.append(-shape, -1.5), np.append(shape, 1.0)),  # the last is α, in degrees
        budget=args.budget or 20_000,
    )
    print(front)
    return front.plot


def main():
    studies = {study.__name__: study for study in (uncertainty, design, pareto)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("study", choices=studies)
    parser.add_argument(
        "--levels", type=int, help="number of grids (default 3 to estimate, else 2)"
    )
    parser.add_argument("--budget", type=float, help="for the estimate, each design, or the front")
    parser.add_argument("--check-budget", type=float, default=2000, help="for each design's check")
    parser.add_argument("--risks", nargs="+", choices=RISKS, default=list(RISKS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--size", type=int, default=6, help="designs on the front")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--plot", metavar="FILE")
    args = parser.parse_args()
    compile_lightly()
    jax.config.update("jax_enable_x64", True)
    draw = studies[args.study](args)
    print(f"{time.process_time():.0f} CPU seconds")
    if args.plot:
        draw().savefig(args.plot, dpi=120)


if __name__ == "__main__":
    main()
