"""The common random numbers on which designs are compared, and their change between stages."""

import contextlib
import dataclasses
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

import jaxmlmc as ml
from ouu.problem._problem import Problem
from ouu.report._stops import Halt
from ouu.sampling._estimator import Estimator
from ouu.sampling._pilot import Pilot

_TIME_OVER_MODELS = 5.0  # the most that a large batch takes, over the time within the model


@dataclasses.dataclass(frozen=True)
class Stage:
    """One set of samples. Values from different stages must not be compared.

    Attributes:
        number: Counts from 0.
        key: Fixes the random numbers.
        problem: The run's problem, or with few samples the form that stands in for it.
        planning: The estimate that chose the levels and their proportions, or None if no quantity
            needs samples.
        plan: The samples that each design gets.
        is_nominal: Whether that is one sample, with all inputs at their medians.
        corrections: Added to the rows, so that constraints agree with a more accurate estimate.
        measured_cost: The cost of one design in the last batch, if the model gives no costs.
    """

    number: int
    key: int
    problem: Problem
    planning: ml.Result | None
    plan: ml.SamplePlan | None
    is_nominal: bool = False
    corrections: np.ndarray | float = 0.0

    measured_cost: float = 0.0


class CommonSamples:
    """The one owner of the present `Stage`. It begins with the pilot's own samples."""

    def __init__(
        self, estimator: Estimator, problem: Problem, pilot: Pilot, may_stratify: bool
    ) -> None:
        self._estimator = estimator
        self._session = estimator.session
        self._problem = problem
        self._may_stratify = may_stratify
        self._plans_for_gradients = False

        plan = None if pilot.estimate is None else pilot.estimate.sample_plan
        self._stage = Stage(0, pilot.key, problem, pilot.estimate, plan)

    @property
    def stage(self) -> Stage:
        return self._stage

    @property
    def count(self) -> int:
        """How many samples one design takes."""
        return 0 if self._stage.plan is None else sum(self._stage.plan.samples)

    @property
    def point_cost(self) -> float:
        """What one design costs."""
        stage = self._stage
        return 0.0 if stage.plan is None else max(stage.plan.cost, stage.measured_cost)

    @property
    def is_simplified(self) -> bool:
        """Whether the stage lacks fine levels, or has moments in place of a tail."""
        stage = self._stage
        if stage.plan is None or stage.planning is None:
            return False
        lacks_levels = len(stage.plan.samples) < len(stage.planning.levels)
        return stage.is_nominal or lacks_levels or stage.problem is not self._problem

    @property
    def is_stratified(self) -> bool:
        return self._stage.plan is not None and self._session.is_stratified(self._stage.plan)

    @property
    def has_finer_levels(self) -> bool:
        """Whether the hierarchy is open, so that a finer level could move the optimum."""
        return self._stage.planning is not None and self._session.model.levels is None

    @property
    def may_be_nominal(self) -> bool:
        planning = self._stage.planning
        if planning is None or not self._problem.has_nominal_form:
            return False
        return self._session.may_choose_inputs(planning.sample_plan)

    def cost_of(self, count: float) -> float:
        """What a design costs with about so many samples, in the proportions of the planning."""
        assert self._stage.planning is not None
        plan = self._stage.planning.sample_plan
        return plan.cost * count / sum(plan.samples)

    def compare(self, designs: list[Any], with_gradients: bool) -> ml.Comparison | None:
        """Estimate the statistics at all designs in one batch. None if there is nothing to do."""
        stage = self._stage
        if stage.plan is None or not designs:
            return None
        self._plans_for_gradients |= with_gradients
        began, spent = time.monotonic(), self._session.cost
        requests = stage.problem.requests(with_gradients)
        comparison = self._session.compare_on(requests, designs, stage.key, stage.plan)
        if (cost := self._session.cost - spent) > 0:
            # A small batch's time is mostly compilation and overhead, which do not grow with it.
            most = _TIME_OVER_MODELS * self._session.model_seconds / cost
            self._estimator.budget.note_speed(min((time.monotonic() - began) / cost, most))
        if self._session.model.cost is None:
            stage = dataclasses.replace(stage, measured_cost=comparison.cost / len(designs))
        self._stage = stage
        return comparison

    def spreads_at(self, design: Any, count: int) -> dict[int, np.ndarray]:
        """One sample's standard deviation for each statistic of a nominal stage, from a few."""
        stage = self._stage
        assert stage.planning is not None
        plan = self._session.batch_plan(stage.planning.sample_plan, count, 1)
        self._estimator.budget.require(plan.cost)
        found = self._session.compare_on(
            self._problem.with_moments(1).statistics, [design], stage.key, plan
        )
        return {k: error * np.sqrt(count) for k, error in (found.std_errors[0] or {}).items()}

    def make_nominal(self) -> None:
        old = self._stage
        assert old.planning is not None
        plan = self._session.nominal_plan(old.planning.sample_plan)
        problem = self._problem.with_moments(1)
        self._stage = Stage(old.number + 1, old.key, problem, old.planning, plan, is_nominal=True)

    def resize(self, cost: float) -> None:
        """Change to samples of the same key that cost about this much for each design."""
        assert self._stage.planning is not None
        self._begin_stage(self._stage.planning, cost, self._stage.key)

    @contextlib.contextmanager
    def resized(self, cost: float | None) -> Iterator[None]:
        """For a while, let a design cost this much, unless that is None."""
        whole = self._stage
        if cost is not None:
            self.resize(cost)
        try:
            yield
        finally:
            self._stage = dataclasses.replace(whole, number=self._stage.number + 1)

    def correct(self, corrections: np.ndarray | float) -> None:
        """Shift the rows by these amounts for the rest of the stage."""
        self._stage = dataclasses.replace(self._stage, corrections=corrections)

    def next_stage(self, cost: float, planning: ml.Result | None = None) -> None:
        """Change to fresh samples that cost about this much for each design.

        Their levels and proportions are those of `planning`, or else stay as they are.
        """
        planning = planning or self._stage.planning
        assert planning is not None
        self._begin_stage(planning, cost, self._estimator.randomness.fresh_key())

    def next_batch(self, plan: ml.SamplePlan, key: int) -> None:
        """Change to the samples of one stochastic step."""
        old = self._stage
        problem = self._problem.with_moments(plan.samples[0])
        self._stage = Stage(old.number + 1, key, problem, old.planning, plan)

    def plan_anew(self, design: Any, cost: float) -> ml.Result | None:
        """The levels and proportions for samples of this cost. None if the present ones will do."""
        old, budget = self._stage.planning, self._estimator.budget
        assert old is not None
        # A part of the cost is enough to find the plan's proportions, but not its depth.
        part = min(cost if self.has_finer_levels else cost / 2, budget.cost_left())
        if self._session.model.levels == 1 or part < old.cost:
            return None
        requests = self._problem.requests(self._plans_for_gradients)
        with contextlib.suppress(Halt):
            return self._estimator.estimate(requests, design, None, part, budget.time_left() / 4)
        return None

    def _begin_stage(self, planning: ml.Result, cost: float, key: int) -> None:
        old, whole = self._stage, planning.sample_plan
        statistics = list(self._problem.statistics.values())
        scale = round(cost / whole.cost, 12)
        plan = self._session.search_plan(whole, scale, statistics, self._may_stratify)

        self._stage = Stage(
            number=old.number + 1,
            key=key,
            problem=self._problem.with_moments(plan.samples[0]),
            planning=planning,
            plan=plan,
        )
