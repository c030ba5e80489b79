"""From where a search has arrived to the figures that are reported, and to the verdict on them."""

import dataclasses
import math

import numpy as np

import jaxmlmc as ml
from ouu._course import Arrival
from ouu.problem._iterate import Iterate
from ouu.problem._problem import Problem
from ouu.report._stops import LIMITS, Stop, summarize
from ouu.sampling._budget import Budget
from ouu.sampling._sample_average import SampleAverage
from ouu.sampling._targets import FINAL_SHARE, Targets
from ouu.validation._final_estimate import FinalEstimate, as_searched, estimate_afresh
from ouu.validation._margins import move_to_margins
from ouu.validation._placement import Placement
from ouu.validation._safe_designs import SafeDesigns

_MOST_FINAL_SHARE = 0.3  # of a budget without `tol`, if the search has left so much
# Of the final estimate's cost, for a design to fall back on: if the margins were met, and if not.
_FALLBACK_SHARE, _LIKELY_FALLBACK_SHARE = 0.2, 0.5
_MISLED = 5.0  # errors between the search's value and the fresh one
_CLEARLY_WORSE = 3.0  # errors
_KEPT_START = "The design that the search ended at proved worse than x0, so this is x0."
_FELL_BACK = "The design that the search ended at proved infeasible, so this is an earlier one."


@dataclasses.dataclass(frozen=True)
class Ending:
    """How a leg has ended.

    Attributes:
        noise: The largest gap that sampling explains.
        is_doubted: Whether the samples after the search have contradicted its own.
    """

    arrival: Arrival
    final: FinalEstimate
    gap: float = math.inf
    noise: float = 0.0
    is_doubted: bool = False


def validate(
    average: SampleAverage, asked: Problem, arrival: Arrival, targets: Targets, safe: SafeDesigns
) -> Ending:
    """Move the design to its margins and estimate it afresh. If it is infeasible, fall back."""
    budget, iterate, verdict = average.budget, arrival.iterate, arrival.verdict
    lost = verdict.gap if math.isfinite(verdict.gap) else 0.0
    placement = move_to_margins(average, targets, iterate, 1 - FINAL_SHARE, lost, safe.designs)
    rmse = None if targets.fills_budget else targets.for_statistics(iterate, gap=lost)

    def estimate(placement: Placement, share: float) -> FinalEstimate:
        cost = budget.cost_left(1.0)
        if targets.tol is None:
            cost = min(cost, _MOST_FINAL_SHARE * budget.total)
        return estimate_afresh(average, asked, placement, rmse, share * cost, budget.time_left(1.0))

    kept = 0.0
    if safe.designs and not placement.is_met.all():
        kept = _LIKELY_FALLBACK_SHARE
    elif safe.designs and average.is_sampled.any():
        kept = _FALLBACK_SHARE
    start = safe.start
    if (
        start is not None
        and average.is_sampled.any()
        and _is_worse(placement.objective, iterate.errors[0], start)
    ):
        # Margins that wide are dearer than the start, which may be safe as it is.
        other = estimate(Placement.unmeasured(average, start), _LIKELY_FALLBACK_SHARE)
        if other.feasible or not (other.is_beyond_limits or placement.is_met.all()):
            return Ending(arrival, _noted(other, _KEPT_START))
    final = estimate(placement, 1 - kept)
    fallbacks = safe.after_failure_of(iterate) if final.is_beyond_limits else []
    for design in fallbacks:
        is_last = design is fallbacks[-1]
        other = estimate(Placement.unmeasured(average, design), 1.0 if is_last else 0.5)
        if not other.is_beyond_limits:
            return Ending(
                arrival, _noted(other, _FELL_BACK), is_doubted=bool(average.is_sampled.any())
            )
    value = asked.signs[0] * final.values[0]
    if (
        start is not None
        and not average.is_sampled.any()
        and _is_worse(value, final.errors[0], start)
    ):
        return Ending(
            arrival, _noted(as_searched(average, start, True), _KEPT_START), is_doubted=True
        )

    surprise = _surprise(average, iterate, placement.objective, final, targets.tolerance)
    gap = max(verdict.gap + placement.loss, surprise)
    noise = verdict.noise + 4 * targets.tolerance + 2 * (placement.margin_loss + final.errors[0])
    is_lost_in_move = targets.tol is not None and verdict.gap <= targets.tol < gap
    is_doubted = surprise > 0 or (is_lost_in_move and bool(average.is_sampled.any()))
    return Ending(arrival, final, gap, noise, is_doubted)


def _is_worse(objective: float, error: float, start: Iterate) -> bool:
    allowed = _CLEARLY_WORSE * np.hypot(error, start.errors[0]) + 1e-5 * abs(start.values[0])
    return bool(objective > start.values[0] + allowed)


def _noted(final: FinalEstimate, warning: str) -> FinalEstimate:
    return dataclasses.replace(final, warnings=(warning, *final.warnings))


def judge(ending: Ending, targets: Targets, budget: Budget) -> tuple[ml.Status, list[str]]:
    """The run's status, and the warnings that say why it did not converge."""
    final, stop, tol = ending.final, ending.arrival.stop, targets.tol
    shortage = budget.shortage()
    if budget.is_limited:
        shortage = budget.last_word(shortage.status)
    is_within = math.isfinite(ending.gap) and ending.gap <= (tol or ending.noise)
    if stop is not None and stop.status in LIMITS:
        stop = None if is_within else budget.last_word(stop.status)
    if stop is not None:
        stop = stop.after("The search did not converge, and this is the best design so far.")

    shortfall = targets.shortfall or final.shortfall
    if shortfall is None and tol is not None and final.errors[0] > 1.001 * tol:
        shortfall = shortage.after(f"The objective's error is above tol={tol:g}.")
    if not is_within and targets.shortfall is None and not final.is_beyond_limits:
        cause = shortage if budget.is_limited and not ending.arrival.has_stalled else _NO_PROGRESS
        cause = _BARRED if ending.arrival.verdict.is_barred else cause
        shortfall = cause.after(_finding(ending, tol))
    return summarize(stop, shortfall, final.infeasibility(shortage))


_NO_PROGRESS = Stop(
    ml.Status.STALLED,
    "Going on did not help. Try another method, or another rate for an optax optimizer.",
)
_BARRED = Stop(
    ml.Status.STALLED,
    "The model fails beyond an edge that the search cannot follow. If you know the edge, give it "
    "as a bound or a constraint.",
)


def _finding(ending: Ending, tol: float | None) -> str:
    """Why the design does not count as optimal."""
    if math.isinf(ending.gap):
        return "The search did not converge: no test could show that the design is optimal."
    limit = f"tol={tol:g}" if tol else f"the noise of {ending.noise:.2g}"
    return (
        f"The search did not converge: a nearby design may be better by {ending.gap:.2g}, which is "
        f"above {limit}."
    )


def _surprise(
    average: SampleAverage,
    iterate: Iterate,
    expected: float,
    final: FinalEstimate,
    tolerance: float,
) -> float:
    """How far the fresh objective lies from what the search `expected`, if that is too far.

    Few samples can miss a rare event, and the test's samples can miss it too.
    """
    planning = average.samples.stage.planning
    if planning is None or 0 not in average.problem.statistics or average.samples.is_simplified:
        return 0.0
    error = np.hypot(iterate.errors[0], final.errors[0]) + np.max(planning.bias[0])
    surprise = float(abs(average.problem.signs[0] * final.values[0] - expected))
    return surprise if surprise > _MISLED * error + tolerance else 0.0
