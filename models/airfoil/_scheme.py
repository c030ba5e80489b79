"""The finite-volume scheme for the steady Euler equations.

Cell-centred, with central fluxes and the blended second and fourth differences of Jameson,
Schmidt and Turkel (1981), scaled wave by wave as in Swanson and Turkel (1992). Every switch is
smooth, so that forces are differentiable. A state is (ρ, u, v, p), in units of the free stream's
density and speed of sound.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ._blocks import columnwise, rows, shifted
from ._grid import Mesh

GAMMA = 1.4
_SHOCK_DAMPING = 2.0
_BACKGROUND_DAMPING = 1 / 24
_LEAST_SPEEDS = (0.2, 0.2, 0.1)  # of the three waves, as shares of the speed of sound
_TO_WALL = (15 / 8, -10 / 8, 3 / 8)  # a parabola through three cell centres

State = Float[Array, "4 cells"]


class Face(NamedTuple):
    """The gas at a set of faces, seen along their unit normals."""

    state: Array
    normal: Array
    length: Array
    normal_speed: Array
    sound: Array

    @classmethod
    def of(cls, state: Array, normal: Array, length: Array) -> Face:
        sound = jnp.sqrt(GAMMA * state[3] / state[0])
        return cls(state, normal, length, state[1] * normal[0] + state[2] * normal[1], sound)

    def speeds(self) -> Array:
        """Of the forward sound wave, the backward one, and entropy and shear."""
        return self.normal_speed + self._in_sounds((1.0, -1.0, 0.0))

    def absolute_speeds(self) -> Array:
        """|speeds|, kept away from zero at sonic and stagnation points."""
        return jnp.sqrt(self.speeds() ** 2 + self._in_sounds(_LEAST_SPEEDS) ** 2)

    def _in_sounds(self, shares: tuple[float, ...]) -> Array:
        return np.array(shares, self.sound.dtype).reshape(-1, *[1] * self.sound.ndim) * self.sound

    def flux(self) -> Array:
        """Mass, momentum and energy that cross each face."""
        density, u, v, pressure = self.state
        mass = density * self.normal_speed
        energy = mass * (u**2 + v**2) / 2 + GAMMA / (GAMMA - 1) * pressure * self.normal_speed
        nx, ny = self.normal
        return self.length * rows(mass, mass * u + pressure * nx, mass * v + pressure * ny, energy)

    def waves(self, speeds: Array, jump: Array) -> Array:
        """The flux Σ speedₖ · strengthₖ · eigenvectorₖ carried by a jump in the state."""
        density, u, v, _ = self.state
        (nx, ny), sound, slowness = self.normal, self.sound, 1 / self.sound
        compression = jump[3] * slowness**2
        push = density * (jump[1] * nx + jump[2] * ny) * slowness
        forward, backward = speeds[0] * (compression + push), speeds[1] * (compression - push)
        acoustic, normal = (forward + backward) / 2, sound * (forward - backward) / 2
        shear = speeds[2] * density * (jump[2] * nx - jump[1] * ny)
        mass = acoustic + speeds[2] * (jump[0] - compression)
        energy = mass * (u**2 + v**2) / 2 + acoustic * sound**2 / (GAMMA - 1)
        return self.length * rows(
            mass,
            mass * u + normal * nx - shear * ny,
            mass * v + normal * ny + shear * nx,
            energy + normal * self.normal_speed + shear * (v * nx - u * ny),
        )


def free_stream(mach: Array, alpha: Array) -> Float[Array, "4"]:
    """The undisturbed state at incidence `alpha`, in radians."""
    return rows(1.0, mach * jnp.cos(alpha), mach * jnp.sin(alpha), 1 / GAMMA)


def wall_pressure(state: State, grid: Mesh) -> Float[Array, " around"]:
    """p − p∞ at the wall's faces, extrapolated from the first rings."""
    weights = np.zeros(grid.shape[1], state.dtype)
    weights[: len(_TO_WALL)] = _TO_WALL
    return (state[3].reshape(grid.shape) - 1 / GAMMA) @ weights


