"""Performing tasks on this machine's cores."""

import collections
import concurrent.futures as futures
import functools
import math
import os
import time
from collections.abc import Callable, Hashable, Iterable, Iterator

from jaxmlmc.model._model import BaseModel
from jaxmlmc.sampling._devices import Devices, kernel_on
from jaxmlmc.sampling._kernel import Job, Stream
from jaxmlmc.sampling._task import Batch, Task, perform, ranges

_CHUNKS_A_TASK = 8


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def threads(purpose: str) -> futures.ThreadPoolExecutor:
    """XLA releases the GIL, both to compile and to run, so threads keep all cores busy."""
    return futures.ThreadPoolExecutor(core_count(), f"jaxmlmc-{purpose}")


class Runner:
    """Performs a model's tasks and returns their batches in order, so that results repeat."""

    can_redraw = True  # whether a sample is cheap enough to evaluate again, rather than keep

    def __init__(self, model: BaseModel, devices: Devices = ()) -> None:
        self.model, self.devices = model, devices
        self._preparing: dict[Hashable, futures.Future[object]] = {}

    @property
    def workers(self) -> int:
        return len(self.devices) or core_count()

    def close(self) -> None:
        """Leave nothing running in the background."""
        futures.wait([future for future in self._preparing.values() if not future.cancel()])
        self._preparing.clear()

    def prepare(self, stream: Stream, job: Job) -> None:
        """Compile a stream's kernel in the background. An error shows when it is really used."""
        self.in_background(
            stream, lambda: kernel_on(self.model, stream, job, self.devices).compiled()
        )

    def in_background(self, name: Hashable, chore: Callable[[], object]) -> None:
        """Do a chore that only saves time later, once for each name."""
        if name not in self._preparing:
            self._preparing[name] = threads("compiler").submit(chore)

    def block(self, stream: Stream, job: Job) -> int:
        """How many samples of a stream cost no more time than one."""
        return kernel_on(self.model, stream, job, ()).block

    def run(self, requests: Iterable[Task], deadline: float = math.inf) -> Iterator[Batch]:
        """Batches that cover each request from its start, in order.

        None is started after `deadline`, a `time.monotonic()`.
        """
        pending: collections.deque[futures.Future[Batch]] = collections.deque()
        try:
            for task in (piece for request in requests for piece in self._split(request)):
                if len(pending) >= 2 * core_count():
                    yield pending.popleft().result()
                if time.monotonic() > deadline:
                    break
                pending.append(threads("sampler").submit(perform, self.model, task, self.devices))
            while pending:
                yield pending.popleft().result()
        finally:
            for future in pending:
                future.cancel()

    def grain(self, request: Task) -> int:
        """A request is cut into tasks at multiples of this."""
        chunk = kernel_on(self.model, request.stream, request.job, self.devices).chunk
        is_long = request.reduce is not None and request.count > 8 * _CHUNKS_A_TASK * chunk
        return chunk * (_CHUNKS_A_TASK if is_long and chunk >= 1024 else 1)

    def _split(self, request: Task) -> Iterator[Task]:
        size = self.grain(request)
        for start, count in ranges(request.start, request.start + request.count, size):
            yield Task(request.job, request.stream, start, count, request.reduce)
