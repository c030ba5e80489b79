"""Evaluating a range of samples: one compiled program for each group of levels."""

import dataclasses
import math
import time
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmlmc._common.designs import freeze
from jaxmlmc.model._model import BaseModel
from jaxmlmc.model._outputs import Layout, Name
from jaxmlmc.sampling import _random
from jaxmlmc.sampling._blocks import power_below
from jaxmlmc.sampling._chunk import SampleChunk, stacked
from jaxmlmc.sampling._compile import Once, compile_for
from jaxmlmc.sampling._memory import aligned_empty, keep_freed_memory
from jaxmlmc.sampling._program import Group, Program, draw_noise, noise_key, realise
from jaxmlmc.sampling._settings import Settings
from jaxmlmc.sampling._watch import watch_of


class Source(Protocol):
    """Points that replace random ones, such as a Sobol set. Hashable, with a stable repr."""

    @property
    def replicates(self) -> int:
        """Sample i belongs to replicate i mod this. Replicates are independent of each other.

        With 0, errors are worked out as if all samples were.
        """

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
    """What all samples of one estimate share, other than the model.

    Attributes:
        words: The key, as two words of 32 bits.
        design: Frozen, with NumPy arrays as its leaves.
        settings: The caller's JAX settings.
        differentiate: The outputs whose gradient by the design is wanted.
    """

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
        design = freeze(design)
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
            if differentiate or array.dtype.kind == "f":
                return array.astype(precision or settings.dtype)
            return array.astype(jax.dtypes.canonicalize_dtype(array.dtype))

        return cls(words, jax.tree.map(to_host, design), settings, differentiate)


class Kernel(Protocol):
    """Evaluates ranges of samples of one kind of stream, for any key and any value of the design.

    Attributes:
        layout: Where each output lies.
        random_outputs: The outputs that depend on the inputs.
        block: How many samples are evaluated together, so that fewer take no less time.
        chunk_size: The most samples of one call. It is a multiple of `block`.
        compiled: Calling it compiles what is needed, unless that has been done.
    """

    layout: Layout
    random_outputs: frozenset[Name]
    block: int
    chunk_size: int
    compiled: Once[Any]

    def evaluate(self, stream: Stream, job: Job, start: int, count: int) -> SampleChunk:
        """At most `chunk_size` samples from `start`, raw. Call it with `job.settings` applied."""


