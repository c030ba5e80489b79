"""An approximate inverse of the scheme's Jacobian, at a cost in proportion to the cell count.

The Jacobian of first-order upwinding couples a cell to its four neighbours by 4 × 4 blocks. One
multigrid cycle solves it roughly: cells merge in fours, and block Jacobi sweeps smooth. This only
steers the iteration and never enters the answer, so it runs in low precision.

The cells of all grids stand in one row, spoke after spoke, so that a single set of kernels builds
every block, and a neighbour is always a fixed distance away.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ._blocks import inverses, picked, rows, shifted, total
from ._grid import face_geometry
from ._scheme import Face, State

_SWEEPS = 8  # on the finest grid
_MORE_SWEEPS = 1.6  # times as many on each coarser one, where they are cheap
_DAMPING = 0.85
_COARSEST = 2  # rings


class _Layout(NamedTuple):
    """Indices by [side, cell]. The sides are behind, ahead, inside and outside."""

    corners: np.ndarray  # the two nodes that end the face, clockwise around the cell
    flanks: np.ndarray  # the two finest cells that meet at the face's middle
    wall: np.ndarray
    boundary: np.ndarray


def _grids(rings: int, around: int) -> list[tuple[int, int]]:
    coarser = _grids(rings // 2, around // 2) if rings > _COARSEST else []
    return [(rings, around), *coarser]


@cache
def _layout(rings: int, around: int) -> _Layout:
    cells = [
        (*np.mgrid[: size[1], : size[0]].reshape(2, -1), np.full(size[0] * size[1], size[0]))
        for size in _grids(rings, around)
    ]
    i, j, count = map(np.concatenate, zip(*cells, strict=True))
    width = rings // count
    i0, i1, j0, j1 = i * width, (i + 1) * width, j * width, (j + 1) * width
    im, jm = i0 + width // 2, j0 + width // 2

    def index(top: int, *places: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        return np.array([i % around * (top + 1) + np.clip(j, 0, top) for j, i in places], np.int32)

    corners = [
        index(rings, (j0, i0), (j1, i1), (j0, i1), (j1, i0)),
        index(rings, (j1, i0), (j0, i1), (j0, i0), (j1, i1)),
    ]
    flanks = [
        index(rings - 1, (jm, i0 - k), (jm, i1 - k), (j0 - k, im), (j1 - k, im)) for k in (0, 1)
    ]
    side = np.arange(4)[:, None]
    wall = (side == 2) & (j == 0)
    return _Layout(np.array(corners), np.array(flanks), wall, wall | (side == 3) & (j1 == rings))


def sides(points: Float[Array, "2 around rings+1"]) -> Float[Array, "3 sides cells"]:
    """The outward normals and lengths of every cell's four sides, on all the grids."""
    ends = picked(points.reshape(2, -1), _layout(points.shape[2] - 1, points.shape[1]).corners)
    return face_geometry(None, (ends[:, 1] - ends[:, 0]).astype(jnp.float32))


def preconditioner(
    state: State,
    sides: Array,
    shape: tuple[int, int],
    cfl: Array | float,
    *,
    transposed: bool = False,
) -> Callable[[State], State]:
    """b ↦ J⁻¹b roughly, for the upwind Jacobian J with a time step of Courant number `cfl`."""
    around, rings = shape
    layout = _layout(rings, around)
    flanks = picked(state.astype(jnp.float32), layout.flanks)
    face = Face.of((flanks[:, 0] + flanks[:, 1]) / 2, sides[:2], sides[2])
    unit = jnp.eye(4, dtype=jnp.float32)[..., None, None]
    leaving = face.waves((face.speeds() + face.absolute_speeds()) / 2, unit)

    # Only pressure acts on the wall, and flow towards the wall raises it.
    push = rows(0.0, *face.normal, 0.0) * face.length
    wall = push[:, None] * rows(0.0, *(face.state[0] * face.sound * face.normal), 1.0)
    own = jnp.where(layout.wall, wall, leaving)
    inverse = inverses(total(own[:, :, side] for side in range(4)) * jnp.float32(1 + 1 / cfl))
    if transposed:
        inverse, neighbours = inverse.swapaxes(0, 1), -leaving.swapaxes(0, 1)
    else:
        neighbours = face.waves((face.speeds() - face.absolute_speeds()) / 2, unit)
    coupling = total(inverse[:, k, None, None] * neighbours[k] for k in range(4))
    coupling = jnp.where(layout.boundary, 0, coupling).astype(jnp.float16)  # memory sets the pace
    return lambda b: _cycle(inverse, coupling, b.astype(jnp.float32).reshape(4, *shape), 0).reshape(
        b.shape
    )


def _cycle(
    inverse: Array, coupling: Array, right: Float[Array, "4 around rings"], start: int
) -> Array:
    """Solve on the coarser grids, then sweep on this one, whose cells begin at `start`."""
    _, around, rings = right.shape
    cells = slice(start, start + around * rings)
    source = total(inverse[:, k, cells] * right[k].ravel() for k in range(4))

    def sweep(count: Array, x: Array) -> Array:
        # x too is read from the shifted copy, at a zero that XLA cannot see through. Otherwise it
        # updates x in place, and does not vectorise the loop.
        zero, size = jnp.minimum(count, 0), around * rings
        x, *near = shifted(x, zero, size - rings, rings, size - 1, 1)
        pull = total(coupling[:, k, side, cells] * near[side][k] for side, k in np.ndindex(4, 4))
        return x + _DAMPING * (source - pull - x)

    guess = source
    if rings > _COARSEST:
        fours = right.reshape(4, around // 2, 2, rings // 2, 2)
        merged = total(fours[:, :, i, :, j] for i in (0, 1) for j in (0, 1))
        coarse = _cycle(inverse, coupling, merged, cells.stop)
        guess = jnp.broadcast_to(coarse[:, :, None, :, None], fours.shape)
    depth = round(math.log(inverse.shape[2] / source.shape[1], 4))
    return lax.fori_loop(
        0, round(_SWEEPS * _MORE_SWEEPS**depth), sweep, guess.reshape(4, -1)
    ).reshape(right.shape)
