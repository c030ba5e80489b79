"""The uncertain wind that a farm stands in."""

import math
from typing import Any, NamedTuple

from ._farm import Farm
from ._solver import Conditions

_RANGES = {
    "wind_speed": (0, 150),
    "wind_direction": (-720, 720),
    "turbulence_intensity": (0, 1),
    "speed_std": (0, 50),
    "direction_std": (0, 180),
    "yaw_std": (0, 90),
}


class Wind(NamedTuple):
    """Means and standard deviations, in m/s and degrees. It is a pytree, and may be traced."""

    wind_speed: float
    wind_direction: float
    turbulence_intensity: float
    speed_std: float
    direction_std: float
    yaw_std: float
    tracking: bool

    @classmethod
    def at(cls, farm: Farm, tracking: bool, **given: float | None) -> "Wind":
        """Checked values. Means that are None come from the farm's first condition."""
        if not isinstance(farm, Farm):
            raise TypeError(f"Expected a Farm, not {farm!r}. Read a file with windfarm.load(path).")
        values = {}
        for name, (low, high) in _RANGES.items():
            value = getattr(farm, name, None) if given[name] is None else given[name]
            if value is None:
                raise ValueError(
                    f"The farm has no wind condition. Give the {name.replace('_', ' ')}."
                )
            if not low <= value <= high:
                raise ValueError(f"{name} must lie between {low} and {high}, not {value}.")
            values[name] = float(value)
        return cls(**values, tracking=bool(tracking))

    @property
    def is_certain(self) -> bool:
        """Whether all standard deviations are zero."""
        return math.hypot(self.speed_std, self.direction_std, self.yaw_std) == 0

    def conditions(self, yaw: Any, noise: dict[str, Any]) -> Conditions:
        """The conditions for standard normal `noise`. A nacelle that does not track the wind stays
        where it was set, so a direction that is off by δ adds δ to its misalignment."""
        turn = self.direction_std * noise["direction"]
        return Conditions(
            yaw + self.yaw_std * noise.get("yaw", 0.0) + turn * (1.0 - self.tracking),
            self.wind_speed + self.speed_std * noise["speed"],
            self.wind_direction + turn,
            self.turbulence_intensity + 0 * turn,
        )
