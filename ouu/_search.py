"""The one loop on fixed samples: advance the solver, improve the samples when it settles, test."""

import itertools
from collections.abc import Callable

import numpy as np

import jaxmlmc as ml
from ouu._course import MOST_TESTS, Arrival, has_passed
from ouu.problem._iterate import Iterate
from ouu.problem._rows import violations
from ouu.report._stops import LIMITS, Halt, Stop
from ouu.sampling._sample_average import SampleAverage
from ouu.sampling._sample_sizes import SampleSizeControl
from ouu.solvers._method import Method, Solver
from ouu.validation._optimality import UNTESTED, check_optimality

_MOST_RETREATS = 8
_FAR = 1e10  # scales from the start, at which the objective counts as unbounded
# With fewer samples than this many for each variable, a stage's optimum may be far from the true
# one, or not exist. It is compared with that stage's start, if that takes at most this share of the
# budget that is left.
_SAMPLES_A_VARIABLE, _COMPARISON_SHARE = 8, 0.05


class Search:
    """One method's way from a start to where it settles for good. It is a `Course`.

    Args:
        watch: Gets each iterate. It may raise `Halt`.

    Attributes:
        stop: Why the last `run` ended early, if it did.
    """

    def __init__(
        self,
        average: SampleAverage,
        method: Method,
        start: np.ndarray,
        watch: Callable[[Iterate], None],
    ) -> None:
        self._average = average
        self._method = method
        self._watch = watch
        self._path = [start]
        self._stage_start = start
        self._retreats = 0
        self._solver: Solver | None = None
        self._latest: Iterate | None = None
        self._stage = average.samples.stage  # that of the latest iterate
        self._has_settled = False
        self.stop: Stop | None = None

    def best(self) -> Iterate:
        """The latest iterate, or the start with the planning estimate if there is none yet."""
        return self._latest or self._average.planned_iterate(self._path[-1])

    def pursue(self, control: SampleSizeControl) -> Arrival:
        average, verdict = self._average, UNTESTED
        needs_search = True
        for _ in range(MOST_TESTS):
            if needs_search:
                self.run(control)
            self._has_settled = control.has_settled
            stop = self.stop
            if stop is not None and not (stop.status in LIMITS and control.has_settled):
                return Arrival(self.best(), UNTESTED, stop)

            uses_gradients, cost = self._method._uses_gradients, self._point_cost
            verdict = check_optimality(average, control, self.best(), uses_gradients, cost)
            passed = has_passed(verdict, control.targets)
            if verdict.rival is None:
                break
            # On fewer samples than the search had, a gain within the noise is none.
            is_better = not verdict.is_noise or average.samples.point_cost >= cost
            try:
                if is_better and not (passed and control.targets.fills_budget):
                    self._solver = verdict.solver
                    self._accept(control, verdict.rival)
                if passed or not is_better:
                    break
                average.budget.allow(control.share)
                if average.budget.cost_left() < 0 or average.budget.time_left() < 0:
                    break
                self.stop = None
                needs_search = control.refine(verdict.rival, 2.0 if verdict.is_noise else 1.0)
                needs_search |= not verdict.rival.settled
            except Halt as halt:
                return Arrival(self.best(), verdict, halt.stop)
        else:
            return Arrival(self.best(), verdict, has_stalled=True)
        return Arrival(self.best(), verdict)

    def run(self, control: SampleSizeControl, may_refine: bool = True) -> None:
        """Go on until the samples are good enough and the solver has settled, or a limit is hit.

        Raises:
            SampleError: If the best design fails on new samples. Call `retreat`, and run again.
        """
        self.stop = None
        try:
            self._iterate_until_settled(control, may_refine)
        except Halt as halt:
            self.stop = halt.stop

    def retreat(self, control: SampleSizeControl, error: ml.SampleError) -> None:
        """The best design has failed on new samples. Start again from an earlier one."""
        samples = self._average.samples
        self._solver = None
        if samples.stage.is_nominal:  # A model need not work at the medians.
            samples.next_stage(0.0)
            return
        self._retreats += 1
        self._average.reject(self.best().point, error)
        if self._retreats > _MOST_RETREATS or len(self._path) == 1:
            error.add_note("Designs on the way to this one fail too, once they get more samples.")
            raise error
        # The path is densest at its end, so go back by distance, twice as far each time.
        distances = np.linalg.norm(np.array(self._path) - self._path[-1], axis=1)
        is_far_enough = distances >= min(2.0 ** (self._retreats - 5), 1) * distances[0]
        kept = min(np.flatnonzero(is_far_enough)[-1] + 1, len(self._path) - 1)
        self._path = self._path[:kept]
        self._stage_start = self._path[-1]
        self._latest = None

        # Failures that are rare must show in the search, or it would lead straight back.
        if samples.stage.planning is not None:
            needed = 4 * max(error.sample + 1, samples.count) / max(samples.count, 1)
            growth = max(min(needed, 256, control.affordable_growth()), 1)
            samples.resize(growth * samples.point_cost)

    def resume(self, control: SampleSizeControl) -> bool:
        budget, cost = self._average.budget, self._point_cost
        length = self._stage_length
        if self._has_settled and budget.total < budget.spent / 2:
            return False
        if budget.cost_left(control.share) < length * cost:
            return False
        control.stage_length = length
        control.resume(self.best(), cost, self._stage.is_nominal)
        if self._has_settled and self._latest is not None:
            control.observe(self._latest)
            control.refine(self._latest)
        return True

    def distrust(self, control: SampleSizeControl, final_cost: float) -> bool:
        cost = self._average.samples.point_cost
        if not cost or cost < self._point_cost:
            return False  # Nothing is sampled, or the budget has already cut the test's samples.
        return control.replace_misleading_samples(self.best(), final_cost)

    @property
    def _point_cost(self) -> float:
        return 0.0 if self._stage.plan is None else self._stage.plan.cost

    @property
    def _stage_length(self) -> int:
        usual = self._method._stage_length(self._average.space.size)
        return getattr(self._solver, "stage_length", usual)

    def _accept(self, control: SampleSizeControl, iterate: Iterate) -> None:
        self._latest, self._stage = iterate, self._average.samples.stage
        if not np.array_equal(iterate.point, self._path[-1]):
            self._path.append(iterate.point)
        control.stage_length = self._stage_length
        control.observe(iterate)
        self._watch(iterate)

    def _iterate_until_settled(self, control: SampleSizeControl, may_refine: bool) -> None:
        average, log = self._average, self._average.log
        size, length = average.space.size, self._method._stage_length(average.space.size)
        most_designs = log.count + 2000 + 200 * (length + 4 * size)
        for turn in itertools.count():
            average.budget.allow(control.share)
            if self._solver is None:
                self._solver = self._method._start(average, self._path[-1])
            iterate = self._solver.advance(control.resolution)
            self._accept(control, iterate)

            has_run_away = np.abs(iterate.point).max() > _FAR
            if has_run_away and not (may_refine and self._may_be_overfitted):
                raise Halt(Stop.of(ml.Status.UNBOUNDED))
            if max(log.count, turn) > most_designs:
                raise Halt(Stop.of(ml.Status.STALLED, method=self._method, designs=log.count))
            if has_run_away:
                self._go_back()
                average.samples.next_stage(8 * average.samples.point_cost)
            elif iterate.settled or control.is_overdue(iterate):
                may_be_overfitted = self._may_be_overfitted
                if not (may_refine and control.refine(iterate)):
                    return
                if average.stage_number != self._stage.number:
                    if may_be_overfitted and self._start_was_better(iterate):
                        self._go_back()
                    self._stage_start = self._path[-1]

    @property
    def _may_be_overfitted(self) -> bool:
        return 0 < self._average.samples.count < 16 + _SAMPLES_A_VARIABLE * self._average.space.size

    def _start_was_better(self, iterate: Iterate) -> bool:
        """Whether, on the new samples, the last stage has done clear harm."""
        average = self._average
        if average.samples.point_cost > _COMPARISON_SHARE * average.budget.cost_left():
            return False
        uses_gradients = self._method._uses_gradients
        end = average.evaluate([iterate.point], uses_gradients, first_must_work=True)
        start = average.evaluate([self._stage_start], uses_gradients)
        before, after = (violations(x.values[0, 1:], average.is_equality) for x in (start, end))
        harm = end.values[0, 0] - start.values[0, 0]
        return bool(harm > start.errors[0, 0] and np.all(before <= after))

    def _go_back(self) -> None:
        """To where the last stage began, with a solver that has forgotten it."""
        self._path.append(self._stage_start)
        self._solver = None
        self._latest = None
