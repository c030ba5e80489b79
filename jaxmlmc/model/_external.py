"""A simulator that JAX cannot trace: plain Python, or a program that Python calls."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxmlmc._common.designs import freeze, without_fixed
from jaxmlmc.model._inputs import Input, Level
from jaxmlmc.model._model import CostFunction, Model, Simulator, require_three_arguments
from jaxmlmc.model._outputs import Name

NO_GRADIENT_REMEDY = (
    "To optimize it, use ouu.TrustRegion() or ouu.CMAES(), which need no derivatives."
)


class Fatal(Exception):
    """Carries an error that is no fault of one sample, so it is neither retried nor skipped."""

    def __init__(self, error: Exception) -> None:
        super().__init__(error)
        self.error = error


class ExternalModel(Model):
    """A simulator in plain Python, which may run any program.

    It gets the very inputs that a `Model` would. An exception, NaN or infinity is a failure of that
    sample, which `on_failure` deals with. Without an `executor`, the calls are made one by one in
    the caller's thread.

    Args:
        simulate: `simulate(level, inputs, design)` is called once for each level of each sample,
            with NumPy values in float64. It returns a number, an array, or a flat dict of them.
        inputs: The distribution of each input, by name.
        cost: `cost(level)` is the cost of one evaluation on that level, in any unit. With None,
            seconds are measured, and a result then varies a little from run to run.
        levels: The number of levels, if the last is the truth. 1 is plain Monte Carlo. By default
            there is no last level, and estimates control their bias too.
        max_level: The finest level that may run, when there is no last one. It still has a bias.
        index_dim: Makes `level` a tuple of so many ints, for multi-index methods.
        coarse: `coarse(level, inputs, design)` computes level − 1 from the inputs of `level`, for
            a coupling of your own. It must have the distribution of `simulate` on level − 1.
        full_precision: Draw each random number from 64 bits, not 32. In float64, normals then reach
            8.2 standard deviations, not 6.3.
        block_size: Has no effect. It is accepted so that this class can stand in for `Model`.
        gradient: `gradient(level, inputs, design)` returns the output's derivative by the design,
            of shape (*output's shape, *design's shape), or a dict of them for a dict of outputs.
            For a design that is a pytree, each derivative is such a pytree.
        version: If given, a checkpoint knows the simulator by this text alone, and not by its code
            and its variables. Change it when the solver behind `simulate` changes.

    Raises:
        TypeError: If a function does not take its arguments, or `inputs` is not a dict of
            distributions.
        ValueError: If both `levels` and `max_level`, or both `coarse` and `gradient`, are given, or
            a count is not a whole number in its range.

    Examples:
        >>> import math
        >>> import jaxmlmc as ml
        >>> def simulate(level, inputs, design):
        ...     return math.sqrt(inputs["x"]) if inputs["x"] > 0 else 0.0
        >>> model = ml.ExternalModel(simulate, {"x": ml.Uniform(-1, 1)}, levels=1)
        >>> print(f"{ml.Mean()(ml.sample(model, key=0, plan=[10_000])):.1f}")
        0.3
    """

    _design_dtype = np.dtype(np.float64)

    def __init__(
        self,
        simulate: Simulator,
        inputs: Mapping[str, Input],
        *,
        cost: CostFunction | None = None,
        levels: int | None = None,
        max_level: int | None = None,
        index_dim: int | None = None,
        coarse: Simulator | None = None,
        full_precision: bool = False,
        block_size: int | None = None,
        gradient: Simulator | None = None,
        version: str | None = None,
    ) -> None:
        super().__init__(
            simulate,
            inputs,
            cost=cost,
            levels=levels,
            max_level=max_level,
            index_dim=index_dim,
            coarse=coarse,
            full_precision=full_precision,
            block_size=block_size,
        )
        if gradient is not None:
            require_three_arguments(gradient, "gradient(level, inputs, design)")
            if coarse is not None:
                raise ValueError("coarse= has no gradient of its own, so give only one of the two.")
        self.gradient = gradient
        self.version = None if version is None else str(version)

    def _evaluate(self, group: Sequence[Level], inputs: list[Any], design: Any) -> list[Any]:
        raise TypeError(
            f"JAX cannot trace an {ExternalModel.__name__}, so it does not run under jit, vmap or "
            "grad. Call sample() outside them, or write the simulator in JAX."
        )

    def _require_gradient(self) -> None:
        if self.gradient is None:
            raise TypeError(
                "JAX cannot differentiate an ExternalModel. Give it gradient=... if the solver has "
                f"an adjoint. {NO_GRADIENT_REMEDY}"
            )

    def _jacobians(
        self, level: Level, inputs: Any, design: Any, sizes: Mapping[Name, int]
    ) -> list[np.ndarray]:
        """For each output named in `sizes`, its derivative as (its size, the design's size)."""
        assert self.gradient is not None
        structure: Any
        leaves, structure = jax.tree.flatten(without_fixed(freeze(design)))
        given = self.gradient(level, inputs, design)

        def jacobian(name: Name, size: int) -> np.ndarray:
            parts = structure.flatten_up_to(given if name is None else given[name])
            pairs = zip(parts, leaves, strict=True)
            columns = [np.reshape(x, (size, np.size(leaf))) for x, leaf in pairs]
            return np.hstack(columns) * 1.0  # Unlike astype(float), this refuses text and None.

        try:
            return [jacobian(name, size) for name, size in sizes.items()]
        except (TypeError, ValueError, LookupError) as error:
            raise Fatal(
                ValueError(
                    "gradient must return a derivative for each entry of the output and each of "
                    f"the design, in a dict if the outputs are. It does not: {error!r}."
                )
            ) from error
