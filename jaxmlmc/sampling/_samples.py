"""Outputs by level, as the pure statistics take them."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxmlmc.model._outputs import Layout, by_name


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Samples:
    """Coupled outputs on each level. It is a pytree, so it passes through `jit` and `vmap`.

    Attributes:
        fine: For each level, an array with a row per sample, or a dict of such arrays. None on a
            level that was skipped.
        coarse: The outputs of the level below on the same inputs. None on the first level.
    """

    fine: tuple[Any, ...]
    coarse: tuple[Any, ...]

    @property
    def plan(self) -> tuple[int, ...]:
        """The number of samples on each level."""
        return tuple(0 if fine is None else len(jax.tree.leaves(fine)[0]) for fine in self.fine)

    @classmethod
    def from_arrays(cls, fine: Sequence[Any], coarse: Sequence[Any] | None = None) -> "Samples":
        """Samples made elsewhere. `coarse[0]` is None; one level needs no `coarse` at all.

        NumPy arrays keep their precision, whatever JAX's settings.
        """
        if not isinstance(fine, list | tuple) or not fine or np.isscalar(fine[0]):
            raise TypeError("fine must be a list with an array for each level, as in [q0, q1].")
        coarse = [None] * len(fine) if coarse is None else list(coarse)
        if len(coarse) != len(fine) or coarse[0] is not None:
            raise ValueError(
                f"coarse needs an entry for each of the {len(fine)} levels of fine, and the first "
                "must be None, as in fine=[q0, q1], coarse=[None, q1_coarse]."
            )
        fine = [_checked(x, f"fine[{k}]") for k, x in enumerate(fine)]
        coarse[1:] = [_checked(x, f"coarse[{k}]") for k, x in enumerate(coarse[1:], 1)]
        for level in range(1, len(fine)):
            Layout.of(fine[0], 1).require_same(Layout.of(fine[level], 1), 0, level)
            if Layout.of(fine[level]) != Layout.of(coarse[level]):
                raise ValueError(
                    f"On level {level}, fine has {Layout.of(fine[level])} and coarse has "
                    f"{Layout.of(coarse[level])}. They must pair up, sample by sample."
                )
        return cls(tuple(fine), tuple(coarse))


def _checked(outputs: Any, where: str) -> Any:
    if outputs is None:
        raise ValueError(f"{where} is None. Each level above the first needs fine and coarse.")

    def as_array(x: Any) -> Any:
        return x if isinstance(x, jax.Array) else np.asarray(x, dtype=float)

    is_dict = isinstance(outputs, Mapping)
    outputs = {k: as_array(x) for k, x in outputs.items()} if is_dict else as_array(outputs)
    lengths = {x.shape[:1] for x in jax.tree.leaves(outputs)}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        raise ValueError(f"{where} needs at least one sample, and a row per sample in each output.")
    for x in by_name(outputs).values():
        if not isinstance(x, jax.core.Tracer) and not np.isfinite(x).all():
            sample = np.argwhere(~np.isfinite(x))[0][0]
            raise ValueError(
                f"{where} holds NaN or infinity at sample {sample}. Mend it, or remove that sample "
                "from fine and coarse, which can bias the result."
            )
    return outputs
