"""The steady flow on a grid, and its derivative by the adjoint of the converged state.

The unknowns are the state and the incidence. The equations are the scheme's residual and one
more, which fixes either the incidence or the lift, so trimming costs no outer loop. Both the flow
and its adjoint are found by defect correction: a multigrid cycle on the upwind Jacobian turns the
residual into a correction, and Anderson acceleration into a step.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from . import _multigrid as multigrid
from ._anderson import History, accelerated
from ._grid import Mesh
from ._scheme import State, forces, free_stream, residual, wall_pressure

_REFRESH = 4  # steps between rebuilds of the upwind Jacobian
_PLAIN_STEPS = 12  # before acceleration starts, while the shocks form
_FIRST_CFL, _CFL_GROWTH, _LAST_CFL = 10.0, 1.5, 1000.0
_PATIENCE = 300  # steps before a stalled iteration turns gentle; a multiple of _REFRESH
# Radians per unit of missing lift, times the number of rings: lift follows the incidence with a
# lag that grows with the grid, and a quicker trim would ring.
_TRIM_GAIN = 0.45
_LARGEST_CHANGE = 0.3
_ADJOINT_SLACK = 30  # the adjoint's tolerance is relative, and need not be as tight as the flow's


class Problem(NamedTuple):
    """What the flow depends on."""

    grid: Mesh
    mach: Array
    alpha: Array  # radians; the first guess when trimming
    lift: Array  # the target when trimming


class Controls(NamedTuple):
    """What only the iteration depends on."""

    sides: Array
    start: State
    trim: Array
    tolerance: Array
    max_iterations: Array


class Solution(NamedTuple):
    state: State
    alpha: Array
    residual: Array  # NaN after divergence
    iterations: Array


def _equations(state: State, alpha: Array, problem: Problem, trim: Array) -> tuple[State, Array]:
    grid, mach = problem.grid, problem.mach
    pressure = wall_pressure(state, grid)
    lift = forces(pressure, grid, mach, alpha)[0]
    miss = jnp.where(
        trim, _TRIM_GAIN / grid.shape[1] * (lift - problem.lift), alpha - problem.alpha
    )
    return residual(state, pressure, grid, mach, alpha, jnp.where(trim, problem.lift, lift)), miss


def _correction(
    cycle: Callable[[State], State], defect: State, miss: Array
) -> Float[Array, " unknowns"]:
    """The corrections of state and incidence as one vector, weighted to count about equally."""
    change = cycle(defect)
    return -jnp.append(change, (miss * _weight(defect)).astype(change.dtype))


def _weight(state: State) -> float:
    return state.shape[1] / 16


def _rms(values: Array) -> Array:
    return jnp.sqrt(jnp.vdot(values, values) / values.size)


def _one_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    """On a CPU, let a batch run in turn: each flow then fits the cache and stops when done."""
    in_turn = jax.custom_batching.sequential_vmap(function)
    return lambda *args: (in_turn if jax.default_backend() == "cpu" else function)(*args)


def _start(state: State, alpha: Array) -> tuple[Solution, History]:
    unsolved = jnp.asarray(jnp.finfo(jnp.float32).max, jnp.float32)
    return Solution(state, alpha, unsolved, jnp.int32(0)), History.empty(state.size + 1)


def _limited(change: State, state: State) -> State:
    """Shorten each cell's step so that its density and pressure stay positive."""
    share = jnp.maximum(jnp.abs(change[0]) / state[0], jnp.abs(change[3]) / state[3])
    share = jnp.maximum(share, jnp.abs(change[1]) + jnp.abs(change[2]))
    return (change / jnp.maximum(1, share / _LARGEST_CHANGE)).astype(change.dtype)


