"""The loop of stochastic steps: rounds that grow longer, each the test of the one before."""

import contextlib
import dataclasses
import math
from collections.abc import Callable

import numpy as np

import jaxmlmc as ml
from ouu._course import Arrival, has_passed
from ouu.problem._iterate import Iterate
from ouu.problem._rows import violations
from ouu.report._stops import Halt
from ouu.sampling._sample_average import SampleAverage
from ouu.sampling._sample_sizes import TEST_SHARE, SampleSizeControl, deeper_planning
from ouu.sampling._targets import FINAL_SHARE, Targets, noise_of
from ouu.solvers._algebra import lagrangian_weights
from ouu.solvers.stochastic._rounds import Rounds
from ouu.validation._optimality import UNTESTED, Verdict, check_optimality

_FIRST_ROUND, _LEAST_ROUND = 128, 8  # steps
_MOST_IDLE_ROUNDS = 4  # in a row, that do not bring the gap down
# Shares of a budget: for steps on the coarsest level, for those and any on a level between, and for
# each estimate that plans the levels.
_COARSEST_SHARE, _COARSE_SHARE, _PLANNING_SHARE = 0.08, 0.4, 0.04
_LEVELS_BELOW = 1  # the base of the last steps, of that level between
_LEAST_ON_LEVEL = 128  # samples that show a level's variance
_CONSTRAINED_SHARE = 0.6  # of a budget, for all steps, if constraints are measured after them
_COMPARISON_SHARE = 0.15  # of a round's cost, for each design of the comparison that follows it
_LEAP, _MOST_LEAPS = 4.0, 8  # by which a round's move is stretched, to see if it was too short


