"""Do the error bars hold? Repeats each estimate over many keys, against a known answer.

python benchmarks/calibration.py [--keys 200] [--only TEXT] [--write]
"""

import argparse
import collections
import dataclasses
import functools
import math
import time
import warnings
from typing import Any

import hard_cases as hard
import jax
import numpy as np
import qmcpy_call
from pages import replace_table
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
    "staircase": hard.staircase,
    "two indices": hard.two_indices,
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

    @property
    def name(self):
        model = self.model + ", float32" * self.float32
        method = type(self.method or ml.ContinuationMLMC()).__name__
        statistic = repr(self.statistic).replace(", tail='upper'", "")
        return [model, f"`{statistic}`", method, f"{self.kind} {self.target:g}"]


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


def cells():
    for float32 in (False, True):
        yield from (Cell("call", *row, float32=float32) for row in CALL)
    yield Cell("call", ml.Mean(), CALL_MEAN, 0.1)
    yield Cell("call", ml.MeanPlusStd(3), CALL_MEAN + 3 * CALL_STD, 0.2)
    yield Cell("call", ml.Quantile(0.9), 3.1533785712, 0.15)
    yield Cell("call", ml.CVaR(0.99), 7.2248580451, 0.15)
    yield Cell("call", ml.Skewness(), 1.7862812334, 0.03)
    yield Cell("call", ml.Kurtosis(), 6.6447861691, 0.3)
    yield Cell("call", ml.Quantile(0.3), 0.0, 0.01)
    yield Cell("call", ml.Quantile(0.45), _call_quantile(0.45), 0.01)
    yield Cell("call", ml.CVaR(0.3), 1.4929405103, 0.01)
    yield Cell("call", ml.Probability(above=0), 1 - 0.4403823076, 0.003)
    yield Cell("call", ml.CDF(2), 0.7893454540, 0.002)
    yield Cell("call", ml.PDF(2), 0.1254000171, 0.002)
    yield Cell("call", ml.Gradient(ml.Mean()), -DIGITAL, 0.003, design=10.0)
    for statistic, truth, target in (CALL[k] for k in (0, 2, 4, 5)):
        yield Cell("call", statistic, truth, 3 * target, kind="tol")
    yield Cell("call", ml.Skewness(), 1.7862812334, 0.1, kind="tol")
    yield Cell("digital", ml.Mean(), DIGITAL, 0.003, kind="tol")
    yield Cell("digital, Euler", ml.Mean(), DIGITAL, 0.02, kind="tol")
    yield Cell("digital, Euler", ml.Mean(), DIGITAL, 0.003)
    yield Cell("call, Euler", ml.Mean(), CALL_MEAN, 0.003)
    yield Cell("lognormal", ml.Mean(), math.exp(0.5), 0.01)
    yield Cell("lognormal", ml.Std(), math.sqrt(math.e * (math.e - 1)), 0.05)
    yield Cell("lognormal", ml.CVaR(0.95), hard.lognormal_cvar(0.95), 0.1)
    yield Cell("Pareto 3", ml.Mean(), 1.5, 0.01)
    yield Cell("Pareto 1.5", ml.Mean(), 3.0, 0.1)
    for name in ("slow bias", "alternating bias", "crossing bias"):
        yield Cell(name, ml.Mean(), 0.0, 0.01)
    yield Cell("offset 10⁸", ml.Variance(), 1.0, 0.01)
    yield Cell("offset 10⁴", ml.Variance(), 1.0, 0.01, float32=True)
    yield Cell("offset 10⁴", ml.CVaR(0.9), 1e4 + 1.7549833193, 0.01, float32=True)
    yield Cell("rare event", ml.Mean(), 1e-3, 1e-4)
    yield Cell("slow bias", ml.Probability(above=3), stats.norm.sf(3), 2e-4)
    yield Cell("staircase", ml.Quantile(0.7), 1.0, 0.05)
    yield Cell("staircase", ml.CDF(0), stats.norm.cdf(0.5), 0.005)
    spread = 2 * math.log(1.5) * 4 / 2.5 + 3 / math.sqrt(448)
    yield Cell("problem 18", ml.MeanPlusStd(3, of="g"), spread, 0.00898335, design=np.array([5.0]))
    for method in (ml.ClassicMLMC(), ml.MonteCarlo()):
        yield Cell("call", ml.Mean(), CALL_MEAN, 0.01, method)
        yield Cell("call", ml.CVaR(0.9), 4.4602975562, 0.04, method)
        yield Cell("digital, Euler", ml.Mean(), DIGITAL, 0.005, method)
    yield Cell("call", ml.Mean(), CALL_MEAN, 0.002, ml.MultilevelQMC())
    yield Cell("call", ml.CVaR(0.9), 4.4602975562, 0.02, ml.MultilevelQMC())
    for method in (ml.MFMC(), ml.ACV(), ml.MLBLUE()):
        yield Cell("polynomials", ml.Mean(), 1 / 6, 0.002, method)
        yield Cell("polynomials", ml.CVaR(0.8), (1 - 0.8**6) / 1.2, 0.01, method)
    yield Cell("two indices", ml.Mean(), 0.0, 0.02, ml.MultiIndex())


