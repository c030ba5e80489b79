"""The iteration: a quadratic program on a BFGS Hessian, and a line search along its step."""

import collections
import dataclasses

import numpy as np

from ouu.problem._iterate import Iterate, Resolution
from ouu.problem._rows import violations
from ouu.sampling._sample_average import SampleAverage
from ouu.solvers._algebra import (
    find_active_bounds,
    lagrangian_weights,
    quadratic_step,
    restoring_step,
    sampling_loss,
)
from ouu.solvers._hidden_constraints import HiddenConstraints
from ouu.solvers._merit import Merit
from ouu.solvers.quasi_newton._bfgs import damped_bfgs
from ouu.solvers.quasi_newton._gradients import GradientSource, Sampled
from ouu.solvers.quasi_newton._line_search import Trial, search_line

_MEMORY = 60  # steps that enter the Hessian
_REACH = 0.25  # in scales, over which a gradient must promise next to nothing
_REAL_LOSS = 0.2  # of the sampling loss, which is worked out as if the samples were not stratified
_MOST_FIRST_LOSS, _MOST_LOSS = 0.02, 0.1  # of the error of the value
_NEARLY_FEASIBLE = 1e-3  # in scales
_MOST_STRAYING = 0.3  # of its length, by which a step may leave the feasible set
_POOR_GAIN, _MOST_POOR_STEPS = 0.02, 4  # of the predicted gain; so many such in a row are a stall


@dataclasses.dataclass(frozen=True)
class _Proposal:
    """The step that the quadratic model calls for.

    Attributes:
        slope, gain: Its gain in merit to first order, and with the curvature.
        first_order_gap: The most that a convex Lagrangian can gain within `_REACH`.
        is_restoring: Whether the constraints lie beyond the step's reach.
    """

    step: np.ndarray
    multipliers: np.ndarray
    slope: float
    gain: float
    first_order_gap: float = np.inf
    sampling_loss: float = 0.0
    is_restoring: bool = False


