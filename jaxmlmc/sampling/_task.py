"""The unit of work: a range of one stream's samples, evaluated and perhaps summarised."""

import dataclasses
from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np

from jaxmlmc._errors import SampleError
from jaxmlmc.model._model import BaseModel
from jaxmlmc.model._outputs import Layout, Name
from jaxmlmc.sampling._devices import Devices, kernel_on
from jaxmlmc.sampling._kernel import Job, Stream, inputs_of
from jaxmlmc.sampling._summary import Summary


class Reducer(Protocol):
    """Summarises the outputs of the samples from `start`, once for each statistic."""

    @property
    def bounds(self) -> tuple[Any, ...]:
        """The part that holds compiled programs."""

    @property
    def identity(self) -> dict[str, Any]:
        """All that the summaries depend on, other than the outputs."""

    def with_bounds(self, bounds: tuple[Any, ...]) -> "Reducer": ...

    def __call__(self, values: np.ndarray, start: int) -> list[Summary]: ...


@dataclasses.dataclass(frozen=True)
class Task:
    """Samples `start` to `start + count` of a stream. Without `reduce`, outputs come back raw."""

    job: Job
    stream: Stream
    start: int
    count: int
    reduce: Reducer | None = None


@dataclasses.dataclass
class Batch:
    """What became of a task. Failed samples are left out of `values` and `summaries`."""

    task: Task
    layout: Layout
    random_outputs: set[Name]
    values: np.ndarray | None = None  # (members, width, samples)
    summaries: list[Summary] | None = None
    failed: list[int] = dataclasses.field(default_factory=list)
    error: SampleError | None = None  # of the first failure
    seconds: float = 0.0
    evaluated: int = 0  # samples that `seconds` paid for, padding included


def ranges(start: int, end: int, size: int) -> Iterator[tuple[int, int]]:
    """(start, count) of the pieces of a range that is cut at multiples of `size`."""
    while start < end:
        count = min(end - start, size - start % size)
        yield start, count
        start += count


def perform(
    model: BaseModel, task: Task, devices: Devices = (), keep_failures: bool = False
) -> Batch:
    """Evaluate a task of any size, here and now. `keep_failures` leaves NaN for `drop_failures`."""
    kernel = kernel_on(model, task.stream, task.job, devices)
    batch, pieces = Batch(task, kernel.layout, kernel.random_outputs), []
    with task.job.settings.applied():
        for start, count in ranges(task.start, task.start + task.count, kernel.chunk):
            evaluation = kernel.evaluate(task.stream, task.job, start, count)
            batch.seconds += evaluation.seconds
            batch.evaluated += evaluation.evaluated
            values = evaluation.values
            values = values if keep_failures else drop_failures(model, batch, values, start)
            if task.reduce is None:
                # A view would keep the whole chunk alive.
                pieces.append(values if count == kernel.chunk else values.copy())
            elif batch.summaries is None:
                batch.summaries = task.reduce(values, start)
            else:
                more = task.reduce(values, start)
                batch.summaries = [a + b for a, b in zip(batch.summaries, more, strict=True)]
    if pieces:
        batch.values = pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis=-1)
    return batch


def drop_failures(model: BaseModel, batch: Batch, values: np.ndarray, start: int) -> np.ndarray:
    """The samples that are finite. The others are noted in the batch."""
    finite = np.isfinite(values)
    if finite.all():
        return values
    good = finite.all(axis=(0, 1))
    failed = np.flatnonzero(~good)
    batch.failed += (start + failed).tolist()
    batch.error = batch.error or _describe(model, batch, values[..., failed[0]], batch.failed[0])
    return values[..., good]


def _describe(model: BaseModel, batch: Batch, outputs: np.ndarray, sample: int) -> SampleError:
    task, member = batch.task, int(np.argmin(np.isfinite(outputs).all(axis=1)))
    drawn = inputs_of(model, task.stream, task.job, sample, 1)[member]
    inputs = {name: value[..., 0] for name, value in drawn.items()}
    what = not_finite(batch.layout, outputs[member])
    return sample_error(model, task, member, sample, what, inputs)


def not_finite(layout: Layout, outputs: np.ndarray) -> str:
    """What is wrong with one member's outputs."""
    row = np.argmin(np.isfinite(outputs))
    rows = np.arange(layout.width)[:, None]
    named = [name for name, _ in layout.shapes if row in layout.take(rows, name)]
    where = " in its gradient" if not named else "" if named == [None] else f" in {named[0]!r}"
    return f"returned {'NaN' if np.isnan(outputs[row]) else 'infinity'}{where}"


def sample_error(
    model: BaseModel, task: Task, member: int, sample: int, what: str, inputs: dict[str, Any]
) -> SampleError:
    """`what` is what the level did, such as "returned NaN", and after a line break the details."""
    shown = inputs if task.job.design is None else {**inputs, "design": task.job.design}
    level = model._index(task.stream.group[member])
    deed, _, details = what.partition("\n")
    return SampleError(
        f"Level {level} {deed} for sample {sample} ({show_inputs(shown)})"
        f"{': ' * bool(details)}{details.rstrip('.')}. Fix the model, or pass on_failure='skip' "
        "to leave such samples out, which can bias the result.",
        level,
        sample,
        inputs,
    )


def show_inputs(inputs: dict[str, Any]) -> str:
    with np.printoptions(precision=6, threshold=8, edgeitems=2, linewidth=10**6):
        return ", ".join(
            f"{name}={float(x):.6g}" if getattr(x, "shape", None) == () else f"{name}={x}"
            for name, x in inputs.items()
        )
