"""Each model against its known values, and the published level tables of the European call.

    python benchmarks/reference_values.py [tables] [options] [distribution] [pdes] [darcy] [rates]

A value passes within 3.5 of its reported RMSEs. Exits with 1 if any does not.
"""

import math
import sys

import jax
import numpy as np
from scipy.linalg import solve_banded

import jaxmlmc as ml
import jaxmlmc_models as models

LIMIT = 3.5
# From the R package mlmc: refinement, its samples, means and variances of the differences.
TABLES = {
    "euler": (4, 2e6, [10.209, 0.20971, 0.029164, 0.005803], [161.39, 4.4439, 1.0641, 0.27256]),
    "milstein": (2, 2e4, [10.133, 0.18339, 0.10178, 0.054679], [198.1, 0.1465, 0.041696, 0.012096]),
}


def report(name, value, exact, error):
    """Print a row for each entry, and return whether all pass."""
    passed = True
    for got, known, bar in zip(
        *np.broadcast_arrays(*np.atleast_1d(value, exact, error)), strict=True
    ):
        gap = abs(got - known)
        fine = gap <= LIMIT * bar + 1e-9
        print(
            f"{name:34}{got:12.6g}{known:12.6g}  ±{bar:8.2g}  {'ok' if fine else 'MISSED'}",
            flush=True,
        )
        passed &= bool(fine)
    return passed


def check(name, model, exact, rmse):
    result = ml.estimate(model, ml.Mean(), rmse=rmse, key=0, progress=False)
    return report(name, result.value, exact, result.rmse) and result.converged


def differences(samples, level):
    return np.asarray(samples.fine[level] - (samples.coarse[level] if level else 0))


def tables():
    count = 2_000_000
    for scheme, (refinement, published, means, variances) in TABLES.items():
        model = models.european_call(scheme=scheme, refinement=refinement)
        samples, scale = ml.sample(model, 0, (count,) * 4), math.sqrt(1 / count + 1 / published)
        for level in range(4):
            change = differences(samples, level)
            squares, name = (change - change.mean()) ** 2, f"{scheme}, level {level}"
            yield report(f"{name}, mean", change.mean(), means[level], change.std() * scale)
            yield report(
                f"{name}, variance", squares.mean(), variances[level], squares.std() * scale
            )


def asian_price(rate=0.05, volatility=0.2, cells=8000, steps=2000):
    """At the money, per unit of spot, for one year: Večeř's (2002) PDE by Crank–Nicolson."""
    z = np.linspace(-1, 1, cells + 1)
    u = np.maximum(z, 0)
    for step in range(steps):
        holding = -math.expm1(-rate * (step + 0.5) / steps) / rate
        c = (volatility * (holding - z) / (z[1] - z[0])) ** 2 / (4 * steps)
        c[[0, -1]] = 0
        bands = np.array([-np.roll(c, 1), 1 + 2 * c, -np.roll(c, -1)])
        u = solve_banded((1, 1), bands, u + c * np.pad(np.diff(u, 2), 1))
    return np.interp(-math.expm1(-rate) / rate - math.exp(-rate), z, u)


def options():
    prices = {
        models.european_call: 10.4505835722,
        models.asian_call: 100 * asian_price(),
        models.lookback_call: 17.2168022374,
        models.barrier_call: 9.9492703086,
        models.digital_call: 0.5323248155,
    }
    for option, price in prices.items():
        for scheme, refinement, accuracy in (("euler", 4, 3e-3), ("milstein", 2, 5e-4)):
            model = option(scheme=scheme, refinement=refinement)
            yield check(f"{option.__name__}, {scheme}", model, price, accuracy * price)


