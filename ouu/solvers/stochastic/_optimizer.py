"""Finding out how to drive an optax optimizer, before any sample is drawn."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from jaxmlmc._searching import CachedProgram

# Trial steps that show which variables an optimizer leaves alone. Warm-ups and accumulated
# gradients leave all of them alone for a while.
_TRIAL_STEPS = 64
_PLAIN_PARTS = {"chain", "with_extra_args_support", "scale", "identity", "init_empty_state"}


def require_optimizer(optimizer: Any) -> Any:
    if not all(callable(getattr(optimizer, name, None)) for name in ("init", "update")):
        raise TypeError(
            f"optimizer must be an optax optimizer such as optax.adam(0.1), not {optimizer!r}."
        )
    return optimizer


def drivable(optimizer: Any, parameters: Any) -> Any:
    """The optimizer, in a form whose `update` takes plain parameters and any further keywords.

    Raises:
        TypeError: If it needs more than a gradient, a value and the function behind them.
    """
    import optax

    if "lookahead" in _parts_of(optimizer):
        form = _with_slow_weights(optimizer)
    else:
        form = optax.with_extra_args_support(optimizer)
    try:
        jax.eval_shape(functools.partial(_trial_steps, form), parameters)
    except Exception as error:  # Another library's code may raise anything.
        reason = (str(error).strip() or repr(error)).splitlines()[0].rstrip(".")
        raise TypeError(
            f"The optax optimizer {_name_of(optimizer)} cannot be driven. It is given the mean "
            f"gradient, the design, and value, grad and value_fn, and it says: {reason:.200}. Use "
            "one that needs no more, such as optax.adam(0.01)."
        ) from error
    return form


def update(
    optimizer: Any,
    gradient: Any,
    state: Any,
    parameters: Any,
    value: jax.Array,
    function: Callable[[Any], jax.Array],
) -> tuple[Any, Any]:
    """One step of a drivable optimizer, and its next state in the types of the last."""
    updates, following = optimizer.update(
        gradient, state, parameters, value=value, grad=gradient, value_fn=function
    )
    same_types = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), following, state)
    return updates, same_types


def first_state(optimizer: Any, parameters: Any) -> Any:
    def strong(leaf: Any) -> Any:
        array = jnp.asarray(leaf)
        return lax.convert_element_type(array, array.dtype) if array.weak_type else array

    return jax.tree.map(strong, optimizer.init(parameters))


def frozen_variables(optimizer: Any, parameters: Any) -> np.ndarray:
    """For each entry, whether a drivable optimizer leaves it alone while it moves others."""
    size = sum(np.size(leaf) for leaf in jax.tree.leaves(parameters))
    if _is_elementwise(optimizer):
        return np.zeros(size, bool)
    run = CachedProgram(lambda x: _trial_steps(optimizer, x), parameters).finish()
    is_still = np.asarray(run(parameters)) == 0
    return is_still & ~is_still.all()


def _trial_steps(optimizer: Any, parameters: Any) -> jax.Array:
    """How far each entry is moved by gradients of either sign."""
    parameters = jax.tree.map(lambda x: jnp.asarray(x, float), parameters)
    flat, unravel = ravel_pytree(parameters)

    def step(index: jax.Array, carried: tuple[Any, jax.Array]) -> tuple[Any, jax.Array]:
        state, distances = carried
        slope = jnp.where(index < _TRIAL_STEPS // 4, 1.0, -1.0)

        def bowl(other: Any) -> jax.Array:
            move = ravel_pytree(other)[0] - flat
            return jnp.sum(slope * move + move**2 / 2)

        gradient = unravel(jnp.full_like(flat, slope))
        updates, state = update(optimizer, gradient, state, parameters, bowl(parameters), bowl)
        return state, distances + jnp.abs(ravel_pytree(updates)[0])

    start = first_state(optimizer, parameters), jnp.zeros_like(flat)
    distances: jax.Array = lax.fori_loop(0, _TRIAL_STEPS, step, start)[1]
    return distances


def _with_slow_weights(optimizer: Any) -> Any:
    """`optax.lookahead` takes two sets of parameters. This keeps the slow one in the state."""
    import optax

    def init(parameters: Any) -> Any:
        return optimizer.init(optax.LookaheadParams.init_synced(parameters)), parameters

    def step(gradient: Any, state: Any, parameters: Any, **unused: Any) -> tuple[Any, Any]:
        inner, slow = state
        updates, inner = optimizer.update(gradient, inner, optax.LookaheadParams(parameters, slow))
        return updates.fast, (inner, optax.apply_updates(slow, updates.slow))

    return optax.GradientTransformationExtraArgs(init, step)


def _parts_of(optimizer: Any) -> list[str]:
    """The names of the functions that made an optimizer. It has no name of its own."""
    names: list[str] = []
    waiting, seen = [optimizer.update], set()
    while waiting:
        part = waiting.pop(0)
        if id(part) in seen:
            continue
        seen.add(id(part))
        if inspect.ismethod(part):
            names.append(type(part.__self__).__name__)
        elif inspect.isfunction(part):
            names.append(part.__qualname__.partition(".")[0])
            waiting += inspect.getclosurevars(part).nonlocals.values()
        elif isinstance(part, list | tuple):
            waiting += part
    return list(dict.fromkeys(names))


def _name_of(optimizer: Any) -> str:
    parts = [name for name in _parts_of(optimizer) if name not in _PLAIN_PARTS and name[0] != "_"]
    return " + ".join(parts) or repr(optimizer)


def _is_elementwise(optimizer: Any) -> bool:
    """Whether all its parts treat all variables alike. To know that saves a compilation."""
    alike = _PLAIN_PARTS | {"trace", "clip_by_global_norm"}
    return all(name in alike or name.startswith("scale_by_") for name in _parts_of(optimizer))
