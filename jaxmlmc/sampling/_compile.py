"""Ahead-of-time compilation, with the options that suit many small programs on a CPU."""

import contextlib
import dataclasses
import functools
import re
import threading
from collections.abc import Callable, Iterator
from typing import Any, Generic, TypeVar

import jax
import numpy as np

T = TypeVar("T")

_CPU_OPTIONS: dict[str, Any] = {
    # Each core has a thread of ours already, so splitting one loop across cores only adds waits.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
# For the library's own programs, XLA's older emitters compile in half the time, and they vectorise
# reductions. Users' programs keep the default ones, which have fewer slow cases, unless they are so
# large that compiling them would take minutes and gigabytes.
_LIGHT_CPU_OPTIONS = {**_CPU_OPTIONS, "xla_cpu_use_fusion_emitters": False}
_LARGE_PROGRAM = 2500  # operations

# 512-bit vectors are up to twice as fast, but with them jaxlib 0.10 returns zeros for half of the
# lanes of arctan. So they serve only programs made of these basic operations.
_SAFE_WHEN_WIDE = frozenset(
    """abs add and bitcast_convert broadcast_in_dim case clamp compare concatenate constant convert
    divide dot_general dynamic_slice dynamic_update_slice exponential floor gather iota is_finite
    log maximum minimum multiply negate not or pad reduce remainder reshape return reverse scatter
    select shift_left shift_right_arithmetic shift_right_logical sign slice sqrt square subtract
    transpose while xor""".split()  # noqa: SIM905
)


@dataclasses.dataclass(frozen=True)
class Settings:
    """The caller's JAX settings, which other threads and processes do not inherit."""

    x64: bool
    device: Any = None

    @classmethod
    def current(cls) -> "Settings":
        return cls(bool(jax.config.read("jax_enable_x64")), jax.config.jax_default_device)  # type: ignore[attr-defined]

    def __reduce__(self) -> tuple[Any, ...]:
        return Settings, (self.x64,)  # Another process has devices of its own.

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.float64 if self.x64 else np.float32)

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        with jax.enable_x64(self.x64), jax.default_device(self.device):
            yield


def on_cpu() -> bool:
    device = Settings.current().device
    return (getattr(device, "platform", device) or jax.default_backend()) == "cpu"


def compile_for(
    function: Callable[..., Any], *examples: Any, is_own: bool = False
) -> Callable[..., Any]:
    """`function`, compiled for arguments like `examples`. `is_own` if it holds no model."""
    lowered = jax.jit(function).lower(*examples)
    if on_cpu():
        operations = re.findall(r"\b(?:stable|c)hlo\.(\w+)\b(?![<=])", lowered.as_text())
        is_light = is_own or len(operations) > _LARGE_PROGRAM
        options = _LIGHT_CPU_OPTIONS if is_light else _CPU_OPTIONS
        if _SAFE_WHEN_WIDE.issuperset(operations):
            options = {**options, "xla_cpu_prefer_vector_width": 512}
        # XLA renames its options now and then. They buy speed only, so do without them if need be.
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            return lowered.compile(options)
    return lowered.compile()


class Once(Generic[T]):
    """A value made on first use, by one thread, while others wait for it."""

    def __init__(self, make: Callable[[], T]) -> None:
        self._make, self._lock = functools.cache(make), threading.Lock()

    def __call__(self) -> T:
        with self._lock:
            return self._make()


def compile_on_first_call(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like `jax.jit` for a function that is always called with the same shapes."""
    lock, compiled = threading.Lock(), {}

    def call(*arguments: Any) -> Any:
        settings = Settings.current()
        with lock:
            if settings not in compiled:
                compiled[settings] = compile_for(function, *arguments, is_own=True)
        return compiled[settings](*arguments)

    return call
