"""What a run may still spend, in cost and in time."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Iterator

import jaxmlmc as ml
from ouu.report._stops import Halt, Stop

_USED_UP = 0.8  # of a limit


@dataclasses.dataclass(frozen=True)
class _Allowance:
    """A cost and a time, counted from a moment of the run.

    Attributes:
        share: The part of both that the present phase may use up. The rest is for later phases.
    """

    cost: float
    seconds: float
    spent_before: float
    began: float
    share: float = 1.0


class Budget:
    """The limits of a run. Within a `portion`, its `total` and `max_time` are the portion's."""

    def __init__(self, session: ml.Session, total: float, max_time: float) -> None:
        self._session = session
        self._whole = _Allowance(total, max_time, 0.0, time.monotonic())
        self._current = self._whole
        self._seconds_a_cost = 0.0

    @property
    def total(self) -> float:
        return self._current.cost

    @property
    def max_time(self) -> float:
        return self._current.seconds

    @property
    def spent(self) -> float:
        """The cost of the whole run so far."""
        return self._session.cost

    def raise_to(self, total: float) -> None:
        """Go on to a larger budget. What it adds is shared out as a whole budget is."""
        time_left = self.time_left(1.0)
        self._whole = dataclasses.replace(self._whole, cost=total)
        self._current = _Allowance(total - self.spent, time_left, self.spent, time.monotonic())

    def allow(self, share: float) -> None:
        """Let the phase that begins here go on until `share` of each limit is used up."""
        self._current = dataclasses.replace(self._current, share=share)

    @contextlib.contextmanager
    def portion(self, fraction: float, share: float = 1.0) -> Iterator[None]:
        """For a while, let a fraction of what is left of `share` be the whole budget."""
        outer = self._current
        self._current = _Allowance(
            cost=max(fraction * self.cost_left(share), 1e-200),
            seconds=fraction * self.time_left(share),
            spent_before=self.spent,
            began=time.monotonic(),
        )
        try:
            yield
        finally:
            self._current = outer

    def cost_left(self, share: float | None = None) -> float:
        """Until `share` of the total is spent. The default is the present phase's share."""
        current = self._current
        if share is None:
            share = current.share
        # The factor keeps a sum of rounded costs from passing the total.
        return share * (1 - 1e-12) * current.cost + current.spent_before - self.spent

    def time_left(self, share: float | None = None) -> float:
        """As `cost_left`, in seconds. Early phases get more of the time, since they compile."""
        current = self._current
        share = math.sqrt(current.share if share is None else share)
        return share * current.seconds + current.began - time.monotonic()

    @property
    def is_limited(self) -> bool:
        return math.isfinite(self._whole.cost) or math.isfinite(self._whole.seconds)

    @property
    def fraction_used(self) -> float | None:
        """Of the nearer limit of the whole run, if there is a limit."""
        if not self.is_limited:
            return None
        return max(self._fraction_of_cost(), self._fraction_of_time())

    def shortage(self) -> Stop:
        """Which limit is to blame if no more samples can be had."""
        if not self.is_limited:
            return Stop.of(ml.Status.OUT_OF_REACH, target="More accuracy", samples="too many")
        if self._fraction_of_time() > self._fraction_of_cost():
            return Stop.of(ml.Status.TIME_OUT, max_time=self._whole.seconds)
        return Stop.of(ml.Status.BUDGET_SPENT, budget=self._whole.cost)

    def last_word(self, status: ml.Status) -> Stop:
        """Why a limit has ended the run, in words that hold once it is over."""
        whole = self._whole
        if status is ml.Status.TIME_OUT:
            limit, used = f"max_time={whole.seconds:g} s", self._fraction_of_time()
        else:
            limit, used = f"The budget of {whole.cost:g}", self._fraction_of_cost()
        if used > _USED_UP:
            return Stop.of(status, budget=whole.cost, max_time=whole.seconds)
        return Stop(
            status, f"{limit} leaves too little to go on. Raise it, or ask for less accuracy."
        )

    def require(self, cost: float) -> None:
        """Raise `Halt` unless the present phase has time left, and can pay `cost`."""
        if cost > max(self.cost_left(), 0):
            raise Halt(self.shortage())
        if self.time_left() < 0 or cost > self.cost_in(self.time_left(1.0)):
            raise Halt(Stop.of(ml.Status.TIME_OUT, max_time=self._whole.seconds))

    def note_speed(self, seconds_a_cost: float) -> None:
        self._seconds_a_cost = seconds_a_cost

    def cost_in(self, seconds: float) -> float:
        """About how much cost can be evaluated in so many seconds, as far as that is known."""
        return seconds / max(self._seconds_a_cost, 1e-100)

    def _fraction_of_cost(self) -> float:
        return self.spent / self._whole.cost

    def _fraction_of_time(self) -> float:
        return (time.monotonic() - self._whole.began) / self._whole.seconds
