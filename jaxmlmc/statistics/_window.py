"""The distribution near one point, from Φ(θ) = E[(Q − θ)₊] on five nodes around it.

With u = (Q − centre) / scale, the nodes are u = −2 … 2. The features are Φ's four differences,
ramps that are Lipschitz in Q, so their level variances decay as the mean's do. A ramp's mean is the
survival function's average over its cell. The cubic with those averages is −Φ′, and its slope gives
the density. Where a cubic does not fit, as at an atom, `roughness` shows it and the window shrinks.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmlmc.statistics._anchor import Anchor

_STARTS = (-2, -1, 0, 1)
_CUBIC = np.linalg.inv([[((k + 1) ** n - k**n) / n for n in range(1, 5)] for k in _STARTS])


def position(q: Array, anchor: Anchor) -> Array:
    return (q - anchor.centre) * (1 / jnp.where(anchor.scale > 0, anchor.scale, 1))


def ramps(q: Array, anchor: Anchor) -> list[Array]:
    """The four ramps. A window of no width gives the exact indicator of Q > centre."""
    u = position(q, anchor)
    u = jnp.where(anchor.scale > 0, u, jnp.where(u > 0, 2.0, -2.0))
    return [jnp.clip(u - start, 0.0, 1.0) for start in _STARTS]


def _cubic(means: Array) -> Array:
    return jnp.sum(_CUBIC.astype(means.dtype) * means[:4], axis=1)


def survival(means: Array, u: Array | float) -> Array:
    c = _cubic(means)
    return c[0] + u * (c[1] + u * (c[2] + u * c[3]))


def density(means: Array, u: Array | float) -> Array:
    """Probability per unit of u."""
    c = _cubic(means)
    return -(c[1] + u * (2 * c[2] + u * 3 * c[3]))


def integral(means: Array, u: Array | float) -> Array:
    """The integral of the survival function from u to the last node."""
    c = _cubic(means)
    return means[2] + means[3] - u * (c[0] + u * (c[1] / 2 + u * (c[2] / 3 + u * c[3] / 4)))


def roughness(means: Array) -> Array:
    """How far the three inner nodes' masses are from a gentle line: an even and an odd measure.

    Both are of second order in the width for a smooth density, and of the atom's mass for an atom
    anywhere in the window.
    """
    left, middle, right = means[0] - means[1], means[1] - means[2], means[2] - means[3]
    size = jnp.abs(left) + jnp.abs(middle) + jnp.abs(right)
    tilt = (right - left) / jnp.where(size > 0, size, 1)
    return jnp.stack([left - 2 * middle + right, (right - left) * tilt**2])


def narrowed(scale: np.ndarray, excess: np.ndarray, order: np.ndarray | float) -> np.ndarray:
    """The width at which an error that goes as width^`order` is well within its allowance."""
    factor = np.clip((0.6 / np.maximum(excess, 1)) ** (1 / order), 1 / 8, 0.7)
    return np.where(excess > 1, scale * factor, scale)
