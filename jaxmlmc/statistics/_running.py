"""Any statistic of a small batch, in a form whose gradient suits stochastic steps.

A statistic of one small batch is biased, and of a multilevel batch it may not even be defined. So
it is linearised at running averages over the last batches (Wang, Fang and Liu, 2017). For CVaR
those are the θ of Rockafellar and Uryasev.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmlmc.sampling._samples import Samples
from jaxmlmc.statistics._anchor import Anchor
from jaxmlmc.statistics._base import Statistic
from jaxmlmc.statistics._cvar import CVaR
from jaxmlmc.statistics._distribution import WindowStatistic
from jaxmlmc.statistics._moments import Moment
from jaxmlmc.statistics._pure import Pairs, spread_over_points
from jaxmlmc.statistics._tails import TailStatistic

# Half the width over which a tail's edge is smoothed, as a share of the span around the quantile
# that holds as much probability as the tail. Smoothing lets the gradients' level variances decay.
_CVAR_SMOOTHING, _QUANTILE_SMOOTHING = 0.2, 0.5
_PROBABILITY_SMOOTHING = 0.3  # of the output's mean absolute deviation
_OFFSET_RATE = 0.01  # of a Newton step, by which the threshold follows the multilevel probability


class Averages(NamedTuple):
    """What one leaf keeps at one point.

    Attributes:
        centre, scale: Of the outputs on the base level.
        totals: The features' multilevel means. A tail has the threshold's offset from `centre`
            here, and the density there.
    """

    centre: Array
    scale: Array
    totals: Array


def running_value(
    statistic: Statistic, samples: Samples, averages: list[Averages] | None, weight: Array | float
) -> tuple[Array, list[Averages]]:
    """The statistic's estimate from this batch, and the averages after it.

    Args:
        averages: One for each leaf, or None for the first batch.
        weight: This batch's share in the averages.
    """
    points, outputs = spread_over_points(statistic, samples)
    leaves = statistic._leaves()
    steady, swings, updated = [], [], []
    for place, (leaf, pairs) in enumerate(zip(leaves, outputs, strict=True)):
        at_point = _tail if isinstance(leaf, TailStatistic) else _from_features
        thetas = jnp.asarray(points.thetas(leaf), float)
        before = None if averages is None else averages[place]
        value, swing, after = jax.vmap(at_point, in_axes=(None, 0, 0, 0, None))(
            leaf, pairs, thetas, before, weight
        )
        steady.append(value)
        swings.append(swing)
        updated.append(lax.stop_gradient(after))

    def combine(*values: Array) -> Array:
        return statistic._combine(dict(zip(leaves, values, strict=True)))

    value, swing = jax.jvp(combine, lax.stop_gradient(steady), swings)
    return (value + swing).reshape(points.shape), updated


def _mixed(before: Averages | None, field: str, new: Array, weight: Array | float) -> Array:
    new = lax.stop_gradient(new)
    if before is None:
        return new
    old: Array = getattr(before, field)
    return old + weight * (new - old)


def _multilevel_mean(function: Any, pairs: Pairs) -> Array:
    """`function` maps an array of outputs to features, with the samples on the last axis."""
    terms = [
        function(fine) if coarse is None else function(fine) - function(coarse)
        for fine, coarse in pairs
    ]
    return sum((term.mean(axis=-1) for term in terms), jnp.zeros(()))


def _at_least_rounding(scale: Array, centre: Array) -> Array:
    limits = jnp.finfo(scale.dtype)
    return jnp.maximum(scale, 16 * limits.eps * jnp.abs(centre) + limits.tiny**0.25)


def _from_features(
    leaf: Statistic, pairs: Pairs, point: Array, before: Averages | None, weight: Array | float
) -> tuple[Array, Array, Averages]:
    """The running value, this batch's departure from it, and the new averages."""
    base = pairs[0][0]
    centre = _mixed(before, "centre", base.mean(), weight)
    scale = _mixed(before, "scale", jnp.abs(base - centre).mean(), weight)
    scale = _at_least_rounding(scale, centre)
    anchor = Anchor.at(point)
    if isinstance(leaf, Moment):
        anchor = Anchor.at(point, centre, scale)._replace(sparsity=0.5)
    elif isinstance(leaf, WindowStatistic):
        anchor = Anchor.at(point, point, _PROBABILITY_SMOOTHING * scale)

    features = jax.vmap(lambda q: jnp.stack(leaf._features(q, anchor)), out_axes=-1)
    means = _multilevel_mean(features, pairs)
    totals = _mixed(before, "totals", means, weight)
    value, swing = jax.jvp(
        lambda totals: leaf._finish(leaf._unbiased(totals, np.inf), anchor),
        (totals,),
        (means - totals,),
    )
    return value, swing, Averages(centre, scale, totals)


def _tail(
    leaf: Any, pairs: Pairs, point: Array, before: Averages | None, weight: Array | float
) -> tuple[Array, Array, Averages]:
    """As `_from_features`, for a quantile or a CVaR."""
    pairs = jax.tree.map(lambda q: leaf._sign * q, pairs)
    ordered = jnp.sort(lax.stop_gradient(pairs[0][0]))
    shares = leaf.tau + leaf._nearer * np.array([-0.5, 0.0, 0.5])
    low, middle, high = ordered[(shares * len(ordered)).astype(int)]
    centre = _mixed(before, "centre", middle, weight)
    span = _at_least_rounding(_mixed(before, "scale", high - low, weight), centre)
    offset = jnp.zeros(()) if before is None else before.totals[0]
    threshold = centre + offset
    half_width = span * (_CVAR_SMOOTHING if isinstance(leaf, CVaR) else _QUANTILE_SMOOTHING)

    def features(q: Array) -> Array:
        """The smoothed indicator of the tail, its integral, and its slope."""
        excess = q - threshold
        ramp = jnp.clip(excess / (2 * half_width) + 0.5, 0, 1)
        integral = jnp.where(excess > half_width, excess, half_width * ramp**2)
        return jnp.stack([ramp, integral, (jnp.abs(excess) < half_width) / (2 * half_width)])

    beyond, excess, density = _multilevel_mean(features, pairs)
    surplus = beyond - leaf._tail
    usual_density = leaf._nearer / span
    if before is not None:
        # Few samples lie at the threshold, so the density takes a longer memory than the rest.
        density = before.totals[1] + weight**1.5 * (density - before.totals[1])
    offset += _OFFSET_RATE * surplus / usual_density
    if isinstance(leaf, CVaR):
        value = threshold + excess / leaf._tail
    else:
        value = threshold + surplus / lax.stop_gradient(jnp.maximum(density, usual_density / 3))
    value *= leaf._sign
    steady = lax.stop_gradient(value)
    return steady, value - steady, Averages(centre, span, jnp.stack([offset, density]))
