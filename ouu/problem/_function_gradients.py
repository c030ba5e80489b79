"""Gradients of the objectives and constraints that are plain functions of the design."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmlmc._common.designs import thaw
from ouu.problem._problem import Problem
from ouu.problem._rows import Rows
from ouu.problem._space import Space

_FEW_VARIABLES = 16  # up to which differences are quicker than tracing a function


class FunctionGradients:
    """Uses automatic differentiation where that works and pays, and else central differences.

    It remembers the functions that JAX could not trace, so as to try each only once.
    """

    def __init__(self, problem: Problem, rows: Rows) -> None:
        self._functions = problem.functions
        self._sizes = rows.sizes
        self._untraceable: set[int] = set()

    def compute(self, space: Space, point: np.ndarray) -> dict[int, np.ndarray]:
        """Each function's derivatives by the point, of shape (entries, variables)."""
        gradients = {}
        for index, function in self._functions.items():
            gradient = None
            if space.size > _FEW_VARIABLES and index not in self._untraceable:
                gradient = self._trace(index, space, point)
            if gradient is None or not np.isfinite(gradient).all():
                gradient = _central_differences(function, space, point)
            gradients[index] = gradient
        return gradients

    def _trace(self, index: int, space: Space, point: np.ndarray) -> np.ndarray | None:
        function = self._functions[index]
        design = jax.tree.map(jnp.asarray, space.design(point))
        try:
            jacobian = jax.jacrev(lambda x: jnp.asarray(function(thaw(x)), float))(design)
            return space.point_gradients(jacobian, self._sizes[index])
        except (TypeError, ValueError, AttributeError, IndexError):
            self._untraceable.add(index)
            return None


def _central_differences(
    function: Callable[[Any], Any], space: Space, point: np.ndarray
) -> np.ndarray:
    columns = []
    for axis, step in enumerate(space.precision ** (1 / 3) * space.sizes(point)):
        move = step * (np.arange(space.size) == axis)
        ahead = space.clip(point + move)
        behind = space.clip(point - move)
        high = np.ravel(function(space.user_design(ahead))).astype(float)
        low = np.ravel(function(space.user_design(behind))).astype(float)
        columns.append((high - low) / (ahead - behind)[axis])
    return np.nan_to_num(np.stack(columns, axis=1), posinf=0.0, neginf=0.0)
