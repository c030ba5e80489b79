"""How accurate the answer must be, and what that asks of each estimate.

Three errors spoil a design. Noise in the *differences* between designs misleads the search, at
second order. The *value* of an active constraint is off, which costs its multiplier times the error
and its margin, at first order. And the finest level has a bias. Common random numbers make the
first cheap to control, so the search runs on few samples, and values are measured at one point.
"""

import math

import numpy as np

import jaxmlmc as ml
from ouu.problem._iterate import Iterate
from ouu.problem._rows import violations
from ouu.report._stops import Stop
from ouu.sampling._estimator import ANY_ERROR
from ouu.sampling._sample_average import SampleAverage

FINAL_SHARE = 0.08  # of the budget, for the final estimate
USUAL_SAMPLES = 1e4  # what a run with neither tol nor budget spends on one estimate
MOST_SAMPLES = 1e11
_SEARCH_SHARE = 0.4  # of `tol`, for the search, if margins on constraints need the rest
_MARGIN_SHARE = 0.8  # of that rest. A design lands up to a quarter of an error inside its margin.


class Targets:
    """What the user has asked for.

    Attributes:
        tol: The tolerance for the objective. It is dropped if it proves out of reach.
        tolerance: The loss in the objective that the search may leave.
        shortfall: Why `tol` was dropped, if it was.
    """

    def __init__(self, average: SampleAverage, tol: float | None, tolerance: float = 0.0) -> None:
        self._average = average
        self._first_value: float | None = None
        self._total_gain = 0.0
        self.tol = tol
        self.tolerance = tolerance
        self.shortfall: Stop | None = None

    @property
    def fills_budget(self) -> bool:
        """Whether the user asked for the best that the budget buys."""
        return self.tol is None and math.isfinite(self._average.budget.total)

    def observe(self, iterate: Iterate) -> None:
        """Keep the tolerance up to date."""
        average, value = self._average, iterate.values[0]
        if self._first_value is None:
            self._first_value = value
        self._total_gain = gain = max(self._total_gain, abs(self._first_value - value))

        if self.tol is not None:
            wanted = self.tol * (_SEARCH_SHARE if self.active(iterate).any() else 1.0)
        else:
            noise = noise_of(iterate)
            if self.fills_budget:
                wanted = 0.02 * noise * math.sqrt(average.samples.point_cost / average.budget.total)
            else:
                wanted = noise * math.sqrt(average.samples.count / USUAL_SAMPLES) / 3
            wanted = min(wanted, 1e-3 * gain) if noise else 1e-10 * gain
        precision = np.finfo(float).eps if average.has_double_precision else average.space.precision
        self.tolerance = max(wanted, 4 * float(precision) * abs(value))

    def active(self, iterate: Iterate) -> np.ndarray:
        """The sampled constraints that hold the design back."""
        return self._average.is_sampled & (iterate.multipliers != 0)

    def binding(self, iterate: Iterate) -> np.ndarray:
        """The sampled constraints that may be active."""
        average = self._average
        is_near = (iterate.values[1:] > -5 * iterate.errors[1:]) | average.samples.stage.is_nominal
        return self.active(iterate) | (average.is_sampled & (is_near | average.is_equality))

    def clearly_violated(self, iterate: Iterate) -> np.ndarray:
        return violations(iterate.values[1:], self._average.is_equality) > iterate.errors[1:]

    def margin_loss_rates(self, iterate: Iterate) -> np.ndarray:
        """What an error of 1 in each constraint may cost: its margin, and one error more."""
        factors = self._average.rows.safety_factor[self._average.constraint_rows]
        return np.abs(iterate.multipliers) * np.maximum(factors + 1, 2)

    def for_rows(self, iterate: Iterate, slack: float = 1.0, gap: float = 0.0) -> np.ndarray:
        """The error that each row may have in the end, times `slack`. `gap` is lost already."""
        average = self._average
        values, errors = iterate.values[1:], iterate.errors[1:]
        factors = average.rows.safety_factor[average.constraint_rows]
        usual = iterate.errors * math.sqrt(average.samples.count / USUAL_SAMPLES)
        if self.tol:
            allowance = max(_MARGIN_SHARE * (self.tol - gap), _SEARCH_SHARE * self.tol)
            rates = self.margin_loss_rates(iterate)
            rates = rates * np.count_nonzero(rates * errors)
            with np.errstate(divide="ignore", invalid="ignore"):
                # An integer has no multiplier, and a margin that it misses costs a whole step.
                idle = usual[1:] / (10 if average.space.is_integer.any() else 1)
                active = np.where(rates > 0, allowance / rates, idle)
        else:
            active = usual[1:] / 3
        # A constraint that is far from its limit, on either side, needs only its sign.
        is_far_beyond = self.clearly_violated(iterate) & (np.abs(values) > 8 * errors)
        needs_only_sign = is_far_beyond | (iterate.multipliers == 0)
        for_sign = np.where(needs_only_sign, np.abs(values) / (2 * factors + 6), 0)
        allowed = np.minimum(np.maximum(active, for_sign), np.maximum(errors, usual[1:]))
        targets = slack * np.concatenate([[self.tol or usual[0]], allowed])
        return np.where(targets > 0, targets, ANY_ERROR)

    def for_statistics(
        self, iterate: Iterate, slack: float = 1.0, gap: float = 0.0
    ) -> dict[int, float]:
        """The same, as the RMSE of each statistic."""
        average = self._average
        targets = self.for_rows(iterate, slack, gap)
        weights = np.ones(1) if average.weights is None else average.weights
        objectives = np.minimum(targets[0] / weights / len(weights), ANY_ERROR)
        rows = np.concatenate([objectives, targets[1:]])
        return {
            k: float(np.min(rows[average.rows.quantity == k], initial=ANY_ERROR))
            for k in average.problem.statistics
        }

    def final_growth(self, iterate: Iterate) -> float:
        """The cost of the final estimate over that of a point of the search."""
        average = self._average
        by_budget = FINAL_SHARE * average.budget.total / average.samples.point_cost
        if self.fills_budget:
            return by_budget if iterate.errors.any() else 0.0
        by_target = float(np.max(iterate.errors / self.for_rows(iterate)) ** 2)
        return min(by_target, by_budget)

    def drop_unreachable_tol(self, iterate: Iterate, stage_length: int) -> None:
        """Without any limit, a tolerance that is out of reach would make the run endless."""
        average = self._average
        if self.tol is None or average.budget.is_limited or not average.samples.count:
            return
        for_search = stage_length * iterate.sampling_loss / self.tol
        needed = max(self.final_growth(iterate), for_search) * average.samples.count
        if needed > MOST_SAMPLES:
            self.shortfall = Stop.of(
                ml.Status.OUT_OF_REACH, target=f"tol={self.tol:g}", samples=f"about {needed:.1g}"
            )
            self.tol = None
            self.observe(iterate)


def noise_of(iterate: Iterate, errors: np.ndarray | None = None) -> float:
    """The error of the Lagrangian, from those of the rows."""
    errors = iterate.errors if errors is None else errors
    return float(np.linalg.norm(np.append(1.0, iterate.multipliers) * errors))
