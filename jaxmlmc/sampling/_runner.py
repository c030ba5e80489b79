"""What performs a model's tasks, and the plain way of doing so: on this machine's cores."""

import collections
import concurrent.futures as futures
import contextlib
import functools
import math
import os
import time
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Protocol

from jaxmlmc.model._model import BaseModel
from jaxmlmc.sampling._chunk import SampleChunk
from jaxmlmc.sampling._devices import Devices, kernel_on
from jaxmlmc.sampling._kernel import Job, Stream
from jaxmlmc.sampling._task import Task, evaluate, ranges, with_error
from jaxmlmc.sampling._watch import watch_of
from jaxmlmc.sampling.checkpoint._checkpoint import Checkpoint

# A long request of cheap samples is cut into tasks of several kernel calls, so that handing out
# tasks takes little of the time. Where it is cut decides the order of its sums.
_CALLS_A_TASK = 8
_LONG_REQUEST = 8 * _CALLS_A_TASK  # kernel calls
_CHEAP_CHUNK = 1024  # samples in one kernel call


class Runner(Protocol):
    """Performs a model's tasks and returns their samples in order, so that results repeat."""

    @property
    def model(self) -> BaseModel: ...

    @property
    def can_redraw(self) -> bool:
        """Whether a sample is cheap enough to evaluate again, rather than keep."""

    @property
    def workers(self) -> int:
        """How many samples or blocks of samples are evaluated at the same time."""

    @property
    def checkpoint(self) -> Checkpoint | None: ...

    def refresh(self) -> None:
        """Take up any edits to the model. Call it before each estimate."""

    def block(self, stream: Stream, job: Job) -> int:
        """How many samples of a stream cost no more time than one."""

    def prepare(self, stream: Stream, job: Job) -> None:
        """Compile a stream's kernel in the background. An error shows when it is really used."""

    def in_background(self, name: Hashable, action: Callable[[], object]) -> None:
        """Do something that only saves time later, once for each name."""

    def run(
        self, requests: Iterable[Task], deadline: float = math.inf
    ) -> Iterator[tuple[Task, SampleChunk]]:
        """The parts of each request, in order from its start, each with its samples.

        None is started after `deadline`, a `time.monotonic()`.
        """

    def close(self) -> None:
        """Leave nothing running in the background."""


def core_count() -> int:
    """The number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@functools.cache
def threads(purpose: str) -> futures.ThreadPoolExecutor:
    """XLA releases the GIL, both to compile and to run, so threads keep all cores busy."""
    return futures.ThreadPoolExecutor(core_count(), f"jaxmlmc-{purpose}")


class LocalRunner:
    """The `Runner` of a JAX model on this process's threads or devices, without a checkpoint."""

    can_redraw = True
    checkpoint = None

    def __init__(self, model: BaseModel, devices: Devices = ()) -> None:
        self.model = model
        self.devices = devices
        self._background: dict[Hashable, futures.Future[object]] = {}
        self._revision: object = None

    @property
    def workers(self) -> int:
        return len(self.devices) or core_count()

    def refresh(self) -> None:
        watch = watch_of(self.model)
        watch.refresh()
        if watch.revision is not self._revision:
            self._revision = watch.revision
            self.close()  # What was prepared is of no more use.

    def block(self, stream: Stream, job: Job) -> int:
        return kernel_on(self.model, stream, job, ()).block

    def prepare(self, stream: Stream, job: Job) -> None:
        if stream in self._background:
            return
        # Tracing holds the GIL, so it would gain little on another thread, and it would miss there
        # whatever the caller has set for this one.
        self._background[stream] = futures.Future()
        with contextlib.suppress(Exception):
            kernel = kernel_on(self.model, stream, job, self.devices)
            self._background[stream] = threads("compiler").submit(kernel.compiled)

    def in_background(self, name: Hashable, action: Callable[[], object]) -> None:
        if name not in self._background:
            self._background[name] = threads("compiler").submit(action)

    def run(
        self, requests: Iterable[Task], deadline: float = math.inf
    ) -> Iterator[tuple[Task, SampleChunk]]:
        pending: collections.deque[futures.Future[tuple[Task, SampleChunk]]] = collections.deque()
        try:
            for task in self._split(requests):
                if len(pending) >= 2 * core_count():  # one running and one waiting on each core
                    yield pending.popleft().result()
                if time.monotonic() > deadline:
                    break
                pending.append(threads("sampler").submit(self._perform, task))
            while pending:
                yield pending.popleft().result()
        finally:
            for future in pending:
                future.cancel()

    def close(self) -> None:
        running = [future for future in self._background.values() if not future.cancel()]
        futures.wait(running)
        self._background.clear()

    def task_size(self, request: Task) -> int:
        """A request is cut into tasks at multiples of this."""
        size = kernel_on(self.model, request.stream, request.job, self.devices).chunk_size
        is_long = request.reduce is not None and request.count > _LONG_REQUEST * size
        if is_long and size >= _CHEAP_CHUNK:
            return _CALLS_A_TASK * size
        return size

    def _split(self, requests: Iterable[Task]) -> Iterator[Task]:
        for request in requests:
            for start, count in ranges(request.start, request.end, self.task_size(request)):
                yield request.part(start, count)

    def _perform(self, task: Task) -> tuple[Task, SampleChunk]:
        chunk = evaluate(self.model, task, self.devices)
        return task, with_error(self.model, task, chunk)