@_one_at_a_time
def _flow(problem: Problem, controls: Controls) -> Solution:
    grid = problem.grid
    uniform = free_stream(problem.mach, problem.alpha)[:, None].repeat(grid.faces.shape[2], axis=1)

    def unfinished(carry: tuple[Solution, History, Array]) -> Array:
        now, _, restarted_at = carry
        retry = jnp.isnan(now.residual) & (restarted_at == 0)
        return ((now.residual > controls.tolerance) | retry) & (
            now.iterations < controls.max_iterations
        )

    def refresh(carry: tuple[Solution, History, Array]) -> tuple[Solution, History, Array]:
        now, history, restarted_at = carry
        # A very strong shock can make the iteration diverge. It then gets one more, gentler try,
        # as does one that stalls.
        diverged = jnp.isnan(now.residual)
        stalled = now.iterations == _PATIENCE
        restarted_at = jnp.where(diverged | stalled, now.iterations, restarted_at)
        now = now._replace(
            state=jnp.where(diverged, uniform, now.state),
            alpha=jnp.where(diverged, problem.alpha, now.alpha),
        )
        cfl = _FIRST_CFL * _CFL_GROWTH ** jnp.minimum(now.iterations, 30)
        cfl = jnp.minimum(cfl, jnp.where(restarted_at > 0, _FIRST_CFL, _LAST_CFL))
        boldness = jnp.where(restarted_at > 0, 0.6, 1.0).astype(jnp.float32)
        cycle = multigrid.preconditioner(now.state, controls.sides, grid.shape, cfl)

        def advance(_: Array, carry: tuple[Solution, History]) -> tuple[Solution, History]:
            (state, alpha, _, iterations), history = carry
            correction = _correction(cycle, *_equations(state, alpha, problem, controls.trim))
            mix = iterations >= restarted_at + _PLAIN_STEPS
            step, history = accelerated(history, boldness * correction, mix)
            change = _limited(step[:-1].reshape(state.shape), state)
            history = history._replace(last_step=jnp.append(change, step[-1]))
            alpha += step[-1] / _weight(state)
            return Solution(state + change, alpha, _rms(correction), iterations + 1), history

        now, history = lax.fori_loop(0, _REFRESH, advance, (now, history))
        return now, history, restarted_at

    return lax.while_loop(
        unfinished, refresh, (*_start(controls.start, problem.alpha), jnp.int32(0))
    )[0]


@_one_at_a_time
def _adjoint(
    problem: Problem, controls: Controls, flow: Solution, seed: tuple[State, Array]
) -> Problem:
    """−λᵀ ∂equations/∂problem, for the multipliers λ with λᵀ ∂equations/∂unknowns = seed."""
    grid = problem.grid
    _, pull_back = jax.vjp(partial(_equations, trim=controls.trim), flow.state, flow.alpha, problem)
    cycle = multigrid.preconditioner(
        flow.state, controls.sides, grid.shape, _LAST_CFL, transposed=True
    )
    # The scale keeps any seed within float32's range.
    scale = jnp.maximum(jnp.abs(seed[0]).max(), jnp.abs(seed[1]))
    unit = jnp.where(scale > 0, scale, 1)
    tolerance = _ADJOINT_SLACK * controls.tolerance

    def advance(carry: tuple[Solution, History]) -> tuple[Solution, History]:
        (state, alpha, _, iterations), history = carry
        defect, miss, _ = pull_back((state, alpha))
        correction = _correction(cycle, defect - seed[0] / unit, miss - seed[1] / unit)
        step, history = accelerated(history, correction, iterations > 0)
        state += step[:-1].reshape(state.shape)
        alpha += step[-1] / _weight(state)
        error = _rms(correction) / (_rms(state).astype(step.dtype) + 1e-30)
        return Solution(state, alpha, error, iterations + 1), history

    converged = flow.residual <= controls.tolerance
    limit = jnp.where(converged & (scale > 0), controls.max_iterations, 0)
    found, _ = lax.while_loop(
        lambda carry: (carry[0].residual > tolerance) & (carry[0].iterations < limit),
        advance,
        _start(jnp.zeros_like(flow.state), jnp.zeros_like(flow.alpha)),
    )
    factor = jnp.where(converged & ((found.residual <= tolerance) | (scale == 0)), scale, jnp.nan)
    return pull_back((-factor * found.state, -factor * found.alpha))[2]


@jax.custom_vjp
def steady_flow(problem: Problem, controls: Controls) -> Solution:
    """The converged flow. Its derivative is NaN unless flow and adjoint converge."""
    return _flow(problem, controls)


def _forward(problem: Problem, controls: Controls) -> tuple[Solution, tuple]:
    flow = _flow(problem, controls)
    return flow, (problem, controls, flow)


def _backward(saved: tuple, seed: Solution) -> tuple[Problem, None]:
    return _adjoint(*saved, (seed.state, seed.alpha)), None


steady_flow.defvjp(_forward, _backward)
