"""The cost of the best plan for someone who knows the variances and the bias.

That knowledge comes from all runs of a calibration cell together.
"""

import collections
import itertools
import math

import jax
import numpy as np
from scipy import stats

import jaxmlmc as ml


def best_cost(cell, model, results):
    if isinstance(cell.method, ml.MFMC | ml.ACV | ml.MLBLUE):
        return _best_ensemble(cell, model)
    rows = collections.defaultdict(list)
    for row in (row for result in results for row in result.levels):
        rows[row.group].append(row)
    if isinstance(cell.method, ml.MultiIndex):
        sets = [[row.group for row in result.levels] for result in results]
        plans = {frozenset(g for g in s if sum(g[0]) <= top) for s in sets for top in range(12)}
    else:
        plans = _chains(rows, model.levels)
    price = _best_doublings if isinstance(cell.method, ml.MultilevelQMC) else _best_counts
    costs = []
    for plan in plans:
        terms = [rows[group] for group in plan]
        bias = 0 if model.levels else abs(cell.truth - sum(_pooled(t, "mean") for t in terms))
        if (variance := _allowed_variance(cell, bias)) > 0:
            costs.append(price(terms, variance))
    return min(costs, default=math.nan)


def _pooled(rows, field):
    values = [float(np.sum(getattr(row, field))) for row in rows]
    return np.average(values, weights=[row.samples for row in rows])


def _allowed_variance(cell, bias):
    if cell.kind == "rmse":
        return cell.target**2 - bias**2
    return (max(cell.target - bias, 0) / stats.norm.ppf(0.975)) ** 2


def _chains(groups, levels):
    """Consecutive levels from any base that was sampled."""
    for chain in ([group] for group in groups if len(group) == 1):
        while chain[-1] in groups:
            top = chain[-1][0]
            if levels is None or top == levels - 1:
                yield list(chain)
            chain.append((top + 1, top))


def _best_counts(terms, variance):
    return sum(math.sqrt(_pooled(t, "variance") * t[0].cost) for t in terms) ** 2 / variance


def _best_doublings(terms, variance):
    """A Sobol set's variance depends on its size, so choose among the sizes that runs ended on."""
    plans = [(0.0, 0.0)]
    for rows in terms:
        sizes = itertools.groupby(sorted(rows, key=lambda r: r.samples), lambda r: r.samples)
        options = [(n * rows[0].cost, _pooled(list(own), "variance") / n) for n, own in sizes]
        joined = sorted((c + more, v + added) for c, v in plans for more, added in options)
        plans = []
        for cost, total in joined:
            if total <= variance and (not plans or total < plans[-1][1]):
                plans.append((cost, total))
    return plans[0][0] if plans else math.inf


def _best_ensemble(cell, model):
    """The method's own allocation, given the covariance of two million samples' influences."""
    count, rng = 2_000_000, np.random.default_rng(0)
    inputs = {
        name: rng.random(count) if isinstance(given, ml.Uniform) else rng.standard_normal(count)
        for name, given in model.inputs.items()
    }
    with jax.enable_x64(True):
        outputs = np.array([model.simulate(k, inputs, None) for k in range(model.levels)], float)
    if isinstance(cell.statistic, ml.CVaR):
        tau = cell.statistic.tau
        outputs = np.maximum(outputs - np.quantile(outputs[-1], tau), 0) / (1 - tau)
    elif not isinstance(cell.statistic, ml.Mean):
        return math.nan
    costs = [model.cost(k) for k in range(model.levels)]
    return cell.method.allocate(np.cov(outputs), costs, std_error=cell.target).cost
