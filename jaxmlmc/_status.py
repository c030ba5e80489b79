"""Why a run ended."""

import enum


class Status(enum.StrEnum):
    """Why an estimate, an optimization or a filter ended. Results show it as `.status`.

    A result's `converged` says whether its answer can be taken as asked for. That is so with
    `CONVERGED`. It can also be so with `BUDGET_SPENT` or `TIME_OUT`, if that limit was all that
    was asked for. A status is also a string, so `result.status == "converged"` works.

    Attributes:
        CONVERGED: The target was met.
        BUDGET_SPENT: The budget ran out.
        TIME_OUT: `max_time` ran out.
        OUT_OF_REACH: The target would take more samples or time than any run can have.
        LEVELS_EXHAUSTED: The finest level allowed has too much bias.
        NO_DECAY: The level differences do not fall, so the bias has no bound.
        INFINITE_VARIANCE: The error does not fall as samples are added.
        STALLED: More work brought no progress.
        INFEASIBLE: No design was found that meets the constraints.
        UNBOUNDED: The objective seems to have no bound.
        STOPPED: A callback or Ctrl-C ended the run.
        NOT_RECORDED: The run did not converge, and was loaded from a file that does not say why.
    """

    CONVERGED = "converged"
    BUDGET_SPENT = "budget_spent"
    TIME_OUT = "time_out"
    OUT_OF_REACH = "out_of_reach"
    LEVELS_EXHAUSTED = "levels_exhausted"
    NO_DECAY = "no_decay"
    INFINITE_VARIANCE = "infinite_variance"
    STALLED = "stalled"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    STOPPED = "stopped"
    NOT_RECORDED = "not_recorded"