class QuasiNewtonSolver:
    """Each iteration gets the gradient at the present point, and takes one step.

    Attributes:
        here: The present point.
        has_stalled: Whether it has settled only because steps that promise a gain bring none.
        is_before_cliff: Whether the last step ended just before a jump or a steep wall.
    """

    here: Sampled
    _previous: Sampled | None  # from which the Hessian has yet to learn
    _last_feasible: Sampled | None

    def __init__(
        self, average: SampleAverage, start: np.ndarray, first_step: float, source: GradientSource
    ) -> None:
        self._average = average
        self._space = average.space
        self._source = source
        self._start = start
        self._first_step = first_step
        self._radius = first_step
        self._longest_radius = np.inf
        self._merit = Merit.initial(average.is_equality)
        self._multipliers = np.zeros(len(average.is_equality))
        self._secant_pairs = collections.deque[tuple[np.ndarray, np.ndarray]](maxlen=_MEMORY)
        self._curvatures: np.ndarray | None = None
        self._hidden = HiddenConstraints(average)
        self._has_tried_nudge = False
        self._is_first_stage = True
        self._begin_stage(start)

    @property
    def stage_length(self) -> int:
        return stage_length(self._space.size, self._source.designs)

    def advance(self, resolution: Resolution) -> Iterate:
        if self._stage_number != self._average.stage_number:
            self._begin_stage(self.here.point)
            self._is_first_stage = False
        origin = self._with_gradients()
        assert origin.gradients is not None
        proposal = self._propose(origin)
        if not violations(origin.values[1:], self._average.is_equality).any():
            self._last_feasible = origin
        least_gain = resolution.least_gain(self._real_loss(proposal))
        if self._is_optimal(proposal, least_gain, resolution.is_thorough):
            settled = True
        else:
            settled = self._take_step(origin, proposal, least_gain, resolution.is_thorough)
        if (settled and self._return_to_feasible()) or (
            settled and resolution.is_thorough and self._leave_saddle(origin)
        ):
            settled = False
        here = self.here
        return Iterate(
            here.point,
            here.values,
            here.errors,
            origin.gradients,
            proposal.multipliers,
            settled,
            proposal.sampling_loss,
            stage_gain=sum(self._gains) + (max(proposal.gain, 0.0) if here is origin else 0.0),
        )

    def _with_gradients(self) -> Sampled:
        """The present point with its gradients, from which the Hessian learns."""
        here = self.here = self._source.complete(self.here, self._curvatures)
        assert here.gradients is not None
        if self._previous is not None and self._previous.gradients is not None:
            step = here.point - self._previous.point
            if self._in_resolutions(step) > 0.01:
                self._secant_pairs.append((step, here.gradients - self._previous.gradients))
        self._previous = None
        return here

    def _begin_stage(self, point: np.ndarray) -> None:
        """Evaluate the point on new samples. The Hessian still holds."""
        here = self._source.evaluate(point, must_work=True)
        assert here is not None
        self.here = here
        self.has_stalled = self.is_before_cliff = False
        self._previous = None
        self._last_feasible = None
        self._stage_number: int = self._average.stage_number
        self._gains: list[float] = []
        self._poor_steps = 0
        self._has_forgotten = False
        self._radius = max(self._radius, self._first_step)

    def _propose(self, origin: Sampled) -> _Proposal:
        point, values, gradients = origin.point, origin.values, origin.gradients
        assert gradients is not None and origin.gradient_errors is not None
        is_equality = self._average.is_equality
        self._hidden.forget_if_stale(point)
        self._merit = self._merit.with_units_from(gradients)
        lower, upper = self._hidden.step_limits(point)
        reach = self._radius * self._space.sizes(point)
        box = np.maximum(lower, -reach), np.minimum(upper, reach)

        violation = self._merit.violation(values)
        if violation > 0:
            step = restoring_step(values, gradients, is_equality, box)
            remaining = self._merit.violation(values + gradients @ step)
            if remaining > 1e-3 * violation + 1e-12:
                self._merit = self._merit.for_restoration()
                self._multipliers = 0 * self._multipliers
                gain = violation - remaining
                return _Proposal(step, self._multipliers, gain, gain, is_restoring=True)

        weights = lagrangian_weights(self._multipliers)
        pairs = [(step, weights @ change) for step, change in self._secant_pairs]
        steepness = np.abs(gradients[0]).max() or self._merit.penalty or 1.0
        hessian = damped_bfgs(pairs, len(point), steepness, self._radius)
        if pairs:
            self._curvatures = np.diag(hessian)
        step, multipliers = quadratic_step(hessian, values, gradients, is_equality, box)
        bend = step @ hessian @ step / 2
        linear = values + gradients @ step
        predicted = np.append(linear[0] + bend, linear[1:])
        self._multipliers = multipliers
        self._merit = self._merit.for_step(values, predicted, multipliers, gradients[0])
        slope = self._merit(values) - self._merit(linear)

        pressure = lagrangian_weights(multipliers) @ gradients
        room = np.where(pressure < 0, upper, -lower)
        gains = pressure * np.minimum(room, _REACH * self._space.sizes(point))
        first_order_gap = np.linalg.norm(gains) + np.abs(multipliers) @ np.abs(values[1:])
        active_bounds = find_active_bounds(0 * step, lower, upper, 1e-12)
        loss = sampling_loss(hessian, gradients, origin.gradient_errors, multipliers, active_bounds)
        return _Proposal(step, multipliers, slope, slope - bend, first_order_gap, loss)

    def _in_resolutions(self, step: np.ndarray) -> float:
        return float(np.abs(step / self._source.resolution).max())

    def _real_loss(self, proposal: _Proposal) -> float:
        """Along a flat valley the sampling loss looks huge, long before the noise really counts."""
        errors = lagrangian_weights(proposal.multipliers) * self.here.errors
        most = _MOST_FIRST_LOSS if self._is_first_stage else _MOST_LOSS
        return min(_REAL_LOSS * proposal.sampling_loss, most * float(np.linalg.norm(errors)))

    @property
    def _is_nearly_feasible(self) -> bool:
        return self._merit.violation(self.here.values) < _NEARLY_FEASIBLE

    def _is_optimal(self, proposal: _Proposal, least_gain: float, is_thorough: bool) -> bool:
        """Whether no step is worth trying."""
        if proposal.slope <= 0 or not proposal.step.any():
            self.has_stalled = proposal.is_restoring
            return True
        if proposal.is_restoring:
            self.has_stalled = proposal.gain < 1e-6 * self._merit.violation(self.here.values)
            return self.has_stalled
        if not self._is_nearly_feasible:
            return False
        if proposal.first_order_gap <= least_gain:
            return True
        # A Hessian that is too steep in some direction hides the gain there. The steps find that
        # direction only once they have been through the others.
        if is_thorough:
            window, most = min(self._space.size + 2, 20), least_gain
        elif self._is_first_stage:
            window, most = 3, least_gain
        else:
            window, most = 2, 4 * least_gain
        is_steady = len(self._gains) >= window and sum(self._gains[-window:]) <= most
        return is_steady and proposal.gain <= least_gain

    def _take_step(
        self, origin: Sampled, proposal: _Proposal, least_gain: float, is_thorough: bool
    ) -> bool:
        """Search along the step, and say whether that has settled the stage."""
        length = float(np.abs(proposal.step / self._space.sizes(origin.point)).max())
        first = self._try(origin, proposal, 1.0)
        if first.sampled is None and self._hidden.learn(origin.point, proposal.step):
            return False
        found = search_line(
            lambda share: first if share == 1 else self._try(origin, proposal, share),
            proposal.slope,
            least_share=max(
                0.01 / self._in_resolutions(proposal.step),
                min(least_gain / proposal.slope, 1) / 1e3,
            ),
            most_share=self._most_share(origin, proposal),
            exactness=1.5 if self._source.designs >= 4 else 3.0,
        )
        if found is None or found.sampled is None:
            return self._after_failure(proposal, length, least_gain, is_thorough)

        self._previous, self.here = origin, found.sampled
        self.is_before_cliff = found.is_before_cliff
        moved = found.share * length
        radius = max(4 * moved, self._radius if found.share >= 1 else self._radius / 2)
        self._radius = min(radius, self._longest_radius)
        if found.gain < _POOR_GAIN * proposal.gain and found.gain < least_gain:
            self._poor_steps += 1
        else:
            self._poor_steps = 0
        if proposal.is_restoring:
            self._gains.clear()
            self.has_stalled = found.gain < 1e-4 * self._merit.violation(origin.values)
            return self.has_stalled
        self._gains.append(found.gain)
        self._has_forgotten &= found.gain < least_gain
        if self._poor_steps >= _MOST_POOR_STEPS + 3 * self._space.size * is_thorough:
            self.has_stalled = True
            return True
        # On new samples, one step that does as the Hessian foretold makes up for the change.
        is_foretold = abs(found.gain / max(proposal.gain, 1e-300) - 1) < 0.3 and found.share == 1
        is_noise = found.gain < 30 * least_gain and len(self._secant_pairs) >= self._space.size
        is_first = len(self._gains) == 1
        return (
            not is_thorough and is_first and is_foretold and is_noise and self._is_nearly_feasible
        )

    def _most_share(self, origin: Sampled, proposal: _Proposal) -> float:
        """How far the linearised constraints and the longest radius let a step be stretched."""
        if proposal.is_restoring or proposal.multipliers.any():
            return 1.0
        assert origin.gradients is not None
        rises = origin.gradients[1:] @ proposal.step
        to_limits = -origin.values[1:][rises > 0] / rises[rises > 0]
        to_radius = self._longest_radius / np.abs(proposal.step).max()
        return max(float(to_limits.min(initial=to_radius)), 1.0)

    def _return_to_feasible(self) -> bool:
        """With no way back to the constraints, try shorter steps from the last point within."""
        last = self._last_feasible
        if last is None or not self.has_stalled or self._is_nearly_feasible:
            return False
        distance = np.abs(self.here.point - last.point).max()
        self._radius = self._longest_radius = min(distance, self._longest_radius) / 4
        self.here, self._previous, self._last_feasible = last, None, None
        self._secant_pairs.clear()
        self.has_stalled = False
        return self._radius > _NEARLY_FEASIBLE

    def _after_failure(
        self, proposal: _Proposal, length: float, least_gain: float, is_thorough: bool
    ) -> bool:
        """No share of the step gained anything. Returns whether that settles the stage."""
        promised_more = proposal.gain > least_gain and self._in_resolutions(proposal.step) > 30
        if not self._has_forgotten and (promised_more or is_thorough):
            self._has_forgotten = True
            self._secant_pairs.clear()
            self._radius = max(length, self._first_step)
            self.here, curvatures = self._source.sharpen(self.here)
            if curvatures is not None:
                axes = np.eye(self._space.size)
                self._secant_pairs.extend((axis, curvatures * axis) for axis in axes)
            return False
        self.has_stalled = promised_more or proposal.is_restoring
        return True

    def _try(self, origin: Sampled, proposal: _Proposal, share: float) -> Trial:
        lower, upper = self._hidden.step_limits(origin.point)
        point = self._space.clip(origin.point + np.clip(share * proposal.step, lower, upper))
        sampled = self._source.evaluate(point)
        if sampled is None:
            return Trial(share, None, -np.inf)
        merit, values, multipliers = self._merit, sampled.values, proposal.multipliers
        gain = merit(origin.values) - merit(values)
        if proposal.is_restoring:
            return Trial(share, sampled, gain)
        length, violation = np.linalg.norm(point - origin.point), merit.violation(values)
        before, after = (violations(x[1:], merit.is_equality) for x in (origin.values, values))
        if np.any(after > np.maximum(before, _MOST_STRAYING * length * merit.units)):
            return Trial(share, sampled, min(gain, 0.0))
        # A step along a curved constraint leaves it at second order, and the next one mends that.
        if violation < 0.1 * length and np.all((multipliers != 0) | (values[1:] <= 0)):
            mended = merit(origin.values) - lagrangian_weights(multipliers) @ values
            gain = max(gain, min(mended, share * proposal.slope))
        return Trial(share, sampled, gain)

    def _leave_saddle(self, origin: Sampled) -> bool:
        """Nudge the variables that have never moved: symmetry may hold their gradients at zero."""
        here, space = self.here, self._space
        assert origin.gradients is not None
        pressure = np.abs(lagrangian_weights(self._multipliers) @ origin.gradients)
        is_on_bound = find_active_bounds(here.point, space.lower, space.upper, 0.0) != 0
        is_unmoved = np.abs(here.point - self._start) < 1e-3 * self._first_step
        is_idle = is_unmoved & ~(is_on_bound & (pressure > 0))
        if self._has_tried_nudge or not is_idle.any():
            return False

        self._has_tried_nudge = True
        nudge = self._first_step * is_idle * self._average.rng.choice([-1.0, 1.0], len(is_idle))
        for share in (1.0, -1.0, 0.1):
            trial = self._source.evaluate(space.clip(here.point + share * nudge))
            if trial is not None and self._is_better(trial):
                self._secant_pairs.clear()
                self._gains.clear()
                self.here, self._previous = trial, None
                self._radius = self._first_step
                self.has_stalled = self._has_tried_nudge = False
                self._start = np.where(is_idle, np.inf, self._start)
                return True
        return False

    def _is_better(self, trial: Sampled) -> bool:
        is_equality = self._average.is_equality
        new, old = (violations(x.values[1:], is_equality) for x in (trial, self.here))
        is_lower = trial.values[0] < self.here.values[0]
        return bool(np.all(new <= old) and (is_lower or np.any(new < 0.99 * old)))


def stage_length(size: int, gradient_designs: int) -> int:
    """About how many designs it takes to settle on new samples, with a Hessian from the last."""
    if gradient_designs:
        return 2 * gradient_designs + 5
    return min(4 + size // 2, 12)
