"""Linear unbiased estimators on independent groups of models.

Model 0 is the truth, and group 0 holds every model in use. With m_k samples and the weights w_k on
group k, the variance is Σ w_kᵀ Σ w_k / m_k. A scheme holds several *candidates* along its first
axis, so that a search weighs them all in one pass.
"""

import abc
import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Self

import numpy as np

_ALL_GROUPS_UP_TO = 7  # models


class Scheme(abc.ABC):
    """Candidate estimators. `counts` have the shape (candidates, groups)."""

    correlation: np.ndarray

    @property
    @abc.abstractmethod
    def members(self) -> np.ndarray:
        """Which models each group evaluates, of shape (candidates, groups, models)."""

    @abc.abstractmethod
    def gains(self, counts: np.ndarray) -> np.ndarray:
        """−∂variance/∂counts at the best weights. The variance itself is Σ counts · gains."""

    @abc.abstractmethod
    def weights(self, counts: np.ndarray) -> np.ndarray:
        """The best weights, shaped like `members`."""

    @abc.abstractmethod
    def take(self, candidates: Sequence[int]) -> Self:
        """These candidates only."""

    @property
    def is_chain(self) -> bool:
        """Whether each weight rests on two models alone, in all candidates."""
        return False

    def given(self, correlation: np.ndarray) -> Self:
        """The same groups, for another correlation."""
        return dataclasses.replace(self, correlation=correlation)  # type: ignore[type-var]


@dataclasses.dataclass(frozen=True, eq=False)
class Nested(Scheme):
    """Control variates on nested samples (Gorodetsky et al., 2020; Bomarito et al., 2022).

    The i-th model of `order` is evaluated on the first N_i samples, with N_0 ≤ N_1 ≤ …, so group k
    holds the models from the k-th on. The estimate is Q̄_0(N_0) + Σ α_i (Q̄_i(N_p) − Q̄_i(N_i)), where
    p = parents[i] < i. MFMC has p = i − 1, and ACV-MF has p = 0.
    """

    correlation: np.ndarray
    order: np.ndarray
    parents: np.ndarray

    def take(self, candidates: Sequence[int]) -> "Nested":
        return Nested(self.correlation, self.order[candidates], self.parents[candidates])

    @property
    def is_chain(self) -> bool:
        return bool(np.all(self.parents[:, 1:] == np.arange(self.order.shape[1] - 1)))

    @functools.cached_property
    def _places(self) -> np.ndarray:
        return np.eye(len(self.correlation))[self.order]

    @functools.cached_property
    def members(self) -> np.ndarray:
        return np.cumsum(self._places[:, ::-1], axis=1)[:, ::-1] > 0

    @functools.cached_property
    def _covariance(self) -> np.ndarray:
        return self._places @ self.correlation @ self._places.mT

    @functools.cached_property
    def _signs(self) -> np.ndarray:
        """How each model (the last axis) enters the mean over the first N_j samples."""
        unit = np.eye(self.order.shape[1])
        signs = unit[self.parents].mT - unit
        signs[:, 0, 0] = 1
        return signs

    def _coefficients(self, sizes: np.ndarray) -> np.ndarray:
        """`_signs` times the best (1, α_1, α_2, …)."""
        overlaps = 1 / np.maximum(sizes[:, :, None], sizes[:, None])
        form = self._signs.mT @ overlaps @ self._signs * self._covariance
        # A model with no more samples than its parent has a row of zeros.
        ridge = np.eye(sizes.shape[1] - 1) * 1e-13 / sizes[:, 1:, None]
        alphas = np.ones_like(sizes)
        alphas[:, 1:] = -np.linalg.solve(form[:, 1:, 1:] + ridge, form[:, 1:, :1])[..., 0]
        return self._signs * alphas[:, None]

    def gains(self, counts: np.ndarray) -> np.ndarray:
        sizes = counts.cumsum(axis=1)
        partial = self._coefficients(sizes).cumsum(axis=1)
        loads = (partial @ self._covariance * partial).sum(axis=2)
        loads[:, 1:] -= loads[:, :-1].copy()
        return (loads / sizes**2)[:, ::-1].cumsum(axis=1)[:, ::-1]

    def weights(self, counts: np.ndarray) -> np.ndarray:
        sizes = counts.cumsum(axis=1)
        each = (self._coefficients(sizes) / sizes[..., None])[:, ::-1].cumsum(axis=1)[:, ::-1]
        return counts[..., None] * each @ self._places * self.members


@dataclasses.dataclass(frozen=True, eq=False)
class Blue(Scheme):
    """The best linear unbiased estimator on any groups (Schaden and Ullmann, 2020).

    With P_k the inverse covariance of group k and Ψ = Σ m_k P_k, the variance is (Ψ⁻¹)₀₀. A
    candidate leaves a group out by giving it no members.
    """

    correlation: np.ndarray
    groups: np.ndarray

    @classmethod
    def on(cls, correlation: np.ndarray, models: Sequence[int]) -> "Blue":
        """All groups of a few models. Of many, the small groups and the runs of neighbours."""
        size = len(models)
        largest = size if size <= _ALL_GROUPS_UP_TO else 2
        runs = [tuple(models[a:b]) for a in range(size) for b in range(size, a, -1)]
        small = (g for k in range(largest) for g in itertools.combinations(models, k + 1))
        groups = [np.isin(range(len(correlation)), g) for g in dict.fromkeys([*runs, *small])]
        return cls(correlation, np.array([groups]))

    def take(self, candidates: Sequence[int]) -> "Blue":
        return Blue(self.correlation, self.groups[candidates])

    @property
    def members(self) -> np.ndarray:
        return self.groups

    @functools.cached_property
    def _precisions(self) -> np.ndarray:
        inside = self.groups[..., None] & self.groups[..., None, :]
        padded = np.where(inside, self.correlation, np.eye(len(self.correlation)))
        return np.linalg.inv(padded) * inside

    @functools.cached_property
    def _unused(self) -> np.ndarray:
        return np.eye(len(self.correlation)) * ~self.groups[:, :1]

    def _sample_weights(self, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """P_k Ψ⁻¹ e₀ for each group, and Ψ⁻¹ e₀."""
        information = np.einsum("cg,cgij->cij", counts, self._precisions) + self._unused
        dual = np.linalg.solve(information, np.eye(len(self.correlation), 1))
        return (self._precisions @ dual[:, None])[..., 0], dual

    def gains(self, counts: np.ndarray) -> np.ndarray:
        each, dual = self._sample_weights(counts)
        return (each @ dual)[..., 0]

    def weights(self, counts: np.ndarray) -> np.ndarray:
        weights = counts[..., None] * self._sample_weights(counts)[0]
        # Each model's weights must add up exactly, however ill-conditioned Ψ is.
        shares = counts[..., None] * self.groups
        shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)
        defect = np.eye(1, len(self.correlation)) - weights.sum(axis=1, keepdims=True)
        return weights + shares * defect
