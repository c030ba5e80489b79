"""A simulator that JAX cannot trace: plain Python, or a program that Python calls."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxmlmc.model._inputs import Input, Level
from jaxmlmc.model._model import Model, Simulator, require_three_arguments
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
    """A simulator in plain Python, which may run any program. Its inputs are those of `Model`.

    `simulate(level, inputs, design)` is called once for each level of each sample, with NumPy
    values in float64. It returns a number, an array, or a dict of them. An exception, NaN or
    infinity is a failure of that sample, which `on_failure` deals with. Without an `executor`, the
    calls are made one by one in the caller's thread.

    Args:
        gradient: `gradient(level, inputs, design)` returns the output's derivative by the design,
            of shape (*output's shape, *design's shape), or a dict of them for a dict of outputs.
            For a design that is a pytree, each derivative is such a pytree.
        version: If given, a checkpoint knows the simulator by this text alone, and not by its code
            and its variables. Change it when the solver behind `simulate` changes.

    The other arguments are those of `Model`. `block_size` has no effect.
    """

    _design_dtype = np.dtype(np.float64)

    def __init__(
        self,
        simulate: Simulator,
        inputs: Mapping[str, Input],
        *,
        cost: Callable[[Any], float] | None = None,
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
        self.gradient, self.version = gradient, None if version is None else str(version)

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
        leaves, structure = jax.tree.flatten(design)
        given = self.gradient(level, inputs, design)

        def jacobian(name: Name, size: int) -> np.ndarray:
            parts = structure.flatten_up_to(given if name is None else given[name])
            pairs = zip(parts, leaves, strict=True)
            return np.hstack([np.reshape(x, (size, np.size(leaf))) for x, leaf in pairs]) * 1.0

        try:
            return [jacobian(name, size) for name, size in sizes.items()]
        except (TypeError, ValueError, LookupError) as error:
            raise Fatal(
                ValueError(
                    "gradient must return a derivative for each entry of the output and each of "
                    f"the design, in a dict if the outputs are. It does not: {error!r}."
                )
            ) from error
