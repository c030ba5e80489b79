"""The sample-average problem: all that a solver knows of the objective and the constraints."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import jaxmlmc as ml
from ouu.problem._function_gradients import FunctionGradients
from ouu.problem._iterate import Iterate
from ouu.problem._problem import Problem, gradient_name
from ouu.problem._rows import Rows
from ouu.problem._space import Space
from ouu.sampling._budget import Budget
from ouu.sampling._common_samples import CommonSamples
from ouu.sampling._estimator import Estimator
from ouu.sampling._log import EvaluationLog
from ouu.sampling._pilot import Pilot


@dataclasses.dataclass(frozen=True)
class Evaluation:
    """Estimates at several points. A point at which the model failed has NaN throughout.

    Attributes:
        values, errors: Of shape (points, rows). Row 0 is to be made small, and the others are
            constraints. The errors are mostly common to all points.
        covariance: Gives that of the errors, of shape (rows, points, points).
        gradients, gradient_errors: Of shape (points, rows, variables), if they were asked for.
    """

    values: np.ndarray
    errors: np.ndarray
    covariance: Callable[[], np.ndarray]
    gradients: np.ndarray
    gradient_errors: np.ndarray

    @property
    def failed(self) -> np.ndarray:
        return np.isnan(self.values[:, 0])


@dataclasses.dataclass(frozen=True)
class SampleAverage:
    """Within a *stage* the samples are fixed, so each row is a deterministic function of the point.

    This is a frozen view. What changes during a run lies with its owner: the stage with `samples`,
    the failures with `log`, and the spending with `budget`. Views made by `weighted` and `in_space`
    share those owners.

    Attributes:
        weights: Turn several objectives into the one row that a solver sees.
    """

    problem: Problem
    rows: Rows
    space: Space
    estimator: Estimator
    samples: CommonSamples
    log: EvaluationLog
    function_gradients: FunctionGradients
    weights: np.ndarray | None = None

    @classmethod
    def from_pilot(
        cls, estimator: Estimator, problem: Problem, space: Space, pilot: Pilot, may_stratify: bool
    ) -> "SampleAverage":
        return cls(
            problem=problem,
            rows=pilot.rows,
            space=space,
            estimator=estimator,
            samples=CommonSamples(estimator, problem, pilot, may_stratify),
            log=EvaluationLog(pilot.failures),
            function_gradients=FunctionGradients(problem, pilot.rows),
        )

    def weighted(self, weights: np.ndarray) -> "SampleAverage":
        return dataclasses.replace(self, weights=weights)

    def in_space(self, space: Space) -> "SampleAverage":
        return dataclasses.replace(self, space=space)

    @property
    def budget(self) -> Budget:
        return self.estimator.budget

    @property
    def rng(self) -> np.random.Generator:
        """The only source of a solver's random choices, so that a run can be replayed."""
        return self.estimator.randomness.generator

    @property
    def stage_number(self) -> int:
        return self.samples.stage.number

    @property
    def constraint_rows(self) -> slice:
        """Picks the constraints from an array over `rows`."""
        return slice(len(self.problem.objectives), None)

    @property
    def is_equality(self) -> np.ndarray:
        """For each constraint's row."""
        return self.rows.is_equality[self.constraint_rows]

    @property
    def is_sampled(self) -> np.ndarray:
        """For each constraint's row."""
        return self.rows.is_sampled[self.constraint_rows]

    @functools.cached_property
    def has_double_precision(self) -> bool:
        """Whether a design reaches the rows unrounded. It may, although JAX works in float32."""
        if self.space.precision < 1e-10:
            return True
        is_external = isinstance(self.estimator.session.model, ml.ExternalModel)
        design = self.space.user_design(np.zeros(self.space.size))
        types = [np.asarray(function(design)).dtype for function in self.problem.functions.values()]
        return (is_external or not self.problem.statistics) and np.float32 not in types

    def evaluate(
        self,
        points: ArrayLike,
        with_gradients: bool = False,
        first_must_work: bool = False,
        first_is_known: bool = False,
    ) -> Evaluation:
        """Estimates at these points, in one batch, on the samples of the present stage.

        With `first_is_known`, the first point has just been evaluated, and so costs nothing.

        Raises:
            Halt: If the budget does not pay for them. A solver lets that pass.
            SampleError: If `first_must_work`, and the first point fails. A solver lets that pass
                too.
        """
        points = np.asarray(points)
        self.budget.require((len(points) - first_is_known) * self.samples.point_cost)
        self.log.count_designs(len(points))
        batch = self._run_batch(points, with_gradients)

        shape = (len(points), len(self.rows))
        variables = self.space.size if with_gradients else 0
        values, errors = np.full((2, *shape), np.nan)
        gradients, gradient_errors = np.full((2, *shape, variables), np.nan)
        for k in batch.sampled:
            if k in batch.failures:
                continue
            estimates, std_errors = batch.statistics_at(k)
            values[k] = self.rows.values({**batch.function_values[k], **estimates})
            errors[k] = self.rows.gather(std_errors)
            if with_gradients:
                exact = self.function_gradients.compute(self.space, points[k])
                gradients[k] = self.rows.sign[:, None] * self._row_gradients(estimates, exact)
                gradient_errors[k] = self._row_gradients(std_errors, {})

        stage = self.samples.stage
        self.log.note_spreads(errors * math.sqrt(self.samples.count))
        self.log.look_for_effect(stage.number, points, values, gradients)
        for k, failure in batch.failures.items():
            if first_must_work and k == 0:
                if isinstance(failure, ml.SampleError):
                    raise failure
                raise ml.SampleError(str(failure))
            self.reject(points[k], failure)
        return Evaluation(
            values=self.combine(values + stage.corrections, axis=1),
            errors=self.combine(errors, axis=1),
            covariance=lambda: self._covariance(batch, len(points)),
            gradients=self.combine(gradients, axis=1),
            gradient_errors=self.combine(gradient_errors, axis=1),
        )

    def planned_iterate(self, point: np.ndarray) -> Iterate:
        """With the statistics of the estimate that planned the stage. It costs no samples."""
        planning = self.samples.stage.planning
        quantities = self.problem.call_functions(self.space.design(point))
        std_errors = {}
        if planning is not None:
            quantities.update(planning.value)
            std_errors = planning.std_error
        values = self.combine(self.rows.values(quantities))
        errors = self.combine(np.nan_to_num(self.rows.gather(std_errors), posinf=0))
        return Iterate(point, values, errors, np.zeros((len(values), len(point))), 0 * values[1:])

    def iterate_at(self, point: np.ndarray) -> Iterate:
        """A settled iterate that knows nothing but its values."""
        found = self.evaluate([point], first_must_work=True)
        values = found.values[0]
        gradients = np.zeros((len(values), len(point)))
        return Iterate(point, values, found.errors[0], gradients, 0 * values[1:], settled=True)

    def estimate(
        self,
        statistics: Mapping[Any, ml.Statistic],
        point: np.ndarray,
        rmse: Any,
        cost: float,
        seconds: float = math.inf,
        key: int | None = None,
    ) -> ml.Result:
        """As `Estimator.estimate`, at a point. It does not use the stage's samples."""
        design = self.space.design(point)
        return self.estimator.estimate(statistics, design, rmse, cost, seconds, key)

    def with_unseen_events(self, errors: np.ndarray, estimate: ml.Result) -> np.ndarray:
        """The rows' errors in an estimate. A constraint that has varied elsewhere is not exact.

        If all its samples are alike, the next may differ by as much as the row ever did.
        """
        jumps = (
            2 * self.log.largest_spreads * (np.arange(len(errors)) >= len(self.problem.objectives))
        )
        return np.where(errors <= 1e-6 * jumps, jumps / max(estimate.plan), errors)

    def combine(self, rows: np.ndarray, axis: int = 0, power: int = 1) -> np.ndarray:
        """With the objectives' rows replaced by their sum, weighted by `weights**power`."""
        if self.weights is None:
            return rows
        objectives, constraints = np.split(rows, [len(self.weights)], axis)
        total = np.tensordot(objectives, self.weights**power, (axis, 0))
        return np.concatenate([np.expand_dims(total, axis), constraints], axis)

    def reject(self, point: np.ndarray, error: Exception) -> None:
        self.log.add_failure(self.space.user_design(point), error)

    def _run_batch(self, points: np.ndarray, with_gradients: bool) -> "_Batch":
        """Call the plain functions first, so that no samples are spent where one of them fails."""
        designs = [self.space.design(point) for point in points]
        function_values = {}
        failures: dict[int, Exception] = {}
        for k, design in enumerate(designs):
            try:
                function_values[k] = self.problem.call_functions(design)
            except ml.SampleError as error:
                failures[k] = error
        sampled = {k: place for place, k in enumerate(function_values)}
        comparison = self.samples.compare([designs[k] for k in sampled], with_gradients)
        if comparison is not None:
            for k, place in sampled.items():
                if place in comparison.failures:
                    failures[k] = comparison.failures[place]
        return _Batch(function_values, sampled, comparison, failures)

    def _row_gradients(self, estimates: Mapping[Any, Any], exact: Mapping[int, Any]) -> np.ndarray:
        sampled = {
            k: self.space.point_gradients(estimates[gradient_name(k)], self.rows.sizes[k])
            for k in self.problem.statistics
        }
        return self.rows.gather({**sampled, **exact}, (self.space.size,))

    def _covariance(self, batch: "_Batch", point_count: int) -> np.ndarray:
        whole = np.zeros((len(self.rows), point_count, point_count))
        if batch.comparison is not None and len(batch.failures) < point_count:
            sampled = list(batch.sampled)
            parts = {k: batch.comparison.covariance(k) for k in self.problem.statistics}
            block = np.ix_(range(len(self.rows)), sampled, sampled)
            whole[block] = self.rows.gather(parts, (len(sampled), len(sampled)))
        return self.combine(np.nan_to_num(whole), axis=0, power=2)


@dataclasses.dataclass(frozen=True)
class _Batch:
    """The raw outcome at several points. Each dict is by the point's index.

    Attributes:
        sampled: The place in `comparison` of each point at which the plain functions worked.
    """

    function_values: dict[int, dict[int, np.ndarray]]
    sampled: dict[int, int]
    comparison: ml.Comparison | None
    failures: dict[int, Exception]

    def statistics_at(self, index: int) -> tuple[Mapping[Any, Any], Mapping[Any, Any]]:
        """The statistics' estimates and standard errors at one point."""
        if self.comparison is None:
            return {}, {}
        place = self.sampled[index]
        return self.comparison.values[place], self.comparison.std_errors[place]
