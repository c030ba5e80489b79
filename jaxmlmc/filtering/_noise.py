"""The random numbers of a block of particles, and the coupled inputs made from them."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmlmc.model._model import Model
from jaxmlmc.sampling._program import realise
from jaxmlmc.sampling._random import buffer_size, fill, subkey

Key = tuple[int, int]
Slot = tuple[Array, Any] | None  # a buffer that serves several blocks, and where one begins
Buffers = tuple[Slot, Slot]


def derive(key: Key, *label: Any) -> Key:
    """An independent key for each label."""
    first, second = subkey(key, label).tolist()
    return first, second


class Noise:
    """Inputs for `count` particles on a group of levels, and `extra` standard normals for each."""

    def __init__(
        self, inputs: Mapping[str, Any], levels: tuple[int, ...], count: int, extra: int = 0
    ) -> None:
        # A model knows how to couple its inputs. This one is never evaluated.
        self._model = Model(lambda level, inputs, design: 0.0, inputs)
        self._levels, self._count, self._extra = levels, count, extra
        self._lanes = 1 << (count - 1).bit_length()
        normals, words = self._model._noise_sizes(levels)
        self.sizes = (normals + extra, words)

    def stream(self, key: Key, blocks: int) -> Iterator[Buffers]:
        """The raw normals and words of so many blocks, one block at a time."""
        normals = self._slots(key, blocks, self.sizes[0], True)
        return zip(normals, self._slots(key, blocks, self.sizes[1], False), strict=True)

    def _slots(self, key: Key, blocks: int, entries: int, normal: bool) -> Iterator[Slot]:
        if not entries:
            yield from [None] * blocks
            return
        numbers = entries * self._lanes
        size = buffer_size(numbers)
        for first in range(0, blocks, size // numbers):
            count, stream = min(size // numbers, blocks - first), subkey(key, (normal, first))
            buffer = fill(stream, 0, count, entries, self._lanes, size, normal)
            yield from ((buffer, np.int32(slot * numbers)) for slot in range(count))

    def unpack(self, buffers: Buffers) -> tuple[list[Any], Array]:
        """Each level's inputs and the extra normals, with the particles last. It can be traced."""
        normals = self._rows(buffers[0], self.sizes[0], jnp.float32)
        words = self._rows(buffers[1], self.sizes[1], jnp.uint32)
        inputs = realise(self._model, self._levels, normals[self._extra :], words)
        return inputs, normals[: self._extra].astype(float)

    def example(self) -> dict[str, Array]:
        """One particle's inputs on the first level, for finding shapes."""
        inputs, _ = self.unpack((None, None))
        return {name: values[..., 0] for name, values in inputs[0].items()}

    def _rows(self, slot: Slot, entries: int, dtype: Any) -> Array:
        if slot is None:
            return jnp.zeros((entries, self._count), dtype)
        block = lax.dynamic_slice_in_dim(*slot, entries * self._lanes)
        return block.reshape(entries, self._lanes)[:, : self._count]
