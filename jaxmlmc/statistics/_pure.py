"""Statistics as pure functions of `Samples`.

A value is computed from weighted samples, with all weights equal. Its derivative by one sample's
weight is that sample's influence, and the influences' variances give the error bar. This is the
infinitesimal jackknife.
"""

import functools
import warnings
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmlmc._errors import AccuracyWarning
from jaxmlmc.model._outputs import Layout, by_name
from jaxmlmc.sampling._sample import is_tracing
from jaxmlmc.sampling._samples import Samples
from jaxmlmc.statistics._curvature import limit_derivatives
from jaxmlmc.statistics._float_range import require_range
from jaxmlmc.statistics._points import Points
from jaxmlmc.statistics._protocol import ErrorTerms, Evaluable, WeightedOutputs

Quantity = Literal["value", "std_error", "level_variances"]

# One leaf's fine and coarse outputs on each level. The base level has no coarse ones.
Pairs = list[tuple[Array, Array | None]]


def evaluate(statistic: Evaluable, samples: Samples, quantity: Quantity) -> Any:
    """One quantity of a statistic. Outside a trace it is computed in float64, and checked."""
    if not isinstance(samples, Samples):
        raise TypeError(
            f"A statistic takes Samples, not {type(samples).__name__}. Make them with sample(), or "
            "from an array of outputs with Samples.from_arrays(fine=[outputs])."
        )
    if statistic._is_gradient:
        raise TypeError(
            "Samples hold no derivatives. Pass Gradient(...) to estimate(), or apply jax.grad to "
            "a function that calls sample() and then the statistic."
        )
    if quantity != "value" and 1 in samples.plan:
        raise ValueError(f"An error bar needs two samples on each level, not {samples.plan}.")
    if is_tracing():
        # Of the reasons for an infinite error, only a tail's count is known without the outputs.
        if quantity != "value":
            least = max(leaf._least_given_samples for leaf in statistic._leaves())
            _warn_if_short(statistic, samples, least)
        return _compute(statistic, samples, quantity)[0]

    with jax.enable_x64(True):
        result, needed = map(np.asarray, _compute_eagerly(statistic, samples, quantity))
    arrays = jax.tree.leaves(samples)
    is_short = needed > _counts(samples)[0]
    if np.any(np.isnan(result) | (np.isinf(result) & ~is_short)):
        if not all(np.isfinite(array).all() for array in arrays):
            raise ValueError("The samples hold NaN or infinity. Mend the model that made them.")
        _require_range(statistic, samples)
        raise ValueError(undefined(statistic))
    _warn_if_short(statistic, samples, int(needed.max()))
    if isinstance(arrays[0], Array):
        return jnp.asarray(result)
    return result[()]


def undefined(statistic: Evaluable) -> str:
    """The message for a statistic that is not finite, although the outputs are."""
    causes = [leaf._undefined for leaf in statistic._bare_leaves() if hasattr(leaf, "_undefined")]
    cause = causes[0] if causes else "its formula gives NaN or infinity, as a division by zero does"
    return f"{statistic!r} is undefined here: {cause}. Choose another statistic or point."


def _warn_if_short(statistic: Evaluable, samples: Samples, needed: int) -> None:
    count = _counts(samples)[0]
    if needed > count:
        warnings.warn(
            f"Too few samples lie in the tail for an error bar of {statistic!r}, so its error is "
            f"infinite. Draw more: the first level has {count:,}, and needs at least {needed:,}.",
            AccuracyWarning,
            stacklevel=4,
        )


def _require_range(statistic: Evaluable, samples: Samples) -> None:
    with jax.enable_x64(True):
        points, outputs = spread_over_points(statistic, samples)
    for leaf, pairs in zip(statistic._leaves(), outputs, strict=True):
        members = [np.asarray(member) for member in jax.tree.leaves(pairs)]
        require_range(leaf, np.concatenate(members, axis=1), points.thetas(leaf))


def _counts(samples: Samples) -> list[int]:
    return [count for count in samples.plan if count]


def spread_over_points(statistic: Evaluable, samples: Samples) -> tuple[Points, list[Pairs]]:
    """The statistic's points, and each leaf's outputs, of shape (points, samples)."""
    levels = [level for level, fine in enumerate(samples.fine) if fine is not None]
    layout = Layout.of(samples.fine[levels[0]], 1)
    points = Points(statistic, layout)

    def spread(leaf: Evaluable, outputs: Any) -> Any:
        if outputs is None:
            return None
        output = jnp.asarray(by_name(outputs)[layout.resolve(leaf.of)], float)
        return points.spread(jnp, leaf, jnp.moveaxis(output, 0, -1))

    return points, [
        [(spread(leaf, samples.fine[k]), spread(leaf, samples.coarse[k])) for k in levels]
        for leaf in statistic._leaves()
    ]


