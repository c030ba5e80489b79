"""Figures of results."""

import itertools
from collections.abc import Sequence
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from jaxmlmc._common.designs import freeze
from ouu.report._records import Iteration

_MOST_LINES = 100
_AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}


def plot_history(
    history: Sequence[Iteration], final: Iteration, objective: str, method: str
) -> Figure:
    """The search's iterations, and after them the `final` estimate from fresh samples."""
    has_costs = final.cost > 0
    entries = [*history, final]
    places = np.array([entry.cost if has_costs else entry.number for entry in entries], float)
    search_places, end = places[:-1], places[-1]
    values = np.array([entry.value for entry in history], float)
    errors = np.array([entry.std_error for entry in history], float)
    infeasible = np.array([not entry.feasible for entry in history], bool)

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained", sharex=True)
    left.plot(search_places, values, label="search")
    left.fill_between(search_places, values - errors, values + errors, alpha=0.25, linewidth=0)
    if infeasible.any():
        left.plot(
            search_places[infeasible], values[infeasible], "x", color="C3", label="infeasible"
        )
    left.errorbar(
        end, final.value, final.std_error, fmt="o", color="k", capsize=3, label="fresh samples"
    )
    left.set_ylabel(objective, **_AS_TEXT)
    left.legend()

    designs = np.array([_flatten(entry.x) for entry in entries])
    right.plot(places, designs[:, :_MOST_LINES], linewidth=1)
    right.set_ylabel("design")
    for axes in (left, right):
        if has_costs:
            axes.set(xlabel="cost", xscale="log")
        else:
            axes.set(xlabel="step", xscale="linear")
    figure.suptitle(method, **_AS_TEXT)
    return figure


def plot_front(
    values: np.ndarray, errors: np.ndarray, objectives: Sequence[str], feasible: bool
) -> Figure:
    """`values` and `errors` have the shape (designs, objectives)."""
    pairs = list(itertools.combinations(range(len(objectives)), 2))
    figure, grid = plt.subplots(
        1, len(pairs), figsize=(1 + 4 * len(pairs), 3.8), layout="constrained", squeeze=False
    )
    for axes, (across, up) in zip(grid[0], pairs, strict=True):
        axes.errorbar(
            values[:, across],
            values[:, up],
            yerr=errors[:, up],
            xerr=errors[:, across],
            fmt="o-" if len(pairs) == 1 else "o",
            markersize=4,
            capsize=2,
            linewidth=1,
        )
        for number, row in enumerate(values):
            place = (row[across], row[up])
            axes.annotate(str(number), place, (4, 4), textcoords="offset points", fontsize=8)
        axes.set_xlabel(objectives[across], **_AS_TEXT)
        axes.set_ylabel(objectives[up], **_AS_TEXT)
    figure.suptitle("Pareto front, ± one RMSE" if feasible else "No feasible design")
    return figure


def _flatten(design: Any) -> np.ndarray:
    return np.hstack([np.ravel(leaf) for leaf in jax.tree.leaves(freeze(design, flags=True))])
