"""What the driver lends a method: drawing, assessing, and the limits on both."""

import math
import time
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from jaxmlmc.methods._assessment import Assessment, Part, Term, raw_views
from jaxmlmc.methods._goal import Goal
from jaxmlmc.methods._ledger import Ledger
from jaxmlmc.methods._method import Estimate, Stop
from jaxmlmc.methods._variances import unseen_jump
from jaxmlmc.sampling._kernel import Stream
from jaxmlmc.sampling._task import Task
from jaxmlmc.statistics._pure import undefined

_SMOOTHING_SHARE = 0.25  # of the tolerance
_MOST_RETUNES = 12
_STEADY = 22  # degrees of freedom, at which a variance is known to 30 %
_MOST_EXTENSIONS = 4
_MOST_SAMPLES, _MOST_SECONDS = 1e11, 86_400


class Work:
    """One estimate in progress.

    A method calls `draw`, `assess` and `publish` in turn. It asks `is_done` whether to stop, and
    `wanted` what more must be drawn before an error bar can be believed.
    """

    def __init__(
        self, ledger: Ledger, goal: Goal, watch: Callable[["Work"], None] = lambda work: None
    ) -> None:
        self.ledger, self.model, self.goal, self._watch = ledger, ledger.model, goal, watch
        self.deadline = time.monotonic() + goal.max_time
        self.estimate: Estimate | None = None
        self.linearise: Callable[[Ledger, int, Sequence[Term]], Part] = Part
        self.expected_cost = 0.0  # of the whole run, for the progress bar
        self._extensions = self._hopeless_rounds = 0

    @property
    def remaining(self) -> float:
        return self.goal.budget - self.ledger.spent

    @property
    def least_count(self) -> int:
        """The fewest samples from which a stream's terms can be computed."""
        leaves = (getattr(x, "leaf", x) for s in self.ledger.statistics for x in s._leaves())
        return max(2, *(getattr(leaf, "_order", 2) for leaf in leaves))

    def extra_cost(self, counts: Mapping[Stream, float]) -> float:
        ledger = self.ledger
        return sum(max(n - ledger.count(s), 0) * ledger.cost(s) for s, n in counts.items())

    def draw(self, counts: Mapping[Stream, float]) -> None:
        """Bring each stream up to its count, or as near as the budget and the time allow.

        A new stream always gets `least_count` samples. Raises `Stop` if nothing can be drawn.
        """
        ledger = self.ledger
        least = {stream: max(ledger.count(stream), self.least_count) for stream in counts}
        wanted = {s: max(math.ceil(n), least[s]) for s, n in counts.items()}
        needed, whole = self.extra_cost(least), self.extra_cost(wanted)
        if needed > self.remaining and not ledger.piles:
            raise ValueError(
                f"A budget of {self.goal.budget:g} does not pay for {self.least_count} samples on "
                f"each of the first levels, which cost {needed:g}. Raise it, or use fewer levels."
            )
        share = min((self.remaining - needed) / (whole - needed), 1.0) if whole > needed else 1.0
        by_time = self._share_in_time(wanted)
        wanted = {
            s: least[s] + int(min(share, by_time) * (n - least[s])) for s, n in wanted.items()
        }
        if (
            by_time <= 0
            or needed > self.remaining
            # The crumbs of a budget would go to the cheapest stream, over many useless rounds.
            or (share < 1 and self.estimate and self.remaining < 0.01 * self.goal.budget)
            or all(n <= ledger.count(s) for s, n in wanted.items())
        ):
            raise self.out_of_time() if by_time < min(share, 1) else self.out_of_budget()
        is_new = any(stream not in ledger.piles for stream in wanted)
        for stream in wanted if is_new else ():
            ledger.runner.prepare(stream, ledger.job)
        self._perform(list(ledger.requests(wanted)), self.deadline if self.estimate else math.inf)
        while short := {s: n for s, n in least.items() if ledger.count(s) < n}:
            if self.extra_cost(short) > self.remaining or time.monotonic() > self.deadline + 60:
                raise Stop("The budget or the time ran out before a new level had its samples.")
            self._perform(list(ledger.requests(short)))

    def draw_whole(self, counts: Mapping[Stream, int]) -> None:
        """Draw exactly these counts, whatever they cost. Raises `Stop` if the time runs out."""
        for stream in {stream.group: stream for stream in counts}.values():
            self.ledger.runner.prepare(stream, self.ledger.job)
        tasks = list(self.ledger.requests(counts))
        self._perform(tasks, self.deadline if self.estimate else math.inf)
        if any(self.ledger.count(stream) < count for stream, count in counts.items()):
            raise self.out_of_time()

    def out_of_time(self) -> Stop:
        return Stop(
            f"max_time={self.goal.max_time:g} s ran out. Raise it, or ask for less accuracy."
        )

    def out_of_budget(self) -> Stop:
        return Stop(
            f"The budget of {self.goal.budget:g} is spent. Raise it, or ask for less accuracy."
        )

    def _share_in_time(self, counts: Mapping[Stream, int]) -> float:
        ledger, left = self.ledger, self.deadline - time.monotonic()
        if self.estimate is None or math.isinf(left):
            return 1.0
        seconds = sum(
            (n - ledger.count(s)) * ledger.seconds(s)
            for s, n in counts.items()
            if s in ledger.piles
        )
        if left < 0.03 * self.goal.max_time:
            return 0.0
        return min(0.8 * left * ledger.runner.workers / max(seconds, 1e-9), 1.0)

    def _perform(self, tasks: list[Task], deadline: float = math.inf) -> None:
        for batch in self.ledger.runner.run(tasks, deadline):
            self.ledger.absorb(batch)
            self._watch(self)

    def assess(self, terms: Sequence[Term]) -> Assessment:
        """The statistics at the sum of `terms`, with their windows placed and sized to suit."""
        ledger, indices = self.ledger, range(len(self.ledger.statistics))
        if not ledger.anchors:
            ledger.anchors = [self._first_anchors(index, terms) for index in indices]
        for turn in range(_MOST_RETUNES, -1, -1):
            parts = [self.linearise(ledger, index, terms) for index in indices]
            assessment = Assessment(tuple(terms), parts, [np.zeros(len(p.value)) for p in parts])
            if not self._retune(assessment, may_move=turn > 0):
                break
        return assessment

    def _first_anchors(self, index: int, terms: Sequence[Term]) -> np.ndarray:
        leaves = zip(
            self.ledger.bounds[index].leaves, raw_views(self.ledger, index, terms), strict=True
        )
        return np.array([leaf._anchor(raw) for leaf, raw in leaves], float)

    def _retune(self, assessment: Assessment, may_move: bool) -> bool:
        """Improve the anchors. Returns whether the assessment must be made again."""
        ledger, moved, again = self.ledger, [], False
        may_move &= ledger.redraw_cost <= self.remaining and (
            ledger.redraw_cost == 0
            or time.monotonic() < self.deadline - self.goal.max_time / 2
            or math.isinf(self.deadline)
        )
        for part, allowed in zip(assessment.parts, self._allowances(assessment), strict=True):
            index, shape = part.index, part.bound.points.shape
            finer, error = part.bound.statistic._refine(
                part.value.reshape(shape), allowed.reshape(shape)
            )
            assessment.interpolation_errors[index] += np.broadcast_to(error, shape).ravel()
            if not may_move:
                continue
            old = ledger.anchors[index]
            if finer is not part.bound.statistic:
                ledger.statistics[index] = finer
                new = self._first_anchors(index, assessment.terms)
            else:
                new = part.retuned(allowed)
            ledger.anchors[index] = new
            again |= not np.array_equal(old, new)
            if not np.array_equal(old[:, :3], new[:, :3]):  # The other fields leave features alone.
                moved.append(index)
        if moved:
            self._perform(ledger.forget_summaries(moved))
        return again

    def _allowances(self, assessment: Assessment) -> list[np.ndarray]:
        """The smoothing error to allow. It follows the noise down, until moving a window would
        mean drawing samples again. From then on it is that of the final tolerance."""
        ledger = self.ledger
        measures = [assessment.measure(term) for term in assessment.terms]
        noise = np.sqrt(sum(measure.variance / measure.count for measure in measures))
        final = self.goal.tolerance(assessment)
        if self.goal.confidence is not None:
            final = final / 2
        if math.isfinite(self.goal.budget):
            final = np.maximum(final, noise * math.sqrt(ledger.spent / self.goal.budget))
        elif self.goal.targets is None:
            final = noise / (8 if math.isfinite(self.deadline) else 1)
        is_early = all(8 * pile.drawn < ledger.raw_limit(s) for s, pile in ledger.piles.items())
        aim = np.maximum(final, noise / (2 if is_early else 100))
        return assessment.split(_SMOOTHING_SHARE * np.maximum(aim, 1e-9 * np.abs(assessment.value)))

    def publish(self, estimate: Estimate) -> None:
        """Make this the estimate that the user gets if the run stops."""
        self.estimate = estimate
        self._watch(self)

    def error(self, estimate: Estimate) -> np.ndarray:
        return self.goal.error(estimate.bias, estimate.std_error, estimate.freedom)

    def meets_target(self, estimate: Estimate) -> bool:
        if self.goal.targets is None or estimate.assessment.doubts:
            return False
        return bool(np.all(self.error(estimate) <= self.goal.tolerance(estimate.assessment)))

    def constant_statistics(self, estimate: Estimate) -> list[int]:
        """Those whose samples are all alike, although they depend on the inputs."""
        ledger, found = self.ledger, []
        for part in (
            estimate.assessment.parts if self.model._is_random and not estimate.has_varied else ()
        ):
            layout = part.bound.layout
            names = {layout.resolve(leaf.of) for leaf in part.bound.leaves} & ledger.random_outputs
            raws = (
                layout.take(x, name)
                for p in ledger.piles.values()
                if p.count
                for x in p.raw
                for name in names
            )
            varies = any(part.measure(term).variance.any() for term in estimate.terms[:1])
            if names and not varies and all((x == x[..., :1]).all() for x in raws):
                found.append(part.index)
        return found

    def wanted(self, estimate: Estimate) -> dict[Stream, float]:
        """The counts to reach before the error bar can be believed. Empty if it can be now."""
        assessment, ledger = estimate.assessment, self.ledger
        counts = {term.stream: float(ledger.count(term.stream)) for term in estimate.terms}
        base = max(counts, key=counts.__getitem__)
        least = max(leaf._least_samples for part in assessment.parts for leaf in part.bound.leaves)
        if counts[base] < least:
            self.require_reachable(least * ledger.cost(base), "seeing so far into the tail", 1)
            return {base: min(least, 32 * counts[base])}
        if self.constant_statistics(estimate):  # A rare event may yet come.
            limit = min(max(64 * ledger.runner.block(base, ledger.job), 128), 2**17)
            if counts[base] < limit:
                return {base: min(8 * counts[base], limit)}
        is_finite = np.isfinite(assessment.value) & np.isfinite(estimate.std_error)
        if assessment.doubts or not is_finite.all():
            self._extensions += 1
            if not assessment.doubts:
                broken = next(
                    k for k, fine in enumerate(assessment.split(is_finite)) if not fine.all()
                )
                raise ValueError(undefined(ledger.statistics[broken]))
            if self._extensions > 3 * _MOST_EXTENSIONS:
                raise Stop("More samples did not help. Check the levels' coupling with diagnose().")
            return {stream: 2 * count for stream, count in counts.items()}
        if estimate.noise is not None:
            return {}
        # A variance that rests on one or two samples may be many times too small.
        _, _, kurtosis, count = assessment.measure(estimate.terms[0])
        doubt = np.where((count < 2.5 * kurtosis) & (assessment.known_jump == 0), 30, 2)
        matters = doubt * self.error(estimate) > self.goal.tolerance(assessment)
        short = self._too_few_to_tell(estimate, matters)
        if short and self.extra_cost(short) < 0.25 * self.remaining:
            return short
        if not self.meets_target(estimate):
            return {}
        # A run that stops on a lucky low variance misses its target, so steady the variance first.
        doubtful = matters & (estimate.freedom < np.where(kurtosis > 30, 3 * _STEADY, _STEADY))
        if not doubtful.any() or self._extensions >= _MOST_EXTENSIONS:
            return {}
        self._extensions += 1
        parts = estimate.unsteadiness[:, doubtful]
        culprits = (parts >= 0.5 * parts.max(axis=0)).any(axis=1)
        return {
            t.stream: 1.5 * counts[t.stream]
            for t, c in zip(estimate.terms, culprits, strict=True)
            if c
        }

    def _too_few_to_tell(self, estimate: Estimate, matters: np.ndarray) -> dict[Stream, float]:
        """Floors for differences that no trend vouches for, and may look calmer than they are.

        The samples that move a statistic are one in about its kurtosis, and each difference should
        have met a few. It should also have met a jump, if jumps are frequent enough to matter.
        """
        assessment, ledger = estimate.assessment, self.ledger
        base, *others = estimate.terms
        others = others if self.model.levels else others[:2]
        if not others or not matters.any():
            return {}
        rarity = assessment.measure(base).kurtosis[matters].max()
        aim = np.maximum(estimate.std_error, self.goal.tolerance(assessment) / 2)
        jumps = (np.sqrt(unseen_jump(assessment)) / np.maximum(aim, 1e-300))[matters].max()
        floors = {}
        for place, (stream, _) in enumerate(others):
            within_means = 0.08 * ledger.spent / ledger.cost(stream) / len(others)
            floor = max(
                min(4 * rarity, ledger.count(base.stream) / 4), min(3 * jumps, within_means)
            )
            floors[stream] = floor / 2 if place else floor
        return {stream: n for stream, n in floors.items() if n > 1.4 * ledger.count(stream)}

    def settle(self, estimate: Estimate) -> bool:
        """Publish the estimate, and draw what it needs to be believed. True if that is nothing."""
        self.publish(estimate)
        wanted = self.wanted(estimate)
        if wanted:
            self.draw(wanted)
        return not wanted

    def require_reachable(
        self, cost: float, purpose: str = "the target", patience: int = 3
    ) -> None:
        """Stop a run without limits once `patience` forecasts in a row are out of reach."""
        ledger = self.ledger
        cheapest = min(ledger.piles, key=ledger.cost)
        rate = min(ledger.seconds(s) / ledger.cost(s) for s in ledger.piles) / ledger.runner.workers
        too_long = ledger.runner.can_redraw and cost * rate > _MOST_SECONDS
        hopeless = cost > _MOST_SAMPLES * ledger.cost(cheapest) or too_long
        if self.goal.relative and self.estimate is not None:  # No effort reaches a share of zero.
            is_zero = np.abs(self.estimate.assessment.value) < 3 * self.estimate.std_error
            is_far = cost > _MOST_SAMPLES / 1000 * ledger.cost(cheapest)
            hopeless |= bool(is_zero.any() and is_far)
        self._hopeless_rounds = self._hopeless_rounds + 1 if hopeless else 0
        if self._hopeless_rounds >= patience and not self.goal.is_limited:
            raise Stop(
                f"It is out of reach: {purpose} would cost about {cost:.2g}, or "
                f"{cost * rate / 3600:.2g} hours. Ask for less accuracy, or set budget or max_time "
                "to run all the same."
            )