def _with_limited_derivatives(leaf: Evaluable, pairs: Pairs, quantity: Quantity) -> Pairs:
    """The outputs, made to refuse the derivatives that would come out wrong."""
    if not leaf._is_counted:
        return pairs
    most, what = (2, "value") if quantity == "value" else (1, "error bar")
    refusal = (
        f"The {what} of {leaf!r} has no derivative of order {most + 1}: it is counted or sorted "
        "from the samples, which is not smooth. Use a smooth statistic, such as MeanPlusStd."
    )
    return jax.tree.map(lambda q: limit_derivatives(q, most, refusal), pairs)


def _compute(statistic: Evaluable, samples: Samples, quantity: Quantity) -> tuple[Array, Array]:
    """The quantity, and at each point the count that the base level needs for it."""
    leaves, counts = statistic._leaves(), _counts(samples)
    points, outputs = spread_over_points(statistic, samples)
    outputs = [
        _with_limited_derivatives(leaf, pairs, quantity)
        for leaf, pairs in zip(leaves, outputs, strict=True)
    ]
    thetas = [jnp.asarray(points.thetas(leaf), float) for leaf in leaves]
    weights = [jnp.ones(count) for count in counts]

    if quantity == "value":
        values = jax.vmap(functools.partial(_value, statistic, weights))(outputs, thetas)
        return statistic._polish(values.reshape(points.shape), jnp), jnp.zeros(points.shape)

    at_one_point = functools.partial(_level_variances, statistic, weights)
    variances, needed = jax.vmap(at_one_point)(outputs, thetas)
    needed = needed.reshape(points.shape)
    # Added, so that a NaN stays one.
    unknown = jnp.where(needed > counts[0], jnp.inf, 0.0)
    if quantity == "level_variances":
        return variances.T.reshape(len(counts), *points.shape).at[0].add(unknown), needed

    variance = jnp.sum(variances / jnp.asarray(counts, float), axis=1).reshape(points.shape)
    # The inner `where` keeps the gradient finite at a variance of zero.
    error = jnp.where(variance == 0, 0.0, jnp.sqrt(jnp.where(variance == 0, 1.0, variance)))
    return error + unknown, needed


_compute_eagerly = jax.jit(_compute, static_argnums=(0, 2))


def _members(pairs: Pairs, weights: list[Array]) -> list[WeightedOutputs]:
    members = []
    for (fine, coarse), weight in zip(pairs, weights, strict=True):
        members.append(WeightedOutputs(1.0, fine, weight / jnp.sum(weight)))
        if coarse is not None:
            members.append(WeightedOutputs(-1.0, coarse, weight / jnp.sum(weight)))
    return members


def _unless_failed(value: Array, pairs: Pairs) -> Array:
    """NaN if an output is not finite, which sorting and counting would hide."""
    is_finite = jnp.stack([jnp.isfinite(q).all() for q in jax.tree.leaves(pairs)]).all()
    return value * jnp.where(is_finite, 1.0, jnp.nan)


def _value(
    statistic: Evaluable, weights: list[Array], outputs: list[Pairs], thetas: list[Array]
) -> Array:
    """The value at one point. `weights` run over levels, and the other two lists over leaves."""
    values = {}
    for leaf, pairs, theta in zip(statistic._leaves(), outputs, thetas, strict=True):
        values[leaf] = _unless_failed(leaf._exact(_members(pairs, weights), theta), pairs)
    return statistic._combine(values)


def _level_variances(
    statistic: Evaluable, weights: list[Array], outputs: list[Pairs], thetas: list[Array]
) -> tuple[Array, Array]:
    """At one point, each level's variance of a sample's influence, and the base count needed."""
    leaves = statistic._leaves()

    def nudged_value(weights: list[Array], nudges: Array) -> tuple[Array, list[ErrorTerms]]:
        """The derivatives by `nudges` are those by the leaves' values."""
        values, terms = {}, []
        for leaf, pairs, theta, nudge in zip(leaves, outputs, thetas, nudges, strict=True):
            terms.append(leaf._error_terms(_members(pairs, weights), theta))
            values[leaf] = _unless_failed(terms[-1].value, pairs) + nudge
        return statistic._combine(values), terms

    value, pull_back, terms = jax.vjp(nudged_value, weights, jnp.zeros(len(leaves)), has_aux=True)
    variances = jnp.zeros(len(weights)) + 0 * jnp.abs(value)  # NaN if the value is.
    # A complex value's variance is that of its real part plus that of its imaginary part.
    directions = (1, 1j) if jnp.iscomplexobj(value) else (1,)
    for direction in directions:
        derivatives, slopes = pull_back(jnp.asarray(direction, value.dtype))
        variances += jnp.stack([jnp.var(len(level) * level, ddof=1) for level in derivatives])
        for leaf, slope, own in zip(leaves, slopes, terms, strict=True):
            if leaf._is_counted:
                variances += slope**2 * own.unseen
    return variances, jnp.max(jnp.array([own.needed for own in terms], float))
