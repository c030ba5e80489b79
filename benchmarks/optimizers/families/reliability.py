"""The classics of reliability-based design. Each limit state fails above 0."""

import numpy as np

from ..problem import Problem, Risk


def _youn_choi(kind, a):
    def simulate(xp, z, x):
        first, second = x[0] + 0.3 * z[..., 0], x[1] + 0.3 * z[..., 1]
        return {
            "g1": 1 - first**2 * second / 20,
            "g2": 1 - (first + second - 5) ** 2 / 30 - (first - second - 12) ** 2 / 120,
            "g3": 1 - 80 / (first**2 + 8 * second + 5),
        }

    limits = tuple(Risk(name, kind, a) for name in ("g1", "g2", "g3"))
    guess = np.array([3.5, 3.4])
    return Problem(simulate, 2, np.full(2, 5.0), guess, 0.0, 10.0, lambda x: x.sum(), limits)


def youn_choi_margins():
    return _youn_choi("spread", 3.0)


def youn_choi_chances():
    return _youn_choi("chance", 0.00135)


def cantilever():
    """The lightest section whose stress and deflection keep three standard deviations."""

    def simulate(xp, z, x):
        width, depth = x
        strength, modulus = 4e4 + 2e3 * z[..., 0], 2.9e7 + 1.45e6 * z[..., 1]
        across, down = 500 + 100 * z[..., 2], 1000 + 100 * z[..., 3]
        stress = 600 * down / (width * depth**2) + 600 * across / (width**2 * depth)
        bending = xp.hypot(down / depth**2, across / width**2)
        deflection = 4e6 * bending / (modulus * width * depth)
        return {"stress": stress / strength - 1, "deflection": deflection / 2.2535 - 1}

    limits = Risk("stress", "spread", 3.0), Risk("deflection", "spread", 3.0)
    start, guess = np.full(2, 3.6), np.array([2.45, 3.88])
    return Problem(simulate, 4, start, guess, 1.0, 4.0, lambda x: x[0] * x[1], limits)


def short_column():
    """A reliability index of 2.5 under a correlated force and moment."""

    def simulate(xp, z, x):
        force = 500 + 100 * z[..., 0]
        moment = 2000 + 400 * (0.5 * z[..., 0] + 0.75**0.5 * z[..., 1])
        capacity = x[0] * x[1] * 5 * xp.exp(0.09975 * z[..., 2] - 0.004975)
        return {"g": 4 * moment / (capacity * x[1]) + (force / capacity) ** 2 - 1}

    start, guess = np.array([12.0, 22.0]), np.array([8.68, 25.0])
    lower, upper = np.array([5.0, 15.0]), np.array([15.0, 25.0])
    limits = (Risk("g", "chance", 0.00621),)
    return Problem(simulate, 3, start, guess, lower, upper, lambda x: x[0] * x[1], limits)


def speed_reducer():
    """Golinski's gearbox, with a tolerance of 0.005 on each dimension."""

    def weight(x):
        face, module, teeth, first, second, small, large = x
        gears = 0.7854 * face * module**2 * (3.3333 * teeth**2 + 14.9334 * teeth - 43.0934)
        shafts = 7.477 * (small**3 + large**3) + 0.7854 * (first * small**2 + second * large**2)
        return gears - 1.508 * face * (small**2 + large**2) + shafts

    def simulate(xp, z, x):
        face, module, teeth, first, second, small, large = xp.moveaxis(x + 0.005 * z, -1, 0)
        pitch = module * teeth
        ratios = [
            27 / (face * module * pitch),
            397.5 / (face * pitch**2),
            1.93 * first**3 / (pitch * small**4),
            1.93 * second**3 / (pitch * large**4),
            xp.sqrt((745 * first / pitch) ** 2 + 16.9e6) / (110 * small**3),
            xp.sqrt((745 * second / pitch) ** 2 + 157.5e6) / (85 * large**3),
            pitch / 40,
            5 * module / face,
            face / (12 * module),
            (1.5 * small + 1.9) / first,
            (1.1 * large + 1.9) / second,
        ]
        return {f"g{k}": ratio - 1 for k, ratio in enumerate(ratios)}

    return Problem(
        simulate,
        7,
        start=np.array([3.1, 0.75, 22.5, 7.8, 7.8, 3.4, 5.25]),
        guess=np.array([3.577, 0.7, 17.0, 7.3, 7.754, 3.365, 5.302]),
        lower=np.array([2.6, 0.7, 17.0, 7.3, 7.3, 2.9, 5.0]),
        upper=np.array([3.6, 0.8, 28.0, 8.3, 8.3, 3.9, 5.5]),
        objective=weight,
        limits=tuple(Risk(f"g{k}", "spread", 3.0) for k in range(11)),
    )


FAMILIES = {
    family.__name__: family
    for family in (youn_choi_margins, youn_choi_chances, cantilever, short_column, speed_reducer)
}
