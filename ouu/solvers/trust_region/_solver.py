"""The iteration of the derivative-free trust region."""

import dataclasses
import math

import numpy as np

from ouu.problem._iterate import Iterate, Resolution
from ouu.sampling._sample_average import SampleAverage
from ouu.solvers._algebra import (
    find_active_bounds,
    fit_multipliers,
    lagrangian_weights,
    sampling_loss,
)
from ouu.solvers._hidden_constraints import HiddenConstraints
from ouu.solvers._merit import Merit
from ouu.solvers.trust_region._interpolation_set import InterpolationSet, Node
from ouu.solvers.trust_region._quadratic import Quadratic, interpolate, spanning
from ouu.solvers.trust_region._stencil import FULL_HESSIAN_UP_TO, Stencil
from ouu.solvers.trust_region._subproblem import best_step, least_violating

_POISED, _REMEMBERED = 3.0, 6.0  # radii within which points span the space, and enter the model
# The least curvature across a stencil, in units of the noise. What the noise then hides of the
# optimum is a small part of it.
_SIGNAL_OVER_NOISE = 12.0
_RESOLVED = 30.0  # the most curvature across a stencil, in least gains, that shows the optimum


@dataclasses.dataclass(frozen=True)
class _Proposal:
    """The best step on the models, with its gain in merit.

    Attributes:
        missing_directions: Those in which no point lies near.
        is_restoring: Whether the constraints lie beyond the step's reach.
        is_futile: Whether the step is not worth trying.
    """

    model: Quadratic
    step: np.ndarray
    multipliers: np.ndarray
    gain: float
    sampling_loss: float
    missing_directions: np.ndarray
    is_restoring: bool
    is_futile: bool


def modelled_stage_length(size: int) -> int:
    return 6 * size + 8


