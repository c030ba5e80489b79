"""A statistic's features, summed by differences of quadrature rules on differences of grids."""

import functools
import itertools
from collections.abc import Callable, Sequence

import numpy as np

from jaxmlmc.methods._assessment import Measure, Part, Term, raw_views
from jaxmlmc.methods._index_sets import Index, corners
from jaxmlmc.methods._ledger import Ledger
from jaxmlmc.sampling._kernel import Stream
from jaxmlmc.sampling._rules import NewNodes, Refinement, Variables
from jaxmlmc.statistics._base import Fit

_NUDGE = 1e-6

Place = tuple[Index, Refinement]


class Differences:
    """One statistic's mixed differences, each of shape (features, points), in the order given."""

    def __init__(
        self,
        ledger: Ledger,
        index: int,
        variables: Variables,
        stream_of: Callable[[Place], Stream],
        first: Sequence[Place],
    ) -> None:
        self.ledger, self.index, self.bound = ledger, index, ledger.bounds[index]
        self._variables, self._stream_of = variables, stream_of
        streams = [stream_of(place) for place in first]
        outputs = np.concatenate([ledger.piles[stream].raw for stream in streams], -1, dtype=float)
        leaves = zip(
            self.bound.leaves, raw_views(ledger, index, [Term(streams[0], (1.0,))]), strict=True
        )
        self.anchors = np.array([leaf._anchor(raw) for leaf, raw in leaves], float)
        outputs = outputs[..., :256]
        plain, nudged = (self.bound.rows(outputs * k, self.anchors) for k in (1, 1 + _NUDGE))
        precision = np.finfo(ledger.job.settings.dtype).eps.item()
        # How far rounding the model's outputs, or the features themselves, moves the features.
        self.rounding = (precision / _NUDGE * np.abs(nudged - plain) + 1e-16 * np.abs(plain)).mean(
            -1
        )
        self._features: dict[Place, np.ndarray] = {}
        self._on_grid = functools.cache(self._rule_difference)
        self.table = np.zeros((0, *self.rounding.shape))

    def extend(self, places: Sequence[Place]) -> None:
        """Bring the table up to `places`, whose points have all been solved."""
        new = places[len(self.table) :]
        if not new:
            return
        raws = [self.ledger.piles[self._stream_of(place)].raw for place in new]
        rows = self.bound.rows(np.concatenate(raws, -1, dtype=float), self.anchors)
        pieces = np.split(rows, np.cumsum([raw.shape[-1] for raw in raws])[:-1], axis=-1)
        for place, piece in zip(new, pieces, strict=True):
            shape = NewNodes(place[1]).shape(self._variables)
            self._features[place] = piece.reshape(*piece.shape[:2], *shape)
        mixed = [
            sum(sign * self._on_grid(corner, refinement) for corner, sign in corners(grid).items())
            for grid, refinement in new
        ]
        self.table = np.concatenate([self.table, mixed])

    def _rule_difference(self, grid: Index, refinement: Refinement) -> np.ndarray:
        weights = [self._variables.rules[k].difference(level) for k, level in refinement]
        total = np.zeros_like(self.rounding)
        for levels in itertools.product(*(range(len(each)) for each in weights)):
            coarser = tuple((k, x) for (k, _), x in zip(refinement, levels, strict=True) if x)
            values = self._features[grid, coarser]
            for each, level in zip(weights[::-1], levels[::-1], strict=True):
                values = values @ each[level] if level else values * each[0][0]
            total += values
        return total


class Quadrature(Part):
    """A statistic at the sum of a table of differences. Each term stands for one grid.

    Attributes:
        effects: What each difference adds to the value, of shape (differences, points).
        rounding: The size of a difference that cannot be told from zero.
    """

    def __init__(self, differences: Differences, rows: dict[Term, tuple[list[int], int]]) -> None:
        """`rows` gives each term's rows of the table, and its number of points."""
        self.ledger, self.index, self.bound = (
            differences.ledger,
            differences.index,
            differences.bound,
        )
        self.terms, self._rows = list(rows), rows
        table = differences.table
        totals, inner = self.bound.terms(table.sum(axis=0)[None], np.array([np.inf]))
        self.totals = totals[0]
        self.linear = self.bound.linearise(self.totals, differences.anchors)
        self.value, slopes = self.linear.outputs[0], self.linear.slopes[0]
        if inner is not None:
            slopes = np.einsum("kp,kjp->jp", slopes, inner[0])
        if self.doubts or not np.isfinite(slopes).all():  # Steer by the features for now.
            slopes = np.ones_like(slopes)
        self.effects = np.einsum("kp,ikp->ip", slopes, table)
        self.rounding = (np.abs(slopes) * differences.rounding).sum(axis=0)

    def measure(self, term: Term) -> Measure:
        rows, count = self._rows[term]
        return Measure(self.effects[rows].sum(axis=0), *np.zeros((2, len(self.value))), count)  # type: ignore[call-arg, arg-type]

    @functools.cached_property
    def smoothing_error(self) -> np.ndarray:
        return np.zeros(len(self.value))

    def fit(self, leaf: int, allowed: np.ndarray | float = np.inf) -> Fit:
        zeros = np.zeros(len(self.value))
        return Fit(zeros, zeros, zeros, sum(count for _, count in self._rows.values()))
