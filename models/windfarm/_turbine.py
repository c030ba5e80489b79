"""Turbines and their power and thrust curves."""

import functools
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib import resources

import jax.numpy as jnp
import numpy as np
from jax import Array


@dataclass(frozen=True)
class Turbine:
    """A type of turbine. Its curves are linear between `wind_speeds` and zero outside them.

    Lengths are in m, speeds in m/s and powers in W. The curves hold at `air_density`. A rotor
    that is misaligned by γ meets the wind speed u·cos(γ)^(yaw_exponent/3).
    """

    name: str
    diameter: float
    hub_height: float
    wind_speeds: tuple[float, ...] = field(repr=False)
    powers: tuple[float, ...] = field(repr=False)
    thrust_coefficients: tuple[float, ...] = field(repr=False)
    tip_speed_ratio: float = 8.0
    air_density: float = 1.225
    yaw_exponent: float = 1.88


@functools.cache
def named_turbines() -> dict[str, Turbine]:
    """The reference turbines that a farm file may name."""
    text = (resources.files(__package__) / "data" / "turbines.toml").read_text("utf-8")
    turbines = {}
    for name, entry in tomllib.loads(text).items():
        speeds, kilowatts, thrusts = zip(*entry.pop("curve"), strict=True)
        turbines[name] = Turbine(
            name,
            wind_speeds=speeds,
            powers=tuple(1e3 * power for power in kilowatts),
            thrust_coefficients=thrusts,
            **entry,
        )
    return turbines


def read_curve(kinds: Sequence[Turbine], curve: str, kind: Array | None, speed: Array) -> Array:
    """The field `curve` of `kinds[kind]` at `speed`.

    All kinds share one set of knots, so a mixed farm costs a single look-up.
    """
    knots = np.unique(np.concatenate([_knots(turbine) for turbine in kinds]))
    slopes, intercepts = np.zeros((2, len(kinds), len(knots) + 1))
    for row, turbine in enumerate(kinds):
        x, y = np.array(turbine.wind_speeds, float), np.array(getattr(turbine, curve), float)
        own = np.searchsorted(_knots(turbine), knots, side="right")
        slope = np.diff(y) / np.diff(x)
        slopes[row, 1:] = np.pad(slope, 1)[own]
        intercepts[row, 1:] = np.pad(y[:-1] - slope * x[:-1], 1)[own]
    piece = jnp.searchsorted(jnp.asarray(knots, speed.dtype), speed, "right")
    if kind is not None:
        piece += kind * slopes.shape[1]
    a, b = (
        jnp.asarray(t.ravel(), speed.dtype).take(piece, mode="clip") for t in (intercepts, slopes)
    )
    return jnp.maximum(a + b * speed, 0.0)


def _knots(turbine: Turbine) -> np.ndarray:
    """Where each linear piece starts. The last speed still belongs to the curve."""
    return np.array([*turbine.wind_speeds[:-1], np.nextafter(turbine.wind_speeds[-1], np.inf)])
