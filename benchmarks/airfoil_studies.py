"""The airfoil studies of Pisaroni, Nobile and Leyland, on the Euler solver.

python benchmarks/airfoil_studies.py uncertainty   level variances, and the saving over Monte Carlo
python benchmarks/airfoil_studies.py design        four risk measures, by gradients and by CMA-ES
python benchmarks/airfoil_studies.py pareto        the front of drag and lift

`--write` puts the table and the picture in docs/airfoil.md. Costs are in flows on the coarsest
grid, and `--effort` multiplies all budgets.
"""

import argparse
import math
import time

import jax
import numpy as np
from pages import DOCS, replace_table

import jaxmlmc as ml
import ouu
from jaxmlmc_models import airfoil

RISKS = {
    "μ + σ": ml.MeanPlusStd(1.0),
    "μ + σ + μ · skewness": ml.MeanPlusStd(1.0) + ml.Mean() * ml.Skewness(),
    "VaR90": ml.Quantile(0.9),
    "CVaR90": ml.CVaR(0.9),
}
COUNT = 1e-4
LEVEL_SAMPLES = (2000, 400, 200, 60)


def uncertainty(seed, effort):
    """Plain Monte Carlo takes σ² / ε² flows, and the best plan costs (Σ √(V·C) / ε)²."""
    model = airfoil.uncertain_flow(levels=len(LEVEL_SAMPLES))
    statistics = {
        (output, kind): kind(of=output)
        for output in ("cl", "cd", "cp")
        for kind in (ml.Mean, ml.Std)
    }
    samples = ml.sample(model, seed, plan=[math.ceil(effort * n) for n in LEVEL_SAMPLES])
    flows = np.array([model.cost(level) for level in range(model.levels)])
    costs, rows = flows + np.append(0, flows[:-1]), []
    for output, name in {"cl": "C_L", "cd": "C_D"}.items():
        mean, std = statistics[output, ml.Mean], statistics[output, ml.Std]
        variances = np.asarray(mean.level_variances(samples))
        savings = std(samples) ** 2 * flows / np.cumsum(np.sqrt(variances * costs)) ** 2
        rows.append([
            name,
            *(f"{x(samples):.4f} ± {x.std_error(samples):.4f}" for x in (mean, std)),
            ", ".join(f"{variance:.1e}" for variance in variances),
            *(f"{saving:.0f}×" for saving in savings[2:]),
        ])  # fmt: skip
    header = ["", "Mean", "σ", "Variance on levels 0 to 3", "Saving, level 2", "Saving, level 3"]
    pressure = (statistics["cp", kind](samples) for kind in (ml.Mean, ml.Std))
    return header, rows, airfoil.plot_pressure(*pressure)


def design(seed, effort):
    """The other measures start from their method's optimum of μ + σ."""
    start = airfoil.parsec()
    search_key, check_key = jax.random.split(jax.random.key(seed))
    sections, rows = {}, []

    def check(name, method, section, cost=None):
        sections[name, method] = section
        options = {"key": check_key, "budget": 2000 * effort, "on_failure": "skip"}
        found = airfoil.compare({name: section}, RISKS, **options)[name]
        cells = (f"{found.value[r] / COUNT:.1f} ± {found.rmse[r] / COUNT:.1f}" for r in RISKS)
        rows.append([name, method, f"{cost:,.0f}" if cost else "", *cells, str(found.failures)])
        print(*rows[-1], f"({time.process_time():.0f} s)", sep=" | ", flush=True)

    check("Start", "", start)
    check("Drag at Mach 0.75", "L-BFGS-B", airfoil.deterministic_design(start).section)
    methods = {
        "gradients": [(ouu.GradientDescent(), 3000), (ouu.GradientDescent(), 9000)],
        "CMA-ES": [(ouu.CMAES(), 20_000), (ouu.CMAES(step=0.02), 20_000)],
    }
    for name, stages in methods.items():
        first = None
        for measure, risk in RISKS.items():
            method, budget = stages[first is not None]
            found = airfoil.robust_design(
                start, risk, key=search_key, budget=budget * effort, start=first, method=method
            )
            first = found.variables if first is None else first
            check(measure, name, found.section, found.search.cost)
    shown = {
        "start": sections["Start", ""],
        "optimum at Mach 0.75": sections["Drag at Mach 0.75", "L-BFGS-B"],
        "μ + σ": sections["μ + σ", "gradients"],
        "CVaR90": sections["CVaR90", "gradients"],
    }
    header = ["Minimised", "By", "Cost", *RISKS, "Failed flows"]
    return header, rows, airfoil.plot_designs(shown, level=2, points=21)


def pareto(seed, effort):
    objectives = {
        "μ + σ of drag": ml.MeanPlusStd(1.0, of="cd"),
        "σ − μ of lift": -ml.MeanPlusStd(-1.0, of="cl"),
    }
    reach = np.append(np.full(airfoil.DESIGN_SIZE, 0.7), 0.75)  # the last is α, in degrees
    front = ouu.pareto(
        airfoil.lift_and_drag(airfoil.parsec()),
        objectives,
        0 * reach,
        key=seed,
        size=7,
        bounds=(-reach, reach),
        budget=24_000 * effort,
        on_failure="skip",
    )
    rows = [
        [
            f"{drag / COUNT:.1f} ± {errors[0] / COUNT:.1f}",
            f"{-lift:.3f} ± {errors[1]:.3f}",
            f"{x[-1]:.2f}°",
        ]
        for (drag, lift), errors, x in zip(front.values, front.rmse, front.x, strict=True)
    ]
    return ["μ + σ of drag, in counts", "μ − σ of lift", "Mean incidence"], rows, front.plot()


def main():
    studies = {study.__name__: study for study in (uncertainty, design, pareto)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("study", choices=studies)
    parser.add_argument("--effort", type=float, default=1.0)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--write", action="store_true")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    header, rows, figure = studies[args.study](args.seed, args.effort)
    print("", *(" | ".join(row) for row in [header, *rows]), sep="\n")
    print(f"{time.process_time():.0f} CPU seconds")
    if args.write:
        replace_table("airfoil.md", args.study, header, rows)
        figure.savefig(DOCS / f"airfoil-{args.study}.png", dpi=80)


if __name__ == "__main__":
    main()
