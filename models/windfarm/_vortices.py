"""The vortices of a rotor, which steer and mix the wakes behind it (King et al. 2021).

A yawed rotor sheds a counter-rotating pair at its top and bottom, and its rotation one at the
hub. Each is a Lamb-Oseen vortex, with an image below the ground. The pair's strengths keep a fixed
ratio, so the flow is `tips` times one pattern plus `hub` times another, and both patterns depend
on geometry alone. Velocities are fractions of the reference wind speed, so that nothing here is
singular in a calm.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ._turbine import Turbine
from ._wakes import Length, Rotor

_CORE = 0.2  # the radius of a vortex core, in diameters
_OFFSET = 1e-3  # metres by which FLORIS shifts each point, to keep it off a vortex's axis
_VON_KARMAN = 0.41


class Pattern(NamedTuple):
    """Sideways and upward velocities per unit of each strength."""

    tips_sideways: Any
    tips_upward: Any
    hub_sideways: Any
    hub_upward: Any


def strengths(
    rotor: Rotor, speed: Array, tip_speed_ratio: Length, mean_inflow: float
) -> tuple[Array, Array]:
    """Γ/2π of the tips for sin γ cos γ = 1, and of the hub.

    Γ is (π/8) D U C_T for the tips, and (π/2) D (a − a²) u / λ for the hub.
    """
    rotation = rotor.induction * (1 - rotor.induction) * speed / tip_speed_ratio
    return rotor.diameter * mean_inflow / 16 * rotor.thrust, rotor.diameter / 4 * rotation


def patterns(
    diameter: Length, height: Length, shear: float, dy: Any, z: Any, *, images: bool = True
) -> list[Pattern]:
    """The flow `dy` left of the hub, before any decay, at each height along `z`'s first axis."""
    xp = np if isinstance(z, np.ndarray) else jnp  # constants are worked out before compiling
    core = (_CORE * diameter) ** 2
    centres = [height + diameter / 2, height - diameter / 2, height]
    weights = [(centres[0] / height) ** shear, -((centres[1] / height) ** shear), 1.0]
    if images:
        centres, weights = centres + [-c for c in centres], weights + [-w for w in weights]
    y, dz = dy + _OFFSET, xp.stack([z - centre + _OFFSET for centre in centres])
    # exp(−r²/ε²) splits into a factor for y and one for z, which saves most exponentials.
    rates = (1 - _bell(y**2 / core) * _bell(dz**2 / core)) / (y**2 + dz**2)

    def pattern(row: int, group: list[int]) -> tuple[Any, Any]:
        terms = {k: weights[k] * rates[k, row] for k in group}
        return sum(term * dz[k, row] for k, term in terms.items()), -y * sum(terms.values())

    tips, hub = ([0, 1, 3, 4], [2, 5]) if images else ([0, 1], [2])
    return [Pattern(*pattern(row, tips), *pattern(row, hub)) for row in range(len(z))]


def own_pattern(turbine: Turbine, shear: float, offsets: np.ndarray, *, images: bool) -> Pattern:
    """The flow on a turbine's own rotor, each field flattened over the rotor's points."""
    dy = turbine.diameter * offsets
    z = turbine.hub_height + dy[:, None]
    rows = patterns(turbine.diameter, turbine.hub_height, shear, dy, z, images=images)
    return Pattern(*np.concatenate(rows, axis=1))


def decay(diameter: Length, dx: Array, z: Length, shear_rate: Length) -> Array:
    """ε²/(4νx/U + ε²) downwind, with the eddy viscosity ν = l²|∂u/∂z| of a mixing length l.

    `shear_rate` is |∂u/∂z|/U.
    """
    length = _VON_KARMAN * z / (1 + _VON_KARMAN * z / (diameter / 8))
    rate = 4 * length**2 * shear_rate / (_CORE * diameter) ** 2
    return (dx >= 0).astype(dx.dtype) / (1 + rate * jnp.maximum(dx, 0.0))


def _bell(square: Any) -> Any:
    xp = np if isinstance(square, np.ndarray) else jnp
    return xp.exp(-xp.minimum(square, 40.0))