def distribution():
    known = {  # statistic, value, rmse
        "mean": (ml.Mean(), 1.0450583572, 2e-3),
        "std": (ml.Std(), 1.4719404091, 2e-3),
        "skewness": (ml.Skewness(), 1.7862812334, 1e-2),
        "kurtosis": (ml.Kurtosis(), 6.6447861691, 5e-2),
        "central moment 2": (ml.CentralMoment(2), 2.1666085680, 1e-2),
        "central moment 3": (ml.CentralMoment(3), 5.6966628884, 5e-2),
        "central moment 4": (ml.CentralMoment(4), 31.1919066408, 0.5),
        "P(Q > 0)": (ml.Probability(above=0.0), 1 - 0.4403823076, 2e-3),
        "CDF": (ml.CDF([1.0, 2.0, 4.0]), [0.6367562754, 0.7893454540, 0.9457612744], 2e-3),
        "PDF": (ml.PDF([1.0, 2.0, 4.0]), [0.1784892823, 0.1254000171, 0.0407120015], 3e-3),
        "characteristic function": (
            ml.CharacteristicFunction([0.5, 1.0]),
            [0.7263489097 + 0.3220051436j, 0.5027911696 + 0.2444594074j],
            2e-3,
        ),
    }
    for tau, quantile, cvar in (
        (0.3, 0.0, 1.4929405103),
        (0.7, 1.3735711561, 2.9149529488),
        (0.9, 3.1533785712, 4.4602975562),
        (0.95, 4.1079307274, 5.3376061780),
        (0.99, 6.0968149688, 7.2248580451),
    ):
        known[f"quantile {tau}"] = (ml.Quantile(tau), quantile, 2e-2)
        known[f"CVaR {tau}"] = (ml.CVaR(tau), cvar, 2e-2)
    model = models.european_call(spot=10.0)
    for name, (statistic, value, rmse) in known.items():
        result = ml.estimate(model, statistic, rmse=rmse, key=0, progress=False)
        yield report(name, result.value, value, result.rmse) and result.converged


def pdes():
    yield check("elliptic_1d", models.elliptic_1d(), 3.4171182494, 2e-3)
    yield check("parabolic_1d", models.parabolic_1d(), 4.1371339679, 5e-3)
    yield check("hyperbolic_1d", models.hyperbolic_1d(), 1.28046875, 2e-3)
    yield check(
        "credit_portfolio", models.credit_portfolio(output="default_fraction"), 0.0166999014, 1e-4
    )


def darcy():
    for field in ("karhunen-loeve", "circulant"):
        yield check(
            f"darcy log outflow, {field}",
            models.darcy(field=field, output="log_outflow"),
            0.0,
            3e-3,
        )


def rates():
    """The decay of the variances between two levels, beside the least that theory expects."""
    for name, model, level, count, theory in (
        ("european_call, euler", models.european_call(scheme="euler"), 5, 100_000, 1),
        ("european_call", models.european_call(), 5, 100_000, 2),
        ("asian_call", models.asian_call(), 5, 100_000, 2),
        ("lookback_call", models.lookback_call(), 5, 100_000, 2),
        ("barrier_call", models.barrier_call(), 5, 400_000, 1.5),
        ("digital_call", models.digital_call(), 5, 400_000, 1.5),
        ("elliptic_1d", models.elliptic_1d(), 3, 100_000, 4),
        ("parabolic_1d", models.parabolic_1d(), 2, 20_000, 4),
        ("hyperbolic_1d", models.hyperbolic_1d(), 2, 5_000, 2),
        ("credit_portfolio", models.credit_portfolio(), 2, 2_000, 3),
        ("darcy", models.darcy(), 2, 400, 2),
        ("darcy, circulant", models.darcy(field="circulant"), 2, 400, 2),
    ):
        samples = ml.sample(model, 0, (0,) * (level - 1) + (2, count, 2, count))
        coarse, fine = differences(samples, level), differences(samples, level + 2)
        alpha, beta = (np.log2(abs(f(coarse) / f(fine))) / 2 for f in (np.mean, np.var))
        print(f"{name:34}α = {alpha:4.1f}  β = {beta:4.1f}  (theory: β = {theory})", flush=True)
        yield beta > 0.8 * theory


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parts = {part.__name__: part for part in (tables, options, distribution, pdes, darcy, rates)}
    outcomes = [passed for name in sys.argv[1:] or parts for passed in parts[name]()]
    print(f"{sum(outcomes)} of {len(outcomes)} passed")
    sys.exit(0 if all(outcomes) else 1)