def _call_quantile(tau):
    return math.exp(-0.05) * 10 * (math.exp(0.03 + 0.2 * stats.norm.ppf(tau)) - 1)


@functools.cache
def model_of(name):
    return MODELS[name]()


def best_cost(cell, results):
    """The cost of the best plan on consecutive levels, from the variances of all runs together."""
    rows = collections.defaultdict(list)
    for row in (row for result in results for row in result.levels):
        rows[row.group].append(row)

    def pooled(group, field):
        values = [float(np.sum(getattr(row, field))) for row in rows[group]]
        return np.average(values, weights=[row.samples for row in rows[group]])

    closed = model_of(cell.model).levels
    z = stats.norm.ppf(0.975)
    costs = []
    for base in (group[0] for group in list(rows) if len(group) == 1):
        chain = [(base,)]
        while chain[-1] in rows:
            bias = 0 if closed else abs(cell.truth - sum(pooled(group, "mean") for group in chain))
            room = cell.target**2 - bias**2 if cell.kind == "rmse" else (cell.target - bias) / z
            room = room if cell.kind == "rmse" else room * abs(room)
            hardness = sum(math.sqrt(pooled(g, "variance") * pooled(g, "cost")) for g in chain)
            if room > 0 and (not closed or chain[-1][0] == closed - 1):
                costs.append(hardness**2 / room)
            chain.append((chain[-1][0] + 1, chain[-1][0]))
    return min(costs, default=math.nan)


def study(cell, keys):
    with jax.enable_x64(not cell.float32), warnings.catch_warnings():
        warnings.simplefilter("ignore", ml.AccuracyWarning)
        arguments = {cell.kind: cell.target, "method": cell.method, "design": cell.design}
        results = [
            ml.estimate(model_of(cell.model), cell.statistic, key=k, **arguments) for k in keys
        ]
    errors = np.array([np.sum(result.value) - cell.truth for result in results])
    if cell.kind == "tol":
        ratio, covered = "", np.abs(errors) <= cell.target
    else:
        ratio = f"{np.sqrt(np.mean(errors**2)) / cell.target:.2f}"
        covered = [low <= cell.truth <= high for low, high in (r.interval() for r in results)]
    cost = np.mean([result.cost for result in results])
    is_chain = isinstance(cell.method, ml.ClassicMLMC | ml.MonteCarlo | None)
    best = best_cost(cell, results) if is_chain else math.nan
    over = f"{cost / best:.2f}" if best > 30 else "–"  # A smaller plan is all pilot.
    warned = np.mean([bool(result.warnings) for result in results])
    return [ratio or "–", f"{np.mean(covered):.3f}", over, f"{warned:.0%}"]


def peer_rows(keys, only):
    """QMCPy's rules for the mean of the call. They report no interval."""
    for rule in ("CubMLMC", "CubMLMCCont", "CubMLQMC", "CubMLQMCCont"):
        name = ["call", "mean", f"QMCPy `{rule}`", "rmse 0.005"]
        if any(text in " ".join(name) for text in only):
            errors = np.array([qmcpy_call.solve(rule, 0.005, key, 10) - CALL_MEAN for key in keys])
            yield [*name, f"{np.sqrt(np.mean(errors**2)) / 0.005:.2f}", "–", "–", "–"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keys", type=int, default=200)
    parser.add_argument("--first-key", type=int, default=0)
    parser.add_argument("--only", nargs="*", default=[""], help="rows that hold any of these texts")
    parser.add_argument("--write", action="store_true", help="put the table in docs/error-bars.md")
    args = parser.parse_args()
    keys, rows = range(args.first_key, args.first_key + args.keys), []
    for cell in cells():
        if any(text in " ".join(cell.name) for text in args.only):
            began = time.process_time()
            rows.append(cell.name + study(cell, keys))
            print(" | ".join(rows[-1]), f"({time.process_time() - began:.0f} s)", flush=True)
    for row in peer_rows(keys, args.only):
        rows.append(row)
        print(" | ".join(row), flush=True)
    if args.write:
        header = ["Model", "Statistic", "Method", "Target", "RMSE", "Coverage", "Cost", "Warned"]
        replace_table("error-bars.md", "calibration", header, rows)


if __name__ == "__main__":
    main()
