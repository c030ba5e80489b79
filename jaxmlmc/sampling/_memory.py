"""Host buffers that pass to JAX without a copy or a page fault."""

import functools
import math
from typing import Any

import numpy as np


def aligned_empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An empty array that JAX can adopt without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + 64, np.uint8)
    offset = -memory.ctypes.data % 64
    return memory[offset : offset + size].view(dtype).reshape(shape)


@functools.cache
def keep_freed_memory() -> None:
    """Stop glibc from returning each call's buffers to the system, only to fault them in again.

    It raises its thresholds to the largest block that it has seen freed. This one is never touched.
    """
    np.empty(24 * 2**20, np.uint8)
