"""Gradients of a sample average: the model's own, or differences on common random numbers."""

import dataclasses
from typing import Protocol

import numpy as np

from ouu.sampling._sample_average import SampleAverage

# In scales. The first suits double precision. The second, with central differences, suits outputs
# with about six good digits.
FINE_STEP, COARSE_STEP = 1e-6, 1e-3
_LEAST_STEP = 1e-9  # of a variable's own size
_SMOOTH_ENOUGH = 0.01  # the most by which a slope may change over one step
# Of a step, at which smoothness is probed. They are not whole, so that rounded outputs do not rise
# evenly by chance.
_MULTIPLES = np.array([1.0, 2.618, 1.732])
_EPSILON = float(np.finfo(float).eps)


@dataclasses.dataclass(frozen=True)
class Sampled:
    """A point with each row's value there, and its gradient if that is known, and their errors."""

    point: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    gradients: np.ndarray | None = None
    gradient_errors: np.ndarray | None = None


class GradientSource(Protocol):
    """Evaluates points.

    Attributes:
        step: The difference step in scales, or for exact gradients their rounding.
        resolution: For each variable, the shortest move that the last gradient could resolve.
    """

    step: float
    resolution: np.ndarray

    @property
    def designs(self) -> int:
        """How many more designs it takes to get the gradient at a point that was evaluated."""

    def evaluate(self, point: np.ndarray, must_work: bool = False) -> Sampled | None:
        """None if the model fails there."""

    def complete(self, sampled: Sampled, curvatures: np.ndarray | None) -> Sampled:
        """With its gradients. `curvatures` is the Hessian's diagonal, as far as that is known."""

    def slopes(self, sampled: Sampled, direction: np.ndarray) -> np.ndarray:
        """Each row's derivative along `direction`, or NaN if the model fails."""

    def sharpen(self, sampled: Sampled) -> tuple[Sampled, np.ndarray | None]:
        """With better gradients if there are any, and then each row's curvature along each axis."""


class ModelGradients:
    """Derivatives that come with each sample."""

    designs = 0

    def __init__(self, average: SampleAverage) -> None:
        self._average = average
        self.step = 10 * average.space.precision
        self.resolution = np.full(average.space.size, self.step)

    def evaluate(self, point: np.ndarray, must_work: bool = False) -> Sampled | None:
        found = self._average.evaluate([point], with_gradients=True, first_must_work=must_work)
        if found.failed[0]:
            return None
        return Sampled(
            point, found.values[0], found.errors[0], found.gradients[0], found.gradient_errors[0]
        )

    def complete(self, sampled: Sampled, curvatures: np.ndarray | None) -> Sampled:
        return sampled

    def slopes(self, sampled: Sampled, direction: np.ndarray) -> np.ndarray:
        assert sampled.gradients is not None
        return sampled.gradients @ direction

    def sharpen(self, sampled: Sampled) -> tuple[Sampled, np.ndarray | None]:
        return sampled, None


class Differences:
    """Forward differences for a fine step, and central ones for a coarse step, in one batch."""

    def __init__(self, average: SampleAverage, step: float) -> None:
        self._average = average
        self.step = step
        self.resolution = np.full(average.space.size, step)

    @property
    def designs(self) -> int:
        return self._average.space.size * (1 if self.step == FINE_STEP else 2)

    def evaluate(self, point: np.ndarray, must_work: bool = False) -> Sampled | None:
        found = self._average.evaluate([point], first_must_work=must_work)
        return None if found.failed[0] else Sampled(point, found.values[0], found.errors[0])

    def complete(self, sampled: Sampled, curvatures: np.ndarray | None) -> Sampled:
        if sampled.gradients is not None:
            return sampled
        average, space, centre = self._average, self._average.space, sampled.point
        # A gradient is of no use unless a step can follow it.
        average.budget.require((self.designs + 1) * average.samples.point_cost)
        steps = self.resolution = self._steps(sampled, curvatures)
        moves = np.diag(np.where(centre + steps <= space.upper, steps, -steps))
        if self.step != FINE_STEP:
            moves = np.vstack([moves, -moves])
        points = space.clip(np.vstack([centre, centre + moves]))
        found = average.evaluate(points, first_must_work=True, first_is_known=True)
        if self.step == FINE_STEP and found.failed.any():
            points = np.vstack([points, space.clip(centre - moves)])
            found = average.evaluate(points, first_must_work=True, first_is_known=True)

        # Each derivative is the difference of two points. The centre stands in for a missing one.
        axes = np.arange(space.size)
        ahead = np.where(found.failed[1 + axes], 0, 1 + axes)
        behind = 0 * axes
        if len(points) > 1 + space.size:
            behind = np.where(found.failed[1 + space.size + axes], 0, 1 + space.size + axes)
        spans = points[ahead, axes] - points[behind, axes]
        spans = np.where(spans == 0, np.inf, spans)
        gradients = (found.values[ahead] - found.values[behind]).T / spans

        variances = np.zeros_like(gradients)
        if sampled.errors.any():
            covariance = found.covariance()
            total = covariance[:, ahead, ahead] + covariance[:, behind, behind]
            # What is left of two large, equal numbers is their rounding.
            variances = total * (1 - 16 * _EPSILON) - 2 * covariance[:, ahead, behind]
        errors = np.sqrt(np.maximum(variances, 0)) / np.abs(spans)
        return dataclasses.replace(sampled, gradients=gradients, gradient_errors=errors)

    def slopes(self, sampled: Sampled, direction: np.ndarray) -> np.ndarray:
        space = self._average.space
        share = self.step / np.abs(direction / space.sizes(sampled.point)).max()
        behind = self._average.evaluate([space.clip(sampled.point - share * direction)])
        return (sampled.values - behind.values[0]) / share

    def sharpen(self, sampled: Sampled) -> tuple[Sampled, np.ndarray | None]:
        """Add the backward differences. A stiff axis has biased the forward ones."""
        space, centre, forward = self._average.space, sampled.point, sampled.gradients
        if self.step != FINE_STEP or forward is None:
            return sampled, None
        steps = self.resolution
        is_inside = (centre - steps >= space.lower) & (centre + steps <= space.upper)
        found = self._average.evaluate(space.clip(centre - np.diag(steps)))
        backward = (sampled.values - found.values).T / steps
        bends = np.where(is_inside & ~found.failed, forward - backward, 0.0)
        rounding = 4 * _EPSILON * np.abs(sampled.values)[:, None] / steps
        curvatures = np.where(np.abs(bends) > rounding, bends, rounding) / steps
        return dataclasses.replace(sampled, gradients=forward - bends / 2), curvatures

    def _steps(self, sampled: Sampled, curvatures: np.ndarray | None) -> np.ndarray:
        """Along a stiff axis a forward difference needs a shorter step, as rounding allows."""
        space, point = self._average.space, sampled.point
        usual = self.step * space.sizes(point)
        if self.step != FINE_STEP or curvatures is None:
            return usual
        rounding = _EPSILON * (abs(sampled.values[0]) + sampled.errors[0])
        size = np.abs(point) + np.abs(space.origin / space.scale)
        is_near_bound = np.minimum(point - space.lower, space.upper - point) < usual
        least = _LEAST_STEP * np.maximum(size, np.where(is_near_bound, 1, FINE_STEP))
        return np.minimum(np.maximum(100 * np.sqrt(rounding / curvatures), least), usual)


