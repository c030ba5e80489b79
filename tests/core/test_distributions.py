"""Whole distributions, gradients and users' own statistics, through the driver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from known import CALL_MEAN, CALL_ZERO, call, normal, shifted_normal, toy, within
from scipy import stats

import jaxmlmc as ml

Z = stats.norm.ppf(0.9)


@pytest.mark.parametrize(
    ("statistic", "truth", "rmse"),
    [
        (ml.CentralMoment(3), 5.6966628884, 0.3),
        (ml.Kurtosis(), 6.6447861691, 0.4),
        (ml.CVaR(0.3, tail="lower"), (CALL_MEAN - 0.3 * 2.9149529488) / 0.7, 0.01),
        (ml.CDF([0, 1, 2, 4]), [CALL_ZERO, 0.6367562754, 0.7893454540, 0.9457612744], 0.005),
        (ml.PDF([1, 2, 4]), [0.1784892823, 0.1254000171, 0.0407120015], 0.005),
        (ml.CharacteristicFunction([1]), [0.5027911696 + 0.2444594074j], 0.01),
    ],
    ids=repr,
)
def test_features_of_the_call(statistic, truth, rmse):
    result = ml.estimate(call(), statistic, key=0, rmse=rmse)
    assert result.converged
    assert within(result, truth)


def test_a_quantile_inside_an_atom_is_the_atom():
    assert ml.estimate(call(), ml.Quantile(0.3), key=0, rmse=0.01).value == 0


def test_a_cdf_is_monotone_and_plots_with_its_band():
    points = np.linspace(-5, 5, 41)
    result = ml.estimate(shifted_normal(), ml.CDF(points), key=0, rmse=0.01)
    assert np.all(np.diff(result.value) >= 0)
    assert 0 <= result.value[0] < result.value[-1] <= 1
    assert within(result, stats.norm.cdf(points), 5)
    (band,) = result.plot().axes[0].collections
    assert band.get_paths()[0].vertices[:, 1].max() == result.interval()[1].max()


def test_an_expectation_holds_between_its_points():
    wave = ml.Expectation(lambda theta, q: jnp.sin(theta) + 0.1 * q, interval=(0, 20))
    result = ml.estimate(normal(), wave, key=0, rmse=0.01)
    between = np.linspace(0, 20, 777)
    assert len(result.points) > len(wave.points)
    assert np.abs(result.at(between) - np.sin(between)).max() < 0.04


class Entropic(ml.Statistic):
    def features(self, q):
        return jnp.stack([jnp.exp(q / 2), q])

    def finish(self, means):
        return 2 * jnp.log(means[0]) - means[1]


@pytest.mark.slow
def test_gradients_match_closed_forms():
    threshold = 0.5 + 2 * Z
    cases = {
        "moments": (ml.Mean() + 3 * ml.Std(), [1, 3]),
        "cvar": (ml.CVaR(0.9), [1, stats.norm.pdf(Z) / 0.1]),
        "quantile": (ml.Quantile(0.9), [1, Z]),
        "chance": (ml.Probability(above=threshold), stats.norm.pdf(Z) / 2 * np.array([1, Z])),
        "own": (Entropic(), [0, 1]),
    }
    model = toy(lambda level, x, d: d["a"] + d["b"] * (x["x"] + (1 - level) * x["e"] / 9), levels=2)
    gradients = {name: ml.Gradient(statistic) for name, (statistic, _) in cases.items()}
    targets = dict.fromkeys(cases, 0.02) | {"chance": 0.003}
    result = ml.estimate(model, gradients, key=0, design={"a": 0.5, "b": 2.0}, rmse=targets)
    for name, (_, truth) in cases.items():
        errors = np.abs(np.subtract(jax.tree.leaves(result.value[name]), truth))
        assert np.all(errors <= 4 * np.array(jax.tree.leaves(result.rmse[name])) + 1e-9), name
    for name in ("moments", "cvar", "quantile"):
        assert result.value[name]["a"] == pytest.approx(1, abs=1e-9)


def test_the_zero_gradient_of_a_step_comes_with_a_warning():
    step = toy(lambda level, inputs, design: inputs["x"] > design, levels=1)
    with pytest.warns(ml.AccuracyWarning, match="zero on every sample"):
        ml.estimate(step, ml.Gradient(ml.Mean()), key=0, design=0.0, rmse=0.01)


def test_a_model_without_derivatives_says_what_to_use():
    def simulate(level, inputs, design):
        return jax.pure_callback(np.square, jax.ShapeDtypeStruct((), float), design)

    with pytest.raises(TypeError, match="TrustRegion"):
        ml.estimate(toy(simulate, levels=1), ml.Gradient(ml.Mean()), key=0, design=1.0, rmse=1)


def test_what_cannot_be_known_is_not_given_as_a_number():
    with pytest.raises(ValueError, match=r"no density at 0.*atom"):
        ml.estimate(call(), ml.PDF([1, 0, 4]), key=0, rmse=0.01)
    with pytest.raises(ValueError, match="constant"):
        ml.estimate(toy(lambda *_: 0.1, levels=1), ml.Skewness(), key=0, rmse=0.01)
    with pytest.warns(ml.AccuracyWarning, match="beyond the quantile"):
        result = ml.estimate(normal(), ml.Quantile(0.9999), key=0, budget=1000)
    assert not result.converged
    assert result.rmse == np.inf
