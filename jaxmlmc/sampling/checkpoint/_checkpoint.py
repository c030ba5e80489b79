"""A durable cache of evaluations. A run resumes by being run again, with the samples from here."""

import contextlib
import dataclasses
import json
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxmlmc._errors import AccuracyWarning
from jaxmlmc.model._model import BaseModel
from jaxmlmc.sampling._kernel import Job
from jaxmlmc.sampling._piece import Piece
from jaxmlmc.sampling._task import Batch, Task
from jaxmlmc.sampling.checkpoint import _fingerprint
from jaxmlmc.sampling.checkpoint._journal import Journal
from jaxmlmc.sampling.checkpoint._recheck import SavedLane, choose_checks
from jaxmlmc.sampling.checkpoint._records import job_record, piece_record, read_piece, unpack

Probe = Callable[[list[Task]], list[Batch]]

# On another processor, an optimizer's designs may come out a few roundings apart.
_SAME_DESIGN = 1e-11
_SEARCHED_RECORDS = 256  # of a lane, for a sample to try a changed model on


@dataclasses.dataclass
class _Lane:
    """Where the records of one job, stream and member lie, as (start, end, offset)."""

    description: dict[str, Any]
    records: list[tuple[int, int, int]] = dataclasses.field(default_factory=list)


class Checkpoint:
    """The samples of one run. Jobs and lanes are numbered in the order of their records."""

    def __init__(self, path: Any, model: BaseModel, on_failure: str) -> None:
        self._model, self._journal = model, Journal(path)
        self._policy, self._saved_policy = on_failure, ""
        self._run: dict[str, Any] | None = None
        self._traits: dict[str, str] = {}
        self._jobs: list[tuple[dict[str, Any], bytes]] = []
        self._lanes: list[_Lane] = []
        self._job_numbers: dict[str, dict[bytes, int]] = {}
        self._lane_numbers: dict[str, int] = {}
        self._pardons: dict[int, int] = {}  # a job's failures before this offset are void
        self._failed_jobs: set[int] = set()
        self._known: dict[Any, Any] = {}
        self._is_admitted = self._has_saved = False
        try:
            with self._reading():
                for record in self._journal.scan():
                    self._index(*record)
        except BaseException:
            self._journal.close()
            raise
        self._old_jobs = len(self._jobs)

    def close(self) -> None:
        with contextlib.closing(self._journal), contextlib.suppress(OSError):
            if self._has_saved:
                self._drop_changing_traits()
        self._has_saved = False

    def sync(self) -> None:
        self._journal.sync()

    def admit(self, requests: Sequence[Task], probe: Probe) -> None:
        """Call this before each round of requests. The first must be of the file's own run."""
        self._known.clear()
        if self._is_admitted:
            return
        job, model = requests[0].job, self._model
        run = {
            "kind": "run",
            "key": [int(word) for word in job.words],
            "precision": job.settings.dtype.name + " from 64 bits" * model.full_precision,
            "inputs": _fingerprint.input_traits(model),
        }
        traits = _fingerprint.simulator_traits(model)
        if self._run is None:
            self._append(run)
        with self._reading():
            self._require_same_run(run)
        changed = [path for path, known in self._traits.items() if traits.get(path) != known]
        if changed:
            self._require_same_outputs(changed, "version" in traits, requests, probe)
        if changed or not self._traits:
            self._append({"kind": "simulator", "traits": traits})
        if self._policy != self._saved_policy:
            if self._failed_jobs and self._policy != "skip":
                self._append({"kind": "pardon", "jobs": sorted(self._failed_jobs)})
            self._append({"kind": "policy", "on_failure": self._policy})
        self._is_admitted = True

    def find(self, request: Task, member: int | None) -> list[Piece]:
        """The saved pieces of a request, in order and without overlap."""
        number = self._lane_number(request, member, create=False)
        if number is None:
            return []
        lane, found = self._lanes[number], []
        position, end = request.start, request.start + request.count
        wanted = [x for x in lane.records if x[0] < end and x[1] > position]
        if request.reduce is not None:  # A summary cannot be cut.
            wanted = [x for x in wanted if x[0] >= position and x[1] <= end]
        pieces = [piece for _, _, offset in wanted for piece in self._read(lane, offset)]
        for piece in sorted(pieces, key=lambda piece: (piece.start, -piece.end)):
            is_new = piece.start >= position if request.reduce else piece.end > position
            if is_new and max(piece.start, position) < end:
                found.append(piece.cut(position, end))
                position = found[-1].end
        return found

    def save(self, request: Task, member: int | None, pieces: Sequence[Piece]) -> None:
        number = self._lane_number(request, member, create=True)
        assert number is not None
        if not self._has_saved:
            self._has_saved = True
            self._drop_changing_traits()
        for piece in pieces:
            self._append(*piece_record(number, piece))

    def pardon(self, jobs: Sequence[Job]) -> None:
        """Have the samples that failed in these jobs evaluated again, when next asked for."""
        numbers = {self._job_number(job, create=False) for job in jobs} & self._failed_jobs
        if numbers:
            self._append({"kind": "pardon", "jobs": sorted(numbers)})

    def _append(self, description: dict[str, Any], data: bytes = b"") -> None:
        self._index(self._journal.append(description, data), description, data)

    def _index(self, offset: int, description: dict[str, Any], data: bytes) -> None:
        match description["kind"]:
            case "samples":
                lane, start = self._lanes[description["lane"]], int(description["start"])
                lane.records.append((start, start + int(description["count"]), offset))
                job = lane.description["job"]
                if job not in self._failed_jobs and _has_failures(lane, description, data):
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
                self._lane_numbers[json.dumps(description)] = len(self._lanes)
                self._lanes.append(_Lane(description))
            case "pardon":
                self._pardons |= dict.fromkeys(description["jobs"], offset)
                self._failed_jobs -= set(description["jobs"])
            case kind:
                raise KeyError(kind)

    def _read(self, lane: _Lane, offset: int) -> list[Piece]:
        with self._reading():
            piece = read_piece(*self._journal.read(offset), not lane.description["summaries"])
        is_pardoned = offset < self._pardons.get(lane.description["job"], 0)
        return list(piece.without_failures()) if is_pardoned else [piece]

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (ValueError, TypeError, LookupError, AttributeError) as error:
            if str(error).startswith("The checkpoint "):
                raise
            raise self._journal.damage(f"holds a record that makes no sense ({error!r})") from error

    def _job_number(self, job: Job, create: bool) -> int | None:
        description, data = job_record(job)
        alike = self._job_numbers.get(json.dumps(description), {})
        if data in alike:
            return alike[data]
        leaves = unpack(description["arrays"], data)
        for other, number in alike.items():
            pairs = zip(leaves, unpack(description["arrays"], other), strict=True)
            if number < self._old_jobs and all(np.allclose(*x, _SAME_DESIGN, 0) for x in pairs):
                return number
        if not create:
            return None
        self._append(description, data)
        return len(self._jobs) - 1

    def _lane_number(self, request: Task, member: int | None, create: bool) -> int | None:
        if (id(request), member) in self._known:
            return int(self._known[id(request), member][0])
        job, stream, reduce = self._job_number(request.job, create), request.stream, request.reduce
        description = {
            "kind": "lane",
            "job": job,
            "levels": np.array(stream.group).tolist(),
            "member": member,
            "points": stream.source and repr(stream.source),
            "summaries": reduce and _fingerprint.digest(_fingerprint.traits(reduce.identity)),
        }
        if create and json.dumps(description) not in self._lane_numbers:
            self._append(description)
        number = self._lane_numbers.get(json.dumps(description))
        if number is not None:  # Holding the request keeps its id from being used again.
            self._known[id(request), member] = number, request
        return number

    def _drop_changing_traits(self) -> None:
        """A variable that changes as the simulator runs, such as a counter, is no trait of it."""
        now = _fingerprint.simulator_traits(self._model)
        steady = {path: known for path, known in self._traits.items() if now.get(path) == known}
        if steady != self._traits:
            self._append({"kind": "simulator", "traits": steady})

    def _require_same_run(self, run: dict[str, Any]) -> None:
        assert self._run is not None
        theirs, ours = self._run["inputs"], run["inputs"]
        if differing := sorted(k for k in {*theirs, *ours} if theirs.get(k) != ours.get(k)):
            raise self._journal.refusal(f"belongs to another model: the inputs {differing} differ")
        if self._run["key"] != run["key"]:
            raise self._journal.refusal(
                "belongs to a run with another key", "Use that key or seed, or give another path."
            )
        if self._run["precision"] != run["precision"]:
            raise self._journal.refusal(
                f"holds samples in {self._run['precision']}, and this run is in {run['precision']}",
                "Set jax_enable_x64 and full_precision as they were, or give another path.",
            )

    def _require_same_outputs(
        self, changed: list[str], has_version: bool, requests: Sequence[Task], probe: Probe
    ) -> None:
        """The simulator is not what it was. It may go on if it repeats a sample of each level."""
        what = ", ".join(changed[:3]) + ", ..." * (len(changed) > 3)

        def refusal(reason: str) -> ValueError:
            return self._journal.refusal(f"belongs to another model: {what} changed{reason}")

        if has_version and "version" in self._traits:
            raise refusal(f" from {self._traits['version']!r}")
        if not any(lane.records for lane in self._lanes):
            return
        checks = choose_checks(self._model, requests, self._raw_lanes())
        if checks is None:
            raise refusal("")
        tasks = {id(check.task): check.task for check in checks}
        batches = dict(zip(tasks, probe(list(tasks.values())), strict=True))
        for check in checks:
            if not check.is_met_by(batches[id(check.task)]):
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

    def _raw_lanes(self) -> Iterator[SavedLane]:
        def first_pieces(lane: _Lane) -> Iterator[Piece]:
            for _, _, offset in lane.records[:_SEARCHED_RECORDS]:
                yield from self._read(lane, offset)

        for lane in self._lanes:
            if not lane.description["summaries"]:
                job, design = self._jobs[lane.description["job"]]
                yield SavedLane(lane.description, job, design, first_pieces(lane))


def _has_failures(lane: _Lane, description: dict[str, Any], data: bytes) -> bool:
    if "failures" in description or lane.description["summaries"]:
        return "failures" in description
    return not np.isfinite(np.frombuffer(data, description["arrays"][0][0])).all()
