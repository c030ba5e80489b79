"""A worker's part for an external model: calling it, sample by sample. No JAX program runs here."""

import dataclasses
import functools
import math
import time
import traceback
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxmlmc._common.designs import fixed_leaves, thaw
from jaxmlmc.model._external import ExternalModel, Fatal
from jaxmlmc.model._inputs import Level
from jaxmlmc.model._outputs import Layout, Name, by_name
from jaxmlmc.model._server import ServerFailure
from jaxmlmc.sampling._chunk import NO_LAYOUT, Failure, SampleChunk, rounded_seconds
from jaxmlmc.sampling._kernel import Job
from jaxmlmc.sampling.workers._evaluator import WorkResult

_SCALAR = Layout(((None, ()),))
_LONGEST_TEXT = 500


@dataclasses.dataclass(frozen=True)
class SimulatorCalls:
    """A `WorkItem`: samples of one level, with an array for each input that has a row for each."""

    level: Level
    is_coarse: bool
    start: int
    count: int
    inputs: dict[str, np.ndarray]
    job: Job
    attempts: int

    def __call__(self, model: ExternalModel, time_limit: float) -> WorkResult:
        simulate = _Simulator(model, self)
        outcomes: list[Any] = []  # for each sample, its row or its `Failure`
        fatal = None
        began = time.perf_counter()
        try:
            with self.job.settings.applied_to_model():  # The simulator may use JAX itself.
                for index in range(self.count):
                    outcomes.append(self._attempt(simulate, index))
                    if time.perf_counter() - began > time_limit:
                        break
        except Fatal as error:
            fatal = error.error
        if not outcomes:
            return WorkResult([], fatal)
        seconds = time.perf_counter() - began
        return WorkResult([self._chunk(outcomes, simulate.layout, seconds)], fatal)

    def _attempt(self, simulate: "_Simulator", index: int) -> Any:
        outcome = simulate(index)
        for _ in range(self.attempts - 1):
            if not isinstance(outcome, Failure):
                outputs = np.atleast_1d(outcome)[: simulate.layout.output_width]
                if np.isfinite(outputs).all():  # A gradient that is not finite is not tried again.
                    break
            outcome = simulate(index)
        return outcome

    def _chunk(self, outcomes: list[Any], layout: Layout, seconds: float) -> SampleChunk:
        count = len(outcomes)
        raised = {self.start + k: x for k, x in enumerate(outcomes) if isinstance(x, Failure)}
        rows = outcomes
        if raised:
            missing = math.nan if layout is _SCALAR else np.full(layout.width, np.nan)
            rows = [missing if isinstance(x, Failure) else x for x in outcomes]
        return SampleChunk.from_values(
            self.start,
            values=np.array(rows).reshape(count, layout.width).T[None],
            layout=layout,
            random_outputs=frozenset(name for name, _ in layout.shapes),
            seconds=rounded_seconds(seconds / count) * count,
            raised=raised,
        )


class _Simulator:
    """From a sample's index to its row of outputs, which is a float if that is all there is."""

    def __init__(self, model: ExternalModel, calls: SimulatorCalls) -> None:
        self.layout = NO_LAYOUT  # until a call has returned
        self._model = model
        self._calls = calls
        self._function = model.simulate
        if calls.is_coarse and model.coarse is not None:
            self._function = model.coarse
        self._scalars = [(name, x) for name, x in calls.inputs.items() if x.ndim == 1]
        self._arrays = [(name, x) for name, x in calls.inputs.items() if x.ndim > 1]
        self._leaves, self._structure = jax.tree.flatten(calls.job.design)
        self._has_fixed_leaves = bool(fixed_leaves(calls.job.design))

    def __call__(self, index: int) -> Any:
        try:
            output = self._function(self._calls.level, *self._arguments(index))
            if self.layout is _SCALAR and isinstance(output, float):
                return output
            row = self._flatten(output)
            if self._calls.job.differentiate:
                return self._with_gradients(row, index)
            return float(row[0]) if self.layout is _SCALAR else row
        except Fatal:
            raise
        except (Exception, SystemExit) as error:
            return Failure(_describe(error), traceback.format_exc(limit=-12), error)

    def _arguments(self, index: int) -> tuple[dict[str, Any], Any]:
        """Copies, since a solver may well write into what it is given."""
        inputs = {name: column[index] for name, column in self._scalars}
        for name, column in self._arrays:
            inputs[name] = column[index].copy()
        leaves = [leaf.copy() if leaf.ndim else leaf[()] for leaf in self._leaves]
        design = jax.tree.unflatten(self._structure, leaves)
        return inputs, thaw(design) if self._has_fixed_leaves else design

    def _flatten(self, output: Any) -> np.ndarray:
        try:
            named = _by_name(output)
            shapes = tuple([(name, x.shape) for name, x in named.items()])
            if self.layout is NO_LAYOUT:
                self.layout = self._first_layout(Layout(shapes))
            elif shapes != self.layout.shapes:
                require_same_shapes(self.layout, Layout(shapes), self._calls.level)
        except (TypeError, ValueError) as error:
            raise Fatal(error) from None
        return np.concatenate([x.ravel() for x in named.values()], dtype=float)

    def _first_layout(self, layout: Layout) -> Layout:
        if not self._calls.job.differentiate:
            return _SCALAR if layout == _SCALAR else layout
        chosen = sorted({layout.resolve(name) for name in self._calls.job.differentiate}, key=str)
        return Layout(layout.shapes, tuple(chosen), sum(leaf.size for leaf in self._leaves))

    def _with_gradients(self, row: np.ndarray, index: int) -> np.ndarray:
        layout = self.layout
        if not np.isfinite(row).all():
            return np.concatenate([row, np.zeros(layout.width - len(row))])
        sizes = {name: math.prod(layout.shape(name)) for name in layout.differentiated}
        jacobians = self._model._jacobians(self._calls.level, *self._arguments(index), sizes)
        return np.concatenate([row, *map(np.ravel, jacobians)])


def require_same_shapes(layout: Layout, other: Layout, level: Level) -> None:
    if layout.shapes != other.shapes:
        raise ValueError(
            f"The output's shape changes between samples: level {level} returns {layout} for one, "
            f"and {other} for another. Return the same quantities for every sample."
        )


def _by_name(output: Any) -> dict[Name, np.ndarray]:
    """As `by_name`, but quicker, and a list will do for an array."""
    given = output if isinstance(output, Mapping) else {None: output}
    named = {name: np.asarray(given[name]) for name in _in_order(tuple(given))}
    if not named or any(x.dtype.kind not in "biuf" or not x.size for x in named.values()):
        # Let `by_name` raise its error, about the type that the user returned.
        by_name({k: named[k] if isinstance(x, list | tuple) else x for k, x in given.items()})
    return named


@functools.lru_cache(64)
def _in_order(names: tuple[Name, ...]) -> list[Name]:
    return sorted(names, key=str)


def _describe(error: BaseException) -> str:
    """The `Failure.text` of an exception."""
    if isinstance(error, ServerFailure):
        return f"failed\n{error}"
    text = f"raised {type(error).__name__}\n{' '.join(str(error).split())[:_LONGEST_TEXT]}"
    if said := getattr(error, "stderr", None):  # A program that subprocess.run ran and captured.
        said = said.decode(errors="replace") if isinstance(said, bytes) else str(said)
        text += f" It said: {said.strip()[-_LONGEST_TEXT:]!r}"
    return text
