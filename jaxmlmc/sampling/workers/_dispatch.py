"""Performing tasks on workers, and through a checkpoint."""

import collections
import concurrent.futures as futures
import contextlib
import dataclasses
import logging
import math
import queue
import sys
import time
from collections.abc import Callable, Hashable, Iterable, Iterator

import numpy as np

from jaxmlmc.model._model import BaseModel
from jaxmlmc.sampling._chunk import NO_LAYOUT, Failure, SampleChunk, rounded_seconds
from jaxmlmc.sampling._kernel import Job, Stream
from jaxmlmc.sampling._task import Task
from jaxmlmc.sampling._watch import watch_of
from jaxmlmc.sampling.checkpoint._checkpoint import Checkpoint
from jaxmlmc.sampling.workers._evaluator import Evaluator, WorkItem, WorkResult
from jaxmlmc.sampling.workers._pending import PendingMember, PendingRequest
from jaxmlmc.sampling.workers._pickled import NotDelivered, Pickled, PickledModel
from jaxmlmc.sampling.workers._workers import Workers, executor_lost, killed_its_worker

# A work item of cheap samples lasts so many times the overhead of sending it.
_WORK_PER_OVERHEAD = 40
_WORK_PER_OVERHEAD_IF_SAVED = 10
_WORK_PER_OVERHEAD_AND_WORKER = 4  # One process sends all items, so more workers need longer ones.
_ITEM_GROWTH = 8  # An item holds at most so many times the samples that have been timed.
_ITEM_OVERRUN = 3  # A worker hands back the rest of an item that lasts so many times too long.
_TIMING_MEMORY = 4  # Earlier timings weigh at most so many times as much as the latest.
_CAUTIOUS_SECONDS = 0.05  # of overhead spent on saving a level's first samples one by one
_SILENT_SECONDS = 5.0  # before the user is told what a run that has stopped is waiting for
_POLL_SECONDS = 0.5  # between looks for new workers


def jaxmlmc_samples(model: Pickled, item: Pickled, time_limit: float) -> WorkResult:
    """What a worker runs. Its name is the one that Dask shows."""
    try:
        loaded = model.load()
    except NotDelivered:
        return WorkResult([])
    work: WorkItem = item.load()
    return work(loaded, time_limit)


@dataclasses.dataclass(frozen=True)
class _Submitted:
    """A work item that is with the workers."""

    pending: PendingMember
    start: int
    item: WorkItem
    began: float

    @property
    def end(self) -> int:
        return self.start + self.item.count


@dataclasses.dataclass(frozen=True)
class _Timing:
    """A running mean of the seconds that a sample takes, over `count` samples."""

    count: int = 0
    seconds_each: float = math.inf

    def after(self, chunk: SampleChunk) -> "_Timing":
        if not self.count:
            return _Timing(chunk.count, chunk.seconds_each)
        weight = chunk.count / (chunk.count + min(self.count, _TIMING_MEMORY * chunk.count))
        mean = self.seconds_each + weight * (chunk.seconds_each - self.seconds_each)
        return _Timing(self.count + chunk.count, mean)


