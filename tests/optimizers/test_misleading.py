"""Problems on which the bounds, the first samples or a failing model mislead a search."""

import time

import numpy as np
import pytest
from scipy import optimize, stats

import jaxmlmc as ml
import ouu

pytestmark = pytest.mark.filterwarnings("ignore::jaxmlmc.AccuracyWarning")


def black_box(function):
    def simulate(level, inputs, x):
        return function(x, inputs["z"])

    return ml.ExternalModel(simulate, {"z": ml.Normal()}, cost=lambda level: 1, levels=1)


@pytest.mark.parametrize("width", [1e3, 1e6])
def test_bounds_that_stand_for_no_limit_are_no_scale(width):
    model = black_box(lambda x, z: optimize.rosen(x) + 0.1 * z)
    best = ouu.minimize(model, ml.Mean(), [-1.2, 1.0], key=0, bounds=(-width, width), tol=0.01)
    assert best.converged and optimize.rosen(best.x) < 0.01


def test_a_fine_that_the_first_samples_miss_does_not_lead_over_the_cliff():
    """Stock costs 1 a unit, and running out costs 200. The least mean cost is 74.5, at 70.4."""
    model = black_box(lambda x, z: x + 200.0 * (50 + 10 * z > x))
    for key in range(4):
        stock = ouu.minimize(model, ml.Mean(), 95.0, key=key, bounds=(40, 120), budget=500).x
        assert stock + 200 * stats.norm.sf(stock, 50, 10) < 95.01


def test_equal_samples_do_not_prove_a_rare_failure_absent():
    """Failures must be rarer than 0.002, which takes x ≥ 2.88."""
    model = black_box(lambda x, z: float(z > x))
    rare = ouu.Constraint(ml.Mean(), upper=0.002)
    for key in range(4):
        best = ouu.minimize(
            model, lambda x: x, 5.0, key=key, bounds=(0, 6), constraints=[rare], budget=300
        )
        assert not best.feasible and not best.converged


@pytest.mark.parametrize("start", [(-3.0, 0.9), (-2.0, -1.0), (2.0, -3.0)])
def test_a_search_that_failures_hold_at_a_slanting_edge_has_not_converged(start):
    """Where the model runs, the optimum is 0.5, at (0.5, 0.5)."""

    def height(x):
        return np.sum((x - 1) ** 2)

    model = black_box(lambda x, z: height(x) + 0.01 * z if x.sum() < 1 else np.nan)
    best = ouu.minimize(model, ml.Mean(), start, key=0, bounds=(-4, 4), tol=0.003)
    assert best.x.sum() < 1 and height(best.x) < height(np.array(start))
    assert not best.converged or height(best.x) < 0.503
    assert any("give it as a bound or a constraint" in text for text in best.warnings)


def test_a_corner_of_failures_is_an_optimum():
    model = black_box(lambda x, z: np.sum((x - 1) ** 2) + 0.01 * z if x.max() < 0.5 else np.nan)
    best = ouu.minimize(model, ml.Mean(), [-3.0, 0.0], key=0, bounds=(-4, 4), tol=0.01)
    assert best.converged and np.sum((best.x - 1) ** 2) < 0.51


def test_a_slow_model_is_not_handed_more_samples_than_max_time_allows():
    calls = []

    def slow(x, z):
        calls.append(x)
        time.sleep(0.05)
        return np.sum((x - 1 - 0.5 * z) ** 2)

    best = ouu.minimize(black_box(slow), ml.CVaR(0.99), [3.0, 3.0], key=0, max_time=2)
    assert best.status is ouu.Status.TIME_OUT and len(calls) < 60
