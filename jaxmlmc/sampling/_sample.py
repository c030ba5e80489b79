"""Sampling to a fixed plan, as a pure function."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaxmlmc._common import checks
from jaxmlmc._common.designs import freeze
from jaxmlmc._common.types import Design, Key
from jaxmlmc.model._model import BaseModel, require_model
from jaxmlmc.model._outputs import Layout, Name
from jaxmlmc.sampling import _random
from jaxmlmc.sampling._kernel import Job, Stream
from jaxmlmc.sampling._memory import aligned_empty
from jaxmlmc.sampling._open import open_runner
from jaxmlmc.sampling._program import Group, Program, draw_noise, noise_key
from jaxmlmc.sampling._samples import Samples
from jaxmlmc.sampling._settings import Settings
from jaxmlmc.sampling._task import Task
from jaxmlmc.sampling._watch import traced_anew

Drawn = tuple[Layout, list[dict[Name, Array]]]  # each member's outputs, with a row per sample


def sample(model: BaseModel, key: Key, plan: Sequence[int], design: Design = None) -> Samples:
    """Draw coupled samples, to a fixed plan. It works under `jit`, `vmap` and `grad`.

    Sample i of a level depends on the key, the level and i alone, so a longer plan extends a
    shorter one.

    Args:
        model: The model to run.
        key: An int or a JAX key.
        plan: The number of samples on each level, from level 0. A level with none is skipped, and
            its neighbours are coupled directly.
        design: Any pytree of arrays, passed on to the simulator.

    Returns:
        The outputs of each level, with those of the level below on the same inputs.

    Raises:
        SampleError: If the model fails on a sample. Under a JAX transformation that cannot be
            raised, and a NaN makes the statistics NaN.
        TypeError: If `model`, `key` or `plan` is of the wrong kind, or JAX cannot trace the model.
        ValueError: If the plan is empty or does not fit the model's levels, or the outputs' shapes
            differ between levels.

    Examples:
        The derivative of E[(X − d)²] at d = 1 is 2.

        >>> import jax
        >>> import jaxmlmc as ml
        >>> def simulate(level, inputs, design):
        ...     return (inputs["x"] - design) ** 2
        >>> model = ml.Model(simulate, {"x": ml.Normal()}, levels=1)
        >>> def mean(design):
        ...     return ml.Mean()(ml.sample(model, key=0, plan=[1000], design=design))
        >>> print(f"{jax.grad(mean)(1.0):.0f}")
        2
    """
    require_model(model)
    counts = groups_of(model, plan)
    words = _random.key_words(key)
    if is_tracing():
        settings = Settings.current()
        with settings.applied(), traced_anew():
            drawn = [
                _traced(model, group, words, n, freeze(design), settings)
                for group, n in counts.items()
            ]
    else:
        drawn = _compiled(model, Job.create(key, design, (), model._design_dtype), counts)
    fine: list[Any] = [None] * len(plan)
    coarse: list[Any] = [None] * len(plan)
    first_level, first_layout = next(iter(counts))[0], drawn[0][0]
    for group, (layout, members) in zip(counts, drawn, strict=True):
        level = group[0]
        assert isinstance(level, int)
        first_layout.require_same(layout, first_level, level)
        # A lone array has the name None, and is returned as such.
        outputs = [named.get(None, named) for named in members]
        fine[level] = outputs[0]
        if len(outputs) > 1:
            coarse[level] = outputs[1]
    return Samples(tuple(fine), tuple(coarse))


def groups_of(model: BaseModel, plan: Sequence[int]) -> dict[Group, int]:
    """The groups of levels that a plan asks for, with their sample counts."""
    if isinstance(plan, jax.core.Tracer) or np.ndim(plan) != 1:
        raise TypeError(
            "plan must be a fixed count for each level, as in (1000, 100) or a result's .plan, "
            f"not {plan!r}."
        )
    counts = [checks.whole("Each entry of plan", count) for count in plan]
    used = [level for level, count in enumerate(counts) if count]
    if not used:
        raise ValueError(f"plan must ask for at least one sample, not {plan!r}.")
    if model._finest is not None and used[-1] > model._finest:
        raise ValueError(f"plan reaches level {used[-1]}, but the model ends at {model._finest}.")
    pairs = [(fine, coarse) for coarse, fine in itertools.pairwise(used)]
    if not model._couples_any_levels and any(fine > coarse + 1 for fine, coarse in pairs):
        raise ValueError("A model with a coupling of its own can skip only its coarsest levels.")
    return {group: counts[group[0]] for group in [(used[0],), *pairs]}


def is_tracing() -> bool:
    """Whether the caller runs under a JAX transformation."""
    with jax.core.eval_context():
        plain = core.get_opaque_trace_state()
    return bool(core.get_opaque_trace_state() != plain)


def _by_name(layout: Layout, rows: np.ndarray) -> dict[Name, Array]:
    taken = ((name, layout.take(rows, name)) for name, _ in layout.shapes)
    return {name: jax.device_put(np.moveaxis(output, -1, 0)) for name, output in taken}


def _compiled(model: BaseModel, job: Job, counts: dict[Group, int]) -> list[Drawn]:
    layouts: dict[Group, Layout] = {}
    rows: dict[Group, list[np.ndarray]] = {}  # each member's, of shape (width, samples)
    requests = [Task(job, Stream(group), 0, count) for group, count in counts.items()]
    runner = open_runner(model)
    runner.refresh()
    for task, chunk in runner.run(requests):
        if chunk.error:
            raise chunk.error
        assert chunk.values is not None
        group = task.stream.group
        if group not in rows:
            shape = (chunk.layout.width, counts[group])
            layouts[group] = chunk.layout
            rows[group] = [aligned_empty(shape, chunk.values.dtype) for _ in group]
        for whole, part in zip(rows[group], chunk.values, strict=True):
            whole[:, chunk.start : chunk.end] = part
    return [
        (layouts[group], [_by_name(layouts[group], member) for member in rows[group]])
        for group in counts
    ]


def _traced(
    model: BaseModel, group: Group, words: Any, count: int, design: Any, settings: Settings
) -> Drawn:
    program = Program(model, group, design, settings)
    blocks = math.ceil(count / program.block)
    block = math.ceil(count / blocks)  # as little padding as so many blocks allow
    keys = [noise_key(words, group, normal) for normal in (True, False)]

    def noise(index: Any) -> tuple[Array, Array]:
        # Padding repeats the last sample, so that it cannot bring a NaN into a gradient.
        samples = jnp.minimum(index * block + lax.iota(jnp.uint32, block), np.uint32(count - 1))
        return draw_noise(model, group, keys, samples)

    def step(drawn: tuple[Array, Array], index: Array) -> tuple[Any, list[Array]]:
        # The next block's noise is carried; fused, XLA would draw it again for each use.
        outputs = jax.checkpoint(program, prevent_cse=False)(*drawn, design)
        return noise(index + 1), outputs

    _, outputs = lax.scan(step, noise(np.uint32(0)), jnp.arange(blocks, dtype=jnp.uint32))
    each = (jnp.moveaxis(output, 1, 2).reshape(blocks * block, -1)[:count] for output in outputs)
    shapes = program.layout.shapes
    members = [{name: next(each).reshape(count, *shape) for name, shape in shapes} for _ in group]
    return program.layout, members
