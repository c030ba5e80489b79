"""A local solver for integer variables: it tries the neighbouring whole values."""

import dataclasses
import itertools

import numpy as np

from ouu.problem._iterate import Iterate, Resolution
from ouu.problem._rows import violations
from ouu.problem._space import Space
from ouu.sampling._sample_average import SampleAverage
from ouu.solvers._algebra import norms
from ouu.solvers._local import LocalSolver

_MOST_PAIRED = 12  # integer variables, up to which two are also moved at once
_MOST_STEPS = 200  # of the continuous variables, for one neighbour


def neighbours(space: Space, point: np.ndarray, paired: bool = True) -> np.ndarray:
    """The points within the bounds at which one integer variable, or two, differ by 1."""
    units = (np.flatnonzero(space.is_integer)[:, None] == np.arange(space.size)) / space.scale
    moves = [side * unit for unit in units for side in (1, -1)]
    if paired and len(units) <= _MOST_PAIRED:
        for first, second in itertools.combinations(units, 2):
            moves += [first + second, first - second, second - first, -first - second]
    points = point + np.reshape(moves, (-1, space.size))
    clipped = space.clip(points)
    return clipped[np.all(np.abs(points - clipped) * space.scale < 0.5, axis=1)]


class NeighbourSolver:
    """Moves to the best neighbour while one is better. Continuous variables follow each."""

    def __init__(self, average: SampleAverage, start: np.ndarray, first_step: float) -> None:
        self._average = average
        self._start = start
        self._first_step = first_step
        self._here: Iterate | None = None
        self._stage_number: int | None = None
        self._is_mixed = not average.space.is_integer.all()

    @property
    def stage_length(self) -> int:
        return neighbour_stage_length(self._average.space)

    def advance(self, resolution: Resolution) -> Iterate:
        average = self._average
        if self._here is None or self._stage_number != average.stage_number:
            self._stage_number = average.stage_number
            point = self._start if self._here is None else self._here.point
            self._here = self._with_best_continuous(point, resolution)
        here = self._here
        points = np.vstack([here.point, neighbours(average.space, here.point)])
        found = average.evaluate(points, first_must_work=True)
        working = np.flatnonzero(~found.failed)
        rivals = [
            dataclasses.replace(
                here, point=points[k], values=found.values[k], errors=found.errors[k]
            )
            for k in working[1:]
        ]
        if self._is_mixed:
            rivals = [self._with_best_continuous(each.point, resolution) for each in rivals]
        units = norms(found.values[working, 1:].T - here.values[1:, None])

        def rank(iterate: Iterate) -> tuple[float, float]:
            misses = violations(iterate.values[1:], average.is_equality) / units
            return max(float(np.linalg.norm(misses)), 1e-6), iterate.values[0]

        self._here = best = min([here, *rivals], key=rank)
        # The samples may have ranked a neighbour too low, by about the error of the difference.
        covariance = found.covariance()[0]
        variances = covariance[0, 0] + np.diag(covariance) - 2 * covariance[0]
        doubts = [
            2 * np.sqrt(max(variances[k], 0)) - (rival.values[0] - here.values[0])
            for k, rival in zip(working[1:], rivals, strict=True)
            if rank(rival)[0] <= rank(here)[0]
        ]
        loss = best.sampling_loss + max([0.0, *doubts]) / 2
        return dataclasses.replace(best, settled=best is here, sampling_loss=loss)

    def _with_best_continuous(self, point: np.ndarray, resolution: Resolution) -> Iterate:
        average, space = self._average, self._average.space
        if not self._is_mixed:
            return average.iterate_at(point)
        is_continuous = ~space.is_integer
        inner = average.in_space(space.fixing(space.is_integer, point))
        solver = LocalSolver(inner, point[is_continuous], self._first_step, uses_gradients=False)
        for _ in range(_MOST_STEPS):
            iterate = solver.advance(resolution)
            if iterate.settled:
                break
        whole, gradients = point.copy(), np.zeros((len(iterate.values), space.size))
        whole[is_continuous], gradients[:, is_continuous] = iterate.point, iterate.gradients
        return dataclasses.replace(iterate, point=whole, gradients=gradients)


def neighbour_stage_length(space: Space) -> int:
    integers = int(space.is_integer.sum())
    count = 1 + 2 * (integers**2 if integers <= _MOST_PAIRED else integers)
    continuous = space.size - integers
    return count * (1 + (continuous > 0) * 4 * (continuous + 3))
