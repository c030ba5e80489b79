"""A first Pareto front, from local searches on weighted sums of the objectives."""

import itertools

import numpy as np

import jaxmlmc as ml
from ouu._pareto._members import Member, is_feasible, objectives_of, record_front, weighted_tol
from ouu._run import Run
from ouu._search import Search
from ouu.problem._iterate import Iterate
from ouu.report._stops import Stop
from ouu.sampling._sample_sizes import FINE_LOSS_SHARE, SampleSizeControl
from ouu.sampling._targets import Targets

_ASIDE = 0.001  # the others' weight at an objective's end, which keeps it from being dominated
_USUAL_SAMPLES = 1000  # for each design, with neither tol nor budget
_TOLERANCE = 1e-3  # of the front's extent


class InitialFront:
    """Finds members one by one, all on the same samples. Those found stay if a limit is hit.

    Attributes:
        members: Those found so far.
        extents: Each objective's extent over the front.
        stop: Why a search fell short, if one did.
    """

    def __init__(self, run: Run, tols: np.ndarray | None, size: int) -> None:
        self._run = run
        self._average = run.average
        self._tols = tols
        self._size = size
        self._objective_count = len(run.asked.objectives)
        self._tolerance = 0.0  # Each search goes on from that of the last.
        self.members: tuple[Member, ...] = ()
        self.extents = np.ones(self._objective_count)
        self.stop: Stop | None = None

    def grow(self) -> None:
        """Find the middle of the front and its ends, then fill the widest gap again and again."""
        self._find_middle()
        middle = self.members[0]
        if not is_feasible(self._average, middle):
            return
        for objective in range(self._objective_count):
            self._find_end(objective, middle)
            record_front(self._run, self.members)
        spans = np.ptp(objectives_of(self.members), axis=0)
        self.extents = np.where(spans > _TOLERANCE * self.extents, spans, self.extents)
        self.members = self._distinct(self.members[::-1])[: self._size]

        tried: set[tuple[int, int]] = set()
        while len(self.members) < self._size and len(tried) < 2 * self._size:
            pair = self._widest_gap(tried)
            if pair is None:
                break
            tried.add(pair)
            self._fill_gap(self.members[pair[0]], self.members[pair[1]])
            record_front(self._run, self.members)

    def _find_middle(self) -> None:
        """This search alone may add samples, so it sets the accuracy for all that follow."""
        average, run = self._average, self._run
        moves = 0.1 * average.rng.standard_normal((2, average.space.size))
        points = average.space.clip(run.start + np.vstack([0 * moves[0], moves, -moves]))
        probes = average.evaluate(points, first_must_work=True)
        spreads = np.nanstd(probes.values[:, : self._objective_count], axis=0)
        self.extents = np.where(spreads > 0, 10 * spreads, 1.0)
        weights = 1 / self.extents
        pilot_cost = average.samples.point_cost

        weighted = average.weighted(weights)
        with average.budget.portion(min(2 / self._size, 0.5)):
            targets = Targets(weighted, weighted_tol(self._tols, weights))
            control = SampleSizeControl(weighted, targets, run.stage_length)
            search = Search(weighted, run.method, run.start, self._announce)
            start = Member(run.start, probes.values[0], probes.errors[0], weights, search.best())
            self.members = (start,)
            record_front(run, self.members)
            while True:
                try:
                    search.run(control)
                    break
                except ml.SampleError as error:
                    search.retreat(control, error)
            iterate = search.best()
        self.stop = targets.shortfall
        if targets.tol is not None and 3 * iterate.sampling_loss > 1.5 * targets.tol:
            self.stop = average.budget.shortage()
        self._tolerance = targets.tolerance
        self._fix_samples(pilot_cost)

        middle = self._evaluate(iterate.point, weights, iterate) or start
        self.members = (middle,)
        if not is_feasible(average, middle):  # The samples have changed under it.
            self.members = (self._descend(iterate.point, weights, 1 / self._size) or middle,)
        record_front(run, self.members)

    def _fix_samples(self, pilot_cost: float) -> None:
        """Keep as many of the samples as all later searches can afford."""
        samples, budget = self._average.samples, self._average.budget
        if samples.stage.planning is not None:
            if self._tols is None and np.isinf(budget.total):
                affordable = samples.point_cost * _USUAL_SAMPLES / samples.count
            else:
                affordable = budget.cost_left(1.0) / (3 * self._size * self._run.stage_length)
            samples.resize(min(max(affordable, pilot_cost), samples.point_cost))
        samples.correct(0.0)  # The corrections held near the middle only.

    def _find_end(self, objective: int, middle: Member) -> None:
        average, x0 = self._average, self._run.start
        weights = (np.eye(self._objective_count)[objective] + _ASIDE) / self.extents
        fraction = 1 / max(self._size - 2 - objective, 1.5)
        # Where the front is concave, the middle is already an end, and holds a local search.
        anywhere = average.space.clip(x0 + average.rng.uniform(-0.4, 0.4, len(x0)))
        for start in (middle.point, x0, anywhere):
            found = self._descend(start, weights, fraction)
            if found is not None and len(self._distinct((middle, found))) == 2:
                self.members += (found,)
                return

    def _fill_gap(self, first: Member, second: Member) -> None:
        """Add a member between two. No weighted sum reaches a hollow: there it is their mean."""
        ends = objectives_of([first, second]) / self.extents
        if self._objective_count == 2:
            normal = np.abs(ends[0] - ends[1])[::-1]
        else:
            normal = self._weight_shares(first) + self._weight_shares(second)
        weights = (normal / normal.sum() + _ASIDE) / self.extents
        start = (first.point + second.point) / 2
        found = self._descend(start, weights, 1 / (self._size - len(self.members)))

        clearance = 0.0
        if found is not None:
            offsets = (objectives_of(self.members) - found.objectives) / self.extents
            clearance = np.linalg.norm(offsets, axis=1).min()
        if clearance == 0 or clearance < 0.1 * np.linalg.norm(ends[0] - ends[1]):
            found = self._evaluate(start, weights, first.origin)
        if found is not None:
            self.members += (found,)

    def _weight_shares(self, member: Member) -> np.ndarray:
        """The member's weights for objectives in units of the extents. They add up to 1."""
        return member.weights * self.extents / (member.weights @ self.extents)

    def _descend(self, start: np.ndarray, weights: np.ndarray, fraction: float) -> Member | None:
        """Minimize a weighted sum on a fraction of the budget. None if that finds no member."""
        if self._tols is None:
            tols = 0.1 * _TOLERANCE * self.extents
        else:
            tols = np.minimum(self._tols, _TOLERANCE * self.extents)
        weighted = self._average.weighted(weights)
        targets = Targets(weighted, float(weights @ tols), self._tolerance)
        control = SampleSizeControl(weighted, targets, 1, FINE_LOSS_SHARE, share=0.9)
        search = Search(weighted, self._run.method, start, self._announce)
        try:
            with self._average.budget.portion(fraction):
                search.run(control, may_refine=False)
        except ml.SampleError as error:
            self._average.reject(start, error)
            return None
        finally:
            self._tolerance = targets.tolerance
        iterate = search.best()
        self.stop = self.stop or search.stop
        found = self._evaluate(iterate.point, weights, iterate)
        if found is None or not is_feasible(self._average, found):
            return None
        return found

    def _evaluate(self, point: np.ndarray, weights: np.ndarray, origin: Iterate) -> Member | None:
        found = self._average.evaluate([point])
        if found.failed[0]:
            return None
        return Member(point, found.values[0], found.errors[0], weights, origin)

    def _announce(self, iterate: Iterate) -> None:
        budget = self._average.budget
        text = f"{len(self.members)} designs, cost {budget.spent:.3g}"
        self._run.journal.announce(text, budget.fraction_used)

    def _distinct(self, members: tuple[Member, ...]) -> tuple[Member, ...]:
        """Without any member whose objectives are about those of an earlier one."""
        places = objectives_of(members) / self.extents
        kept: list[int] = []
        for k, place in enumerate(places):
            if all(np.abs(place - places[other]).max() > 10 * _TOLERANCE for other in kept):
                kept.append(k)
        return tuple(members[k] for k in kept)

    def _widest_gap(self, tried: set[tuple[int, int]]) -> tuple[int, int] | None:
        places = objectives_of(self.members) / self.extents

        def width(pair: tuple[int, int]) -> float:
            """Half the distance between the two, or far less if another member lies between."""
            first, second = places[list(pair)]
            nearest = np.linalg.norm(places - (first + second) / 2, axis=1).min()
            if nearest > 0.499 * np.linalg.norm(first - second):
                return nearest
            return nearest * 1e-3

        pairs = itertools.combinations(range(len(places)), 2)
        return max((pair for pair in pairs if pair not in tried), key=width, default=None)
