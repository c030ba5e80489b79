"""The samples that one estimate has drawn, and their summaries."""

import dataclasses
import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from jaxmlmc._errors import SampleError
from jaxmlmc.methods.core._compiled_statistic import CompiledStatistic, bind
from jaxmlmc.model._outputs import Layout, Name
from jaxmlmc.sampling._chunk import SampleChunk
from jaxmlmc.sampling._failures import GradientError
from jaxmlmc.sampling._kernel import Job, Stream
from jaxmlmc.sampling._replicates import Replicated
from jaxmlmc.sampling._runner import Runner
from jaxmlmc.sampling._summary import Summary
from jaxmlmc.sampling._task import Task
from jaxmlmc.statistics._base import Statistic

# Raw outputs are kept up to these limits for each stream. A model that passes them is cheap.
_KEPT_SAMPLES, _KEPT_NUMBERS = 2**19, 2**23


def _summarise(
    stream: Stream, bound: CompiledStatistic, values: np.ndarray, start: int, anchors: np.ndarray
) -> Summary:
    summary = bound.summarise(values, start, anchors)
    if stream.source is None or not stream.source.replicates or not summary.count:
        return summary
    return Replicated.of(summary, bound.rows(values, anchors), start, stream.source.replicates)


@dataclasses.dataclass(frozen=True)
class Reduce:
    """Summarises outputs where they are made, once for each statistic."""

    bounds: tuple[CompiledStatistic, ...]
    anchors: tuple[np.ndarray, ...]
    stream: Stream

    @property
    def identity(self) -> dict[str, Any]:
        statistics = {str(k): bound.statistic for k, bound in enumerate(self.bounds)}
        return {**statistics, "anchors": self.anchors}

    def with_bounds(self, bounds: tuple[CompiledStatistic, ...]) -> "Reduce":
        return dataclasses.replace(self, bounds=bounds)

    def __call__(self, values: np.ndarray, start: int) -> list[Summary]:
        parts = zip(self.bounds, self.anchors, strict=True)
        return [_summarise(self.stream, bound, values, start, anchors) for bound, anchors in parts]


@dataclasses.dataclass
class StreamSamples:
    """One stream's samples: those before index `kept` are raw, and the rest only summarised."""

    drawn: int = 0  # failed samples included
    kept: int = 0
    failed: set[int] = dataclasses.field(default_factory=set)
    pieces: list[np.ndarray] = dataclasses.field(default_factory=list)
    heads: dict[int, Summary] = dataclasses.field(default_factory=dict)  # by statistic
    tails: list[Summary] | None = None
    seconds: float = 0.0
    evaluated: int = 0

    @property
    def count(self) -> int:
        return self.drawn - len(self.failed)

    @property
    def raw(self) -> np.ndarray:
        """Of shape (members, width, samples)."""
        if len(self.pieces) > 1:
            self.pieces = [np.concatenate(self.pieces, axis=-1)]
        return self.pieces[0]


