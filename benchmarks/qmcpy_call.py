"""The Milstein call in vectorised NumPy, by itself and as a QMCPy integrand. It imports no JAX."""

import functools
import math

import numpy as np

RATE, VOLATILITY = 0.05, 0.2


def payoff(increments, spot):
    """Of paths whose Brownian increments run along the first axis."""
    h, price = 1 / len(increments), np.full(increments.shape[1:], float(spot))
    drift = 1 + (RATE - VOLATILITY**2 / 2) * h
    for dw in increments:
        price *= drift + dw * (VOLATILITY + VOLATILITY**2 / 2 * dw)
    return math.exp(-RATE) * np.maximum(price - spot, 0)


def pair(normals, spot=100):
    """(fine, coarse) from standard normals of shape (steps, samples)."""
    increments = normals * len(normals) ** -0.5
    fine = payoff(increments, spot)
    return fine, payoff(increments[::2] + increments[1::2], spot) if len(normals) > 1 else 0 * fine


@functools.cache
def _integrand_class():
    import qmcpy
    from qmcpy.integrand.abstract_integrand import AbstractIntegrand

    class Call(AbstractIntegrand):
        def __init__(self, sampler, spot, level=None):
            self.parameters, self.sampler, self.spot = [], sampler, spot
            self.multilevel, self.level, self.cost = level is not None, level, sampler.d
            self.true_measure = (
                qmcpy.BrownianMotion(sampler, decomp_type="BrownianBridge")
                if _is_net(sampler)
                else qmcpy.Gaussian(sampler)
            )
            shape = (2,) if self.multilevel else ()
            super().__init__(dimension_indv=shape, dimension_comb=shape, parallel=False)

        def g(self, t, **kwargs):
            if _is_net(self.sampler):
                t = np.diff(t, axis=-1, prepend=0) * t.shape[-1] ** 0.5
            return np.stack(pair(np.moveaxis(t, -1, 0), self.spot)[::-1])

        def dimension_at_level(self, level):
            return 2**level

        def _spawn(self, level, sampler):
            return Call(sampler, self.spot, level)

    def _is_net(sampler):
        return not isinstance(sampler, qmcpy.IIDStdUniform)

    return Call


def solve(rule, rmse, seed, spot=100):
    """The answer of one of QMCPy's four multilevel rules, such as "CubMLMC"."""
    import qmcpy

    if "QMC" in rule:
        sampler = qmcpy.DigitalNetB2(1, replications=32, seed=seed)
    else:
        sampler = qmcpy.IIDStdUniform(1, seed=seed)
    criterion = getattr(qmcpy, rule)(
        _integrand_class()(sampler, spot), rmse_tol=rmse, levels_max=16
    )
    return float(np.squeeze(criterion.integrate()[0]))
