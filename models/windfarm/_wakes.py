"""Engineering models of one turbine's wake: deficit, deflection and added turbulence.

Each model has two steps. `shed` computes what depends on the turbine alone, and `at` evaluates
that at a distance `dx` downwind, `dy` to the left of the wake's centre and each `dz` above
the hub. Deficits are fractions of the undisturbed speed. Conventions and default constants follow
FLORIS 4.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ._numerics import log, power, ramp, root

Shed = tuple[Array, ...]
Length = Any  # a float where all turbines agree, so that it is folded; otherwise an array


class Rotor(NamedTuple):
    """The state of a turbine, as its wake sees it."""

    diameter: Length
    thrust: Array  # the thrust coefficient, yaw loss included
    induction: Array
    yaw: Array  # radians
    cos_yaw: Array
    sin_yaw: Array


class Probe(NamedTuple):
    """How a deficit is sampled."""

    veer: float  # radians
    smooth: bool = False  # spread a sharp edge over a ramp
    spread: Length | None = None  # average over a rotor whose points have this standard deviation


@dataclass(frozen=True)
class _GaussianWake:
    alpha: float = 0.58
    beta: float = 0.077
    ka: float = 0.38
    kb: float = 0.004

    def _core_length(self, rotor: Rotor, turbulence: Array, outflow: Array) -> Array:
        """x₀ = D cos γ (1 + outflow) / (√2 (4αI + 2β(1 − √(1 − C_T))))."""
        mixing = 4 * self.alpha * turbulence + 2 * self.beta * (1 - jnp.sqrt(1 - rotor.thrust))
        mixing = jnp.maximum(mixing, 1e-9)
        return rotor.diameter * rotor.cos_yaw * (1 + outflow) / (math.sqrt(2) * mixing)


@dataclass(frozen=True)
class GaussDeficit(_GaussianWake):
    """Bastankhah and Porté-Agel (2016): (1 − √(1 − C_T cos γ D²/(8σ_yσ_z))) exp(−r²/2).

    Behind the potential core the widths grow at the rate k_a I + k_b. Within it they move
    linearly from 0.501 D √(C_T/2) to their values at its end.
    """

    def shed(self, rotor: Rotor, turbulence: Array) -> Shed:
        core = self._core_length(rotor, turbulence, jnp.sqrt(1 - rotor.thrust))
        first_width = 0.501 * rotor.diameter * jnp.sqrt(rotor.thrust / 2)
        return core, self.ka * turbulence + self.kb, first_width, rotor.thrust, rotor.cos_yaw

    def at(
        self, shed: Shed, diameter: Length, dx: Array, dy: Array, dz: list[Length], probe: Probe
    ) -> list[Array]:
        core, growth, first_width, thrust, cos_yaw = shed
        along = jnp.clip(dx / core, 0.0, 1.0)
        common = (1 - along) * first_width + growth * jnp.maximum(dx - core, 0.0)
        grown = along * diameter / math.sqrt(8)
        cos, sin = math.cos(probe.veer), math.sin(probe.veer)
        sigma_y, sigma_z = common + grown * cos_yaw * cos, common + grown
        area = sigma_y * sigma_z
        depth = 1 - root(1 - thrust * cos_yaw * diameter**2 / (8 * area))
        var_y, var_z = sigma_y**2, sigma_z**2
        if probe.spread is not None:  # a convolution of two Gaussians
            var_y, var_z = var_y + probe.spread**2, var_z + probe.spread**2
            depth = depth * area / jnp.sqrt(var_y * var_z)
        depth, weight_y, weight_z = depth * (dx > 0.1), 0.5 / var_y, 0.5 / var_z
        turned = [(cos * dy + sin * z, cos * z - sin * dy) if probe.veer else (dy, z) for z in dz]
        # The cap keeps far wakes out of the subnormal numbers, which are slow.
        return [
            depth * jnp.exp(-jnp.minimum(weight_y * y**2 + weight_z * z**2, 36.0))
            for y, z in turned
        ]


@dataclass(frozen=True)
class JensenDeficit:
    """Jensen (1983): 2a (R/(R + w_e x))² inside a cone of radius R + w_e x."""

    we: float = 0.05

    def shed(self, rotor: Rotor, turbulence: Array) -> Shed:
        return (rotor.induction,)

    def at(
        self, shed: Shed, diameter: Length, dx: Array, dy: Array, dz: list[Length], probe: Probe
    ) -> list[Array]:
        radius = diameter / 2 + self.we * jnp.maximum(dx, 0.0)
        depth = 2 * shed[0] * (dx > 1e-3) * (diameter / 2 / (radius + 1e-3)) ** 2

        def inside(margin: Array) -> Array:
            if probe.spread is not None:
                return ramp(margin, math.sqrt(5) * probe.spread)  # the same variance
            return ramp(margin, diameter / 16) if probe.smooth else (margin > 0).astype(dx.dtype)

        return [depth * inside(radius - root(dy**2 + z**2)) for z in dz]


@dataclass(frozen=True)
class GaussDeflection(_GaussianWake):
    """Bastankhah and Porté-Agel (2016): straight along the core, logarithmic behind it."""

    ad: float = 0.0
    bd: float = 0.0
    dm: float = 1.0

    def shed(self, rotor: Rotor, turbulence: Array, veer: float) -> Shed:
        thrust = rotor.thrust
        outflow, skewed = jnp.sqrt(1 - thrust), jnp.sqrt(1 - thrust * rotor.cos_yaw)
        sigma_z = rotor.diameter * jnp.sqrt((1 + skewed) / (8 * (1 + outflow)))
        sigma_y = sigma_z * rotor.cos_yaw * math.cos(veer)
        growth = jnp.maximum(self.ka * turbulence + self.kb, 1e-9)
        angle = -0.3 * self.dm * rotor.yaw * thrust / (1 + skewed)
        depth = 1 - outflow
        shape = depth**2 - 3 * math.exp(1 / 12) * depth + 3 * math.exp(1 / 3)
        reach = angle * shape / 5.2 * jnp.sqrt(sigma_y * sigma_z / thrust) / growth
        core = self._core_length(rotor, turbulence, skewed)
        return core, jnp.tan(angle), reach, growth / sigma_y, growth / sigma_z, jnp.sqrt(thrust)

    def at(self, shed: Shed, diameter: Length, dx: Array) -> Array:
        core, slope, reach, rate_y, rate_z, m = shed
        behind = jnp.maximum(dx - core, 0.0)
        width = 1.6 * jnp.sqrt((1 + rate_y * behind) * (1 + rate_z * behind))
        far = log((1.6 + m) * (width - m) / ((1.6 - m) * (width + m)))
        return slope * jnp.minimum(dx, core) + reach * far + self.ad + self.bd * dx


@dataclass(frozen=True)
class JimenezDeflection:
    """Jiménez, Crespo and Migoya (2010): the skew angle ½ C_T cos γ sin γ / (1 + 2k_d x/D)²."""

    kd: float = 0.05
    ad: float = 0.0
    bd: float = 0.0

    def shed(self, rotor: Rotor, turbulence: Array, veer: float) -> Shed:
        return (rotor.cos_yaw * rotor.sin_yaw * rotor.thrust / 2,)

    def at(self, shed: Shed, diameter: Length, dx: Array) -> Array:
        (skew,) = shed
        decay = 1 / (1 + 2 * self.kd * jnp.maximum(dx, 0.0) / diameter)
        integral = 15 * (decay - 1) + skew**2 * (decay**5 - 1)
        return skew * diameter / (30 * self.kd) * integral + self.ad + self.bd * dx


@dataclass(frozen=True)
class CrespoHernandez:
    """Crespo and Hernández (1996): added intensity c · a^ai · I₀^initial · (x/D)^downstream."""

    initial: float = 0.1
    constant: float = 0.9
    ai: float = 0.8
    downstream: float = -0.32

    def shed(self, rotor: Rotor, ambient: Array) -> Shed:
        ambient_factor = power(jnp.maximum(ambient, 1e-30), self.initial)
        if self.initial:
            ambient_factor *= ambient > 0
        return (self.constant * ambient_factor * power(rotor.induction, self.ai),)

    def at(self, shed: Shed, diameter: Length, dx: Array) -> Array:
        distance = jnp.maximum(dx, 0.0) + (dx <= 0.1)
        return shed[0] * power(distance / diameter, self.downstream)


@dataclass(frozen=True)
class WakeModel:
    """The choice of models, and the three effects of King et al. (2021)."""

    deficit: GaussDeficit | JensenDeficit = GaussDeficit()
    deflection: GaussDeflection | JimenezDeflection = GaussDeflection()
    turbulence: CrespoHernandez | None = CrespoHernandez(constant=0.5)
    combination: str = "sosfs"  # root of the sum of squares; "fls" is the sum, "max" the largest
    secondary_steering: bool = True
    yaw_added_recovery: bool = True
    transverse_velocities: bool = True
