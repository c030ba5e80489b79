"""What a solver hands to the driver, and what it is told in return."""

import dataclasses

import numpy as np


@dataclasses.dataclass(frozen=True)
class Iterate:
    """A solver's best point so far. Row 0 is the objective, and the others are constraints.

    Attributes:
        values, errors: Of each row there.
        gradients: Of each row, however rough. They are needed only if there are constraints.
        multipliers: Of the constraints' rows: what a unit of each is worth in the objective.
        settled: Whether no more is to be gained on these samples. The driver then draws better
            ones, which begins a new stage, or it ends the search.
        sampling_loss: The loss in the objective to expect from trusting these samples, if
            they were independent.
        stage_gain: What was to be gained on these samples, if the solver knows.
    """

    point: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    gradients: np.ndarray
    multipliers: np.ndarray
    settled: bool = False
    sampling_loss: float = 0.0
    stage_gain: float | None = None


@dataclasses.dataclass(frozen=True)
class Resolution:
    """How finely a solver is to resolve the optimum on the present samples.

    Attributes:
        tolerance: The loss in the objective that the user accepts.
        loss_share: The share of the sampling loss down to which it pays to go on.
        is_thorough: Whether to make sure that nothing is left, at a few times the cost.
    """

    tolerance: float = 0.0
    loss_share: float = 0.5
    is_thorough: bool = False

    def least_gain(self, sampling_loss: float) -> float:
        """The least gain worth pursuing, given the loss that sampling noise causes anyway."""
        return max(self.tolerance / 4, self.loss_share * sampling_loss)
