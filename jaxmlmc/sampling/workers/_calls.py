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

from jaxmlmc.model._external import ExternalModel, Fatal
from jaxmlmc.model._inputs import Level
from jaxmlmc.model._outputs import Layout, Name, by_name
from jaxmlmc.model._server import ServerFailure
from jaxmlmc.sampling._kernel import Job
from jaxmlmc.sampling._piece import NO_LAYOUT, Failure, Outcome, Piece, on_grid

_SCALAR = Layout(((None, ()),))
_LONGEST_TEXT = 500


@dataclasses.dataclass(frozen=True)
class Calls:
    """Samples of one level, with their inputs: an array for each, with a row per sample."""

    level: Level
    is_coarse: bool
    start: int
    count: int
    inputs: dict[str, np.ndarray]
    job: Job
    attempts: int

    def __call__(self, model: ExternalModel, allowance: float) -> Outcome:
        """Make the calls in order. None is begun once `allowance` seconds have passed."""
        with self.job.settings.applied():  # The simulator may use JAX itself.
            return self._make(model, allowance)

    def _make(self, model: ExternalModel, allowance: float) -> Outcome:
        simulate = _Simulator(model, self)
        rows: list[Any] = []
        failures, fatal, began = {}, None, time.perf_counter()
        try:
            for index in range(self.count):
                row = simulate(index)
                for _ in range(1, self.attempts):
                    if isinstance(row, Failure) or not np.isfinite(row).all():
                        row = simulate(index)
                if isinstance(row, Failure):
                    failures[self.start + index], row = row, None
                rows.append(row)
                if time.perf_counter() - began > allowance:
                    break
        except Fatal as error:
            fatal = error.error
        if not rows:
            return Outcome([], fatal)
        each, layout = on_grid((time.perf_counter() - began) / len(rows)), simulate.layout
        missing = math.nan if layout is _SCALAR else np.full(layout.width, np.nan)
        values = np.array([missing if row is None else row for row in rows] if failures else rows)
        values = values.reshape(len(rows), layout.width).T[None]
        names = frozenset(name for name, _ in layout.shapes)
        piece = Piece(self.start, len(rows), layout, names, each, 0, values, None, failures)
        return Outcome([piece], fatal)


class _Simulator:
    """From a sample's index to its row of outputs, which is a float if that is all there is."""

    def __init__(self, model: ExternalModel, calls: Calls) -> None:
        self._model, self._calls, self.layout = model, calls, NO_LAYOUT
        self._function = (model.coarse if calls.is_coarse else None) or model.simulate
        self._scalars = [(name, x) for name, x in calls.inputs.items() if x.ndim == 1]
        self._arrays = [(name, x) for name, x in calls.inputs.items() if x.ndim > 1]
        self._leaves, self._structure = jax.tree.flatten(calls.job.design)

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
        return inputs, jax.tree.unflatten(self._structure, leaves)

    def _flatten(self, output: Any) -> np.ndarray:
        try:
            named = _by_name(output)
            shapes = tuple([(name, x.shape) for name, x in named.items()])
            if self.layout is NO_LAYOUT:
                self.layout = self._first_layout(Layout(shapes))
            elif shapes != self.layout.shapes:
                require_steady(self.layout, Layout(shapes), self._calls.level)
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


def require_steady(layout: Layout, other: Layout, level: Level) -> None:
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
        by_name({k: named[k] if isinstance(x, list | tuple) else x for k, x in given.items()})
    return named


@functools.lru_cache(64)
def _in_order(names: tuple[Name, ...]) -> list[Name]:
    return sorted(names, key=str)


def _describe(error: BaseException) -> str:
    if isinstance(error, ServerFailure):
        return f"failed\n{error}"
    text = f"raised {type(error).__name__}\n{' '.join(str(error).split())[:_LONGEST_TEXT]}"
    if said := getattr(error, "stderr", None):  # A program that subprocess.run ran and captured.
        said = said.decode(errors="replace") if isinstance(said, bytes) else str(said)
        text += f" It said: {said.strip()[-_LONGEST_TEXT:]!r}"
    return text
