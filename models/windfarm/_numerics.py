"""Elementary functions with the derivatives that the wake models need."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


def root(x: Array) -> Array:
    """√max(x, 0), with slope 0 where the square root's would be infinite."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1.0)), 0.0)


def with_slope_of(value: Array, smooth: Array) -> Array:
    """Exactly `value`, but differentiated as `smooth`.

    A step has slope zero wherever it has one, so the mean of pathwise derivatives misses the
    jumps that the derivative of the mean contains. A smoothed step puts them back.
    """
    return _with_slope_of(value, smooth)


@jax.custom_jvp
def _with_slope_of(value: Array, smooth: Array) -> Array:
    return value


_with_slope_of.defjvp(lambda primals, tangents: (primals[0], tangents[1]))


def ramp(x: Array, half_width: ArrayLike) -> Array:
    """A step from 0 to 1 at x = 0, spread over ±half_width by a cubic."""
    t = jnp.clip(x / half_width, -1.0, 1.0)
    return 0.5 + t * (0.75 - 0.25 * t * t)
