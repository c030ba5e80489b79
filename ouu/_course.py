"""What the driver asks of a way to the optimum, be it on fixed samples or by stochastic steps."""

import dataclasses
from typing import Protocol

import jaxmlmc as ml
from ouu.problem._iterate import Iterate
from ouu.report._stops import Stop
from ouu.sampling._sample_sizes import SampleSizeControl
from ouu.sampling._targets import Targets
from ouu.validation._optimality import UNTESTED, Verdict

MOST_TESTS = 12


@dataclasses.dataclass(frozen=True)
class Arrival:
    """The best design, and what its test found.

    Attributes:
        stop: What cut the way there short.
        has_stalled: Whether it failed its tests although nothing did.
    """

    iterate: Iterate
    verdict: Verdict = UNTESTED
    stop: Stop | None = None
    has_stalled: bool = False


class Course(Protocol):
    """It keeps its state from one call to the next, so that a run can go on."""

    def best(self) -> Iterate:
        """The best design so far. This evaluates nothing."""

    def pursue(self, control: SampleSizeControl) -> Arrival:
        """Search and test, until the test is passed or nothing more can be done.

        Raises:
            SampleError: If the best design fails on new samples. Call `retreat`, and go on.
        """

    def retreat(self, control: SampleSizeControl, error: ml.SampleError) -> None:
        """Go back to an earlier design, or raise `error` if there is none."""

    def resume(self, control: SampleSizeControl) -> bool:
        """Prepare to go on under new limits. False if they are too tight to gain anything."""

    def distrust(self, control: SampleSizeControl, final_cost: float) -> bool:
        """Prepare to go on with many more samples. False if none can be had."""


def has_passed(verdict: Verdict, targets: Targets) -> bool:
    """Without a `tol`, a gap need only be within the noise of the test itself."""
    if targets.tol is None:
        return verdict.gap <= verdict.noise + 4 * targets.tolerance
    return verdict.gap <= targets.tolerance