class TrustRegionSolver:
    """Each iteration tries the last proposal or lays a new stencil, and proposes the next step."""

    def __init__(self, average: SampleAverage, start: np.ndarray, radius: float) -> None:
        rows, size = 1 + len(average.is_equality), len(start)
        self._average = average
        self._space = average.space
        self._radius = radius
        self._nodes = InterpolationSet(average)
        self._here = self._nodes.add_stencil(start, radius)
        self._hidden = HiddenConstraints(average)
        self._hessians = np.zeros((rows, size, size))
        self._merit = Merit.initial(average.is_equality)
        self._multipliers = np.zeros(rows - 1)
        self._inward = np.zeros(rows)  # the inner boundary path's curvature, for each row
        self._poor_steps = 0
        self._has_seen_change = False
        self._proposal: _Proposal | None = None
        self._next_stencil_radius: float | None = None

    @property
    def stage_length(self) -> int:
        return modelled_stage_length(self._space.size)

    def advance(self, resolution: Resolution) -> Iterate:
        if self._stencil.stage_number != self._average.stage_number:
            self._begin_stage()
        elif self._next_stencil_radius is not None:
            self._lay_stencil(self._next_stencil_radius)
        elif self._proposal is not None:
            self._take_step(self._proposal)

        self._proposal = proposal = self._propose(resolution)
        if self._stencil.rises[0].any() or self._stencil.bends[0].any() or proposal.step.any():
            self._has_seen_change = True
        self._next_stencil_radius = self._stencil_needed(proposal, resolution)
        return Iterate(
            self._here.point,
            self._here.values,
            self._here.errors,
            proposal.model.gradients,
            proposal.multipliers,
            settled=proposal.is_futile and self._next_stencil_radius is None,
            sampling_loss=proposal.sampling_loss,
        )

    @property
    def _stencil(self) -> Stencil:
        return self._nodes.stencil

    @property
    def _is_within_stencil(self) -> bool:
        """Whether the last stencil still surrounds the point."""
        distance = np.abs(self._here.point - self._stencil.centre).max()
        return bool(distance <= 1.01 * self._stencil.radius)

    @property
    def _curvature(self) -> float:
        """The Lagrangian's mean second difference across the stencil."""
        return float(np.abs(lagrangian_weights(self._multipliers) @ self._stencil.bends).mean())

    @property
    def _noise(self) -> float:
        """The Lagrangian's error that is independent from point to point."""
        weights = lagrangian_weights(self._multipliers)
        return math.sqrt(weights**2 @ self._stencil.noise_variances)

    @property
    def _noise_radius(self) -> float:
        """The radius at which the signal sinks into the noise. Both have the objective's units."""
        signal = self._curvature + 0.05 * np.abs(self._stencil.rises[0]).mean()
        ratio = min(_SIGNAL_OVER_NOISE * self._noise / signal, 9.0) if signal > 0 else 0.0
        least = self._space.least_step(self._here.point)
        return max(self._stencil.radius * math.sqrt(ratio), least)

    @property
    def _is_noise_limited(self) -> bool:
        return self._noise_radius > 0.7 * self._stencil.radius

    def _begin_stage(self) -> None:
        """Take up new samples. They move the optimum, so the region opens again."""
        radius = max(self._stencil.radius, self._noise_radius / 1.3)
        self._lay_stencil(min(radius, 0.5))
        self._radius = 4 * radius

    def _lay_stencil(self, radius: float) -> None:
        self._here = self._nodes.add_stencil(self._here.point, radius, replacing=self._here)
        self._radius = max(min(self._radius, 8 * radius), radius)
        self._poor_steps = 0

    def _nearby(self) -> tuple[list[Node], np.ndarray]:
        """The nodes that enter the models, with their smoothed values."""
        radius = self._radius
        if self._is_within_stencil:
            radius = max(radius, self._stencil.radius)
        reaches = np.abs(self._stencil.rises[1:]).sum(axis=1)
        matters = np.append(True, self._here.values[1:] > -10 * reaches)
        return self._nodes.around(self._here, _REMEMBERED * radius, matters)

    def _update_models(self) -> tuple[Quadratic, np.ndarray]:
        """Fit the models and keep their Hessians. Also returns the directions that lack points."""
        nodes, values = self._nearby()
        radius = self._radius
        offsets = np.array([node.point for node in nodes]) - self._here.point
        lengths = np.abs(offsets).max(axis=1)
        # A point very near the centre tells more of the noise than of the gradient.
        shortest = 0.02 * min(radius, self._stencil.radius)
        if self._is_noise_limited:
            shortest = max(shortest, 0.2 * self._noise_radius)
        is_usable = lengths > shortest
        offsets = offsets[is_usable] / radius
        lengths = lengths[is_usable] / radius
        in_radii = interpolate(values[0], offsets, values[is_usable], self._hessians * radius**2)
        model = in_radii.stretched(1 / radius)
        self._hessians = model.hessians
        _, missing = spanning(offsets[lengths <= _POISED])
        return model, missing

    def _propose(self, resolution: Resolution) -> _Proposal:
        model, missing = self._update_models()
        point, radius, stencil = self._here.point, self._radius, self._stencil
        steepness = np.abs(model.gradients) + np.abs(stencil.bends) / stencil.radius
        self._merit = self._merit.with_units_from(steepness)
        self._hidden.forget_if_stale(point)
        lower, upper = self._hidden.step_limits(point)
        inward_hessians = self._inward[:, None, None] * np.eye(len(point))
        inner = dataclasses.replace(model, hessians=model.hessians + inward_hessians)
        step, is_restoring = self._solve_subproblem(model, inner, lower, upper)

        predicted, gradients = model(step), model.gradients_at(step)
        active_bounds = find_active_bounds(step, lower, upper, 1e-6 * radius)
        violation = self._merit.violation(model.values)
        if is_restoring:
            multipliers = np.zeros(len(self._multipliers))
            merit = self._merit.for_restoration()
        else:
            is_active = inner(step)[1:] > -1e-3 * radius * np.linalg.norm(gradients[1:], axis=1)
            is_equality = self._average.is_equality
            multipliers = fit_multipliers(gradients, is_active, is_equality, active_bounds)
            merit = self._merit.for_step(model.values, predicted, multipliers, model.gradients[0])
        self._multipliers, self._merit = multipliers, merit
        gain = merit(model.values) - merit(predicted)

        if is_restoring:
            loss = 0.0
            is_small = gain < 1e-4 * violation * min(10 * radius, 1)
        else:
            hessian = np.tensordot(lagrangian_weights(multipliers), model.hessians, 1)
            loss = sampling_loss(
                hessian, gradients, stencil.gradient_errors, multipliers, active_bounds
            )
            is_small = gain <= self._negligible_gain(step, resolution, loss) and violation < 1e-3
        least_radius = max(self._noise_radius, stencil.radius / 8) / 1.9
        has_collapsed = self._poor_steps > 0 and radius < least_radius
        is_futile = bool(is_small or has_collapsed or not step.any())
        return _Proposal(model, step, multipliers, gain, loss, missing, is_restoring, is_futile)

    def _solve_subproblem(
        self, model: Quadratic, inner: Quadratic, lower: np.ndarray, upper: np.ndarray
    ) -> tuple[np.ndarray, bool]:
        """The best step within the radius and these limits, and whether it only restores.

        `inner` is `model` with its constraints bent inwards.
        """
        point, radius, merit = self._here.point, self._radius, self._merit
        is_equality = self._average.is_equality
        box = np.clip(np.stack([lower, upper], axis=1) / radius, -1, 1)
        violation = merit.violation(model.values)
        unit_step = 0 * point
        is_restoring = False
        if violation > 0:
            unit_step = least_violating(model.stretched(radius), is_equality, merit.units, box)
            remaining = merit.violation(model(radius * unit_step))
            is_restoring = remaining > 1e-3 * violation + 1e-6 * radius
        if not is_restoring:
            guide = inner if violation < 0.01 * radius else model
            unit_step = best_step(
                guide.stretched(radius), is_equality, unit_step, box, self._multipliers
            )
        return self._space.clip(point + radius * unit_step) - point, is_restoring

    def _negligible_gain(self, step: np.ndarray, resolution: Resolution, loss: float) -> float:
        # Short of the optimum, the radius or a Hessian that is still rough can hide a gain.
        if np.abs(step).max() > 0.99 * self._radius and not self._poor_steps:
            hidden_factor = 30
        elif len(step) <= FULL_HESSIAN_UP_TO:
            hidden_factor = 1
        else:
            hidden_factor = 3
        negligible = resolution.least_gain(loss) / hidden_factor
        if self._poor_steps:
            return max(negligible, self._noise)
        return negligible

    def _stencil_needed(self, proposal: _Proposal, resolution: Resolution) -> float | None:
        """The radius of the stencil that must come before anything is concluded, if one must."""
        if not proposal.is_futile:
            return None
        stencil, noise_radius = self._stencil, self._noise_radius
        if not self._has_seen_change and stencil.radius < 0.5:  # A plateau may end further out.
            return 2 * stencil.radius

        least_gain = max(resolution.least_gain(proposal.sampling_loss), 1e-300)
        if proposal.is_restoring:
            resolving = 0.01
            promises_more = proposal.gain > 0
        else:
            curvature = max(self._curvature, 1e-3 * least_gain)
            resolving = stencil.radius * math.sqrt(_RESOLVED * least_gain / curvature)
            promises_more = proposal.gain > least_gain
        if self._poor_steps and promises_more:
            resolving = min(resolving, self._radius)

        widest = self._radius
        if self._is_within_stencil:
            if stencil.radius <= 1.5 * max(resolving, noise_radius):
                return None
            widest = min(widest, stencil.radius / 2)
        wanted = min(max(resolving / 2, widest / 10), widest)
        narrowest = noise_radius if self._is_noise_limited else min(noise_radius, widest * 2)
        return max(wanted, narrowest, self._space.least_step(self._here.point))

    def _take_step(self, proposal: _Proposal) -> None:
        point = self._here.point
        trials = self._nodes.add(self._space.clip(point + proposal.step)[None])
        if not trials and self._hidden.learn(point, proposal.step):
            return
        ratio = -np.inf  # the actual gain over the predicted one
        if trials:
            before, after = self._smoothed_values(trials[0])
            ratio = (self._merit(before) - self._merit(after)) / max(proposal.gain, 1e-300)
            self._bend_constraints_inwards(proposal, after)
        if ratio > 1e-6:
            self._here = trials[0]

        length = float(np.abs(proposal.step).max())
        if ratio >= 0.2:
            self._poor_steps = 0
            if length < 0.3 * self._radius:
                self._radius = self._radius / 1.5
            if ratio > 0.7:
                self._radius = max(self._radius, 2 * length)
        elif len(proposal.missing_directions) and trials and not self._is_within_stencil:
            if not self._improve_geometry(proposal):
                self._poor_steps += 1
                self._radius = self._radius / 2
        else:
            self._poor_steps += 1
            if ratio <= 0:
                self._radius = min(self._radius / 2, max(length, self._radius / 4))
            else:
                self._radius = 0.8 * self._radius

    def _smoothed_values(self, trial: Node) -> tuple[np.ndarray, np.ndarray]:
        """The rows at the present point and at the trial."""
        nodes, values = self._nearby()
        for node, smoothed in zip(nodes, values, strict=True):
            if node is trial:
                return values[0], smoothed
        return values[0], trial.values

    def _bend_constraints_inwards(self, proposal: _Proposal, actual: np.ndarray) -> None:
        """Bend each inequality that a step has crossed by as much as its model fell short."""
        step, model = proposal.step, proposal.model
        missed_curvature = 2 * (actual - model(step)) / max(step @ step, 1e-300)
        is_crossed = np.zeros(len(actual), bool)
        if not proposal.is_restoring:
            is_crossed[1:] = ~self._average.is_equality & (actual[1:] > 0)
        wanted = np.maximum(self._inward / 4, np.where(is_crossed, missed_curvature, 0.0))
        most = np.linalg.norm(model.gradients, axis=1) / self._radius / 4
        self._inward = np.minimum(wanted, most)

    def _improve_geometry(self, proposal: _Proposal) -> bool:
        """Evaluate the directions that the models know only from afar. False if that fails."""
        point = self._here.point
        moves = self._radius * proposal.missing_directions
        is_uphill = moves @ proposal.model.gradients[0] > 0
        moves *= np.where(is_uphill, -1, 1)[:, None]
        ahead = self._space.clip(point + moves) - point
        behind = self._space.clip(point - moves) - point
        is_cut_by_bound = np.sum(ahead * moves, axis=1) < -0.7 * np.sum(behind * moves, axis=1)
        self._nodes.add(point + np.where(is_cut_by_bound[:, None], behind, ahead))
        _, missing = self._update_models()
        return not len(missing)