class Training:
    """A `Course` for an optax optimizer.

    A round starts the optimizer afresh, on new samples, so what it gains tests the design that it
    began at. If the variables are few, the test of all other methods has the last word.

    Args:
        watch: Gets each iterate. It may raise `Halt`.
        is_small: Whether the variables are few enough for that test.
    """

    def __init__(
        self,
        average: SampleAverage,
        rounds: Rounds,
        start: np.ndarray,
        watch: Callable[[Iterate], None],
        is_small: bool,
    ) -> None:
        self._average = average
        self._rounds = rounds
        self._watch = watch
        self._is_small = is_small
        self._kept = [average.planned_iterate(start)]  # the end of each round that gained
        self._under_way: Iterate | None = None
        self._steps = 0
        self._comparison_cost = 0.0
        self._test_cost = 0.0
        self._has_all_levels = False

    def best(self) -> Iterate:
        return self._under_way or self._kept[-1]

    def pursue(self, control: SampleSizeControl) -> Arrival:
        average = self._average
        control.has_settled = True
        share = _CONSTRAINED_SHARE if average.is_sampled.any() else 1 - FINAL_SHARE - 0.01
        verdict, least_gap, idle_rounds = UNTESTED, math.inf, 0
        try:
            if not self._has_all_levels:
                self._begin(control, share)
                self._has_all_levels = True
            if control.targets.fills_budget:
                self._round(math.inf, share - TEST_SHARE, control, is_compared=False)
                average.budget.allow(share)
                verdict = self._test(control) if self._is_small else UNTESTED
                if verdict is UNTESTED:
                    self._rounds.slow_down()
                    verdict = self._round(math.inf, share, control)
                return Arrival(self.best(), verdict)

            last = UNTESTED
            while idle_rounds < _MOST_IDLE_ROUNDS:
                latest = self._round(max(self._steps, _FIRST_ROUND), share, control)
                if self._is_stuck_outside():
                    return Arrival(self.best())
                # Too high a rate ends each round at the same floor. The next round, which that has
                # slowed down, shows it.
                verdict, last = max(latest, last, key=lambda each: each.gap), latest
                if self._is_small and (idle_rounds or has_passed(latest, control.targets)):
                    verdict = self._test(control)
                if has_passed(verdict, control.targets):
                    break
                gap = verdict.gap if self._is_small and math.isfinite(verdict.gap) else latest.gap
                idle_rounds = 0 if gap < 0.75 * least_gap else idle_rounds + 1
                least_gap = min(least_gap, gap)
        except Halt as halt:
            return Arrival(self.best(), verdict, halt.stop)
        return Arrival(self.best(), verdict, has_stalled=idle_rounds == _MOST_IDLE_ROUNDS)

    def retreat(self, control: SampleSizeControl, error: ml.SampleError) -> None:
        self._average.reject(self.best().point, error)
        if self._under_way is None:
            if len(self._kept) == 1:
                raise error
            self._kept.pop()
        self._under_way = None
        self._rounds.slow_down()

    def resume(self, control: SampleSizeControl) -> bool:
        self._has_all_levels &= not self._average.samples.has_finer_levels
        return self._average.budget.total >= self._average.budget.spent / 2

    def distrust(self, control: SampleSizeControl, final_cost: float) -> bool:
        return False  # The steps have seen far more samples than the final estimate.

    def _begin(self, control: SampleSizeControl, share: float) -> None:
        """Make the far way on a coarse level, and then plan the others where it ends."""
        average, samples, rounds = self._average, self._average.samples, self._rounds
        session, plan = average.estimator.session, samples.stage.plan
        average.budget.allow(share)
        if plan is None or session.model.levels == 1 or not session.is_telescoping(plan):
            rounds.use_plan(plan)
            rounds.find_rate(self.best())
            return
        if not self._steps:
            rounds.use_plan(session.level_plan(plan, 0, 1))
            rounds.find_rate(self.best())
            self._approach(control, _COARSEST_SHARE * share)

        average.budget.allow(share)
        whole = self._plan_levels(control.targets, share)
        design, key = average.space.design(self.best().point), samples.stage.key
        enough = max(_LEAST_ON_LEVEL, 4 / average.problem.rarest_tail)
        drawn = session.with_counts(whole, [enough] * len(whole.samples))
        chosen = whole
        if drawn.cost < _PLANNING_SHARE * average.budget.cost_left():
            chosen = session.plan_for_gradients(average.problem.statistics, design, key, drawn)
        # Where differences of levels do not pay, a level on the way still does.
        skipped = len(whole.samples) - len(chosen.samples)
        if skipped > _LEVELS_BELOW:
            rounds.use_plan(session.level_plan(whole, skipped - _LEVELS_BELOW, 1))
            self._approach(control, _COARSE_SHARE * share)
        rounds.use_plan(chosen)
        self._steps = min(self._steps, _FIRST_ROUND)

    def _approach(self, control: SampleSizeControl, share: float) -> None:
        """Step on a coarse level, for a share of the budget or for as long as the truth gains."""
        targets = control.targets
        if targets.fills_budget:
            if self._average.budget.cost_left(share) > _LEAST_ROUND * self._rounds.step_cost:
                self._round(math.inf, share, control, is_compared=False)
            return
        while True:
            before = self.best()
            verdict = self._round(max(self._steps, _FIRST_ROUND), 1 - FINAL_SHARE, control)
            if (
                self.best() is before
                or not verdict.noise + 4 * targets.tolerance < verdict.gap < math.inf
            ):
                return

    def _plan_levels(self, targets: Targets, share: float) -> ml.SamplePlan:
        """Give the stage all levels that the answer needs, as they are at the best design."""
        average, samples = self._average, self._average.samples
        cost = min(
            16 * samples.cost_of(self._rounds.batch_size), _PLANNING_SHARE * average.budget.total
        )
        samples.next_stage(cost, samples.plan_anew(average.space.design(self.best().point), cost))
        if samples.has_finer_levels:
            samples.next_stage(cost, deeper_planning(average, targets, self.best(), share))
        assert samples.stage.planning is not None
        return samples.stage.planning.sample_plan

    def _round(
        self, length: float, share: float, control: SampleSizeControl, is_compared: bool = True
    ) -> Verdict:
        """Take up to so many steps, within a share of the budget, and keep the better end."""
        budget, rounds = self._average.budget, self._rounds
        budget.allow(share)
        step_cost = rounds.step_cost * (1 + 3 * _COMPARISON_SHARE * is_compared)
        if step_cost:
            length = min(length, budget.cost_left() / step_cost)
        if math.isinf(length):
            length = 8 * _FIRST_ROUND
        if length < _LEAST_ROUND or budget.time_left() <= 0:
            raise Halt(budget.shortage())

        start, steps = self._kept[-1], 0
        for steps, iterate in rounds.run(start, int(length), is_restart=self._steps > 0):  # noqa: B007
            self._under_way = iterate
            control.observe(iterate)
            self._watch(iterate)
        self._steps += steps
        end, self._under_way = self.best(), None
        self._kept.append(end)
        if not is_compared or not steps:
            return UNTESTED
        budget.allow(min(share + FINAL_SHARE / 2, 1.0))
        return self._compare(start, end, steps, control)

    def _compare(
        self, start: Iterate, end: Iterate, steps: int, control: SampleSizeControl
    ) -> Verdict:
        """Judge a round on fresh samples. Its start is kept if its end is worse."""
        average, samples = self._average, self._average.samples
        if samples.stage.planning is not None:
            cost = max(
                _COMPARISON_SHARE * steps * self._rounds.step_cost / 3, self._comparison_cost
            )
            samples.next_stage(min(cost, average.budget.cost_left() / 3.01))
        move = end.point - start.point
        points = average.space.clip(start.point + np.outer([1, 0, _LEAP], move))
        found = average.evaluate(points, first_must_work=True)
        weights = lagrangian_weights(end.multipliers)
        at_end, at_start, beyond = np.nan_to_num(found.values @ weights, nan=np.inf)
        difference = np.array([1.0, -1.0, 0.0])
        error = math.sqrt(max(weights**2 @ (found.covariance() @ difference @ difference), 0))

        after, before = violations(found.values[:2, 1:], average.is_equality)
        is_worse = at_end > at_start + error and np.all(before <= after + 2 * found.errors[0, 1:])
        self._kept[-1] = dataclasses.replace(end, values=found.values[0], errors=found.errors[0])
        if is_worse:
            self._kept.pop()
        if at_end > at_start - max(error, control.targets.tolerance / 2):
            self._rounds.slow_down()
        # A round gains about its share of what is left, if the gap falls with 1 / steps.
        factor = self._steps / steps
        gain = at_start - at_end
        gap = max(factor * (gain + 2 * error), abs(gain) + 2 * error)
        if beyond < at_end - 2 * error:
            self._rounds.speed_up()
            gap = max(gap, at_start - self._least_along(start.point, move, weights, beyond))

        control.observe(self.best())
        tolerance = control.targets.tolerance
        control.targets.drop_unreachable_tol(self.best(), 1)
        wanted = (4 * factor * error / tolerance) ** 2 if tolerance else 0.0
        self._comparison_cost = min(
            samples.point_cost * min(wanted, 8), 4 * steps * self._rounds.step_cost
        )
        noise = 4 * min(factor * error, noise_of(end, found.errors[0]))
        return UNTESTED if samples.is_simplified else Verdict(gap, noise)

    def _is_stuck_outside(self) -> bool:
        """Whether the last two rounds have left the same constraint clearly broken."""
        if len(self._kept) < 3:
            return False
        is_equality, last = self._average.is_equality, self._kept[-1]
        before, after = (violations(x.values[1:], is_equality) for x in self._kept[-2:])
        clear = 5 * last.errors[1:] + 0.01 * np.linalg.norm(last.gradients[1:], axis=1)
        return bool(np.any((after > clear) & (after > 0.9 * before)))

    def _least_along(
        self, start: np.ndarray, move: np.ndarray, weights: np.ndarray, least: float
    ) -> float:
        """The Lagrangian's least value at ever longer multiples of a round's move."""
        average = self._average
        with contextlib.suppress(Halt):
            for leaps in range(2, _MOST_LEAPS + 1):
                point = average.space.clip(start + _LEAP**leaps * move)
                value = float(average.evaluate([point]).values[0] @ weights)
                if not value < least:
                    return least
                least = value
        return -math.inf

    def _test(self, control: SampleSizeControl) -> Verdict:
        """The test of all methods, with more samples for as long as only their noise fails it."""
        average = self._average
        while True:
            verdict = check_optimality(average, control, self.best(), True, self._test_cost)
            if verdict.rival is None or has_passed(verdict, control.targets):
                return verdict
            is_cut_by_budget = average.samples.point_cost < self._test_cost / 2
            if not verdict.is_noise or is_cut_by_budget:
                return verdict
            control.targets.drop_unreachable_tol(verdict.rival, control.stage_length)
            growth = np.clip(2 * verdict.gap / control.targets.tolerance, 2, 8)
            self._test_cost = growth * average.samples.point_cost
