"""Evaluating a range of samples: one compiled program for each group of levels."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmlmc.model._model import BaseModel
from jaxmlmc.model._outputs import Layout, Name
from jaxmlmc.sampling import _random
from jaxmlmc.sampling._blocks import power_below
from jaxmlmc.sampling._compile import Once, Settings, compile_for
from jaxmlmc.sampling._memory import aligned_empty, keep_freed_memory
from jaxmlmc.sampling._program import Group, Program, draw_noise, noise_key, realise


class Source(Protocol):
    """Points that replace random ones, such as a Sobol set. Hashable, with a stable repr."""

    @property
    def replicates(self) -> int:
        """Sample i belongs to replicate i mod this. Replicates are independent of each other."""

    def noise(
        self, model: BaseModel, group: Group, words: tuple[int, int], start: int, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Standard normals and uniforms of shape (size, count), as `model._noise_sizes` asks."""


@dataclasses.dataclass(frozen=True)
class Stream:
    """An endless row of samples of a group of levels, independent of every other stream."""

    group: Group
    source: Source | None = None


@dataclasses.dataclass(frozen=True)
class Job:
    """What all samples of one estimate share, other than the model."""

    words: tuple[int, int]
    design: Any
    settings: Settings
    differentiate: tuple[Name, ...] = ()

    @classmethod
    def create(
        cls, key: Any, design: Any, differentiate: tuple[Name, ...] = (), precision: Any = None
    ) -> "Job":
        """`precision` is the type of the design's floats, by default JAX's."""
        settings, words = Settings.current(), _random.key_words(key)
        leaves = jax.tree.leaves(design)
        if any(isinstance(x, jax.core.Tracer) for x in (words, *leaves)):
            raise TypeError(
                "An adaptive estimate cannot run under jit, vmap or grad. Use sample() with a "
                "fixed plan there, or estimate Gradient(statistic)."
            )
        if differentiate and not leaves:
            raise ValueError("Gradient is taken with respect to the design, so pass design=...")

        def to_host(leaf: Any) -> np.ndarray:
            array = np.asarray(leaf)
            if array.dtype.kind not in "biufc":
                raise TypeError(
                    f"The design may hold only numbers and arrays, not {leaf!r}. Let simulate "
                    "close over settings of other types."
                )
            is_float = differentiate or array.dtype.kind == "f"
            if is_float:
                return array.astype(precision or settings.dtype)
            return array.astype(jax.dtypes.canonicalize_dtype(array.dtype))

        return cls(words, jax.tree.map(to_host, design), settings, differentiate)


@dataclasses.dataclass(frozen=True)
class Evaluation:
    """Outputs of shape (members, width, samples), and the time that `evaluated` samples took."""

    values: np.ndarray
    seconds: float
    evaluated: int


