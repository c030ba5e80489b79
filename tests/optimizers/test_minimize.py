"""The driver: answers, limits, failures and repeatability, for every method."""

import functools
import time
import types
import warnings

import jax
import jax.numpy as jnp
import known
import numpy as np
import optax
import pytest

import jaxmlmc as ml
import ouu
from ouu.problem._iterate import Iterate

BOWL, START = ml.Mean(of="bowl"), np.zeros(2)
pytestmark = pytest.mark.filterwarnings("error")


def gap(x):
    return np.sum((np.asarray(x) - 1) ** 2)


def test_finds_the_optimum_and_reports_it_from_fresh_samples(bowl, any_method):
    best = ouu.minimize(bowl, BOWL, START, key=0, method=any_method, tol=2e-3)
    assert best.converged and best.feasible and best.method == repr(any_method)
    assert best.status is ouu.Status.CONVERGED
    assert gap(best.x) < 4e-3
    assert best.rmse <= 2e-3 and abs(best.value - gap(best.x) - 0.18) < 4 * best.rmse
    assert best.value != best.history[-1].value and best.cost > best.history[-1].cost


def test_maximize_stops_at_a_bound_and_never_looks_beyond_it(bowl, method):
    seen = []

    def height(x):
        if not isinstance(x, jax.core.Tracer):
            seen.append(x)
        return 3 - ((x - 1) ** 2).sum()

    best = ouu.maximize(bowl, height, START, key=0, method=method, bounds=(-1, [0.5, 2]), tol=1e-6)
    assert best.value == pytest.approx(2.75, abs=1e-5) and best.cost == best.rmse == 0
    assert np.min(seen) >= -1 and np.all(np.max(seen, axis=0) <= [0.5, 2])


def test_pytree_with_a_fixed_variable(bowl, any_method):
    def distance(x):
        return (x["a"] - 2) ** 2 + ((x["b"] - 3) ** 2).sum()

    bounds = {"a": None, "b": [0, 1]}, {"a": 5, "b": [4, 1]}
    x = ouu.minimize(
        bowl, distance, {"a": 1, "b": [2, 1]}, key=0, bounds=bounds, method=any_method, tol=1e-5
    ).x
    assert x["a"] == pytest.approx(2, abs=0.02) and x["b"][0] == pytest.approx(3, abs=0.02)
    assert x["b"][1] == 1


def test_curved_valley(bowl, method):
    def rosenbrock(x):  # NumPy, so its gradient must come from differences
        return 100 * np.square(x[1] - x[0] ** 2) + np.square(1 - x[0])

    assert ouu.minimize(bowl, rosenbrock, [-1.2, 1], key=0, method=method).value < 1e-6


def test_does_not_stop_at_a_saddle(bowl, method):
    def wells(x):
        return (x[0] ** 2 - 1) ** 2 + x[1] ** 2

    assert ouu.minimize(bowl, wells, START, key=0, method=method, bounds=(-2, 2)).value < 1e-6


def test_optax_line_search(bowl):
    method = ouu.GradientDescent(optax.lbfgs())
    assert gap(ouu.minimize(bowl, BOWL, START, key=0, method=method, tol=5e-3).x) < 0.01


def test_float32(bowl, method, float32):
    limit = ouu.Constraint(lambda x: jnp.sum(x**2), upper=1)
    best = ouu.minimize(bowl, BOWL, START, key=0, method=method, constraints=[limit], tol=5e-3)
    assert best.converged and gap(best.x) - (np.sqrt(2) - 1) ** 2 < 0.01


