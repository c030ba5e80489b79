"""Reading `x0`, `bounds` and `scale`."""

import numbers
import warnings
from typing import Any

import jax
import numpy as np

from jaxmlmc._common import checks
from jaxmlmc._common.designs import freeze, is_module, thaw
from ouu.problem._space import DesignLayout, Space

_USERS_FRAME = 8  # the depth of the call to `minimize`, as seen from `_warn_of_pairs`


def read_space(x0: Any, bounds: Any, scale: Any, integer: Any) -> Space:
    with_arrays = jax.tree.map(_as_array, x0, is_leaf=lambda x: _is_nested_list(x) or is_module(x))
    given, structure = jax.tree.flatten(freeze(with_arrays, flags=True))
    leaves = [checks.array("x0", leaf) for leaf in given]
    layout = DesignLayout(structure, tuple(leaf.shape for leaf in leaves))
    start = np.concatenate([np.zeros(0), *(leaf.ravel() for leaf in leaves)])
    if not start.size or not np.isfinite(start).all():
        raise ValueError(f"x0 must be an array or a pytree of finite numbers, not {x0!r}.")

    lower, upper = _read_bounds(layout, bounds)
    _require_within(layout, start, lower, upper)
    is_integer = _read_integer(layout, integer, start)
    lower = np.where(is_integer, np.ceil(lower), lower)
    upper = np.where(is_integer, np.floor(upper), upper)
    start = np.clip(start, lower, upper)
    is_free = lower < upper
    if not is_free.any():
        raise ValueError("The bounds fix every variable. Widen them, or use jaxmlmc.estimate.")

    if scale is None:
        widths = (upper - lower)[is_free]
    else:
        widths = _broadcast(layout, "scale", scale, np.inf)[is_free]
    if np.any(widths <= 0):
        raise ValueError(f"scale must be positive, not {scale!r}.")
    is_guessed = np.isinf(widths)
    guess = np.where(start[is_free] != 0, np.abs(start[is_free]), 1.0)
    return Space(
        layout=layout,
        flat_start=start,
        flat_lower=lower,
        flat_upper=upper,
        is_free=is_free,
        scale=np.where(is_guessed, guess, widths),
        is_guessed=is_guessed,
        is_integer=is_integer[is_free],
        precision=float(np.finfo(jax.dtypes.canonicalize_dtype(float)).eps),
    )


def _read_integer(layout: DesignLayout, integer: Any, start: np.ndarray) -> np.ndarray:
    marks = jax.tree.leaves(integer)
    if not all(np.asarray(mark).dtype == bool for mark in marks):
        raise ValueError(
            f"integer must be True, or booleans shaped like x0, not {integer!r}. It marks the "
            "variables that take whole values, and does not list their places."
        )
    as_numbers = jax.tree.map(lambda mark: np.asarray(mark, float), integer)
    is_integer = _broadcast(layout, "integer", as_numbers, 0.0) > 0
    is_fraction = is_integer & (start != np.round(start))
    if is_fraction.any():
        k = int(np.argmax(is_fraction))
        raise ValueError(f"{layout.name(k)} = {start[k]:g} is marked as integer. Round it.")
    return is_integer


def _as_array(node: Any) -> Any:
    return np.array(node) if _is_nested_list(node) else node


def _is_nested_list(node: Any) -> bool:
    """Whether this is a list of numbers, or of such lists, which counts as one array."""
    if type(node) not in (list, tuple) or len(node) == 0:
        return False
    if all(isinstance(item, numbers.Number) for item in node):
        return True
    return all(_is_nested_list(item) and len(item) == len(node[0]) for item in node)


def _read_bounds(layout: DesignLayout, bounds: Any) -> tuple[np.ndarray, np.ndarray]:
    if bounds is None:
        bounds = (None, None)
    is_sequence = isinstance(bounds, tuple | list) or getattr(bounds, "ndim", 0) > 0
    if not is_sequence or len(bounds) != 2:
        raise ValueError(
            "bounds must be one pair (lower, upper), each side a number, None, or shaped like "
            f"x0, not {bounds!r}. For a list with one pair a variable, pass "
            "bounds=tuple(zip(*pairs))."
        )
    _warn_of_pairs(bounds)
    lower = _broadcast(layout, "The lower bound", bounds[0], -np.inf)
    upper = _broadcast(layout, "The upper bound", bounds[1], np.inf)
    if np.any(lower > upper):
        k = int(np.argmax(lower > upper))
        raise ValueError(
            f"The lower bound of {layout.name(k)}, {lower[k]:g}, is above its upper bound, "
            f"{upper[k]:g}. Write bounds=(all lower bounds, all upper bounds)."
        )
    return lower, upper


def _require_within(
    layout: DesignLayout, start: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> None:
    # A start on a bound may have been rounded to float32 on its way here.
    slack = 1e-7 * np.abs(start)
    is_outside = (start + slack < lower) | (start - slack > upper)
    if is_outside.any():
        k = int(np.argmax(is_outside))
        raise ValueError(
            f"{layout.name(k)} = {start[k]:g} lies outside its bounds [{lower[k]:g}, "
            f"{upper[k]:g}]. Start within the bounds, or widen them. They are given as (all lower "
            "bounds, all upper bounds): for one pair a variable, pass bounds=tuple(zip(*pairs))."
        )


def _warn_of_pairs(bounds: Any) -> None:
    """SciPy's list of one pair a variable looks like (lower, upper) if there are two variables."""
    is_scipy_style = isinstance(bounds, list) and all(
        isinstance(pair, tuple) and [np.ndim(x) for x in pair] == [0, 0] for pair in bounds
    )
    if is_scipy_style and bounds[0][1] != bounds[1][0]:
        warnings.warn(
            f"bounds={bounds!r} is read as (all lower bounds, all upper bounds). If so, write it "
            "as a tuple. If it holds one pair a variable, pass bounds=tuple(zip(*pairs)).",
            stacklevel=_USERS_FRAME,
        )


def _parts_like(layout: DesignLayout, given: Any) -> list[Any]:
    """The part of `given` for each leaf of variables. What it has for a fixed leaf is ignored."""
    numbered = thaw(layout.structure.unflatten(_Variables() for _ in layout.shapes))
    structure: Any
    marks, structure = jax.tree.flatten(numbered)
    parts = zip(marks, structure.flatten_up_to(given), strict=True)
    return [part for mark, part in parts if isinstance(mark, _Variables)]


class _Variables:
    """Stands for a leaf that is not fixed."""


def _broadcast(layout: DesignLayout, name: str, given: Any, default: float) -> np.ndarray:
    """One number for each variable, from a number or from something shaped like x0."""
    is_scalar = given is None or isinstance(given, numbers.Number) or getattr(given, "ndim", 1) == 0
    try:
        parts = [given] * len(layout.shapes) if is_scalar else _parts_like(layout, given)
        flat = []
        for part, shape in zip(parts, layout.shapes, strict=True):
            array = checks.array(name, default if part is None else part)
            flat.append(np.broadcast_to(array, shape).ravel())
        return np.concatenate(flat)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be a number, or numbers shaped like x0, not {given!r}."
        ) from None
