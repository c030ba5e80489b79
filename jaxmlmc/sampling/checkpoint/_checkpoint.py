"""A durable cache of evaluations. A run resumes by being run again, with the samples from here."""

import contextlib
import dataclasses
import json
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmlmc._errors import AccuracyWarning
from jaxmlmc.model._model import BaseModel
from jaxmlmc.sampling._chunk import SampleChunk
from jaxmlmc.sampling._kernel import Job
from jaxmlmc.sampling._settings import Settings
from jaxmlmc.sampling._task import Task
from jaxmlmc.sampling.checkpoint import _fingerprint
from jaxmlmc.sampling.checkpoint._designs import SavedDesigns
from jaxmlmc.sampling.checkpoint._journal import Journal
from jaxmlmc.sampling.checkpoint._recheck import SavedSeries, choose_checks
from jaxmlmc.sampling.checkpoint._records import chunk_record, job_record, pack, read_chunk, unpack

EvaluateAfresh = Callable[[list[Task]], list[SampleChunk]]

_VERSION_WITH_NOTES = 2
_SEARCHED_RECORDS = 256  # of a series, for a sample to try a changed model on


class _Extent(NamedTuple):
    """The samples that a record holds, and its place in the file."""

    start: int
    end: int
    offset: int


@dataclasses.dataclass
class _Series:
    """The records of one job, stream and member, raw or summarised alike. The file says "lane"."""

    description: dict[str, Any]
    records: list[_Extent] = dataclasses.field(default_factory=list)


