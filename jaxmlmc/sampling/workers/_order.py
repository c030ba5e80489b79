"""The state of one request: what is still to start, and what has come back in whatever order."""

import collections
import dataclasses
from collections.abc import Iterable

from jaxmlmc.sampling._piece import Piece
from jaxmlmc.sampling._task import Task
from jaxmlmc.sampling.workers._evaluators import Member


class Lane:
    """One member's samples of a request.

    Attributes:
        gaps: The ranges (start, end) that are neither there nor on their way, in order.
        ready: Pieces without a hole between them, which reach to `ready_end`.
        begun: The end of the furthest errand.
        largest: The most samples to put into an errand.
    """

    def __init__(self, request: Task, member: Member, saved: Iterable[Piece]) -> None:
        self.request, self.member, self.largest = request, member, request.count
        self.gaps: collections.deque[tuple[int, int]] = collections.deque()
        self.ready: collections.deque[Piece] = collections.deque()
        self._early: dict[int, Piece] = {}
        self.ready_end = self.begun = position = request.start
        for piece in saved:
            self.reopen(position, piece.start)
            self.add(piece)
            position = piece.end
        self.reopen(position, request.start + request.count)

    def reopen(self, start: int, end: int) -> None:
        if end > start:
            goes_last = not self.gaps or start > self.gaps[-1][0]
            self.gaps.append((start, end))
            if not goes_last:
                self.gaps = collections.deque(sorted(self.gaps))

    def begin(self, count: int) -> None:
        """Take so many samples off the first gap."""
        start, end = self.gaps.popleft()
        self.begun = max(self.begun, start + count)
        if start + count < end:
            self.gaps.appendleft((start + count, end))

    def add(self, piece: Piece) -> None:
        self._early[piece.start] = piece
        while self.ready_end in self._early:
            self.ready.append(self._early.pop(self.ready_end))
            self.ready_end = self.ready[-1].end

    def take(self, end: int) -> list[Piece]:
        taken = []
        while self.ready and self.ready[0].start < end:
            piece = self.ready.popleft()
            if piece.end > end:
                self.ready.appendleft(piece.cut(end, piece.end))
            taken.append(piece.cut(piece.start, end))
        return taken


class Order:
    """A request with a lane for each member. Samples before `position` have been handed over."""

    def __init__(self, request: Task, lanes: list[Lane]) -> None:
        self.request, self.lanes, self.position = request, lanes, request.start

    @property
    def is_done(self) -> bool:
        return self.position >= self.request.start + self.request.count

    def next_lane(self) -> Lane | None:
        """The lane that lags most, so that a sample's members finish at about the same time."""
        return min((x for x in self.lanes if x.gaps), key=lambda x: x.gaps[0], default=None)

    def curtail(self) -> None:
        """Give up all samples but those of which some member has been begun."""
        limit = max(lane.begun for lane in self.lanes)
        for lane in self.lanes:
            lane.gaps = collections.deque((a, min(b, limit)) for a, b in lane.gaps if a < limit)

    def take(self) -> tuple[Task, list[list[Piece]]] | None:
        """The next samples that are complete, if any. Summaries come one by one."""
        start, end = self.position, min(lane.ready_end for lane in self.lanes)
        if end == start:
            return None
        self.position = end if self.request.reduce is None else self.lanes[0].ready[0].end
        task = dataclasses.replace(self.request, start=start, count=self.position - start)
        return task, [lane.take(self.position) for lane in self.lanes]
