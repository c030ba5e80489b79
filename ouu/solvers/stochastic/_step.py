"""One stochastic step, as a pure function: the optimizer's move, held to the constraints.

It works on the design as one flat vector, in the user's units. Nothing here is larger than the
variables times the rows.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmlmc._common.designs import without_fixed
from ouu.problem._rows import Rows
from ouu.problem._space import DesignLayout
from ouu.solvers.stochastic._optimizer import first_state, update

_LEAST_WEIGHT = 0.05  # of a batch in the running averages
_DECAY_SHARE = 0.4  # of a round, at its end, over which the steps shrink to nothing
_LEAST_DECAY = 1e-3
_RESTORED_SHARE = 0.1  # of a sampled constraint's violation, which one step mends
_LONGEST_RESTORATION = 0.1  # in scales
_MULTIPLIER_RATE = 0.05
_SWEEPS = 5  # over the constraints, in the projection


class Region(NamedTuple):
    """The bounds and the scale of each entry. A fixed one has equal bounds."""

    lower: Array
    upper: Array
    scale: Array


class Schedule(NamedTuple):
    """Steps are `rate` times the optimizer's. They rise until `warm_up`, and end at `length`."""

    rate: Array
    warm_up: Array
    length: Array

    def factor(self, step: Array) -> Array:
        rise = (step + 1) / (self.warm_up + 1)
        decay = (self.length - step) / (_DECAY_SHARE * self.length)
        return jnp.clip(jnp.minimum(rise, decay), _LEAST_DECAY, 1)


class State(NamedTuple):
    """Where a round of steps stands.

    Attributes:
        previous: The last design at which the model worked.
        averages: What the statistics keep from batch to batch.
        values, squares, jacobian: Running averages of the rows, of their squared departures, and of
            the constraints' gradients.
        sizes: Running mean squares, in scales, of the objective's gradient, of the Lagrangian's,
            and of the optimizer's move.
        step, failures: How many steps this round has taken, and at how many the model failed.
    """

    design: Array
    previous: Array
    optimizer: Any
    averages: Any
    multipliers: Array
    values: Array
    squares: Array
    jacobian: Array
    sizes: Array
    step: Array
    failures: Array

    @property
    def weight(self) -> Array:
        """Of the next batch in the running averages."""
        return jnp.maximum(1 / (1 + (self.step - self.failures) / 10), _LEAST_WEIGHT).astype(float)


# From a flat design to the rows on one batch, and the statistics' averages after it.
BatchRows = Callable[[Array], tuple[Array, Any]]


