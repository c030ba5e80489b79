"""Scrambled Sobol points, and the multilevel method on them."""

import jax.numpy as jnp
import numpy as np
import pytest
from known import CALL_CVAR, CALL_MEAN, CALL_STD, call, toy, within
from scipy import stats

import jaxmlmc as ml
from jaxmlmc.sampling.points._sobol import Sobol, bridge

KEY = np.array([1, 2], np.uint32)
QMC = ml.MultilevelQMC()


def test_each_replicate_is_a_net_and_replicates_are_independent():
    points = Sobol(8).points(KEY, np.arange(6), 0, 8 * 256).reshape(6, 256, 8)
    assert (np.sort((points * 256).astype(int), axis=1) == np.arange(256)[:, None]).all()
    cells = (points[0] * 16).astype(int) * 16 + (points[1] * 16).astype(int)
    assert (np.sort(cells, axis=0) == np.arange(256)[:, None]).all()
    same_point = Sobol(4096).points(KEY, np.arange(2100), 5 * 4096, 4096)[[0, 1, 2099]]
    assert min(stats.kstest(row, "uniform").pvalue for row in same_point) > 1e-4
    assert np.abs(np.corrcoef([*same_point[:, 1:], same_point[0, :-1]]) - np.eye(4)).max() < 0.07


def test_points_do_not_depend_on_how_they_are_batched():
    whole = Sobol(12).points(KEY, np.arange(3), 0, 30_000)
    assert np.array_equal(Sobol(12).points(KEY, np.arange(3), 29_001, 77), whole[:, 29_001:29_078])


def test_the_bridge_is_orthogonal_and_its_first_normal_is_the_end():
    times = np.array([0, 0.1, 0.25, 0.5, 0.6, 1])
    matrix = bridge(np.eye(5), times)
    assert matrix @ matrix.T == pytest.approx(np.eye(5))
    assert np.sqrt(np.diff(times)) @ matrix == pytest.approx([1, 0, 0, 0, 0])


def test_the_call_meets_its_target_far_below_monte_carlo_cost(hold_target):
    results = hold_target(call(), ml.Mean(), CALL_MEAN, 3e-3, QMC)
    assert max(result.cost for result in results) < 0.15 * (CALL_STD / 3e-3) ** 2


def test_moments_and_tails():
    asked = {"std": ml.Std(), "cvar": ml.CVaR(0.9)}
    result = ml.estimate(call(), asked, key=0, rmse={"std": 0.01, "cvar": 0.03}, method=QMC)
    assert result.converged
    assert result.value["std"] == pytest.approx(CALL_STD, abs=0.035)
    assert result.value["cvar"] == pytest.approx(CALL_CVAR, abs=0.1)


def test_every_kind_of_input_in_float32(float32):
    inputs = {
        "normal": ml.Normal(1, 2),
        "log": ml.LogNormal(0, 0.5),
        "uniform": ml.Uniform(1, 3, (2,)),
        "beta": ml.Beta(2, 6),
        "cut": ml.TruncatedNormal(0, 1, 0),
        "weibull": ml.Weibull(1.0, 2.0),
        "discrete": ml.Discrete([0, 3], [2, 1]),
        "path": ml.Brownian(2.0, 5, dim=2),
    }

    def simulate(level, x, design):
        plain = [jnp.ravel(x[name]) for name in list(inputs)[:-1]]
        return jnp.concatenate([*plain, x["path"].sum(0) ** 2, x["path"][0] ** 2])

    result = ml.estimate(toy(simulate, inputs, levels=1), ml.Mean(), key=0, rmse=2e-3, method=QMC)
    assert within(result, [1, np.exp(1 / 8), 2, 2, 0.25, np.sqrt(2 / np.pi), 2, 1, 2, 2, 0.4, 0.4])
    assert result.cost < 0.1 * 8 / 2e-3**2


@pytest.fixture(scope="module")
def smooth():
    return toy(lambda level, x, design: design * x["u"] ** 2, {"u": ml.Uniform()}, levels=1)


def test_the_error_bar_holds_past_the_kept_samples_and_for_a_variance(smooth):
    result = ml.estimate(smooth, ml.Variance(), key=0, budget=2**20, design=1.0, method=QMC)
    assert result.cost == 2**20
    assert result.rmse < 2e-8
    assert within(result, 4 / 45)


def test_a_result_serves_as_a_plan(smooth):
    with ml.Session(smooth) as session:
        plan = session.estimate(ml.Variance(), key=0, rmse=1e-5, design=1.0, method=QMC)
        found = session.compare(ml.Variance(), [1.0, 2.0], key=1, plan=plan, scale=1.1)
    assert found.cost == 2 * plan.cost
    assert found.values == pytest.approx([4 / 45, 16 / 45], abs=2e-4)
    assert found.covariance() == pytest.approx(found.std_errors[0] ** 2 * np.outer([1, 4], [1, 4]))
    assert found.std_errors[0] < 2e-5


def test_limits_and_misfits_are_explained():
    capped = toy(lambda level, x, design: x["x"] + 2.0**-level, max_level=2)
    with pytest.warns(ml.AccuracyWarning, match="Raise max_level"):
        assert not ml.estimate(capped, ml.Mean(), key=0, rmse=0.01, method=QMC).converged
    with pytest.warns(ml.AccuracyWarning, match="budget"):
        assert (
            ml.estimate(call(), ml.Mean(), key=0, rmse=1e-4, budget=3000, method=QMC).cost <= 3000
        )
    coupled = ml.CoupledModel(lambda level, key, design: (0.0, 0.0))
    with pytest.raises(ValueError, match="ContinuationMLMC"):
        ml.estimate(coupled, ml.Mean(), key=0, rmse=1, method=QMC)
    broken = toy(lambda level, x, design: jnp.log(x["x"] + 1), levels=1)
    with pytest.raises(ValueError, match=r"NaN.*ContinuationMLMC"):
        ml.estimate(broken, ml.Mean(), key=0, rmse=1, method=QMC, on_failure="skip")
