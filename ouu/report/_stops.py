"""Why a search ended short of its target: a status to branch on, and text for the user."""

import dataclasses

from jaxmlmc import Status

LIMITS = (Status.BUDGET_SPENT, Status.TIME_OUT)

_CAUSES_AND_REMEDIES = {
    Status.BUDGET_SPENT: "The budget of {budget:g} is spent. Raise it, or ask for less accuracy.",
    Status.TIME_OUT: "max_time={max_time:g} s ran out. Raise it, or ask for less accuracy.",
    Status.OUT_OF_REACH: (
        "{target} is out of reach: it would take {samples} samples. Ask for less accuracy, or set "
        "budget or max_time to come as near as they allow."
    ),
    Status.STALLED: (
        "{method!r} did not settle within {designs:,} designs. Check that the objective has an "
        "optimum, or try another method."
    ),
    Status.INFEASIBLE: (
        "No feasible design was found at the confidence asked for. At the one returned, "
        "{details}. Relax the constraints, widen the bounds, or start elsewhere."
    ),
    Status.UNBOUNDED: "The objective seems to have no bound. Give the design bounds.",
    Status.STOPPED: "The callback stopped the search.",
}


@dataclasses.dataclass(frozen=True)
class Stop:
    """A reason why the target was missed. Code reads `status`, and only users read `message`."""

    status: Status
    message: str

    @classmethod
    def of(cls, status: Status, **figures: object) -> "Stop":
        """With the cause and the remedy of `status`, and `figures` filled in."""
        return cls(status, _CAUSES_AND_REMEDIES[status].format(**figures))

    def after(self, consequence: str) -> "Stop":
        """The same stop, with a sentence in front that says what it led to."""
        return Stop(self.status, f"{consequence} {self.message}")


class Halt(Exception):
    """The search must end here. A solver lets this pass, and the driver catches it."""

    def __init__(self, stop: Stop) -> None:
        super().__init__(stop.message)
        self.stop = stop


def summarize(
    stop: Stop | None, shortfall: Stop | None, infeasibility: Stop | None
) -> tuple[Status, list[str]]:
    """The status of a run, and the warnings that say why it did not converge.

    Args:
        stop: What cut the search short.
        shortfall: Why the accuracy asked for was missed. After a `stop` that goes without saying.
        infeasibility: Which constraints are broken.
    """
    foremost = stop or infeasibility or shortfall
    if foremost is None:
        return Status.CONVERGED, []
    reasons = (stop or shortfall, infeasibility)
    return foremost.status, [reason.message for reason in reasons if reason is not None]