def forces(pressure: Array, grid: Mesh, mach: Array, alpha: Array) -> Float[Array, "3"]:
    """Coefficients of lift, drag and nose-up moment about the quarter chord."""
    fx, fy, moment = grid.leverage @ pressure
    cos, sin = jnp.cos(alpha), jnp.sin(alpha)
    return rows(fy * cos - fx * sin, fx * cos + fy * sin, moment) * (2 / mach**2)


@columnwise
def _far_field(_: None, place: Float[Array, "2 around"], stream: Float[Array, "3 around"]) -> Array:
    """The free stream plus a compressible vortex that carries the lift (Thomas and Salas 1986)."""
    x, y = place[0] - 0.25, place[1]
    mach, alpha, lift = stream
    u, v = mach * jnp.cos(alpha), mach * jnp.sin(alpha)
    distance = x**2 + y**2 - (y * u - x * v) ** 2
    swirl = lift * mach * jnp.sqrt(1 - mach**2) / (4 * jnp.pi * distance)
    u, v = u + swirl * y, v - swirl * x
    temperature = 1 + (GAMMA - 1) / 2 * (mach**2 - u**2 - v**2)
    density = temperature ** (1 / (GAMMA - 1))
    return rows(density, u, v, density * temperature / GAMMA)


@columnwise
def _flux(
    ends: tuple[Array, Array, Array], a: State, b: State, c: State, d: State, face: Array
) -> Array:
    """The flux between cells b and c of the row a, b, c, d.

    `ends` marks where a is missing, where d is, and where c is the far field, which is upwinded.
    """
    no_a, no_d, outermost = ends
    step = c - b
    before, after = jnp.where(no_a, 0, step - (b - a)), jnp.where(no_d, 0, d - c - step)
    gas = Face.of(b + step / 2, face[:2], face[2])
    # The squared kink in pressure: O(h⁴) where the flow is smooth, and O(1) at a shock.
    kink = _SHOCK_DAMPING**2 * (before[3] ** 2 + after[3] ** 2)
    shock = jnp.where(outermost, 1, kink * (1 / (gas.state[3] ** 2 + kink)))
    jump = shock / 2 * step - (1 - shock) * _BACKGROUND_DAMPING * (after - before)
    return gas.flux() - gas.waves(gas.absolute_speeds(), jump)


def residual(
    state: State, pressure: Array, grid: Mesh, mach: Array, alpha: Array, lift: Array
) -> State:
    """Net outflow of mass, momentum and energy from each cell; zero in a steady flow."""
    around, rings = grid.shape
    ring = np.tile(np.arange(rings), around)
    stream = rows(mach, alpha, lift)[:, None].repeat(around, axis=1)
    far = _far_field(None, grid.far, stream).repeat(rings, axis=1)

    def add_faces(net: State, family: tuple[Any, ...]) -> tuple[State, None]:
        stride, place, face = family
        first, last, back = place == 0, place == rings - 1, len(ring) - stride
        a, c, d = shifted(state, back, stride, 2 * stride)
        flux = _flux((first, place >= rings - 2, last), a, state, jnp.where(last, far, c), d, face)
        return net + flux - jnp.where(first, 0, shifted(flux, back)[0]), None

    push = (pressure + 1 / GAMMA) * jnp.pad(grid.leverage[:2], ((1, 1), (0, 0)))
    net = jnp.where(ring == 0, push.repeat(rings, axis=1), 0)
    # Both families of faces share one compiled body. Those around never meet a boundary.
    places = np.stack([np.ones_like(ring), ring]).astype(np.int32)
    return lax.scan(add_faces, net, (np.array([rings, 1]), places, grid.faces.swapaxes(0, 1)))[0]
