"""The objectives and constraints of a run."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxmlmc as ml
from jaxmlmc._common.designs import thaw
from ouu.problem._constraint import Constraint, Quantity, as_quantile, label
from ouu.problem._few_samples import as_moments, tail_of


@dataclasses.dataclass(frozen=True)
class Problem:
    """The *quantities* of a run, by index: first the objectives, then one for each constraint.

    Attributes:
        signs: For each objective, 1 to minimize it and −1 to maximize it.
    """

    objectives: tuple[Quantity, ...]
    signs: tuple[float, ...]
    constraints: tuple[Constraint, ...]

    @functools.cached_property
    def quantities(self) -> tuple[Quantity, ...]:
        return (*self.objectives, *(each.statistic for each in self.constraints))

    @functools.cached_property
    def statistics(self) -> dict[int, ml.Statistic]:
        """The quantities that need samples."""
        return {k: x for k, x in enumerate(self.quantities) if isinstance(x, ml.Statistic)}

    @functools.cached_property
    def functions(self) -> dict[int, Callable[[Any], Any]]:
        """The quantities that are plain functions of the design."""
        return {k: x for k, x in enumerate(self.quantities) if k not in self.statistics}

    def with_quantiles(self) -> "Problem":
        """The same problem, with the same rows, in the form that is easier to search."""
        return dataclasses.replace(self, constraints=tuple(map(as_quantile, self.constraints)))

    def with_moments(self, count: int) -> "Problem":
        """The same rows, in a form that so few samples can estimate. It may be the same problem."""

        def simplified(quantity: Quantity) -> Quantity:
            return as_moments(quantity, count) if isinstance(quantity, ml.Statistic) else quantity

        quantities = tuple(map(simplified, self.quantities))
        if all(new is old for new, old in zip(quantities, self.quantities, strict=True)):
            return self
        first = len(self.objectives)
        constraints = tuple(
            Constraint(new, old.upper, old.lower, old.equals, old.confidence)
            for new, old in zip(quantities[first:], self.constraints, strict=True)
        )
        return Problem(quantities[:first], self.signs, constraints)

    @property
    def has_nominal_form(self) -> bool:
        """Whether one sample tells something of each statistic."""
        return self.with_moments(1).has_only_means

    @property
    def has_only_means(self) -> bool:
        return all(type(x) is ml.Mean for x in self.statistics.values())

    @property
    def has_windows(self) -> bool:
        """Whether a statistic may be smoothed over a window of the output."""
        moments = ml.Mean | ml.Variance | ml.Std | ml.MeanPlusStd
        return not all(isinstance(x, moments) for x in self.statistics.values())

    @property
    def rarest_tail(self) -> float:
        """The least probability on which a quantile or a CVaR rests, or 1."""
        return min(map(tail_of, self.statistics.values()), default=1.0)

    def requests(self, with_gradients: bool) -> dict[Any, ml.Statistic]:
        """The statistics by index and, if asked, their gradients by `gradient_name(index)`."""
        return {**self.statistics, **(self._gradients if with_gradients else {})}

    @functools.cached_property
    def _gradients(self) -> dict[Any, ml.Statistic]:
        return {gradient_name(k): ml.Gradient(x) for k, x in self.statistics.items()}

    def call_functions(self, design: Any) -> dict[int, np.ndarray]:
        """The plain functions' values. One that is not finite raises `SampleError`."""
        values = {}
        for index, function in self.functions.items():
            returned = function(thaw(jax.tree.map(np.copy, design)))
            if np.asarray(returned).dtype.kind not in "iuf":
                raise TypeError(
                    f"{label(function)} must return a number or an array, not {returned!r}. "
                    "For a condition such as g(x) <= 0, write Constraint(g, upper=0)."
                )
            values[index] = np.asarray(returned, float)
            if not np.isfinite(values[index]).all():
                raise ml.SampleError(f"{label(function)} is not finite at {design}.")
        return values


def gradient_name(index: int) -> str:
    """The name under which a statistic's gradient is estimated."""
    return f"gradient {index}"
