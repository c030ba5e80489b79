"""Going on from an earlier call that had a smaller budget or a looser `tol`.

How a run spends depends on what it was asked for, so a larger budget alone would soon lead to other
designs than the checkpoint holds. The checkpoint therefore lists the calls that it has served. A
run repeats the one that it can build on, which costs nothing, and then goes on: each is a *leg*.
"""

import hashlib
import math
from typing import NamedTuple

import numpy as np

from jaxmlmc._searching import SearchSession


class Leg(NamedTuple):
    """What one call asked for. Infinity stands for an argument that was left out."""

    budget: float
    tol: float

    def leads_to(self, other: "Leg") -> bool:
        if math.isinf(other.tol):
            return self.budget < other.budget and math.isfinite(other.budget)
        return self.budget <= other.budget and self.tol >= other.tol


class Itinerary:
    """The legs of a run, the present call's last.

    Args:
        problem: Tells this problem from others that may share the checkpoint.
    """

    def __init__(self, session: SearchSession, problem: bytes, present: Leg) -> None:
        self._session = session
        self._label = f"calls {hashlib.blake2s(problem).hexdigest()}"
        saved = session.recall(self._label)
        # Each call, with the place of the one that it went on from, or −1.
        self._calls = [] if saved is None else [(Leg(*x[:2]), int(x[2])) for x in saved[0].tolist()]
        legs = [leg for leg, _ in self._calls]
        self._is_new = present not in legs
        if self._is_new:
            before = [k for k, leg in enumerate(legs) if leg.leads_to(present)]
            furthest = max(before, key=lambda k: (legs[k].budget, -legs[k].tol), default=-1)
            self._calls.append((present, furthest))
        place = len(legs) if self._is_new else legs.index(present)
        self.legs: list[Leg] = []
        while place >= 0:
            leg, earlier = self._calls[place]
            self.legs.insert(0, leg)
            place = min(earlier, place - 1)

    def save(self) -> None:
        """Call this once the checkpoint is known to be this run's."""
        if self._is_new:
            self._session.remember(self._label, [np.array([(*x, k) for x, k in self._calls])])
