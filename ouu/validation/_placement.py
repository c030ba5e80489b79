"""Short moves of a design whose constraints have been measured."""

import contextlib
import dataclasses
from collections.abc import Sequence

import numpy as np

from ouu.problem._iterate import Iterate
from ouu.problem._rows import violations
from ouu.report._stops import Halt
from ouu.sampling._measurement import Measurement
from ouu.sampling._sample_average import Evaluation, SampleAverage
from ouu.solvers._algebra import norms, restoring_step
from ouu.solvers._neighbours import neighbours

_MOST_MOVES = 16
_REACH, _SHORT = 0.5, 0.02  # in scales
_STAND_IN_ERROR = 0.15  # of a change, if it is that of a simplified constraint
_MOST_SECANTS = 6


@dataclasses.dataclass(frozen=True)
class Placement:
    """A point, with each constraint's value there, margin included, and that value's error.

    Attributes:
        slack: What each row may exceed zero by, and still count as met.
        is_proven: For each row, whether its margin holds at the confidence asked for.
        loss: What the margins and the move may have cost in the objective.
        margin_loss: The part of that which the constraints' errors make necessary.
    """

    point: np.ndarray
    objective: float
    constraints: np.ndarray
    errors: np.ndarray
    slack: np.ndarray
    is_equality: np.ndarray
    is_proven: np.ndarray
    loss: float = 0.0
    margin_loss: float = 0.0

    @property
    def is_met(self) -> np.ndarray:
        return violations(self.constraints, self.is_equality) <= self.slack

    @classmethod
    def unmeasured(cls, average: SampleAverage, iterate: Iterate) -> "Placement":
        """For a design whose sampled constraints only the final estimate is to judge."""
        values, errors = iterate.values[1:], iterate.errors[1:]
        limits = np.abs(average.rows.limit[average.constraint_rows])
        slack = 8 * average.space.precision * (1 + limits) * average.is_equality
        is_exact = ~average.is_sampled
        return cls(
            iterate.point, iterate.values[0], values, errors, slack, average.is_equality, is_exact
        )


def _share_to_safety(unsafe: Placement, safe: Placement) -> float:
    """Of the way between the two, a little beyond where a straight line meets the constraints."""
    broken = ~unsafe.is_met
    shares = unsafe.constraints[broken] / (unsafe.constraints - safe.constraints)[broken]
    return float(min(1.3 * shares.max(), (1 + shares.max()) / 2, 1))


