"""The designs to fall back on, if the one that a search ends at cannot be made feasible."""

import numpy as np

from ouu.problem._iterate import Iterate
from ouu.sampling._sample_average import SampleAverage

_CLEAR = 3.0  # errors by which a constraint must hold on the search's own samples


class SafeDesigns:
    """Watches a search, and keeps the latest iterate that was clearly feasible, and the safest.

    The start counts too, unless the pilot has shown it to be infeasible.
    """

    def __init__(self, average: SampleAverage, start: Iterate) -> None:
        self._average = average
        self._latest: Iterate | None = None
        self.start = start if self._clearance(start) >= -1 else None
        self._safest = self.start

    @property
    def designs(self) -> list[Iterate]:
        """The best first."""
        kept = (self._latest, self._safest, self.start)
        return list({id(each): each for each in kept if each is not None}.values())

    def after_failure_of(self, iterate: Iterate) -> list[Iterate]:
        """Those worth trying. If even this one looked clearly feasible, the search was blind."""
        if self._average.is_sampled.any() and self._clearance(iterate) >= _CLEAR:
            return [] if self.start is None else [self.start]
        return self.designs

    def observe(self, iterate: Iterate) -> None:
        average = self._average
        knows_no_errors = average.samples.stage.is_nominal and average.is_sampled.any()
        if knows_no_errors or not len(average.is_equality):
            return
        clearance = self._clearance(iterate)
        if clearance >= _CLEAR:
            self._latest = iterate
        if clearance > (0 if self._safest is None else self._clearance(self._safest)):
            self._safest = iterate

    def _clearance(self, iterate: Iterate) -> float:
        """By how many of its errors the nearest constraint holds."""
        average, values, errors = self._average, iterate.values[1:], iterate.errors[1:]
        limits = np.abs(average.rows.limit[average.constraint_rows])
        is_equal = np.abs(values) <= errors + 8 * average.space.precision * (1 + limits)
        is_met = np.where(average.is_equality, is_equal, values <= 0)
        is_judged = (errors == 0) | average.is_equality
        in_errors = -values / np.where(is_judged, 1, errors)
        clearances = np.where(is_judged, np.where(is_met, np.inf, -np.inf), in_errors)
        return float(clearances.min(initial=np.inf))
