"""What the filter returns."""

from dataclasses import asdict, dataclass
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_CURVES = 8


@dataclass(frozen=True, eq=False, repr=False)
class FilterResult:
    """The filtered mean of the output after each observation, with time on the first axis.

    The errors are numerical: they measure the distance from the filter with infinitely many
    particles and no discretisation, not the uncertainty about the hidden state.

    Attributes:
        value: The estimates.
        std_error: Their noise.
        bias: From the discretisation and the finite ensembles. None if `sizes` were given.
        converged: Whether `rmse` met its target at all times. None if `sizes` were given.
        sizes: The particles on each level in each replicate. Can be passed back as `sizes`.
        replicates: The number of independent filters that were averaged.
        cost: Of all runs, those that chose the sizes included.
    """

    value: np.ndarray
    std_error: np.ndarray
    bias: np.ndarray | None
    converged: bool | None
    sizes: tuple[int, ...]
    replicates: int
    cost: float

    @property
    def rmse(self) -> np.ndarray | None:
        """Noise and bias together, or None where the bias was not measured."""
        return None if self.bias is None else np.hypot(self.std_error, self.bias)

    def interval(self, confidence: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """Bounds for each value: the normal interval of the noise, widened by the bias."""
        if not 0 < confidence < 1:
            raise ValueError(f"confidence must lie in (0, 1), not at {confidence!r}.")
        reach = NormalDist().inv_cdf((1 + confidence) / 2) * self.std_error
        if self.bias is not None:
            reach = reach + self.bias
        return self.value - reach, self.value + reach

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain Python values, ready for JSON."""
        fields = {**asdict(self), "rmse": self.rmse}
        return {name: np.asarray(value).tolist() for name, value in fields.items()}

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Draw the first eight entries of the output against time, with their 95 % intervals."""
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1] if ax is None else ax
        curves = (x.reshape(len(x), -1).T[:_MAX_CURVES] for x in (self.value, *self.interval()))
        for value, low, high in zip(*curves, strict=True):
            (line,) = ax.plot(value, marker=".")
            ax.fill_between(np.arange(len(value)), low, high, color=line.get_color(), alpha=0.25)
        ax.set(xlabel="observation", ylabel="filtered mean")
        figure = ax.get_figure(root=True)
        assert figure is not None
        return figure

    def __repr__(self) -> str:
        name, error = ("std_error", self.std_error) if self.rmse is None else ("rmse", self.rmse)
        rows = {
            "observations": len(self.value),
            "last value": np.array2string(self.value[-1], precision=6, threshold=8),
            f"largest {name}": f"{error.max():.3g}",
            "sizes": f"{self.sizes} in each of {self.replicates} replicates",
            "cost": f"{self.cost:.3g}",
            "converged": self.converged,
        }
        return "\n".join(f"{label:<19}{text}" for label, text in rows.items() if text is not None)
