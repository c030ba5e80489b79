"""The local solver: quasi-Newton steps where the sample average is smooth, and else models."""

import dataclasses

import numpy as np

from ouu.problem._iterate import Iterate, Resolution
from ouu.sampling._sample_average import SampleAverage
from ouu.solvers.quasi_newton._gradients import (
    COARSE_STEP,
    Differences,
    GradientSource,
    ModelGradients,
    difference_step,
    has_jumps,
)
from ouu.solvers.quasi_newton._solver import QuasiNewtonSolver, stage_length
from ouu.solvers.trust_region._solver import TrustRegionSolver, modelled_stage_length

# An iteration on quadratic models takes about a second at this size, and grows with its cube.
MOST_MODELLED = 100
_MODEL_RADIUS = 0.15  # in scales, with which the models take over from quasi-Newton steps
_JUMP_REACHES = (0.03, 0.004)  # in scales. The first meets rare jumps, and the second small ones.
_MOST_CLIFFS = 3  # that are looked at, before they are taken for steep walls
_JUMP_CHECK_SHARE = 0.1  # of what is left, which the search for jumps may cost on the way


def local_stage_length(size: int, uses_gradients: bool) -> int:
    return stage_length(size, 0 if uses_gradients else size)


class LocalSolver:
    """On common random numbers a sample average is often as smooth as the simulator.

    Gradients, exact or by differences, then lead fastest. Where noise does not cancel, or outputs
    jump, they mislead, and SNOWPAC's models over a wider region take over. What is learnt about
    that is kept in the run's log.
    """

    def __init__(
        self, average: SampleAverage, start: np.ndarray, first_step: float, uses_gradients: bool
    ) -> None:
        self._average = average
        self._point = start
        self._first_step = first_step
        self._uses_gradients = uses_gradients
        self._source: GradientSource | None = None
        self._quasi_newton: QuasiNewtonSolver | None = None
        self._models: TrustRegionSolver | None = None
        self._stage_number: int | None = None
        self._checked_stage: int | None = None
        self._cliffs = 0

    @property
    def stage_length(self) -> int:
        if self._models is not None and (self._average.log.is_rough or self._source is None):
            return self._models.stage_length
        if self._quasi_newton is not None:
            return self._quasi_newton.stage_length
        if not self._average.log.is_smooth:
            return modelled_stage_length(self._average.space.size)
        return local_stage_length(self._average.space.size, self._uses_gradients)

    def advance(self, resolution: Resolution) -> Iterate:
        if self._stage_number != self._average.stage_number:
            self._stage_number = self._average.stage_number
            self._choose_solver()
        if self._models is not None:
            iterate = self._models.advance(resolution)
        elif self._quasi_newton is None:  # One sample cannot tell noise from signal.
            iterate = self._average.iterate_at(self._point)
        else:
            iterate = self._quasi_newton.advance(resolution)
            if self._is_misled(self._quasi_newton, iterate, resolution):
                is_nominal = self._average.samples.stage.is_nominal
                if not is_nominal:
                    self._start_models(iterate.point)
                iterate = dataclasses.replace(iterate, settled=is_nominal)
        self._point = iterate.point
        return iterate

    def _choose_solver(self) -> None:
        average, log = self._average, self._average.log
        if log.is_rough and self._may_model:
            self._quasi_newton = None
            if self._models is None and not average.samples.stage.is_nominal:
                self._start_models(self._point)
            return
        if self._source is None:
            self._source = self._find_source()
        if self._source is None:
            log.note_rough_start()
            if self._models is None and not average.samples.stage.is_nominal:
                self._start_models(self._point)
            return
        if self._quasi_newton is None or self._models is not None:
            start, source = self._point, self._source
            self._quasi_newton = QuasiNewtonSolver(average, start, self._first_step, source)
        self._models = None

    def _find_source(self) -> GradientSource | None:
        average, log = self._average, self._average.log
        if self._uses_gradients:
            return ModelGradients(average)
        if log.difference_step is None:
            log.difference_step = difference_step(average, self._point)
        if log.difference_step is None:
            return None if self._may_model else Differences(average, COARSE_STEP)
        return Differences(average, log.difference_step)

    @property
    def _may_model(self) -> bool:
        return self._average.space.size <= MOST_MODELLED

    def _start_models(self, point: np.ndarray) -> None:
        radius = self._first_step if self._source is None else _MODEL_RADIUS
        self._models = TrustRegionSolver(self._average, point, radius)

    def _is_misled(
        self, solver: QuasiNewtonSolver, iterate: Iterate, resolution: Resolution
    ) -> bool:
        """Whether gradients may have stopped short, so that the models should have a look."""
        average, source = self._average, self._source
        assert source is not None
        if not self._may_model or self._checked_stage == average.stage_number:
            return False
        if not iterate.settled:
            if not solver.is_before_cliff or self._cliffs >= _MOST_CLIFFS:
                return False
            self._cliffs += 1
            average.log.is_rough = has_jumps(average, source, solver.here, _JUMP_REACHES[0])
            return average.log.is_rough

        is_nominal = average.samples.stage.is_nominal
        is_cheap = 4 * average.samples.point_cost <= _JUMP_CHECK_SHARE * average.budget.cost_left()
        is_suspect = solver.has_stalled or resolution.is_thorough
        if not (is_suspect or (is_cheap and not is_nominal)):
            return False
        self._checked_stage = average.stage_number
        reaches = _JUMP_REACHES if is_suspect else _JUMP_REACHES[:1]
        if any(has_jumps(average, source, solver.here, reach) for reach in reaches):
            average.log.is_rough = True
            return True
        return solver.has_stalled and not (self._uses_gradients or is_nominal)
