"""Elementary functions with the speed and the derivatives that the wake models need."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike


def root(x: Array) -> Array:
    """√max(x, 0), with slope 0 where the square root's would be infinite."""
    return _root(x)


def log(x: Array) -> Array:
    """The logarithm of a positive, normal number. XLA's own is not vectorised in float64."""
    return _log(x) if x.dtype == jnp.float64 else jnp.log(x)


def power(x: Array, exponent: ArrayLike) -> Array:
    """x^exponent, for a positive x."""
    return jnp.exp(exponent * log(x))


def with_slope_of(value: Array, smooth: Array) -> Array:
    """Exactly `value`, but differentiated as `smooth`.

    A step has slope zero wherever it has one, so the mean of pathwise derivatives misses the
    jumps that the derivative of the mean contains. A smoothed step puts them back.
    """
    return _with_slope_of(value, smooth)


def ramp(x: Array, half_width: ArrayLike) -> Array:
    """A step from 0 to 1 at x = 0, spread over ±half_width by a cubic."""
    t = jnp.clip(x / half_width, -1.0, 1.0)
    return 0.5 + t * (0.75 - 0.25 * t * t)


@jax.custom_jvp
def _root(x: Array) -> Array:
    return jnp.sqrt(jnp.maximum(x, 0.0))


@jax.custom_jvp
def _log(x: Array) -> Array:
    """x = m·2^e with √½ ≤ m < √2, and log m = 2 artanh((m − 1)/(m + 1)) by its series."""
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - np.sqrt(0.5).view(np.int64)) >> 52
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    s = (mantissa - 1) / (mantissa + 1)
    square, series = s * s, 2 / 19
    for odd in range(17, 0, -2):
        series = 2 / odd + square * series  # type: ignore[assignment]
    # `0 * x` keeps a NaN, whose bits would otherwise pass for a number.
    return exponent.astype(jnp.int32) * math.log(2) + s * series + 0 * x


@jax.custom_jvp
def _with_slope_of(value: Array, smooth: Array) -> Array:
    return value


_root.defjvps(lambda t, y, x: t * (0.5 / jnp.where(x > 0, y, jnp.inf)))
_log.defjvps(lambda t, y, x: t * (1 / x))
_with_slope_of.defjvp(lambda primals, tangents: (primals[0], tangents[1]))
