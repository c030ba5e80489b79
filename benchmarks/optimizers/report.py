"""Tables and data profiles from the records of runs."""

import collections
import json

import numpy as np

from . import peers
from .runner import BUDGETS

# Gaps below this share of one sample's spread count as equal: it takes 10⁶ samples to see one.
RESOLUTION = 1e-3
PROFILE_SHARES = (1e-1, 1e-3, 1e-5)


def read(paths):
    return [json.loads(line) for path in paths for line in path.read_text().splitlines()]


def grouped(records, *fields):
    groups = collections.defaultdict(list)
    for record in records:
        groups[tuple(record[field] for field in fields)].append(record)
    return groups


def median_gap(records):
    """In units of one sample's spread at the optimum."""
    return max(float(np.median([x["gap"] / x["spread"] for x in records])), RESOLUTION)


def best_sizes(records):
    """For each family, peer and budget, the sample size with the least gaps on a log scale."""
    sizes = {}
    for (family, peer, budget), own in sorted(
        grouped(records, "family", "solver", "budget").items()
    ):
        scores = {
            samples: np.mean([np.log(max(x["gap"] / x["spread"], RESOLUTION)) for x in runs])
            for (samples,), runs in grouped(own, "samples").items()
        }
        sizes.setdefault(family, {}).setdefault(peer, {})[budget] = min(scores, key=scores.get)
    return sizes


def _is_false_claim(record):
    return record["converged"] and record["basin_gap"] > 3 * record["tol"]


def tolerance_row(label, records):
    def share(test):
        return f"{np.mean([test(x) for x in records]):.1%}"

    return [
        label,
        f"{len(records):,}",
        share(lambda x: x["converged"]),
        share(lambda x: x["basin_gap"] <= x["tol"]),
        share(lambda x: x["basin_gap"] <= 3 * x["tol"]),
        share(_is_false_claim),
        share(lambda x: x["basin_gap"] <= x["claimed_gap"]),
    ]


TOLERANCE_HEADER = [
    "Method",
    "Runs",
    "Converged",
    "Within `tol`",
    "Within 3 `tol`",
    "Converged, and beyond 3 `tol`",
    "Within `gap`",
]


def safety_rows(records):
    """Of the runs with sampled constraints at a confidence of 0.95."""
    rows = []
    own = [x for x in records if x.get("active_limits") and x.get("confidence", 0.95) == 0.95]
    for (study,), runs in grouped(own, "study").items():
        called = [x for x in runs if x["feasible"]]
        rest = [x for x in runs if not x["feasible"]]
        active = sum(x["active_limits"] for x in called)
        rows.append(
            [
                "`tol`" if study == "tolerance" else "`budget=1000`",
                f"{len(called)} of {len(runs)}",
                f"{sum(x['broken_limits'] for x in called)} of {active}",
                f"{sum(x['is_broken'] for x in rest)} of {len(rest)}",
            ]
        )
    return rows


SAFETY_HEADER = [
    "Target",
    "Called feasible",
    "Their active constraints that are truly broken",
    "Other designs that are truly infeasible",
]


def ratios_to_peers(records):
    """For each budget and family: our median gap over the best peer's, both, and that peer."""
    ratios = {}
    own = [x for x in records if "budget" in x and x.get("confidence", 0.5) == 0.5]
    for (budget, family), runs in sorted(grouped(own, "budget", "family").items()):
        gaps = {solver: median_gap(x) for (solver,), x in grouped(runs, "solver").items()}
        rivals = {peer: gaps[peer] for peer in peers.PEERS if peer in gaps}
        if rivals and "default" in gaps:
            peer = min(rivals, key=rivals.get)
            entry = gaps["default"] / rivals[peer], gaps["default"], rivals[peer], peer
            ratios.setdefault(budget, {})[family] = entry
    return ratios


