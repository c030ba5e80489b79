"""The solver as functions of one condition, which `vmap` turns into its fast batched form.

Left to itself, `vmap` would put the batch first and hold all of it in memory at once. Here it is
put last and cut into chunks that stay in the processor's cache.
"""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array

from . import _solver
from ._solver import Conditions, Fidelity

if TYPE_CHECKING:
    from ._farm import Farm

_CPU_CHUNK = 2**10  # turbines times conditions
_ACCELERATOR_CHUNK = 2**17


@functools.partial(jax.jit, static_argnums=(0, 1))
def turbine_powers(farm: "Farm", fidelity: Fidelity, condition: Conditions) -> Array:
    """Watts per turbine in one condition."""
    solve = functools.partial(_solver.turbine_powers, farm, fidelity)
    powers = jax.custom_jvp(_one_at_a_time(solve, farm))

    @powers.defjvp
    def _(primals: tuple[Conditions], tangents: tuple[Conditions]) -> tuple[Array, Array]:
        return jax.jvp(lambda one: _leave_batch(solve(_enter_batch(one))), primals, tangents)

    return powers(condition)


@functools.partial(jax.jit, static_argnums=(0, 1))
def farm_power(farm: "Farm", fidelity: Fidelity, condition: Conditions) -> Array:
    """Watts of the whole farm in one condition.

    Each chunk's gradient is computed with its value, so that differentiating any batch, forward
    or in reverse, keeps only one number per input.
    """
    solve = functools.partial(_solver.farm_power, farm, fidelity)
    power = jax.custom_jvp(_one_at_a_time(solve, farm))

    def with_gradient(conditions: Conditions) -> tuple[Array, Conditions]:
        values, pull_back = jax.vjp(solve, conditions)
        return values, pull_back(jnp.ones_like(values))[0]

    @power.defjvp
    def _(primals: tuple[Conditions], tangents: tuple[Conditions]) -> tuple[Array, Array]:
        value, gradient = _one_at_a_time(with_gradient, farm)(*primals)
        return value, sum(jnp.sum(g * t) for g, t in zip(gradient, *tangents, strict=True))

    return power(condition)


def _one_at_a_time(solve: Callable[[Conditions], Any], farm: "Farm") -> Callable[[Conditions], Any]:
    """Turn a function of a trailing batch axis into one without, which `vmap` turns back."""
    size = _CPU_CHUNK if jax.default_backend() == "cpu" else _ACCELERATOR_CHUNK
    lanes = max(16, size // len(farm.x) // 16 * 16)

    @jax.custom_batching.custom_vmap
    def batch(conditions: Conditions) -> Any:
        return _in_chunks(solve, conditions, lanes)

    @batch.def_vmap
    def _(size: int, is_batched: list[Conditions], conditions: Conditions) -> tuple[Any, Any]:
        def merge(leaf: Array, batched: bool) -> Array:
            leaf = leaf if batched else jnp.broadcast_to(leaf, (size, *leaf.shape))
            return jnp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], -1)

        merged = batch(jax.tree.map(merge, conditions, is_batched[0]))
        result = jax.tree.map(
            lambda leaf: jnp.moveaxis(leaf.reshape(*leaf.shape[:-1], size, -1), -2, 0), merged
        )
        return result, jax.tree.map(lambda _: True, result)

    return lambda condition: _leave_batch(batch(_enter_batch(condition)))


def _in_chunks(solve: Callable[[Conditions], Any], conditions: Conditions, lanes: int) -> Any:
    count = len(conditions.wind_speed)
    if count <= lanes:
        return solve(conditions)
    chunks = -(-count // lanes)
    lanes = -(-count // (8 * chunks)) * 8  # as little padding as whole vectors allow

    def split(leaf: Array) -> Array:
        padding = [(0, 0)] * (leaf.ndim - 1) + [(0, chunks * lanes - count)]
        return jnp.moveaxis(jnp.pad(leaf, padding).reshape(*leaf.shape[:-1], chunks, lanes), -2, 0)

    def join(leaf: Array) -> Array:
        return jnp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], -1)[..., :count]

    return jax.tree.map(join, jax.lax.map(solve, jax.tree.map(split, conditions)))


def _enter_batch(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[..., None], tree)


def _leave_batch(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[..., 0], tree)