class Checkpoint:
    """The samples of one run. Jobs and series are numbered in the order of their records.

    Whatever it knows of the file comes from `_index`, for old and new records alike.
    """

    def __init__(self, path: Any, model: BaseModel, on_failure: str) -> None:
        self._model = model
        self._policy = on_failure
        self._journal = Journal(path)

        self._run: dict[str, Any] | None = None
        self._saved_policy = ""
        self._traits: dict[str, str] = {}
        self._jobs: list[tuple[dict[str, Any], bytes]] = []
        self._job_numbers: dict[str, dict[bytes, int]] = {}
        self._series: list[_Series] = []
        self._series_numbers: dict[str, int] = {}
        self._void_before: dict[int, int] = {}  # by job: failures before this offset are void
        self._failed_jobs: set[int] = set()
        self._notes: dict[str, int] = {}  # by label, the offset of the latest

        self._series_of_request: dict[tuple[int, int | None], tuple[int, Task]] = {}
        self._revision: object = None
        self._settings: Settings | None = None  # of the last round that was admitted
        self._is_admitted = False  # in the model's present revision
        self._has_saved = False  # in the present round
        try:
            for offset, description, data in self._journal.scan():
                with self._interpreting():
                    self._index(offset, description, data)
        except BaseException:
            self._journal.close()
            raise
        self._old_designs = {
            kind: SavedDesigns(json.loads(kind)["arrays"], numbers)
            for kind, numbers in self._job_numbers.items()
        }

    def close(self) -> None:
        with contextlib.closing(self._journal), contextlib.suppress(OSError):
            self.end_round()
        self._has_saved = False

    def expect(self, revision: object) -> None:
        """If the model has been edited since the last round, have it admitted again."""
        if revision is not self._revision:
            self._revision = revision
            self._is_admitted = False

    def end_round(self) -> None:
        """Call this after each round of requests, before the user can edit the model."""
        if self._has_saved:
            self._has_saved = False
            self._drop_changing_traits()

    def sync(self) -> None:
        self._journal.sync()

    def admit(self, requests: Sequence[Task], evaluate_afresh: EvaluateAfresh) -> None:
        """Call this before each round of requests. The first must be of the file's own run."""
        self._series_of_request.clear()
        job = requests[0].job
        if self._is_admitted and job.settings == self._settings:
            return
        precision = job.settings.dtype.name
        if self._model.full_precision:
            precision += " from 64 bits"
        run = {
            "kind": "run",
            "key": [int(word) for word in job.words],
            "precision": precision,
            "inputs": _fingerprint.input_traits(self._model),
        }
        if self._settings is not None and self._run is not None:
            run["key"] = self._run["key"]  # A session goes on with any key.
        traits = _fingerprint.simulator_traits(self._model, job.settings)
        if self._run is None:
            self._append(run)
        self._require_same_run(run)
        changed = [path for path, known in self._traits.items() if traits.get(path) != known]
        if changed:
            self._require_same_outputs(changed, "version" in traits, requests, evaluate_afresh)
        if changed or not self._traits:
            self._append({"kind": "simulator", "traits": traits})
        if self._policy != self._saved_policy:
            if self._failed_jobs and self._policy != "skip":
                self._append({"kind": "pardon", "jobs": sorted(self._failed_jobs)})
            self._append({"kind": "policy", "on_failure": self._policy})
        self._settings = job.settings
        self._is_admitted = True

    def find(self, request: Task, member: int | None) -> list[SampleChunk]:
        """The saved chunks of a request, in order and without overlap."""
        number = self._series_number(request, member, create=False)
        if number is None:
            return []
        series = self._series[number]
        is_raw = request.reduce is None

        def is_usable(held: _Extent | SampleChunk, position: int) -> bool:
            if is_raw:
                return max(held.start, position) < min(held.end, request.end)
            return position <= held.start and held.end <= request.end  # A summary cannot be cut.

        chunks = []
        for record in series.records:
            if is_usable(record, request.start):
                chunks += self._read(series, record.offset)
        found = []
        position = request.start
        for chunk in sorted(chunks, key=lambda chunk: (chunk.start, -chunk.end)):
            if is_usable(chunk, position):
                found.append(chunk.cut(position, request.end))
                position = found[-1].end
        return found

    def save(self, request: Task, member: int | None, chunks: Sequence[SampleChunk]) -> None:
        number = self._series_number(request, member, create=True)
        assert number is not None
        if not self._has_saved:
            self._has_saved = True
            self._drop_changing_traits()
        for chunk in chunks:
            self._append(*chunk_record(number, chunk))

    def void_failures(self, jobs: Sequence[Job]) -> None:
        """Have the samples that failed in these jobs evaluated again, when next asked for."""
        numbers = {self._job_number(job, create=False) for job in jobs} & self._failed_jobs
        if numbers:
            self._append({"kind": "pardon", "jobs": sorted(numbers)})

    def recall(self, label: str) -> list[np.ndarray] | None:
        """The arrays that were last remembered under this label."""
        if label not in self._notes:
            return None
        description, data = self._journal.read(self._notes[label])
        with self._interpreting():
            return unpack(description["arrays"], data)

    def remember(self, label: str, arrays: Sequence[Any]) -> None:
        """Keep what an optimizer needs to go on. A file that has admitted no run is left alone."""
        if self._settings is not None:
            forms, data = pack(arrays)
            self._journal.require_version(_VERSION_WITH_NOTES)
            self._append({"kind": "note", "label": label, "arrays": forms}, data)

    def _append(self, description: dict[str, Any], data: bytes = b"") -> None:
        self._index(self._journal.append(description, data), description, data)

    def _index(self, offset: int, description: dict[str, Any], data: bytes) -> None:
        match description["kind"]:
            case "samples":
                series = self._series[description["lane"]]
                start = int(description["start"])
                series.records.append(_Extent(start, start + int(description["count"]), offset))
                job = series.description["job"]
                if job not in self._failed_jobs and _has_failures(series, description, data):
                    self._failed_jobs.add(job)
            case "run":
                self._run = description
            case "simulator":
                self._traits = dict(description["traits"])
            case "policy":
                self._saved_policy = description["on_failure"]
            case "job":
                self._job_numbers.setdefault(json.dumps(description), {})[data] = len(self._jobs)
                self._jobs.append((description, data))
            case "lane":
                self._series_numbers[json.dumps(description)] = len(self._series)
                self._series.append(_Series(description))
            case "pardon":  # The failures so far of these jobs are void.
                self._void_before |= dict.fromkeys(description["jobs"], offset)
                self._failed_jobs -= set(description["jobs"])
            case "note":
                self._notes[description["label"]] = offset
            case kind:
                raise KeyError(kind)

    def _read(self, series: _Series, offset: int) -> list[SampleChunk]:
        """A record's samples, without those whose failure is void."""
        description, data = self._journal.read(offset)
        with self._interpreting():
            chunk = read_chunk(description, data, is_raw=not series.description["summaries"])
        # Of sums, the file does not say whether a failure was a gradient's, which is never skipped.
        may_hide_gradient = chunk.values is None and bool(chunk.layout.differentiated)
        if may_hide_gradient or offset < self._void_before.get(series.description["job"], 0):
            return list(chunk.without_failures())
        return [chunk]

    @contextlib.contextmanager
    def _interpreting(self) -> Iterator[None]:
        """Report a record that has the right checksum but the wrong content as damage."""
        try:
            yield
        except (ValueError, TypeError, LookupError, AttributeError) as error:
            raise self._journal.damage(f"holds a record that makes no sense ({error!r})") from error

    def _job_number(self, job: Job, create: bool) -> int | None:
        description, data = job_record(job)
        kind = json.dumps(description)
        number = self._job_numbers.get(kind, {}).get(data)
        if number is None and kind in self._old_designs:
            number = self._old_designs[kind].find(data)
        if number is not None or not create:
            return number
        self._append(description, data)
        return len(self._jobs) - 1

    def _series_number(self, request: Task, member: int | None, create: bool) -> int | None:
        if (id(request), member) in self._series_of_request:
            return self._series_of_request[id(request), member][0]
        stream = request.stream
        summaries = None
        if request.reduce is not None:
            summaries = _fingerprint.digest(_fingerprint.traits(request.reduce.identity))
        description = {
            "kind": "lane",
            "job": self._job_number(request.job, create),
            "levels": np.array(stream.group).tolist(),
            "member": member,
            "points": None if stream.source is None else repr(stream.source),
            "summaries": summaries,
        }
        if create and json.dumps(description) not in self._series_numbers:
            self._append(description)
        number = self._series_numbers.get(json.dumps(description))
        if number is not None:  # Holding the request keeps its id from being used again.
            self._series_of_request[id(request), member] = number, request
        return number

    def _drop_changing_traits(self) -> None:
        """A variable that changes as the simulator runs, such as a counter, is no trait of it."""
        if not self._is_admitted:  # A change may then be the user's.
            return
        assert self._settings is not None
        now = _fingerprint.simulator_traits(self._model, self._settings)
        steady = {path: known for path, known in self._traits.items() if now.get(path) == known}
        if steady != self._traits:
            self._append({"kind": "simulator", "traits": steady})

    def _require_same_run(self, run: dict[str, Any]) -> None:
        assert self._run is not None
        with self._interpreting():
            theirs, ours = dict(self._run["inputs"]), run["inputs"]
            key, precision = self._run["key"], self._run["precision"]
        if differing := sorted(k for k in {*theirs, *ours} if theirs.get(k) != ours.get(k)):
            raise self._journal.refusal(f"belongs to another model: the inputs {differing} differ")
        if key != run["key"]:
            raise self._journal.refusal(
                "belongs to a run with another key", "Use that key or seed, or give another path."
            )
        if precision != run["precision"]:
            raise self._journal.refusal(
                f"holds samples in {precision}, and this run is in {run['precision']}",
                "Set jax_enable_x64 and full_precision as they were, or give another path.",
            )

    def _require_same_outputs(
        self,
        changed: list[str],
        has_version: bool,
        requests: Sequence[Task],
        evaluate_afresh: EvaluateAfresh,
    ) -> None:
        """The simulator is not what it was. It may go on if it repeats a sample of each level."""
        what = ", ".join(changed[:3])
        if len(changed) > 3:
            what += ", ..."

        def refusal(reason: str) -> ValueError:
            return self._journal.refusal(f"belongs to another model: {what} changed{reason}")

        if has_version and "version" in self._traits:
            raise refusal(f" from {self._traits['version']!r}")
        if not any(series.records for series in self._series):
            return
        checks = choose_checks(self._model, requests, self._raw_series())
        if checks is None:
            raise refusal("")
        tasks = {id(check.task): check.task for check in checks}
        fresh = dict(zip(tasks, evaluate_afresh(list(tasks.values())), strict=True))
        for check in checks:
            if not check.is_met_by(fresh[id(check.task)]):
                sample = check.task.start
                raise refusal(f", and level {check.level} gives another output for sample {sample}")
        if checks:
            warnings.warn(
                f"The model is not as it was when {self._journal.name} was written: {what} "
                f"changed. It repeats the {len(tasks)} saved samples that were tried, so all are "
                "kept. If other samples would change, start with a new checkpoint.",
                AccuracyWarning,
                stacklevel=2,
            )

    def _raw_series(self) -> Iterator[SavedSeries]:
        def first_chunks(series: _Series) -> Iterator[SampleChunk]:
            for record in series.records[:_SEARCHED_RECORDS]:
                yield from self._read(series, record.offset)

        for series in self._series:
            if not series.description["summaries"]:
                job, design = self._jobs[series.description["job"]]
                yield SavedSeries(series.description, job, design, first_chunks(series))


def _has_failures(series: _Series, description: dict[str, Any], data: bytes) -> bool:
    if "failures" in description:
        return True
    if series.description["summaries"]:
        return False
    dtype = description["arrays"][0][0]
    return not np.isfinite(np.frombuffer(data, dtype)).all()
