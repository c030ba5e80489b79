"""A line search on Goldstein's conditions, which need no gradient at the trial points.

They also carry a step across a kink, so that the next gradient shows the other side.
"""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ouu.report._stops import Halt
from ouu.solvers.quasi_newton._gradients import Sampled

# A step is too long if it gains less than the first share of what its slope promises, and too
# short if it gains more than the second.
_SUFFICIENT, _TOO_SHORT = 1e-4, 0.87
_MOST_TRIALS = 14
_MOST_BISECTIONS = 4
_MOST_EXPANSION = 10.0


class Trial(NamedTuple):
    """A `share` of the proposed step, where it leads, and its gain. None is a failed point.

    It `is_before_cliff` if the slope holds all the way to it, and a little further all is lost.
    """

    share: float
    sampled: Sampled | None
    gain: float
    is_before_cliff: bool = False


def search_line(
    try_share: Callable[[float], Trial],
    slope: float,
    least_share: float,
    most_share: float,
    exactness: float,
) -> Trial | None:
    """The trial to accept, or None if none gains anything.

    Args:
        slope: The gain of the whole step, to first order.
        exactness: One more trial is made if a parabola puts the best share further off than this
            factor. That pays where a gradient costs many trials.
    """
    best: Trial | None = None
    too_long, share, bisections = np.inf, 1.0, 0
    try:
        for _ in range(_MOST_TRIALS):
            trial = try_share(share)
            ratio = trial.gain / (slope * share)
            vertex = share / max(2 * (1 - ratio), 1 / _MOST_EXPANSION)
            if ratio < _SUFFICIENT or (best is not None and trial.gain <= best.gain):
                too_long = share
            else:
                best = trial
                if ratio < _TOO_SHORT:
                    break

            if best is None:
                share = (
                    float(np.clip(vertex, share / 10, share / 2)) if trial.sampled else share / 3
                )
                if share < least_share:
                    return None
            elif too_long < np.inf:
                bisections += 1
                if bisections > _MOST_BISECTIONS or best.share >= 1:
                    return best._replace(is_before_cliff=bisections > _MOST_BISECTIONS)
                share = float(np.sqrt(best.share * too_long))
            elif share < most_share:
                share = min(vertex, most_share)
            else:
                return best
        else:
            return best
    except Halt:
        if best is None:
            raise
        return best

    is_off = not 1 / exactness < vertex / share < exactness
    if is_off and vertex < min(too_long, most_share):
        with contextlib.suppress(Halt):
            trial = try_share(vertex)
            if best.gain < trial.gain < _TOO_SHORT * slope * vertex:
                return trial
    return best