class Broyden:
    """Broyden's method on the constraints, from the gradients that the search ended with.

    Args:
        is_last: Whether no measurement follows, so that the move's own error needs a margin too.

    Attributes:
        first: The iterate itself, as it was measured.
    """

    def __init__(
        self, average: SampleAverage, iterate: Iterate, measured: Measurement, is_last: bool = True
    ) -> None:
        self._average = average
        self._iterate = iterate
        self._values = measured.values
        self._errors = measured.errors
        self._is_proven = measured.is_proven
        self._gradients = iterate.gradients.copy()
        self._has_evaluated = False
        self._is_last = is_last
        self._safety_factors = average.rows.safety_factor[average.constraint_rows]
        gradients = iterate.gradients[1:]
        steepness = np.where(gradients.any(axis=1), norms(gradients), 0.0)
        magnitudes = steepness + np.abs(average.rows.limit[average.constraint_rows])
        self._rounding = max(8 * average.space.precision, 1e-10) * magnitudes
        self.first = self._placement(iterate.point, iterate.values[0], self._values, 0.0)

    def solve(self) -> Placement:
        space, is_equality, iterate = self._average.space, self._average.is_equality, self._iterate
        best = latest = self.first
        # Active inequalities are held on their margins, as equalities are, for as long as it works.
        is_held = is_equality | (iterate.multipliers != 0)
        reach = _REACH
        for _ in range(_MOST_MOVES):
            # Aim a little inside, so that an inequality holds exactly and not just nearly.
            inside = 2 * self._rounding + 0.05 * latest.errors
            residuals = latest.constraints + np.where(is_equality, 0.0, inside)
            is_off = violations(residuals, is_held) > 0.2 * latest.errors + 100 * self._rounding
            if latest.is_met.all() and not is_off.any():
                break
            box = (
                np.maximum(space.lower - latest.point, -reach) * ~space.is_integer,
                np.minimum(space.upper - latest.point, reach) * ~space.is_integer,
            )
            move = restoring_step(np.append(0, residuals), self._gradients, is_held, box)
            remaining = violations(residuals + self._gradients[1:] @ move, is_held)
            is_stuck = np.any(remaining > 0.5 * np.abs(residuals).max())
            if is_stuck and np.any(is_held != is_equality):
                is_held = is_equality
                continue
            if not move.any():
                break

            try:
                trial = self._evaluate(space.clip(latest.point + move))
            except Halt:
                break
            length = np.abs(move).max()
            if trial is not None:
                self._update_gradients(latest, trial)
                if self._rank(trial) < self._rank(best):
                    best = trial
                elif trial.is_met.all():
                    break
            if trial is None or self._distance(trial) > max(self._distance(latest), length):
                reach = length / 4
                is_held = is_equality
            else:
                latest = trial
        return best

    def seek_safety(self, unsafe: Placement, safe_designs: Sequence[Iterate]) -> Placement:
        """The best safe neighbour, or else the nearest safe point on the way to a safe design."""
        space, best = self._average.space, unsafe
        with contextlib.suppress(Halt):
            for point in neighbours(space, unsafe.point, paired=False):
                trial = self._evaluate(point)
                if trial is not None and self._rank(trial) < self._rank(best):
                    best = trial
            for design in safe_designs:
                if best.is_met.all():
                    break
                trial = self._evaluate(design.point)
                if trial is None or not trial.is_met.all():
                    continue
                best, near = trial, unsafe
                for _ in range(_MOST_SECANTS):
                    share = _share_to_safety(near, best)
                    trial = self._evaluate(
                        space.clip(near.point + share * (best.point - near.point))
                    )
                    if trial is None:
                        break
                    if trial.is_met.all():
                        best = trial
                    else:
                        near = trial
        return best

    def _evaluate(self, point: np.ndarray) -> Placement | None:
        """The measured values plus their change on common samples. None if the model fails."""
        average, iterate = self._average, self._iterate
        has_noise = self._errors.any()
        if has_noise or average.samples.stage.planning is not None:
            found = average.evaluate([iterate.point, point], first_is_known=self._has_evaluated)
            self._has_evaluated = True
            changes = found.values[1] - found.values[0]
        else:
            found = average.evaluate([point])
            changes = found.values[0] - iterate.values
        if found.failed.any():
            return None
        constraint_changes, change_errors = changes[1:], np.zeros(len(self._values))
        if has_noise:
            constraint_changes, change_errors = self._noisy_changes(point, found, changes[1:])
        if average.samples.is_simplified:
            stand_in_errors = _STAND_IN_ERROR * average.is_sampled * constraint_changes
            change_errors = np.hypot(change_errors, stand_in_errors)
        change_errors = change_errors * self._is_last
        shifted = self._values + constraint_changes
        values = np.where(average.is_sampled, shifted, found.values[-1, 1:])
        return self._placement(point, iterate.values[0] + changes[0], values, change_errors)

    def _noisy_changes(
        self, point: np.ndarray, found: Evaluation, changes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The constraints' changes from the iterate to `point`, and the errors of those changes."""
        move = point - self._iterate.point
        difference = [1, -1]
        errors = np.sqrt(np.abs(found.covariance()[1:] @ difference @ difference))
        # Where the noise of two designs does not cancel, the gradients know the change better.
        linear = self._iterate.gradients[1:] @ move
        is_rough = (errors > 0.3 * np.abs(linear)) & (np.abs(changes - linear) < 3 * errors)
        is_rough &= np.abs(move).max() < _SHORT
        return np.where(is_rough, linear, changes), np.where(is_rough, 0.3 * np.abs(linear), errors)

    def _update_gradients(self, latest: Placement, trial: Placement) -> None:
        move = trial.point - latest.point
        surprise = trial.constraints - latest.constraints - self._gradients[1:] @ move
        surprise[np.abs(surprise) <= self._rounding] = 0.0
        self._gradients[1:] += np.outer(surprise, move) / max(move @ move, 1e-300)

    def _placement(
        self,
        point: np.ndarray,
        objective: float,
        values: np.ndarray,
        change_errors: np.ndarray | float,
    ) -> Placement:
        is_equality = self._average.is_equality
        errors = np.hypot(self._errors, change_errors)
        slack = 0.05 * errors + np.where(is_equality, 0.5 * errors + 10 * self._rounding, 0)
        with_margins = values + self._safety_factors * errors
        return Placement(
            point, objective, with_margins, errors, slack, is_equality, self._is_proven
        )

    def _distance(self, placement: Placement) -> float:
        """About how far the point is from meeting all constraints, in scales."""
        misses = violations(placement.constraints, placement.is_equality)
        misses = np.where(placement.is_met, 0.0, misses)
        return float(np.linalg.norm(misses / norms(self._iterate.gradients[1:])))

    def _rank(self, placement: Placement) -> tuple[float, float]:
        return self._distance(placement), placement.objective
