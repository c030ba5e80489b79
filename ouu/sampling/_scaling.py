"""Measuring the size of variables that come with neither bounds nor a scale."""

from typing import Any

import numpy as np

from ouu.problem._space import Space
from ouu.report._stops import Halt
from ouu.sampling._sample_average import SampleAverage

_PROBE = 0.25  # of the scale
_MOST_SINGLE = 8  # variables that are probed one at a time
_MOST_DOUBTFUL = 40  # small starts that are. So many are taken to share their array's units.
_MOST_ROUNDS = 10
_LEAST_INTEGER = 4.0  # the least scale of an integer variable, at which a probe moves it
_CLOSE = np.log(1.5)
_SAME_UNITS = 10.0  # the most by which two starts in the same units are taken to differ


def typical_scale(space: Space) -> Space:
    """Without any probe: no guessed scale is below the root mean square of its array at x0."""
    scale = space.scale.copy()
    for group in _groups_by_leaf(space):
        typical = np.sqrt(np.mean(space.origin[group] ** 2))
        scale[group] = np.maximum(np.abs(space.origin[group]), typical or 1.0)
    return space.with_scale(scale)


def _without_small_starts(average: SampleAverage, start: np.ndarray) -> Space:
    """A start far below the largest is small by chance, unless a move of that size is far too much.

    Too small a scale hides a variable from a search, which is worse than too large a one.
    """
    space = average.space
    sizes = np.abs(space.origin)
    if not sizes.any():
        return space
    usual = np.quantile(sizes[sizes > 0], 0.75, method="lower")
    is_small = space.is_guessed & (sizes < usual)
    scale = np.where(is_small & ((sizes == 0) | (sizes > usual / _SAME_UNITS)), usual, space.scale)
    doubtful = np.flatnonzero(is_small & (scale < usual))
    if len(doubtful) > _MOST_DOUBTFUL:
        return typical_scale(space)
    cost = (len(doubtful) + 2) * average.samples.point_cost
    if not len(doubtful) or cost > average.budget.cost_left(0.1):
        return space.with_scale(scale)
    signs = average.rng.choice([-1.0, 1.0], space.size)
    alone = (doubtful[:, None] == np.arange(space.size)) * usual / space.scale
    moves = _PROBE * signs * np.vstack([0 * signs, scale / space.scale, alone])
    found = average.evaluate(space.clip(start + moves), first_must_work=True)
    changes = np.abs(found.values[1:] - found.values[0])
    is_mild = np.all(changes[1:] <= _SAME_UNITS * changes[0] + found.errors[0], axis=1)
    scale[doubtful[is_mild]] = usual
    return space.with_scale(scale)


def _groups_by_leaf(space: Space) -> np.ndarray:
    leaves = space.leaf_numbers
    return (leaves == np.unique(leaves[space.is_guessed])[:, None]) & space.is_guessed


def measure_scale(average: SampleAverage, start: np.ndarray, uses_gradients: bool) -> Space:
    """The space in whose scale a probe from `start` moves some row by its own noise.

    That rule holds in any units. A variable that does not start at zero has its own size to go by,
    which is only ever raised. Many variables are probed together, an array at a time. If a limit is
    hit on the way, the scale stays a guess.
    """
    space = average.space
    if not space.is_guessed.any():
        return space
    flat = space.flat(start)
    try:
        space = _without_small_starts(average, start)
        if average.samples.stage.is_nominal:  # The budget is too tight for more probes.
            return space
        average, start = average.in_space(space), space.point_of_flat(flat)
        first = average.evaluate([start], first_must_work=True)
    except Halt:
        return space
    design = space.design(start)
    centre = first.values[0]
    is_objective = np.arange(len(centre)) < len(average.problem.objectives)
    noise = first.errors[0] * np.sqrt(average.samples.count)
    wanted_changes = np.maximum(noise, np.where(is_objective, 0.01, 0.5) * np.abs(centre))

    if not uses_gradients and space.is_guessed.sum() <= _MOST_SINGLE:
        groups = np.flatnonzero(space.is_guessed)[:, None] == np.arange(space.size)
    else:
        groups = _groups_by_leaf(space)
    try:
        log_factors = _probe(average.in_space(space), design, groups, centre, wanted_changes)
    except Halt:
        return space
    scale = space.scale.copy()
    for group, log_factor in zip(groups, log_factors, strict=True):
        scale[group] *= np.exp(log_factor)
    return space.with_scale(np.where(space.is_integer, np.maximum(scale, _LEAST_INTEGER), scale))


def _probe(
    average: SampleAverage,
    design: Any,
    groups: np.ndarray,
    centre: np.ndarray,
    wanted_changes: np.ndarray,
) -> list[float]:
    """For each group, the logarithm of the factor by which its scale is to grow."""
    space = average.space
    start = space.point(design)
    signs = average.rng.choice([-1.0, 1.0], space.size)
    secants = [_Secant(may_shrink=not space.origin[group].any()) for group in groups]
    is_telling = wanted_changes > 0
    for _ in range(_MOST_ROUNDS if wanted_changes.any() else 0):
        going = [k for k, secant in enumerate(secants) if not secant.is_done]
        cost = 2 * len(going) * average.samples.point_cost
        if not going or cost > average.budget.cost_left(0.1):
            break
        moves = [_PROBE * np.exp(secants[k].log_size) * signs * groups[k] for k in going]
        probes = space.clip(np.array([start + side * move for move in moves for side in (1, -1)]))
        changes = np.abs(average.evaluate(probes).values - centre)[:, is_telling]
        ratios = (changes / wanted_changes[is_telling]).reshape(len(going), -1)
        for k, ratio in zip(going, np.fmax.reduce(ratios, axis=1), strict=True):
            secants[k].update(ratio)
    return [secant.log_size if secant.is_done else secant.best for secant in secants]


class _Secant:
    """A secant search for the logarithm of the probe's size at which the ratio is 1."""

    def __init__(self, may_shrink: bool) -> None:
        self.log_size = 0.0
        self.is_done = False
        self._may_shrink = may_shrink
        self._seen: list[tuple[float, float]] = []  # the logarithms of a size and of its ratio

    @property
    def best(self) -> float:
        """The first size that came about as near as any."""
        nearest = min((abs(miss) for _, miss in self._seen), default=0.0)
        return next((size for size, miss in self._seen if abs(miss) <= nearest + 1), 0.0)

    def update(self, ratio: float) -> None:
        """Take the change that the last probe made over the one wanted. NaN means a failure."""
        miss = 6.0 if np.isnan(ratio) else float(np.log(np.clip(ratio, 1e-12, 1e100)))
        self._seen.append((self.log_size, miss))
        is_first = len(self._seen) == 1
        if abs(miss) < _CLOSE or (is_first and miss > -1 and not self._may_shrink):
            self.is_done = True
            return
        below = max((x for x in self._seen if x[1] < 0), default=None)
        above = min((x for x in self._seen if x[1] > 0), default=None)
        has_levelled_off = (
            not is_first and ratio > 0 and miss < 0 and abs(miss - self._seen[-2][1]) < 0.02
        )
        if below and above:
            share = np.clip(below[1] / (below[1] - above[1]), 0.05, 0.95)
            self.log_size = below[0] + share * (above[0] - below[0])
        elif has_levelled_off:
            self.log_size = self.best
            self.is_done = True
        else:
            # First assume a change between linear and quadratic. After that, aim to bracket.
            change = miss / 1.5 if is_first else miss + 0.05 * np.sign(miss)
            self.log_size -= np.clip(change, -7.0, 5.0)
