"""A multigrid V-cycle for cell-centred finite volumes on a rectangle."""

from collections.abc import Callable

import numpy as np
from jax import Array, lax

from ._diffusion import Faces, Operator, diagonal, neighbours

_COARSEST = 8


def v_cycle(faces: Faces, bottom: Callable[[Faces], Operator]) -> Operator:
    """A symmetric approximate inverse of `faces`, with one red-black sweep before and after.

    The grid is halved while its sides are even and above 8 cells. `bottom` inverts what remains.
    """
    weights = diagonal(faces)
    rows, columns = weights.shape
    if rows % 2 or columns % 2 or max(rows, columns) <= _COARSEST:
        return bottom(faces)

    # A coarse face is two fine faces wide, between centres twice as far apart.
    across, along = faces
    coarse_faces = (
        0.5 * (_every_other(across, 0, 0) + _every_other(across, 0, 1)),
        0.5 * (_every_other(along, 0, 0) + _every_other(along, 1, 0)),
    )
    coarse_cycle = v_cycle(coarse_faces, bottom)
    inverse_weights = 1 / weights
    red = np.add.outer(np.arange(rows), np.arange(columns)) % 2 == 0

    def cycle(r: Array) -> Array:
        # A cell's neighbours all have the other colour. So a sweep may write every cell, unmasked:
        # the next one reads only those of the colour in the name.
        def relax(u: Array) -> Array:
            return inverse_weights * (r + neighbours(faces, u))

        first_red = inverse_weights * r
        # Now only red cells have a residual, and it is the pull of their black neighbours.
        residual = neighbours(faces, relax(first_red))
        correction = coarse_cycle(_every_other(residual, 0, 0) + _every_other(residual, 1, 1))
        black = relax(first_red + correction.repeat(2, axis=1).repeat(2, axis=0))
        return lax.select(red, relax(black), black)

    return cycle


def _every_other(x: Array, row: int, column: int) -> Array:
    return lax.slice(x, (row, column), x.shape, (2, 2))
