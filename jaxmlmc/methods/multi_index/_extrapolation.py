"""The mixed differences beyond an index set, predicted from those within it.

Along each axis a difference is taken to shrink by a ratio that depends only on its place on that
axis, as in a product of one-dimensional errors. The first step along an axis says nothing of the
decay, since it compares a difference with a value, so predictions start from place 1.
"""

import functools
from collections.abc import Callable, Mapping

import numpy as np

from jaxmlmc.methods.multi_index._index_sets import Index, margin, step
from jaxmlmc.methods.multilevel._bias import fit_bias

_LAYERS = 4
_SLOWEST = 0.9  # ratio

Sizes = dict[Index, np.ndarray]
Ratio = Callable[[int], np.ndarray]


class Extrapolation:
    """Predictions for a few layers of indices around the set, for each entry.

    Attributes:
        sizes: |E[Δ]| of each index outside the set.
        spreads: Their standard deviations.
        bias: The sum of all sizes, those of the layers further out included.
        rates: For each axis, the decay of the sizes as a power of two for each step.
    """

    def __init__(self, means: Sizes, errors: Sizes, spreads: Sizes) -> None:
        axes = range(len(next(iter(means))))
        # A mean that is lost in its noise may be as large as that noise.
        sizes = {index: np.hypot(np.abs(means[index]), errors[index]) for index in means}
        tails = [_tail_ratio(means, errors, axis) for axis in axes]
        self.rates = np.array([rate for _, rate in tails])
        of_sizes = [_ratios(sizes, axis, tails[axis][0]) for axis in axes]
        of_spreads = [_ratios(spreads, axis, None) for axis in axes]
        known, layers = set(means), [list(means)]
        for _ in range(_LAYERS):
            layers.append(margin(layers[-1], known))
            known.update(layers[-1])
        outside = sorted(known.difference(means), key=lambda index: (sum(index), index))
        self.sizes = _predict(sizes, of_sizes, outside)
        self.spreads = _predict(spreads, of_spreads, outside)
        *_, before, last = sums = [sum(self.sizes[index] for index in x) for x in layers[1:]]
        ratio = np.minimum(last / np.where(before > 0, before, 1), _SLOWEST)
        self.bias: np.ndarray = sum(sums) + last * ratio / (1 - ratio)


def _line(values: Mapping[Index, np.ndarray], axis: int) -> np.ndarray:
    """The values along an axis, from its place 1."""
    on_axis = sorted(index for index in values if 0 < index[axis] == sum(index))
    return np.array([values[index] for index in on_axis])


def _tail_ratio(means: Sizes, errors: Sizes, axis: int) -> tuple[Ratio, np.ndarray]:
    """The ratio at each place beyond the axis's end, and its rate, by the multilevel bias fit."""
    line, noise = _line(means, axis), _line(errors, axis)
    top = len(line)
    bias = fit_bias([(k + 1, k) for k in range(top)], line, noise, [float])

    def size(place: int) -> np.ndarray:
        if place == top:
            return np.hypot(np.abs(line[-1]), noise[-1])
        return bias.at(place - 1) - bias.at(place)

    def ratio(place: int) -> np.ndarray:
        before = size(place - 1)
        return np.minimum(size(place) / np.where(before > 0, before, 1), 4)

    return ratio, bias.rate


def _ratios(values: Sizes, axis: int, beyond: Ratio | None) -> Ratio:
    """By how much a step to each place changes a value: measured on all lines that take it."""
    top = max(index[axis] for index in values)

    @functools.cache
    def ratio(place: int) -> np.ndarray:
        if place > top and beyond is not None:
            return beyond(place)
        if place > top:
            last = [ratio(k) for k in range(max(top - 1, 2), top + 1)]
            return np.clip(np.mean(last, axis=0), 1 / 16, 1)
        there = [index for index in values if index[axis] == place]
        before = sum(values[step(index, axis, -1)] for index in there)
        return np.minimum(sum(values[i] for i in there) / np.where(before > 0, before, np.inf), 4)

    return ratio


def _predict(known: Sizes, ratios: list[Ratio], outside: list[Index]) -> Sizes:
    values = dict(known)
    for index in outside:
        guesses = [
            values[parent] * ratios[axis](place)
            for axis, place in enumerate(index)
            if place > 1 and (parent := step(index, axis, -1)) in values
        ]
        values[index] = sum(guesses[1:], guesses[0]) / len(guesses)
    return {index: values[index] for index in outside}
