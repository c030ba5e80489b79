"""The errors and the warning that a user may want to catch."""

from typing import Any


class SampleError(ValueError, RuntimeError):
    """The model failed on a sample: it returned NaN or infinity, or it raised.

    Attributes:
        level: The level that failed.
        sample: The sample's index on that level.
        inputs: Its inputs, so that `simulate(level, inputs, design)` repeats the failure.
    """

    def __init__(self, message: str, level: Any = None, sample: int = 0, inputs: Any = None):
        super().__init__(message)
        self.level, self.sample, self.inputs = level, sample, inputs


class AccuracyWarning(UserWarning):
    """A target was missed, or there is reason to doubt an error bar."""


class BudgetError(ValueError):
    """The budget or the time did not reach as far as a first estimate."""
