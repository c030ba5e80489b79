"""Telling whether a model that was edited still gives the samples that a checkpoint holds."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmlmc.model._inputs import Level
from jaxmlmc.model._model import BaseModel
from jaxmlmc.model._outputs import Layout
from jaxmlmc.sampling._kernel import Job, Stream
from jaxmlmc.sampling._piece import Piece, joined
from jaxmlmc.sampling._task import Batch, Task
from jaxmlmc.sampling.checkpoint._records import job_record, unpack

_SAME_OUTPUT = 1e-4  # of the range of the outputs, which leaves room for a solver's own noise


class SavedLane(NamedTuple):
    """The records of a lane and of its job, and some of its pieces."""

    lane: dict[str, Any]
    job: dict[str, Any]
    design: bytes
    pieces: Iterable[Piece]


@dataclasses.dataclass(frozen=True)
class Check:
    """One sample to evaluate again, and what its `members` gave before."""

    task: Task
    members: slice
    layout: Layout
    outputs: np.ndarray
    allowed: np.ndarray

    @property
    def level(self) -> Level:
        return self.task.stream.group[self.members][0]

    def is_met_by(self, batch: Batch) -> bool:
        if batch.failed or batch.values is None or batch.layout != self.layout:
            return False
        return bool(np.all(np.abs(batch.values[self.members, :, 0] - self.outputs) <= self.allowed))


def choose_checks(
    model: BaseModel, requests: Sequence[Task], lanes: Iterable[SavedLane]
) -> list[Check] | None:
    """For each level, its largest saved sample, since many models give zero for most.

    None if there are samples, but none that a run with these `requests` is able to ask for.
    """
    current = requests[0].job
    ours, structure = job_record(current)[0], jax.tree.structure(current.design)
    sources = {repr(x.stream.source): x.stream.source for x in requests if x.stream.source}
    checks, has_samples = [], False
    tried: set[Level] = set()
    tasks: dict[Any, Task] = {}
    for lane, job, design, pieces in lanes:
        group = tuple(tuple(x) if isinstance(x, list) else x for x in lane["levels"])
        member = lane["member"]
        members = slice(None) if member is None else slice(member, member + 1)
        if tried.issuperset(group[members]):
            continue
        good = [run for piece in pieces for run in piece.without_failures()]
        has_samples |= bool(good)
        if (
            not good
            or (job["design"], job["arrays"]) != (ours["design"], ours["arrays"])
            or lane["points"] not in {None, *sources}
            or (model._finest is not None and np.max(group) > model._finest)
        ):
            continue
        tried.update(group[members])
        values = joined(good, good[0].layout)
        samples = [k for piece in good for k in range(piece.start, piece.end)]
        # One evaluation of a group serves the checks of all its members.
        task = tasks.get(place := (lane["job"], group, lane["points"]))
        if task is None or task.start not in samples:
            at = jax.tree.unflatten(structure, unpack(job["arrays"], design))
            rebuilt = Job(tuple(job["key"]), at, current.settings, tuple(job["gradients"]))
            stream = Stream(group, sources.get(lane["points"]))
            largest = samples[np.argmax(np.abs(values).sum(axis=(0, 1)))]
            task = tasks[place] = Task(rebuilt, stream, largest, 1)
        index = samples.index(task.start)
        rounding = 64 * np.finfo(values.dtype).eps * np.abs(values[..., index])
        allowed = _SAME_OUTPUT * np.ptp(values, axis=-1) + rounding
        checks.append(Check(task, members, good[0].layout, values[..., index], allowed))
    return checks if checks or not has_samples else None
