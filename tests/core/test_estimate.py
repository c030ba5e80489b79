import dataclasses
import json
import subprocess
import sys
import time

import jax.numpy as jnp
import numpy as np
import pytest
from known import (
    CALL_CVAR,
    CALL_MEAN,
    CALL_QUANTILE,
    CALL_STD,
    call,
    compilations,
    normal,
    shifted_normal,
    toy,
    within,
)
from scipy import stats

import jaxmlmc as ml
import jaxmlmc_models as models

METHODS = [ml.ContinuationMLMC(), ml.ClassicMLMC(), ml.MonteCarlo()]


@pytest.mark.parametrize(
    ("statistic", "truth", "rmse"),
    [
        (ml.Mean(), CALL_MEAN, 0.02),
        (ml.MeanPlusStd(3), CALL_MEAN + 3 * CALL_STD, 0.1),
        (ml.Quantile(0.9), CALL_QUANTILE, 0.08),
        (ml.CVaR(0.9), CALL_CVAR, 0.08),
    ],
    ids=repr,
)
def test_repeated_runs_meet_their_target(statistic, truth, rmse):
    results = [ml.estimate(call(), statistic, key=key, rmse=rmse) for key in range(50)]
    assert all(result.converged and result.rmse <= rmse for result in results)
    # Over 50 keys an RMSE has a standard error of 10 %.
    assert 0.55 < np.sqrt(np.mean([(result.value - truth) ** 2 for result in results])) / rmse < 1.3


def test_tol_holds_with_its_confidence():
    results = [ml.estimate(call(), ml.Mean(), key=k, tol=0.04, confidence=0.9) for k in range(80)]
    assert np.mean([abs(result.value - CALL_MEAN) <= 0.04 for result in results]) > 0.8
    widths = [result.interval()[1] - result.value for result in results]
    assert all(0.025 < width <= 0.04 for width in widths)
    assert np.mean(widths) > 0.037


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_each_method_serves_each_target(method):
    absolute = ml.estimate(call(), ml.CVaR(0.9), key=0, rmse=0.08, method=method)
    assert within(absolute, CALL_CVAR)
    assert absolute.rmse <= 0.08
    relative = ml.estimate(call(), ml.CVaR(0.9), key=0, rmse=0.02, relative=True, method=method)
    assert 0.012 < relative.rmse / relative.value <= 0.02
    spent = ml.estimate(call(), ml.Mean(), key=0, budget=20_000, method=method)
    assert spent.converged
    assert within(spent, CALL_MEAN)
    assert 19_000 < spent.cost <= 20_000


def test_statistics_share_samples_and_keep_their_own_targets():
    def simulate(level, inputs, design):
        return {"tiny": 1e-9 * inputs["x"], "huge": 1e9 * inputs["e"] * jnp.array([1.0, 2.0])}

    statistics = {"a": ml.Std(of="tiny"), "b": ml.Mean(of="huge")}
    result = ml.estimate(toy(simulate, levels=1), statistics, key=0, rmse={"a": 1e-11, "b": 4e7})
    assert result.value["a"] == pytest.approx(1e-9, abs=4e-11)
    assert np.all(np.abs(result.value["b"]) < 4 * result.rmse["b"])
    assert result.plan[0] == pytest.approx(5000, rel=0.25)
    assert json.loads(json.dumps(result.to_dict()))["value"]["b"] == result.value["b"].tolist()


def test_a_field_meets_the_target_at_every_point():
    grid = jnp.linspace(0, 1, 1000)

    def simulate(level, inputs, design):
        return jnp.sin(3 * grid) * (2 + inputs["x"]) + 0.02 * 4.0**-level * grid * (1 + inputs["e"])

    result = ml.estimate(toy(simulate), ml.MeanPlusStd(1), key=0, rmse=0.03)
    assert result.rmse.shape == (1000,)
    assert result.rmse.max() <= 0.03
    assert within(result, 3 * jnp.sin(3 * grid), 5)