def difference_step(average: SampleAverage, point: np.ndarray) -> float | None:
    """The step at which differences give a gradient here, or None if the rows are too rough.

    It looks at three points on a line, and asks whether the two slopes between them agree.
    """
    space = average.space
    centre = average.evaluate([point], first_must_work=True)
    direction = average.rng.uniform(0.5, 1, space.size) * space.sizes(point)
    direction *= average.rng.choice([-1.0, 1.0], space.size)
    ahead = point + 3 * COARSE_STEP * direction
    direction *= np.where((ahead > space.upper) | (ahead < space.lower), -1, 1)
    sizes = np.abs(centre.values[0])
    for step in (FINE_STEP, COARSE_STEP) if average.has_double_precision else (COARSE_STEP,):
        points = space.clip(point + step * np.outer(_MULTIPLES, direction))
        first, second = (average.evaluate(points[:2]).values - centre.values) / _MULTIPLES[:2, None]
        is_staircase = (first == 0) & (centre.errors[0] > 0)
        if is_staircase.any() or not abs(first[0]) > 1e3 * _EPSILON * sizes[0]:
            continue
        bend = (second - first) / (_MULTIPLES[1] - _MULTIPLES[0])
        is_even = np.abs(bend) <= _SMOOTH_ENOUGH * np.abs(first)
        is_even[1:] |= np.abs(bend[1:]) <= 100 * step**2 * sizes[1:]
        if not is_even.all():  # A stiff or a stationary function still follows a parabola.
            third = (average.evaluate(points[2:]).values[0] - centre.values[0]) / _MULTIPLES[2]
            miss = third - first - bend * (_MULTIPLES[2] - _MULTIPLES[0])
            is_even |= np.abs(miss) <= _SMOOTH_ENOUGH / 10 * np.abs(bend)
        if is_even.all():
            return step
    return None


def has_jumps(
    average: SampleAverage, source: GradientSource, centre: Sampled, reach: float
) -> bool:
    """Whether a sampled row changes over `reach` by other than its slopes at the two ends allow.

    A sample's derivative misses a jump in its output, however many samples are averaged.
    """
    space = average.space
    move = reach * average.rng.choice([-1.0, 1.0], space.size)
    room = np.minimum(centre.point - space.lower, space.upper - centre.point)
    # Near a bound, the way lies beside the centre.
    inward = np.where(space.upper - centre.point > centre.point - space.lower, 1, -1)
    middle = centre.point + inward * np.maximum(reach - room, 0)
    points = space.clip(np.array([middle - move, middle + move]))
    way = points[1] - points[0]
    ends, slopes = [], []
    for point, side in zip(points, (-1, 1), strict=True):
        if (end := source.evaluate(point)) is None:
            return False
        ends.append(end)
        slopes.append(side * source.slopes(end, side * way))

    rounding = 30 * (_EPSILON if source.step == FINE_STEP else space.precision)
    slack = 0.6 * np.ptp(slopes, axis=0) + 0.15 * np.abs(slopes).max(axis=0)
    slack += rounding * np.abs(centre.values) * (1 + bool(source.designs) * reach / source.step)
    if average.samples.stage.problem.has_windows:  # These move, which roughens a value.
        slack += centre.errors + np.abs(slopes).max(axis=0)
    change = ends[1].values - ends[0].values
    is_sampled = np.append(0 in average.problem.statistics, average.is_sampled)
    return bool(np.any(is_sampled & (np.abs(change - np.mean(slopes, axis=0)) > slack)))
