"""Telling whether a model that was edited still gives the samples that a checkpoint holds."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmlmc.model._inputs import Level
from jaxmlmc.model._model import BaseModel
from jaxmlmc.model._outputs import Layout
from jaxmlmc.sampling._chunk import SampleChunk, joined_values
from jaxmlmc.sampling._kernel import Job, Stream
from jaxmlmc.sampling._task import Task
from jaxmlmc.sampling.checkpoint._records import job_record, unpack

_SAME_OUTPUT = 1e-4  # of the range of the outputs, which leaves room for a solver's own noise
_ROUNDINGS = 64  # allowed in any case, even for an output that does not vary

# Each level has one sample tried for so many that it has saved, within these limits.
_SAVED_FOR_A_CHECK, _LEAST_CHECKS, _MOST_CHECKS = 16, 2, 16


class SavedSeries(NamedTuple):
    """The records of a series of raw samples and of its job, and some of its chunks."""

    description: dict[str, Any]
    job: dict[str, Any]
    design: bytes
    chunks: Iterable[SampleChunk]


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

    def is_met_by(self, chunk: SampleChunk) -> bool:
        if chunk.failures or chunk.values is None or chunk.layout != self.layout:
            return False
        return bool(np.all(np.abs(chunk.values[self.members, :, 0] - self.outputs) <= self.allowed))


def choose_checks(
    model: BaseModel, requests: Sequence[Task], saved: Iterable[SavedSeries]
) -> list[Check] | None:
    """For each level, a few saved samples whose outputs differ as widely as they can.

    None if there are samples, but none that a run with these `requests` is able to ask for.
    """
    current = requests[0].job
    sources = {repr(x.stream.source): x.stream.source for x in requests if x.stream.source}
    checks = []
    has_samples = False
    checked_levels: set[Level] = set()
    tasks: dict[Any, list[Task]] = {}  # One evaluation of a group serves all its members.
    for series in saved:
        description = series.description
        group = tuple(tuple(x) if isinstance(x, list) else x for x in description["levels"])
        member, points = description["member"], description["points"]
        members = slice(None) if member is None else slice(member, member + 1)
        if checked_levels.issuperset(group[members]):
            continue
        good = [run for chunk in series.chunks for run in chunk.without_failures()]
        if not good:
            continue
        has_samples = True
        has_points = points is None or points in sources
        has_levels = model._finest is None or np.max(group) <= model._finest
        if not (has_points and has_levels and _has_same_design_shapes(series, current)):
            continue
        checked_levels.update(group[members])

        values = joined_values(good, good[0].layout)
        samples = [sample for chunk in good for sample in range(chunk.start, chunk.end)]
        place = (description["job"], group, points)
        shared = [task for task in tasks.get(place, []) if task.start in samples]
        if not shared:
            job, stream = _saved_job(series, current), Stream(group, sources.get(points))
            shared = tasks[place] = [Task(job, stream, samples[k], 1) for k in _telling(values)]
        for task in shared:
            outputs = values[..., samples.index(task.start)]
            rounding = _ROUNDINGS * np.finfo(values.dtype).eps * np.abs(outputs)
            allowed = _SAME_OUTPUT * np.ptp(values, axis=-1) + rounding
            checks.append(Check(task, members, good[0].layout, outputs, allowed))
    if has_samples and not checks:
        return None
    return checks


def _telling(values: np.ndarray) -> np.ndarray:
    """The places of samples from the largest output down to the least, with no size twice.

    An edit often leaves the zeros and the capped outputs as they were.
    """
    _, places = np.unique(np.abs(values).sum(axis=(0, 1)), return_index=True)
    count = min(max(values.shape[-1] // _SAVED_FOR_A_CHECK, _LEAST_CHECKS), _MOST_CHECKS)
    ranks = np.linspace(len(places) - 1, 0, count, endpoint=count > _LEAST_CHECKS)
    return places[np.unique(ranks.round().astype(int))[::-1]]


def _has_same_design_shapes(series: SavedSeries, current: Job) -> bool:
    ours, _ = job_record(current)
    return all(series.job.get(field) == ours.get(field) for field in ("design", "arrays", "fixed"))


def _saved_job(series: SavedSeries, current: Job) -> Job:
    """A record holds only the design's leaves, so its structure comes from the current job."""
    leaves = unpack(series.job["arrays"], series.design)
    design = jax.tree.unflatten(jax.tree.structure(current.design), leaves)
    return Job(tuple(series.job["key"]), design, current.settings, tuple(series.job["gradients"]))
