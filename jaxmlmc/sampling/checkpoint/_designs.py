"""Finding a saved design again. On another processor it may come out a few roundings apart."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxmlmc.sampling.checkpoint._records import unpack

_SAME_DESIGN = 1e-11  # of each number


class SavedDesigns:
    """Designs of one shape, sorted by a weighted norm, so that a search looks at few of them.

    Args:
        forms: The type and shape of each leaf.
        numbers: Each design's number, by its bytes.
    """

    def __init__(self, forms: list[Any], numbers: Mapping[bytes, int]) -> None:
        self._forms = forms
        self._saved = list(numbers.items())

    def find(self, data: bytes) -> int | None:
        """The number of a design that equals this one but for rounding."""
        design = self._flat(data)
        norms, order = self._sorted
        norm = _weighted_norm(design)
        first = np.searchsorted(norms, norm * (1 - 2 * _SAME_DESIGN), "left")
        end = np.searchsorted(norms, norm * (1 + 2 * _SAME_DESIGN), "right")
        for place in np.sort(order[first:end]):
            other, number = self._saved[place]
            if np.allclose(design, self._flat(other), rtol=_SAME_DESIGN, atol=0):
                return number
        return None

    @functools.cached_property
    def _sorted(self) -> tuple[np.ndarray, np.ndarray]:
        norms = np.array([_weighted_norm(self._flat(data)) for data, _ in self._saved])
        order = np.argsort(norms)
        return norms[order], order

    def _flat(self, data: bytes) -> np.ndarray:
        return np.concatenate([np.zeros(0), *map(np.ravel, unpack(self._forms, data))])


def _weighted_norm(design: np.ndarray) -> float:
    """The weights tell apart designs whose entries differ only in their order or their signs."""
    weights = 2 + np.sin(np.arange(len(design)) + (design.real < 0) / 2)
    return float(weights @ np.abs(design))
