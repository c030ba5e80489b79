"""From a finished run to the `Result` that the user sees."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxmlmc._common.designs import without_fixed
from jaxmlmc._errors import BudgetError
from jaxmlmc._status import Status
from jaxmlmc.methods.core._estimate import Estimate
from jaxmlmc.methods.core._linearization import Linearization, LinearizedStatistic
from jaxmlmc.methods.core._method import Method
from jaxmlmc.methods.core._plan import SamplePlan
from jaxmlmc.methods.core._state import EstimatorState, Outcome
from jaxmlmc.methods.core._stop import Stop
from jaxmlmc.report._result import Level, Result
from jaxmlmc.report._warnings import describe_doubts, describe_misses
from jaxmlmc.statistics._pure import undefined


class Shaper:
    """Gives arrays over entries the shapes that the user expects. No `names` is one statistic."""

    def __init__(
        self, linearization: Linearization, names: Sequence[Any] | None, design: Any
    ) -> None:
        self._linearization, self._names, self._design = linearization, names, design

    def named(self, values: Sequence[Any]) -> Any:
        return values[0] if self._names is None else dict(zip(self._names, values, strict=True))

    def __call__(self, entries: np.ndarray, polish: bool = False) -> Any:
        parts = zip(self._linearization.parts, self._linearization.split(entries), strict=True)
        return self.named([self._shape(part, own, polish) for part, own in parts])

    def _shape(self, part: LinearizedStatistic, entries: np.ndarray, polish: bool) -> Any:
        array = (entries if np.iscomplexobj(part.value) else entries.real).reshape(
            part.bound.points.shape
        )
        if polish:
            array = part.bound.statistic._polish(array, np)
        if not part.bound.statistic._is_gradient:
            return _unwrapped(array)
        leaves, structure = jax.tree.flatten(self._design)
        pieces = np.split(array, np.cumsum([leaf.size for leaf in leaves])[:-1], axis=-1)
        shaped = (
            x.reshape(array.shape[:-1] + leaf.shape) for x, leaf in zip(pieces, leaves, strict=True)
        )
        return without_fixed(jax.tree.unflatten(structure, map(_unwrapped, shaped)))


def _unwrapped(array: np.ndarray) -> Any:
    return array.item() if array.ndim == 0 else np.array(array)


def make_result(
    outcome: Outcome, names: Sequence[Any] | None, method: Method, confidence: float
) -> Result:
    state, stopped = outcome
    estimate, store = state.estimate, state.store
    if estimate is None:
        kind = BudgetError if state.goal.is_limited else ValueError
        raise kind(f"There is no estimate yet. {stopped}")
    linearization = estimate.linearization
    for part in linearization.parts:
        if not np.isfinite(part.value).all():
            if not part.doubts:
                raise ValueError(undefined(part.bound.statistic))
            kind = BudgetError if state.goal.is_limited else ValueError
            raise kind(f"No estimate yet: {part.doubts[0]}. {stopped or ''}")
    shape = Shaper(linearization, names, store.job.design)
    std_error = np.where(
        linearization.each([bool(p.doubts) for p in linearization.parts]),
        np.inf,
        estimate.std_error,
    )
    misses = describe_misses(state, estimate, stopped)
    notes = estimate.notes
    if stopped is not None and stopped.status is Status.CONVERGED:
        notes = (*notes, str(stopped))
    rows = []
    for term in estimate.terms:
        mean, variance, kurtosis, count = linearization.moments(term)
        group = term.stream.group
        cost = store.cost(term.stream)
        rows.append(
            Level(
                group[0],
                group,
                term.weights,
                count,
                cost,
                *map(shape, (_level_mean(estimate, term, mean), variance, kurtosis)),
            )
        )
    depths = [int(np.max(row.level)) for row in rows]
    plan = np.bincount(depths, [row.samples for row in rows])
    return Result(
        value=shape(linearization.value, polish=True),
        rmse=shape(np.hypot(estimate.bias, std_error)),
        bias=shape(estimate.bias),
        std_error=shape(std_error),
        points=shape.named(
            [getattr(part.bound.statistic, "points", None) for part in linearization.parts]
        ),
        converged=not misses,
        plan=tuple(map(int, plan)),
        cost=store.spent,
        levels=tuple(rows),
        failures=sum(len(held.failed) for held in store.by_stream.values()),
        statistic=shape.named([repr(part.bound.statistic) for part in linearization.parts]),
        method=repr(method),
        warnings=(*misses, *describe_doubts(state, estimate)),
        notes=notes,
        _dof=shape(estimate.dof),
        _confidence=confidence,
        _details=estimate.details,
        _sample_plan=SamplePlan(
            tuple(row.samples for row in rows),
            tuple(row.cost for row in rows),
            estimate.terms,
            method,
        ),
        status=_status(state, estimate, stopped),
    )


def result_so_far(
    state: EstimatorState, names: Sequence[Any] | None, method: Method, confidence: float
) -> Result | None:
    """The last whole round of a run that was interrupted, or None if there was none."""
    stop = Stop(Status.STOPPED, "The run was interrupted.")
    try:
        result = make_result(Outcome(state, stop), names, method, confidence)
    except ValueError:
        return None
    if not result.converged:
        return result
    # The loop had not yet accepted this estimate, whatever its error bar says.
    warnings = (str(stop), *result.warnings)
    return dataclasses.replace(result, converged=False, status=stop.status, warnings=warnings)


def _status(state: EstimatorState, estimate: Estimate, stopped: Stop | None) -> Status:
    if stopped is None or state.goal.is_met(estimate):
        return Status.CONVERGED
    return stopped.status


def _level_mean(estimate: Estimate, term: Any, mean: np.ndarray) -> np.ndarray:
    """The term's part of the value. The base takes what the others leave, so that they add up."""
    if term != estimate.terms[0]:
        return mean
    others = (estimate.linearization.moments(other).mean for other in estimate.terms[1:])
    return estimate.linearization.value - sum(others)
