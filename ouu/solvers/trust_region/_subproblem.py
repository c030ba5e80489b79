"""The best step on quadratic models. Steps are in units of the radius.

A `box` has shape (variables, 2), and holds the least and the most of each entry of a step.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ouu.problem._rows import violations
from ouu.solvers._algebra import lagrangian_weights
from ouu.solvers.trust_region._quadratic import Quadratic


def least_violating(
    model: Quadratic, is_equality: np.ndarray, units: np.ndarray, box: np.ndarray
) -> np.ndarray:
    """The step in `box` with the least sum of squared violations, each in its `units`."""
    zero = np.zeros(len(box))
    present = violations(model.values[1:], is_equality)
    units = np.where(units > 0, units, np.inf)
    units = units * np.linalg.norm(present / units)

    def squares(step: np.ndarray) -> tuple[float, np.ndarray]:
        rows = model(step)[1:] / units
        rows = np.where(is_equality, rows, np.maximum(rows, 0))
        return rows @ rows, 2 * (rows / units) @ model.gradients_at(step)[1:]

    weights = np.append(0, np.sign(model.values[1:]) * present / units**2)
    steps = [_slsqp(squares, start, box, []) for start in _starts(model, weights, zero, box)]
    return min([zero, *steps], key=lambda step: squares(step)[0])


def best_step(
    model: Quadratic,
    is_equality: np.ndarray,
    start: np.ndarray,
    box: np.ndarray,
    multipliers: np.ndarray,
) -> np.ndarray:
    """The step in `box` with the least objective that meets the constraints, as `start` does."""
    variations = model.variations
    scaled = Quadratic(
        np.append(0, model.values[1:]) / variations,
        model.gradients / variations[:, None],
        model.hessians / variations[:, None, None],
    )
    # A constraint that no step can reach would only spoil the solver's scaling.
    is_reachable = scaled.values[1:] > -(len(box) ** 2) - 1
    constraints = [
        _scipy_constraint(scaled, kind, rows)
        for kind, rows in (("eq", is_equality), ("ineq", is_reachable & ~is_equality))
        if rows.any()
    ]

    def objective(step: np.ndarray) -> tuple[float, np.ndarray]:
        return scaled(step)[0], scaled.gradients_at(step)[0]

    allowed = violations(scaled(start)[1:], is_equality) + 1e-7
    candidates = [start]
    for first in _starts(model, lagrangian_weights(multipliers), start, box):
        step = _slsqp(objective, first, box, constraints)
        if np.all(violations(scaled(step)[1:], is_equality) <= allowed):
            candidates.append(step)
    return min(candidates, key=lambda step: scaled(step)[0])


def _scipy_constraint(model: Quadratic, kind: str, rows: np.ndarray) -> dict[str, Any]:
    """SciPy's inequalities read c ≥ 0, and ours c ≤ 0."""
    return {
        "type": kind,
        "fun": lambda step: -model(step)[1:][rows],
        "jac": lambda step: -model.gradients_at(step)[1:][rows],
    }


def _starts(
    model: Quadratic, weights: np.ndarray, start: np.ndarray, box: np.ndarray
) -> list[np.ndarray]:
    """`start`, and a point down any negative curvature, since a saddle would hold the solver."""
    curvatures, axes = np.linalg.eigh(np.tensordot(weights, model.hessians, 1))
    gradient = weights @ model.gradients
    if curvatures[0] >= -0.1 * np.linalg.norm(gradient):
        return [start]
    downhill = -axes[:, 0] if gradient @ axes[:, 0] > 0 else axes[:, 0]
    return [start, np.clip(downhill, *box.T)]


def _slsqp(
    value_and_gradient: Callable[[np.ndarray], tuple[float, np.ndarray]],
    start: np.ndarray,
    box: np.ndarray,
    constraints: list[dict[str, Any]],
) -> np.ndarray:
    from scipy.optimize import Bounds, minimize

    found = minimize(
        value_and_gradient,
        start,
        jac=True,
        method="SLSQP",
        bounds=Bounds(*box.T),
        constraints=constraints,
        options={"ftol": 1e-13, "maxiter": 60 + 4 * len(start)},
    )
    if not np.isfinite(found.x).all():
        return start
    return np.clip(found.x, *box.T)
