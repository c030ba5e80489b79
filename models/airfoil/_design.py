"""Shape design for least drag at a fixed lift and thickness, and its independent check."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

import jaxmlmc as ml

from ._compiled import jit_by_level
from ._flow import MACH_RANGE, check_range, solve
from ._models import trimmed_drag
from ._section import Section
from ._shapes import DESIGN_SIZE, reshape

DRAG_COUNT = 1e-4
_USUAL_BUDGET = 3000.0
# Designs are this much thicker than the start, so that the points of a saved file, which may
# straddle the thickest place, still show no loss of thickness.
_MARGIN = 3e-4


class Design(NamedTuple):
    """A designed section, its variables for `reshape`, and what the optimizer returned."""

    section: Section
    variables: np.ndarray
    search: Any


def _with_margin(section: Section) -> Section:
    extra = _MARGIN / 2 * (section.upper - section.lower)
    return Section(section.upper + extra, section.lower - extra)


def robust_design(
    section: Section,
    risk: ml.Statistic,
    *,
    key: Any,
    mach: tuple[float, float] = (0.70, 0.80),
    lift: float = 0.5,
    levels: int = 2,
    budget: float | None = None,
    start: ArrayLike | None = None,
    **options: Any,
) -> Design:
    """The shape, no thinner than `section`, that minimises `risk` of the drag of `trimmed_drag`.

    Tails and skewness take many samples a step, and have poor local optima. So unless `start`
    gives variables to begin from, a quarter of the effort first goes to minimising μ + σ.

    `budget` is in flows on the coarsest grid: by default 3,000 for μ + ασ, and otherwise 12,000.
    Other options, such as `method`, `max_time` and `checkpoint`, go to `ouu.minimize`.
    """
    import ouu

    thicker = _with_margin(section)
    model = trimmed_drag(thicker, mach, lift, levels=levels)
    is_simple = isinstance(risk, ml.Mean | ml.MeanPlusStd)
    limits = {"budget": budget or _USUAL_BUDGET * (1 if is_simple else 4)}
    if options.get("max_time"):
        limits["max_time"] = options.pop("max_time")

    def minimize(objective: ml.Statistic, x0: Any, share: float) -> ouu.Result:
        given: dict[str, Any] = options | {name: share * limit for name, limit in limits.items()}
        return ouu.minimize(model, objective, x0, key=key, bounds=(-1.0, 1.0), **given)

    x0 = np.zeros(DESIGN_SIZE) if start is None else start
    if is_simple or start is not None:
        search = minimize(risk, x0, 1.0)
    else:
        with warnings.catch_warnings(action="ignore", category=ml.AccuracyWarning):
            first = minimize(ml.MeanPlusStd(1.0), x0, 0.25)
        search = minimize(risk, first.x, 0.75)
        search = dataclasses.replace(search, cost=first.cost + search.cost)
    return Design(reshape(thicker, search.x), np.asarray(search.x), search)


@jit_by_level
def _drag_counts(
    variables: Array, section: Section, mach: float, lift: float, level: int
) -> tuple[Array, Array]:
    def counts(variables: Array) -> Array:
        return solve(reshape(section, variables), mach, lift=lift, level=level).cd / DRAG_COUNT

    return jax.value_and_grad(counts)(variables)


def deterministic_design(
    section: Section, *, mach: float = 0.75, lift: float = 0.5, level: int = 1, max_flows: int = 30
) -> Design:
    """The shape, no thinner than `section`, of least drag at one Mach number, by L-BFGS-B."""
    from scipy.optimize import minimize

    check_range("Mach number", mach, MACH_RANGE)
    start, drags = _with_margin(section), []

    def drag(variables: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = map(np.asarray, _drag_counts(variables, start, mach, lift, level=level))
        if np.isfinite(value) and np.isfinite(slope).all():
            drags.append(float(value))
            return float(value), slope.astype(float)
        if not drags:
            raise ValueError(
                f"The starting section has no converged flow at Mach {mach:g} and a lift "
                f"coefficient of {lift:g}. Lower either, or start from a thinner section."
            )
        return 2 * abs(drags[0]) + 100, np.zeros(DESIGN_SIZE)  # the line search backs away

    search = minimize(
        drag,
        np.zeros(DESIGN_SIZE),
        jac=True,
        bounds=[(-1, 1)] * DESIGN_SIZE,
        method="L-BFGS-B",
        options={"maxfun": max_flows, "ftol": 1e-4},
    )
    return Design(reshape(start, search.x), search.x, search)


def compare(
    sections: Mapping[str, Section],
    risk: ml.Statistic | dict[str, ml.Statistic],
    *,
    key: Any,
    mach: tuple[float, float] = (0.70, 0.80),
    lift: float = 0.5,
    levels: int = 3,
    **options: Any,
) -> dict[str, ml.Result]:
    """`risk` of each section's trimmed drag, at the same Mach numbers for all.

    To judge a design, give a key that its optimizer did not have, and one more level. Other
    options, of which `rmse` or `budget` is needed, go to `jaxmlmc.estimate`. Prefer a `budget` of
    2,000 or more: a loose `rmse` may be met before the rare Mach numbers with drag have come.
    """
    model = trimmed_drag(next(iter(sections.values())), mach, lift, levels=levels)
    return {
        name: ml.estimate(model, risk, key=key, design=section, **options)
        for name, section in sections.items()
    }
