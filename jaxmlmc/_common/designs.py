"""Designs that hold more than numbers, such as an Equinox module with its activation function.

`freeze` wraps each such leaf in a node without children, so that only numbers are left to trace,
differentiate, store and optimize. `thaw` gives the user's functions the design as it was.
"""

import numbers
import sys
from typing import Any

import jax
import numpy as np

from jaxmlmc._common.types import Design


@jax.tree_util.register_static
class Fixed:
    """A leaf that stays as it is. Equal settings are equal here, and so share their programs."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def _identity(self) -> Any:
        value = self.value
        if _is_key(value):
            value = jax.random.key_data(value)
        if isinstance(value, np.ndarray | jax.Array):
            return value.dtype, value.shape, np.asarray(value).tobytes()
        try:
            hash(value)
        except TypeError:
            return id(value)
        return type(value), value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fixed) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def __repr__(self) -> str:
        return repr(self.value)


def freeze(design: Design, *, flags: bool = False) -> Design:
    """The design with all but its numbers fixed, and with `flags` its booleans too.

    A module with weights follows its own library: in Equinox only the arrays of floats vary, and
    in Flax only the parameters.
    """

    def frozen(node: Any) -> Any:
        if is_module(node):
            return _freeze_module(node)
        return node if _is_numeric(node, "iufc" if flags else "biufc") else Fixed(node)

    return jax.tree.map(frozen, design, is_leaf=is_module)


def thaw(design: Design) -> Design:
    return jax.tree.map(lambda x: x.value if _is_fixed(x) else x, design, is_leaf=_is_fixed)


def without_fixed(design: Design) -> Design:
    """With None for each fixed leaf, as a gradient has it."""
    return jax.tree.map(lambda x: None if _is_fixed(x) else x, design, is_leaf=_is_fixed)


def fixed_leaves(design: Design) -> dict[str, Any]:
    """What `freeze` has fixed, by its path."""
    leaves = jax.tree.leaves_with_path(design, is_leaf=_is_fixed)
    return {jax.tree_util.keystr(path): x.value for path, x in leaves if _is_fixed(x)}


def is_module(node: Any) -> bool:
    """Whether this is a module of Equinox or of Flax's NNX. Neither is imported for that."""
    libraries = (sys.modules.get(name) for name in ("equinox", "flax.nnx"))
    return any(isinstance(node, getattr(library, "Module", ())) for library in libraries)


def _freeze_module(module: Any) -> Any:
    nnx = sys.modules.get("flax.nnx")

    def is_state(node: Any) -> bool:
        return (
            nnx is not None and isinstance(node, nnx.Variable) and not isinstance(node, nnx.Param)
        )

    leaves = jax.tree.leaves(module)
    has_weights = any(_is_weight(leaf) for leaf in leaves)
    has_settings = not all(_is_numeric(leaf, "iufc") for leaf in leaves)

    def frozen(node: Any) -> Any:
        if is_state(node):
            return jax.tree.map(Fixed, node)
        # A module of nothing but numbers is a plain record of variables.
        varies = _is_weight(node) or (
            not (has_weights and has_settings)
            and _is_numeric(node, "fc" if has_weights else "iufc")
        )
        return node if varies else Fixed(node)

    return jax.tree.map(frozen, module, is_leaf=is_state)


def _is_fixed(node: Any) -> bool:
    return isinstance(node, Fixed)


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _is_weight(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray | np.generic | jax.Array) and _is_numeric(leaf, "fc")


def _is_numeric(leaf: Any, kinds: str) -> bool:
    if _is_key(leaf):
        return False
    if isinstance(leaf, jax.Array):
        return leaf.dtype.kind in kinds
    if isinstance(leaf, numbers.Number) or hasattr(leaf, "__array__"):
        return np.asarray(leaf).dtype.kind in kinds
    return False
