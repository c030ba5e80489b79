"""One program over several devices, each of which evaluates its own part of a range of samples."""

import functools
import time
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding

from jaxmlmc.model._model import BaseModel
from jaxmlmc.sampling._compile import Once, compile_for
from jaxmlmc.sampling._kernel import Evaluation, Job, Kernel, SplitKernel, Stream, kernel_for

Devices = tuple[Any, ...]


class ShardedKernel:
    """A kernel's program under `shard_map`. It compiles once, and devices exchange nothing."""

    def __init__(self, kernel: Kernel, job: Job, devices: Devices) -> None:
        self._kernel, self._devices = kernel, devices
        self.layout, self.random_outputs = kernel.layout, kernel.random_outputs
        self.block, self.chunk = kernel.block * len(devices), kernel.chunk * len(devices)
        self._mesh = Mesh(np.array(devices), ("samples",))
        self._split = NamedSharding(self._mesh, PartitionSpec("samples"))
        self.compiled = Once(lambda: self._compile(job))

    def evaluate(self, stream: Stream, job: Job, start: int, count: int) -> Evaluation:
        """As `Kernel.evaluate`. The seconds are those of all devices together."""
        run, block = self.compiled(), self._kernel.block
        began, share = time.perf_counter(), -(-count // self.block) * block
        counts = np.clip(count - share * np.arange(len(self._devices)), 0, share)
        blocks, shards = -(-counts // block), []
        for k, device in enumerate(self._devices):
            with jax.default_device(device):
                # A device without samples runs no block, so any noise will do for it.
                first, own = (start + k * share, int(counts[k])) if counts[k] else (start, 1)
                shards.append(jax.device_put(self._kernel.noise(stream, job, first, own), device))
        noise = jax.tree.map(self._assemble, *shards)
        parts = np.asarray(run(noise, blocks.astype(np.int32), job.design))
        values = np.concatenate([x[..., :n] for x, n in zip(parts, counts, strict=True)], axis=-1)
        seconds = (time.perf_counter() - began) * np.count_nonzero(counts)
        return Evaluation(values, float(seconds), int(blocks.sum()) * block)

    def _assemble(self, *shards: jax.Array) -> jax.Array:
        shape = (len(shards) * len(shards[0]), *shards[0].shape[1:])
        return jax.make_array_from_single_device_arrays(shape, self._split, list(shards))

    def _compile(self, job: Job) -> Any:
        run, noise = self._kernel.function(job)
        count, split = len(self._devices), self._split

        def on_one_device(noise: Any, blocks: jax.Array, design: Any) -> jax.Array:
            return run(noise, blocks[0], design)[None]

        def spread(shape: tuple[int, ...], dtype: Any) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct((count * shape[0], *shape[1:]), dtype, sharding=split)

        sharded = jax.shard_map(
            on_one_device,
            mesh=self._mesh,
            in_specs=(split.spec, split.spec, PartitionSpec()),
            out_specs=split.spec,
            check_vma=False,  # The user's loops know nothing of the mesh.
        )
        with job.settings.applied():
            noise = jax.tree.map(lambda x: spread(x.shape, x.dtype), noise)
            compiled = compile_for(sharded, noise, spread((1,), np.int32), job.design)
            for device in self._devices:
                with jax.default_device(device):
                    self._kernel.warm_up(job)
        return compiled


def kernel_on(
    model: BaseModel, stream: Stream, job: Job, devices: Devices
) -> Kernel | ShardedKernel:
    """The model's kernel on these devices. With none, it runs on JAX's default device."""
    kernel = kernel_for(model, stream, job)
    if not devices:
        return kernel
    if (kernel, devices) not in model._kernels:
        made = (
            SplitKernel(model, stream, job, functools.partial(kernel_on, devices=devices))
            if isinstance(kernel, SplitKernel)
            else ShardedKernel(kernel, job, devices)
        )
        model._kernels.setdefault((kernel, devices), made)
    return model._kernels[kernel, devices]


def default_devices() -> Devices:
    """All of this process's devices if it has several, unless the user has chosen one."""
    devices = tuple(jax.local_devices())
    return devices if len(devices) > 1 and jax.config.jax_default_device is None else ()  # type: ignore[attr-defined]


def devices_in(executor: Any) -> Devices | None:
    """The devices that the argument `executor` names. None if it is something else."""
    if isinstance(executor, Mesh):
        executor = list(executor.local_devices)
    elif isinstance(executor, Sharding):
        executor = sorted(executor.addressable_devices, key=lambda device: device.id)
    listed = executor if isinstance(executor, Sequence) else [executor]
    if listed and all(isinstance(each, jax.Device) for each in listed):
        return tuple(dict.fromkeys(listed))
    return None
