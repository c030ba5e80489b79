"""Spreading outputs over a statistic's points, which are the entries of its flattened value."""

import math
from typing import Any

import numpy as np

from jaxmlmc.model._outputs import Layout
from jaxmlmc.statistics._base import Statistic


class Points:
    """A value has the axes (*output, *the statistic's points, *design), broadcast over leaves."""

    def __init__(self, statistic: Statistic, layout: Layout) -> None:
        self.leaves, self._layout = statistic._leaves(), layout
        shapes = [
            (*layout.shape(x.of), *x._points.shape, *[layout.design_size] * x._is_derivative)
            for x in self.leaves
        ]
        try:
            self.shape = np.broadcast_shapes(*shapes)
        except ValueError:
            raise ValueError(
                f"The parts of {statistic!r} have the shapes {shapes}, which do not broadcast."
            ) from None
        self.size = math.prod(self.shape)

    def spread(self, xp: Any, leaf: Statistic, output: Any, is_gradient: bool = False) -> Any:
        """A leaf's output of shape (*shape, samples), or its gradient, as (points, samples)."""
        design = [output.shape[-2] if is_gradient else 1] * leaf._is_derivative
        own = (*self._layout.shape(leaf.of), *[1] * leaf._points.ndim, *design, output.shape[-1])
        full = xp.broadcast_to(output.reshape(own), (*self.shape, output.shape[-1]))
        return full.reshape(self.size, output.shape[-1])

    def rows(self, leaf: Statistic) -> np.ndarray:
        """For each point, the entry of the leaf's flattened output that it reads."""
        entries = np.arange(math.prod(self._layout.shape(leaf.of)))
        return self.spread(np, leaf, entries[:, None])[:, 0]

    def thetas(self, leaf: Statistic) -> np.ndarray:
        """For each point, the leaf's θ."""
        own = leaf._points[..., None] if leaf._is_derivative else leaf._points
        return np.broadcast_to(own, self.shape).reshape(self.size).astype(float)