def budget_rows(ratios):
    rows = []
    for budget, families in ratios.items():
        each = {family: entry[0] for family, entry in families.items()}
        values = np.array(list(each.values()))
        worst = sorted(each, key=each.get, reverse=True)
        listed = [name for name in worst if each[name] > 10] or worst[:1]
        rows.append(
            [
                f"{budget:,}",
                f"{np.sum(values <= 1)} of {len(values)} ({np.mean(values <= 1):.0%})",
                f"{np.exp(np.mean(np.log(values))):.2f}",
                ", ".join(f"`{name}` {each[name]:.3g}" for name in listed),
            ]
        )
    return rows


BUDGET_HEADER = ["Budget", "No worse than the best peer", "Geometric mean ratio", "Worst ratios"]


def print_details(records):
    for record in records:
        if "error" in record:
            print(record["family"], record["seed"], record["error"][-600:])
    records = [x for x in records if "error" not in x]
    for (solver, family), runs in sorted(
        grouped(_of(records, "tolerance"), "solver", "family").items()
    ):
        gaps = " ".join(
            f"{x['basin_gap'] / x['tol']:.2g}{'' if x['converged'] else '?'}" for x in runs
        )
        cost, seconds = (np.median([x[name] for x in runs]) for name in ("cost", "seconds"))
        print(f"{solver:10} {family:22} cost {cost:8.2g} {seconds:5.1f} s  gap/tol {gaps}")
    ratios = ratios_to_peers(records)
    for family in next(iter(ratios.values()), ()):
        entries = [ratios[budget][family] for budget in ratios if family in ratios[budget]]
        cells = (f"{ratio:8.2g} = {own:7.2g} / {peer:8}" for ratio, own, _, peer in entries)
        print(f"{family:22}", " | ".join(cells))


def _of(records, study):
    return [x for x in records if x["study"] == study and "error" not in x]


def tables(records):
    """By name, the header and the rows."""
    by_solver = grouped(_of(records, "tolerance"), "solver")
    good = [x for x in records if "error" not in x]
    found = {
        "tolerance": (TOLERANCE_HEADER, [tolerance_row(k, x) for (k,), x in by_solver.items()]),
        "safety": (SAFETY_HEADER, safety_rows(good)),
        "budgets": (BUDGET_HEADER, budget_rows(ratios_to_peers(good))),
    }
    return {name: table for name, table in found.items() if table[1]}


def misses(records):
    """The aims for runs to a tolerance that these records miss."""
    runs = _of(records, "tolerance")
    found = [f"{x['family']} raised for seed {x['seed']}" for x in records if "error" in x]
    if sum(map(_is_false_claim, runs)) > max(0.01 * len(runs), 1):
        found.append("more than 1 % of the runs say converged beyond 3 tol")
    if runs and np.mean([x["basin_gap"] <= x["tol"] for x in runs]) < 0.9:
        found.append("fewer than 90 % of the runs end within tol")
    return found


def plot_profiles(records, path):
    """Data profiles (Moré and Wild): the share of runs that close all but τ of their first gap.

    They cover the problems that every peer can take.
    """
    from matplotlib.figure import Figure

    runs = [x for x in records if "budget" in x and x.get("confidence", 0.5) == 0.5]
    shared = {x["family"] for x in runs if x["solver"] == "ASTRO-DF"}
    groups = grouped([x for x in runs if x["family"] in shared], "solver", "budget")
    figure = Figure(figsize=(10, 3.2), layout="constrained")
    for axes, share in zip(figure.subplots(1, 3, sharey=True), PROFILE_SHARES, strict=True):
        for solver in ("default", *peers.PEERS):
            solved = [
                np.mean([x["gap"] <= share * x["first_gap"] for x in groups[solver, budget]])
                for budget in BUDGETS
            ]
            is_ours = solver == "default"
            label = "ouu" if is_ours else solver
            axes.semilogx(BUDGETS, solved, "o-", label=label, linewidth=3 if is_ours else 1.3)
        axes.set(title=f"τ = {share:g}", xlabel="evaluations", ylim=(0, 1.02))
        axes.set_xticks(BUDGETS, [f"{budget:,}" for budget in BUDGETS])
        axes.minorticks_off()
    figure.axes[0].set_ylabel("share of runs solved")
    figure.axes[0].legend(loc="lower right")
    figure.savefig(path, dpi=110)
