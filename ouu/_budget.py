"""What a run may still spend, in cost and in time."""

import math
import time

import jaxmlmc as ml


class Exhausted(Exception):
    """The search must end here. The message gives the cause and the remedy."""


class Budget:
    """The limits of a run. The search may use `share` of each; the rest is for the final checks.

    A run of several searches holds each to the `horizon`, a factor on its shares.
    """

    def __init__(self, session: ml.Session, total: float, max_time: float) -> None:
        self._session, self.total, self.max_time = session, total, max_time
        self._began = time.monotonic()
        self.share = self.horizon = 1.0

    @property
    def spent(self) -> float:
        return self._session.cost

    def cost_left(self, share: float | None = None) -> float:
        # The factor keeps a sum of rounded costs from passing the total.
        return (self.share if share is None else share) * (1 - 1e-12) * self.total - self.spent

    def time_left(self, share: float | None = None) -> float:
        return (self.share if share is None else share) * self.max_time - self.elapsed

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._began

    @property
    def used(self) -> float | None:
        """The share of the nearer limit that is gone, if there is a limit."""
        if math.isinf(min(self.total, self.max_time)):
            return None
        return max(self.spent / self.total, self.elapsed / self.max_time)

    @property
    def shortage(self) -> str:
        if self.elapsed / self.max_time > self.spent / self.total:
            return f"max_time={self.max_time:g} s ran out. Raise it, or ask for less accuracy."
        return f"The budget of {self.total:g} is spent. Raise it, or ask for less accuracy."

    def require(self, cost: float) -> None:
        if cost > max(self.cost_left(), 0) or self.time_left() < 0:
            raise Exhausted(self.shortage)