class Stepper:
    """Takes the steps of an optax optimizer. With `is_in_scales`, it sees each scale as 1."""

    def __init__(
        self, optimizer: Any, layout: DesignLayout, rows: Rows, is_in_scales: bool
    ) -> None:
        self._optimizer = optimizer
        self._layout = layout
        self._is_in_scales = is_in_scales
        self._is_equality = rows.is_equality[1:]
        self._is_sampled = rows.is_sampled[1:]

    def start(self, design: Array, multipliers: Array, averages: Any) -> State:
        count = len(self._is_equality)
        zeros = jnp.zeros(1 + count)
        return State(
            design=design,
            previous=design,
            optimizer=first_state(self._optimizer, self._tree(design)),
            averages=averages,
            multipliers=multipliers,
            values=zeros,
            squares=zeros,
            jacobian=jnp.zeros((count, len(design))),
            sizes=jnp.zeros(3),
            step=jnp.int32(0),
            failures=jnp.int32(0),
        )

    def step(self, state: State, rows_at: BatchRows, region: Region, schedule: Schedule) -> State:
        values, pull_back, averages = jax.vjp(rows_at, state.design, has_aux=True)
        if len(values) == 1:
            jacobian = pull_back(jnp.ones(1))[0][None]
        else:
            (jacobian,) = jax.vmap(pull_back)(jnp.eye(len(values)))
        jacobian = jnp.where(region.lower < region.upper, jacobian, 0)
        weights = jnp.append(1.0, state.multipliers)
        gradient = (weights[:, None] * jacobian).sum(axis=0)
        units = region.scale if self._is_in_scales else 1.0

        def lagrangian(parameters: Any) -> Array:
            return weights @ rows_at(self._flat(parameters) * units)[0]

        updates, optimizer = update(
            self._optimizer,
            self._tree(gradient * units),
            state.optimizer,
            self._tree(state.design / units),
            weights @ values,
            lagrangian,
        )
        factor = schedule.factor(state.step).astype(float)
        move = schedule.rate * self._flat(updates) * units

        def mixed(old: Array, new: Array) -> Array:
            return old + state.weight * (new - old)

        running = mixed(state.values, values)
        stepped = state._replace(
            previous=state.design,
            optimizer=optimizer,
            averages=averages,
            values=running,
            squares=mixed(state.squares, (values - running) ** 2),
        )
        if len(values) == 1:
            design = jnp.clip(state.design + factor * move, region.lower, region.upper)
            stepped = stepped._replace(design=design)
        else:
            sizes = jnp.stack(
                [jacobian[0] * region.scale, gradient * region.scale, move / region.scale]
            )
            steady = mixed(state.jacobian, jacobian[1:])
            stepped = stepped._replace(
                jacobian=jnp.where(self._is_sampled[:, None], steady, jacobian[1:]),
                sizes=mixed(state.sizes, (sizes**2).sum(axis=1)),
            )
            stepped = self._project(stepped, values[1:], factor * move, factor, region)

        # Where the model fails, go half way back, and try another batch.
        failed = state._replace(
            design=(state.design + state.previous) / 2, failures=state.failures + 1
        )
        works = jnp.isfinite(values.sum() + gradient.sum() + move.sum())
        chosen: State = jax.tree.map(lambda a, b: jnp.where(works, a, b), stepped, failed)
        return chosen._replace(step=state.step + 1)

    def _project(
        self, state: State, constraints: Array, move: Array, factor: Array, region: Region
    ) -> State:
        """Take the move nearest to `move` that keeps the bounds and the linearised constraints.

        What each constraint has to push back goes into its multiplier. So the optimizer comes to
        see the Lagrangian's gradient, and stops where that is zero, however it scales its steps.
        """
        normals = state.jacobian * region.scale
        lengths = jnp.linalg.norm(normals, axis=1)
        lengths = jnp.where(lengths > 0, lengths, jnp.inf)
        normals = normals / lengths[:, None]
        distances = jnp.where(self._is_sampled, _RESTORED_SHARE * factor, 1) * constraints / lengths
        objective_size, gradient_size, move_size = jnp.sqrt(state.sizes)
        reach = factor * jnp.maximum(_LONGEST_RESTORATION, 4 * move_size)
        distances = jnp.clip(distances, jnp.where(self._is_equality, -reach, -jnp.inf), reach)
        lower, upper = ((side - state.design) / region.scale for side in region[:2])

        # The gradient that makes the optimizer move by one scale.
        stiffness = gradient_size / jnp.maximum(factor * move_size, 1e-20)
        held = state.multipliers * jnp.where(jnp.isinf(lengths), 0, lengths)
        least = jnp.where(self._is_equality, -jnp.inf, -held / jnp.maximum(stiffness, 1e-20))

        def relax(turn: Array, carried: tuple[Array, Array]) -> tuple[Array, Array]:
            unclipped, pushes = carried
            row = turn % len(pushes)
            normal, clipped = normals[row], jnp.clip(unclipped, lower, upper)
            free_share = jnp.maximum(jnp.sum(normal**2 * (clipped == unclipped)), 0.2)
            push = pushes[row] + (distances[row] + normal @ clipped) / free_share
            push = jnp.maximum(push, least[row])
            return unclipped - (push - pushes[row]) * normal, pushes.at[row].set(push)

        start = move / region.scale, jnp.zeros(len(lengths))
        unclipped, pushes = lax.fori_loop(0, _SWEEPS * len(lengths), relax, start)
        design = jnp.clip(state.design + unclipped * region.scale, region.lower, region.upper)
        # A long way back to the constraints says little of their worth.
        changes = jnp.clip(pushes * stiffness, -objective_size, objective_size) / lengths
        multipliers = state.multipliers + _MULTIPLIER_RATE * changes
        multipliers = jnp.where(self._is_equality, multipliers, jnp.maximum(multipliers, 0))
        return state._replace(design=design, multipliers=multipliers)

    def _tree(self, flat: Array) -> Any:
        return without_fixed(self._layout.unflatten(flat))

    def _flat(self, tree: Any) -> Array:
        return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)]).astype(float)


def traced_rows(rows: Rows, quantities: dict[int, Any]) -> Array:
    """As `Rows.values`, for JAX."""
    entries = jnp.concatenate([jnp.ravel(quantities[k]) for k in range(len(rows.sizes))])
    return (rows.sign * (entries[rows.entry] - np.asarray(rows.limit))).astype(float)
