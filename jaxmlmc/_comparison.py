"""Estimates at several designs on common random numbers."""

import dataclasses
import math
from collections.abc import Hashable
from typing import Any

import numpy as np

from jaxmlmc._errors import SampleError
from jaxmlmc.methods.core._anchoring import place_anchors, tuned_linearization
from jaxmlmc.methods.core._estimate import Estimate
from jaxmlmc.methods.core._goal import Goal
from jaxmlmc.methods.core._linearization import Linearizer, linearize
from jaxmlmc.methods.core._plan import SamplePlan
from jaxmlmc.methods.core._state import EstimatorState, unwatched
from jaxmlmc.methods.core._store import SampleStore
from jaxmlmc.methods.core._terms import Term
from jaxmlmc.methods.multilevel._continuation import ContinuationMLMC
from jaxmlmc.report._summarise import Shaper
from jaxmlmc.statistics._moments import Moment

_CORRELATED_SAMPLES = 4096


class Comparison:
    """Estimates at several designs, whose errors largely cancel in their differences.

    `Session.compare` makes it. The errors are the measured ones of sampling alone, with no bias and
    no allowance for a small sample. They serve to steer a search, not to be reported.

    Args:
        works: The library's record of each design's samples.
        names: The keys of the dict of statistics, or None for a single one.
        failures: The error of each design that failed, by its index.

    Attributes:
        values: For each design, shaped as in a `Result`; None where it failed.
        std_errors: Their standard errors, likewise.
        failures: The error of each design that failed, by its index.
        cost: Of all designs together.
    """

    def __init__(
        self, works: list[EstimatorState], names: list[Any] | None, failures: dict[int, Exception]
    ) -> None:
        self._names, self.failures = names, failures
        self._estimates = [None if k in failures else x.estimate for k, x in enumerate(works)]
        self.cost = sum(state.store.spent for state in works)
        self.values: list[Any] = []
        self.std_errors: list[Any] = []
        for state, estimate in zip(works, self._estimates, strict=True):
            if estimate is None:
                self.values.append(None)
                self.std_errors.append(None)
                continue
            shape = Shaper(estimate.linearization, names, state.store.job.design)
            self.values.append(shape(estimate.linearization.value))
            self.std_errors.append(shape(estimate.std_error))
        self._influences: list[np.ndarray] = []

    def covariance(self, name: Hashable = None) -> np.ndarray:
        """The covariance between the designs' estimates of one statistic.

        Args:
            name: The statistic's key, if a dict of them was compared.

        Returns:
            An array of shape (*value's shape, designs, designs). Rows and columns of failed designs
            are NaN.

        Raises:
            ValueError: If no statistic has that name.
        """
        good = {k: estimate for k, estimate in enumerate(self._estimates) if estimate}
        if not good:
            return np.full((len(self._estimates),) * 2, np.nan)
        first = next(iter(good.values()))
        index = 0 if self._names is None else self._names.index(name)
        if not self._influences:
            self._influences = [_unit_influences(list(good.values()), term) for term in first.terms]
        parts = (first.linearization.split(np.moveaxis(x, 0, -1))[index] for x in self._influences)
        known = sum(np.einsum("anp,bnp->pab", part, part.conj()).real for part in parts)
        shape, size = first.linearization.parts[index].bound.points.shape, len(self._estimates)
        covariance = np.full((math.prod(shape), size, size), np.nan)
        covariance[np.ix_(range(len(covariance)), list(good), list(good))] = known
        return covariance.reshape(*shape, size, size)


def _unit_influences(estimates: list[Estimate], term: Term) -> np.ndarray:
    """Vectors whose inner products are the term's covariances: (entries, designs, samples)."""
    rows = [estimate.linearization.influences(term, _CORRELATED_SAMPLES) for estimate in estimates]
    count = min(row.shape[-1] for row in rows)
    stacked = np.stack([row[:, :count] for row in rows], axis=1)
    stacked -= stacked.mean(axis=-1, keepdims=True)
    term_moments = [estimate.linearization.moments(term) for estimate in estimates]
    errors = np.sqrt(np.stack([m.variance / m.count for m in term_moments], axis=1))[..., None]
    norms = np.linalg.norm(stacked, axis=-1, keepdims=True)
    return stacked * errors / np.where(norms > 0, norms, 1)


def compare(stores: list[SampleStore], names: list[Any] | None, plan: SamplePlan) -> Comparison:
    """Draw the plan's samples for each design's store, all in one batch of tasks."""
    counts = dict(zip(plan._terms, plan.samples, strict=True))
    method = plan._method or ContinuationMLMC()
    states = [EstimatorState.start(store, Goal()) for store in stores]
    failures: dict[int, Exception] = {}
    # Windows are placed on a first part, whose raw outputs are kept. The rest is then summarised.
    for most in (2**16, math.inf):
        alive = {id(store.job): k for k, store in enumerate(stores) if k not in failures}
        wanted = {term.stream: int(min(count, most)) for term, count in counts.items()}
        tasks = [task for k in alive.values() for task in stores[k].requests(wanted)]
        if not tasks and all(states[k].estimate for k in alive.values()):
            break
        tasks.sort(key=lambda task: -np.sum(task.stream.group[0]))
        for task, chunk in stores[0].runner.run(tasks):
            index = alive[id(task.job)]
            try:
                stores[index].absorb(task, chunk)
            except SampleError as error:
                failures.setdefault(index, error)
        for index in (k for k in alive.values() if k not in failures):
            linearizer = method._linearizer(stores[index].job.design)
            found = _measured_estimate(states[index], counts, linearizer)
            if isinstance(found, Exception):
                failures[index] = found
            else:
                states[index] = dataclasses.replace(states[index], estimate=found)
    return Comparison(states, names, failures)


def _measured_estimate(
    state: EstimatorState, counts: dict[Term, int], linearizer: Linearizer
) -> Estimate | Exception:
    """The estimate with its sample variances, or why there is none."""
    store, terms = state.store, list(counts)
    # A plan may ask for a single sample, which gives a mean and no error.
    if any(store.count(term.stream) < min(state.least_count, n) for term, n in counts.items()):
        return ValueError("Too few samples are left on a level. Give the plan more.")
    leaves = (leaf for statistic in store.statistics for leaf in statistic._bare_leaves())
    if all(isinstance(leaf, Moment) for leaf in leaves):
        # Moments have no window to tune, and looking for one takes most of a cheap design's time.
        if not store.anchors:
            place_anchors(state, terms, unwatched)
        linearization = linearize(store, terms, linearizer)
    else:
        linearization = tuned_linearization(state, terms, linearizer, unwatched)
    if not np.isfinite(linearization.value).all():
        return ValueError("A statistic is not finite at this design.")
    return Estimate(linearization, np.array([linearization.moments(t).variance for t in terms]))
