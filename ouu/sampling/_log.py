"""What the evaluations of a run have shown, apart from their values."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from ouu.report._records import Failure


class EvaluationLog:
    """Counts designs, lists those that failed, and notices a problem that ignores its design.

    For such a problem any start would pass as the optimum.

    Attributes:
        difference_step: That at which differences give a gradient, once one is found.
        is_rough: Whether gradients are known to mislead, as where outputs jump.
        largest_spreads: For each row, the largest standard deviation of one sample at any design.
    """

    def __init__(self, failures: Iterable[Failure] = ()) -> None:
        self._count = 0
        self._failures = list(failures)
        self._first_on_samples: dict[Hashable, tuple[np.ndarray, np.ndarray]] = {}
        self._has_moved = False
        self._has_changed = False
        self._rough_starts = 0
        self.difference_step: float | None = None
        self.is_rough = False
        self.largest_spreads: np.ndarray | float = 0.0

    @property
    def count(self) -> int:
        """How many designs were evaluated on common samples."""
        return self._count

    @property
    def failures(self) -> tuple[Failure, ...]:
        return tuple(self._failures)

    @property
    def design_had_no_effect(self) -> bool:
        return self._has_moved and not self._has_changed

    def count_designs(self, count: int) -> None:
        self._count += count

    @property
    def is_smooth(self) -> bool:
        """Whether nothing has spoken against gradients."""
        return not self.is_rough and (self.difference_step is not None or not self._rough_starts)

    def note_rough_start(self) -> None:
        """Differences gave no gradient. Once, that may be due to a plateau or an optimum."""
        self._rough_starts += 1
        self.is_rough |= self._rough_starts >= 2

    def note_spreads(self, spreads: np.ndarray) -> None:
        """Of shape (points, rows), with NaN where the model failed."""
        self.largest_spreads = np.fmax(self.largest_spreads, np.fmax.reduce(spreads, axis=0))

    def add_failure(self, design: Any, error: Exception) -> None:
        self._failures.append(Failure(design, str(error)))

    def look_for_effect(
        self, samples: Hashable, points: np.ndarray, values: np.ndarray, gradients: np.ndarray
    ) -> None:
        """Compare points with the first on the same `samples`, until one makes a difference."""
        if self._has_changed:
            return
        for point, rows, gradient in zip(points, values, gradients, strict=True):
            first_point, first_rows = self._first_on_samples.setdefault(
                samples, (point.copy(), rows)
            )
            if gradient.size > 0 or not np.array_equal(point, first_point):
                self._has_moved = True
            if gradient.any() or not np.array_equal(rows, first_rows):
                self._has_changed = True
