"""Where turbines stand as the wind sees them: x points downwind and y to its left."""

import math
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._numerics import with_slope_of

if TYPE_CHECKING:
    from ._farm import Farm


class Frame(NamedTuple):
    """Positions sorted from upwind to downwind, with the shape (turbine, 1, 1, condition)."""

    x: Array
    y: Array
    wake_x: Array  # where the wake starts: x, up to rounding
    order: Array  # the turbine at each place, as (place, condition)

    def sort(self, values: Array) -> Array:
        """From (turbine, condition) in the farm's order to the shape and order of `x`."""
        return _sorted(values, self.order)

    def unsort(self, values: Array) -> Array:
        """From (place, condition) back to the farm's order."""
        return jnp.take_along_axis(values, _inverse(self.order), 0, mode="clip")


def rotor_offsets(points: int) -> np.ndarray:
    """The rows and columns of a rotor's grid, in diameters from the hub."""
    return np.linspace(-0.25, 0.25, points) if points > 1 else np.zeros(1)


def centre(farm: "Farm") -> tuple[float, float]:
    """The middle of the farm's bounding box."""
    return (min(farm.x) + max(farm.x)) / 2, (min(farm.y) + max(farm.y)) / 2


def rotate(east: Array, north: Array, wind_direction: Array) -> tuple[Array, Array]:
    """Map coordinates as seen by a wind from `wind_direction`, in degrees clockwise from north."""
    angle = (wind_direction - 270) % 360 * (math.pi / 180)
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    return _rounded(east * cos) - _rounded(north * sin), east * sin + north * cos


def wind_frame(farm: "Farm", wind_direction: Array, order: tuple[int, ...] | None = None) -> Frame:
    """The farm as each of a batch of winds sees it. A given `order` saves the sorting.

    FLORIS starts a wake at the floating-point mean of its rotor's nine equal x. Where that rounds
    up, the rotor lies ahead of its own vortices and loses its yaw-added recovery, which moves the
    next turbine's power by percents. To equal FLORIS, float64 repeats its roundings one by one.
    """
    dtype, (centre_x, centre_y) = wind_direction.dtype, centre(farm)
    east = jnp.asarray(np.subtract(farm.x, centre_x)[:, None], dtype)
    north = jnp.asarray(np.subtract(farm.y, centre_y)[:, None], dtype)
    x, y = rotate(east, north, wind_direction)
    as_floris = dtype == jnp.float64 and order is None
    if as_floris:
        x = _rounded(x + centre_x)
    places = _argsort(x) if order is None else jnp.array(order)[:, None]
    x, y = _sorted(x, places), _sorted(y, places)
    wake_x = x
    if as_floris and farm.rotor_points == 3:
        nine = jnp.where(jnp.isnan(x), 1.0, 9.0)  # XLA would multiply by a constant's reciprocal
        wake_x = with_slope_of(9 * x / nine, x)
    return Frame(x, y, wake_x, places)


def _rounded(x: Array) -> Array:
    """x, hidden from the compiler so that it is rounded before its next use."""
    return jnp.where(jnp.isnan(x), jnp.inf, x)


def _sorted(values: Array, order: Array) -> Array:
    if order.shape[1] == 1:
        return values.take(order[:, 0], 0, mode="clip")[:, None, None]
    return jnp.take_along_axis(values, order, 0, mode="clip")[:, None, None]


def _argsort(x: Array) -> Array:
    """A stable argsort along the first axis. Counting is vectorised, which XLA's sort is not."""
    x, index = jax.lax.stop_gradient(x), jnp.arange(len(x), dtype=jnp.int32)[:, None]
    ahead = (x[:, None] < x) | ((x[:, None] == x) & (index[:, None] < index))
    return _inverse(ahead.sum(0, dtype=jnp.int32))


def _inverse(permutation: Array) -> Array:
    index = jnp.arange(len(permutation), dtype=jnp.int32)[:, None]
    return jnp.where(permutation[:, None] == index, index[:, None], 0).sum(0, dtype=jnp.int32)
