"""Several objectives from start to result: a first front, its spreading, and fresh estimates."""

import contextlib
import dataclasses
import math
from collections.abc import Sequence

import numpy as np

import jaxmlmc as ml
from ouu._pareto._initial_front import InitialFront
from ouu._pareto._members import Member, record_front, stack_designs, weighted_tol
from ouu._pareto._spreading import spread
from ouu._run import Run
from ouu.problem._iterate import Iterate
from ouu.report._result import Front
from ouu.report._stops import Halt, Stop, summarize
from ouu.sampling._estimator import ANY_ERROR
from ouu.sampling._sample_average import SampleAverage
from ouu.sampling._targets import Targets
from ouu.validation._failures import failure_warnings
from ouu.validation._final_estimate import FinalEstimate, estimate_afresh
from ouu.validation._margins import move_to_margins

_DIFFERENCE_STEP = 0.003  # in scales


def find_front(run: Run, size: int, tols: np.ndarray | None, names: tuple[str, ...]) -> Front:
    # Sampled constraints need more of the budget after the search, to place their margins.
    with run.average.budget.portion(0.55 if run.average.is_sampled.any() else 0.8):
        members, stop = _search(run, size, tols)
    return _front(run, _validate_all(run, members, tols), names, stop)


def _search(run: Run, size: int, tols: np.ndarray | None) -> tuple[Sequence[Member], Stop | None]:
    """The members, and why the search ended early if it did."""
    budget = run.average.budget
    initial = InitialFront(run, tols, size)
    try:
        with budget.portion(0.85):
            initial.grow()
    except Halt as halt:
        if not initial.members:
            raise ValueError(f"Not even a first design was evaluated. {halt}") from None
        return initial.members, halt.stop

    members = initial.members
    try:
        for members in spread(run.average, initial.members, initial.extents):
            record_front(run, members)
    except Halt as halt:
        # A budget by itself is there to be spent.
        fills_budget = tols is None and math.isfinite(budget.total)
        if not (fills_budget and halt.stop.status is ml.Status.BUDGET_SPENT):
            return members, halt.stop
    return members, initial.stop


def _validate_all(
    run: Run, members: Sequence[Member], tols: np.ndarray | None
) -> list[FinalEstimate]:
    """A final estimate for each member that does not fail. One key keeps the front smooth."""
    average = run.average
    key = average.estimator.randomness.fresh_key()
    run.journal.announce("checking the designs")
    finals, errors = [], []
    for done, member in enumerate(members):
        with average.budget.portion(1 / (len(members) - done)):
            try:
                finals.append(_validate(run, member, tols, key))
            except ml.SampleError as error:
                errors.append(error)
                average.reject(member.point, error)
    if not finals:
        raise errors[0]
    return finals


def _validate(run: Run, member: Member, tols: np.ndarray | None, key: int) -> FinalEstimate:
    """Move a member to its margins, and estimate it afresh."""
    average, budget = run.average.weighted(member.weights), run.average.budget
    wanted = Targets(average, weighted_tol(tols, member.weights))
    iterate = _as_iterate(average, member)
    wanted.observe(iterate)
    placement = move_to_margins(average, wanted, iterate, 0.65)

    targets = None
    if not wanted.fills_budget:
        if tols is None:  # A hundredth of one sample's spread.
            tols = member.objective_errors * np.sqrt(average.samples.count) / 100
        targets = wanted.for_statistics(iterate)
        for k, objective_tol in enumerate(tols):
            if k in targets:
                targets[k] = float(objective_tol) or ANY_ERROR
    final = estimate_afresh(
        average, run.asked, placement, targets, budget.cost_left(1.0), budget.time_left(1.0), key
    )
    # Where nothing was left for a final estimate, the search's values stand in.
    values = np.where(np.isnan(final.values), member.objectives, final.values)
    return dataclasses.replace(final, values=values)


def _as_iterate(average: SampleAverage, member: Member) -> Iterate:
    """If the member has left its search's end, the gradients are measured again."""
    point, gradients, space = member.point, member.origin.gradients, average.space
    values, errors = average.combine(member.values), average.combine(member.errors)
    is_near = values[1:] > -5 * errors[1:] - 0.01 * np.linalg.norm(gradients[1:], axis=1)
    is_affordable = len(point) * average.samples.point_cost < average.budget.cost_left(0.3)
    has_moved = np.abs(point - member.origin.point).max() > _DIFFERENCE_STEP
    if is_near.any() and is_affordable and has_moved:
        has_room = point + _DIFFERENCE_STEP <= space.upper
        moves = np.where(has_room, _DIFFERENCE_STEP, -_DIFFERENCE_STEP)
        with contextlib.suppress(Halt):
            changes = average.evaluate(space.clip(point + np.diag(moves))).values - values
            gradients = np.where(np.isnan(changes.T), gradients, changes.T / moves)
    multipliers = np.where(is_near, member.origin.multipliers, 0.0)
    return Iterate(point, values, errors, gradients, multipliers)


def _dominates(first: FinalEstimate, second: FinalEstimate) -> bool:
    return bool(np.all(first.values <= second.values) and np.any(first.values < second.values))


def _front(
    run: Run, finals: list[FinalEstimate], names: tuple[str, ...], stop: Stop | None
) -> Front:
    average = run.average
    candidates = [each for each in finals if each.feasible] or finals[:1]
    kept = [each for each in candidates if not any(_dominates(x, each) for x in candidates)]
    kept.sort(key=lambda each: each.values[0])

    if stop is not None:
        stop = stop.after("The search did not converge, and this is the best front so far.")
    shortfall = next((each.shortfall for each in kept if each.shortfall is not None), None)
    status, reasons = summarize(stop, shortfall, kept[0].infeasibility(average.budget.shortage()))
    cautions = [warning for each in kept for warning in each.warnings]
    return Front(
        x=stack_designs(average.space, [each.point for each in kept]),
        values=np.array([each.values for each in kept]),
        rmse=np.array([each.errors for each in kept]),
        constraints=tuple(each.constraints for each in kept),
        feasible=kept[0].feasible,
        converged=not reasons,
        cost=average.budget.spent,
        history=run.journal.history,
        objectives=names,
        method=f"COMO-CMA-ES from {run.method!r}",
        failures=average.log.failures,
        warnings=(*reasons, *cautions[:3], *failure_warnings(average)),
        status=status,
    )
