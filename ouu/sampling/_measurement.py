"""Measuring the sampled constraints at one point, from samples that no search has seen."""

import dataclasses
import math
import warnings

import numpy as np

import jaxmlmc as ml
from ouu.problem._few_samples import tail_of
from ouu.report._stops import Halt
from ouu.sampling._sample_average import SampleAverage
from ouu.sampling._thin_tails import TailBound, cvar_bound, quantile_bound

_ENOUGH_IN_TAIL = 24  # `jaxmlmc.estimate` gives an error bar from 20 on, and keeps some in hand.
_LEAST_OUTPUTS = 4
_LOOKOUT_SHARE = 0.3  # of the cost so far, for an event that the first samples have not shown
_LEAST_REPLICATES = 24


@dataclasses.dataclass(frozen=True)
class Measurement:
    """Each constraint's row and its error. Only the entries of sampled ones have a meaning.

    Attributes:
        is_proven: Whether the value plus its margin is a bound that holds at the confidence.
    """

    values: np.ndarray
    errors: np.ndarray
    is_proven: np.ndarray


def measure_constraints(
    average: SampleAverage,
    point: np.ndarray,
    targets: dict[int, float] | None,
    cost: float,
    seconds: float,
) -> Measurement:
    """To the RMSE that `targets` give each statistic, or without them for all of `cost`."""
    first = len(average.problem.objectives)
    statistics = {k: x for k, x in average.problem.statistics.items() if k >= first}
    rarest = min(map(tail_of, statistics.values()))
    if rarest < 1 and cost < average.samples.cost_of(_ENOUGH_IN_TAIL / rarest):
        return _from_outputs(average, point, statistics, cost)
    rmse = None if targets is None else {k: targets[k] for k in statistics}
    estimator = average.estimator
    if rarest == 1 and (replicates := _replicates(average, cost, targets is not None)):
        estimator = dataclasses.replace(estimator, method=ml.MultilevelQMC(replicates))
    estimate = estimator.estimate(statistics, average.space.design(point), rmse, cost, seconds)
    errors = average.rows.gather(estimate.rmse)
    is_blind = np.any(average.with_unseen_events(errors, estimate) > errors)
    more = min(cost - estimate.cost, _LOOKOUT_SHARE * average.budget.spent)
    if is_blind and more > estimate.cost:
        estimate = estimator.estimate(statistics, average.space.design(point), None, more, seconds)
    errors = average.with_unseen_events(average.rows.gather(estimate.rmse), estimate)[first:]
    return Measurement(average.rows.values(estimate.value)[first:], errors, np.isfinite(errors))


def _replicates(average: SampleAverage, cost: float, has_target: bool) -> int:
    """How many Sobol sets of one size use up `cost`, or 0 if random samples are to serve.

    Their error is far smaller for a smooth output, and no larger for any other.
    """
    samples, session = average.samples, average.estimator.session
    levels, planning = session.model.levels, samples.stage.planning
    if levels is None or planning is None or average.estimator.method is not None:
        return 0
    if levels > 1:  # The first points on each level must cost little beside the search.
        may_choose = has_target and session.may_choose_inputs(planning.sample_plan)
        if not may_choose or session.model.cost is None:
            return 0
        first = session.plan_cost([16 * _LEAST_REPLICATES] * levels)
        return _LEAST_REPLICATES if first <= min(average.budget.spent, cost) / 2 else 0
    if not samples.is_stratified:
        return 0
    count = min(cost / samples.cost_of(1), 2**40)
    if count < 4 * _LEAST_REPLICATES:
        return 0
    return int(count / 2 ** math.floor(math.log2(count / _LEAST_REPLICATES)))


def _from_outputs(
    average: SampleAverage, point: np.ndarray, statistics: dict[int, ml.Statistic], cost: float
) -> Measurement:
    """For a tail that `cost` leaves too thin, from plain samples of the finest level so far."""
    session, rows, planning = (
        average.estimator.session,
        average.rows,
        average.samples.stage.planning,
    )
    assert planning is not None
    model, finest = session.model, planning.levels[-1]
    level = len(planning.plan) - 1 if model.levels is None else model.levels - 1
    each = finest.cost if model.cost is None else session.plan_cost([0] * level + [4]) / 4
    if cost < _LEAST_OUTPUTS * each:
        raise Halt(average.budget.shortage())
    key = average.estimator.randomness.fresh_key()
    outputs = session.outputs(average.space.design(point), key, level, int(cost / each))

    values, errors, is_proven = np.zeros(len(rows)), np.zeros(len(rows)), np.ones(len(rows), bool)
    starts = np.cumsum([0, *rows.sizes])
    for row in np.flatnonzero(np.isin(rows.quantity, list(statistics))):
        index, sign = rows.quantity[row], rows.sign[row]
        statistic, entry = statistics[index], rows.entry[row] - starts[index]
        confidence = average.problem.constraints[index - len(average.problem.objectives)].confidence
        bound = _bound(
            statistic, outputs, entry, sign, 0.5 if rows.is_equality[row] else confidence
        )
        if bound is None:
            value, errors[row] = _plain_estimate(statistic, outputs, entry)
            values[row], is_proven[row] = sign * value, np.isfinite(errors[row])
        else:  # The margin that will be added is in the bound already.
            errors[row], is_proven[row] = bound.scale / 2, bound.is_proven
            values[row] = bound.value - rows.safety_factor[row] * errors[row]
    own = average.constraint_rows
    values -= rows.sign * rows.limit
    # Nothing here bounds the bias of a level that is not the truth.
    return Measurement(values[own], errors[own], is_proven[own] & (model.levels is not None))


def _bound(
    statistic: ml.Statistic,
    outputs: dict[str | None, np.ndarray],
    entry: int,
    sign: float,
    confidence: float,
) -> TailBound | None:
    """On `sign` times an entry of the statistic. None if that is not a tail's far side."""
    if not isinstance(statistic, ml.Quantile | ml.CVaR):
        return None
    output = outputs[statistic.of]
    signed = sign * output.reshape(-1, output.shape[-1])[entry].astype(float)
    if isinstance(statistic, ml.Quantile):
        return quantile_bound(signed, statistic.tau if sign > 0 else 1 - statistic.tau, confidence)
    if (statistic.tail == "upper") == (sign > 0):
        return cvar_bound(signed, statistic.tau, confidence)
    return None


def _plain_estimate(
    statistic: ml.Statistic, outputs: dict[str | None, np.ndarray], entry: int
) -> tuple[float, float]:
    named = {name: np.moveaxis(x, -1, 0) for name, x in outputs.items() if name is not None}
    samples = ml.Samples.from_arrays([named or np.moveaxis(outputs[None], -1, 0)])
    with warnings.catch_warnings(action="ignore", category=ml.AccuracyWarning):
        return np.ravel(statistic(samples))[entry], np.ravel(statistic.std_error(samples))[entry]
