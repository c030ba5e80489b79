"""A round of stochastic steps, and the choices behind it: the batch, the rate, and how to step."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jaxmlmc as ml
from ouu.problem._iterate import Iterate
from ouu.problem._rows import violations
from ouu.sampling._sample_average import SampleAverage
from ouu.solvers._algebra import norms
from ouu.solvers.stochastic._step import Schedule, State, Stepper
from ouu.solvers.stochastic._steps import CompiledSteps, HostedSteps, Steps, as_floats

_BATCH, _LEAST_BATCH = 128, 4
_IN_TAIL = 12  # samples of a batch
_WANTED_STEPS = 300  # A batch is made smaller if the budget pays for fewer.
# Adam's rates to try, in scales, and the steps for each.
_RATES = 0.25 ** np.arange(1, 9)
_TRIAL_STEPS, _TRIAL_SHARE = 32, 0.15
_WARM_UP = 0.1  # of a round. A fresh optimizer would otherwise throw a good design away.
_LEAST_CHUNK = 16  # steps between two iterates. Later ones lie a quarter of the round so far apart.
_DIVERGED = 10.0  # spreads of one batch's value, by which the objective has risen
_MOST_RESTARTS = 8


class Rounds:
    """Runs an optax optimizer, or Adam at a rate of its own finding if `optimizer` is None.

    Args:
        may_compile: Whether the batches may be drawn in this process, past its workers.
    """

    def __init__(
        self, average: SampleAverage, optimizer: Any, batch_size: int | None, may_compile: bool
    ) -> None:
        import optax

        self._average = average
        self._is_own = optimizer is None
        if optimizer is None:
            # Without the usual ε, the steps do not depend on the objective's units.
            optimizer = optax.with_extra_args_support(optax.adam(1.0, eps=1e-18))
        self._stepper = Stepper(optimizer, average.space.layout, average.rows, self._is_own)
        self._may_compile = may_compile
        self._rate = 1.0

        self._steps: Steps
        self._given_batch_size = batch_size
        self.batch_size = 1

    @property
    def step_cost(self) -> float:
        return self._steps.cost

    def use_plan(self, proportions: ml.SamplePlan | None) -> None:
        """Step on batches with these levels and proportions. None is a problem without samples."""
        average, session = self._average, self._average.estimator.session
        if proportions is None:
            self._steps = HostedSteps(average, self._stepper, None)
            return
        self.batch_size = self._given_batch_size or self._usual_batch_size(proportions)
        if not session.is_telescoping(proportions):
            plan = proportions.scaled(self.batch_size / max(proportions.samples))
            self._steps = HostedSteps(average, self._stepper, plan)
            return
        plan = session.batch_plan(proportions, self.batch_size, len(proportions.samples))
        if self._may_compile:
            try:
                self._steps = CompiledSteps(average, self._stepper, plan)
            except (TypeError, ValueError, NotImplementedError, AttributeError):
                # A plain function may use NumPy, and a loop may have only forward derivatives.
                self._may_compile = False
            else:
                return
        least = np.maximum(plan.samples, _LEAST_BATCH)
        self._steps = HostedSteps(average, self._stepper, session.with_counts(plan, least))

    def slow_down(self) -> None:
        self._rate /= 3

    def speed_up(self) -> None:
        """A user's optimizer never takes longer steps than its own, which may keep it in bounds."""
        self._rate = 4 * self._rate if self._is_own else min(4 * self._rate, 1.0)

    def find_rate(self, start: Iterate) -> None:
        """Try ever smaller rates on the same batches, until they have clearly got worse."""
        if not self._is_own:
            return
        average, budget = self._average, self._average.budget
        affordable = (
            _TRIAL_SHARE * budget.cost_left() / (len(_RATES) + 1) / max(self.step_cost, 1e-300)
        )
        count = int(min(affordable, _TRIAL_STEPS))
        key = average.estimator.randomness.fresh_key()
        scores: list[float] = []
        if count >= 2 and violations(start.values[1:], average.is_equality).any():
            # On the way to the constraints, no rate looks better than another.
            schedule = _schedule(_RATES[3], 0, 10 * count)
            start = self._iterate(self._steps.run(self._fresh(start), count, schedule, key))
        for rate in _RATES if count >= 2 else ():
            state = self._steps.run(self._fresh(start), count, _schedule(rate, 0, 10 * count), key)
            scores.append(math.inf if state.failures else self._merit(state))
            is_past_best = (
                len(scores) > np.argmin(scores) + 2
                and min(scores) < start.values[0] + start.errors[0]
            )
            if is_past_best or budget.time_left(_TRIAL_SHARE) < 0:
                break
        # A short trial favours long steps, so the choice errs towards shorter ones.
        self._rate = _RATES[np.argmin(scores)] / 2 if scores else _RATES[2]

    def run(self, start: Iterate, length: int, is_restart: bool) -> Iterator[tuple[int, Iterate]]:
        """Yield the steps so far and the iterate, now and then. The round fits itself to the time.

        If it diverges, it begins again with shorter steps, for those that it has left.
        """
        average, budget = self._average, self._average.budget
        key = average.estimator.randomness.fresh_key()
        state, wasted, restarts = self._fresh(start), 0, 0
        warm_up = _WARM_UP * length * is_restart
        while (done := int(state.step)) < length - wasted:
            if self._steps.seconds and math.isfinite(budget.time_left()):
                in_time = 0.95 * budget.time_left() / self._steps.seconds
                length = min(length, wasted + done + int(in_time))
            count = min(max(done // 4, _LEAST_CHUNK), length - wasted - done)
            if self.step_cost:
                count = int(min(count, budget.cost_left() / self.step_cost))
            if count <= 0:
                return
            schedule = _schedule(self._rate, min(warm_up, length / 4), length - wasted)
            before, state = state, self._steps.run(state, count, schedule, key)
            if int(state.step) == done:
                return
            iterate = self._iterate(state)
            if self._has_diverged(start, before, state, iterate):
                restarts += 1
                self._require_working(start, state, restarts)
                self.slow_down()
                state, wasted = self._fresh(start), wasted + int(state.step)
                iterate = start
            yield wasted + int(state.step), iterate

    def _merit(self, state: State) -> float:
        """The objective, plus the most that the way back to the constraints could cost."""
        iterate = self._iterate(state)
        misses = violations(iterate.values[1:], self._average.is_equality)
        distance = np.linalg.norm(misses / norms(iterate.gradients[1:]))
        return float(iterate.values[0] + np.sqrt(state.sizes[0]) * distance)

    def _usual_batch_size(self, proportions: ml.SamplePlan) -> int:
        average = self._average
        wanted = 2 ** math.ceil(math.log2(max(_BATCH, _IN_TAIL / average.problem.rarest_tail)))
        sample_cost = proportions.cost / proportions.samples[0]
        affordable = min(average.budget.total / _WANTED_STEPS / sample_cost, wanted)
        return max(2 ** math.floor(math.log2(affordable) + 1e-9), _LEAST_BATCH)

    def _fresh(self, start: Iterate) -> State:
        return self._steps.start(self._average.space.flat(start.point), start.multipliers)

    def _iterate(self, state: State) -> Iterate:
        space, samples = self._average.space, self._average.samples
        values, squares, jacobian = (
            np.asarray(x, float)
            for x in jax.device_get((state.values, state.squares, state.jacobian))
        )
        point = space.clip(space.point_of_flat(np.asarray(state.design, float)))
        gradients = np.vstack([np.zeros(space.size), jacobian[:, space.is_free] * space.scale])
        # An iterate's errors are those of the stage's samples.
        errors = np.sqrt(squares * self.batch_size / max(samples.count, 1))
        return Iterate(point, values, errors, gradients, np.asarray(state.multipliers, float))

    def _has_diverged(self, start: Iterate, before: State, state: State, iterate: Iterate) -> bool:
        failures = int(state.failures) - int(before.failures)
        if failures:
            text = (
                f"The model or its gradient was not finite on {failures} batches near this design."
            )
            self._average.reject(iterate.point, ml.SampleError(text))
        if 2 * failures > int(state.step) - int(before.step):
            return True
        if len(start.multipliers):  # The way to the constraints may lead uphill.
            return False
        spread = start.errors[0] * math.sqrt(self._average.samples.count)
        return bool(
            iterate.values[0] > start.values[0] + _DIVERGED * (spread + abs(start.values[0]))
        )

    def _require_working(self, start: Iterate, state: State, restarts: int) -> None:
        """Raise the model's own error if it fails at the start, since no rate would help then."""
        if int(state.failures) == int(state.step) or restarts > _MOST_RESTARTS:
            self._average.evaluate([start.point], with_gradients=True, first_must_work=True)
        if restarts > _MOST_RESTARTS:
            raise ValueError(
                "The optimizer diverges, or leads to where the model fails, even at "
                f"{self._rate:.1g} times its rate. Lower its rate, or give the design bounds."
            )


def _schedule(rate: float, warm_up: float, length: float) -> Schedule:
    return Schedule(*map(as_floats, (rate, warm_up, length)))