class Kernel:
    """A compiled program that evaluates up to `chunk` samples a call, in blocks of `block`.

    The number of blocks, the noise and the design are arguments, so it never recompiles.
    """

    def __init__(self, model: BaseModel, stream: Stream, job: Job) -> None:
        self._program = program = Program(model, stream.group, job.design, job.differentiate)
        self.layout: Layout = program.layout
        self.block, self.random_outputs = program.block, program.random_outputs
        self._given = stream.source is not None
        self._sizes = model._noise_sizes(stream.group) if self._given else program.sizes
        self._buffer = _random.buffer_size(max(self._sizes) * self.block)
        widest = max(*self._sizes, self.layout.width * len(stream.group))
        fitting = power_below(_random.buffer_size() // (widest * self.block))
        # A costly model has small blocks. Short calls keep it responsive and the cores balanced.
        self._blocks = min(fitting, max(self.block // 4, 1))
        self.chunk = self._blocks * self.block
        self.compiled = Once(lambda: self._compile(job))

    def evaluate(self, stream: Stream, job: Job, start: int, count: int) -> Evaluation:
        """`count` samples from `start`, within one chunk. Call it with `job.settings` applied."""
        run, blocks = self.compiled(), -(-count // self.block)
        began = time.perf_counter()
        noise = self.noise(stream, job, start, count)
        values = np.asarray(run(noise, np.int32(blocks), job.design))[..., :count]
        return Evaluation(values, time.perf_counter() - began, blocks * self.block)

    def noise(self, stream: Stream, job: Job, start: int, count: int) -> list[Any]:
        """The program's buffers of normals and of uniforms, for these samples."""
        if stream.source is None:
            return self._draw(stream, job, start, -(-count // self.block))
        points = stream.source.noise(self._program.model, stream.group, job.words, start, count)
        return [self._arrange(each, job) if len(each) else None for each in points]

    def _draw(self, stream: Stream, job: Job, start: int, blocks: int) -> list[Any]:
        def buffer(size: int, normal: bool) -> Array:
            key = noise_key(job.words, stream.group, normal, start)
            return _random.fill(key, start, blocks, size, self.block, self._buffer, normal)

        kinds = zip(self._sizes, (True, False), strict=True)
        return [buffer(size, normal) if size else None for size, normal in kinds]

    def _arrange(self, points: np.ndarray, job: Job) -> np.ndarray:
        arranged = aligned_empty((self._blocks, len(points), self.block), job.settings.dtype)
        whole, rest = divmod(points.shape[1], self.block)
        head = points[:, : whole * self.block].reshape(len(points), whole, self.block)
        arranged[:whole] = head.transpose(1, 0, 2)
        if rest:
            arranged[whole] = 0.5
            arranged[whole, :, :rest] = points[:, whole * self.block :]
        return arranged.ravel()

    def function(self, job: Job) -> tuple[Callable[..., Array], list[Any]]:
        """The program `run(noise, blocks, design)`, and the shapes of its noise."""
        dtypes = [job.settings.dtype] * 2 if self._given else [np.float32, np.uint32]

        def block_of(buffer: Array | None, size: int, dtype: Any, index: Array) -> Array:
            if buffer is None:
                return jnp.zeros((0, self.block), dtype)
            flat = lax.dynamic_slice_in_dim(buffer, index * size * self.block, size * self.block)
            return flat.reshape(size, self.block)

        def run(noise: list[Any], blocks: Array, design: Any) -> Array:
            def step(index: Array, values: Array) -> Array:
                parts = zip(noise, self._sizes, dtypes, strict=True)
                normals, uniforms = (block_of(*part, index) for part in parts)
                row = 0
                # Piece by piece, since a concatenation would keep the last loops from vectorising.
                for piece in self._program(normals, uniforms, design):
                    corner = np.int32(row), index * self.block
                    values = lax.dynamic_update_slice(values, piece, corner)
                    row += len(piece)
                return values

            members, width = len(self._program.group), self.layout.width
            empty = jnp.zeros((members * width, self.chunk), float)
            return lax.fori_loop(jnp.int32(0), blocks, step, empty).reshape(members, width, -1)

        noise = [
            jax.ShapeDtypeStruct((size * self.chunk if self._given else self._buffer,), dtype)
            if size
            else None
            for size, dtype in zip(self._sizes, dtypes, strict=True)
        ]
        return run, noise

    def warm_up(self, job: Job) -> None:
        """Compile the generator, so that no timing includes it."""
        if not self._given:
            self._draw(Stream(self._program.group), job, 0, 0)

    def _compile(self, job: Job) -> Any:
        run, noise = self.function(job)
        keep_freed_memory()
        with job.settings.applied():
            compiled = compile_for(run, noise, np.int32(0), job.design)
            self.warm_up(job)
        return compiled


class SplitKernel(Kernel):
    """A group that runs each member's own kernel on the group's noise.

    A level then compiles once, however many multi-index differences or model groups it is in.
    """

    def __init__(
        self, model: BaseModel, stream: Stream, job: Job, find: Callable[..., Any] | None = None
    ) -> None:
        find = find or kernel_for
        self._members = [find(model, Stream((x,), stream.source), job) for x in stream.group]
        self.layout = self._members[0].layout
        for level, member in zip(stream.group, self._members, strict=True):
            self.layout.require_same(member.layout, stream.group[0], level)
        self.random_outputs = set().union(*(member.random_outputs for member in self._members))
        self.block = min(member.block for member in self._members)
        self.chunk = min(member.chunk for member in self._members)
        self.compiled = Once(lambda: [member.compiled() for member in self._members])

    @staticmethod
    def suits(model: BaseModel, group: Group) -> bool:
        """Whether the group is more than a multilevel pair, and its members take the same noise."""
        if len(group) < 2 or (len(group) == 2 and isinstance(group[0], int)):
            return False
        sizes = model._noise_sizes(group)
        return model._couples_any_levels and all(model._noise_sizes([x]) == sizes for x in group)

    def evaluate(self, stream: Stream, job: Job, start: int, count: int) -> Evaluation:
        parts = [member.evaluate(stream, job, start, count) for member in self._members]
        evaluated = min(part.evaluated for part in parts)
        seconds = evaluated * sum(part.seconds / part.evaluated for part in parts)
        return Evaluation(np.concatenate([part.values for part in parts]), seconds, evaluated)


def kernel_for(model: BaseModel, stream: Stream, job: Job) -> Kernel:
    """The model's kernel for this kind of stream and design, traced on first use."""
    leaves, structure = jax.tree.flatten(job.design)
    kind = (stream.group, stream.source is None, job.settings, job.differentiate, structure)
    signature = (*kind, *((leaf.shape, leaf.dtype) for leaf in leaves))

    def trace() -> Kernel:
        with job.settings.applied():
            build = SplitKernel if SplitKernel.suits(model, stream.group) else Kernel
            return build(model, stream, job)

    if signature not in model._kernels:
        model._kernels.setdefault(signature, Once(trace))
    return model._kernels[signature]()


def inputs_of(model: BaseModel, stream: Stream, job: Job, start: int, count: int) -> list[Any]:
    """Each member's inputs for a range of samples, on the host, with the sample axis last."""
    with job.settings.applied():
        if stream.source is None:
            keys = [noise_key(job.words, stream.group, kind, start) for kind in (True, False)]
            samples = np.uint32(start % 2**32) + np.arange(count, dtype=np.uint32)
            noise: Any = draw_noise(model, stream.group, keys, jnp.asarray(samples))
        else:
            noise = stream.source.noise(model, stream.group, job.words, start, count)
        return jax.device_get(realise(model, stream.group, *map(jnp.asarray, noise)))
