"""Constrained problems of Hock and Schittkowski (1981), by their numbers.

The objective gets the noise s·Σ zᵢ·xᵢ. In some, each inequality is a mean too, with a noise that
grows with the design. In the others the constraints are plain functions.
"""

import numpy as np

from ..problem import Problem, Risk, nothing, skewed


def _noisy(f, g, start, guess, published, s, is_sampled=False, **more):
    size, count = len(start), len(g(start))

    def simulate(xp, z, x):
        z = skewed(xp, z)
        outputs = {"f": f(x) + s * z[..., :size] @ x}
        if is_sampled:
            spread = 0.05 * xp.sqrt(1 + x @ x)
            outputs |= {f"g{k}": row + spread * z[..., size + k] for k, row in enumerate(g(x))}
        return outputs

    if is_sampled:
        more["limits"] = tuple(Risk(f"g{k}") for k in range(count))
    else:
        more.update(inequalities=lambda x: np.array(g(x)), exact=f)
    start, guess = np.array(start, float), np.array(guess, float)
    return Problem(simulate, size + count * is_sampled, start, guess, published=published, **more)


def hs6():
    def parabola(x):
        return np.array([10 * (x[1] - x[0] ** 2)])

    start, guess = [-1.2, 1], [1, 1]
    return _noisy(lambda x: (1 - x[0]) ** 2, nothing, start, guess, 0.0, 0.1, equalities=parabola)


def hs35():
    def f(x):
        a, b, c = x
        return 9 - 8 * a - 6 * b - 4 * c + 2 * a**2 + 2 * b**2 + c**2 + 2 * a * b + 2 * a * c

    def g(x):
        return [x[0] + x[1] + 2 * x[2] - 3]

    return _noisy(f, g, [0.5] * 3, [4 / 3, 7 / 9, 4 / 9], 1 / 9, 0.3, lower=0.0)


def hs43():
    def f(x):
        a, b, c, d = x
        return a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d

    def g(x):
        a, b, c, d = x
        return [
            a**2 + b**2 + c**2 + d**2 + a - b + c - d - 8,
            a**2 + 2 * b**2 + c**2 + 2 * d**2 - a - d - 10,
            2 * a**2 + b**2 + c**2 + 2 * a - b - d - 5,
        ]

    return _noisy(f, g, [0] * 4, [0, 1, 2, -1], -44.0, 0.5, is_sampled=True)


def hs65():
    def f(x):
        return (x[0] - x[1]) ** 2 + (x[0] + x[1] - 10) ** 2 / 9 + (x[2] - 5) ** 2

    def g(x):
        return [x[0] ** 2 + x[1] ** 2 + x[2] ** 2 - 48]

    reach = np.array([4.5, 4.5, 5.0])
    start, guess = [-4.5, 4.5, 0], [3.65, 3.65, 4.62]
    return _noisy(f, g, start, guess, 0.9535288567, 0.1, True, lower=-reach, upper=reach)


def hs71():
    return _noisy(
        lambda x: x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2],
        lambda x: [25 - x[0] * x[1] * x[2] * x[3]],
        [1, 5, 5, 1],
        [1, 4.743, 3.821, 1.379],
        17.0140173,
        0.3,
        equalities=lambda x: np.array([x @ x - 40]),
        lower=1.0,
        upper=5.0,
        has_basins=True,
    )


def hs76():
    def f(x):
        a, b, c, d = x
        return a**2 + b**2 / 2 + c**2 + d**2 / 2 - a * c + c * d - a - 3 * b + c - d

    def g(x):
        a, b, c, d = x
        return [a + 2 * b + c + d - 5, 3 * a + b + 2 * c - d - 4, 1.5 - b - 4 * c]

    return _noisy(f, g, [0.5] * 4, [0.27, 2.09, 0, 0.55], -4.681818181, 0.3, True, lower=0.0)


def hs100():
    def f(x):
        a, b, c, d, e, p, q = x
        first = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6
        return first + 7 * p**2 + q**4 - 4 * p * q - 10 * p - 8 * q

    def g(x):
        a, b, c, d, e, p, q = x
        return [
            2 * a**2 + 3 * b**4 + c + 4 * d**2 + 5 * e - 127,
            7 * a + 3 * b + 10 * c**2 + d - e - 282,
            23 * a + b**2 + 6 * p**2 - 8 * q - 196,
            4 * a**2 + b**2 - 3 * a * b + 2 * c**2 + 5 * p - 11 * q,
        ]

    guess = [2.33, 1.951, -0.478, 4.366, -0.624, 1.038, 1.594]
    return _noisy(f, g, [1, 2, 0, 4, 0, 1, 1], guess, 680.6300573, 1.0)


def hs113():
    centres = np.array([10, 5, 3, 1, 0, 11, 10, 7])
    weights = np.array([1, 4, 1, 2, 5, 7, 2, 1])

    def f(x):
        a, b = x[0], x[1]
        return a**2 + b**2 + a * b - 14 * a - 16 * b + (x[2:] - centres) ** 2 @ weights + 45

    def g(x):
        a, b, c, d, e, p, q, r, s, t = x
        return [
            4 * a + 5 * b - 3 * q + 9 * r - 105,
            10 * a - 8 * b - 17 * q + 2 * r,
            -8 * a + 2 * b + 5 * s - 2 * t - 12,
            3 * (a - 2) ** 2 + 4 * (b - 3) ** 2 + 2 * c**2 - 7 * d - 120,
            5 * a**2 + 8 * b + (c - 6) ** 2 - 2 * d - 40,
            (a - 8) ** 2 / 2 + 2 * (b - 4) ** 2 + 3 * e**2 - p - 30,
            a**2 + 2 * (b - 2) ** 2 - 2 * a * b + 14 * e - 6 * p,
            -3 * a + 6 * b + 12 * (s - 8) ** 2 - 7 * t,
        ]

    guess = [2.172, 2.364, 8.774, 5.096, 0.991, 1.431, 1.322, 9.829, 8.28, 8.376]
    return _noisy(f, g, [2, 3, 5, 5, 1, 2, 7, 3, 6, 10], guess, 24.3062091, 0.3)


FAMILIES = {family.__name__: family for family in (hs6, hs35, hs43, hs65, hs71, hs76, hs100, hs113)}