def test_a_key_fixes_the_run_and_a_second_run_compiles_nothing(
    bowl, any_method, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    warnings.filterwarnings("ignore", "The search did not converge")  # CMA-ES needs more budget.
    limit = ouu.Constraint(ml.Mean(of="load"), upper=1)
    run = functools.partial(
        ouu.minimize, bowl, BOWL, method=any_method, constraints=[limit], budget=6000
    )
    key, before = jax.random.key(7), np.random.get_state()[1].copy()
    first = run(START, key=7)
    again = run(START, key=key)
    with known.compilations() as seen:
        other = run(START + 0.2, key=8, budget=5000)
    assert not seen
    assert first.to_dict() == again.to_dict() and first.value != other.value
    assert np.array_equal(np.random.get_state()[1], before) and not list(tmp_path.iterdir())


@pytest.mark.parametrize("budget", [40, 333, 3000])
def test_a_spent_budget_gives_the_best_so_far(bowl, method, budget):
    limit = ouu.Constraint(ml.Mean(of="load"), upper=5)
    with pytest.warns(ml.AccuracyWarning, match=f"budget of {budget} is spent"):
        best = ouu.minimize(
            bowl,
            BOWL,
            START + 0.1,
            key=0,
            method=method,
            constraints=[limit],
            tol=1e-4,
            budget=budget,
        )
    assert not best.converged and best.cost <= budget and np.isfinite(best.rmse)
    assert best.status is ouu.Status.BUDGET_SPENT
    assert gap(best.x) <= {40: 2, 333: 1, 3000: 0.3}[budget]


def test_max_time(bowl):
    with pytest.warns(ml.AccuracyWarning, match="max_time"):
        best = ouu.minimize(
            bowl, BOWL, START, key=0, max_time=0.2, callback=lambda _: time.sleep(0.2)
        )
    assert not best.converged and len(best.history) <= 1
    assert best.status is ouu.Status.TIME_OUT


def test_the_callback_sees_each_step_and_can_stop(bowl, method, capsys):
    seen = []

    def follow(step):
        seen.append(step)
        return step.number == 2

    with pytest.warns(ml.AccuracyWarning, match="callback"):
        best = ouu.minimize(bowl, BOWL, START, key=0, method=method, callback=follow, progress=True)
    assert list(best.history) == seen and len(seen) == 3
    assert best.status is ouu.Status.STOPPED
    assert np.array_equal(best.x, seen[-1].x)
    output = capsys.readouterr()
    assert "Optimizing" in output.err and not output.out


def test_no_endless_runs(bowl, method):
    with pytest.warns(ml.AccuracyWarning, match="out of reach"):
        best = ouu.minimize(bowl, BOWL, START, key=0, method=method, tol=1e-12)
    assert not best.converged and best.status is ouu.Status.OUT_OF_REACH
    with pytest.warns(ml.AccuracyWarning, match="no bound"):
        best = ouu.minimize(bowl, lambda x: float(x[0]), START, key=0, method=method)
    assert not best.converged and best.status is ouu.Status.UNBOUNDED


def test_a_solver_that_never_settles_is_stopped(bowl):
    class Restless(ouu.TrustRegion):
        def _start(self, average, point):
            idle = Iterate(point, np.ones(1), np.zeros(1), np.zeros((1, 2)), np.zeros(0))
            return types.SimpleNamespace(advance=lambda resolution: idle)

    with pytest.warns(ml.AccuracyWarning, match="did not settle"):
        best = ouu.minimize(bowl, lambda x: x @ x, START, key=0, bounds=(-1, 1), method=Restless())
    assert not best.converged and best.status is ouu.Status.STALLED


def test_a_final_estimate_that_falls_short_gives_its_status():
    """The noise is the same at all designs, so the search settles at once on few samples."""
    model = known.toy(lambda level, inputs, x: (x - 1) ** 2 + inputs["x"], levels=1)
    with pytest.warns(ml.AccuracyWarning, match="In the final estimate"):
        best = ouu.minimize(model, ml.Mean(), 0.0, key=0, bounds=(-2, 2), tol=1e-3, budget=1e5)
    assert best.status is ouu.Status.BUDGET_SPENT and best.rmse > 1e-3


@functools.cache
def brittle():
    def simulate(level, inputs, x):
        return jnp.where(x[0] > 0.8, jnp.nan, jnp.sum((x - 1) ** 2) + 0.1 * inputs["x"])

    return known.toy(simulate, levels=1)


@pytest.mark.parametrize("start", [0.0, 0.9])
def test_failing_designs_are_rejected_and_reported(method, start):
    with pytest.warns(ml.AccuracyWarning) as caught:
        best = ouu.minimize(
            brittle(), ml.Mean(), [start, 0], key=0, method=method, bounds=(-2, 2), tol=2e-3
        )
    assert "rejected" in str(caught[0].message)
    assert best.x[0] <= 0.8 and gap(best.x) < 0.04 + 0.02
    assert all(failure.x[0] > 0.8 and "NaN" in failure.message for failure in best.failures)


def test_a_model_that_fails_everywhere_raises():
    with pytest.raises(ml.SampleError, match="Level 0 returned NaN"):
        ouu.minimize(brittle(), ml.Mean(), [1.5, 0], key=0, bounds=([1, 0], 2))


def test_a_failure_too_rare_for_the_search_makes_it_retreat():
    def simulate(level, inputs, x):
        return jnp.where((x > 0.5) & (inputs["x"] > 2.8), jnp.nan, (x - 1) ** 2 + inputs["e"])

    with pytest.warns(ml.AccuracyWarning):
        best = ouu.minimize(
            known.toy(simulate, levels=1), ml.Mean(), 0.0, key=0, bounds=(-1, 2), tol=0.01
        )
    assert 0.4 < best.x <= 0.5


def test_a_rare_cost_is_not_overlooked():
    def simulate(level, inputs, x):  # The second term has the mean x.
        return (x - 1) ** 2 + jnp.where(inputs["x"] > 2.5758, 200 * x, 0)

    best = ouu.minimize(
        known.toy(simulate, levels=1), ml.Mean(), 0.0, key=0, bounds=(-1, 2), tol=0.02
    )
    assert abs(best.x - 0.5) < 0.2


def test_noise_that_common_random_numbers_do_not_cancel():
    def simulate(level, inputs, x):
        return jnp.sum((x - 1) ** 2) + jnp.sin(1e5 * (x[0] * inputs["x"] + x[1] * inputs["e"]))

    best = ouu.minimize(
        known.toy(simulate, levels=1), ml.Mean(), START + 0.1, key=0, bounds=(-2, 2), tol=5e-3
    )
    assert gap(best.x) < 0.015


def test_the_search_goes_to_levels_fine_enough():
    def simulate(level, inputs, x):  # Levels up to 2 put the optimum at 1.25 or more.
        return (x - 1 - 2.0**-level) ** 2 + 0.1 * inputs["x"]

    assert gap(ouu.minimize(known.toy(simulate), ml.Mean(), 0.0, key=0, tol=0.01).x) < 0.02


def test_the_method_is_picked_by_size_and_derivatives(bowl):
    def external(level, inputs, x):
        return float(np.sum((x - 1) ** 2) + 0.01 * inputs["z"])

    black_box = ml.ExternalModel(external, {"z": ml.Normal()}, cost=lambda level: 1.0, levels=1)

    def picked(model, objective, size):
        with pytest.warns(ml.AccuracyWarning, match="callback"):
            return ouu.minimize(
                model,
                objective,
                np.zeros(size),
                key=0,
                bounds=(-2, 2),
                tol=1.0,
                callback=lambda _: True,
            ).method

    assert picked(bowl, BOWL, 2) == picked(black_box, ml.Mean(), 8) == "TrustRegion()"
    assert picked(black_box, ml.Mean(), 50) == "TrustRegion()"
    assert picked(black_box, ml.Mean(), 120) == "CMAES()"
    smooth = known.toy(lambda level, inputs, x: jnp.sum((x - inputs["x"]) ** 2), levels=1)
    assert picked(smooth, ml.Mean(), 8) == "GradientDescent()"
    step = known.toy(lambda level, inputs, x: 1.0 * (x.sum() > inputs["x"]), levels=1)
    assert picked(step, ml.Mean(), 8) == "TrustRegion()"
    with pytest.raises(TypeError, match="TrustRegion"):
        ouu.minimize(black_box, ml.Mean(), START, key=0, method=ouu.GradientDescent())


@pytest.mark.slow
def test_a_checkpoint_resumes_without_repeating_a_sample(method, tmp_path):
    calls = []

    def simulate(level, inputs, x):
        calls.append(None)
        return float((x - 1 - 0.3 * inputs["z"]) ** 2)

    def interrupt(step):
        if step.number == 2:
            raise KeyboardInterrupt

    if isinstance(method, ouu.GradientDescent):
        model = known.toy(lambda level, inputs, x: (x - 1 - 0.3 * inputs["x"]) ** 2, levels=1)
    else:
        model = ml.ExternalModel(simulate, {"z": ml.Normal()}, cost=lambda level: 1.0, levels=1)
    run = functools.partial(ouu.minimize, model, ml.Mean(), 0.0, key=0, method=method, tol=0.02)
    whole, needed = run(), len(calls)
    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=tmp_path / "run", callback=interrupt)
    resumed = run(checkpoint=tmp_path / "run")
    assert resumed.x == pytest.approx(whole.x) and resumed.cost == whole.cost
    assert len(calls) <= 2 * needed


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bounds": (0.5, 1)}, r"x0\[0\] = 0 lies outside its bounds"),
        ({"x0": {"a": [0, 3]}, "bounds": (0, 1)}, r"x0\['a'\]\[1\] = 3"),
        ({"bounds": (1, -1)}, "above its upper bound"),
        ({"bounds": [(0, 1)] * 3}, "one pair"),
        ({"bounds": ([0, 0, 0], 1)}, "shaped like x0"),
        ({"bounds": (0, 0)}, "fix every variable"),
        ({"x0": [0, np.nan]}, "x0"),
        ({"x0": None}, "x0"),
        ({"tol": 0}, "tol must be"),
        ({"budget": -1}, "budget must be"),
        ({"budget": 1}, "does not pay"),
        ({"scale": 0}, "scale must be positive"),
        ({"key": "seed"}, "key must be"),
        ({"objective": ml.Mean}, r"write Mean\(\)"),
        ({"objective": [BOWL, BOWL]}, "pareto"),
        ({"objective": lambda x: x}, "must be one number"),
        ({"objective": ml.Mean(of="bowel")}, "bowel"),
        ({"method": ouu.CMAES}, r"method=CMAES\(\)"),
        ({"method": optax.adam(0.1)}, "inside GradientDescent"),
        ({"constraints": [BOWL]}, "Constraint"),
        ({"constraints": [ouu.Constraint(lambda x: x[0] < 1, upper=0)]}, "must return a number"),
        ({"constraints": [ouu.Constraint(lambda x: x, upper=[1, 2, 3])]}, "shape"),
        ({"callback": 3}, "callback"),
        ({"model": None}, "Expected a model"),
    ],
)
def test_bad_arguments(bowl, change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ouu.minimize(**{"model": bowl, "objective": BOWL, "x0": START, "key": 0, **change})


def test_scipy_style_bounds_on_two_variables_are_pointed_out(bowl):
    with pytest.warns(UserWarning, match="one pair a variable") as caught:
        ouu.minimize(bowl, BOWL, START, key=0, tol=0.1, bounds=[(-1, 0), (1, 2)])
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    "method", [ouu.TrustRegion(), ouu.CMAES(), ouu.GradientDescent()], ids=repr
)
def test_a_model_that_ignores_its_design_is_pointed_out(method):
    model = ml.Model(lambda level, inputs, design: inputs["x"], {"x": ml.Normal()}, levels=1)
    with pytest.warns(ml.AccuracyWarning, match="design had no effect"):
        ouu.minimize(model, ml.Mean(), START, key=0, tol=0.1, bounds=(-1, 1), method=method)
