"""How long to search on one sample, with every input at its median.

Such a stage cannot see its own noise, so a few random samples measure that now and then.
"""

import collections

import numpy as np

from ouu.problem._iterate import Iterate
from ouu.sampling._sample_average import SampleAverage
from ouu.sampling._targets import noise_of

_SAMPLES = 4  # that measure a spread
_TOLERANCE = 0.005  # of one sample's spread
_MUCH_QUIETER = 5.0
_RECENT_STEPS = 6
_LAST_CHANCE = 2.0  # stages on the fewest samples, for which there is still room


class NominalStage:
    """Watches the iterates of a nominal stage.

    Attributes:
        tolerance: The loss in the objective that the stage may leave.
    """

    def __init__(self, average: SampleAverage) -> None:
        self._average = average
        self._spreads: np.ndarray | None = None
        self._measured_at: np.ndarray | None = None
        self._values = collections.deque[float](maxlen=_RECENT_STEPS)
        self._has_had_last_chance = False
        self.tolerance = 0.0

    def observe(self, iterate: Iterate) -> None:
        if self._spreads is None:
            self._measure(iterate)
        self._values.append(iterate.values[0])
        self.tolerance = _TOLERANCE * noise_of(iterate, self._spreads)

    def has_quietened(self, iterate: Iterate) -> bool:
        """Whether the noise has become so much smaller that a settled search should go on."""
        if self._measured_at is iterate.point:
            return False
        before = noise_of(iterate, self._spreads)
        return 0 < self._measure(iterate) < before / _MUCH_QUIETER

    def is_overdue(self, iterate: Iterate, room: float) -> bool:
        """At the last chance of more samples: whether the recent steps have gained less than noise.

        Args:
            room: How many stages on the fewest samples are still affordable.
        """
        if self._has_had_last_chance or room > _LAST_CHANCE or len(self._values) < _RECENT_STEPS:
            return False
        self._has_had_last_chance = True
        return room > 1.25 and bool(np.ptp(self._values) < self._measure(iterate))

    def _measure(self, iterate: Iterate) -> float:
        """The spread of the Lagrangian, after that of each row has been measured at the iterate."""
        average = self._average
        spreads = average.samples.spreads_at(average.space.design(iterate.point), _SAMPLES)
        self._spreads = average.combine(average.rows.gather(spreads))
        self._measured_at = iterate.point
        noise = noise_of(iterate, self._spreads)
        self.tolerance = _TOLERANCE * noise
        return noise
