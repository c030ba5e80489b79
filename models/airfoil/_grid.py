"""Nested O-grids that follow a section smoothly.

A Kármán–Trefftz map opens the section into a near-circle. The grid is drawn around that, where
nothing is sharp, and mapped back. Arrays are indexed [spoke, ring], anticlockwise from
the trailing edge, so the upper surface comes first.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ._blocks import columnwise, rows
from ._section import INTERVALS, NOSE, STATIONS, Section

MAX_LEVEL = 3
_REACH = 5.0  # log of the outer radius over the near-circle's: about 40 chords
_STRETCH = 2.6  # log of the outermost ring's depth over the innermost's


def grid_shape(level: int) -> tuple[int, int]:
    """Cells (around, outwards) of a level: 64 × 16, doubled both ways with each level."""
    if not isinstance(level, int | np.integer) or not 0 <= level <= MAX_LEVEL:
        raise ValueError(f"There is no grid level {level}. Choose one from 0 to {MAX_LEVEL}.")
    return 64 << level, 16 << level


def nodes(section: Section, level: int) -> Float[Array, "2 around rings+1"]:
    """The x and y of the grid's nodes. A level's nodes are every second one of the next."""
    around, rings = grid_shape(level)
    x = np.concatenate([STATIONS[::-1], STATIONS[1:-1]])
    y = jnp.concatenate([section.upper[::-1], section.lower[1:-1]])

    # The map's singular points: the trailing edge, and halfway to the nose's centre of curvature.
    near = 16
    tail = 1 + 1j * y[0]
    focus = (y[NOSE - near] - y[NOSE + near]) ** 2 / (16 * STATIONS[near])
    exponent = 2 - (y[near] - y[-near]) / (np.pi * (1 - x[near]))

    # (z − tail) / (z − focus) = ((ζ − 1) / (ζ + 1)) ^ exponent. The ratio's phase falls from
    # about π to about −π, so each surface needs its own branch cut.
    outline = x + 1j * y
    angle = 2 * np.pi * np.arange(INTERVALS) / INTERVALS
    turn = 0.5j * np.pi * np.sign(NOSE - np.arange(INTERVALS))
    ratio = jnp.where(angle > 0, (outline - tail) / (outline - focus), 1j)
    root = jnp.where(angle > 0, jnp.exp((jnp.log(ratio * np.exp(-turn)) + turn) / exponent), 0)
    bulge = jnp.log((1 + root) / (1 - root) * np.exp(-1j * angle))

    # Each Fourier mode of the departure from a circle fades outwards. All leave the wall as an
    # analytic function would, which makes the grid orthogonal there.
    depth = _REACH * np.expm1(_STRETCH * np.arange(rings + 1) / rings) / np.expm1(_STRETCH)
    reach = np.outer(depth, np.fft.fftfreq(INTERVALS, 1 / INTERVALS))
    fade = np.exp(-np.minimum(np.abs(reach), 50)) * (1 + 2 * np.maximum(reach, 0))
    skip = INTERVALS // around
    bulges = jnp.fft.ifft(fade * jnp.fft.fft(bulge))[1:, ::skip].T
    circle = jnp.exp(depth[1:] + 1j * angle[::skip, None] + bulges)

    power = jnp.exp(exponent * jnp.log((circle - 1) / (circle + 1)))
    points = jnp.concatenate([outline[::skip, None], (tail - focus * power) / (1 - power)], axis=1)
    return rows(points.real, points.imag)


class Mesh(NamedTuple):
    """What the scheme needs of a grid. Cells stand in one row, spoke after spoke.

    Each cell owns two faces: the one ahead of it (anticlockwise), and the one outside it.
    """

    faces: Float[Array, "3 2 cells"]  # the unit normal's x and y, and the length
    leverage: Float[Array, "3 around"]  # force and moment of unit pressure on each wall face
    far: Float[Array, "2 around"]  # centres of the outermost faces

    @property
    def shape(self) -> tuple[int, int]:
        """Cells around and outwards."""
        around = self.far.shape[1]
        return around, self.faces.shape[2] // around


@columnwise
def face_geometry(_: None, edge: Float[Array, "2 faces"]) -> Float[Array, "3 faces"]:
    """The unit normal to the right of each edge, and the edge's length."""
    length = jnp.sqrt(edge[0] ** 2 + edge[1] ** 2)
    return rows(edge[1] * (1 / length), -edge[0] * (1 / length), length)


def mesh(points: Float[Array, "2 around rings+1"]) -> Mesh:
    """The faces of the grid with these nodes."""
    ahead = jnp.roll(points, -1, axis=1)
    along = ahead - points
    edges = jnp.stack([-jnp.diff(ahead, axis=2), along[..., 1:]], axis=1)
    faces = face_geometry(None, edges.reshape(2, -1)).reshape(3, 2, -1)
    centres = points + along / 2
    (dx, dy), (x, y) = along[..., 0], centres[..., 0]
    return Mesh(faces, rows(-dy, dx, -(x - 0.25) * dx - y * dy), centres[..., -1])


def is_meshable(section: Section, points: Float[Array, "2 around rings+1"]) -> Bool[Array, ""]:
    """Whether the surfaces stay apart and no cell is turned inside out."""
    ahead = jnp.roll(points, -1, axis=1)
    rising, falling = ahead[..., 1:] - points[..., :-1], points[..., 1:] - ahead[..., :-1]
    apart = jnp.all(section.upper[1:-1] > section.lower[1:-1])
    return apart & jnp.all(falling[0] * rising[1] > falling[1] * rising[0])
