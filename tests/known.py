"""Small models with known answers. Each is built once, so that it compiles once."""

import contextlib
import functools

import jax
import jax.numpy as jnp
from jax import monitoring

import jaxmlmc as ml
import jaxmlmc_models as models

# The call with S₀ = K = 10, from the Black–Scholes distribution.
CALL_MEAN, CALL_STD, CALL_ZERO = 1.0450583572, 1.4719404091, 0.4403823076
CALL_QUANTILE, CALL_CVAR = 3.1533785712, 4.4602975562  # at 0.9


@functools.cache
def call():
    return models.european_call(spot=10)


def toy(simulate, inputs=None, **options):
    """A model of two normal inputs, x and e, at cost 2^level."""
    inputs = {"x": ml.Normal(), "e": ml.Normal()} if inputs is None else inputs
    return ml.Model(simulate, inputs, **{"cost": lambda level: 2**level, **options})


@functools.cache
def shifted_normal():
    """Converges to design[0] + design[1] · X."""

    def simulate(level, inputs, design):
        shift, scale = (0.0, 1.0) if design is None else design
        return shift + scale * (inputs["x"] + 0.1 * 4.0**-level * (1 + inputs["e"]))

    return toy(simulate)


@functools.cache
def normal():
    return toy(lambda level, inputs, design: inputs["x"], levels=1)


def within(result, truth, errors=4):
    return bool(jnp.all(jnp.abs(result.value - jnp.asarray(truth)) <= errors * result.rmse))


@contextlib.contextmanager
def compilations():
    """Lists the programs that JAX lowers inside the block, on any thread."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(details)

    monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
