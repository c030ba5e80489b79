"""Array helpers for many small vectors and matrices at once, with the long axis last.

XLA spends a fixed time compiling each kernel, and vectorises only simple loops. These forms give
it few and simple ones where `jnp.stack`, `einsum` and `linalg` would not.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float


def rows(*parts: Array | float) -> Array:
    """The parts, broadcast together and stacked along a new first axis."""
    rank = max(jnp.ndim(part) for part in parts)
    index = np.arange(len(parts)).reshape(-1, *[1] * rank)
    stacked = jnp.asarray(parts[0])
    for k, part in enumerate(parts[1:], start=1):
        stacked = jnp.where(index == k, part, stacked)
    return stacked


def total(terms: Iterable[Array]) -> Array:
    """The sum of a few arrays, written out so that it fuses."""
    return reduce(jnp.add, terms)


def picked(values: Float[Array, "parts n"], indices: np.ndarray) -> Array:
    """values[:, indices], taken from a flat array so that the last axis stays contiguous."""
    starts = values.shape[1] * jnp.arange(len(values), dtype=jnp.int32)
    flat = (starts[:, None] + indices.ravel()).reshape(-1, 1)
    scalars = lax.GatherDimensionNumbers((), (0,), (0,))
    found = lax.gather(values.ravel(), flat, scalars, (1,), mode="promise_in_bounds")
    return found.reshape(-1, *indices.shape)


def shifted(values: Float[Array, "parts n"], *offsets: Array | int) -> list[Array]:
    """For each offset from 0 to n, values[:, (i + offset) mod n] at every i."""
    size = values.shape[1]
    twice = jnp.concatenate([values, values], axis=1)
    return [
        lax.dynamic_slice_in_dim(twice, offset, size, 1, allow_negative_indices=False)
        for offset in offsets
    ]


def inverses(blocks: Float[Array, "n n count"]) -> Float[Array, "n n count"]:
    """Gauss–Jordan elimination, without pivoting, on every block."""
    index = np.arange(len(blocks))[:, None]

    def eliminate(k: Array, a: Array) -> Array:
        row = jnp.where(index == k, 1, a[k]) * (1 / a[k, k])
        rest = jnp.where(index == k, 0, a) - a[:, k, None] * row
        return jnp.where(index[:, None] == k, row, rest)

    return lax.fori_loop(0, len(blocks), eliminate, blocks)


def columnwise(function: Callable[..., Array]) -> Callable[..., Array]:
    """Give a cheap reverse mode to `function(fixed, *arrays)`, whose columns are independent.

    Each column's small Jacobian is found once, in forward mode, and every pull-back is then one
    product. That suits an adjoint iteration, which pulls back many times at the same point.
    """

    def forward(fixed: Array, *arrays: Array) -> tuple[Array, list[Array]]:
        ends = np.cumsum([len(array) for array in arrays])

        def slope(direction: Array) -> tuple[Array, Array]:
            parts = zip(jnp.split(direction, ends[:-1]), arrays, strict=True)
            tangents = tuple(lax.broadcast_in_dim(part, a.shape, (0,)) for part, a in parts)
            return jax.jvp(lambda *inputs: function(fixed, *inputs), arrays, tangents)

        value, jacobian = jax.vmap(slope, out_axes=(None, 0))(
            jnp.eye(ends[-1], dtype=arrays[0].dtype)
        )
        return value, [jacobian, *(array[:, :0] for array in arrays)]

    def backward(saved: list[Array], seed: Array) -> tuple[Array | None, ...]:
        jacobian, *shapes = saved
        pulled = total(jacobian[:, k] * seed[k] for k in range(len(seed)))
        return None, *jnp.split(pulled, np.cumsum([len(shape) for shape in shapes[:-1]]))

    wrapped = jax.custom_vjp(function)
    wrapped.defvjp(forward, backward)
    return wrapped
