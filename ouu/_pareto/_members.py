"""The designs of a front during the search."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxmlmc._common.designs import thaw
from ouu._run import Run
from ouu.problem._iterate import Iterate
from ouu.problem._rows import violations
from ouu.problem._space import Space
from ouu.sampling._sample_average import SampleAverage


@dataclasses.dataclass(frozen=True)
class Member:
    """A design of the front.

    Attributes:
        values, errors: Of the objectives, and then of the constraints.
        weights: Of the weighted sum whose search led here.
        origin: Where that search ended.
    """

    point: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    weights: np.ndarray
    origin: Iterate

    @property
    def objectives(self) -> np.ndarray:
        return self.values[: len(self.weights)]

    @property
    def objective_errors(self) -> np.ndarray:
        return self.errors[: len(self.weights)]

    @property
    def constraints(self) -> np.ndarray:
        return self.values[len(self.weights) :]


def objectives_of(members: Sequence[Member]) -> np.ndarray:
    """Of shape (members, objectives)."""
    return np.array([member.objectives for member in members])


def is_feasible(average: SampleAverage, member: Member) -> bool:
    """To within the noise, and what the move to the margins will mend."""
    origin = member.origin
    allowed = 0.3 * origin.errors[1:] + 1e-3 * np.linalg.norm(origin.gradients[1:], axis=1)
    return bool(np.all(violations(member.constraints, average.is_equality) <= allowed))


def stack_designs(space: Space, points: Sequence[np.ndarray]) -> Any:
    """The designs as one pytree with a row for each."""
    designs = [space.design(point) for point in points]
    return thaw(jax.tree.map(lambda *rows: np.stack(rows), *designs))


def record_front(run: Run, members: Sequence[Member]) -> None:
    """Add the front to the history. Raises `Halt` if the callback stops the search."""
    run.record(
        design=stack_designs(run.average.space, [member.point for member in members]),
        value=objectives_of(members),
        std_error=np.array([member.objective_errors for member in members]),
        feasible=all(is_feasible(run.average, member) for member in members),
    )


def weighted_tol(tols: np.ndarray | None, weights: np.ndarray) -> float | None:
    """The tolerance of a weighted sum, from the user's for each objective."""
    return None if tols is None else float(weights @ tols)
