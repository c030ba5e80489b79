"""A new multilevel batch for each step of a compiled loop."""

import collections
import concurrent.futures
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaxmlmc._common.compiler import OLDER_EMITTERS, compile_with
from jaxmlmc._common.types import Design, Key
from jaxmlmc.methods.core._plan import SamplePlan
from jaxmlmc.model._model import BaseModel
from jaxmlmc.sampling import _blocks, _random
from jaxmlmc.sampling._compile import on_cpu
from jaxmlmc.sampling._kernel import Job
from jaxmlmc.sampling._program import Program, drawn_sizes, noise_key
from jaxmlmc.sampling._runner import threads
from jaxmlmc.sampling._samples import Samples
from jaxmlmc.sampling._settings import Settings
from jaxmlmc.sampling._watch import watch_of

_KEPT_PROGRAMS = 8
_programs: collections.OrderedDict[Hashable, "concurrent.futures.Future[Any]"] = (
    collections.OrderedDict()
)


class BatchSampler:
    """The samples of a multilevel plan, traced. Step k of a key gets the k-th such batch."""

    def __init__(self, model: BaseModel, plan: SamplePlan, design: Design) -> None:
        self._model = model
        self._plan = plan
        job = Job.create(0, design)
        with job.settings.applied(), watch_of(model).tracing():
            self._programs = [Program(model, g, job.design, job.settings) for g in plan.groups]

    def keys(self, key: Key) -> np.ndarray:
        """A key in the form that a call takes."""
        words = _random.key_words(key)
        groups = self._plan.groups
        return np.array([[noise_key(words, g, normal) for normal in (True, False)] for g in groups])

    def __call__(self, keys: Array, step: Array, design: Design) -> Samples:
        """`design` is frozen."""
        fine, coarse = [], []
        for program, count, own in zip(self._programs, self._plan.samples, keys, strict=True):
            normals, words = _noise(own, step, drawn_sizes(self._model, program.group), count)
            rows = iter(program(normals, words, design))
            members = []
            for _ in program.group:
                shapes = program.layout.shapes
                named = {name: next(rows).T.reshape(count, *shape) for name, shape in shapes}
                members.append(named.get(None, named))
            fine.append(members[0])
            coarse.append(members[1] if len(members) > 1 else None)
        return Samples(tuple(fine), tuple(coarse))


@functools.partial(jax.jit, static_argnums=(2, 3))
def _noise(keys: Array, step: Array, sizes: tuple[int, int], count: int) -> tuple[Array, Array]:
    """A step's normals and words. The step enters the key, so that no counter runs over."""
    counter, samples = step.astype(jnp.uint32)[None], lax.iota(jnp.uint32, count)
    drawn = []
    for key, size, normal in zip(keys, sizes, (True, False), strict=True):
        moved = jnp.concatenate(_random.threefry(key, counter, 0 * counter))
        drawn.append(_random.draw(moved, samples, lax.iota(jnp.uint32, size)[:, None], normal))
    # Without the barrier, XLA would draw the noise again for each of its uses.
    noise: tuple[Array, Array] = lax.optimization_barrier(tuple(drawn))
    return noise


class CachedProgram:
    """A function that is traced at once, and compiled when needed, unless an equal trace was.

    Attributes:
        digest: Of the trace. Equal digests mean equal results.
    """

    def __init__(self, function: Callable[..., Any], *examples: Any) -> None:
        self._traced, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
        self._structure: Any = jax.tree.structure(shapes)
        self._examples = jax.tree.leaves(examples)
        self.digest = _blocks.digest(self._traced)

    def begin(self) -> "concurrent.futures.Future[Any]":
        """Have it compiled in the background."""
        label = self.digest, Settings.current().options
        compiling = _programs.pop(label, None)
        if compiling is None or (compiling.done() and compiling.exception()):
            lowered = jax.jit(core.jaxpr_as_fun(self._traced)).lower(*self._examples)
            options = OLDER_EMITTERS if on_cpu() else {}
            compiling = threads("compiler").submit(compile_with, lowered, options)
        _programs[label] = compiling
        if len(_programs) > _KEPT_PROGRAMS:
            _programs.popitem(last=False)
        return compiling

    def finish(self) -> Callable[..., Any]:
        """The compiled function."""
        compiled = self.begin().result()
        return lambda *arguments: self._structure.unflatten(compiled(*jax.tree.leaves(arguments)))
