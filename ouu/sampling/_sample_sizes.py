"""When better samples are worth their cost: retrospective approximation (Pasupathy, 2010).

A search settles on few samples, and then on ever more, each time from the last answer. Under a
budget the far way is made on the fewest, and the last stage gets what is left.
"""

import contextlib
import math

import numpy as np

import jaxmlmc as ml
from ouu.problem._few_samples import LEAST_IN_TAIL
from ouu.problem._iterate import Iterate, Resolution
from ouu.report._stops import Halt
from ouu.sampling._nominal import NominalStage
from ouu.sampling._sample_average import SampleAverage
from ouu.sampling._targets import FINAL_SHARE, MOST_SAMPLES, USUAL_SAMPLES, Targets

FINE_LOSS_SHARE = 0.1  # `Resolution.loss_share` once no better samples will come
# Shares of the budget.
TEST_SHARE = 0.12
_FIRST_SHARE, _LATER_SHARE = 0.7, 0.3  # for the search, if constraints are measured after it
_MEASUREMENT_SHARE = 0.05  # for each measurement of the constraints on the way
_FAR_SHARE = 0.3  # for the first stage

_FIRST_COUNT, _LEAST_COUNT = 16, 4  # samples of the first stage, if the budget allows, and at least
_LEAST_TEST_COUNT = 32  # without a budget
_LOSSES_IN_TOLERANCE = 6  # The optimality test reports about four times the sampling loss.
_MOST_GROWTH = 8.0
# Factors on the real loss that one, two or three stages have shown, and the least share of the loss
# of independent samples that is believed.
_CAUTIONS, _LEAST_DISCOUNT = (30.0, 8.0, 4.0), 0.02
_CORRECTION_SLACK = 3.0  # final errors, by which a constraint may be off during the search
_TEST_STAGES = 2.5  # The test starts without a Hessian, and takes so many stages' designs.
# In stages. With 100, two runs of three stayed on the saddle of Wood's function, at budget 5,000.
_ROOM_TO_MAKE_SURE = 25.0


def begin_first_stage(average: SampleAverage, far_length: float, may_be_nominal: bool) -> None:
    """Take as many samples as leave `far_length` designs affordable."""
    samples = average.samples
    if samples.stage.planning is None:
        return
    if math.isfinite(average.budget.max_time) and samples.count <= _LEAST_COUNT:
        with contextlib.suppress(Halt):  # This shows how long a sample takes.
            average.evaluate([np.zeros(average.space.size)])
    for_tails = (LEAST_IN_TAIL + 1) / average.problem.rarest_tail
    wanted = max(_FIRST_COUNT, for_tails if for_tails <= 8 * _FIRST_COUNT else 0)
    total = min(average.budget.total, average.budget.cost_in(average.budget.time_left(1.0)))
    affordable = _FAR_SHARE * total / far_length
    if affordable < samples.cost_of(_LEAST_COUNT) and may_be_nominal and samples.may_be_nominal:
        samples.make_nominal()
    else:
        least = min(
            samples.cost_of(_LEAST_COUNT * (1 if average.problem.has_only_means else 2)), affordable
        )
        samples.resize(min(samples.cost_of(wanted), max(affordable / 3, least)))


