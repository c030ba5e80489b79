"""A wind farm and its power."""

from dataclasses import dataclass, field

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from . import _batching
from ._flow import Fidelity
from ._solver import Conditions
from ._turbine import Turbine, named_turbines
from ._wakes import WakeModel


@dataclass(frozen=True)
class Farm:
    """Turbines, their site and a wake model, as `load` and `grid` return them.

    `x` (east) and `y` (north) are in metres. The wind speed holds at `reference_height` and grows
    with height to the power `shear`; `veer` is in degrees. Each rotor is sampled on a square grid
    of `rotor_points` a side. `wind_speed`, `wind_direction` and `turbulence_intensity` are the
    file's first condition, or None if it has none. `dataclasses.replace` gives a changed farm.
    """

    x: tuple[float, ...] = field(repr=False)
    y: tuple[float, ...] = field(repr=False)
    turbines: tuple[Turbine, ...] = field(repr=False)
    reference_height: float
    name: str = "farm"
    wake: WakeModel = field(default_factory=WakeModel, repr=False)
    rotor_points: int = 3
    air_density: float = 1.225
    shear: float = 0.12
    veer: float = 0.0
    wind_speed: float | None = 8.0
    wind_direction: float | None = 270.0
    turbulence_intensity: float | None = 0.06

    def __post_init__(self) -> None:
        # Tuples make a farm hashable, so that equal farms share their compiled programs.
        object.__setattr__(self, "x", tuple(map(float, self.x)))
        object.__setattr__(self, "y", tuple(map(float, self.y)))
        object.__setattr__(self, "turbines", tuple(self.turbines))
        if not 0 < len(self.x) == len(self.y) == len(self.turbines):
            raise ValueError(
                f"A farm needs one x, one y and one type for each turbine, but has {len(self.x)}, "
                f"{len(self.y)} and {len(self.turbines)}."
            )

    @property
    def n_turbines(self) -> int:
        """The number of turbines."""
        return len(self.x)

    def turbine_powers(
        self,
        yaw: ArrayLike,
        wind_speed: ArrayLike,
        wind_direction: ArrayLike,
        turbulence_intensity: ArrayLike,
    ) -> Array:
        """Watts per turbine in one condition, in the file's order.

        `yaw` is each rotor's misalignment with the wind in degrees, positive anticlockwise seen
        from above. `wind_direction` is where the wind comes from, in degrees clockwise from north.
        Works under `jit`, `vmap` and `grad`; use `vmap` for many conditions.
        """
        condition = one_condition(self, yaw, wind_speed, wind_direction, turbulence_intensity)
        return _batching.turbine_powers(self, Fidelity(), condition)

    def power(
        self,
        yaw: ArrayLike,
        wind_speed: ArrayLike,
        wind_direction: ArrayLike,
        turbulence_intensity: ArrayLike,
    ) -> Array:
        """The sum of `turbine_powers`. Its gradient is faster, in memory that no batch inflates."""
        condition = one_condition(self, yaw, wind_speed, wind_direction, turbulence_intensity)
        return _batching.farm_power(self, Fidelity(), condition)


def grid(
    rows: int = 3, columns: int = 3, spacing: float = 630.0, turbine: str = "nrel_5MW"
) -> Farm:
    """A square lattice of reference turbines with the Gauss-curl hybrid wake model.

    `rows` run from west to east, along the wind of 8 m/s. The default is the farm that
    `jaxmlmc yaw` uses without a file.
    """
    if turbine not in named_turbines():
        raise ValueError(f"Unknown turbine {turbine!r}. Use one of {', '.join(named_turbines())}.")
    if not spacing > 0:
        raise ValueError(f"spacing must be a positive number of metres, not {spacing}.")
    kind = named_turbines()[turbine]
    return Farm(
        x=tuple(spacing * column for column in range(columns) for _ in range(rows)),
        y=tuple(spacing * row for _ in range(columns) for row in range(rows)),
        turbines=(kind,) * (rows * columns),
        reference_height=kind.hub_height,
        name=f"{rows} x {columns} {turbine}",
    )


def one_condition(farm: Farm, yaw: ArrayLike, *wind: ArrayLike) -> Conditions:
    """The arguments of `Farm.turbine_powers`, checked and in JAX's default float type."""
    yaw, *rest = (jnp.asarray(value, dtype=float) for value in (yaw, *wind))
    if yaw.shape not in ((), (farm.n_turbines,)):
        raise ValueError(
            f"yaw has the shape {yaw.shape}, but the farm has {farm.n_turbines} turbines. "
            "Give one angle for each, and use jax.vmap for several designs."
        )
    for name, value in zip(Conditions._fields[1:], rest, strict=True):
        if value.ndim:
            raise ValueError(
                f"{name} has the shape {value.shape}, but must be one number. "
                "Use jax.vmap for several conditions."
            )
    return Conditions(jnp.broadcast_to(yaw, (farm.n_turbines,)), *rest)
