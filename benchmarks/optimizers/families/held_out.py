"""Families that no optimizer was tuned on. `ouu` meets them only with `--reported`."""

import numpy as np

from ..problem import Problem, Risk, skewed


def logistic_regression(rng):
    """The expected log loss of a linear classifier, with a ridge."""
    size = rng.choice([2, 3, 5, 8])
    truth, widths = rng.normal(size=size), 10 ** rng.uniform(-0.3, 0.5, size)

    def simulate(xp, z, x):
        features = z[..., 1:] * widths
        label = xp.where(features @ truth + z[..., 0] > 0, 1.0, -1.0)
        return {"f": xp.logaddexp(0, -label * (features @ x)) + 0.02 * x @ x}

    return Problem(simulate, size + 1, rng.uniform(-2, 2, size), truth)


def bars_in_series(rng):
    """The lightest bars whose total extension, at μ + kσ, stays within a limit."""
    size, k = rng.choice([2, 3, 5, 8]), rng.uniform(1, 3)
    lengths, loads = rng.uniform(0.5, 2, size), rng.uniform(1, 5, size)

    def simulate(xp, z, x):
        forces = loads * (1 + 0.2 * skewed(xp, z))
        return {"extension": forces @ (lengths / x) / size - 1}

    def weight(x):
        return x @ lengths

    start, limit = rng.uniform(1, 15, size), Risk("extension", "spread", k)
    return Problem(simulate, size, start, 2.5 * np.sqrt(loads), 0.2, 20.0, weight, (limit,))


FAMILIES = {family.__name__: family for family in (logistic_regression, bars_in_series)}