def test_allocation_for_mean_plus_std_costs_what_the_exact_variances_ask():
    model = models.problem18()
    for x, exact in [(1.0, 148.6), (3.0, 104.9), (5.0, 60.5)]:
        result = ml.estimate(model, ml.MeanPlusStd(3, of="g"), key=0, design=x, rmse=0.000898335)
        assert result.cost / 100 == pytest.approx(exact, rel=0.1)


@pytest.mark.parametrize("statistic", [ml.Mean(), ml.CVaR(0.9)], ids=repr)
def test_cost_grows_as_the_inverse_square_of_the_target(statistic):
    scale = 1 if statistic == ml.Mean() else 4
    costs = [
        np.mean([ml.estimate(call(), statistic, key=k, rmse=scale * rmse).cost for k in range(3)])
        for rmse in (0.01, 0.001)  # Above these, the guards on the error bar weigh in.
    ]
    assert np.log10(costs[1] / costs[0]) == pytest.approx(2, abs=0.25)


def test_summaries_beyond_the_kept_samples_agree_with_the_pure_form():
    statistics = {"cvar": ml.CVaR(0.9), "mean": ml.Mean()}
    result = ml.estimate(normal(), statistics, key=3, rmse=0.002)
    assert result.plan[0] > 2**19
    assert result.cost == result.plan[0]
    samples = ml.sample(normal(), 3, result.plan)
    assert result.value["mean"] == pytest.approx(float(ml.Mean()(samples)), abs=1e-12)
    assert result.value["cvar"] == pytest.approx(float(ml.CVaR(0.9)(samples)), abs=3e-4)
    assert abs(result.std_error["cvar"] / ml.CVaR(0.9).std_error(samples) - 1) < 0.05


def test_float32_with_a_large_offset(float32):
    result = ml.estimate(shifted_normal(), ml.Variance(), key=0, design=(1e4, 1.0), rmse=0.01)
    assert within(result, 1)


def test_a_spread_that_float32_cannot_hold_is_named(float32):
    with pytest.warns(ml.AccuracyWarning, match="jax_enable_x64"):
        ml.estimate(shifted_normal(), ml.Std(), key=0, design=(1e6, 0.03), rmse=1e-3)


def test_the_same_key_repeats_and_a_second_run_compiles_nothing():
    model = toy(lambda level, inputs, design: design * inputs["x"] + 0.1 * level, levels=3)
    statistics = lambda: {"risk": ml.CVaR(0.9), "spread": ml.Std()}  # noqa: E731
    with compilations() as cold:
        first = ml.estimate(model, statistics(), key=0, design=1.0, rmse=0.1)
    with compilations() as warm:
        again = ml.estimate(model, statistics(), key=0, design=1.0, rmse=0.1)
        other = ml.estimate(model, statistics(), key=1, design=2.0, rmse=0.004)
    assert cold
    assert warm == []
    assert first.to_dict() == again.to_dict() != other.to_dict()


def test_measured_costs_and_max_time():
    model = toy(shifted_normal().simulate, cost=None, levels=2)
    assert within(ml.estimate(model, ml.Mean(), key=0, rmse=0.01), 0.025)
    began = time.monotonic()
    with pytest.warns(ml.AccuracyWarning, match="max_time"):
        result = ml.estimate(model, ml.Mean(), key=0, rmse=1e-8, max_time=0.3)
    assert not result.converged
    assert within(result, 0.025)
    assert 0 < result.cost < 4 * (time.monotonic() - began)


def test_skipped_failures_are_counted_and_shown():
    model = toy(lambda level, inputs, design: jnp.sqrt(1 + inputs["x"]), levels=1)
    with pytest.raises(ml.SampleError, match="Level 0 returned NaN"):
        ml.estimate(model, ml.Mean(), key=0, rmse=0.01)
    with pytest.warns(ml.AccuracyWarning, match="can bias"):
        result = ml.estimate(model, ml.Mean(), key=0, rmse=0.01, on_failure="skip")
    assert result.failures / result.cost == pytest.approx(stats.norm.cdf(-1), abs=0.04)
    assert result.failures + result.plan[0] == result.cost


