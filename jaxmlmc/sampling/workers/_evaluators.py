"""For each kind of model: what a worker is given, and how its pieces become a batch."""

import abc
import collections
import dataclasses
import math
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxmlmc._errors import SampleError
from jaxmlmc.model._external import ExternalModel
from jaxmlmc.model._inputs import Level
from jaxmlmc.model._model import BaseModel, Model
from jaxmlmc.sampling._kernel import Job, Stream, inputs_of, kernel_for
from jaxmlmc.sampling._piece import NO_LAYOUT, Failure, Outcome, Piece, joined, on_grid
from jaxmlmc.sampling._runner import Runner
from jaxmlmc.sampling._task import (
    Batch,
    Task,
    drop_failures,
    not_finite,
    perform,
    ranges,
    sample_error,
)
from jaxmlmc.sampling.workers._calls import Calls, require_steady
from jaxmlmc.sampling.workers._parcel import Parcel

Member = int | None  # None is all members of a group together
Errand = Callable[[Any, float], Outcome]  # takes the model, and the seconds that it may go on for

_KEPT_DRAWS = 32


class Evaluator(abc.ABC):
    """Cuts a request into errands for workers, and joins what they bring back.

    Attributes:
        compiler: The runner that compiles what this process itself has to run.
    """

    compiler: Runner

    def prepare(self, stream: Stream, job: Job) -> None:
        self.compiler.prepare(stream, job)

    @abc.abstractmethod
    def members(self, request: Task) -> Sequence[Member]:
        """The parts of a sample that are evaluated and saved apart."""

    @abc.abstractmethod
    def block(self, stream: Stream, job: Job) -> int: ...

    @abc.abstractmethod
    def grain(self, request: Task) -> int:
        """Errands begin and end at multiples of this."""

    @abc.abstractmethod
    def errand(self, request: Task, member: Member, start: int, count: int) -> Errand: ...

    @abc.abstractmethod
    def batch(self, task: Task, pieces: list[list[Piece]]) -> Batch:
        """From each member's pieces, which cover the task."""


class Compiled(Evaluator):
    """For a JAX model. A worker draws the noise itself, and evaluates whole groups."""

    def __init__(self, runner: Runner, attempts: int) -> None:
        self.compiler, self._attempts = runner, attempts
        self._parcels: dict[Any, Parcel] = {}

    def members(self, request: Task) -> Sequence[Member]:
        return [None]

    def block(self, stream: Stream, job: Job) -> int:
        return self.compiler.block(stream, job)

    def grain(self, request: Task) -> int:
        return self.compiler.grain(request)

    def errand(self, request: Task, member: Member, start: int, count: int) -> Errand:
        task, bounds = dataclasses.replace(request, start=start, count=count), None
        if request.reduce is not None:
            # Sent as a parcel, the statistics are compiled once on a worker, not once an errand.
            bounds = self._parcels.setdefault(request.reduce.bounds, Parcel(request.reduce.bounds))
            task = dataclasses.replace(task, reduce=request.reduce.with_bounds(()))
        return _Chunks(task, bounds, self.grain(request), self.compiler.devices, self._attempts)

    def batch(self, task: Task, pieces: list[list[Piece]]) -> Batch:
        (own,), model = pieces, self.compiler.model
        first = own[0]
        batch = Batch(task, first.layout, set(first.random_outputs), summaries=first.summaries)
        batch.seconds = sum(piece.seconds_each * (piece.count + piece.padding) for piece in own)
        batch.evaluated = sum(piece.count + piece.padding for piece in own)
        if task.reduce is None:
            batch.values = drop_failures(model, batch, joined(own, first.layout), task.start)
        elif first.failures:
            batch.failed = sorted(first.failures)
            sample, level = batch.failed[0], model._index(task.stream.group[0])
            drawn = inputs_of(model, task.stream, task.job, sample, 1)[0]
            inputs = {name: value[..., 0] for name, value in drawn.items()}
            batch.error = SampleError(first.failures[sample].text, level, sample, inputs)
        return batch


@dataclasses.dataclass(frozen=True)
class _Chunks:
    """A task's pieces are always cut alike, so that sums do not depend on the workers."""

    task: Task
    bounds: Parcel | None
    grain: int
    devices: tuple[Any, ...]
    attempts: int

    def __call__(self, model: BaseModel, allowance: float) -> Outcome:
        task, pieces, began = self.task, [], time.perf_counter()
        if self.bounds and task.reduce:
            task = dataclasses.replace(task, reduce=task.reduce.with_bounds(self.bounds.open()))
        for start, count in ranges(task.start, task.start + task.count, self.grain):
            for left in reversed(range(self.attempts)):
                piece = self._piece(model, dataclasses.replace(task, start=start, count=count))
                if not left or (piece.is_good.all() if task.reduce is None else not piece.failures):
                    break
            pieces.append(piece)
            if time.perf_counter() - began > allowance:
                break
        return Outcome(pieces)

    def _piece(self, model: BaseModel, task: Task) -> Piece:
        batch = perform(model, task, self.devices, keep_failures=task.reduce is None)
        return Piece(
            task.start,
            task.count,
            batch.layout,
            frozenset(batch.random_outputs),
            on_grid(batch.seconds / batch.evaluated),
            batch.evaluated - task.count,
            batch.values,
            batch.summaries,
            {k: Failure("" if n else str(batch.error)) for n, k in enumerate(batch.failed)},
        )


