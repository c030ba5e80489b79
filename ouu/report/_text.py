"""Estimates and designs as text."""

import math
from typing import Any

import jax
import numpy as np

from jaxmlmc._common import tables
from jaxmlmc._common.designs import freeze

_MOST_LEAVES = 30  # that a summary lists


def with_error(value: Any, error: Any) -> str:
    """Such as "1.2345 ± 0.0012". An array gets its largest error, and an exact value none."""
    largest = np.max(error)
    if np.ndim(value):
        shown = _brief(value)
    elif 0 < largest < math.inf:
        shown = tables.number(value, largest)
    else:
        shown = f"{value:.8g}"
    if largest == 0:
        return shown
    return f"{shown} ± {largest:.2g}"


def show_design(design: Any) -> str:
    leaves = jax.tree.leaves_with_path(freeze(design, flags=True))
    if len(leaves) > _MOST_LEAVES or sum(np.ndim(leaf) > 1 for _, leaf in leaves) > 1:
        count = sum(np.size(leaf) for _, leaf in leaves)
        return f"x holds {count:,} numbers in {len(leaves)} arrays"
    return ", ".join(f"x{jax.tree_util.keystr(path)} = {_brief(leaf)}" for path, leaf in leaves)


def _brief(array: Any) -> str:
    """On one line, with the middle of a long array left out."""
    return np.array2string(
        np.asarray(array),
        max_line_width=10**6,
        threshold=12,
        separator=", ",
        formatter={"float_kind": lambda x: f"{x:.6g}"},
    )
