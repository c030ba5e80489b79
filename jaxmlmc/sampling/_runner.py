"""Performing tasks on this machine's cores."""

import collections
import concurrent.futures as futures
import contextlib
import functools
import math
import os
import time
from collections.abc import Iterable, Iterator
from typing import Any

from jaxmlmc.model._model import BaseModel
from jaxmlmc.sampling._kernel import Job, Stream, kernel_for
from jaxmlmc.sampling._task import Batch, Task, perform, ranges

_CHUNKS_A_TASK = 8


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _threads(purpose: str) -> futures.ThreadPoolExecutor:
    """XLA releases the GIL, both to compile and to run, so threads keep all cores busy."""
    return futures.ThreadPoolExecutor(core_count(), f"jaxmlmc-{purpose}")


class Runner:
    """Performs a model's tasks and returns their batches in order, so that results repeat."""

    can_redraw = True  # whether a sample is cheap enough to evaluate again, rather than keep

    def __init__(self, model: BaseModel) -> None:
        self.model, self.workers = model, core_count()
        self._preparing: dict[Stream, futures.Future[None]] = {}

    def close(self) -> None:
        """Leave nothing running in the background."""
        futures.wait([future for future in self._preparing.values() if not future.cancel()])
        self._preparing.clear()

    def prepare(self, stream: Stream, job: Job) -> None:
        """Compile a stream's kernel in the background. An error shows when it is really used."""

        def compile_kernel() -> None:
            with contextlib.suppress(Exception):
                kernel_for(self.model, stream, job).compiled()

        if stream not in self._preparing:
            self._preparing[stream] = _threads("compiler").submit(compile_kernel)

    def block(self, stream: Stream, job: Job) -> int:
        """How many samples of a stream cost no more time than one."""
        return kernel_for(self.model, stream, job).block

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
                pending.append(_threads("sampler").submit(perform, self.model, task))
            while pending:
                yield pending.popleft().result()
        finally:
            for future in pending:
                future.cancel()

    def _split(self, request: Task) -> Iterator[Task]:
        chunk = kernel_for(self.model, request.stream, request.job).chunk
        is_long = request.reduce is not None and request.count > 8 * _CHUNKS_A_TASK * chunk
        size = chunk * (_CHUNKS_A_TASK if is_long and chunk >= 1024 else 1)
        for start, count in ranges(request.start, request.start + request.count, size):
            yield Task(request.job, request.stream, start, count, request.reduce)


def open_runner(model: BaseModel, executor: Any, checkpoint: Any, on_failure: str) -> Runner:
    """The runner for these arguments of `estimate`."""
    if executor is not None or checkpoint is not None or on_failure == "retry":
        raise NotImplementedError("Executors, checkpoints and retries are not available.")
    return Runner(model)