class External(Evaluator):
    """For an external model. Inputs are drawn here, and a sample's levels are sent apart."""

    def __init__(self, model: ExternalModel, attempts: int) -> None:
        self._model, self._attempts = model, attempts
        self._echo = model._kernels.setdefault(_Echo, _Echo(model))
        self.compiler = Runner(self._echo)
        self._drawn: collections.OrderedDict[Any, np.ndarray] = collections.OrderedDict()

    def prepare(self, stream: Stream, job: Job) -> None:
        self.compiler.prepare(stream, _plain(job))

    def members(self, request: Task) -> Sequence[Member]:
        if request.job.differentiate:
            self._model._require_gradient()
        return range(len(request.stream.group))

    def block(self, stream: Stream, job: Job) -> int:
        return 1

    def grain(self, request: Task) -> int:
        return 1

    def errand(self, request: Task, member: Member, start: int, count: int) -> Errand:
        assert member is not None
        job, level = request.job, self._model._served(request.stream.group)[member]
        inputs = self._inputs(request, member, start, count)
        count = min([count, *map(len, inputs.values())])
        return Calls(level, member > 0, start, count, inputs, job, self._attempts)

    def _inputs(self, request: Task, member: int, start: int, count: int) -> dict[str, np.ndarray]:
        """Inputs from `start` on, as far as one chunk of the kernel that draws them reaches."""
        stream, job = request.stream, _plain(request.job)
        kernel = kernel_for(self._echo, stream, job)
        first = max(start - start % kernel.chunk, request.start)
        end = min(start - start % kernel.chunk + kernel.chunk, request.start + request.count)
        key = stream, job.words, job.settings, first, end
        if key not in self._drawn:
            with job.settings.applied():
                self._drawn[key] = kernel.evaluate(stream, job, first, end - first).values.copy()
            if len(self._drawn) > _KEPT_DRAWS:
                self._drawn.popitem(last=False)
        self._drawn.move_to_end(key)
        rows = self._drawn[key][member, :, start - first : start - first + count]
        inputs = {}
        for name, shape in self._echo.shapes[stream.group][member].items():
            own, rows = rows[: math.prod(shape)], rows[math.prod(shape) :]
            inputs[name] = np.array(own.T, float, order="C").reshape(own.shape[1], *shape)
        return inputs

    def batch(self, task: Task, pieces: list[list[Piece]]) -> Batch:
        layout, group = NO_LAYOUT, task.stream.group
        for level, own in zip(group, pieces, strict=True):
            if known := [piece.layout for piece in own if piece.layout.shapes]:
                for other in set(known):
                    require_steady(known[0], other, level)
                layout = layout if layout.shapes else known[0]
                layout.require_same(known[0], group[0], level)
        values = np.concatenate([joined(own, layout) for own in pieces])
        batch = Batch(task, layout, {name for name, _ in layout.shapes}, evaluated=task.count)
        batch.seconds = sum(piece.seconds_each * piece.count for own in pieces for piece in own)
        good = np.isfinite(values).all(axis=1) & bool(layout.shapes)
        if layout.shapes:
            batch.values = values if good.all() else values[..., good.all(axis=0)]
        if not good.all():
            batch.failed = (task.start + np.flatnonzero(~good.all(axis=0))).tolist()
            sample, index = batch.failed[0], batch.failed[0] - task.start
            member = int(np.argmin(good[:, index]))
            failure = next(
                (p.failures[sample] for p in pieces[member] if sample in p.failures), None
            ) or Failure(not_finite(layout, values[member, :, index]))
            inputs = {k: x[0] for k, x in self._inputs(task, member, sample, 1).items()}
            batch.error = sample_error(self._model, task, member, sample, failure.text, inputs)
            batch.error.__cause__ = failure.error
            if failure.traceback and failure.error is None:
                batch.error.add_note(f"On the worker:\n{failure.traceback}")
        return batch


def _plain(job: Job) -> Job:
    return dataclasses.replace(job, design=None, differentiate=())


class _Echo(Model):
    """A model whose outputs are another's inputs, so that they are drawn just as `Model` does it.

    Attributes:
        shapes: For each group that has been traced and each member, the shape of each input.
    """

    def __init__(self, model: ExternalModel) -> None:
        super().__init__(
            model.simulate,
            model.inputs,
            index_dim=model.index_dim,
            coarse=model.coarse,
            full_precision=model.full_precision,
        )
        self.shapes: dict[Any, list[dict[str, tuple[int, ...]]]] = {}

    @property
    def _couples_any_levels(self) -> bool:
        return False  # So a group is traced as a whole, and its members are padded alike.

    def _evaluate(self, group: Sequence[Level], inputs: list[Any], design: Any) -> list[Any]:
        members = [{name: each[name] for name in self.inputs} for each in inputs]
        self.shapes[tuple(group)] = [{k: x.shape for k, x in each.items()} for each in members]
        rows = [jnp.concatenate([*map(jnp.ravel, each.values()), jnp.zeros(0)]) for each in members]
        width = max(1, *map(len, rows))
        return [jnp.pad(row, (0, width - len(row))) for row in rows]
