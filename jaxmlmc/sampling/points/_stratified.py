"""Samples for a search, which compares designs and reports no error bar."""

import dataclasses
import threading

import numpy as np

from jaxmlmc.model._model import BaseModel
from jaxmlmc.sampling._program import Group
from jaxmlmc.sampling.points._sobol import Sobol

# Every design of a stage gets the same points, so up to this many of their numbers are kept.
MOST_NUMBERS = 2**22

_Noise = tuple[np.ndarray, np.ndarray]


@dataclasses.dataclass(frozen=True)
class Medians:
    """Every input at its median, which makes the problem the nominal one."""

    replicates = 0

    def noise(
        self, model: BaseModel, group: Group, words: tuple[int, int], start: int, count: int
    ) -> _Noise:
        normals, uniforms = model._noise_sizes(group)
        return np.zeros((normals, count)), np.full((uniforms, count), 0.5)


class Stratified:
    """One scrambled Sobol set. Its errors are worked out as for independent samples.

    That overstates them, often by far, and never understates them by much (Owen, 1997).
    """

    replicates = 0

    def __init__(self) -> None:
        self._kept: dict[object, _Noise] = {}
        self._lock = threading.Lock()

    def __repr__(self) -> str:
        return "Stratified()"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Stratified)

    def __hash__(self) -> int:
        return hash(Stratified)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Stratified, ()

    def noise(
        self, model: BaseModel, group: Group, words: tuple[int, int], start: int, count: int
    ) -> _Noise:
        request = (model._noise_sizes(group), group, words, start, count)
        if (noise := self._kept.get(request)) is not None:
            return noise
        noise = Sobol(1).noise(model, group, words, start, count)
        with self._lock:
            if sum(part.size for kept in self._kept.values() for part in kept) > MOST_NUMBERS:
                self._kept.clear()
            self._kept[request] = noise
        return noise
