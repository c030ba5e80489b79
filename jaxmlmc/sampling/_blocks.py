"""Reading a traced program: how many samples to vectorise over, and what depends on the inputs."""

import dataclasses
import math
from typing import Any

from jax.extend import core

from jaxmlmc.sampling._compile import on_cpu

_ASSUMED_ITERATIONS = 20


@dataclasses.dataclass
class _Load:
    """One sample's operations, the numbers that they touch, and the largest array."""

    operations: float = 0.0
    numbers: float = 0.0
    largest: int = 1
    calls_python: bool = False

    def add(self, jaxpr: Any, repeats: float) -> None:
        for equation in jaxpr.eqns:
            name = equation.primitive.name
            self.calls_python |= name in ("pure_callback", "io_callback", "debug_callback")
            sizes = [math.prod(getattr(v.aval, "shape", ())) for v in equation.outvars]
            self.largest = max([self.largest, *sizes])
            inner = list(core.jaxprs_in_params(equation.params))
            loops = _ASSUMED_ITERATIONS if name == "while" else equation.params.get("length", 1)
            for each in inner:
                self.add(each, repeats * loops)
            if not inner:
                self.operations += repeats
                self.numbers += repeats * sum(sizes) * _work_per_number(equation)


def _work_per_number(equation: Any) -> float:
    name = equation.primitive.name
    if name == "dot_general":
        contracted = equation.params["dimension_numbers"][0][0]
        return 1 + math.prod(equation.invars[0].aval.shape[k] for k in contracted) / 8
    if name in ("lu", "cholesky", "qr", "eigh", "eig", "svd", "triangular_solve"):
        return equation.invars[0].aval.shape[-1]
    return 16 if name in ("fft", "sort") or name.startswith("random_") else 1


def power_below(number: int) -> int:
    """The largest power of two that is at most `number`, and at least 1."""
    return 1 << (max(number, 1).bit_length() - 1)


def block_size(jaxpr: Any, noise_size: int) -> int:
    """A power of two that fills the vector units and stays in cache. Costly models get few.

    It comes from the program, not from a clock, so that runs repeat exactly.
    """
    load = _Load()
    load.add(jaxpr, 1)
    if load.calls_python:
        return 1
    room = 1 if on_cpu() else 256
    typical = max(load.numbers / max(load.operations, 1), 1)
    largest = max(load.largest, noise_size)
    wanted = room * min(2**14 / typical, 2**16 / largest, 2**24 / max(load.numbers, 1))
    # Below a few hundred numbers an operation, the time goes into dispatching it.
    least = room * min(256 / typical, 2**21 / largest)
    return 2 ** round(math.log2(max(wanted, least, 1)))


def depends_on(jaxpr: Any, count: int) -> list[bool]:
    """For each output, whether it may depend on the first `count` arguments."""
    reached = {id(variable) for variable in jaxpr.invars[:count]}
    for equation in jaxpr.eqns:
        if any(id(variable) in reached for variable in equation.invars):
            reached.update(map(id, equation.outvars))
    return [id(variable) in reached for variable in jaxpr.outvars]
