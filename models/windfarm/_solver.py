"""The flow through a farm: one sweep over the turbines, from upwind to downwind.

Arrays have the axes (turbine, rotor column, rotor row, condition). With the conditions last, every
loop that XLA emits runs over contiguous numbers and is vectorised, whatever the farm's size.
Speeds are fractions of the reference wind speed.
"""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from . import _vortices as vortices
from ._geometry import Frame, rotor_offsets, wind_frame
from ._numerics import root, with_slope_of
from ._turbine import read_curve
from ._wakes import Length, Probe, Rotor, Shed

if TYPE_CHECKING:
    from ._farm import Farm

_WAKE_THRESHOLD = 0.05  # m/s of deficit from which a point counts as inside a wake
_MAX_YAW = math.radians(89.99)  # edge-on; the formulas fail beyond


@dataclass(frozen=True)
class Fidelity:
    """How to solve. The default is the farm's own model, with its pathwise derivatives."""

    smooth: bool = False  # differentiate steps as ramps; values stay as they are
    hub_only: bool = False  # one point a rotor, on which wakes are averaged analytically
    order: tuple[int, ...] | None = None  # a fixed sweep, for winds near one direction
    sources: tuple[tuple[int, ...], ...] | None = None  # per place in it, the places that matter


class Conditions(NamedTuple):
    """A batch of conditions. `yaw` has the shape (turbine, condition); angles are degrees."""

    yaw: Array
    wind_speed: Array
    wind_direction: Array
    turbulence_intensity: Array


class Wake(NamedTuple):
    """What a turbine leaves to those behind it."""

    deficit: Shed
    deflection: Shed
    turbulence: Array | None
    circulations: vortices.Circulations | None


class _Inflow(NamedTuple):
    """What a turbine meets."""

    speed: Array  # the cubic mean over the rotor
    turbulence: Array  # per column
    sideways: Array
    upward: Array


def turbine_powers(farm: "Farm", fidelity: Fidelity, conditions: Conditions) -> Array:
    """Watts, with the shape (turbine, condition), in the farm's own order."""
    sweep = Sweep(farm, fidelity, conditions)
    return sweep.frame.unsort(sweep.powers(sweep.run()[1]))


def farm_power(farm: "Farm", fidelity: Fidelity, conditions: Conditions) -> Array:
    """Watts of the whole farm, per condition."""
    sweep = Sweep(farm, fidelity, conditions)
    return sweep.powers(sweep.run()[1]).sum(0)


