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
from typing import Any

import numpy as np

from jaxmlmc.model._model import BaseModel
from jaxmlmc.sampling._kernel import Job, Stream
from jaxmlmc.sampling._piece import NO_LAYOUT, Failure, Outcome, Piece, on_grid
from jaxmlmc.sampling._runner import Runner
from jaxmlmc.sampling._task import Batch, Task
from jaxmlmc.sampling.checkpoint._checkpoint import Checkpoint
from jaxmlmc.sampling.workers._evaluators import Errand, Evaluator, External
from jaxmlmc.sampling.workers._order import Lane, Order
from jaxmlmc.sampling.workers._parcel import Letter, NotDelivered, Parcel
from jaxmlmc.sampling.workers._workers import Workers, killed_its_worker, lost

# An errand of cheap samples lasts so many times the overhead of sending it.
_WORTH, _WORTH_IF_SAVED = 40, 10
_WORTH_A_WORKER = 4  # One process sends all errands, so more workers need longer ones.
_CAUTIOUS_SECONDS = 0.05  # of overhead spent on saving a level's first samples one by one
_SILENT_SECONDS = 5.0
_LOOK_AROUND = 0.5  # seconds between looks for new workers


def jaxmlmc_samples(model: Parcel, errand: Parcel, allowance: float) -> Outcome:
    """What a worker runs. Its name is the one that Dask shows."""
    try:
        content = model.open()
    except NotDelivered:
        return Outcome([])
    outcome: Outcome = errand.open()(content, allowance)
    return outcome


@dataclasses.dataclass(frozen=True)
class _Flight:
    lane: Lane
    start: int
    end: int
    errand: Errand
    began: float