class Dispatcher:
    """The `Runner` for an executor, a checkpoint, retries or an external model.

    Requests are started in the order given, without waiting for those before them to finish.
    Chunks are saved as they come, and returned in order.
    """

    def __init__(
        self, model: BaseModel, evaluator: Evaluator, pool: Workers, checkpoint: Checkpoint | None
    ) -> None:
        self.model = model
        self.can_redraw = evaluator.can_redraw
        self._evaluator = evaluator
        self._pool = pool
        self._checkpoint = checkpoint
        self._pickled_model = PickledModel(model)
        self._revision = watch_of(model).revision
        self._running: dict[futures.Future[WorkResult], _Submitted] = {}
        self._finished: queue.SimpleQueue[futures.Future[WorkResult]] = queue.SimpleQueue()
        self._requests: list[PendingRequest] = []
        self._to_start: collections.deque[PendingRequest] = collections.deque()
        self._timings: dict[Hashable, _Timing] = {}
        self._last_jobs: list[Job] = []
        # A run may be started from an `except` block, whose error is none of the run's.
        self._earlier_error = sys.exception()

    @property
    def workers(self) -> int:
        return self._pool.count

    @property
    def checkpoint(self) -> Checkpoint | None:
        return self._checkpoint

    def refresh(self) -> None:
        self._evaluator.refresh()
        if self._pool.is_local and self._checkpoint is None:
            return
        watch = watch_of(self.model)
        if self._evaluator.local.model is not self.model:  # Otherwise it has just been done.
            watch.refresh()
        if watch.revision is not self._revision:
            self._revision = watch.revision
            self._pickled_model = PickledModel(self.model)
        if self._checkpoint:
            self._checkpoint.expect(watch.revision)

    def block(self, stream: Stream, job: Job) -> int:
        return self._evaluator.block(stream, job)

    def prepare(self, stream: Stream, job: Job) -> None:
        # Remote workers compile a JAX model themselves. An external model's inputs are drawn here.
        if self._pool.is_local or not self.can_redraw:
            self._evaluator.prepare(stream, job)

    def in_background(self, name: Hashable, action: Callable[[], object]) -> None:
        self._evaluator.local.in_background(name, action)

    def run(
        self, requests: Iterable[Task], deadline: float = math.inf
    ) -> Iterator[tuple[Task, SampleChunk]]:
        requests = [request for request in requests if request.count]
        if not requests:
            return
        self._save_running(wait=True)
        self._abandon()
        if self._checkpoint:
            self._checkpoint.admit(requests, self._evaluate_afresh)
        self._last_jobs = list({id(request.job): request.job for request in requests}.values())
        yield from self._fulfil(requests, deadline)
        if self._checkpoint:
            self._checkpoint.end_round()

    def close(self) -> None:
        error = None if sys.exception() is self._earlier_error else sys.exception()
        with contextlib.ExitStack() as stack:
            stack.callback(self._evaluator.local.close)
            stack.callback(self._abandon)
            if self._checkpoint is None:
                return
            stack.callback(self._checkpoint.close)
            if error is not None:  # A full disk must not hide the error that ended the run.
                stack.enter_context(contextlib.suppress(OSError))
            has_failed = isinstance(error, Exception)
            was_interrupted = error is not None and not has_failed
            # The cause of failures that ended the run may be gone when it is resumed. They are
            # voided before the wait too, since the user may cut that short.
            failed_jobs = self._last_jobs if has_failed else []
            self._checkpoint.void_failures(failed_jobs)
            self._save_running(wait=not was_interrupted)
            self._checkpoint.void_failures(failed_jobs)

    @property
    def _item_seconds(self) -> float:
        """How long a work item should last."""
        ratio = _WORK_PER_OVERHEAD_IF_SAVED if self._checkpoint else _WORK_PER_OVERHEAD
        return self._pool.overhead * max(ratio, _WORK_PER_OVERHEAD_AND_WORKER * self._pool.count)

    def _evaluate_afresh(self, requests: list[Task]) -> list[SampleChunk]:
        """Evaluate without reading or writing the checkpoint."""
        checkpoint, self._checkpoint = self._checkpoint, None
        try:
            return [chunk for _, chunk in self._fulfil(requests, math.inf)]
        finally:
            self._abandon()
            self._checkpoint = checkpoint

    def _fulfil(self, requests: list[Task], deadline: float) -> Iterator[tuple[Task, SampleChunk]]:
        self._requests = [self._pending(request) for request in requests]
        self._to_start = collections.deque(self._requests)
        # A stream's samples must come without a hole, so none follow a request that was cut short.
        cut_short = set()
        for pending in self._requests:
            stream = id(pending.request.job), pending.request.stream
            while not pending.is_done and stream not in cut_short:
                if time.monotonic() > deadline:
                    deadline = math.inf
                    for each in self._requests:
                        each.curtail()
                if complete := pending.take():
                    task, chunks = complete
                    yield task, self._evaluator.join(task, chunks)
                    continue
                self._start_items()
                if self._running:
                    self._collect_one()
                else:
                    cut_short.add(stream)

    def _pending(self, request: Task) -> PendingRequest:
        members = []
        for member in self._evaluator.members(request):
            saved = self._checkpoint.find(request, member) if self._checkpoint else []
            members.append(PendingMember(request, member, saved))
        return PendingRequest(request, members)

    def _start_items(self) -> None:
        """Start work items until all workers have one."""
        capacity = self._pool.capacity
        while self._to_start:
            pending = self._to_start[0].next_member()
            if pending is None:
                self._to_start.popleft()
                continue
            count, seconds = self._next_size(pending)
            if len(self._running) >= self._most_running(capacity, seconds):
                return
            start = pending.gaps[0][0]
            item = self._evaluator.work_item(pending.request, pending.member, start, count)
            pending.begin(item.count)
            self._submit(_Submitted(pending, start, item, time.monotonic()), self._pickled_model)

    def _next_size(self, pending: PendingMember) -> tuple[int, float]:
        """How many samples to put into a member's next item, and how long they should take."""
        start, end = pending.gaps[0]
        timing = self._timings.get(_timing_key(pending), _Timing())
        if self._checkpoint:
            trusted = timing.count * self._pool.overhead / _CAUTIOUS_SECONDS
        else:
            trusted = _ITEM_GROWTH * timing.count
        fair_share = math.ceil((pending.gaps[-1][1] - start) / self._pool.count)
        worth_sending = self._item_seconds / timing.seconds_each
        wanted = int(min(worth_sending, trusted, fair_share, pending.largest_item))
        task_size = self._evaluator.task_size(pending.request)
        tasks = max(wanted // task_size, 1)
        count = min(tasks * task_size - start % task_size, end - start)
        return count, count * timing.seconds_each

    def _most_running(self, capacity: int, seconds: float) -> int:
        """How many items that take `seconds` to leave with the workers at one time."""
        # Short items queue up, to hide the time of sending them. With a checkpoint, no more are
        # put at risk than are on the wire at any moment.
        if capacity > 1 and not self._checkpoint and seconds < 2 * self._item_seconds:
            return 2 * capacity
        on_the_wire = min(self._pool.latency / seconds, 1)
        return int(capacity * (1 + on_the_wire))

    def _submit(self, submitted: _Submitted, model: Pickled) -> None:
        if self._pool.pickles:
            model.serialise()  # An error is clearer here than from inside the executor.
        item = Pickled(submitted.item, "single use")
        future = self._pool.submit(jaxmlmc_samples, model, item, _ITEM_OVERRUN * self._item_seconds)
        self._running[future] = submitted
        future.add_done_callback(self._finished.put)

    def _collect_one(self) -> None:
        """Take in one work item that has come back, if one does in time."""
        try:
            future = self._finished.get(timeout=_POLL_SECONDS)
        except queue.Empty:
            self._pool.require_alive()
            if self._checkpoint:
                self._checkpoint.sync()
            return
        submitted = self._running.pop(future, None)
        if submitted is None:  # It was abandoned.
            return
        pending = submitted.pending
        chunks, error = self._result_of(future, submitted)
        if self._checkpoint and chunks:
            self._checkpoint.save(pending.request, pending.member, chunks)
        if error:
            raise error
        key = _timing_key(pending)
        for chunk in chunks:
            pending.add(chunk)
            self._timings[key] = self._timings.get(key, _Timing()).after(chunk)
        reached = chunks[-1].end if chunks else submitted.start
        if not chunks and future.exception() is None:  # The worker does not have the model.
            self._submit(submitted, self._pickled_model.in_full())
        elif reached < submitted.end:
            pending.reopen(reached, submitted.end)
            self._to_start = collections.deque(self._requests)

    def _result_of(self, future: futures.Future[WorkResult], submitted: _Submitted) -> WorkResult:
        try:
            return future.result()
        except futures.CancelledError as error:
            raise executor_lost(str(error) or "a task was cancelled") from error
        except futures.BrokenExecutor as error:
            raise executor_lost(error) from error
        except Exception as error:
            if not killed_its_worker(error):
                raise
            if self.can_redraw:
                raise executor_lost(error) from error
        if submitted.item.count > 1:  # Find the sample that is to blame.
            submitted.pending.go_one_by_one()
            return WorkResult([])
        crashed = SampleChunk.from_values(
            submitted.start,
            values=np.zeros((1, 0, 1)),
            layout=NO_LAYOUT,
            random_outputs=frozenset(),
            seconds=rounded_seconds(time.monotonic() - submitted.began),
            raised={submitted.start: Failure("killed one worker after another")},
        )
        return WorkResult([crashed])

    def _save_running(self, wait: bool) -> None:
        """Keep what is still running from a run that was broken off, since it is being paid for."""
        if self._checkpoint is None:
            return
        tell_at = time.monotonic() + _SILENT_SECONDS
        while self._running and (wait or not self._finished.empty()):
            try:
                future = self._finished.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                self._pool.require_alive()
                if time.monotonic() > tell_at:
                    tell_at = math.inf
                    logging.getLogger("jaxmlmc").warning(
                        "The run has stopped. Waiting to save %d running evaluations; interrupt "
                        "to give them up.",
                        len(self._running),
                    )
                continue
            submitted = self._running.pop(future, None)
            if submitted and not future.cancelled() and future.exception() is None:
                pending = submitted.pending
                self._checkpoint.save(pending.request, pending.member, future.result().chunks)

    def _abandon(self) -> None:
        for future in self._running:
            future.cancel()
        self._running.clear()
        self._to_start.clear()
        self._requests = []


def _timing_key(pending: PendingMember) -> Hashable:
    """Members with the same key take about as long a sample."""
    group = pending.request.stream.group
    levels = group if pending.member is None else group[pending.member]
    return levels, pending.request.job.differentiate