def test_designs_compared_on_common_numbers_have_correlated_errors():
    with ml.Session(shifted_normal()) as session:
        designs = [(0.0, 1.0), (0.1, -2.0), (np.nan, 1.0)]
        comparison = session.compare(ml.Mean(), designs, key=0, plan=(4000, 100))
        assert session.cost == comparison.cost == 3 * session.plan_cost((4000, 100))
    assert comparison.values[1] == pytest.approx(0.1 - 2 * comparison.values[0])
    assert list(comparison.failures) == [2]
    expected = comparison.std_errors[0] ** 2 * np.array([[1, -2], [-2, 4]])
    np.testing.assert_allclose(comparison.covariance()[:2, :2], expected)


def test_a_result_prints_and_plots_users_text_as_text(capsys):
    name = "<b>[red]$\\bad{$"
    result = ml.estimate(call(), {name: ml.Mean()}, key=0, rmse=0.02, progress=True)
    assert "Sampling" in capsys.readouterr().err
    assert name in str(result)
    assert "&lt;b&gt;" in result._repr_html_()
    figure = result.plot()
    figure.canvas.draw()
    assert figure.axes[0].get_title() == name


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "No target"),
        ({"rmse": 0}, "rmse must be positive"),
        ({"tol": float("nan")}, "finite"),
        ({"rmse": 1, "tol": 1}, "not both"),
        ({"rmse": {"a": 1}}, "just one"),
        ({"tol": 1, "confidence": 95}, "0.95"),
        ({"budget": 3}, "does not pay"),
        ({"rmse": 1, "statistic": ml.Mean}, r"write Mean\(\)"),
        ({"rmse": 1, "method": ml.MonteCarlo}, "Call it"),
        ({"rmse": 1, "key": 0.5}, "int or one JAX key"),
        ({"rmse": 1, "model": models.european_call}, "Expected a model"),
        ({"rmse": 1, "statistic": ml.Gradient(ml.Mean())}, "pass design"),
    ],
)
def test_bad_arguments_are_explained(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ml.estimate(**{"model": call(), "statistic": ml.Mean(), "key": 0, **arguments})


def test_importing_is_light_and_changes_no_setting():
    script = (
        "import sys, jax; before = dict(jax.config.values); import jaxmlmc, ouu, jaxmlmc_models;"
        "assert all(jax.config.values[name] == value for name, value in before.items());"
        "heavy = {'matplotlib', 'rich', 'cma', 'optax', 'scipy.stats', 'distributed'};"
        "assert not heavy & set(sys.modules), heavy & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_budget_that_buys_nothing_has_an_error_of_its_own():
    with pytest.raises(ml.BudgetError, match="Raise it"):
        ml.estimate(call(), ml.Mean(), key=0, budget=3)


def test_a_formula_moves_to_another_output():
    model = toy(lambda level, x, design: {"a": x["x"], "b": 5 + 2 * x["x"]}, levels=1)
    risk = ml.Mean(of="a") + 2 * ml.Std(of="a")
    result = ml.estimate(model, {"a": risk, "b": risk.on("b")}, key=0, rmse=0.1)
    assert result.value["b"] == pytest.approx(5 + 2 * result.value["a"])


def test_an_interval_takes_the_exact_quantile_of_students_t():
    model = ml.Model(lambda level, x, design: x["x"], {"x": ml.Normal()}, levels=1)
    result = ml.estimate(model, ml.Mean(), key=0, rmse=0.1)
    unit = dataclasses.replace(result, value=0.0, bias=0.0, std_error=1.0, _dof=2.0)
    assert unit.interval(0.99) == pytest.approx((-9.9248, 9.9248), abs=1e-4)
