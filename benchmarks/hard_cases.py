"""Models with known answers that are hard on an adaptive method, for the calibration study."""

import math

import jax.numpy as jnp
from scipy import stats

import jaxmlmc as ml

_PAIR = {"x": ml.Normal(), "e": ml.Normal()}


def _hierarchy(output, bias=lambda level: 0.3 * 2.0**-level, noise=0.15):
    """output(X) + bias(l) + noise · 2^(−l) · E, at cost 2^l. Its limit is output(X)."""

    def simulate(level, inputs, design):
        return output(inputs["x"]) + bias(level) + noise * 2.0**-level * inputs["e"]

    return ml.Model(simulate, _PAIR, cost=lambda level: 2**level)


def lognormal():
    """exp(X): skewness 6.2 and kurtosis 114."""
    return _hierarchy(jnp.exp)


def pareto(index):
    """A Pareto tail of this index. Its mean is index / (index − 1)."""

    def simulate(level, inputs, design):
        return inputs["u"] ** (-1 / index)

    return ml.Model(simulate, {"u": ml.Uniform()}, levels=1, cost=lambda level: 1)


def slow_bias():
    """A bias that falls by only √2 a level. The mean is 0."""
    return _hierarchy(lambda x: x, lambda level: 0.2 * 2.0 ** (-level / 2))


def alternating_bias():
    """A bias that changes sign on every level. The mean is 0."""
    return _hierarchy(lambda x: x, lambda level: 0.4 * (-0.5) ** level)


def crossing_bias():
    """Two error terms, whose level differences cancel between levels 2 and 3. The mean is 0."""
    return _hierarchy(lambda x: x, lambda level: 0.3 * 2.0**-level - 0.8 * 4.0**-level)


def offset(size):
    """size + X."""
    return _hierarchy(lambda x: size + x)


def rare_event(probability):
    """The indicator of an event, whose threshold converges."""
    threshold = stats.norm.isf(probability)

    def simulate(level, inputs, design):
        return inputs["x"] + 0.1 * 2.0**-level * (1 + inputs["e"]) > threshold

    return ml.Model(simulate, _PAIR, cost=lambda level: 2**level)


def slow_jump():
    """An indicator whose bias and level variances fall by only √2 a level, as a barrier's do."""

    def simulate(level, inputs, design):
        return inputs["x"] + 0.1 * 2.0 ** (-level / 2) * (1 + inputs["e"]) > 0

    return ml.Model(simulate, _PAIR, cost=lambda level: 2**level)


def staircase():
    """Whole numbers only: the floor of 2X, where X converges."""

    def simulate(level, inputs, design):
        return jnp.floor(2 * inputs["x"] + 0.1 * 2.0**-level * (1 + inputs["e"]))

    return ml.Model(simulate, _PAIR, cost=lambda level: 2**level)


def two_indices(output=lambda x: x):
    """output(X + errors along two axes, and their product). Its limit is output(X)."""

    def simulate(level, inputs, design):
        factors = (1 + 0.3 * 4.0**-index * (1 + inputs["e"]) for index in level)
        return output(inputs["x"] + math.prod(factors) - 1)

    return ml.Model(simulate, _PAIR, cost=lambda level: 2 ** sum(level), index_dim=2)


def ensemble(output):
    """Three fidelities of output(X), with errors of their own. The last is the truth."""

    def simulate(level, inputs, design):
        return output(inputs["x"] + (0.3, 0.1, 0.0)[level] * (1 + inputs["e"]))

    return ml.Model(simulate, _PAIR, cost=lambda level: 30.0 ** (level - 2), levels=3)


def lognormal_cvar(tau):
    return math.exp(0.5) * stats.norm.sf(stats.norm.ppf(tau) - 1) / (1 - tau)
