"""The cells of the calibration study: a model, a statistic, its true value, and a target."""

import dataclasses
import math
from typing import Any

import hard_cases as hard
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxmlmc as ml
import jaxmlmc_models as models

MODELS = {
    "call": lambda: models.european_call(spot=10),
    "call, Euler": lambda: models.european_call(spot=10, scheme="euler"),
    "digital, Euler": lambda: models.digital_call(scheme="euler"),
    "digital": models.digital_call,
    "lognormal": hard.lognormal,
    "Pareto 3": lambda: hard.pareto(3),
    "Pareto 1.5": lambda: hard.pareto(1.5),
    "slow bias": hard.slow_bias,
    "alternating bias": hard.alternating_bias,
    "crossing bias": hard.crossing_bias,
    "offset 10⁸": lambda: hard.offset(1e8),
    "offset 10⁴": lambda: hard.offset(1e4),
    "rare event": lambda: hard.rare_event(1e-3),
    "slow jump": hard.slow_jump,
    "staircase": hard.staircase,
    "two indices": hard.two_indices,
    "two indices, jump": lambda: hard.two_indices(lambda x: x > 0),
    "lognormal ensemble": lambda: hard.ensemble(jnp.exp),
    "jump ensemble": lambda: hard.ensemble(lambda x: x > 2),
    "offset ensemble": lambda: hard.ensemble(lambda x: 1e4 + x),
    "problem 18": models.problem18,
    "polynomials": models.polynomial_ensemble,
}


@dataclasses.dataclass
class Cell:
    model: str
    statistic: Any
    truth: float
    target: float
    method: Any = None
    kind: str = "rmse"
    float32: bool = False
    design: Any = None
    is_loose: bool = False

    @property
    def name(self):
        model = self.model + ", float32" * self.float32
        method = type(self.method or ml.ContinuationMLMC()).__name__
        statistic = repr(self.statistic).replace(", tail='upper'", "")
        return [
            model,
            f"`{statistic}`",
            method,
            f"{self.kind} {self.target:g}" + ", loose" * self.is_loose,
        ]


CALL_MEAN, CALL_STD, DIGITAL = 1.0450583572, 1.4719404091, 0.5323248155
CALL = [
    (ml.Mean(), CALL_MEAN, 0.005),
    (ml.Variance(), 2.1666085680, 0.02),
    (ml.Std(), CALL_STD, 0.007),
    (ml.MeanPlusStd(3), CALL_MEAN + 3 * CALL_STD, 0.025),
    (ml.Quantile(0.9), 3.1533785712, 0.02),
    (ml.CVaR(0.9), 4.4602975562, 0.02),
    (ml.CVaR(0.3, tail="lower"), (CALL_MEAN - 0.3 * 2.9149529488) / 0.7, 0.003),
]


CALL_CVAR, CALL_SKEWNESS, CALL_KURTOSIS = CALL[5][1], 1.7862812334, 6.6447861691
LOGNORMAL_MEAN, LOGNORMAL_STD = math.exp(0.5), math.sqrt(math.e * (math.e - 1))
NORMAL_CVAR = 1.7549833193  # at 0.9


def cells():
    return [*_call(), *_hard(), *_loose(), *_other_methods()]


def _call():
    yield from (Cell("call", *row) for row in CALL)
    yield from (Cell("call", *CALL[k], float32=True) for k in (0, 1, 4, 5))
    for statistic, truth, target in (CALL[k] for k in (0, 2, 4, 5)):
        yield Cell("call", statistic, truth, 2 * target, kind="tol")
    yield Cell("call", ml.CVaR(0.99), 7.2248580451, 0.03)
    yield Cell("call", ml.Skewness(), CALL_SKEWNESS, 0.006)
    yield Cell("call", ml.Kurtosis(), CALL_KURTOSIS, 0.04)
    yield Cell("call", ml.Quantile(0.3), 0.0, 0.01)
    yield Cell("call", ml.Quantile(0.45), _call_quantile(0.45), 0.003)
    yield Cell("call", ml.CVaR(0.3), 1.4929405103, 0.005)
    yield Cell("call", ml.Probability(above=0), 1 - 0.4403823076, 0.001)
    yield Cell("call", ml.CDF(2), 0.7893454540, 0.001)
    yield Cell("call", ml.PDF(2), 0.1254000171, 0.001)
    yield Cell("call", ml.Gradient(ml.Mean()), -DIGITAL, 0.001, design=10.0)


