"""Checks on the numbers that users pass."""

import numbers
from typing import Any

import numpy as np


def array(name: str, value: Any) -> np.ndarray:
    """`value` as floats, which may be infinite."""
    try:
        given = np.asarray(value)
    except (TypeError, ValueError):
        given = np.asarray(None)
    if given.dtype.kind not in "iuf" or np.isnan(given).any():
        raise ValueError(f"{name} must hold real numbers and no NaN, not {value!r}.")
    return given.astype(float)


def positive(name: str, value: Any) -> float:
    """`value` as a finite float above zero."""
    number = array(name, value)
    if number.ndim or not 0 < number < np.inf:
        raise ValueError(f"{name} must be one positive, finite number, not {value!r}.")
    return float(number)


def limit(name: str, value: Any) -> float:
    """A positive number, or infinity for None."""
    return np.inf if value is None else positive(name, value)


def whole(name: str, value: Any, least: int) -> int:
    if not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)
