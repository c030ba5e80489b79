"""What stands in for a statistic while a search has too few samples to estimate it."""

from statistics import NormalDist

import jaxmlmc as ml

LEAST_IN_TAIL = 3  # samples, below which a mean and a spread say more of a tail than it does


def tail_of(statistic: ml.Statistic) -> float:
    """The least probability on which the statistic or a part of it rests, or 1."""
    if isinstance(statistic, ml.Quantile | ml.CVaR):
        return min(statistic.tau, 1 - statistic.tau)
    parts = [x for x in getattr(statistic, "sides", ()) if isinstance(x, ml.Statistic)]
    return min(map(tail_of, parts), default=1.0)


def as_moments(statistic: ml.Statistic, count: int) -> ml.Statistic:
    """A thin tail as the μ + kσ that it is for a normal output. Of one sample, that sample."""
    if count == 1 and type(statistic) in (ml.MeanPlusStd, ml.Quantile, ml.CVaR):
        return ml.Mean(of=statistic.of)
    if count * tail_of(statistic) >= LEAST_IN_TAIL:
        return statistic
    normal = NormalDist()
    if type(statistic) is ml.Quantile:
        return ml.MeanPlusStd(normal.inv_cdf(statistic.tau), of=statistic.of)
    if type(statistic) is ml.CVaR:
        factor = normal.pdf(normal.inv_cdf(statistic.tau)) / (1 - statistic.tau)
        return ml.MeanPlusStd(factor if statistic.tail == "upper" else -factor, of=statistic.of)
    return statistic
