"""The figures that are reported. The best of many noisy estimates is biased, so these are fresh."""

import dataclasses
from typing import Any

import numpy as np

import jaxmlmc as ml
from ouu.problem._constraint import describe_limits, label
from ouu.problem._iterate import Iterate
from ouu.problem._problem import Problem
from ouu.problem._rows import Rows, lay_out, violations
from ouu.report._records import ConstraintEstimate
from ouu.report._stops import LIMITS, Halt, Stop
from ouu.report._text import with_error
from ouu.sampling._sample_average import SampleAverage
from ouu.validation._placement import Placement

_CONTRADICTION = 3.5  # errors beyond a limit
_CHANCE_ACCURACY = 0.05  # the RMSE of a chance constraint's reported probability, over its limit


@dataclasses.dataclass(frozen=True)
class FinalEstimate:
    """The objectives' values and errors in the user's terms, and a verdict on each constraint.

    Attributes:
        is_beyond_limits: Whether a constraint is not met, and its estimate breaks its limit too.
        shortfall: Why the estimate has missed its target, if it has.
        warnings: What else the estimate has to say.
    """

    point: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    constraints: tuple[ConstraintEstimate, ...]
    is_beyond_limits: bool
    shortfall: Stop | None
    warnings: tuple[str, ...]

    @property
    def feasible(self) -> bool:
        return all(each.satisfied for each in self.constraints)

    def infeasibility(self, shortage: Stop) -> Stop | None:
        """Which constraints are not met, if any. `shortage` says why there were no more samples."""
        if self.feasible:
            return None
        details = "; ".join(
            f"{each.name} is {with_error(each.value, each.rmse)}, and must be {each.limits}"
            for each in self.constraints
            if not each.satisfied
        )
        if self.is_beyond_limits or shortage.status is ml.Status.OUT_OF_REACH:
            return Stop.of(ml.Status.INFEASIBLE, details=details)
        return shortage.after(
            "The design meets its constraints as far as the samples tell, but they are too few to "
            f"show that at the confidence asked for: {details}."
        )


def estimate_afresh(
    average: SampleAverage,
    asked: Problem,
    placement: Placement,
    targets: dict[int, float] | None,
    cost: float,
    seconds: float,
    key: int | None = None,
) -> FinalEstimate:
    """Estimate what the user asked for at a point, to `targets` or else for `cost`."""
    point, first = placement.point, len(asked.objectives)
    values: dict[int, Any] = asked.call_functions(average.space.design(point))
    errors: dict[int, Any] = {k: np.zeros_like(value) for k, value in values.items()}
    shortfall = None
    warnings: tuple[str, ...] = ()
    unseen = np.zeros(len(average.rows))
    if asked.statistics:
        rmse = None
        if targets is not None:
            rmse = {k: _in_asked_units(average, asked, k, target) for k, target in targets.items()}
        try:
            fresh = average.estimate(asked.statistics, point, rmse, cost, seconds, key)
        except Halt as halt:
            for k in asked.statistics:
                values[k] = np.full(average.rows.shapes[k], np.nan)
                errors[k] = np.full(average.rows.shapes[k], np.inf)
            if first == 1:
                values[0] = asked.signs[0] * placement.objective
            shortfall = halt.stop.after(
                "Nothing was left for a final estimate, so the errors are unknown."
            )
        else:
            values.update(fresh.value)
            errors.update(fresh.rmse)
            unseen = average.with_unseen_events(np.zeros(len(average.rows)), fresh)
            warnings = tuple(fresh.warnings)
            if not fresh.converged:  # Its first warning then gives the reason.
                shortfall = Stop(fresh.status, f"In the final estimate, {warnings[0]}")
                if fresh.status in LIMITS:  # It would name its own share as the limit.
                    shortfall = average.budget.shortage().after(
                        "In the final estimate, samples were too few for the accuracy asked for."
                    )
                warnings = warnings[1:]

    rows = lay_out(asked, values)
    row_errors = rows.gather(errors)
    row_errors = np.where(row_errors <= 1e-6 * unseen, unseen, row_errors)
    is_met = _judge_constraints(average, asked, placement, rows, rows.values(values), row_errors)
    fresh_misses = violations(rows.values(values)[first:], placement.is_equality)
    # Where nothing was left for fresh samples, the placement has the last word.
    is_beyond = np.where(np.isnan(fresh_misses), ~placement.is_met, fresh_misses > 0)
    is_beyond |= _is_measured_beyond(average, placement)
    return FinalEstimate(
        point=point,
        values=rows.gather(values)[:first],
        errors=rows.gather(errors)[:first],
        constraints=_constraint_estimates(asked, rows, values, errors, is_met),
        is_beyond_limits=bool(np.any(is_beyond & ~is_met)),
        shortfall=shortfall,
        warnings=warnings,
    )


