"""Taking many stochastic steps: in one compiled loop where the model allows, or one by one."""

import hashlib
import time
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxmlmc as ml
from jaxmlmc._common.designs import thaw
from jaxmlmc._searching import BatchSampler, CachedProgram, SearchSession, running_value
from ouu.problem._problem import Problem
from ouu.problem._rows import Rows, lay_out
from ouu.problem._space import Space
from ouu.sampling._sample_average import SampleAverage
from ouu.solvers.stochastic._step import Region, Schedule, State, Stepper, traced_rows

_CALL_SECONDS = 0.25  # of one compiled call, during which neither Ctrl-C nor a deadline is seen


class Steps(Protocol):
    """Steps on batches of one plan."""

    @property
    def cost(self) -> float:
        """Of one step, in the model's units."""

    @property
    def seconds(self) -> float:
        """Of one step, or 0 until some were timed."""

    def start(self, design: np.ndarray, multipliers: np.ndarray) -> State:
        """The optimizer without any memory, at a flat design."""

    def run(self, state: State, count: int, schedule: Schedule, key: int) -> State:
        """Take `count` steps, or fewer if the time runs out."""


def region_of(average: SampleAverage) -> Region:
    space = average.space
    scale = np.ones(len(space.flat_start))
    scale[space.is_free] = space.scale
    return Region(*map(as_floats, (space.flat_lower, space.flat_upper, scale)))


def as_floats(array: Any) -> Any:
    """In JAX's float type, without a program being compiled for that."""
    return np.asarray(array, jax.dtypes.canonicalize_dtype(float))


class CompiledSteps:
    """The batches are drawn inside the loop. A checkpoint keeps the state after each `run`."""

    def __init__(self, average: SampleAverage, stepper: Stepper, plan: ml.SamplePlan) -> None:
        space, problem = average.space, average.problem.with_moments(plan.samples[0])
        self._average = average
        self._session = average.estimator.session
        self._plan = plan
        self._region = region_of(average)
        self._sampler = BatchSampler(self._session.model, plan, space.design(np.zeros(space.size)))
        self.seconds = 0.0

        def rows_at(flat: Array, averages: Any, weight: Any, keys: Any, step: Any) -> Any:
            design = space.layout.unflatten(flat)
            quantities = {k: function(thaw(design)) for k, function in problem.functions.items()}
            samples = self._sampler(keys, step, design)
            after = {}
            for k, statistic in problem.statistics.items():
                before = None if averages is None else averages[k]
                quantities[k], after[k] = running_value(statistic, samples, before, weight)
            return traced_rows(average.rows, quantities), after

        def run(
            state: State, count: Array, region: Region, schedule: Schedule, keys: Array
        ) -> State:
            # A round begins within the same program, which saves compiling another.
            fresh = stepper.start(state.design, state.multipliers, state.averages)
            state = jax.tree.map(lambda a, b: jnp.where(state.step == 0, a, b), fresh, state)

            def step(index: Array, state: State) -> State:
                def batch_rows(flat: Array) -> Any:
                    return rows_at(flat, state.averages, state.weight, keys, state.step)

                return stepper.step(state, batch_rows, region, schedule)

            ended: State = lax.fori_loop(jnp.int32(0), count, step, state)
            return ended

        def blank(flat: Array, keys: Array) -> State:
            _, averages = rows_at(flat, None, 1.0, keys, jnp.int32(0))
            return stepper.start(flat, jnp.zeros(len(average.is_equality)), averages)

        keys = self._sampler.keys(0)
        self._blank = zeros_like(jax.eval_shape(blank, self._region.scale, keys))
        schedule = Schedule(*map(as_floats, (1, 0, 1)))
        self._program = CachedProgram(run, self._blank, np.int32(0), self._region, schedule, keys)
        self._program.begin()

    @property
    def cost(self) -> float:
        if self._session.model.cost is None and self.seconds:
            return self.seconds
        return self._plan.cost

    def start(self, design: np.ndarray, multipliers: np.ndarray) -> State:
        return self._blank._replace(design=as_floats(design), multipliers=as_floats(multipliers))

    def run(self, state: State, count: int, schedule: Schedule, key: int) -> State:
        keys, first = self._sampler.keys(key), int(state.step)
        label = self._label(state, count, schedule, keys)
        saved = None if label is None else self._session.recall(label)
        if saved is not None:
            state = jax.tree.unflatten(jax.tree.structure(state), saved[:-1])
            self.seconds = float(saved[-1])
            self._session.cost += count * self.cost
            return state

        run, budget = self._program.finish(), self._average.budget
        while (left := first + count - int(state.step)) > 0 and budget.time_left() > 0:
            in_time = min(_CALL_SECONDS, budget.time_left()) / self.seconds if self.seconds else 2
            steps = int(np.clip(in_time, 1, left))
            began = time.monotonic()
            state = jax.block_until_ready(run(state, np.int32(steps), self._region, schedule, keys))
            self.seconds = (time.monotonic() - began) / steps
            self._session.cost += steps * self.cost
        if label is not None and left == 0:
            self._session.remember(label, [*jax.tree.leaves(state), self.seconds])
        return state

    def _label(self, *arguments: Any) -> str | None:
        """A digest of all that the steps depend on. None if they are not to be kept."""
        leaves = jax.tree.leaves((arguments, self._region))
        if not self._session.has_checkpoint or not all(map(_is_plain, leaves)):
            return None
        hasher = hashlib.blake2s(self._program.digest)
        for leaf in leaves:
            hasher.update(np.asarray(leaf).tobytes())
        return f"steps {hasher.hexdigest()}"