class Sweep:
    """A farm in a batch of conditions, with its turbines sorted from upwind to downwind."""

    def __init__(self, farm: "Farm", fidelity: Fidelity, conditions: Conditions) -> None:
        self.farm, self.model, self.fidelity = farm, farm.wake, fidelity
        self.wind_speed, self.ambient = conditions.wind_speed, conditions.turbulence_intensity
        self.dtype = conditions.yaw.dtype
        self.kinds = tuple(dict.fromkeys(farm.turbines))
        self.frame: Frame = wind_frame(farm, conditions.wind_direction, fidelity.order)
        self.kind: Any = 0
        if len(self.kinds) > 1:
            kinds = jnp.array([self.kinds.index(turbine) for turbine in farm.turbines])
            self.kind = self.frame.sort(kinds[:, None])
        self.yaw = jnp.clip(jnp.radians(self.frame.sort(conditions.yaw)), -_MAX_YAW, _MAX_YAW)
        self.cos_yaw, self.sin_yaw = jnp.cos(self.yaw), jnp.sin(self.yaw)
        self.diameter, self.height = self._figure("diameter"), self._figure("hub_height")
        self.tip_speed_ratio = self._figure("tip_speed_ratio")

        offsets = rotor_offsets(farm.rotor_points)
        heights = [turbine.hub_height + turbine.diameter * offsets for turbine in farm.turbines]
        self.mean_inflow = float(np.mean(self.profile(np.array(heights))))
        self.spread = float(offsets.std()) if fidelity.hub_only and len(offsets) > 1 else None
        self.offsets = np.asarray(rotor_offsets(1) if fidelity.hub_only else offsets, self.dtype)

    def profile(self, z: Length) -> Length:
        """The undisturbed speed at height z."""
        return (z / self.farm.reference_height) ** self.farm.shear

    def run(self) -> tuple[Wake, Array]:
        """Every turbine's wake, and the speed at its rotor."""
        count, lanes = self.yaw.shape[0], self.yaw.shape[-1]
        one = jnp.ones((1, 1, lanes), self.dtype)
        per_column = jnp.ones((len(self.offsets), 1, lanes), self.dtype)
        shapes = jax.eval_shape(self._shed, 0, _Inflow(one, per_column, one, one))
        # Rows that are not yet written are masked, but must be numbers that break no formula.
        blank = jax.tree.map(lambda leaf: jnp.full((count, *leaf.shape), 0.5, self.dtype), shapes)

        def step(wakes: Wake, place: Array) -> tuple[Wake, Array]:
            inflow = self._meet(wakes, place)
            wake = self._shed(place, inflow)
            wakes = jax.tree.map(
                lambda rows, row: jax.lax.dynamic_update_index_in_dim(
                    rows, row, place, 0, allow_negative_indices=False
                ),
                wakes,
                wake,
            )
            return wakes, inflow.speed

        # Recomputing a step in the backward pass is cheaper than storing its pairs of turbines.
        return jax.lax.scan(jax.checkpoint(step, prevent_cse=False), blank, jnp.arange(count))

    def powers(self, speeds: Array) -> Array:
        """Watts from the speeds at the rotors."""
        density = (self.farm.air_density / self._figure("air_density")) ** (1 / 3)
        yaw_loss = jnp.exp(self._figure("yaw_exponent") / 3 * jnp.log(self.cos_yaw))
        effective = self.wind_speed * speeds * density * yaw_loss
        return read_curve(self.kinds, "powers", self.kind, effective)[:, 0, 0]

    def combine(self, deficits: Array) -> Array:
        """The joint deficit of the wakes along the first axis."""
        if self.model.combination == "sosfs":
            return root(jnp.sum(deficits**2, 0))
        return deficits.sum(0) if self.model.combination == "fls" else deficits.max(0)

    def _meet(self, wakes: Wake, place: Array) -> _Inflow:
        """The wakes of all upwind turbines, on the rotor at `place`."""
        sources: Any = (wakes, self.frame.wake_x, self.frame.y, self.diameter, self.height)
        if self.fidelity.sources is None:
            chosen = jnp.arange(len(self.yaw))
        else:
            chosen = _row(jnp.array(self.fidelity.sources), place)
            sources = jax.tree.map(
                lambda a: a.take(chosen, 0, mode="clip") if np.ndim(a) else a, sources
            )
        wakes, source_x, source_y, diameter, height = sources
        upwind = (chosen < place)[:, None, None, None]

        x, own_diameter = _row(self.frame.x, place), _row(self.diameter, place)
        z = _row(self.height, place) + own_diameter * self.offsets[None, :, None]
        dx = jnp.where(upwind, x - source_x, -1.0)
        dy = _row(self.frame.y, place) - source_y + own_diameter * self.offsets[:, None, None]
        spread = None if self.spread is None else self.spread * own_diameter
        probe = Probe(math.radians(self.farm.veer), self.fidelity.smooth, spread)
        centre = self.model.deflection.at(wakes.deflection, diameter, dx)
        deficits = self.model.deficit.at(
            wakes.deficit, diameter, dx, dy - centre, z - height, probe
        )
        undisturbed = self.profile(z)
        speed = jnp.cbrt(_rotor_mean((undisturbed * (1 - self.combine(deficits))) ** 3))

        added = jnp.zeros((len(self.offsets), 1, 1), self.dtype)
        if self.model.turbulence is not None and wakes.turbulence is not None:
            overlap = self._overlap(deficits * (undisturbed * self.wind_speed))
            intensity = overlap * self.model.turbulence.at(wakes.turbulence, diameter, dx)
            reached = (jnp.abs(dy) < 2 * diameter) & (x <= source_x + 15 * diameter)
            added = jnp.where(reached, intensity, 0.0).max(0)
        turbulence = root(self.ambient**2 + added**2)

        sideways = upward = jnp.zeros_like(speed)
        if wakes.circulations is not None:
            v, w = vortices.induced(wakes.circulations, diameter, height, dy, z)
            shear_rate = abs(self.farm.shear) / self.mean_inflow * undisturbed / z
            decay = jnp.where(dx >= 0, vortices.decay(diameter, dx, z, shear_rate), 0.0)
            sideways = _rotor_mean(v * decay).sum(0)
            upward = _rotor_mean(jnp.maximum(w, 0.0) * decay).sum(0)
        return _Inflow(speed, turbulence, sideways, upward)

    def _overlap(self, deficits: Array) -> Array:
        """The share of a rotor that each wake covers, from deficits in m/s."""
        squared = (deficits / _WAKE_THRESHOLD) ** 2
        if self.spread is not None:
            return squared / (1 + squared)
        inside = (deficits > _WAKE_THRESHOLD).astype(self.dtype)
        if self.fidelity.smooth:
            inside = with_slope_of(inside, 1 - 1 / (1 + squared**2))
        return _rotor_mean(inside)

    def _shed(self, place: Array, inflow: _Inflow) -> Wake:
        """The wake of the turbine at `place`."""
        model, shear = self.model, self.farm.shear
        diameter, height, yaw, cos, sin, kind, tip_speed_ratio = (
            _row(rows, place)
            for rows in (
                self.diameter,
                self.height,
                self.yaw,
                self.cos_yaw,
                self.sin_yaw,
                self.kind,
                self.tip_speed_ratio,
            )
        )
        thrust = read_curve(self.kinds, "thrust_coefficients", kind, self.wind_speed * inflow.speed)
        thrust = jnp.clip(thrust, 1e-4, 1 - 1e-4) * cos
        induction = thrust / (2 * (1 + jnp.sqrt(1 - thrust * cos)))
        rotor = steered = Rotor(diameter, thrust, induction, yaw, cos, sin)

        top, bottom = vortices.tip_circulations(diameter, height, thrust, shear, self.mean_inflow)
        hub = vortices.hub_circulation(diameter, induction, inflow.speed, tip_speed_ratio)
        circulations = vortices.Circulations(sin * cos * top, sin * cos * bottom, hub)
        dy, z = (
            diameter * self.offsets[:, None, None],
            height + diameter * self.offsets[None, :, None],
        )

        if model.secondary_steering:
            tips, rotation = (
                _rotor_mean(vortices.induced(part, diameter, height, dy, z, images=False)[0])
                for part in (
                    vortices.Circulations(top, bottom, 0 * hub),
                    vortices.Circulations(0 * hub, 0 * hub, hub),
                )
            )
            yaw = yaw + vortices.equivalent_yaw(inflow.sideways - rotation, tips)
            yaw = jnp.clip(yaw, -_MAX_YAW, _MAX_YAW)
            steered = rotor._replace(yaw=yaw, cos_yaw=jnp.cos(yaw), sin_yaw=jnp.sin(yaw))

        turbulence = inflow.turbulence
        if model.yaw_added_recovery and model.transverse_velocities:
            v, w = vortices.induced(circulations, diameter, height, dy, z)
            felt = _row(self.frame.x, place) >= _row(self.frame.wake_x, place)
            v = inflow.sideways + felt * _rotor_mean(v)
            w = inflow.upward + felt * _rotor_mean(jnp.maximum(w, 0.0))
            # Their kinetic energy joins that of the turbulence; the gain of 2 is King et al.'s.
            first = turbulence[:1]
            stirred = root(first**2 + (v**2 + w**2) / (3 * jnp.maximum(inflow.speed**2, 1e-12)))
            turbulence = turbulence + 2 * (stirred - first)

        return Wake(
            model.deficit.shed(rotor, turbulence),
            model.deflection.shed(steered, inflow.turbulence, math.radians(self.farm.veer)),
            None if model.turbulence is None else model.turbulence.shed(rotor, self.ambient),
            circulations if model.transverse_velocities else None,
        )

    def _figure(self, name: str) -> Length:
        """A field of `Turbine` for each place in the sweep, or one number if all agree."""
        values = [float(getattr(turbine, name)) for turbine in self.kinds]
        return values[0] if len(set(values)) == 1 else jnp.array(values, self.dtype)[self.kind]


def _row(rows: Length, place: Array) -> Length:
    if np.ndim(rows) == 0:
        return rows
    return jax.lax.dynamic_index_in_dim(rows, place, keepdims=False, allow_negative_indices=False)


def _rotor_mean(values: Array) -> Array:
    return values.mean((-3, -2), keepdims=True)