class GroupKernel:
    """A `Kernel` with one compiled program for the whole group, which loops over blocks.

    The number of blocks, the noise and the design are arguments, so it never recompiles.

    Attributes:
        digest: Kernels of one signature with equal digests give the same samples.
    """

    def __init__(self, model: BaseModel, stream: Stream, job: Job) -> None:
        self._program = Program(model, stream.group, job.design, job.settings, job.differentiate)
        self.digest = self._program.digest()
        self.layout = self._program.layout
        self.random_outputs = self._program.random_outputs
        self.block = self._program.block
        self._has_source = stream.source is not None
        # How many normals and how many uniforms a sample takes.
        self._sizes = model._noise_sizes(stream.group) if self._has_source else self._program.sizes
        self._buffer_size = _random.buffer_size(max(self._sizes) * self.block)
        widest = max(*self._sizes, self.layout.width * len(stream.group))
        blocks_that_fit = power_below(_random.buffer_size() // (widest * self.block))
        # A costly model has small blocks. Short calls keep it responsive and the cores balanced.
        self._most_blocks = min(blocks_that_fit, max(self.block // 4, 1))
        self.chunk_size = self._most_blocks * self.block
        self.compiled: Once[Any] = Once(lambda: self._compile(job))

    def evaluate(self, stream: Stream, job: Job, start: int, count: int) -> SampleChunk:
        run = self.compiled()
        blocks = math.ceil(count / self.block)
        began = time.perf_counter()
        noise = self.noise(stream, job, start, count)
        values = np.asarray(run(noise, np.int32(blocks), job.design))[..., :count]
        seconds = time.perf_counter() - began
        padding = blocks * self.block - count
        return SampleChunk.from_values(
            start, values, self.layout, self.random_outputs, seconds, padding
        )

    def noise(self, stream: Stream, job: Job, start: int, count: int) -> list[Any]:
        """The program's buffers of normals and of uniforms. One that it does not need is None."""
        if stream.source is None:
            return self._draw(job, stream.group, start, math.ceil(count / self.block))
        points = stream.source.noise(self._program.model, stream.group, job.words, start, count)
        return [self._in_blocks(each, job) if len(each) else None for each in points]

    def function(self, job: Job) -> tuple[Callable[..., Array], list[Any]]:
        """The program `run(noise, blocks, design)`, and the shapes of its noise."""
        dtypes = [job.settings.dtype] * 2 if self._has_source else [np.float32, np.uint32]

        def block_of(buffer: Array | None, size: int, dtype: Any, index: Array) -> Array:
            if buffer is None:
                return jnp.zeros((0, self.block), dtype)
            flat = lax.dynamic_slice_in_dim(buffer, index * size * self.block, size * self.block)
            return flat.reshape(size, self.block)

        def run(noise: list[Any], blocks: Array, design: Any) -> Array:
            def step(index: Array, values: Array) -> Array:
                normals = block_of(noise[0], self._sizes[0], dtypes[0], index)
                uniforms = block_of(noise[1], self._sizes[1], dtypes[1], index)
                row = 0
                # One by one, since a concatenation would keep the last loops from vectorising.
                for output in self._program(normals, uniforms, design):
                    corner = np.int32(row), index * self.block
                    values = lax.dynamic_update_slice(values, output, corner)
                    row += len(output)
                return values

            members, width = len(self._program.group), self.layout.width
            empty = jnp.zeros((members * width, self.chunk_size), float)
            return lax.fori_loop(jnp.int32(0), blocks, step, empty).reshape(members, width, -1)

        shapes = []
        for size, dtype in zip(self._sizes, dtypes, strict=True):
            length = size * self.chunk_size if self._has_source else self._buffer_size
            shapes.append(jax.ShapeDtypeStruct((length,), dtype) if size else None)
        return run, shapes

    def warm_up(self, job: Job) -> None:
        """Compile the generator, so that no timing includes it."""
        if not self._has_source:
            self._draw(job, self._program.group, start=0, blocks=0)

    def _draw(self, job: Job, group: Group, start: int, blocks: int) -> list[Any]:
        def buffer(size: int, normal: bool) -> Array | None:
            if not size:
                return None
            key = noise_key(job.words, group, normal, start)
            return _random.fill(key, start, blocks, size, self.block, self._buffer_size, normal)

        return [buffer(self._sizes[0], normal=True), buffer(self._sizes[1], normal=False)]

    def _in_blocks(self, points: np.ndarray, job: Job) -> np.ndarray:
        """Points of shape (size, samples), as a flat buffer of shape (blocks, size, block)."""
        arranged = aligned_empty((self._most_blocks, len(points), self.block), job.settings.dtype)
        whole, rest = divmod(points.shape[1], self.block)
        head = points[:, : whole * self.block].reshape(len(points), whole, self.block)
        arranged[:whole] = head.transpose(1, 0, 2)
        if rest:
            arranged[whole] = 0.5  # Padding that will do as a normal and as a uniform.
            arranged[whole, :, :rest] = points[:, whole * self.block :]
        return arranged.ravel()

    def _compile(self, job: Job) -> Any:
        run, noise = self.function(job)
        keep_freed_memory()
        with job.settings.applied():
            compiled = compile_for(run, noise, np.int32(0), job.design)
            self.warm_up(job)
        return compiled


class SplitKernel:
    """A `Kernel` that runs each member's own kernel on the group's noise.

    A level then compiles once, however many multi-index differences or model groups it is in.
    """

    def __init__(self, group: Group, members: Sequence[Kernel]) -> None:
        self._members = members
        self.layout = members[0].layout
        for level, member in zip(group, members, strict=True):
            self.layout.require_same(member.layout, group[0], level)
        self.random_outputs = frozenset(name for each in members for name in each.random_outputs)
        self.block = min(member.block for member in members)
        self.chunk_size = min(member.chunk_size for member in members)
        self.compiled: Once[Any] = Once(lambda: [member.compiled() for member in members])

    def evaluate(self, stream: Stream, job: Job, start: int, count: int) -> SampleChunk:
        chunks = [member.evaluate(stream, job, start, count) for member in self._members]
        padding = min(chunk.padding for chunk in chunks)
        seconds = (count + padding) * sum(chunk.seconds_each for chunk in chunks)
        return stacked(chunks, seconds, padding)


def member_streams(stream: Stream) -> list[Stream]:
    """A stream like this one for each of its levels alone."""
    return [Stream((level,), stream.source) for level in stream.group]


def kernel_for(model: BaseModel, stream: Stream, job: Job) -> Kernel:
    """The model's kernel for this kind of stream and design, traced on first use.

    It follows the model as it was at the last `Runner.refresh`.
    """
    leaves, structure = jax.tree.flatten(job.design)
    kind = (stream.group, stream.source is None, job.settings, job.differentiate, structure)
    signature = (*kind, *((leaf.shape, leaf.dtype) for leaf in leaves))

    def trace() -> Kernel:
        with job.settings.applied():
            if _should_split(model, stream.group):
                members = [kernel_for(model, each, job) for each in member_streams(stream)]
                return SplitKernel(stream.group, members)
            watch = watch_of(model)
            with watch.tracing():
                kernel = GroupKernel(model, stream, job)
        earlier: GroupKernel | None = watch.latest.get(signature)
        if earlier is not None and earlier.digest == kernel.digest:
            return earlier
        watch.latest[signature] = kernel
        return kernel

    traced: Once[Kernel] | None = model._kernels.get(signature)
    if traced is None:
        traced = model._kernels.setdefault(signature, Once(trace))  # Another thread may be first.
    return traced()


def _should_split(model: BaseModel, group: Group) -> bool:
    """Whether the group is more than a multilevel pair, and its members take the same noise."""
    is_multilevel_pair = len(group) == 2 and isinstance(group[0], int)
    if len(group) == 1 or is_multilevel_pair or not model._couples_any_levels:
        return False
    sizes = model._noise_sizes(group)
    return all(model._noise_sizes([level]) == sizes for level in group)


def inputs_of(model: BaseModel, stream: Stream, job: Job, sample: int) -> list[dict[str, Any]]:
    """Each member's inputs for one sample, on the host."""
    noise: Any
    with job.settings.applied():
        if stream.source is None:
            keys = [noise_key(job.words, stream.group, normal, sample) for normal in (True, False)]
            counter = np.array([sample % 2**32], np.uint32)
            noise = draw_noise(model, stream.group, keys, jnp.asarray(counter))
        else:
            noise = stream.source.noise(model, stream.group, job.words, sample, 1)
        members = jax.device_get(realise(model, stream.group, *map(jnp.asarray, noise)))
    return [{name: value[..., 0] for name, value in inputs.items()} for inputs in members]
