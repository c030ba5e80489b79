"""Control variates with a known mean."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxmlmc._common.designs import thaw
from jaxmlmc._common.types import ArrayLike, Design
from jaxmlmc.methods.core._allocation import cheapest_counts
from jaxmlmc.methods.core._estimate import Estimate
from jaxmlmc.methods.core._linearization import Linearization, Linearizer
from jaxmlmc.methods.core._method import Assessment, Method, Proposal
from jaxmlmc.methods.core._state import EstimatorState
from jaxmlmc.methods.core._store import SampleStore
from jaxmlmc.methods.core._terms import Term, TermMoments
from jaxmlmc.methods.core._variance_bound import squared_jump_of
from jaxmlmc.methods.multifidelity._folds import (
    CrossFittedStatistic,
    covariances_without_folds,
    fold_effect,
)
from jaxmlmc.methods.multifidelity._groups import allowed_std, first_pilot
from jaxmlmc.methods.multifidelity._residuals import EXPLAINED, residual_bound
from jaxmlmc.methods.multilevel._continuation import ContinuationMLMC
from jaxmlmc.sampling._kernel import Stream
from jaxmlmc.statistics._anchor import Anchor
from jaxmlmc.statistics._base import Statistic
from jaxmlmc.statistics._moments import Mean
from jaxmlmc.statistics._points import Points

# By an output's name, or by a level and then perhaps a name.
Means = (
    Mapping[str, ArrayLike]
    | Mapping[int, ArrayLike | Mapping[str, ArrayLike]]
    | Mapping[str | int, ArrayLike | Mapping[str, ArrayLike]]
)

# The weights stay zero until there are this many samples for each, and as many for the mean.
_SAMPLES_A_CONTROL = 2
# What several controls leave lies in a few extreme samples. From three a control, the RMSE on the
# polynomial ensemble was 1.7 targets.
_PILOT_A_CONTROL = 20
# A given mean is refused if the samples lie this many standard errors from it, and number at least
# the second figure times their kurtosis.
_IMPLAUSIBLE = 6
_ENOUGH_TO_JUDGE = 60


class Control(NamedTuple):
    """An output with a known mean, on one level, or with `level` None that of the truth."""

    level: int | None
    of: str | None
    mean: np.ndarray

    def __str__(self) -> str:
        parts = []
        if self.of is not None:
            parts.append(repr(self.of))
        if self.level is not None:
            parts.append(f"level {self.level}")
        return " on ".join(parts)


class ControlVariates(Method):
    """Control variates: other outputs, or cheaper levels, whose exact means are known.

    The estimate is the plain one minus βᵀ(Ȳ − E[Y]), where Ȳ are the controls' sample means, and β
    is fitted for the least variance. No sample is weighed with a β that was fitted to it.
    It serves any statistic.

    If all controls are named outputs, it runs within `ContinuationMLMC`. Otherwise the model needs
    `levels=n`, and the levels named are evaluated beside each sample of the last. A wrong mean
    would bias the estimate, so the run raises a `ValueError` if the samples clearly contradict one.

    Args:
        means: `{"name": mean}` for an output of the model, or `{level: mean}` for a cheaper level
            (`{level: {"name": mean}}` if it has several outputs). A mean is a number, or shaped
            like the statistic's value. If the means depend on the design, give a function
            `means(design)` that returns the dict.

    Raises:
        ValueError: If `means` is not such a dict, or a mean is not finite.

    Examples:
        The input x, whose mean is 0, explains most of the scatter of exp(x), whose mean is 1.13.

        >>> import jax.numpy as jnp
        >>> import jaxmlmc as ml
        >>> def simulate(level, inputs, design):
        ...     return {"growth": jnp.exp(inputs["x"]), "x": inputs["x"]}
        >>> model = ml.Model(simulate, {"x": ml.Normal(0, 0.5)}, levels=1, cost=lambda level: 1)
        >>> method = ml.ControlVariates({"x": 0.0})
        >>> result = ml.estimate(model, ml.Mean(of="growth"), rmse=0.003, method=method, key=0)
        >>> print(f"{result.value:.1f}")
        1.1
    """

    def __init__(self, means: Means | Callable[[Design], Means]) -> None:
        self._means = means
        if not callable(means):
            _read_controls(means)

    def _controls(self, design: Design) -> list[Control]:
        return _read_controls(self._means(thaw(design)) if callable(self._means) else self._means)

    def _gathered(self, statistics: list[Statistic], design: Design) -> list[Statistic]:
        names = tuple(dict.fromkeys(control.of for control in self._controls(design)))
        return [Accompanied(statistic, names) for statistic in statistics]

    def _linearizer(self, design: Design) -> Linearizer:
        return functools.partial(ControlledStatistic, self._controls(design))

    def _start(self, state: EstimatorState) -> Proposal:
        controls, model = self._controls(state.store.job.design), state.model
        known = sorted({c.level for c in controls if c.level is not None}, reverse=True)
        if not known:
            return ContinuationMLMC()._start(state)
        if model.levels is None or known[0] >= model.levels - 1:
            raise ValueError(
                f"A known mean of level {known[0]} needs a model with levels=n whose last level, "
                "the truth, lies above it. For another output of the model, give its name."
            )
        group = (model.levels - 1, *known)
        if group != (group[0], group[0] - 1) and not model._couples_any_levels:
            raise ValueError(
                "This model couples only neighbouring levels. Give the mean of level "
                f"{group[0] - 1} alone, or use ContinuationMLMC()."
            )
        term = Term(Stream(group), (1.0, *[0.0] * len(known)))
        pilot = first_pilot(state, term.stream, _PILOT_A_CONTROL * len(controls))
        return Proposal(_OneGroup((term,)), {term.stream: pilot})


@dataclasses.dataclass(frozen=True)
class _OneGroup:
    """The truth, with its control levels beside it."""

    terms: tuple[Term, ...]

    def assess(self, state: EstimatorState, linearization: Linearization) -> Assessment:
        return _OneCount(self, state, Estimate(linearization, linearization.variance_bounds()))


class _OneCount(Assessment):
    def __init__(self, group: _OneGroup, state: EstimatorState, estimate: Estimate) -> None:
        self._group, self._state, self.estimate = group, state, estimate
        self._stream = group.terms[0].stream

    def cost_of(self, tolerance: np.ndarray) -> float:
        return self._state.store.extra_cost({self._stream: self._count(tolerance)})

    def propose(self, stage: np.ndarray, final: np.ndarray) -> Proposal:
        goal, estimate = self._state.goal, self.estimate
        widest = np.maximum(goal.tolerance(estimate.linearization, 2 * estimate.std_error), final)
        counts = {self._stream: self._count(stage)}
        return Proposal(self._group, counts, self.cost_of(final), self.cost_of(widest))

    def _count(self, tolerance: np.ndarray) -> float:
        estimate = self.estimate
        allowed = allowed_std(self._state, estimate, tolerance)
        return float(cheapest_counts(estimate.variances, np.ones(1), allowed, estimate.counts)[0])


def _read_controls(means: Any) -> list[Control]:
    if not isinstance(means, Mapping) or not means:
        raise ValueError(
            f"means must be a dict such as {{'name': 1.5}} or {{level: 1.5}}, not {means!r}."
        )
    controls = []
    for key, given in means.items():
        if isinstance(key, str):
            controls.append(_read_control(None, key, given))
        elif isinstance(key, int | np.integer) and key >= 0:
            named = given if isinstance(given, Mapping) else {None: given}
            controls += [_read_control(int(key), name, mean) for name, mean in named.items()]
        else:
            raise ValueError(f"A key of means is an output's name or a level, not {key!r}.")
    return controls


def _read_control(level: int | None, name: str | None, mean: Any) -> Control:
    try:
        control = Control(level, name, np.asarray(mean, float))
    except (TypeError, ValueError):
        control = Control(level, name, np.asarray(np.nan))
    if not np.isfinite(control.mean).all():
        raise ValueError(f"The mean of {control} must be finite numbers, not {mean!r}.")
    return control


class Accompanied(Statistic):
    """A statistic that also gathers the means of some outputs, and their products with its own."""

    def __init__(self, statistic: Statistic, names: tuple[str | None, ...]) -> None:
        self.statistic = statistic
        self.names = names
        self.points = getattr(statistic, "points", None)

    def __repr__(self) -> str:
        return repr(self.statistic)

    def _leaves(self) -> list[Statistic]:
        return list(dict.fromkeys([*self.statistic._leaves(), *map(Mean, self.names)]))

    def _combine(self, values: dict[Statistic, Array]) -> Array:
        return self.statistic._combine(values)

    def _polish(self, value: Any, xp: Any) -> Any:
        return self.statistic._polish(value, xp)

    def _refine(self, value: np.ndarray, allowed: np.ndarray) -> tuple[Statistic, Any]:
        finer, error = self.statistic._refine(value, allowed)
        if finer is self.statistic:
            return self, error
        return Accompanied(finer, self.names), error


class ControlledStatistic(CrossFittedStatistic):
    """value − βᵀ(Ȳ − known means), with for each entry the β of least variance over all terms."""

    def __init__(
        self, controls: list[Control], store: SampleStore, index: int, terms: Sequence[Term]
    ) -> None:
        super().__init__(store, index, terms)
        self._controls = controls
        self._betas = np.zeros((len(controls), len(self.value)))
        self._control_leaves = [self.bound.leaves.index(Mean(control.of)) for control in controls]
        self._require_shapes()
        self._count = max(self.summaries[term.stream].count for term in terms)
        joints = {term: self._joint_covariance(term) for term in terms}
        covariance, deviations = np.sum(list(joints.values()), axis=0), self._deviations()
        self._require_plausible(deviations, *_scaled_inverse(covariance))
        effects = {}
        if self._count >= _SAMPLES_A_CONTROL * (len(controls) + 1):
            self._betas = _betas(covariance).T
            effects = self._fold_effects(joints, deviations)
        self.value = self.value - (self._betas * deviations).sum(axis=0)
        self._apply(effects)

    def _fold_effects(
        self, joints: dict[Term, np.ndarray], deviations: np.ndarray
    ) -> dict[Term, np.ndarray]:
        """Of giving each sample of the small terms the β that was fitted without its fold."""
        samples = {t: self._joint_samples(t) for t in self.terms if self.is_small(t.stream)}
        if not samples:
            return {}
        covariances = sum(joint for term, joint in joints.items() if term not in samples)
        for joint in samples.values():
            covariances = covariances + covariances_without_folds(joint) / joint.shape[-1]
        shifts = self._betas - _betas(np.asarray(covariances)).mT
        # Only the sum of the terms' means is known, so the base is taken to hold the deviation.
        return {
            term: fold_effect(shifts, joint[1:], deviations * (term == self.terms[0]))
            for term, joint in samples.items()
        }

    def _require_shapes(self) -> None:
        accompanied = self.bound.statistic
        assert isinstance(accompanied, Accompanied)
        own = Points(accompanied.statistic, self.bound.layout).shape
        for control in self._controls:
            shape = self.bound.layout.shape(control.of)
            if shape not in ((), own) or control.mean.shape not in ((), shape):
                raise ValueError(
                    f"The control {control} has shape {shape} and its mean {control.mean.shape}. "
                    f"Both must be scalars, or shaped like the value of the statistic, {own}."
                )

    def _member_weights(self, term: Term) -> np.ndarray:
        """The weight of each of the stream's members in each control: (controls, members)."""
        levels = np.array(term.stream.group)
        return np.array(
            [term.weights if c.level is None else levels == c.level for c in self._controls], float
        )

    def _rows(self, term: Term) -> np.ndarray:
        """Each control as a combination of the stream's rows, of shape (controls, rows)."""
        features = np.eye(self.bound.size)[
            [self.bound.slices[k].start for k in self._control_leaves]
        ]
        members = self._member_weights(term)
        on_rows = np.hstack([members.sum(axis=1, keepdims=True), -members[:, 1:]])
        return (on_rows[..., None] * features[:, None]).reshape(len(members), -1)

    def _control_means(self, term: Term) -> np.ndarray:
        return self._rows(term) @ self.summaries[term.stream].means

    def _deviations(self) -> np.ndarray:
        """Ȳ − the known mean, in the units of the controls' features."""
        anchors = (Anchor(*self.store.anchors[self.index][k]) for k in self._control_leaves)
        parts = zip(self._controls, anchors, strict=True)
        known = np.array([(c.mean.ravel() - a.centre) / a.scale for c, a in parts])
        return sum(map(self._control_means, self.terms)) - known

    def _joint_rows(self, term: Term) -> np.ndarray:
        """The plain influence and the controls, of shape (1 + controls, rows, points)."""
        own = super().coefficients(term)
        return np.concatenate([own[None], self._rows(term)[..., None] + 0 * own])

    def _joint_covariance(self, term: Term) -> np.ndarray:
        """Of the means of `_joint_rows`, of shape (points, 1 + controls, 1 + controls)."""
        summary, rows = self.summaries[term.stream], self._joint_rows(term)
        return np.einsum("aip,ijp,bjp->pab", rows, summary.covariance, rows.conj()) / summary.count

    def _joint_samples(self, term: Term) -> np.ndarray:
        rows = self.bound.rows(self.store.by_stream[term.stream].raw, self.anchors)
        return np.einsum("aip,ipn->apn", self._joint_rows(term), rows)

    def _require_plausible(
        self, deviations: np.ndarray, scales: np.ndarray, inverse: np.ndarray
    ) -> None:
        """A wrong mean would shift the estimate and leave its error bar small."""
        scores = deviations.T / scales
        distances = np.sqrt(np.abs(np.einsum("pi,pij,pj->p", scores, inverse, scores)))
        if self.store.model.levels is None:  # The controls have a bias of their own.
            if len(self.terms) < 3:
                return
            biases = 4 * sum(np.abs(self._control_means(term)) for term in self.terms[-2:])
            distances = ((np.abs(deviations) - biases).T / scales).max(axis=1)
        base = self.terms[0]
        kurtosis = self.summaries[base.stream].kurtosis[self._rows(base).any(axis=0)].max(axis=0)
        is_far = distances > _IMPLAUSIBLE + len(self._controls) ** 0.5
        if np.any(is_far & (self._count > _ENOUGH_TO_JUDGE * kurtosis)):
            raise ValueError(
                f"The samples lie {distances.max():.0f} standard errors from the given means of "
                f"{', '.join(map(str, self._controls))}. Correct them, or leave a control out."
            )

    def _cancels(self, term: Term) -> bool:
        return True

    def coefficients(self, term: Term, output: int = 0) -> np.ndarray:
        plain = super().coefficients(term, output)
        if output != 0:  # The controls leave the smoothing error alone.
            return plain
        return plain - self._rows(term).T @ self._betas

    def moments(self, term: Term) -> TermMoments:
        moments = super().moments(term)
        mean = moments.mean - (self._betas * self._control_means(term)).sum(axis=0)
        if term != self.terms[0]:
            return moments._replace(mean=mean)
        # Where the controls leave nothing at all, they may not have met their exceptions yet.
        first_rows = self.summaries[term.stream].kurtosis[: self.bound.size]
        plain = moments._replace(
            variance=self.plain_variance(term), kurtosis=first_rows.max(axis=0)
        )
        nothing_left = moments.variance < EXPLAINED * plain.variance
        nothing = moments._replace(variance=0 * plain.variance, kurtosis=0 * plain.variance)
        unseen = residual_bound(plain, nothing, squared_jump_of([plain]))
        return moments._replace(
            mean=mean,
            variance=np.where(nothing_left, unseen, moments.variance),
            kurtosis=np.where(nothing_left, 3, moments.kurtosis),
        )


def _scaled_inverse(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The controls' standard errors and their inverse correlation, from a joint covariance."""
    controls = covariance[..., 1:, 1:].real
    stds = np.sqrt(np.abs(np.einsum("...jj->...j", controls)))
    scales = np.where(stds > 0, stds, np.inf)
    correlation = controls / scales[..., None, :] / scales[..., None]
    return scales, np.linalg.pinv(np.nan_to_num(correlation), EXPLAINED, hermitian=True)


def _betas(covariance: np.ndarray) -> np.ndarray:
    """The weights of least variance, with the controls along the last axis."""
    scales, inverse = _scaled_inverse(covariance)
    return np.einsum("...ij,...j->...i", inverse, covariance[..., 0, 1:] / scales) / scales
