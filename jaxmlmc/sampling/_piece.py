"""Finished samples, as workers return them and as a checkpoint keeps them."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmlmc.model._outputs import Layout, Name
from jaxmlmc.sampling._summary import Summary

NO_LAYOUT = Layout(())  # of samples that all crashed, so that their outputs are unknown


@dataclasses.dataclass(frozen=True)
class Failure:
    """Why a sample failed. The exception itself stays in the process that raised it."""

    text: str
    traceback: str = ""
    error: BaseException | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Failure, (self.text, self.traceback)


@dataclasses.dataclass(frozen=True)
class Piece:
    """Samples `start` to `end` of a stream, or of one member of it, either raw or summarised.

    Attributes:
        values: Of shape (members, width, samples). A failed sample is there, and is not finite.
        failures: Of a raw piece, the samples that raised. Of a summarised one, all that failed.
        seconds_each: The time of one sample.
        padding: Samples beyond the end that were evaluated only to fill a block.
    """

    start: int
    count: int
    layout: Layout
    random_outputs: frozenset[Name]
    seconds_each: float
    padding: int = 0
    values: np.ndarray | None = None
    summaries: list[Summary] | None = None
    failures: dict[int, Failure] = dataclasses.field(default_factory=dict)

    @property
    def end(self) -> int:
        return self.start + self.count

    @property
    def is_good(self) -> np.ndarray:
        """For each sample of a raw piece, whether it has its outputs."""
        assert self.values is not None
        return np.isfinite(self.values).all(axis=(0, 1)) & bool(self.layout.shapes)

    def cut(self, start: int, end: int) -> "Piece":
        """The part of a raw piece that lies in a range."""
        start, end = max(start, self.start), min(end, self.end)
        if (start, end) == (self.start, self.end):
            return self
        assert self.values is not None
        return dataclasses.replace(
            self,
            start=start,
            count=end - start,
            padding=self.padding * (end == self.end),
            values=self.values[..., start - self.start : end - self.start],
            failures={k: failure for k, failure in self.failures.items() if start <= k < end},
        )

    def without_failures(self) -> Iterator["Piece"]:
        """The runs of samples that did not fail."""
        if self.values is None:
            yield from [] if self.failures else [self]
            return
        edges = self.start + np.flatnonzero(np.diff(self.is_good, prepend=False, append=False))
        for start, end in edges.reshape(-1, 2).tolist():
            yield self.cut(start, end)


class Outcome(NamedTuple):
    """Pieces that cover the start of what a worker was given, and an error that ends the run."""

    pieces: list[Piece]
    error: Exception | None = None


def on_grid(seconds: float) -> float:
    """A multiple of 2⁻³⁰ s. Sums of those are exact, so a replay measures the very same costs."""
    return max(round(seconds * 2**30), 1) / 2**30


def joined(pieces: Sequence[Piece], layout: Layout) -> np.ndarray:
    """The values of raw pieces, end to end. It is a copy."""

    def values(piece: Piece) -> np.ndarray:
        assert piece.values is not None
        known = piece.layout.shapes or not layout.shapes
        return piece.values if known else np.full((1, layout.width, piece.count), np.nan)

    return np.concatenate([values(piece) for piece in pieces], axis=-1)
