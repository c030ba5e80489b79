"""The covariance matrix adaptation evolution strategy (Hansen), from the `cma` package."""

import collections
import dataclasses
import math
from typing import NamedTuple

import numpy as np

from jaxmlmc._common import checks
from ouu.problem._iterate import Iterate, Resolution
from ouu.problem._rows import violations
from ouu.sampling._sample_average import Evaluation, SampleAverage
from ouu.solvers._algebra import find_active_bounds, fit_multipliers, lagrangian_weights
from ouu.solvers._cma_library import augmented_lagrangian, cma_options, quiet, stretch_of
from ouu.solvers._method import Method, Solver

_RANKABLE = 0.6  # the most noise, over a generation's spread, that leaves its order of use
_MOST_RESTARTS = 3  # from a better basin that the strategy has left


class CMAES(Method):
    """An evolution strategy for rough objectives, or ones with several optima.

    It needs no derivatives and looks widest, but takes the most samples. Each generation is one
    batch, with just enough samples to rank it. Constraints go through an augmented Lagrangian.
    It is the one method that takes integer variables.

    Args:
        step: The first generation's standard deviation, as a share of each variable's scale.
        population: The number of designs in a generation. A larger one searches more widely. The
            default for n variables is 4 + 3 ln n, and at least 8.

    Raises:
        ValueError: If `step` is not positive, or `population` is not a whole number of at least 4.

    Examples:
        >>> import ouu
        >>> method = ouu.CMAES(step=0.5, population=20)
    """

    _takes_integers = True

    def __init__(self, step: float = 0.25, population: int | None = None) -> None:
        self.step = checks.positive("step", step)
        self.population = None if population is None else checks.whole("population", population, 4)

    def _population(self, size: int) -> int:
        return self.population or max(4 + int(3 * math.log(size)), 8)

    def _stage_length(self, size: int) -> int:
        return (self._population(size) + 1) * (10 + size)

    def _start(self, average: SampleAverage, point: np.ndarray) -> Solver:
        return _EvolutionSolver(average, point, self.step, self._population(len(point)))


class _Candidate(NamedTuple):
    point: np.ndarray
    values: np.ndarray
    errors: np.ndarray


@dataclasses.dataclass(frozen=True)
class _Generation:
    """One batch of points.

    Attributes:
        mean: The index of the strategy's mean, which the offspring follow.
        offspring: The indices of those at which the model did not fail.
    """

    points: np.ndarray
    found: Evaluation
    mean: int
    offspring: np.ndarray

    def candidate(self, index: int) -> _Candidate:
        return _Candidate(self.points[index], self.found.values[index], self.found.errors[index])


