"""Upper bounds on a quantile or a CVaR, from too few samples in its tail for an error bar."""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

_LEAST_EXCESSES = 8  # the largest samples, through which an exponential tail is laid


class TailBound(NamedTuple):
    """A value that the statistic should not exceed, and the scale of the tail there.

    It `is_proven` if it holds at the confidence for any distribution.
    """

    value: float
    scale: float
    is_proven: bool


def quantile_bound(outputs: np.ndarray, tau: float, confidence: float) -> TailBound:
    """By an order statistic (Wilks, 1941) if there are enough samples, or by extrapolation."""
    from scipy.stats import binom

    ordered = np.sort(outputs)
    extrapolated, scale = _exponential_tail(ordered, 1 - tau, confidence, beyond=0)
    rank = int(binom.ppf(confidence, len(ordered), tau))
    if rank < len(ordered):
        return TailBound(float(ordered[rank]), scale, is_proven=True)
    return TailBound(max(extrapolated, float(ordered[-1])), scale, is_proven=False)


def cvar_bound(outputs: np.ndarray, tau: float, confidence: float) -> TailBound:
    """No number of samples bounds the mean of a tail for every distribution."""
    ordered = np.sort(outputs)
    extrapolated, scale = _exponential_tail(ordered, 1 - tau, confidence, beyond=1)
    seen = ordered[-math.ceil((1 - tau) * len(ordered)) :].mean()
    return TailBound(max(extrapolated, float(seen)), scale, is_proven=False)


def _exponential_tail(
    ordered: np.ndarray, tail: float, confidence: float, beyond: float
) -> tuple[float, float]:
    """A bound on the quantile plus `beyond` scales, and that scale, from the largest samples.

    Normal, Weibull and bounded tails fall faster than this one, so for them it errs on the safe
    side.
    """
    count = len(ordered)
    used = min(max(_LEAST_EXCESSES, round(math.sqrt(count)), round(2 * tail * count)), count - 1)
    threshold = ordered[-used - 1]
    scale = float(np.mean(ordered[-used:] - threshold))
    reach = math.log(used / (count * tail)) + beyond
    error = math.hypot(reach, 1) / math.sqrt(used)
    return float(threshold + scale * (reach + NormalDist().inv_cdf(confidence) * error)), scale