class SampleSizeControl:
    """The policy of one search.

    Args:
        loss_share: That of the first resolution.
        share: Of the budget, for the search. By default it follows from the constraints.
        is_tested: Whether an optimality test is to follow, for which a share is kept.

    Attributes:
        stage_length: About how many designs the solver takes to settle on new samples.
        has_settled: Whether the solver has settled on any stage.
    """

    def __init__(
        self,
        average: SampleAverage,
        targets: Targets,
        stage_length: int,
        loss_share: float = Resolution.loss_share,
        share: float | None = None,
        is_tested: bool = False,
    ) -> None:
        self._average = average
        self._samples = average.samples
        self._budget = average.budget
        self._share = _first_share(average) if share is None else share
        self._is_tested = is_tested
        self._is_measured_after = False
        self._has_left_first_stage = False
        self._has_tried_finer_levels = False
        self._nominal = NominalStage(average)
        self._last_settled: tuple[int, float] | None = None  # a stage, and its sampling loss
        self._loss_ratios: list[float] = []
        self.targets = targets
        self.loss_share = loss_share
        self.stage_length = stage_length
        self.has_settled = False

    @property
    def share(self) -> float:
        """Of the budget, for the search. One that has yet to settle takes that of the test too."""
        keeps_test = self._is_tested and self.has_settled and self._can_afford_test
        return self._share - TEST_SHARE * (keeps_test and not self._is_measured_after)

    @property
    def resolution(self) -> Resolution:
        """What the solver is asked for at present."""
        if self._samples.stage.is_nominal:
            return Resolution(self._nominal.tolerance or self.targets.tolerance)
        # Making sure is cheap on the first samples, and saves doing so on many.
        is_few = self._samples.count <= 4 * _FIRST_COUNT
        is_cheap = is_few and self.affordable_growth() > _ROOM_TO_MAKE_SURE
        return Resolution(self.targets.tolerance, self.loss_share, is_cheap)

    @property
    def loss_discount(self) -> float:
        """The share of a sampling loss that is real, now that the samples are stratified.

        A stage gains what the last one lost. One such gain is a thousandth of its mean by chance
        in 2.5 % of runs at worst, so few observations count for little.
        """
        if not self._loss_ratios:
            return 1.0
        caution = _CAUTIONS[min(len(self._loss_ratios), len(_CAUTIONS)) - 1]
        return float(np.clip(caution * np.mean(self._loss_ratios), _LEAST_DISCOUNT, 1))

    def observe(self, iterate: Iterate) -> None:
        self.targets.observe(iterate)
        if self._samples.stage.is_nominal:
            self._nominal.observe(iterate)

    def is_overdue(self, iterate: Iterate) -> bool:
        """Whether to leave a nominal stage, although its solver has not settled."""
        room = self.affordable_growth() / _LEAST_COUNT
        return self._samples.stage.is_nominal and self._nominal.is_overdue(iterate, room)

    def refine(self, iterate: Iterate, least_growth: float = 1.0) -> bool:
        """After the solver has settled, improve the samples. False if the search is over."""
        if self._samples.stage.is_nominal and self._nominal.has_quietened(iterate):
            return True
        self.has_settled = True
        if self._samples.stage.planning is None:
            return False
        targets = self.targets
        targets.drop_unreachable_tol(iterate, self.stage_length)
        is_binding = bool(targets.binding(iterate).any())
        if self._average.is_sampled.any():
            self._is_measured_after = is_binding
            if not is_binding:
                self._share = 1 - FINAL_SHARE - 0.1
            elif not self._has_left_first_stage:  # The far way may have taken much.
                used = 1 - self._budget.cost_left(1.0) / self._budget.total
                self._share = float(np.clip(np.nan_to_num(used) + 0.25, _LATER_SHARE, _FIRST_SHARE))
        if self._samples.stage.is_nominal:
            return self._leave_nominal(iterate)

        self._learn_efficiency(iterate)
        loss = self.loss_discount * iterate.sampling_loss
        wanted = _LOSSES_IN_TOLERANCE * loss / max(targets.tolerance, 1e-300)
        wanted = max(wanted, 2) if wanted > 1.2 else 1.0
        least_growth = max(least_growth, self._guard_growth(iterate))
        room = self.affordable_growth()
        if (
            is_binding
        ):  # Between active constraints noise loses nothing, but it tilts their gradients.
            least_growth = max(
                least_growth, min(2 * _FIRST_COUNT / self._samples.count, room / 1.3)
            )
        growth = self._within(max(min(wanted, _MOST_GROWTH), least_growth), room)
        if growth >= 1.5:
            self._next_stage(iterate, growth)
            return True
        may_deepen = self._samples.has_finer_levels and not self._has_tried_finer_levels
        if may_deepen and room > 1 and self._add_finer_levels(iterate):
            return True
        if is_binding and not self._has_left_first_stage and room >= 0.5:
            self._next_stage(iterate, 1.0)
            return True
        if wanted > 1 and self.loss_share > FINE_LOSS_SHARE:
            self.loss_share = FINE_LOSS_SHARE
            return True
        return False

    def begin_test(self, iterate: Iterate, stage_length: int, cost: float) -> bool:
        """Change to the test's samples, of at most `cost` a design. False if none are affordable.

        Args:
            stage_length: That of the test's solver.
        """
        samples, budget = self._samples, self._budget
        is_measured_after = self._is_measured_after
        share = TEST_SHARE / 2 if is_measured_after else TEST_SHARE
        budget.allow(min(self.share + share, 1 - FINAL_SHARE))
        if samples.stage.planning is None:
            return True
        designs = _TEST_STAGES * stage_length + 2
        affordable = min(budget.cost_left(), budget.cost_in(budget.time_left())) / designs
        count = (
            _LEAST_COUNT if is_measured_after and self.targets.fills_budget else _LEAST_TEST_COUNT
        )
        cost = min(max(cost, self._least_test_cost(count)), affordable)
        if cost < self._least_test_cost(_LEAST_COUNT):
            return False
        samples.next_stage(cost)
        self._shift_constraints(iterate, iterate.values[1:])
        return True

    def resume(self, iterate: Iterate, cost: float, is_nominal: bool) -> None:
        """Take up samples like those on which an earlier search ended."""
        if is_nominal:
            self._samples.make_nominal()
        elif self._samples.stage.planning is not None:
            self._samples.next_stage(cost)
        self._shift_constraints(iterate, iterate.values[1:])

    def replace_misleading_samples(self, iterate: Iterate, final_cost: float) -> bool:
        """Go on with many more samples. False if none can be had.

        Args:
            final_cost: That of the final estimate which has contradicted the search.
        """
        like_final = final_cost / self._samples.point_cost / (2 * self.stage_length)
        growth = min(max(_MOST_GROWTH, like_final), self.affordable_growth())
        if growth >= 2:
            self._next_stage(iterate, growth)
            return True
        return False

    def affordable_growth(self) -> float:
        """The most growth that leaves the next stage enough cost and time."""
        samples, budget, targets = self._samples, self._budget, self.targets
        if not samples.count:
            return math.inf
        by_cost = budget.cost_left(self.share) / samples.point_cost
        # The test that follows takes more time than the stage.
        by_time = budget.cost_in(budget.time_left(self.share)) / samples.point_cost / 4
        most = MOST_SAMPLES if targets.tol or targets.fills_budget else 3 * USUAL_SAMPLES
        return min(min(by_cost, by_time) / self.stage_length, most / samples.count)

    def _learn_efficiency(self, iterate: Iterate) -> None:
        stage = self._samples.stage
        if self._last_settled is not None and self._last_settled[0] == stage.number:
            return
        if not self._samples.is_stratified or self._samples.is_simplified:
            self._loss_ratios.clear()
            self._last_settled = None
            return
        if self._last_settled is not None and iterate.stage_gain is not None:
            self._loss_ratios.append(iterate.stage_gain / max(self._last_settled[1], 1e-300))
            del self._loss_ratios[: -len(_CAUTIONS)]
        self._last_settled = stage.number, iterate.sampling_loss

    def _within(self, growth: float, room: float) -> float:
        """Leave most of the room to the last stage, which takes all of a budget that is left."""
        if room >= 12:
            return min(growth, room / 5)
        return room if self.targets.fills_budget and growth > 1 else min(growth, room)

    @property
    def _can_afford_test(self) -> bool:
        if self._samples.stage.planning is None:
            return True
        designs = _TEST_STAGES * self.stage_length + 2
        return designs * self._least_test_cost(_LEAST_COUNT) <= TEST_SHARE * self._budget.total

    def _least_test_cost(self, count: float) -> float:
        """With every level, and enough samples in each tail."""
        planning = self._samples.stage.planning
        assert planning is not None
        counts = planning.sample_plan.samples
        for_tails = (
            1.5 * LEAST_IN_TAIL / self._average.problem.rarest_tail * sum(counts) / counts[0]
        )
        is_smooth = self._average.problem.rarest_tail == 1
        return self._samples.cost_of(
            max(count, sum(counts) / counts[-1], 0 if is_smooth else for_tails)
        )

    def _leave_nominal(self, iterate: Iterate) -> bool:
        """If no better samples are affordable, the constraints are at least shifted to fit them."""
        samples = self._samples
        room = self.affordable_growth()
        least = samples.cost_of(_LEAST_COUNT) / samples.point_cost
        if not self._average.log.is_smooth:  # The search has yet to begin.
            self._next_stage(iterate, min(room / 5, samples.cost_of(_FIRST_COUNT)))
            return True
        if room >= least:
            self._next_stage(iterate, 3 * least if room > 16 * least else max(room / 1.3, least))
            return True
        if self._has_left_first_stage:
            return False
        self._has_left_first_stage = True
        values = self._better_constraints(
            iterate, 2 * _MEASUREMENT_SHARE, samples.cost_of(_LEAST_COUNT)
        )
        if values is None:
            return False
        samples.make_nominal()
        self._shift_constraints(iterate, values)
        return True

    def _guard_growth(self, iterate: Iterate) -> float:
        """The least growth before the samples are believed.

        Few samples can miss a rare event and look exact. A stage that costs a fifth of the final
        estimate guards against that. A constraint gets more samples before it is called hopeless.
        """
        samples = self._samples
        guard = self.targets.final_growth(iterate) / (5 * self.stage_length)
        if samples.is_simplified:
            guard = max(guard, min(self._least_test_cost(0) / samples.point_cost, _MOST_GROWTH), 2)
        if np.any(self._average.is_sampled & self.targets.clearly_violated(iterate)):
            return max(guard, 0.1 * USUAL_SAMPLES / samples.count)
        return guard

    def _next_stage(self, iterate: Iterate, growth: float) -> None:
        samples = self._samples
        cost = growth * samples.point_cost
        planning = samples.plan_anew(self._average.space.design(iterate.point), cost)
        values = self._better_constraints(iterate, _MEASUREMENT_SHARE, 4 * cost)
        samples.next_stage(cost, planning)
        self._has_left_first_stage = True
        if values is not None:
            self._shift_constraints(iterate, values)

    def _better_constraints(
        self, iterate: Iterate, share: float, least_cost: float
    ) -> np.ndarray | None:
        """The iterate's constraints from many more samples, if that pays. It ends the stage."""
        average, budget, samples = self._average, self._budget, self._samples
        is_binding = self.targets.binding(iterate)
        if not is_binding.any():
            return None
        cost = min(
            share * budget.total,
            budget.cost_left(self.share),
            budget.cost_in(share * budget.max_time),
        )
        if not (self.targets.fills_budget or samples.stage.is_nominal):
            excess = iterate.errors[1:] / self.targets.for_rows(iterate, _CORRECTION_SLACK)[1:]
            cost = min(cost, samples.point_cost * excess[is_binding].max() ** 2)
        if cost < least_cost:
            return None
        samples.next_stage(cost)
        return average.evaluate([iterate.point], first_must_work=True).values[0, 1:]

    def _shift_constraints(self, iterate: Iterate, values: np.ndarray) -> None:
        """Make the stage's sampled constraints take these values at the iterate."""
        average = self._average
        if average.is_sampled.any():
            on_stage = average.evaluate([iterate.point], first_must_work=True).values[0, 1:]
            shifts = np.where(average.is_sampled, values - on_stage, 0)
            self._samples.correct(np.append(np.zeros(len(average.problem.objectives)), shifts))

    def _add_finer_levels(self, iterate: Iterate) -> bool:
        """Take on the levels that the final estimate will need. False if the search has them."""
        self._has_tried_finer_levels = True
        planning = deeper_planning(self._average, self.targets, iterate, self.share)
        if planning is None:
            return False
        self._samples.next_stage(self._samples.point_cost, planning)
        self._next_stage(iterate, max(1.5, self._least_test_cost(0) / self._samples.point_cost))
        return True


def deeper_planning(
    average: SampleAverage, targets: Targets, iterate: Iterate, share: float
) -> ml.Result | None:
    """An estimate with the levels that the final one will need, if the stage lacks any."""
    budget, present = average.budget, average.samples.stage.planning
    assert present is not None
    rmse = None if targets.fills_budget else targets.for_statistics(iterate, 1.5)
    cost = min(FINAL_SHARE * budget.total, budget.cost_left(share) / 2)
    try:
        planning = average.estimate(
            average.problem.statistics, iterate.point, rmse, cost, 0.1 * budget.max_time
        )
    except Halt:
        return None
    return planning if len(planning.plan) > len(present.plan) else None


def _first_share(average: SampleAverage) -> float:
    """The search's share of the budget, until it is known which constraints are active."""
    if average.is_sampled.any():
        return _FIRST_SHARE
    if len(average.is_sampled):
        return 1 - FINAL_SHARE - 0.03
    return 1 - FINAL_SHARE
