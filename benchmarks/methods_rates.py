"""Error against work on three elliptic problems, beside the published rates.

python benchmarks/methods_rates.py [--only TEXT] [--write]

Each three-dimensional grid takes a second or two to compile, so this runs for several minutes.
"""

import argparse

import jax
import numpy as np
from matplotlib.figure import Figure
from pages import DOCS, replace_table

import jaxmlmc as ml
import jaxmlmc_models as models

MLMC, MIMC, MISC = ml.ContinuationMLMC(), ml.MultiIndex(), ml.Collocation()

# The model, the accuracy of its reference value, and for each method its targets and published rate.
# Haji-Ali, Nobile and Tempone found error ∝ work^−1/2 for multi-index and work^−1/3 for multilevel
# sampling, in time, with a solver whose cost grows faster than the number of cells. The collocation
# rates are those of Haji-Ali, Nobile, Tamellini and Tempone.
STUDIES = {
    "elliptic 3D": (
        models.elliptic_3d,
        None,
        [(MLMC, (3e-2, 1e-2, 5e-3, 2e-3), 0.33), (MIMC, (3e-2, 1e-2, 5e-3, 2e-3), 0.5)],
    ),
    "smooth field 1D": (
        models.smooth_field,
        1e-7,
        [(MLMC, (3e-2, 1e-2, 3e-3, 1e-3, 3e-4), 0.5), (MISC, (1e-2, 1e-3, 1e-4, 1e-5, 1e-6), 1.61)],
    ),
    "smooth field 3D": (
        lambda: models.smooth_field(dim=3),
        3e-5,
        [
            (MLMC, (1e-2, 3e-3, 1e-3), None),
            (MIMC, (1e-2, 3e-3, 1e-3), 0.5),
            (MISC, (1e-2, 3e-3, 1e-3, 3e-4), 1.11),
        ],
    ),
}


def study(name, axes):
    """Sampling is judged by its reported RMSE, and collocation also by a far finer run of its own."""
    make, finest, methods = STUDIES[name]
    rows = []
    with ml.Session(make()) as session:

        def run(method, target):
            result = session.estimate(ml.Mean(), key=0, rmse=target, method=method)
            print(
                f"{name}, {method}: {result.value:.9f} ± {result.rmse:.2g} at {result.cost:.3g}",
                flush=True,
            )
            return result

        reference = run(MISC, finest).value if finest else None
        for method, targets, published in methods:
            results = [run(method, target) for target in targets]
            work, errors = (np.array([getattr(r, x) for r in results]) for x in ("cost", "rmse"))
            label = type(method).__name__
            (line,) = axes.loglog(work, errors, "o-", label=label)
            rates = f"{rate(work, errors):.2f}"
            if method is MISC:
                true = np.abs([result.value - reference for result in results])
                assert np.all(true <= errors), "The error estimate must cover the true error."
                axes.loglog(work, true, "x--", color=line.get_color(), label="its true error")
                rates += f" (true error {rate(work, true):.2f})"
            if published:
                guide = 2 * errors[-1] * (work / work[-1]) ** -published
                axes.loglog(
                    work, guide, ":", color=line.get_color(), label=f"published: −{published}"
                )
            rows.append(
                [
                    name,
                    f"`{label}`",
                    rates,
                    f"{published or ''}",
                    f"{targets[-1]:g}",
                    f"{work[-1]:.2g}",
                ]
            )
    axes.set(title=name, xlabel="work (cells solved)", ylabel="error")
    axes.legend(fontsize="small")
    return rows


def rate(work, errors):
    return -np.polyfit(np.log(work), np.log(errors), 1)[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="run the problems whose name holds this text")
    parser.add_argument("--write", action="store_true", help="put table and plot into the docs")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    figure = Figure(figsize=(12, 3.8), layout="constrained")
    panels = zip(STUDIES, figure.subplots(1, len(STUDIES)), strict=True)
    rows = [row for name, axes in panels if options.only in name for row in study(name, axes)]
    for row in rows:
        print(*row, sep="  ")
    if options.write and not options.only:
        header = ["Problem", "Method", "Rate", "Published", "Finest target", "Work there"]
        replace_table("methods.md", "rates", header, rows)
        figure.savefig(DOCS / "methods-rates.png", dpi=90)


if __name__ == "__main__":
    main()
