import jax.numpy as jnp
import numpy as np
import pytest

import jaxmlmc as ml
import ouu

CENTRE = np.array([1.3, 2.6, -3.4, 4.2])
pytestmark = pytest.mark.filterwarnings("error")


def simulate(level, inputs, x):
    return {
        "f": jnp.sum((x - CENTRE - 0.3 * inputs["z"]) ** 2),
        "short": 20 + 3 * inputs["z"][0] - x[0],
    }


MODEL = ml.Model(simulate, {"z": ml.Normal(shape=4)}, cost=lambda level: 1, levels=1)


def minimize(**options):
    return ouu.minimize(MODEL, ml.Mean(of="f"), np.zeros(4), key=0, tol=0.02, **options)


@pytest.mark.parametrize("bounds", [None, (-9.5, 9.5)])
def test_the_model_sees_only_whole_values_and_the_best_are_found(bounds):
    seen = []
    watch = ouu.Constraint(lambda x: seen.append(x) or 0.0, upper=1)
    best = minimize(integer=True, bounds=bounds, constraints=[watch])
    assert best.converged and best.method == "CMAES()" and best.x.tolist() == [1, 3, -3, 4]
    assert np.array_equal(seen, np.round(seen))


def test_mixed_variables_under_a_constraint():
    total = ouu.Constraint(lambda x: x.sum(), upper=3)
    best = minimize(integer=[True, False, True, False], bounds=(-9, 9), constraints=[total])
    assert best.converged and best.x[[0, 2]].tolist() == [1, -4]
    assert best.x[[1, 3]] == pytest.approx([2.2, 3.8], abs=0.1)


def test_the_least_stock_that_is_safe():
    """The 0.9 quantile of the demand is 23.84."""
    safe = ouu.Constraint(ml.Probability(above=0.0, of="short"), upper=0.1)
    bounds = np.zeros(4), np.array([100, 0, 0, 0])
    options = {"bounds": bounds, "constraints": [safe], "integer": True, "tol": 0.5}
    best = ouu.minimize(MODEL, lambda x: x[0], [40, 0, 0, 0], key=0, **options)
    assert best.converged and best.x[0] == 24


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"integer": [0, 2]}, "does not list their places"),
        ({"integer": [True, False]}, "shaped like x0"),
        ({"integer": True, "method": ouu.TrustRegion()}, r"Use CMAES\(\)"),
        ({"integer": True, "x0": CENTRE}, r"x0\[0\] = 1.3 is marked as integer"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        ouu.minimize(MODEL, ml.Mean(of="f"), **{"x0": np.zeros(4), "key": 0, **options})
