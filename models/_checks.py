"""Checks of the arguments that the models take."""

import math
import numbers
from collections.abc import Collection
from typing import Any

import jax.numpy as jnp
from jax import Array


def require_finite(**values: float) -> None:
    for name, value in values.items():
        if not math.isfinite(value):
            raise ValueError(f"{name} must be a finite number, not {value!r}.")


def require_positive(**values: float) -> None:
    for name, value in values.items():
        if not 0 < value < math.inf:
            raise ValueError(f"{name} must be positive and finite, not {value!r}.")


def require_count(least: int, **values: int) -> None:
    for name, value in values.items():
        if not isinstance(value, numbers.Integral) or value < least:
            raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}.")


def require_choice(choices: Collection[Any], **values: Any) -> None:
    for name, value in values.items():
        if value not in choices:
            listed = ", ".join(map(repr, choices))
            raise ValueError(f"{name} must be one of {listed}, not {value!r}.")


def design_vector(design: Any, size: int, meaning: str) -> Array:
    """The design as `size` floats; `meaning` says in the error what the model expects."""
    if design is None or isinstance(design, dict):
        raise ValueError(f"This model's design is {meaning}. Pass it as design=, in an array.")
    vector = jnp.ravel(jnp.asarray(design, dtype=float))
    if vector.size != size:
        raise ValueError(f"This model's design is {meaning}, but {vector.size} values were given.")
    return vector
