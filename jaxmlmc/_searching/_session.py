"""A session for a search: small stratified plans, designs that come up again, and notes."""

import collections
import dataclasses
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxmlmc._common.types import Design, Key
from jaxmlmc._comparison import Comparison, compare
from jaxmlmc._session import Session
from jaxmlmc.methods.core._plan import SamplePlan
from jaxmlmc.methods.core._store import SampleStore
from jaxmlmc.methods.core._terms import Term
from jaxmlmc.methods.multilevel._classic import ClassicMLMC
from jaxmlmc.methods.multilevel._continuation import ContinuationMLMC
from jaxmlmc.methods.multilevel._monte_carlo import MonteCarlo
from jaxmlmc.model._model import Model
from jaxmlmc.sampling._kernel import Job, Source, Stream
from jaxmlmc.sampling._task import Task
from jaxmlmc.sampling.points._stratified import MOST_NUMBERS, Medians, Stratified
from jaxmlmc.statistics._base import Statistic
from jaxmlmc.statistics._moments import highest_order

_NOISIER_GRADIENTS = 3.0  # than values, in the share of the variance that level differences hold
_KEPT_DESIGNS = 6  # the trials of one line search, and the point that it began at
_LEAST_SHARE = 0.5  # of one sample, below which a plan leaves a fine level out


