import jax.numpy as jnp
import optax
import pytest

import jaxmlmc as ml
import ouu


def _simulate(level, inputs, x):
    bowl = jnp.sum((x - 1 - 0.3 * inputs["z"]) ** 2)
    return {
        "bowl": bowl,  # its mean is |x − 1|² + 0.18
        "other": jnp.sum((x + 1 - 0.3 * inputs["z"]) ** 2),
        "load": x @ (1 + 0.2 * inputs["z"]),
    }


@pytest.fixture(scope="session")
def bowl():
    """One model of two variables serves most tests, so that it compiles once."""
    return ml.Model(_simulate, {"z": ml.Normal(shape=(2,))}, cost=lambda level: 1.0, levels=1)


METHODS = {
    "trust": ouu.TrustRegion(),
    "gradient": ouu.GradientDescent(),
    "cma": ouu.CMAES(),
    "adam": ouu.GradientDescent(optax.adam(0.1)),
}


@pytest.fixture(params=list(METHODS)[:3])
def method(request):
    return METHODS[request.param]


@pytest.fixture(params=list(METHODS))
def any_method(request):
    return METHODS[request.param]
