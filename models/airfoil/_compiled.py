"""A `jit` that compiles the solver in half the time when it is called on plain values."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import jax

# The solver is many small kernels. XLA's older emitters compile those faster, and no kernel is
# large enough to gain from being split across cores.
CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}


def jit_by_level(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit` with a static keyword `level`.

    JAX takes compiler options only for an outermost program, so traced calls go without them.
    """
    jitted, programs = jax.jit(function, static_argnames="level"), {}

    def call(*arguments: Any, level: int) -> Any:
        leaves = jax.tree.leaves(arguments)
        if jax.default_backend() != "cpu" or any(isinstance(x, jax.core.Tracer) for x in leaves):
            return jitted(*arguments, level=level)
        signature = level, *map(jax.typeof, leaves)
        if signature not in programs:
            lowered = jitted.lower(*arguments, level=level)
            with suppress(jax.errors.JaxRuntimeError):  # XLA renames its options now and then
                programs[signature] = lowered.compile(CPU_OPTIONS)
            if signature not in programs:
                programs[signature] = lowered.compile()
        return programs[signature](*arguments)

    return call
