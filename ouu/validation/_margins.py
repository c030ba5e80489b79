"""The last move: onto the safe side of the constraints, by what their errors call for."""

import contextlib
import dataclasses
from collections.abc import Sequence

import numpy as np

from ouu.problem._iterate import Iterate
from ouu.report._stops import Halt
from ouu.sampling._measurement import Measurement, measure_constraints
from ouu.sampling._sample_average import SampleAverage
from ouu.sampling._targets import Targets
from ouu.validation._placement import Broyden, Placement

_MOST_RETREATS = 3
_DESIGNS_PAID_FOR = 6  # of the moves. The rest of the cost is for the measurement.
_LEAST_COUNT = 16  # samples for a move
_ROUGH_SHARE = 0.2  # of the cost, for a first placement, if the search knew its constraints badly
_IDLE_SHARE = 0.3  # of a budget, for constraints that the search has found far from their limits


def move_to_margins(
    average: SampleAverage,
    targets: Targets,
    iterate: Iterate,
    share: float,
    gap: float = 0.0,
    safe_designs: Sequence[Iterate] = (),
) -> Placement:
    """Measure the constraints at the iterate, and move it to their margins.

    The measurement takes samples of its own, so the search cannot have exploited their errors. The
    move is short, and common random numbers give its effect almost exactly. It ends within `share`
    of the budget.

    Args:
        gap: What the search has lost of `tol`. The margins may cost the rest.
        safe_designs: If no short move will do, it is made towards the first safe one of these.
    """
    if not len(average.is_equality):
        return Placement.unmeasured(average, iterate)
    budget, samples = average.budget, average.samples
    budget.allow(share)
    may_bind = targets.binding(iterate) | (average.is_sampled & (iterate.errors[1:] == 0))
    is_rough = (samples.is_simplified or targets.fills_budget) and may_bind.any()
    with samples.resized(_cost_of_moves(average)):
        start = iterate
        if is_rough and budget.is_limited:
            start = _place_roughly(average, targets, iterate, share, safe_designs)
        mover = Broyden(average, start, _measure(average, targets, start, gap))
        placement = mover.solve()
        if not placement.is_met.all():
            placement = mover.seek_safety(placement, safe_designs)

    # The multipliers foretell what the move costs, unless it was too long for them.
    foretold = np.abs(iterate.multipliers) @ (mover.first.constraints - placement.constraints)
    surprise = max(placement.objective - mover.first.objective - abs(foretold), 0.0)
    unused = np.abs(iterate.multipliers) @ np.maximum(-placement.constraints, 0)
    margins = targets.margin_loss_rates(iterate) @ placement.errors
    return dataclasses.replace(
        placement, loss=float(margins + unused + surprise), margin_loss=float(margins)
    )


def _place_roughly(
    average: SampleAverage,
    targets: Targets,
    iterate: Iterate,
    share: float,
    safe_designs: Sequence[Iterate],
) -> Iterate:
    """Aim at the margins that the next measurement will need, for a part of the budget.

    Where a move does not help, as when the search's samples show no failure that could lead the
    way, it goes half way to the surest design and measures again.
    """
    for _ in range(_MOST_RETREATS):
        with average.budget.portion(_ROUGH_SHARE, share):
            rough = _measure(average, targets, iterate, 0.0)
            errors = rough.errors * np.sqrt(_ROUGH_SHARE) * (rough.is_proven | ~average.is_sampled)
            mover = Broyden(
                average, iterate, dataclasses.replace(rough, errors=errors), is_last=False
            )
            near = mover.solve()
        values = np.append(near.objective, near.constraints)
        iterate = dataclasses.replace(iterate, point=near.point, values=values)
        is_stuck = ~near.is_met & (near.constraints > mover.first.constraints / 2)
        if not (safe_designs and np.any(is_stuck & (near.constraints > rough.errors))):
            break
        point = average.space.clip((iterate.point + safe_designs[-1].point) / 2)
        values = (values + safe_designs[-1].values) / 2
        iterate = dataclasses.replace(iterate, point=point, values=values)
    return iterate


def _cost_of_moves(average: SampleAverage) -> float | None:
    """That of each design, if it is not to be the stage's. Most is kept for the measurement."""
    samples, left = average.samples, average.budget.cost_left()
    if not samples.count or not average.is_sampled.any():
        return samples.cost_of(0) if samples.count and samples.point_cost > left / 2 else None
    least = min(samples.cost_of(_LEAST_COUNT), left / (3 * _DESIGNS_PAID_FOR))
    if samples.stage.is_nominal:
        return least if least >= samples.cost_of(4) else None
    most = max(left / (8 * _DESIGNS_PAID_FOR), least)
    return (
        None
        if least <= samples.point_cost <= most
        else float(np.clip(samples.point_cost, least, most))
    )


def _measure(average: SampleAverage, targets: Targets, iterate: Iterate, gap: float) -> Measurement:
    """With what the budget has left. Where that buys nothing, the search's values stand."""
    budget, is_sampled = average.budget, average.is_sampled
    known = Measurement(iterate.values[1:], iterate.errors[1:], ~is_sampled)
    if not is_sampled.any():
        return known
    available = budget.cost_left()
    cost = max(available - _DESIGNS_PAID_FOR * average.samples.point_cost, available / 2)
    rmse = None
    if not (targets.fills_budget or average.samples.stage.is_nominal):
        rmse = targets.for_statistics(iterate, gap=gap)
    elif not targets.binding(iterate).any():
        cost = min(cost, _IDLE_SHARE * budget.total)
    with contextlib.suppress(Halt):
        found = measure_constraints(average, iterate.point, rmse, cost, 0.8 * budget.time_left())
        return Measurement(
            np.where(is_sampled, found.values, known.values),
            np.where(is_sampled & np.isfinite(found.errors), found.errors, known.errors),
            found.is_proven | ~is_sampled,
        )
    return known
