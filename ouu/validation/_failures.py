"""What to make of designs at which the model failed, or which had no effect."""

import numpy as np

from ouu.problem._iterate import Iterate
from ouu.sampling._sample_average import SampleAverage
from ouu.solvers._algebra import lagrangian_weights

_EDGE = 2e-3  # in scales
_RETREAT = 30 * _EDGE  # An edge that slants by less than 1 in 30 passes for a bound.


def is_on_slanting_edge(average: SampleAverage, iterate: Iterate, tolerance: float) -> bool:
    """Whether failures bar a way downhill that a move of another variable would open.

    Solvers slide along an edge of failures only where it is a bound on one variable.
    """
    space, point = average.space, iterate.point

    def fail(moves: np.ndarray) -> np.ndarray:
        return average.evaluate([space.clip(point + move) for move in moves]).failed

    axes = np.eye(space.size)[~space.is_integer]
    if len(axes) < 2:
        return False
    moves = _EDGE * np.concatenate([axes, -axes])
    barred = moves[fail(moves)]
    gains = -barred @ (lagrangian_weights(iterate.multipliers) @ iterate.gradients)
    # Over ten times the distance, that is: the slope at an optimum beside the edge is too slight.
    downhill = barred[10 * gains > tolerance]
    if len(barred) < 2 or not len(downhill):
        return False
    retreats = (barred.sum(axis=0) - downhill) * _RETREAT / _EDGE
    return not fail(downhill - retreats).all()


def failure_warnings(average: SampleAverage, point: np.ndarray | None = None) -> list[str]:
    """`point` is the design that was found."""
    failures = average.log.failures
    if not failures:
        return []
    messages = [
        f"The model failed at {len(failures):,} of the designs tried. They were rejected, "
        f"and are listed in .failures. The first: {failures[0].message}"
    ]
    latest = np.array([average.space.point(failure.x) for failure in failures[-50:]])
    if point is not None and np.abs(latest - point).max(axis=1).min() < _EDGE:
        messages.append(
            "The design lies right beside one at which the model fails, so a better one may lie "
            "along that edge. If you know the edge, give it as a bound or a constraint."
        )
    return messages


def no_effect_warnings(average: SampleAverage) -> list[str]:
    if not average.log.design_had_no_effect:
        return []
    return [
        "The design had no effect wherever it was tried. Check that the model uses its "
        "`design` argument. If it does, the objective is flat here: start elsewhere."
    ]