class SampleStore:
    """What has been sampled for one key and one design, and what it cost."""

    def __init__(
        self, runner: Runner, job: Job, statistics: Sequence[Statistic], skip_failures: bool
    ) -> None:
        self.runner, self.model, self.job = runner, runner.model, job
        self.statistics, self._skip_failures = list(statistics), skip_failures
        self.by_stream: dict[Stream, StreamSamples] = {}
        self.layout: Layout | None = None
        self.random_outputs: set[Name] = set()
        self.anchors: list[np.ndarray] = []
        self._bounds: list[CompiledStatistic] = []
        self._bound_from: list[Statistic] = []
        self.spent = 0.0
        self._spent: Any = 0  # It is exact, so that it does not depend on how batches were cut.
        self._given_cost = functools.cache(self.model._cost_of)

    @property
    def bounds(self) -> list[CompiledStatistic]:
        assert self.layout is not None
        # Hashing a statistic is slow, so bind again only when one has been replaced.
        if list(map(id, self._bound_from)) != list(map(id, self.statistics)):
            self._bounds = [bind(statistic, self.layout) for statistic in self.statistics]
            self._bound_from = list(self.statistics)
        return self._bounds

    def count(self, stream: Stream) -> int:
        return self.by_stream[stream].count if stream in self.by_stream else 0

    def cost(self, stream: Stream) -> float:
        """Of one sample. Without given costs it is seconds, guessed for a stream not yet run."""
        if self.model.cost is not None:
            return self._given_cost(stream.group)
        if self.count(stream):
            return self.seconds(stream)
        return sum(self._level_seconds(level) for level in stream.group)

    def extra_cost(self, counts: Mapping[Stream, float]) -> float:
        """What it would cost to bring each stream up to its count."""
        return sum(max(n - self.count(s), 0) * self.cost(s) for s, n in counts.items())

    def seconds(self, stream: Stream) -> float:
        """The measured time of one sample, on one worker."""
        held = self.by_stream[stream]
        return max(held.seconds / max(held.evaluated, 1), 1e-10)

    def _level_seconds(self, level: int | tuple[int, ...]) -> float:
        """A level's time, from the streams that it leads, less that of their other members."""
        known: dict[int, float] = {}
        for stream in sorted(self.by_stream, key=lambda s: (np.sum(s.group[0]), len(s.group))):
            first, *others = (int(np.sum(member)) for member in stream.group)
            whole = self.seconds(stream)
            known.setdefault(first, max(whole - sum(known.get(k, 0) for k in others), whole / 2))
        if not known:
            return 0.0
        depth, top = int(np.sum(level)), max(known)
        growth = max(known[top] / known.get(top - 1, known[top] / 2), 1.5)
        return known.get(depth, known[top] * growth ** (depth - top))

    def raw_limit(self, stream: Stream) -> float:
        if self.layout is None or not self.runner.can_redraw:
            return math.inf
        return max(
            min(_KEPT_SAMPLES, _KEPT_NUMBERS // (self.layout.width * len(stream.group))), 1024
        )

    def requests(self, counts: Mapping[Stream, int]) -> Iterator[Task]:
        """The tasks that bring each stream up to its count, the costliest stream first."""
        for stream in sorted(counts, key=lambda s: (-np.sum(s.group[0]), -len(s.group))):
            held = self.by_stream.get(stream, StreamSamples())
            end = held.drawn + counts[stream] - held.count
            limit = self.raw_limit(stream) if self.anchors else math.inf
            middle = (
                int(min(max(limit, held.drawn), end)) if held.kept == held.drawn else held.drawn
            )
            if middle > held.drawn:
                yield Task(self.job, stream, held.drawn, middle - held.drawn)
            if end > max(middle, held.drawn):
                yield Task(self.job, stream, middle, end - middle, self._reduce(stream))

    def _reduce(self, stream: Stream) -> Reduce:
        return Reduce(tuple(self.bounds), tuple(self.anchors), stream)

    def absorb(self, task: Task, chunk: SampleChunk) -> None:
        """Take in a task's samples. Each stream's chunks must come in order."""
        if chunk.layout.shapes:  # Samples that all crashed tell nothing of the outputs.
            if self.layout is not None:
                first = next(iter(self.by_stream)).group[0]
                self.layout.require_same(chunk.layout, first, task.stream.group[0])
            self.layout = chunk.layout
            # While a slow model runs its pilot, compile the statistics, so that no worker waits.
            for bound in () if self.runner.can_redraw or self.anchors else self.bounds:
                for size in {1, len(task.stream.group)}:
                    self.runner.in_background((bound, size), functools.partial(bound.warm_up, size))
        self.random_outputs |= chunk.random_outputs
        held = self.by_stream.setdefault(task.stream, StreamSamples())
        held.drawn = max(held.drawn, task.start + task.count)
        held.failed.update(chunk.failed)
        held.seconds += chunk.seconds
        held.evaluated += chunk.evaluated
        given = self.model.cost is not None
        self._spent += task.count * Fraction(self.cost(task.stream)) if given else chunk.seconds
        self.spent = float(self._spent)
        if chunk.error:
            self._require_skippable(chunk.error, task.stream)
        if task.reduce is None:
            if (values := chunk.good_values) is not None:
                held.pieces.append(values)
            held.kept = held.drawn
        elif held.tails is None:
            held.tails = chunk.summaries
        else:
            held.tails = [a + b for a, b in zip(held.tails, chunk.summaries or [], strict=True)]

    def _require_skippable(self, error: SampleError, stream: Stream) -> None:
        if not self._skip_failures or isinstance(error, GradientError):
            raise error
        held, cause = self.by_stream[stream], error.problem
        if stream.source is not None:
            raise ValueError(
                f"{cause} A quadrature rule cannot do without one of its points. Fix the model, "
                "or use ContinuationMLMC(), which can skip samples."
            )
        if len(held.failed) >= 16 and len(held.failed) > 0.9 * held.drawn:
            raise SampleError(
                f"{len(held.failed)} of {held.drawn} samples failed, too many to skip. {cause} "
                "Fix the model.",
                error.level,
                error.sample,
                error.inputs,
            )

    def summary(self, stream: Stream, statistic: int) -> Summary:
        held, bound = self.by_stream[stream], self.bounds[statistic]
        head = held.heads.get(statistic)
        done = head.count if head else 0
        if head is None or done < held.raw.shape[-1]:
            more = _summarise(stream, bound, held.raw[..., done:], done, self.anchors[statistic])
            head = held.heads[statistic] = head + more if head else more
        return head + held.tails[statistic] if held.tails else head

    @property
    def redraw_cost(self) -> float:
        """What it would cost to change the features now."""
        return sum((held.drawn - held.kept) * self.cost(s) for s, held in self.by_stream.items())

    def set_features(
        self, statistics: Mapping[int, Statistic], anchors: Mapping[int, np.ndarray]
    ) -> list[Task]:
        """Replace statistics and anchors, by their places.

        Returns the tasks that make again the summaries which that has outdated.
        """
        if not self.anchors:
            self.anchors = [anchors[index] for index in range(len(self.statistics))]
            return []
        moved = []
        for index, new in anchors.items():
            # Only an anchor's point, centre and scale enter the features.
            if index in statistics or not np.array_equal(new[:, :3], self.anchors[index][:, :3]):
                moved.append(index)
            self.statistics[index] = statistics.get(index, self.statistics[index])
            self.anchors[index] = new
        return self._forget_summaries(moved) if moved else []

    def _forget_summaries(self, statistics: Sequence[int]) -> list[Task]:
        tasks = []
        for stream, held in self.by_stream.items():
            held.heads = {k: head for k, head in held.heads.items() if k not in statistics}
            held.tails = None
            if held.drawn > held.kept:
                tasks.append(
                    Task(self.job, stream, held.kept, held.drawn - held.kept, self._reduce(stream))
                )
        return tasks
