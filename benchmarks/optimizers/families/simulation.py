"""Problems of simulation optimization. All but the last follow the models of SimOpt 1.2.4."""

import numpy as np
from scipy import special

from ..problem import Problem


def uniform(xp, z):
    if xp is np:
        return special.ndtr(z)
    from jax.scipy.special import ndtr

    return ndtr(z)


def exponential(xp, z):
    return -xp.log(uniform(xp, z))


def newsvendor():
    """Buy at 5, sell at 9, salvage at 1, with a Burr demand. The best order is its median."""

    def simulate(xp, z, x):
        demand = xp.sqrt(uniform(xp, z[..., 0]) ** (-1 / 20) - 1)
        return {"f": 4 * x[0] - 8 * xp.minimum(demand, x[0])}

    best = np.sqrt(2 ** (1 / 20) - 1)
    return Problem(simulate, 1, np.zeros(1), np.array([best]), lower=0.0, is_solved=True)


def gamma_likelihood():
    def simulate(xp, z, x):
        second = special.gammaincinv(5.0, uniform(xp, z[..., 0]))
        first = special.gammaincinv(2.0 * second, uniform(xp, z[..., 1]))
        powers = (x[0] * second - 1) * np.log(first) + (x[1] - 1) * np.log(second)
        constants = special.gammaln(x[0] * second) + special.gammaln(x[1])
        return {"f": first + second - powers + constants}

    best = np.array([2.0, 5.0])
    return Problem(simulate, 2, np.ones(2), best, 0.1, 10.0, is_solved=True, is_traceable=False)


def queue():
    """The service rate of an M/M/1 queue: the sojourn of 200 customers after 50, and a price."""

    def simulate(xp, z, x):
        times = exponential(xp, z)
        service, gaps = times[..., :250] / max(x[0], 1e-3), times[..., 250:] / 1.5
        walk = np.cumsum(service[..., :-1] - gaps[..., 1:], axis=-1)
        waits = walk - np.minimum(np.minimum.accumulate(walk, axis=-1), 0)
        return {"f": (waits + service[..., 1:])[..., 49:].mean(axis=-1) + 0.1 * x[0] ** 2}

    return Problem(simulate, 500, np.array([5.0]), np.array([2.8]), 0.0, is_traceable=False)


def activity_network():
    def simulate(xp, z, x):
        t, later = xp.moveaxis(x * exponential(xp, z), -1, 0), xp.maximum
        third, fourth = later(t[1], t[0] + t[2]), t[0] + t[3]
        fifth, seventh = fourth + t[6], fourth + t[7]
        sixth = later(later(t[0] + t[4], third + t[5]), fifth + t[8])
        eighth = later(fifth + t[9], seventh + t[11])
        return {"f": later(sixth + t[10], eighth + t[12]) + xp.sum(1 / x)}

    return Problem(simulate, 13, np.full(13, 8.0), np.full(13, 1.5), lower=0.01)


def stochastic_rosenbrock():
    """Of Kim and Zhang."""

    def simulate(xp, z, x):
        first = x[0] * (1 + 0.1 * z[..., 0])
        return {"f": 100 * (x[1] - first**2) ** 2 + (first - 1) ** 2}

    return Problem(simulate, 1, np.array([-1.2, 1.0]), np.array([0.416, 0.175]))


FAMILIES = {
    family.__name__: family
    for family in (newsvendor, gamma_likelihood, queue, activity_network, stochastic_rosenbrock)
}