def _hard():
    yield Cell("call, Euler", ml.Mean(), CALL_MEAN, 0.002)
    yield Cell("digital", ml.Mean(), DIGITAL, 2e-4, kind="tol")
    yield Cell("digital, Euler", ml.Mean(), DIGITAL, 0.001)
    yield Cell("slow jump", ml.Mean(), 0.5, 0.003)
    yield Cell("rare event", ml.Mean(), 1e-3, 2.5e-5)
    yield Cell("staircase", ml.Quantile(0.7), 1.0, 0.05)
    yield Cell("staircase", ml.CDF(0), stats.norm.cdf(0.5), 0.001)
    yield Cell("lognormal", ml.Mean(), LOGNORMAL_MEAN, 0.01)
    yield Cell("lognormal", ml.Std(), LOGNORMAL_STD, 0.005)
    yield Cell("lognormal", ml.CVaR(0.95), hard.lognormal_cvar(0.95), 0.05)
    yield Cell("Pareto 3", ml.Mean(), 1.5, 0.002)
    yield Cell("Pareto 1.5", ml.Mean(), 3.0, 0.1)
    for name in ("slow bias", "alternating bias", "crossing bias"):
        yield Cell(name, ml.Mean(), 0.0, 0.003)
    yield Cell("slow bias", ml.Probability(above=3), stats.norm.sf(3), 1e-4)
    yield Cell("offset 10⁸", ml.Variance(), 1.0, 0.003)
    yield Cell("offset 10⁴", ml.Variance(), 1.0, 0.003, float32=True)
    yield Cell("offset 10⁴", ml.CVaR(0.9), 1e4 + NORMAL_CVAR, 0.01, float32=True)
    spread = 2 * math.log(1.5) * 4 / 2.5 + 3 / math.sqrt(448)
    yield Cell("problem 18", ml.MeanPlusStd(3, of="g"), spread, 0.00898335, design=np.array([5.0]))


def _loose():
    """Targets at which a run is short, so that its error bar has least to go on."""
    yield Cell("call", ml.Mean(), CALL_MEAN, 0.1, is_loose=True)
    yield Cell("call", ml.MeanPlusStd(3), CALL_MEAN + 3 * CALL_STD, 0.2, is_loose=True)
    yield Cell("call", ml.Quantile(0.9), 3.1533785712, 0.15, is_loose=True)
    yield Cell("call", ml.CVaR(0.99), 7.2248580451, 0.15, is_loose=True)
    yield Cell("call", ml.Skewness(), CALL_SKEWNESS, 0.1, kind="tol", is_loose=True)
    yield Cell("call", ml.Kurtosis(), CALL_KURTOSIS, 0.3, is_loose=True)
    yield Cell("digital, Euler", ml.Mean(), DIGITAL, 0.02, kind="tol", is_loose=True)
    yield Cell("rare event", ml.Mean(), 1e-3, 1e-4, is_loose=True)
    yield Cell("lognormal", ml.Std(), LOGNORMAL_STD, 0.05, is_loose=True)
    yield Cell("crossing bias", ml.Mean(), 0.0, 0.01, is_loose=True)
    yield Cell("slow bias", ml.Probability(above=3), stats.norm.sf(3), 2e-4, is_loose=True)


def _other_methods():
    for method in (ml.ClassicMLMC(), ml.MonteCarlo()):
        yield Cell("call", ml.Mean(), CALL_MEAN, 0.005, method)
        yield Cell("call", ml.CVaR(0.9), CALL_CVAR, 0.02, method)
        yield Cell("lognormal", ml.Mean(), LOGNORMAL_MEAN, 0.01, method)
        yield Cell("digital, Euler", ml.Mean(), DIGITAL, 0.005, method, is_loose=True)
    method = ml.MultilevelQMC()
    yield Cell("call", ml.Mean(), CALL_MEAN, 5e-4, method)
    yield Cell("call", ml.CVaR(0.9), CALL_CVAR, 0.005, method)
    yield Cell("digital, Euler", ml.Mean(), DIGITAL, 0.003, method, is_loose=True)
    yield Cell("lognormal", ml.Mean(), LOGNORMAL_MEAN, 0.001, method)
    yield Cell("rare event", ml.Mean(), 1e-3, 2.5e-5, method)
    yield Cell("slow bias", ml.Mean(), 0.0, 0.003, method)
    yield Cell("offset 10⁴", ml.Variance(), 1.0, 0.003, method, float32=True)
    for method in (ml.MFMC(), ml.ACV(), ml.MLBLUE()):
        yield Cell("polynomials", ml.Mean(), 1 / 6, 2e-4, method)
        yield Cell("polynomials", ml.CVaR(0.8), (1 - 0.8**6) / 1.2, 0.002, method)
        yield Cell("polynomials", ml.Mean(), 1 / 6, 0.002, method, is_loose=True)
        yield Cell("lognormal ensemble", ml.Mean(), LOGNORMAL_MEAN, 0.005, method)
        yield Cell("jump ensemble", ml.Mean(), stats.norm.sf(2), 5e-4, method)
        yield Cell("offset ensemble", ml.CVaR(0.9), 1e4 + NORMAL_CVAR, 0.01, method, float32=True)
    method = ml.MultiIndex()
    yield Cell("two indices", ml.Mean(), 0.0, 0.004, method)
    yield Cell("two indices", ml.CVaR(0.9), NORMAL_CVAR, 0.02, method)
    yield Cell("two indices, jump", ml.Mean(), 0.5, 0.008, method, is_loose=True)


def _call_quantile(tau):
    return math.exp(-0.05) * 10 * (math.exp(0.03 + 0.2 * stats.norm.ppf(tau)) - 1)
