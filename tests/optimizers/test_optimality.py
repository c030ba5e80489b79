"""`converged` and `gap` on problems whose optimum is known, and where a search can stall."""

import dataclasses
import types

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ndtr

import jaxmlmc as ml
import ouu
from benchmarks.optimizers import runner
from benchmarks.optimizers.families import draw_problem

pytestmark = pytest.mark.filterwarnings("ignore:In these samples")


def black_box(simulate, size=1):
    return ml.ExternalModel(
        lambda level, inputs, x: simulate(inputs["z"], x),
        {"z": ml.Normal(shape=size)},
        cost=lambda level: 1,
        levels=1,
    )


@pytest.mark.parametrize(
    ("family", "is_black_box"),
    [
        ("activity_network", False),
        ("stochastic_rosenbrock", True),
        ("brown_badly_scaled", True),
        ("variably_dimensioned", True),
        ("kinks", True),
        ("hs71", True),
    ],
)
def test_converged_means_within_tol(family, is_black_box):
    problem, optimum = draw_problem(family, 1)
    tol = optimum.spread / 20
    best = runner.solve(problem, 0, is_black_box, tol=tol)
    assert best.converged and best.gap <= tol
    assert problem.gap(best.x, optimum) <= tol


@pytest.mark.parametrize(("budget", "allowed"), [(200, 2.0), (1000, 0.05), (5000, 0.01)])
def test_a_budget_goes_to_steps_first(budget, allowed):
    problem, optimum = draw_problem("stochastic_rosenbrock", 0)
    results = [runner.solve(problem, key, budget=budget) for key in range(3)]
    assert max(best.cost for best in results) <= budget
    assert np.median([problem.gap(best.x, optimum) for best in results]) < allowed


def test_a_method_that_settles_at_once_fails_the_test_and_the_search_goes_on(bowl):
    class Lazy(ouu.TrustRegion):
        def _start(self, average, point):
            return types.SimpleNamespace(advance=lambda resolution: average.iterate_at(point))

    best = ouu.minimize(bowl, ml.Mean(of="bowl"), np.zeros(2), key=0, tol=0.01, method=Lazy())
    assert best.converged and np.sum((best.x - 1) ** 2) < 0.01


def test_a_budget_too_small_for_the_test_does_not_converge():
    model = black_box(lambda z, x: np.sum((x - 1 - 0.1 * z) ** 2), 4)
    with pytest.warns(ml.AccuracyWarning, match="no test could show"):
        best = ouu.minimize(model, ml.Mean(), np.zeros(4), key=0, budget=150)
    assert not best.converged and best.gap == np.inf and np.sum((best.x - 1) ** 2) < 0.05
    assert "gain up to" not in repr(best)
    assert "gain up to 0.25" in repr(dataclasses.replace(best, gap=0.25))


@pytest.mark.parametrize("method", [ouu.TrustRegion(), ouu.GradientDescent()], ids=repr)
def test_a_jump_that_gradients_miss(method):
    """Each sample's derivative leads to 0. The fine makes the mean least at 0.96."""
    model = ml.Model(
        lambda level, inputs, x: x**2 / 2 + 3.8 * jnp.where(inputs["z"] > x, 1.0, 0.0),
        {"z": ml.Normal()},
        cost=lambda level: 1,
        levels=1,
    )
    grid = np.linspace(0, 2, 2001)
    best = ouu.minimize(model, ml.Mean(), -0.5, key=0, bounds=(-2, 4), tol=0.02, method=method)
    least = np.min(grid**2 / 2 + 3.8 * ndtr(-grid))
    assert best.converged and best.x**2 / 2 + 3.8 * ndtr(-best.x) < least + 0.02


def test_outputs_with_five_digits():
    model = black_box(lambda z, x: float(f"{3 + np.sum((x - 1 - 0.1 * z) ** 2):.5g}"), 3)
    best = ouu.minimize(model, ml.Mean(), [3.0, -2.0, 0.5], key=0, tol=2e-3)
    assert best.converged and np.sum((best.x - 1) ** 2) < 2e-3


def test_few_samples_whose_optimum_does_not_exist_are_not_taken_for_the_truth():
    """At the median the second term is 0, so the nominal problem is unbounded."""
    model = black_box(lambda z, x: -x.sum() + (z @ x) ** 2, 2)
    with pytest.warns(ml.AccuracyWarning):
        best = ouu.minimize(model, ml.Mean(), [1.0, 2.0], key=0, budget=400)
    assert best.status is not ouu.Status.UNBOUNDED and np.sum((best.x - 0.5) ** 2) < 0.5


@pytest.mark.filterwarnings("ignore:The search did not converge")
def test_a_model_that_fails_at_the_medians():
    model = black_box(lambda z, x: (x - 1) ** 2 + 0.01 * float(z[0]) / abs(float(z[0])))
    best = ouu.minimize(model, ml.Mean(), 0.0, key=0, bounds=(-2, 2), budget=200)
    assert best.x == pytest.approx(1, abs=0.05) and not best.failures