class Dispatcher(Runner):
    """A runner for all but the simplest case. Pieces are saved as they come, and returned in order.

    Requests are started in the order given, without waiting for those before them to finish.
    """

    def __init__(
        self, model: BaseModel, evaluator: Evaluator, pool: Workers, checkpoint: Checkpoint | None
    ) -> None:
        self.model, self._evaluator, self._pool = model, evaluator, pool
        self.can_redraw = not isinstance(evaluator, External)
        self._checkpoint, self._parcel = checkpoint, Parcel(model, on_demand=True)
        self._flights: dict[futures.Future[Outcome], _Flight] = {}
        self._landed: queue.SimpleQueue[futures.Future[Outcome]] = queue.SimpleQueue()
        self._orders: list[Order] = []
        self._waiting: collections.deque[Order] = collections.deque()
        self._paces: dict[Any, tuple[int, float]] = {}  # samples seen, and the seconds of one
        self._last_jobs: list[Job] = []
        self._earlier_error = sys.exception()

    @property
    def workers(self) -> int:
        return self._pool.count

    @property
    def _errand_seconds(self) -> float:
        worth = _WORTH_IF_SAVED if self._checkpoint else _WORTH
        return self._pool.overhead * max(worth, _WORTH_A_WORKER * self._pool.count)

    def prepare(self, stream: Stream, job: Job) -> None:
        if self._pool.is_local or not self.can_redraw:
            self._evaluator.prepare(stream, job)

    def in_background(self, name: Hashable, chore: Callable[[], object]) -> None:
        self._evaluator.compiler.in_background(name, chore)

    def block(self, stream: Stream, job: Job) -> int:
        return self._evaluator.block(stream, job)

    def close(self) -> None:
        error = None if sys.exception() is self._earlier_error else sys.exception()
        with contextlib.ExitStack() as stack:
            stack.callback(self._evaluator.compiler.close)
            stack.callback(self._abandon)
            if self._checkpoint is None:
                return
            stack.callback(self._checkpoint.close)
            with contextlib.suppress(OSError) if error else contextlib.nullcontext():
                # The cause of failures that ended the run may be gone when it is resumed.
                to_blame = self._last_jobs if isinstance(error, Exception) else []
                self._checkpoint.pardon(to_blame)
                self._save_flights(wait=error is None or isinstance(error, Exception))
                self._checkpoint.pardon(to_blame)

    def run(self, requests: Iterable[Task], deadline: float = math.inf) -> Iterator[Batch]:
        requests = [request for request in requests if request.count]
        if not requests:
            return
        self._save_flights(wait=True)
        self._abandon()
        if self._checkpoint:
            self._checkpoint.admit(requests, self._probe)
        self._last_jobs = list({id(request.job): request.job for request in requests}.values())
        yield from self._fulfil(requests, deadline, self._checkpoint)

    def _probe(self, requests: list[Task]) -> list[Batch]:
        """Evaluate afresh, past the checkpoint."""
        checkpoint, self._checkpoint = self._checkpoint, None
        try:
            return list(self._fulfil(requests, math.inf, None))
        finally:
            self._abandon()
            self._checkpoint = checkpoint

    def _fulfil(
        self, requests: list[Task], deadline: float, saved: Checkpoint | None
    ) -> Iterator[Batch]:
        def order_for(request: Task) -> Order:
            members = self._evaluator.members(request)
            lanes = [Lane(request, k, saved.find(request, k) if saved else ()) for k in members]
            return Order(request, lanes)

        orders, cut_short = [order_for(request) for request in requests], set()
        self._orders, self._waiting = orders, collections.deque(orders)
        for order in orders:
            row = id(order.request.job), order.request.stream
            while not order.is_done and row not in cut_short:
                if time.monotonic() > deadline:
                    deadline = math.inf
                    for each in orders:
                        each.curtail()
                if taken := order.take():
                    yield self._evaluator.batch(*taken)
                    continue
                self._launch()
                if self._flights:
                    self._land(_LOOK_AROUND)
                else:
                    cut_short.add(row)

    def _launch(self) -> None:
        """Start errands until all workers have one."""
        capacity = self._pool.capacity
        while self._waiting:
            if (lane := self._waiting[0].next_lane()) is None:
                self._waiting.popleft()
                continue
            start, end = lane.gaps[0]
            count, seconds = self._size(lane, start, end)
            # Short errands queue up, to hide the time of sending them. With a checkpoint, no more
            # are put at risk than are on the wire at any moment.
            may_queue = capacity > 1 and not self._checkpoint and seconds < 2 * self._errand_seconds
            queued = 1 if may_queue else min(self._pool.latency / seconds, 1)
            if len(self._flights) >= int(capacity * (1 + queued)):
                return
            errand = self._evaluator.errand(lane.request, lane.member, start, count)
            count = getattr(errand, "count", count)
            lane.begin(count)
            self._send(_Flight(lane, start, start + count, errand, time.monotonic()), self._parcel)

    def _size(self, lane: Lane, start: int, end: int) -> tuple[int, float]:
        """How many samples to send, and how long they should take."""
        grain = self._evaluator.grain(lane.request)
        seen, each = self._paces.get(_kind(lane), (0, math.inf))
        trusted = seen * self._pool.overhead / _CAUTIOUS_SECONDS if self._checkpoint else 8 * seen
        fair = (lane.gaps[-1][1] - start) / self._pool.count
        wanted = min(self._errand_seconds / each, trusted, math.ceil(fair), lane.largest)
        count = min(max(int(wanted) // grain, 1) * grain - start % grain, end - start)
        return count, count * each

    def _send(self, flight: _Flight, model: Parcel) -> None:
        if self._pool.pickles:
            model.pack()  # An error is clearer here than from inside the executor.
        allowance = 3 * self._errand_seconds
        future = self._pool.submit(jaxmlmc_samples, model, Letter(flight.errand), allowance)
        self._flights[future] = flight
        future.add_done_callback(self._landed.put)

    def _land(self, patience: float) -> None:
        """Take in one errand that has come back, if one does in time."""
        try:
            future = self._landed.get(timeout=patience)
        except queue.Empty:
            self._pool.require_alive()
            if self._checkpoint:
                self._checkpoint.sync()
            return
        if (flight := self._flights.pop(future, None)) is None:
            return
        lane, (pieces, error) = flight.lane, self._outcome(future, flight)
        if self._checkpoint and pieces:
            self._checkpoint.save(lane.request, lane.member, pieces)
        if error:
            raise error
        for piece in pieces:
            lane.add(piece)
            seen, each = self._paces.get(_kind(lane), (0, 0.0))
            weight = piece.count / (piece.count + min(seen, 4 * piece.count))
            self._paces[_kind(lane)] = (
                seen + piece.count,
                each + weight * (piece.seconds_each - each),
            )
        reached = pieces[-1].end if pieces else flight.start
        if not pieces and future.exception() is None:
            self._send(flight, self._parcel.in_full())
        elif reached < flight.end:
            lane.reopen(reached, flight.end)
            self._waiting = collections.deque(self._orders)

    def _outcome(self, future: futures.Future[Outcome], flight: _Flight) -> Outcome:
        try:
            return future.result()
        except (futures.CancelledError, futures.BrokenExecutor) as error:
            raise lost(error if str(error) else "a task was cancelled") from error
        except Exception as error:
            if not killed_its_worker(error):
                raise
            if self.can_redraw:
                raise lost(error) from error
        if flight.end - flight.start > 1:  # Go one by one, to find the culprit.
            flight.lane.largest = 1
            return Outcome([])
        failures = {flight.start: Failure("killed one worker after another")}
        seconds, values = on_grid(time.monotonic() - flight.began), np.zeros((1, 0, 1))
        piece = Piece(flight.start, 1, NO_LAYOUT, frozenset(), seconds, 0, values, None, failures)
        return Outcome([piece])

    def _save_flights(self, wait: bool) -> None:
        """Keep what is still running from a run that was broken off, since it is being paid for."""
        tell_at = time.monotonic() + _SILENT_SECONDS
        while self._checkpoint and self._flights and (wait or not self._landed.empty()):
            try:
                future = self._landed.get(timeout=_LOOK_AROUND)
            except queue.Empty:
                self._pool.require_alive()
                if time.monotonic() > tell_at:
                    tell_at = math.inf
                    logging.getLogger("jaxmlmc").warning(
                        "The run has stopped. Waiting to save %d running evaluations; interrupt "
                        "to give them up.",
                        len(self._flights),
                    )
                continue
            flight = self._flights.pop(future, None)
            if flight and not future.cancelled() and future.exception() is None:
                lane = flight.lane
                self._checkpoint.save(lane.request, lane.member, future.result().pieces)

    def _abandon(self) -> None:
        for future in self._flights:
            future.cancel()
        self._flights.clear()
        self._waiting.clear()
        self._orders = []


def _kind(lane: Lane) -> Any:
    """Lanes of one kind take about as long a sample."""
    group = lane.request.stream.group
    return group if lane.member is None else group[lane.member], lane.request.job.differentiate