class HostedSteps:
    """Each batch is a stage of the sample average, so it may run on workers and is stored."""

    def __init__(
        self, average: SampleAverage, stepper: Stepper, plan: ml.SamplePlan | None
    ) -> None:
        self._average = average
        self._plan = plan
        self._region = region_of(average)
        self._last: tuple[np.ndarray, np.ndarray] | None = None
        self.seconds = 0.0

        def step(state: State, model: Any, region: Region, schedule: Schedule) -> State:
            values, jacobian, curvature = model
            fresh = stepper.start(state.design, state.multipliers, None)
            state = jax.tree.map(lambda a, b: jnp.where(state.step == 0, a, b), fresh, state)

            # A line search gets a quadratic, since the true objective costs samples.
            def batch_rows(flat: Array) -> Any:
                move = flat - state.design
                return (values + jacobian @ move).at[0].add(curvature * (move @ move) / 2), None

            return stepper.step(state, batch_rows, region, schedule)

        flat, rows = self._region.scale, as_floats(np.zeros(len(average.rows)))
        self._blank = zeros_like(jax.eval_shape(stepper.start, flat, rows[1:], None))
        model = rows, np.outer(rows, flat), as_floats(0)
        schedule = Schedule(*map(as_floats, (1, 0, 1)))
        self._step = CachedProgram(step, self._blank, model, self._region, schedule).finish()

    @property
    def cost(self) -> float:
        return 0.0 if self._plan is None else self._plan.cost

    def start(self, design: np.ndarray, multipliers: np.ndarray) -> State:
        self._last = None
        return self._blank._replace(design=as_floats(design), multipliers=as_floats(multipliers))

    def run(self, state: State, count: int, schedule: Schedule, key: int) -> State:
        average, space = self._average, self._average.space
        for _ in range(count):
            if average.budget.time_left() <= 0 or self.cost > max(average.budget.cost_left(), 0):
                break
            began = time.monotonic()
            if self._plan is not None:
                average.samples.next_batch(self._plan, key + int(state.step))
            flat = np.asarray(state.design, float)
            found = average.evaluate([space.clip(space.point_of_flat(flat))], with_gradients=True)
            jacobian = np.zeros((len(average.rows), len(flat)))
            jacobian[:, space.is_free] = found.gradients[0] / space.scale
            model = found.values[0], jacobian, self._curvature(flat, jacobian[0])
            state = self._step(state, tuple(map(as_floats, model)), self._region, schedule)
            self.seconds = time.monotonic() - began
        return state

    def _curvature(self, flat: np.ndarray, gradient: np.ndarray) -> float:
        """How fast the gradient has changed over the last step."""
        last, self._last = self._last, (flat, gradient)
        if last is None or np.array_equal(flat, last[0]):
            return float(np.linalg.norm(gradient) / np.linalg.norm(self._region.scale))
        return float(
            np.nan_to_num(np.linalg.norm(gradient - last[1]) / np.linalg.norm(flat - last[0]))
        )


def rows_by_tracing(session: SearchSession, problem: Problem, space: Space) -> Rows:
    """The rows of a JAX model's problem, without a sample."""
    design = space.design(np.zeros(space.size))
    sampler = BatchSampler(session.model, session.plain_plan(), design)

    def statistics(keys: Array) -> dict[int, Array]:
        samples = sampler(keys, jnp.int32(0), design)
        return {k: running_value(x, samples, None, 1.0)[0] for k, x in problem.statistics.items()}

    shapes = zeros_like(jax.eval_shape(statistics, sampler.keys(0)))
    return lay_out(problem, {**problem.call_functions(design), **shapes})


def zeros_like(shapes: Any) -> Any:
    def zeros(shape: Any) -> Any:
        if jax.dtypes.issubdtype(shape.dtype, jax.dtypes.prng_key):
            return jnp.zeros(shape.shape, shape.dtype)
        return np.zeros(shape.shape, shape.dtype)

    return jax.tree.map(zeros, shapes)


def _is_plain(leaf: Any) -> bool:
    dtype = getattr(leaf, "dtype", np.dtype(int))
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf"
