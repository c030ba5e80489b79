"""Continuation multilevel Monte Carlo (Collier, Haji-Ali, Nobile, von Schwerin, Tempone, 2015)."""

import numpy as np

from jaxmlmc.methods._hierarchy import (
    BASE_PILOT,
    NEW_LEVEL,
    PILOT,
    Hierarchy,
    Plan,
    affordable,
    first_levels,
    terms_of,
)
from jaxmlmc.methods._method import Method, Stop
from jaxmlmc.methods._selection import thinner_chain
from jaxmlmc.methods._work import Work
from jaxmlmc.sampling._kernel import Stream

_MOST_GROWTH = 16
_MOST_ROUNDS = 300


class ContinuationMLMC(Method):
    """The default: multilevel Monte Carlo through falling tolerances, which reuses all samples.

    Each round refits the rates, and chooses the depth, the split between bias and noise, and the
    samples on each level for least cost.

    Args:
        skip_levels: Whether to leave out levels that cost more than they save.
    """

    def __init__(self, skip_levels: bool = True) -> None:
        self.skip_levels = skip_levels

    def __repr__(self) -> str:
        return "ContinuationMLMC()" if self.skip_levels else super().__repr__()

    def _run(self, work: Work) -> None:
        levels = first_levels(work)
        work.draw({t.stream: PILOT if k else BASE_PILOT for k, t in enumerate(terms_of(levels))})
        for _ in range(_MOST_ROUNDS):
            hierarchy = Hierarchy(work, levels)
            if not work.settle(hierarchy.estimate):
                continue
            if work.meets_target(hierarchy.estimate):
                return
            final, whole = self._aim(work, hierarchy)
            thinner = thinner_chain(hierarchy, whole, final) if self.skip_levels else None
            levels = thinner or self._advance(work, hierarchy, final, whole)
        raise Stop("The estimate did not settle. Look at the hierarchy with diagnose().")

    def _aim(self, work: Work, hierarchy: Hierarchy) -> tuple[np.ndarray, Plan]:
        """The final tolerance, and the plan that would meet it."""
        estimate = hierarchy.estimate
        final = affordable(work, estimate, lambda tolerance: hierarchy.plan(tolerance).extra_cost)
        final = np.where(final > 0, final, work.error(estimate) / 2)
        hierarchy.require_decay(final)
        whole = hierarchy.plan(final)
        work.expected_cost = work.ledger.spent + whole.extra_cost
        if work.goal.targets is not None:
            # Give up only if even the most hopeful reading of the samples so far says so.
            hopeful = work.goal.tolerance(hierarchy.assessment, 2 * estimate.std_error)
            plan = hierarchy.plan(hopeful) if work.goal.relative else whole
            if hierarchy.is_open and hierarchy.levels[-1] < min(5, hierarchy.deepest):
                plan = Plan(plan.levels, {}, _noise_cost(hierarchy, hopeful), True)
            work.require_reachable(plan.extra_cost)
        return final, whole

    def _advance(
        self, work: Work, hierarchy: Hierarchy, final: np.ndarray, whole: Plan
    ) -> list[int]:
        """Draw for the next tolerance on the way to the final one, and return the levels used."""
        ledger, estimate, top = work.ledger, hierarchy.estimate, hierarchy.levels[-1]
        error = work.error(estimate)
        # Halve the error while it is far off. Then stop just short, so as not to overshoot.
        stage = np.where(error > 1.3 * final, np.maximum(error / 2, 1.15 * final), final)
        plan = whole if np.array_equal(stage, final) else hierarchy.plan(stage)
        for level in (
            whole.levels[len(hierarchy.levels) :][:2]
            if top >= 3
            else plan.levels[len(hierarchy.levels) :][:1]
        ):
            ledger.runner.prepare(Stream((level, level - 1)), ledger.job)
        levels = plan.levels[: len(hierarchy.levels) + 1]
        counts = {}
        for stream in (term.stream for term in terms_of(levels)):
            count, wanted = ledger.count(stream), plan.counts[stream]
            # Tiny top-ups would take many rounds, each a new chance to stop on a lucky variance.
            wanted = max(wanted, 1.01 * count) if wanted > count else count
            counts[stream] = min(wanted, _MOST_GROWTH * max(count, NEW_LEVEL))
        if work.extra_cost(counts) == 0:
            if not plan.is_feasible and work.goal.targets is not None:
                raise hierarchy.out_of_levels()
            counts = {stream: 1.5 * count for stream, count in counts.items()}
        work.draw(counts)
        return levels


def _noise_cost(hierarchy: Hierarchy, tolerance: np.ndarray) -> float:
    """The cost of a tolerance if there were no bias."""
    costs = np.array([hierarchy.work.ledger.cost(term.stream) for term in hierarchy.terms])
    hardness = np.sqrt(costs) @ np.sqrt(hierarchy.estimate.variances)
    return float(np.max(hardness / np.maximum(tolerance, 1e-150)) ** 2)
