"""Improving a front by COMO-CMA-ES (Touré, Hansen, Auger and Brockhoff, 2019), from `comocma`.

Each design has a strategy of its own, which maximises the hypervolume that it adds to the others.
"""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ouu._pareto._members import Member, is_feasible, objectives_of
from ouu.problem._rows import violations
from ouu.sampling._sample_average import SampleAverage
from ouu.solvers._algebra import norms
from ouu.solvers._cma_library import cma_options, quiet

_REFERENCE = 10.0  # the front spans 0 to 1, and a far corner keeps its ends in place
_STALLED = 1e-3  # a gain in hypervolume
_MOST_GENERATIONS = 400


def spread(
    average: SampleAverage, members: Sequence[Member], extents: np.ndarray
) -> Iterator[tuple[Member, ...]]:
    """Yield the members after each generation, until the hypervolume stalls.

    A member gives way only to a better design.
    """
    # No offspring would ever meet an equality.
    if len(members) < 2 or average.is_equality.any():
        return
    with quiet():
        strategies = _Strategies(average, members, extents)
    gains: list[float] = []
    window = 5 + average.space.size
    while True:
        with quiet():
            if strategies.have_stopped():
                return
            members, gain = strategies.run_generation(members)
        yield members
        gains.append(gain)
        is_gaining = sum(gains[-window:]) > _STALLED and len(gains) < _MOST_GENERATIONS
        if len(gains) >= window and not is_gaining:
            return


class _Strategies:
    """One evolution strategy for each member."""

    def __init__(
        self, average: SampleAverage, members: Sequence[Member], extents: np.ndarray
    ) -> None:
        import comocma

        self._average = average
        self._extents = extents
        self._ideal = objectives_of(members).min(axis=0)
        self._constraint_units = norms(members[0].origin.gradients[1:])
        # Offspring may overshoot a constraint by as much as a feasible member does.
        overshoots = [member.constraints for member in members if is_feasible(average, member)]
        self._allowed = np.max([0 * self._constraint_units, *overshoots], axis=0)

        size = average.space.size
        points = np.array([member.point for member in members])
        distances = np.linalg.norm(points - points[:, None], axis=2)
        nearest_distances = np.sort(distances, axis=1)[:, 1]
        options = cma_options(average.space, average.rng, 4 + int(3 * math.log(size)))
        options.update(tolx=1e-5, tolfun=0, tolfunhist=0, tolfunrel=0, tolflatfitness=50)
        kernels = [
            comocma.CmaKernel(point, max(0.2 * distance / math.sqrt(size), 1e-3), dict(options))
            for point, distance in zip(points, nearest_distances, strict=True)
        ]
        settings = {"archive": False, "update_order": int, "verb_log": 0, "verb_filename": ""}
        self._como: Any = comocma.Sofomore(kernels, [_REFERENCE] * len(extents), settings)

    def have_stopped(self) -> bool:
        return bool(self._como.stop())

    def run_generation(self, members: Sequence[Member]) -> tuple[tuple[Member, ...], float]:
        """Evaluate all offspring in one batch. Returns the members, and the gain in hypervolume."""
        como, improved = self._como, list(members)
        asked = como.ask("all")
        points = self._average.space.clip(np.array(asked))
        found = self._average.evaluate(points)
        scores = [self._score(values) for values in found.values]
        offspring_counts = [(k, len(offspring)) for k, offspring in como.offspring]
        como.tell(asked, scores)

        gain = 0.0
        start = len(asked) - sum(count for _, count in offspring_counts)  # Means come first.
        for k, count in offspring_counts:
            others = [self._score(each.values) for j, each in enumerate(improved) if j != k]
            archive = como.NDA(others, como.reference_point)
            own = float(archive.hypervolume_improvement(self._score(improved[k].values)))
            rivals = [
                float(archive.hypervolume_improvement(score))
                for score in scores[start : start + count]
            ]
            best = start + int(np.argmax(rivals))
            if max(rivals) > own and not found.failed[best]:
                gain += min(max(rivals) - own, 1.0)
                improved[k] = dataclasses.replace(
                    improved[k],
                    point=points[best],
                    values=found.values[best],
                    errors=found.errors[best],
                )
            start += count
        return tuple(improved), gain

    def _score(self, values: np.ndarray) -> list[float]:
        """In the front's units. Infeasible and failed designs lie beyond the reference point."""
        count = len(self._extents)
        if np.isnan(values[0]):
            return [1e6] * count
        misses = violations(values[count:] - self._allowed, self._average.is_equality)
        violation = np.linalg.norm(misses / self._constraint_units)
        if violation > 0:
            return [1e3 + float(violation)] * count
        return ((values[:count] - self._ideal) / self._extents).tolist()