def as_searched(average: SampleAverage, iterate: Iterate, is_safe: bool) -> FinalEstimate:
    """An iterate's own figures, for a run that may draw no more samples."""
    rows, problem = average.rows, average.problem
    errors = iterate.errors
    if average.samples.stage.is_nominal and not is_safe:
        errors = np.where(rows.is_sampled, np.inf, errors)

    def by_quantity(row_values: np.ndarray) -> dict[int, np.ndarray]:
        entries = np.full(sum(rows.sizes), np.nan)
        entries[rows.entry] = row_values
        parts = np.split(entries, np.cumsum(rows.sizes)[:-1])
        return {k: part.reshape(rows.shapes[k]) for k, part in enumerate(parts)}

    values, errors_by_quantity = (
        by_quantity(rows.sign * iterate.values + rows.limit),
        by_quantity(errors),
    )
    is_within = violations(iterate.values[1:], average.is_equality) <= 0
    is_met = (is_within | is_safe) & ~average.is_sampled
    return FinalEstimate(
        point=iterate.point,
        values=rows.gather(values)[:1],
        errors=errors[:1],
        constraints=_constraint_estimates(problem, rows, values, errors_by_quantity, is_met),
        is_beyond_limits=not (is_safe or is_within.all()),
        shortfall=None,
        warnings=(),
    )


def _constraint_estimates(
    problem: Problem, rows: Rows, values: dict[int, Any], errors: dict[int, Any], is_met: np.ndarray
) -> tuple[ConstraintEstimate, ...]:
    first = len(problem.objectives)
    return tuple(
        ConstraintEstimate(
            name=label(constraint.statistic),
            limits=describe_limits(constraint),
            value=_float_or_array(values[k]),
            rmse=_float_or_array(errors[k]),
            satisfied=bool(is_met[rows.quantity[first:] == k].all()),
        )
        for k, constraint in enumerate(problem.constraints, first)
    )


def _judge_constraints(
    average: SampleAverage,
    asked: Problem,
    placement: Placement,
    rows: Rows,
    values: np.ndarray,
    errors: np.ndarray,
) -> np.ndarray:
    """Whether each constraint's row is met.

    It is, if the placement met it and the fresh samples do not contradict that. It also is, if the
    fresh samples alone keep its margin.
    """
    own = average.constraint_rows
    fresh_values, fresh_errors = values[own], errors[own]
    has_same_units = np.array(
        [asked.quantities[k] is average.problem.quantities[k] for k in rows.quantity[own]], bool
    )
    doubt = np.hypot(fresh_errors, np.where(has_same_units, placement.errors, fresh_errors))
    slack = np.where(has_same_units, np.maximum(placement.slack, 0), 0.0)
    rounding = 8 * average.space.precision * np.abs(rows.limit[own])
    allowed = _CONTRADICTION * doubt + slack + np.where(rows.is_sampled[own], rounding, 0.0)
    is_contradicted = violations(fresh_values, placement.is_equality) > allowed
    with np.errstate(invalid="ignore"):
        keeps_margin = fresh_values + rows.safety_factor[own] * fresh_errors <= 0
    return (placement.is_met & placement.is_proven & ~is_contradicted) | (
        ~placement.is_equality & keeps_margin & ~_is_measured_beyond(average, placement)
    )


def _is_measured_beyond(average: SampleAverage, placement: Placement) -> np.ndarray:
    """Whether the placement's own samples, which are often the more, show a limit to be broken."""
    margins = average.rows.safety_factor[average.constraint_rows] * placement.errors
    misses = violations(placement.constraints - margins, placement.is_equality)
    return ~placement.is_met & (misses > placement.errors)


def _in_asked_units(average: SampleAverage, asked: Problem, index: int, target: float) -> float:
    """A chance constraint was searched as a quantile, so its target has the wrong units."""
    searched = average.problem.quantities[index]
    if asked.quantities[index] is searched:
        return target
    assert isinstance(searched, ml.Quantile)
    return _CHANCE_ACCURACY * min(searched.tau, 1 - searched.tau)


def _float_or_array(value: Any) -> float | np.ndarray:
    return float(value) if np.ndim(value) == 0 else np.array(value)
