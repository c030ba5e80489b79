"""A growing set of indices over both grids and quadrature rules, and what lies beyond it.

An index lists its axes above zero, each with its place. The first axes refine the model's grid, and
each further one the rule of one variable. An index is *open* until its successors have been added,
and the open indices' sizes make up the error (Gerstner and Griebel, 2003).
"""

import functools
import itertools
from collections.abc import Iterable, Sequence

import numpy as np

Sparse = tuple[tuple[int, int], ...]

_ALL_PAIRS_UP_TO = 10  # variables
_NO_DECAY, _LEAP = 0.5, 0.01  # ratios of successive differences
_SLOWEST = 0.85  # ratio
_SAFETY = 1.5


@functools.lru_cache(2**16)
def moved(index: Sparse, axis: int, by: int = 1) -> Sparse:
    places = dict(index)
    places[axis] = places.get(axis, 0) + by
    return tuple(sorted(item for item in places.items() if item[1]))


class SparseGrid:
    """The indices in the order that they were added. Arrays have a row for each.

    Args:
        grid_axes: How many axes refine the grid.
        tops: The last place on each axis.
        is_exact: For each axis, whether its last place has no error.
    """

    def __init__(self, grid_axes: int, tops: Sequence[int], is_exact: Sequence[bool]) -> None:
        self.grid_axes, self._tops, self._is_exact = grid_axes, tops, is_exact
        self.indices: list[Sparse] = []
        self.rows: dict[Sparse, int] = {}
        self.closed: set[Sparse] = {()}
        self._activated = set(range(grid_axes))
        self._lines: list[tuple[int, int, int]] = []  # the rows of three differences on one axis
        # For one variable's rules on the coarsest grid: the row, the one before, and the place.
        self._rules: list[tuple[int, int, int]] = []
        self._ends: list[
            tuple[int, int]
        ] = []  # a row that ends an axis short of the truth; the axis

    def first(self) -> list[Sparse]:
        """Three grids on each axis, and each variable by itself on the coarsest.

        A few variables are tried in pairs too, since they may act only together. Fidelities need
        not resemble each other, so a closed hierarchy tries each variable on all.
        """
        grids, axes = self.grid_axes, range(self.grid_axes, len(self._tops))
        singles = [((axis, 1),) for axis in axes if self._tops[axis]]
        depths = [
            self._tops[k] if self._is_exact[k] else min(self._tops[k], 2) for k in range(grids)
        ]
        tips: list[Sparse] = [((k, depth),) for k, depth in enumerate(depths) if depth]
        if self._is_exact[0]:
            tips += [tip + single for tip in tips for single in singles]
        if len(singles) <= _ALL_PAIRS_UP_TO:
            tips += [a + b for a, b in itertools.combinations(singles, 2)]
        return self.missing([(), *singles, *tips])

    def missing(self, wanted: Iterable[Sparse]) -> list[Sparse]:
        """Those of `wanted` and of all that precede them that are not in the set, in order."""
        found: dict[Sparse, None] = {}

        def visit(index: Sparse) -> None:
            if index not in self.rows and index not in found:
                for axis, _ in index:
                    visit(moved(index, axis, -1))
                found[index] = None

        for index in wanted:
            visit(index)
        return list(found)

    def add(self, index: Sparse) -> None:
        row = self.rows[index] = len(self.indices)
        self.indices.append(index)
        for axis, place in index:
            if place > 1 and len(index) == 1 and axis >= self.grid_axes:
                self._rules.append((row, self.rows[moved(index, axis, -1)], place))
            if place > 2:
                before = (self.rows[moved(index, axis, by)] for by in (-1, -2))
                self._lines.append((row, *before))  # type: ignore[arg-type]
            if place == self._tops[axis] and not self._is_exact[axis]:
                self._ends.append((row, axis))

    def close(self, index: Sparse) -> None:
        self.closed.add(index)
        if len(index) == 1:
            self._activated.add(index[0][0])

    def successors(self, index: Sparse, loads: np.ndarray) -> list[Sparse]:
        """What closing `index` would add, given each row's size as one number.

        A successor waits until its other predecessors are closed, since they bound its size. Along
        an axis on which `index` shows no decay they bound nothing, and it does not wait.
        """
        own = loads[self.rows[index]]
        before = {axis: moved(index, axis, -1) for axis, _ in index}
        binding = [
            axis
            for axis, parent in before.items()
            if not parent or own <= _NO_DECAY * loads[self.rows[parent]] or own == 0
        ]
        places = dict(index)
        return self.missing(
            moved(index, axis)
            for axis in sorted(self._activated.union(places))
            if places.get(axis, 0) < self._tops[axis]
            and all(k == axis or moved(before[k], axis) in self.closed for k in binding)
        )

    @property
    def is_open(self) -> np.ndarray:
        return np.array([index not in self.closed for index in self.indices])

    def errors(self, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The error put down to each index while it is open, and that beyond each axis's end.

        A difference may be small by chance, so it is held to the trend of the two before it. Where
        they decay slowly, those to come add up to more than the last.
        """
        errors = sizes.copy()
        if self._lines:
            row, parent, before = np.array(self._lines).T
            ratio = _ratio(sizes[parent], sizes[before])
            trend = np.maximum(0.5 * ratio * sizes[parent], sizes[row] * ratio / (1 - ratio))
            np.maximum.at(errors, row, trend)
        if self._rules:
            # A rule that does not converge by leaps has met a kink, and its errors are erratic.
            row, parent, place = np.array(self._rules).T
            is_rough = (place[:, None] == 2) | (sizes[row] > _LEAP * sizes[parent])
            share = np.where(place == 2, 0.2, 1.0)[:, None]
            errors[row] = np.maximum(errors[row], is_rough * share * sizes[parent])
        tails = np.array([self._tail(sizes, axis) for axis in range(self.grid_axes)])
        beyond = np.zeros((len(self._tops), sizes.shape[1]))
        for end, axis in self._ends:
            if self.indices[end] in self.closed:
                beyond[axis] += sizes[end] * tails[axis] if axis < self.grid_axes else errors[end]
        return _SAFETY * errors * np.maximum(tails.max(axis=0), 1), _SAFETY * beyond

    def stalls(self, loads: np.ndarray, axis: int) -> bool:
        """Whether the last differences along a grid axis are about as large as earlier ones."""
        line = loads[self._line(axis)]
        return bool(line[-2:].max() > max(0.6 * line[-6:-4].max(), 0))

    def _line(self, axis: int) -> list[int]:
        along = (((axis, place),) for place in range(1, self._tops[axis] + 1))
        return [self.rows[index] for index in along if index in self.rows]

    def _tail(self, sizes: np.ndarray, axis: int) -> np.ndarray:
        """How many times a difference along a grid axis all later ones add up to."""
        line = self._line(axis)
        if len(line) < 2 or self._is_exact[axis]:
            return np.full(sizes.shape[1], 0.0 if self._is_exact[axis] else 2.0)
        span = min(len(line) - 1, 2)
        ratio = _ratio(sizes[line[-1]], sizes[line[-1 - span]], span)
        return np.maximum(ratio / (1 - ratio), 0.1)


def _ratio(later: np.ndarray, earlier: np.ndarray, steps: int = 1) -> np.ndarray:
    return np.minimum((later / np.maximum(earlier, 1e-150)) ** (1 / steps), _SLOWEST)
