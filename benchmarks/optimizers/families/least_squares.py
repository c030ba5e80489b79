"""Sums of squares of Moré, Garbow and Hillstrom (1981), with a skewed noise on each residual.

The noise of the sum, Σ 2·s·z·r(x), then depends on the design. The mean is f + m·s².
"""

import numpy as np

from ..problem import Problem, skewed


def _noisy(residuals, start, guess, published, s, **more):
    start, guess = np.array(start, float), np.array(guess, float)
    count = len(residuals(np, start))

    def simulate(xp, z, x):
        return {"f": xp.sum((residuals(xp, x) + s * skewed(xp, z)) ** 2, axis=-1)}

    def exact(x):
        return np.sum(residuals(np, x) ** 2) + count * s**2

    published += count * s**2
    return Problem(simulate, count, start, guess, exact=exact, published=published, **more)


def freudenstein_roth():
    def residuals(xp, x):
        a, b = x
        return xp.array([a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b])

    return _noisy(residuals, [0.5, -2], [5, 4], 0.0, 0.3, has_basins=True)


def powell_badly_scaled():
    def residuals(xp, x):
        return xp.array([1e4 * x[0] * x[1] - 1, xp.exp(-x[0]) + xp.exp(-x[1]) - 1.0001])

    return _noisy(residuals, [0, 1], [1.098e-5, 9.106], 0.0, 0.01, has_basins=True)


def brown_badly_scaled():
    def residuals(xp, x):
        return xp.array([x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2])

    return _noisy(residuals, [1, 1], [1e6, 2e-6], 0.0, 1.0, is_solved=True)


def beale():
    def residuals(xp, x):
        return np.array([1.5, 2.25, 2.625]) - x[0] * (1 - x[1] ** np.arange(1, 4))

    return _noisy(residuals, [1, 1], [3, 0.5], 0.0, 0.1, has_basins=True)


def jennrich_sampson():
    def residuals(xp, x):
        i = np.arange(1, 11)
        return 2 + 2 * i - xp.exp(i * x[0]) - xp.exp(i * x[1])

    return _noisy(residuals, [0.3, 0.4], [0.2578, 0.2578], 124.362, 0.3)


def helical_valley():
    def residuals(xp, x):
        turn = xp.arctan2(-x[0], x[1]) / (2 * np.pi) + 0.25
        return xp.array([10 * (x[2] - 10 * turn), 10 * (xp.hypot(x[0], x[1]) - 1), x[2]])

    return _noisy(residuals, [-1, 0, 0], [1, 0, 0], 0.0, 0.2, is_solved=True)


def box_3d():
    def residuals(xp, x):
        t = np.arange(1, 11) / 10
        return xp.exp(-t * x[0]) - xp.exp(-t * x[1]) - x[2] * (np.exp(-t) - np.exp(-10 * t))

    return _noisy(residuals, [0, 10, 20], [1, 10, 1], 0.0, 0.03, is_solved=True, has_basins=True)


def powell_singular():
    def residuals(xp, x):
        a, b, c, d = x
        return xp.array([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])

    return _noisy(residuals, [3, -1, 0, 1], [0] * 4, 0.0, 0.1, is_solved=True)


def wood():
    def residuals(xp, x):
        a, b, c, d = x
        valleys = [10 * (b - a**2), 1 - a, 90**0.5 * (d - c**2), 1 - c]
        return xp.array([*valleys, 10**0.5 * (b + d - 2), (b - d) / 10**0.5])

    return _noisy(residuals, [-3, -1, -3, -1], [1] * 4, 0.0, 0.1, is_solved=True)


def brown_dennis():
    def residuals(xp, x):
        t = np.arange(1, 21) / 5
        return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2

    return _noisy(residuals, [25, 5, -5, -1], [-11.6, 13.2, -0.4, 0.24], 85822.2, 1.0)


def extended_rosenbrock():
    def residuals(xp, x):
        return xp.concatenate([10 * (x[1::2] - x[::2] ** 2), 1 - x[::2]])

    return _noisy(residuals, [-1.2, 1] * 3, [1] * 6, 0.0, 0.1, is_solved=True)


def variably_dimensioned():
    def residuals(xp, x):
        total = (x - 1) @ np.arange(1.0, 11)
        return xp.concatenate([x - 1, xp.array([total, total**2])])

    return _noisy(residuals, 1 - np.arange(1, 11) / 10, [1] * 10, 0.0, 0.1, is_solved=True)


def broyden_tridiagonal():
    def residuals(xp, x):
        padded = xp.concatenate([np.zeros(1), x, np.zeros(1)])
        return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1

    return _noisy(residuals, [-1] * 20, [-0.7] * 20, 0.0, 0.1, has_basins=True)


FAMILIES = {
    family.__name__: family
    for family in (
        freudenstein_roth,
        powell_badly_scaled,
        brown_badly_scaled,
        beale,
        jennrich_sampson,
        helical_valley,
        box_3d,
        powell_singular,
        wood,
        brown_dennis,
        extended_rosenbrock,
        variably_dimensioned,
        broyden_tridiagonal,
    )
}