class _EvolutionSolver:
    """The strategy, with an incumbent: the best feasible design that these samples have seen."""

    def __init__(
        self, average: SampleAverage, start: np.ndarray, step: float, population: int
    ) -> None:
        size = len(start)
        self._average = average
        self._space = average.space
        self._population = population
        self._stretch = stretch_of(average.space)
        self._stage_number: int | None = None
        self._incumbent = _Candidate(start, np.empty(0), np.empty(0))
        self._first_spreads = np.zeros(1 + len(average.is_equality))  # of each row, once it has one
        self._recent = collections.deque[_Candidate](maxlen=max(2 * size + 2, 2 * population))
        self._mean_values = collections.deque[np.ndarray](maxlen=4 + size // 2)
        self._restarts = 0
        self._noisy_generations = 0
        self._idle_generations = 0  # since the incumbent's integers last changed
        with quiet():
            self._launch(start, step)

    @property
    def _stds(self) -> np.ndarray:
        """The strategy's standard deviations, in scales."""
        return np.asarray(self._strategy.stds) / self._stretch

    def advance(self, resolution: Resolution) -> Iterate:
        with quiet():
            return self._run_generation(resolution)

    @property
    def _units(self) -> np.ndarray:
        """What each row is divided by, so that the strategy sees none of the user's units."""
        return np.where(self._first_spreads > 0, self._first_spreads, 1)

    def _launch(self, point: np.ndarray, step: float) -> None:
        import cma

        options = cma_options(self._space, self._average.rng, self._population)
        self._strategy = cma.CMAEvolutionStrategy(point * self._stretch, step, options)
        self._lagrangian = augmented_lagrangian(len(point), self._average.is_equality)
        self._mean_values.clear()
        self._recent.clear()

    def _run_generation(self, resolution: Resolution) -> Iterate:
        asked = self._strategy.ask()
        generation = self._evaluate(asked)
        if len(generation.offspring) < 3:  # The model has failed on most of it.
            step = self._strategy.sigma / 2
            self._launch(self._incumbent.point, step)
            is_collapsed = step < self._space.least_step(self._incumbent.point)
            return self._iterate(self._incumbent, settled=is_collapsed)

        fitness = self._adapt_and_score(generation)
        # A failed design ranks last. Left as NaN, `cma` would take it for an average one.
        told = np.full(len(asked), fitness.max() + np.ptp(fitness) + 1e-9)
        told[generation.offspring - generation.mean - 1] = fitness
        self._strategy.tell(asked, told.tolist())
        spread = float(fitness.std() * (self._first_spreads[0] or 1.0))
        return self._test_convergence(generation, spread, resolution)

    def _evaluate(self, asked: list[np.ndarray]) -> _Generation:
        """Evaluate the mean and the offspring, and on new samples the incumbent before them."""
        is_new_stage = self._stage_number != self._average.stage_number
        self._stage_number = self._average.stage_number
        leading = [self._incumbent.point] if is_new_stage else []
        mean_point = self._strategy.to_phenotype(self._strategy.mean)
        points = self._space.clip(np.array([*leading, *([mean_point, *asked] / self._stretch)]))
        found = self._average.evaluate(points, first_must_work=is_new_stage)
        working = np.flatnonzero(~found.failed)
        generation = _Generation(points, found, len(leading), working[working > len(leading)])

        if is_new_stage:
            self._incumbent = _Candidate(self._incumbent.point, found.values[0], found.errors[0])
            self._recent.clear()
            self._mean_values.clear()
        spreads = found.values[working].std(axis=0) if len(working) else 0.0
        self._first_spreads = np.where(self._first_spreads > 0, self._first_spreads, spreads)
        for index in working.tolist():
            candidate = generation.candidate(index)
            self._recent.append(candidate)
            if self._rank(candidate.values) < self._rank(self._incumbent.values):
                if np.any((candidate.point != self._incumbent.point) & self._space.is_integer):
                    self._idle_generations = 0
                self._incumbent = candidate
        return generation

    def _rank(self, values: np.ndarray) -> tuple[float, float]:
        """Less violation comes first, and then a lower objective."""
        scaled = violations(values[1:], self._average.is_equality) / self._units[1:]
        return float(scaled @ scaled), values[0]

    def _adapt_and_score(self, generation: _Generation) -> np.ndarray:
        """Update the augmented Lagrangian, and return the offspring's fitness under it."""
        offspring, mean = generation.offspring, generation.mean
        rows = generation.found.values / self._units
        objective, constraints = rows[offspring, 0], rows[offspring, 1:]
        if not constraints.size:
            return objective - objective.min()
        # The coefficients start from the objective's spread, so it must have one.
        varied = objective if np.ptp(objective) > 0 else np.arange(len(objective), dtype=float)
        self._lagrangian.set_coefficients(varied, constraints)
        centre = rows[offspring].mean(axis=0) if generation.found.failed[mean] else rows[mean]
        self._lagrangian.update(centre[0], centre[1:])
        fitness = objective + [sum(self._lagrangian(row)) for row in constraints]
        return fitness - fitness.min()

    def _test_convergence(
        self, generation: _Generation, spread: float, resolution: Resolution
    ) -> Iterate:
        """Settle, restart or go on. `spread` is that of the fitness, in the objective's units."""
        mean, is_equality = generation.candidate(generation.mean), self._average.is_equality
        # Integers keep a least spread, so the strategy never collapses. The incumbent shows when
        # it is done.
        self._idle_generations += 1
        if self._space.is_integer.any() and self._idle_generations > 10 + 2 * self._space.size:
            self._idle_generations = 0
            return self._iterate(self._incumbent, settled=True)
        is_collapsed = np.max(self._stds) < self._space.least_step(mean.point)
        # On a sphere, what is left to gain is about size / 4 times a generation's spread.
        gap = spread * max(1, self._space.size / 4)
        if generation.found.failed[generation.mean]:
            is_flat = gap < resolution.least_gain(0.0)
            return self._iterate(self._incumbent, settled=is_collapsed or is_flat)

        iterate = self._iterate(mean)
        multipliers = iterate.multipliers
        self._mean_values.append(mean.values)
        noise_ratio = 0.0
        if spread:
            noise_ratio = min(self._ranking_noise(generation) / (_RANKABLE * spread), 4)
        loss = gap * noise_ratio
        least_gain = resolution.least_gain(loss)
        if noise_ratio > 0.5 / resolution.loss_share and loss > resolution.tolerance / 2:
            self._noisy_generations += 1
        else:
            self._noisy_generations = 0

        misses = violations(mean.values[1:], is_equality)
        widths = generation.found.values[generation.offspring, 1:].std(axis=0)
        history = np.array(self._mean_values)
        has_history = len(history) == self._mean_values.maxlen
        drift = np.ptp(history @ lagrangian_weights(multipliers))
        is_steady = gap <= least_gain and drift <= 4 * least_gain
        complementarity = np.abs(mean.values[1:] * multipliers).sum()
        is_on_constraints = np.all(misses <= 2 * widths) and complementarity <= 30 * least_gain
        reach = np.maximum(widths, np.ptp(history[:, 1:], axis=0))
        is_stuck = has_history and np.any(misses > 300 * reach)
        is_done = is_collapsed or is_stuck or (has_history and is_steady and is_on_constraints)

        if is_done and self._has_left_better_basin(iterate, 5 * gap + 3 * least_gain):
            self._restarts += 1
            incumbent = self._incumbent.point
            self._launch(incumbent, np.abs(incumbent - mean.point).max() / 10)
        elif is_done or self._noisy_generations >= 2:
            self._noisy_generations = 0
            self._mean_values.clear()
            if is_stuck:
                multipliers, loss = 0 * multipliers, 0.0
            return dataclasses.replace(
                iterate, multipliers=multipliers, settled=True, sampling_loss=loss
            )
        else:
            is_close = is_on_constraints and gap < 0.1 * self._first_spreads[0]
            if is_equality.any() or (len(multipliers) and is_close):
                return iterate  # The move to the margins will put it on the constraints.
        return self._iterate(self._incumbent, gradients=iterate.gradients)

    def _ranking_noise(self, generation: _Generation) -> float:
        """The error of one design's fitness relative to the others', in the objective's units."""
        found, offspring = generation.found, generation.offspring
        if not found.errors[generation.mean].any():
            return 0.0
        covariance = found.covariance()[:, offspring][:, :, offspring]
        variances = np.einsum("rii->r", covariance) / len(offspring) - covariance.mean(axis=(1, 2))
        weights = np.ones(len(variances))
        if len(weights) > 1:
            units, lagrangian = self._units, self._lagrangian
            rates = lagrangian.lam + lagrangian.mu * found.values[offspring, 1:] / units[1:]
            mean_rates = violations(rates, self._average.is_equality).mean(axis=0)
            weights[1:] = mean_rates * units[0] / units[1:]
        return math.sqrt(max(weights**2 @ variances, 0))

    def _has_left_better_basin(self, iterate: Iterate, least_difference: float) -> bool:
        """Whether the strategy has settled in a worse basin than one that it passed."""
        incumbent = self._incumbent
        is_far = np.any(np.abs(incumbent.point - iterate.point) > 10 * self._stds)
        incumbent_violation, _ = self._rank(incumbent.values)
        if self._restarts >= _MOST_RESTARTS or not is_far or incumbent_violation > 0:
            return False
        misses = violations(iterate.values[1:], self._average.is_equality)
        if np.any(misses > 0.01 * self._first_spreads[1:]):
            return True
        lagrangian = iterate.values[0] + iterate.multipliers @ iterate.values[1:]
        return bool(incumbent.values[0] < lagrangian - least_difference)

    def _iterate(
        self, candidate: _Candidate, settled: bool = False, gradients: np.ndarray | None = None
    ) -> Iterate:
        """With gradients and multipliers from a plane through the last generations."""
        point, values, errors = candidate
        if len(values) == 1 or (gradients is None and not self._recent):
            no_gradients = np.zeros((len(values), len(point)))
            return Iterate(point, values, errors, no_gradients, 0 * values[1:], settled)
        if gradients is None:
            gradients = self._fit_plane()
        stds, space = self._stds, self._space
        is_active = values[1:] > -3 * np.linalg.norm(gradients[1:] * stds, axis=1)
        bounds = find_active_bounds(point, space.lower, space.upper, np.minimum(stds, 0.01))
        multipliers = fit_multipliers(gradients, is_active, self._average.is_equality, bounds)
        return Iterate(point, values, errors, gradients, multipliers, settled)

    def _fit_plane(self) -> np.ndarray:
        points = np.array([candidate.point for candidate in self._recent])
        values = np.array([candidate.values for candidate in self._recent])
        fit = np.linalg.lstsq(
            points - points.mean(axis=0), values - values.mean(axis=0), rcond=1e-9
        )
        return fit[0].T
