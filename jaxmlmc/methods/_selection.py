"""Skipping levels that cost more than they save."""

import numpy as np

from jaxmlmc.methods._allocation import cheapest_counts
from jaxmlmc.methods._assessment import Term
from jaxmlmc.methods._hierarchy import BASE_PILOT, PILOT, Hierarchy, Plan, terms_of
from jaxmlmc.methods._variances import guarded_variances

_WORTH_A_CHANGE = 0.88  # of the whole run's cost
_TRIAL_SHARE = 0.05


def thinner_chain(hierarchy: Hierarchy, plan: Plan, tolerance: np.ndarray) -> list[int] | None:
    """A chain with fewer levels that would be clearly cheaper than `plan`, if there is one.

    A promising term that has not been sampled is tried first. The chain then comes back unchanged,
    to be judged again.
    """
    work, levels = hierarchy.work, hierarchy.levels
    ledger = work.ledger
    if len(levels) < 2 or plan.extra_cost < 0.2 * ledger.spent or not plan.is_feasible:
        return None
    added = plan.levels[len(levels) :]
    predicted = [hierarchy.predicted_variance(level) for level in added]
    allowed, _ = hierarchy.allowed_std(tolerance, plan.levels[-1])
    variances = _Variances(hierarchy)

    def extra_cost(chain: list[int]) -> float:
        streams = [term.stream for term in terms_of(chain + added)]
        drawn = np.array([ledger.count(stream) for stream in streams])
        costs = np.array([ledger.cost(stream) for stream in streams])
        known = np.array([*map(variances.of, terms_of(chain)), *predicted])
        return float((cheapest_counts(known, costs, allowed, np.maximum(drawn, 2)) - drawn) @ costs)

    chain = _shortest_path(hierarchy, variances, allowed)
    if chain == levels:
        return None
    if ledger.spent + extra_cost(chain) > _WORTH_A_CHANGE * (ledger.spent + extra_cost(levels)):
        return None
    new = [term.stream for term in terms_of(chain) if not ledger.count(term.stream)]
    trial = {stream: BASE_PILOT if len(stream.group) == 1 else 2 * PILOT for stream in new}
    if all(len(stream.group) == 1 for stream in new):
        if trial:
            work.draw(trial)
        return chain
    if work.extra_cost(trial) > _TRIAL_SHARE * min(plan.extra_cost, work.remaining):
        return None
    work.draw(trial)
    return levels


class _Variances:
    """Variances of terms between any of a chain's levels: measured if possible, else guessed."""

    def __init__(self, hierarchy: Hierarchy) -> None:
        self._hierarchy = hierarchy

    def of(self, term: Term) -> np.ndarray:
        hierarchy, (fine, *coarse) = self._hierarchy, term.stream.group
        if hierarchy.work.ledger.count(term.stream):
            return hierarchy.variance(term)
        place = hierarchy.levels.index(fine)  # type: ignore[arg-type]
        if not coarse:
            alone = Term(hierarchy.terms[place].stream, (1.0, 0.0))
            return guarded_variances(hierarchy.assessment, [alone])[0]
        parts = hierarchy.estimate.variances[hierarchy.levels.index(coarse[0]) + 1 : place + 1]  # type: ignore[arg-type]
        deviations = np.sqrt(parts)
        # Differences that shrink are taken to be half correlated. If they do not, a level between
        # may be mere noise that cancels, which is worth a trial.
        likely = (parts.sum(axis=0) + deviations.sum(axis=0) ** 2) / 2
        hopeful = np.maximum(2 * deviations.max(axis=0) - deviations.sum(axis=0), 0) ** 2
        is_noise = (len(parts) == 2) & (parts[-1] > 0.6 * parts[0])
        return np.where(is_noise, hopeful, likely)

    def is_known(self, term: Term) -> bool:
        """Whether a term's variance rests on enough samples for it to be thrown out."""
        measure = self._hierarchy.assessment.measure(term)
        return bool(
            np.median(measure.count / np.maximum(measure.kurtosis, 1) * (measure.kurtosis > 0)) >= 4
        )


def _shortest_path(hierarchy: Hierarchy, variances: _Variances, allowed: np.ndarray) -> list[int]:
    """The chain to the finest level with the least Σ √(V·C), for the hardest entry."""
    ledger, levels = hierarchy.work.ledger, hierarchy.levels
    costs = np.array([ledger.cost(term.stream) for term in hierarchy.terms])
    hardness = np.sqrt(costs) @ np.sqrt(hierarchy.estimate.variances)
    entry = np.argmax(hardness / np.where(allowed > 0, allowed, np.inf))
    known = [True, *map(variances.is_known, hierarchy.terms[1:])]

    def length(term: Term) -> float:
        return float(np.sqrt(variances.of(term)[entry] * ledger.cost(term.stream)))

    paths: list[tuple[float, list[int]]] = []
    for end, fine in enumerate(levels):
        options = [(length(Term.between(fine)), [fine])] if all(known[: end + 1]) else []
        for start, (before, path) in enumerate(paths):
            may_skip = ledger.model._couples_any_levels and all(known[start + 1 : end + 1])
            if start == end - 1 or may_skip:
                options.append((before + length(Term.between(fine, levels[start])), [*path, fine]))
        paths.append(min(options))
    return paths[-1][1]