class SearchSession(Session):
    """A `Session` with the means to spend few samples on each of many designs.

    Attributes:
        model_seconds: The time that the last comparison's new samples took within the model.
    """

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.model_seconds = 0.0
        self._stratified = Stratified()
        self._recent: collections.OrderedDict[Hashable, SampleStore] = collections.OrderedDict()

    def is_telescoping(self, plan: SamplePlan) -> bool:
        """Whether the plan is a base and plain level differences, so that its end can be cut."""
        methods = ContinuationMLMC | ClassicMLMC | MonteCarlo
        return plan._method is None or isinstance(plan._method, methods)

    def is_stratified(self, plan: SamplePlan) -> bool:
        return plan._terms[0].stream.source == self._stratified

    def may_choose_inputs(self, plan: SamplePlan) -> bool:
        """Whether points can replace the random samples. None of those could be skipped."""
        is_drawn_here = isinstance(self.model, Model)
        return is_drawn_here and not self._skip_failures and self.is_telescoping(plan)

    def nominal_plan(self, plan: SamplePlan) -> SamplePlan:
        """One sample of the base level, with every input at its median."""
        return _with_counts(plan, [1], Medians())

    def batch_plan(self, plan: SamplePlan, count: int, terms: int) -> SamplePlan:
        """Random samples of the first `terms`, in the plan's proportions to `count` on the base."""
        shares = np.array(plan.samples[:terms]) / plan.samples[0]
        return _with_counts(plan, np.ceil(count * shares).astype(int).tolist(), None)

    def plain_plan(self) -> SamplePlan:
        """One random sample of level 0."""
        return self._read_plan([1])

    def level_plan(self, plan: SamplePlan, place: int, count: int) -> SamplePlan:
        """Random samples of the finer level of one of the plan's terms, by itself."""
        assert plan.costs is not None
        level = plan.groups[place][0]
        cost = plan.costs[place] if self.model.cost is None else self.model._cost_of((level,))
        return SamplePlan((count,), (cost,), (Term.between(level),), plan._method)

    def plan_for_gradients(
        self, statistics: Mapping[Any, Statistic], design: Design, key: int, plan: SamplePlan
    ) -> SamplePlan:
        """The plan's levels from the best coarsest one on, in the best proportions.

        It draws the plan, and takes the variances of the values for those of the gradients.
        """
        estimate = self.compare_on(statistics, [design], key, plan)._estimates[0]
        if estimate is None or plan.costs is None:
            return plan
        terms, moments = plan._terms, estimate.linearization.moments
        alone = [moments(Term(x.stream, tuple(np.eye(len(x.weights))[0]))).variance for x in terms]
        units = np.where(alone[-1] > 0, alone[-1], np.inf)
        differences = [_NOISIER_GRADIENTS * np.sum(moments(x).variance / units) for x in terms]
        choices = []
        for first in range(len(terms)):
            base = self.level_plan(plan, first, 1)
            variances = np.array([np.sum(alone[first] / units), *differences[first + 1 :]])
            costs = np.array([base.cost, *plan.costs[first + 1 :]])
            counts = np.sqrt(np.maximum(variances / max(variances[0], 1e-300), 1e-12) / costs)
            counts = np.ceil(sum(plan.samples) * counts / counts[0]).astype(int)
            chosen = SamplePlan(
                tuple(counts.tolist()), tuple(costs), base._terms + terms[first + 1 :], plan._method
            )
            choices.append((np.sqrt(variances * costs).sum(), chosen))
        return min(choices, key=lambda choice: choice[0])[1]

    def with_counts(self, plan: SamplePlan, counts: Iterable[float]) -> SamplePlan:
        return _with_counts(plan, [int(count) for count in counts], None)

    def search_plan(
        self, plan: SamplePlan, scale: float, statistics: Sequence[Statistic], may_stratify: bool
    ) -> SamplePlan:
        """About `scale` times the plan, on stratified samples where that is possible and pays."""
        if not self.is_telescoping(plan):
            return plan.scaled(scale)
        wanted = [scale * count for count in plan.samples]
        while len(wanted) > 1 and wanted[-1] < _LEAST_SHARE:
            wanted.pop()
        orders = [highest_order(statistic) for statistic in statistics]
        least = max(2 if set(orders) == {1} else 4, *orders)
        # A JAX model would compile each level once more for points, which few searches earn back.
        compiles_little = len(plan.samples) == 1 or not self._runner.can_redraw
        if may_stratify and self.may_choose_inputs(plan) and compiles_little:
            counts = [max(_balanced(count), least) for count in wanted]
            sizes = [sum(self.model._noise_sizes(group)) for group in plan.groups]
            if np.dot(counts, sizes[: len(counts)]) <= MOST_NUMBERS:
                return _with_counts(plan, counts, self._stratified)
        return _with_counts(plan, [max(math.ceil(count), least) for count in wanted], None)

    def compare_on(
        self,
        statistics: Mapping[Any, Statistic],
        designs: Sequence[Design],
        key: int,
        plan: SamplePlan,
    ) -> Comparison:
        """As `compare`, to exactly this plan. A design that was just evaluated costs nothing."""
        self._runner.refresh()
        listed = list(statistics.values())
        shared = (key, plan.samples, plan._terms, *map(id, listed))
        labels = [(shared, *(np.asarray(x).tobytes() for x in jax.tree.leaves(d))) for d in designs]
        stores = [
            self._recent.pop(label)
            if label in self._recent
            else self._new_store(listed, key, design, plan._method)
            for label, design in zip(labels, designs, strict=True)
        ]
        new = [store for store in stores if not store.by_stream]
        spent_before = sum(store.spent for store in stores)
        try:
            comparison = compare(stores, list(statistics), plan)
        finally:
            self.cost += sum(store.spent for store in stores) - spent_before
        seconds = [store.seconds(x) * store.count(x) for store in new for x in store.by_stream]
        self.model_seconds = sum(seconds) / (1 if self._runner.can_redraw else self._runner.workers)
        if 0 not in comparison.failures:
            self._recent[labels[0]] = stores[0]
        if len(self._recent) > _KEPT_DESIGNS:
            self._recent.popitem(last=False)
        return comparison

    def outputs(
        self, design: Design, key: Key, level: int, count: int
    ) -> dict[str | None, np.ndarray]:
        """Independent samples of one level, by the output's name, along the last axis."""
        self._runner.refresh()
        job, stream = Job.create(key, design, (), self.model._design_dtype), Stream((level,))
        store = SampleStore(self._runner, job, [], self._skip_failures)
        try:
            for task, chunk in self._runner.run([Task(job, stream, 0, count)]):
                store.absorb(task, chunk)
        finally:
            self.cost += store.spent
        assert store.layout is not None
        rows = store.by_stream[stream].raw[0]
        named = {name: store.layout.take(rows, name) for name, _ in store.layout.shapes}
        return {None: next(iter(named.values())), **named}

    @property
    def has_checkpoint(self) -> bool:
        return self._runner.checkpoint is not None

    def recall(self, label: str) -> list[np.ndarray] | None:
        """The latest arrays that the checkpoint holds under this label."""
        checkpoint = self._runner.checkpoint
        return None if checkpoint is None else checkpoint.recall(label)

    def remember(self, label: str, arrays: Sequence[Any]) -> None:
        """Keep arrays in the checkpoint, if there is one and it holds this run's samples."""
        if self._runner.checkpoint is not None:
            self._runner.checkpoint.remember(label, arrays)


def _balanced(count: float) -> int:
    """The most points up to `count` that are one or three Sobol sets of one size."""
    count = max(count, 1) * (1 + 1e-9)
    power = 2 ** math.floor(math.log2(count))
    return int(1.5 * power) if count >= 1.5 * power else int(power)


def _with_counts(plan: SamplePlan, counts: Sequence[int], source: Source | None) -> SamplePlan:
    """The plan's first terms, one for each count."""
    kept = len(counts)
    terms = tuple(Term(Stream(x.stream.group, source), x.weights) for x in plan._terms[:kept])
    costs = None if plan.costs is None else plan.costs[:kept]
    return dataclasses.replace(plan, samples=tuple(counts), costs=costs, _terms=terms)
