import functools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmlmc as ml

DISTRIBUTIONS = {
    "normal": (ml.Normal(2, 3), stats.norm(2, 3)),
    "uniform": (ml.Uniform(-1, 4), stats.uniform(-1, 5)),
    "lognormal": (ml.LogNormal(0.5, 0.7), stats.lognorm(0.7, scale=np.exp(0.5))),
    "beta": (ml.Beta(2, 5, 1, 3), stats.beta(2, 5, 1, 2)),
    "horned beta": (ml.Beta(0.3, 0.5), stats.beta(0.3, 0.5)),
    "truncated": (ml.TruncatedNormal(1, 2, 0, 6), stats.truncnorm(-0.5, 2.5, 1, 2)),
    "far tail": (ml.TruncatedNormal(0, 1, 8, np.inf), stats.truncnorm(8, np.inf)),
    "weibull": (ml.Weibull(2, 9), stats.weibull_min(2, scale=9)),
}


def echo(inputs, **options):
    return ml.Model(lambda level, values, design: values, inputs, **options)


@functools.cache
def everything():
    return echo({name: ours for name, (ours, _) in DISTRIBUTIONS.items()})


def check_distributions(model, dtype):
    (drawn,) = ml.sample(model, 0, [50_000]).fine
    for name, (_, theirs) in DISTRIBUTIONS.items():
        assert drawn[name].dtype == dtype
        assert stats.kstest(np.asarray(drawn[name], float), theirs.cdf).pvalue > 1e-5, name
    correlations = stats.spearmanr(np.array(list(drawn.values())).T).statistic
    assert np.abs(correlations - np.eye(len(drawn))).max() < 0.025


def test_inputs_are_independent_and_have_their_distributions():
    check_distributions(everything(), np.float64)


def test_so_they_do_in_float32(float32):
    check_distributions(everything(), np.float32)


def test_full_precision_fills_all_digits():
    model = echo({"x": ml.Normal(), "u": ml.Uniform()}, full_precision=True)
    (drawn,) = ml.sample(model, 0, [20_000]).fine
    assert stats.kstest(drawn["x"], "norm").pvalue > 1e-5
    assert np.mean(drawn["x"] == drawn["x"].astype(np.float32)) < 0.01
    assert np.std(drawn["u"] * 2**32 % 1) > 0.25


def test_discrete_rows_and_array_parameters():
    rose = ml.Discrete([[8, 270], [10, 90], [3, 0]], [3, 1, 0])
    (drawn,) = ml.sample(echo({"rose": rose, "v": ml.Normal([0, 10], [1, 0])}), 0, [20_000]).fine
    assert {tuple(row) for row in drawn["rose"].tolist()} == {(8, 270), (10, 90)}
    assert np.mean(drawn["rose"][:, 0] == 8) == pytest.approx(0.75, abs=0.015)
    assert np.all(drawn["v"][:, 1] == 10)
    assert np.std(drawn["v"][:, 0]) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("steps", [(2, 6), (2, 3), (1, 16)])
def test_levels_share_one_brownian_path(steps):
    def simulate(level, inputs, design):
        return {"end": inputs["dW"].sum(0), "first": inputs["dW"][0], "modes": inputs["z"][:2]}

    inputs = {
        "dW": ml.Brownian(4.0, lambda level: steps[level], dim=2),
        "z": ml.Normal(shape=lambda level: 2 + level),
    }
    samples = ml.sample(ml.Model(simulate, inputs), 0, [1, 20_000])
    fine, coarse = samples.fine[1], samples.coarse[1]
    np.testing.assert_allclose(fine["end"], coarse["end"], atol=1e-12)
    np.testing.assert_array_equal(fine["modes"], coarse["modes"])
    covariance = jnp.cov(fine["first"][:, 0], coarse["first"][:, 0])
    short, long = 4 / steps[1], 4 / steps[0]
    np.testing.assert_allclose(covariance, [[short, short], [short, long]], rtol=0.12)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ml.Normal(0, -1), "std >= 0"),
        (lambda: ml.Normal(np.nan), "finite mean"),
        (lambda: ml.Uniform(2, 1), "low <= high"),
        (lambda: ml.Beta(0, 1), "positive"),
        (lambda: ml.Discrete([1, 2], [1]), "one weight for each"),
        (lambda: ml.Normal([0, 1], shape=3), "do not fit"),
        (lambda: ml.Brownian(1.0, 2.5), "whole number"),
        (lambda: echo({"x": ml.Normal}), "Call it"),
        (lambda: echo({"x": 3.0}), "must be a distribution"),
        (lambda: echo({}, levels=2, max_level=3), "not both"),
        (lambda: echo({}, cost=[1, 2]), "function of the level"),
        (lambda: ml.Model(lambda level, inputs: 0, {}), "all three arguments"),
    ],
)
def test_bad_descriptions_are_refused(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
