"""The vortices of a rotor, which steer and mix the wakes behind it (King et al. 2021).

A yawed rotor sheds a counter-rotating pair at its top and bottom, and its rotation one at the
hub. Each is a Lamb-Oseen vortex, with an image below the ground. Velocities are fractions of the
reference wind speed, so that nothing here is singular in a calm.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ._wakes import Length

_CORE = 0.2  # the radius of a vortex core, in diameters
_OFFSET = 1e-3  # metres by which FLORIS shifts each point, to keep it off a vortex's axis
_VON_KARMAN = 0.41


class Circulations(NamedTuple):
    """Γ/2π of the vortices at the top, the bottom and the hub."""

    top: Array
    bottom: Array
    hub: Array


def tip_circulations(
    diameter: Length, height: Length, thrust: Array, shear: float, mean_inflow: float
) -> tuple[Array, Array]:
    """Γ/2π at the top and bottom for sin γ cos γ = 1, from Γ = ±(π/8) D U C_T."""
    common = diameter * mean_inflow / 16 * thrust
    reach = diameter / (2 * height)
    return (1 + reach) ** shear * common, -((1 - reach) ** shear) * common


def hub_circulation(
    diameter: Length, induction: Array, speed: Array, tip_speed_ratio: Length
) -> Array:
    """Γ/2π of the wake's rotation, from Γ = (π/2) D (a − a²) u / λ."""
    return diameter / 4 * induction * (1 - induction) * speed / tip_speed_ratio


def induced(
    circulations: Circulations,
    diameter: Length,
    height: Length,
    dy: Length,
    z: Length,
    *,
    images: bool = True,
) -> tuple[Array, Array]:
    """The sideways and upward velocities at height `z`, `dy` left of the hub, before any decay."""
    core = (_CORE * diameter) ** 2
    y = dy + _OFFSET
    # exp(−r²/ε²) splits into a factor for y and one for z, which saves most exponentials.
    across = jnp.exp(-jnp.minimum(y**2 / core, 40.0))
    sideways = swirl = 0.0
    heights = height + diameter / 2, height - diameter / 2, height
    for circulation, centre in zip(circulations, heights, strict=True):
        for sign in (1, -1) if images else (1,):
            dz = z - sign * centre + _OFFSET
            vertical = jnp.exp(-jnp.minimum(dz**2 / core, 40.0))
            rate = sign * circulation * (1 - across * vertical) / (y**2 + dz**2)
            sideways, swirl = sideways + rate * dz, swirl + rate
    return jnp.asarray(sideways), jnp.asarray(-swirl * y)


def decay(diameter: Length, dx: Array, z: Length, shear_rate: Length) -> Array:
    """ε²/(4νx/U + ε²), with the eddy viscosity ν = l²|∂u/∂z| of a mixing length l.

    `shear_rate` is |∂u/∂z|/U.
    """
    length = _VON_KARMAN * z / (1 + _VON_KARMAN * z / (diameter / 8))
    return 1 / (1 + 4 * length**2 * shear_rate / (_CORE * diameter) ** 2 * jnp.maximum(dx, 0.0))


def equivalent_yaw(sideways: Array, per_unit: Array) -> Array:
    """The yaw γ at which tip vortices that give `per_unit` · sin γ cos γ would give `sideways`."""
    ratio = 2 * sideways / per_unit
    inside = jnp.abs(ratio) < 1
    return (
        jnp.where(inside, jnp.arcsin(jnp.where(inside, ratio, 0.0)), jnp.sign(ratio) * math.pi / 2)
        / 2
    )
