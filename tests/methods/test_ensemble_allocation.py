"""Allocations from a covariance and costs alone."""

import numpy as np
import pytest

import jaxmlmc as ml

POWERS = np.arange(1, 6)
COVARIANCE = 1 / (POWERS[:, None] + POWERS + 1) - 1 / np.outer(POWERS + 1, POWERS + 1)
COSTS = 10.0 ** (POWERS - 5)
# PyApprox 2.0 on the polynomial ensemble, at a budget of 100.
PEER = {ml.MFMC: 2.9330e-5, ml.ACV: 8.9797e-6, ml.MLBLUE: 2.7252e-6}
each_method = pytest.mark.parametrize("method", PEER)


@each_method
def test_variance_matches_the_peer_and_repeated_runs_confirm_it(method):
    plan = method.allocate(COVARIANCE, COSTS, budget=100)
    assert plan.variance <= 1.01 * PEER[method]
    assert 99 < plan.cost <= 100 + 1e-9
    assert plan.cost == pytest.approx(np.dot(plan.evaluations, COSTS))

    def run(rng):
        total = 0
        for group, count, weights in zip(plan.groups, plan.samples, plan.weights, strict=True):
            polynomial = np.bincount(np.add(group, 1), weights)
            total += np.polynomial.polynomial.polyval(rng.random(count), polynomial).mean()
        return total

    errors = np.array([run(np.random.default_rng(seed)) for seed in range(400)]) - 1 / 6
    assert abs(errors.mean()) < 4 * np.sqrt(plan.variance / 400)
    assert np.mean(errors**2) == pytest.approx(plan.variance, rel=4 * np.sqrt(2 / 400))


def test_mfmc_agrees_with_its_closed_form():
    rho, costs = 0.95, np.array([0.01, 1.0])
    plan = ml.MFMC.allocate([[4, 2 * rho], [2 * rho, 1]], costs, budget=1e5)
    best = (np.sqrt(costs[1] * (1 - rho**2)) + np.sqrt(costs[0]) * rho) ** 2 / 1e5
    assert plan.variance == pytest.approx(best, rel=1e-3)
    assert plan.weights[-1][0] == pytest.approx(rho / 2 * plan.samples[-1] / plan.evaluations[0])


@each_method
def test_a_standard_error_is_met_at_the_cost_of_the_same_budget(method):
    plan = method.allocate(COVARIANCE, COSTS, std_error=1e-3)
    assert 0.99e-6 < plan.variance <= 1.0001e-6
    assert plan.cost < 1.01 * 100 * PEER[method] / 1e-6


@each_method
def test_units_and_the_order_of_cheap_levels_do_not_matter(method):
    order, scales = [2, 0, 3, 1, 4], np.array([1e6, -3.0, 1e-5, 2.0, 1.0])
    moved = (COVARIANCE * np.outer(scales, scales))[np.ix_(order, order)]
    plan = method.allocate(moved, 1e-7 * COSTS[order], budget=1e-5)
    assert plan.variance <= 1.01 * PEER[method]


@pytest.mark.parametrize("seed", range(4))
def test_wider_families_do_no_worse_on_random_ensembles(seed):
    rng = np.random.default_rng(seed)
    size = 3 + 2 * seed
    factors = np.c_[
        np.ones(size), rng.normal(size=(size, size)) * rng.uniform(0.02, 0.3, (size, 1))
    ]
    covariance, costs = factors @ factors.T, np.append(10 ** rng.uniform(-4, -1, size - 1), 1)
    mfmc, acv, blue = (m.allocate(covariance, costs, budget=1e4).variance for m in PEER)
    assert blue <= 1.02 * acv <= 1.04 * mfmc <= 1.04 * covariance[-1, -1] / 1e4


@each_method
def test_useless_constant_and_duplicated_levels_are_dropped(method):
    factors = np.array([[0, 0, 1], [0, 0, 0], [1, 0.1, 0], [-2, -0.2, 0], [1, 0, 0]])
    plan = method.allocate(factors @ factors.T, [0.01, 0.01, 0.01, 0.02, 1], budget=100)
    assert [count > 0 for count in plan.evaluations] == [False, False, True, False, True]
    assert "Level 3 was dropped: it duplicates level 2." in plan.notes
    assert "Level 0 was dropped" in repr(plan)


@each_method
def test_a_singular_covariance_and_a_tight_budget_give_unbiased_plans(method):
    factors = np.array([[1, 0], [0, 1], [1, 1], [1, 2.0]])
    for budget in (1, 1.05, 2.5, 1000):
        plan = method.allocate(factors @ factors.T, [0.01, 0.02, 0.1, 1], budget=budget)
        totals = np.bincount(np.concatenate(plan.groups), np.concatenate(plan.weights))
        assert totals == pytest.approx([0, 0, 0, 1], abs=1e-6)
        assert plan.cost <= budget + 1e-9
        assert plan.variance <= 5 / int(budget) + 1e-9


@pytest.mark.parametrize(
    ("covariance", "costs", "target", "message"),
    [
        ([[1, 2], [2, 1]], [1, 2], {"budget": 9}, "positive semi-definite"),
        ([[1, 0.5], [0.1, 1]], [1, 2], {"budget": 9}, "symmetric"),
        ([[1, np.nan], [np.nan, 1]], [1, 2], {"budget": 9}, "finite"),
        ([1, 2], [1, 2], {"budget": 9}, "square"),
        (np.eye(2), [1], {"budget": 9}, "one cost for each"),
        (np.eye(2), [0, 1], {"budget": 9}, "positive"),
        (np.eye(2), [1, 2], {}, "one of std_error and budget"),
        (np.eye(2), [1, 2], {"budget": 1}, "less than one sample of the truth"),
        (np.eye(17), np.ones(17), {"budget": 99}, "up to 16 levels"),
    ],
)
def test_bad_arguments_are_named(covariance, costs, target, message):
    with pytest.raises(ValueError, match=message):
        ml.MLBLUE.allocate(covariance, costs, **target)
