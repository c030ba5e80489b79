"""The picture of a yawed farm: its wakes from above, and its power before and after."""

import functools
import math
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._farm import Farm, one_condition
from ._flow import Fidelity
from ._geometry import centred, turned
from ._solver import Conditions, Sweep
from ._wakes import Probe
from ._wind import Wind

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PIXELS = 320


def draw(
    farm: Farm,
    wind: Wind,
    yaw: np.ndarray,
    powers: dict[str, np.ndarray],
    marks: dict[str, float],
    title: str,
) -> "Figure":
    """`powers` holds samples, and `marks` the risk measure, for "baseline" and "yawed"."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 5.2), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(3, 2))
    figure.suptitle(title, parse_math=False)
    _draw_farm(left, farm, wind, yaw)
    edges = np.histogram_bin_edges(np.concatenate(list(powers.values())) / 1e6, 40)
    for name, label, colour in (("baseline", "zero yaw", "0.4"), ("yawed", "optimized", "C1")):
        share = np.full(len(powers[name]), 100 / len(powers[name]))
        right.hist(powers[name] / 1e6, edges, weights=share, color=colour, alpha=0.55, label=label)
        right.axvline(
            marks[name] / 1e6, color=colour, linestyle="--", label=f"{label}, risk measure"
        )
    right.set(
        xlabel="farm power (MW)", ylabel="share of conditions (%)", title="Power under uncertainty"
    )
    right.legend(frameon=False)
    right.spines[["top", "right"]].set_visible(False)
    return figure


def _draw_farm(axes: Any, farm: Farm, wind: Wind, yaw: np.ndarray) -> None:
    hubs = np.dot([1, 1j], centred(farm))
    diameters = np.array([turbine.diameter for turbine in farm.turbines])
    downwind = np.exp(-1j * math.radians(wind.wind_direction - 270))
    shown, margin = np.concatenate([hubs, hubs + 5 * diameters * downwind]), 2.5 * diameters.max()
    east, north = (
        np.linspace(part.min() - margin, part.max() + margin, _PIXELS)
        for part in (shown.real, shown.imag)
    )
    points = (east + 1j * north[:, None]).ravel() / downwind
    condition = one_condition(
        farm, yaw, wind.wind_speed, wind.wind_direction, wind.turbulence_intensity
    )
    first = turned(farm, wind.wind_direction)[0].min()
    speeds = _hub_height_speeds(farm, condition, points.real - first, points.imag)

    image = axes.imshow(
        np.reshape(speeds, (_PIXELS, _PIXELS)),
        extent=(east[0], east[-1], north[0], north[-1]),
        origin="lower",
        cmap="Blues_r",
        interpolation="bilinear",
    )
    axes.figure.colorbar(image, ax=axes, label="speed at hub height (m/s)", shrink=0.8)
    size = 10 if farm.n_turbines <= 30 else 6
    for hub, diameter, angle in zip(hubs, diameters, yaw, strict=True):
        blade = 0.5j * diameter * downwind * np.exp(1j * math.radians(angle))
        ends = np.array([hub - blade, hub + blade])
        axes.plot(ends.real, ends.imag, color="k", linewidth=size / 4)
        if farm.n_turbines <= 200:
            axes.annotate(
                f"{round(angle)}°",
                (hub.real, hub.imag + diameter / 2),
                (0, 3),
                textcoords="offset points",
                ha="center",
                size=size,
            )
    axes.set(
        xlabel="east of the farm's centre (m)",
        ylabel="north of the farm's centre (m)",
        title=f"Wakes and yaw angles in {wind.wind_speed:g} m/s from {wind.wind_direction:g}°",
    )


@functools.partial(jax.jit, static_argnums=0)
def _hub_height_speeds(farm: Farm, condition: Conditions, x: Array, y: Array) -> Array:
    """The speed at the mean hub height, `x` behind the first turbine and `y` left of the centre."""
    sweep = Sweep(farm, Fidelity(), jax.tree.map(lambda leaf: leaf[..., None], condition))
    state, flow, model = sweep.run(), sweep.flow, farm.wake
    height = float(np.mean([turbine.hub_height for turbine in farm.turbines]))
    x = x + sweep.sites.wind_direction[0][0]

    def add(place: Array, joint: Array) -> Array:
        site = jax.tree.map(lambda rows: rows[place], sweep.sites)
        wake = jax.tree.map(
            lambda columns: columns[len(columns) // 2], sweep.wake(state.wakes, place)
        )
        diameter, dx = flow.figure("diameter", site), x - site.wind_direction[0]
        dy = y - site.wind_direction[1] - model.deflection.at(wake.deflection, diameter, dx)
        dz = height - flow.figure("hub_height", site)
        (deficit,) = model.deficit.at(wake.deficit, diameter, dx, dy, [dz], Probe(flow.veer))
        combine: Any = {"sosfs": jnp.hypot, "fls": jnp.add, "max": jnp.maximum}[model.combination]
        return combine(joint, deficit)

    joint = jax.lax.fori_loop(0, farm.n_turbines, add, jnp.zeros_like(x))
    return condition.wind_speed * flow.profile(height) * (1 - joint)
