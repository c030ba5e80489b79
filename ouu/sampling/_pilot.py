"""The first few samples, which show the shapes of the quantities and plan the first stage."""

import dataclasses
from typing import Any

import numpy as np

import jaxmlmc as ml
from ouu.problem._problem import Problem
from ouu.problem._rows import Rows, lay_out
from ouu.problem._space import Space
from ouu.report._records import Failure
from ouu.report._stops import Halt
from ouu.sampling._estimator import ANY_ERROR, Estimator

_BUDGET_SHARES = (0.02, 0.05, 0.25, 0.5)  # tried in turn, until one pays for an estimate
_SINGLE_LEVEL_SAMPLES = 32  # With one level there is nothing to plan.
_TIMED_SAMPLES = 4  # under `max_time`, since an external model may be slow
_MOST_STARTS = 12


@dataclasses.dataclass(frozen=True)
class Pilot:
    """A first estimate.

    Attributes:
        point: x0, or a point nearby if the model fails there.
        estimate: None if no quantity needs samples.
        key: That of its samples.
        failures: The starts that were given up.
    """

    point: np.ndarray
    estimate: ml.Result | None
    rows: Rows
    key: int
    failures: tuple[Failure, ...]


def run_pilot(estimator: Estimator, problem: Problem, space: Space) -> Pilot:
    """Estimate all quantities roughly, at the first start at which the model works.

    Raises:
        ValueError: If the budget does not pay for it.
        SampleError: If the model fails at every start.
    """
    key = estimator.randomness.fresh_key()
    errors: list[ml.SampleError] = []
    failures: list[Failure] = []
    point = np.zeros(space.size)
    for attempt in range(1, _MOST_STARTS + 1):
        try:
            values: dict[Any, Any] = problem.call_functions(space.design(point))
            estimate = None
            if problem.statistics:
                estimate = _estimate_roughly(
                    estimator, problem.statistics, space.design(point), key
                )
                values.update(estimate.value)
            rows = lay_out(problem, values)
            return Pilot(point, estimate, rows, key, tuple(failures))
        except ml.SampleError as error:
            errors.append(error)
            failures.append(Failure(space.user_design(point), str(error)))
        except Halt:
            if errors:
                break
            raise ValueError(
                f"A budget of {estimator.budget.total:g} does not pay for the first few samples "
                "and a final check. Raise it: it is in the model's cost units."
            ) from None
        # Starts come in mirrored pairs, ever further from x0.
        if attempt % 2:
            reach = 0.6 * attempt / _MOST_STARTS
            point = space.clip(reach * estimator.randomness.generator.uniform(-1, 1, space.size))
        else:
            point = space.clip(-point)
    errors[0].add_note("The model fails at x0, and at every other start that was tried.")
    raise errors[0]


def _estimate_roughly(
    estimator: Estimator, requests: dict[int, ml.Statistic], design: Any, key: int
) -> ml.Result:
    budget, model = estimator.budget, estimator.session.model
    enough = np.inf
    if model.levels == 1 and model.cost is not None and estimator.method is None:
        is_timed = isinstance(model, ml.ExternalModel) and np.isfinite(budget.max_time)
        enough = estimator.session.plan_cost(
            [_TIMED_SAMPLES if is_timed else _SINGLE_LEVEL_SAMPLES]
        )
    costs = [min(share * budget.total, budget.cost_left(0.6)) for share in _BUDGET_SHARES]
    for cost in [enough, *costs] if enough < costs[0] else costs:
        try:
            return estimator.estimate(requests, design, ANY_ERROR, cost, key=key)
        except Halt:
            continue
    raise Halt(budget.shortage())
