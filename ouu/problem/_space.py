"""Between the user's design, a pytree in any units, and the plain vectors that solvers move."""

import dataclasses
import functools
import itertools
from typing import Any

import jax
import numpy as np

from jaxmlmc._common.designs import freeze, thaw


@dataclasses.dataclass(frozen=True)
class DesignLayout:
    """How the entries of a flat vector make up a design, which is frozen."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @functools.cached_property
    def sizes(self) -> list[int]:
        return [int(np.prod(shape)) for shape in self.shapes]

    def unflatten(self, flat: Any) -> Any:
        """From a vector of NumPy's or of JAX's."""
        ends = itertools.pairwise([0, *itertools.accumulate(self.sizes)])
        parts = [flat[start:end] for start, end in ends]
        leaves = [part.reshape(shape)[()] for part, shape in zip(parts, self.shapes, strict=True)]
        return self.structure.unflatten(leaves)

    def name(self, index: int) -> str:
        """An entry of the flat vector as a user would write it, such as x0['a'][1]."""
        numbered = self.unflatten(np.arange(sum(self.sizes)))
        for path, leaf in jax.tree.leaves_with_path(numbered):
            for place in np.argwhere(leaf == index):
                return f"x0{jax.tree_util.keystr(path)}{place.tolist() or ''}"
        raise IndexError(index)


@dataclasses.dataclass(frozen=True)
class Space:
    """A *point* holds the variables that are free to move: 0 at x0, and in units of `scale`.

    Attributes:
        flat_start, flat_lower, flat_upper: x0 and its bounds, flattened, in the user's units.
        is_free: For each of their entries, whether the bounds let it move.
        scale: For each free variable, the width of its bounds unless the user gave another.
        is_guessed: Where there was neither, so that the scale has to be measured.
        is_integer: For each free variable, whether it takes whole values.
        precision: The machine epsilon of the model's arithmetic.
    """

    layout: DesignLayout
    flat_start: np.ndarray
    flat_lower: np.ndarray
    flat_upper: np.ndarray
    is_free: np.ndarray
    scale: np.ndarray
    is_guessed: np.ndarray
    is_integer: np.ndarray
    precision: float

    @property
    def size(self) -> int:
        """The number of free variables."""
        return len(self.scale)

    @functools.cached_property
    def origin(self) -> np.ndarray:
        """The free variables of x0, in the user's units."""
        return self.flat_start[self.is_free]

    @property
    def leaf_numbers(self) -> np.ndarray:
        """For each free variable, the leaf of the design that holds it."""
        sizes = self.layout.sizes
        return np.repeat(np.arange(len(sizes)), sizes)[self.is_free]

    @functools.cached_property
    def lower(self) -> np.ndarray:
        return (self.flat_lower[self.is_free] - self.origin) / self.scale

    @functools.cached_property
    def upper(self) -> np.ndarray:
        return (self.flat_upper[self.is_free] - self.origin) / self.scale

    def with_scale(self, scale: np.ndarray) -> "Space":
        widths = (self.flat_upper - self.flat_lower)[self.is_free]
        return dataclasses.replace(
            self, scale=np.where(self.is_guessed, np.minimum(scale, widths), scale)
        )

    def distrusting_bounds(self, factor: float) -> "Space":
        """With a guessed scale wherever the bounds are over `factor` times as wide as the start.

        Such bounds say that there is no limit, and nothing of how far a variable has to move.
        """
        sizes, leaves = np.abs(self.origin), self.leaf_numbers
        largest = np.zeros(len(self.layout.sizes))
        np.maximum.at(largest, leaves, sizes)
        guess = np.where(sizes > 0, sizes, np.where(largest > 0, largest, 1.0)[leaves])
        is_wide = ~self.is_guessed & ~self.is_integer & (self.scale > factor * guess)
        scale = np.where(is_wide, guess, self.scale)
        return dataclasses.replace(self, scale=scale, is_guessed=self.is_guessed | is_wide)

    def fixing(self, which: np.ndarray, point: np.ndarray) -> "Space":
        """The space of the other free variables, with those marked held as they are at `point`."""
        is_held = np.zeros_like(self.is_free)
        is_held[self.is_free] = which
        flat = self.flat(point)
        return dataclasses.replace(
            self,
            flat_start=np.where(is_held, flat, self.flat_start),
            flat_lower=np.where(is_held, flat, self.flat_lower),
            flat_upper=np.where(is_held, flat, self.flat_upper),
            is_free=self.is_free & ~is_held,
            scale=self.scale[~which],
            is_guessed=self.is_guessed[~which],
            is_integer=self.is_integer[~which],
        )

    def sizes(self, point: np.ndarray) -> np.ndarray:
        """Each variable's own unit at `point`, in scales. It is 1 until it outgrows its scale."""
        return np.maximum(np.minimum(np.abs(point), np.abs(point + self.origin / self.scale)), 1)

    def clip(self, points: np.ndarray) -> np.ndarray:
        """Within the bounds, and on a bound where only rounding says otherwise. Integers round."""
        lower, upper = self.lower, self.upper
        if self.is_integer.any():
            points = np.where(self.is_integer, np.round(points * self.scale) / self.scale, points)
        capped = np.where(points > upper - 1e-11, upper, points)
        return np.where(points < lower + 1e-11, lower, capped)

    def least_step(self, point: np.ndarray) -> float:
        """The shortest move whose effect is not lost in rounding."""
        magnitude = np.abs(point + self.origin / self.scale).max()
        return float(max(0.1 * np.sqrt(self.precision), 16 * self.precision * magnitude))

    def flat(self, point: np.ndarray) -> np.ndarray:
        """All entries of the design at `point`."""
        # A variable on a bound goes to infinity first, so that it is clipped to the exact bound.
        moved = np.where(point >= self.upper, np.inf, self.origin + self.scale * point)
        moved = np.where(self.is_integer, np.round(moved), moved)
        flat = self.flat_start.copy()
        flat[self.is_free] = np.where(point <= self.lower, -np.inf, moved)
        return np.clip(flat, self.flat_lower, self.flat_upper)

    def design(self, point: np.ndarray) -> Any:
        """Frozen, so that its leaves are the variables."""
        return self.layout.unflatten(self.flat(point))

    def user_design(self, point: np.ndarray) -> Any:
        """Shaped like x0."""
        return thaw(self.design(point))

    def point_of_flat(self, flat: np.ndarray) -> np.ndarray:
        return (flat[self.is_free] - self.origin) / self.scale

    def point(self, design: Any) -> np.ndarray:
        return (self._free_entries(freeze(design, flags=True), 1)[0] - self.origin) / self.scale

    def point_gradients(self, jacobian: Any, entries: int) -> np.ndarray:
        """Derivatives by the point, of shape (entries, size), from those by the design."""
        return self._free_entries(jacobian, entries) * self.scale

    def _free_entries(self, tree: Any, entries: int) -> np.ndarray:
        parts = [np.asarray(leaf, float).reshape(entries, -1) for leaf in jax.tree.leaves(tree)]
        return np.concatenate(parts, axis=1)[:, self.is_free]
