"""Cheaper versions of a farm's wake model, for the lower levels of a multilevel estimate."""

import math

import numpy as np

from ._farm import Farm
from ._flow import Fidelity
from ._geometry import turned
from ._wind import Wind

EXACT = Fidelity(smooth=True)

_MOST_WAKES = 6
_WEAKEST_WAKE = 1e-4


def wake_weights(farm: Farm, wind: Wind) -> np.ndarray:
    """Roughly, the mean squared deficit of turbine i's wake at turbine j, as entry (i, j).

    A wake of width w = 0.7 D + 0.04 x has a depth ∝ (D/w)². The uncertain direction sweeps it
    sideways, and so widens it without adding to its integral. Directly behind a rotor it is 1.
    """
    x, y = turned(farm, wind.wind_direction)
    diameters = np.array([turbine.diameter for turbine in farm.turbines])
    dx, dy, first = x - x[:, None], y - y[:, None], 0.35 * (diameters + diameters[:, None])
    width = first + 0.04 * np.abs(dx)
    swept = np.hypot(width, math.sqrt(2) * math.radians(wind.direction_std) * dx)
    return (dx > 0.1) * (first / width) ** 4 * width / swept * np.exp(-((dy / swept) ** 2))


def cheap(farm: Farm, wind: Wind) -> Fidelity:
    """One point a rotor, which feels only its strongest wakes. The cost is linear in turbines."""
    order = np.argsort(turned(farm, wind.wind_direction)[0], kind="stable")
    sources = []
    for weights in wake_weights(farm, wind)[np.ix_(order, order)].T:
        strongest = np.argsort(-weights, kind="stable")[:_MOST_WAKES]
        sources.append(tuple(sorted(int(i) for i in strongest if weights[i] > _WEAKEST_WAKE)))
    return Fidelity(smooth=True, hub_only=True, order=tuple(order.tolist()), sources=tuple(sources))


def cost(farm: Farm, fidelity: Fidelity) -> float:
    """The time of one evaluation relative to the farm's own model, by a fit to measurements."""
    count = farm.n_turbines

    def work(points: int, pairs: float) -> float:
        return (0.2 + 0.8 * points**2 / 9) * (pairs + 2 * count) + 0.7 * count

    every_pair = count * (count - 1) / 2
    pairs = every_pair if fidelity.sources is None else sum(map(len, fidelity.sources))
    points = 1 if fidelity.hub_only else farm.rotor_points
    return work(points, pairs) / work(farm.rotor_points, every_pair)
