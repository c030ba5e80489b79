"""Grid sequencing: a fine grid's iteration starts from a coarser grid's flow.

A shock moves about a cell a step, so it is far cheaper to let it travel on the coarser grid.
"""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from . import _multigrid as multigrid
from ._grid import Mesh, mesh
from ._scheme import State, free_stream
from ._steady import Controls, Problem, Solution, steady_flow

_UNAIDED_RINGS = 32  # up to here, compiling a second solver would cost more than it saves
_RATIO = 2
_ROUGH_TOLERANCE = 1e-5
_ROUGH_ITERATIONS = 200


def sequenced_flow(
    points: Float[Array, "2 around rings+1"],
    mach: Array,
    alpha: Array,
    lift: Array,
    trim: Array,
    tolerance: Array,
    max_iterations: Array,
) -> tuple[Mesh, Solution]:
    """The mesh with these nodes, and the flow on it."""
    grid = mesh(points)
    around, rings = grid.shape
    fixed_points, condition = lax.stop_gradient((points, (mach, alpha, lift)))
    start = free_stream(*condition[:2])[:, None].repeat(around * rings, axis=1)
    if rings > _UNAIDED_RINGS:
        rough_limits = (
            jnp.maximum(tolerance, _ROUGH_TOLERANCE),
            jnp.minimum(max_iterations, _ROUGH_ITERATIONS),
        )
        coarse_grid, rough = sequenced_flow(
            fixed_points[:, ::_RATIO, ::_RATIO], *condition, trim, *rough_limits
        )
        usable = rough.residual < 100 * _ROUGH_TOLERANCE
        start = jnp.where(usable, _refined(rough.state, coarse_grid.shape), start)
        alpha = jnp.where(usable & trim, rough.alpha, alpha)
    controls = Controls(multigrid.sides(fixed_points), start, trim, tolerance, max_iterations)
    return grid, steady_flow(Problem(grid, mach, alpha, lift), controls)


def _refined(state: State, shape: tuple[int, int]) -> State:
    """The state, interpolated linearly to the finer grid's cells."""

    def weights(count: int, period: int | None) -> np.ndarray:
        centres = (np.arange(count * _RATIO) + 0.5) / _RATIO - 0.5
        hats = [np.interp(centres, np.arange(count), unit, period=period) for unit in np.eye(count)]
        return np.array(hats)

    around, rings = shape
    return (weights(around, around).T @ state.reshape(4, *shape) @ weights(rings, None)).reshape(
        4, -1
    )
