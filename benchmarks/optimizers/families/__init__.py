"""The problems, by name. Each family is a function from a generator to a `Problem`."""

import dataclasses
import functools
import zlib

import numpy as np

from . import generated, held_out, hock_schittkowski, least_squares, reliability, simulation

PUBLISHED = {
    **simulation.FAMILIES,
    **reliability.FAMILIES,
    **hock_schittkowski.FAMILIES,
    **least_squares.FAMILIES,
}
TUNING = {**PUBLISHED, **generated.FAMILIES}
EVERY = {**TUNING, **held_out.FAMILIES}


@functools.cache
def _published(name):
    problem = PUBLISHED[name]()
    return problem, problem.optimum()


def draw_problem(name, seed):
    """A problem and its optimum. For a published problem the seed only moves the start."""
    rng = np.random.default_rng([zlib.crc32(name.encode()), seed])
    if name not in PUBLISHED:
        problem = EVERY[name](rng)
        return problem, problem.optimum()
    problem, optimum = _published(name)
    start = problem.start + 0.1 * np.maximum(np.abs(problem.start), 0.1) * rng.uniform(
        -1, 1, problem.size
    )
    return dataclasses.replace(problem, start=np.clip(start, *problem.bounds)), optimum
