"""Constraints of every kind, and quick versions of the studies in benchmarks/optimization.py."""

import functools
from statistics import NormalDist

import numpy as np
import pytest

import jaxmlmc as ml
import jaxmlmc_models as models
import ouu

BOWL, LOAD, START = ml.Mean(of="bowl"), ml.Mean(of="load"), np.array([0.1, 0.2])
pytestmark = pytest.mark.filterwarnings("error")


@functools.cache
def p2():
    return models.constrained_problem("P2")


def limits(problem):
    return [ouu.Constraint(ml.Mean(of=name), upper=0) for name in problem.constraints]


def test_designs_are_truly_feasible_and_near_the_optimum(method):
    problem = p2()
    best = ouu.minimize(
        problem.model,
        ml.Mean(of="objective"),
        problem.start,
        key=0,
        constraints=limits(problem),
        method=method,
        budget=50_000,
    )
    exact = problem.exact(best.x)
    assert best.feasible and best.converged and 45_000 < best.cost <= 50_000
    assert best.status is ouu.Status.CONVERGED
    assert 0 < exact["objective"] - problem.minimum < 0.06
    for name, estimate in zip(problem.constraints, best.constraints, strict=True):
        assert exact[name] < 0.5 * estimate.rmse
        assert abs(estimate.value - exact[name]) < 4 * estimate.rmse


def test_confidence_sets_the_margin(bowl):
    def loads(confidence):
        limit = ouu.Constraint(LOAD, upper=1, confidence=confidence)
        results = [
            ouu.minimize(bowl, BOWL, START, key=key, constraints=[limit], tol=0.03)
            for key in range(10)
        ]
        return np.array([result.x.sum() for result in results])

    safe, even = loads(0.95), loads(0.5)
    assert np.sum(safe <= 1) >= 9 and safe.min() > 0.9
    assert 1 <= np.sum(even <= 1) <= 9


def test_units_change_neither_the_answer_nor_the_cost(bowl, method):
    def simulate(level, inputs, x):
        return {name: 1e-6 * q for name, q in bowl.simulate(level, inputs, x / 1000).items()}

    def run(model, unit):
        limit = ouu.Constraint(LOAD, upper=unit)
        return ouu.minimize(
            model, BOWL, np.zeros(2), key=0, constraints=[limit], method=method, tol=0.01 * unit
        )

    plain = run(bowl, 1.0)
    scaled = run(ml.Model(simulate, bowl.inputs, cost=bowl.cost, levels=1), 1e-6)
    for x in (plain.x, scaled.x / 1000):
        assert 0 < np.sum((x - 1) ** 2) - 0.5 < 0.025
    assert 0.5 < scaled.cost / plain.cost < 2


def test_equalities(bowl, any_method):
    circle = ouu.Constraint(lambda x: x @ x, equals=1)
    best = ouu.minimize(
        bowl, BOWL, [0.1, -2], key=0, constraints=[circle], method=any_method, tol=5e-3
    )
    assert best.feasible and best.x @ best.x == pytest.approx(1, abs=1e-7)
    assert best.x == pytest.approx([0.707, 0.707], abs=0.08)
    line = ouu.Constraint(LOAD, equals=3)
    best = ouu.minimize(bowl, BOWL, START, key=0, constraints=[line], method=any_method, tol=0.02)
    assert best.feasible and best.x.sum() == pytest.approx(3, abs=0.05)


def test_chance_constraint_from_where_the_event_never_happens(bowl, method):
    limit = ouu.Constraint(ml.Probability(above=1.0, of="load"), upper=0.05)
    best = ouu.maximize(
        bowl,
        lambda x: x.sum(),
        START,
        key=0,
        bounds=(0, 2),
        constraints=[limit],
        method=method,
        tol=0.01,
    )
    truth = 1 - NormalDist(best.x.sum(), 0.2 * np.linalg.norm(best.x)).cdf(1)
    assert best.feasible and 0.03 < truth < 0.053
    assert abs(best.constraints[0].value - truth) < 4 * best.constraints[0].rmse
    assert best.value > 1 / (1 + 1.6449 * 0.2 / np.sqrt(2)) - 0.025


def test_ranges_on_an_array(bowl, method):
    box = ouu.Constraint(lambda x: x, lower=[-np.inf, 1.5], upper=[0.5, 2])
    best = ouu.minimize(bowl, BOWL, START, key=0, constraints=[box], method=method, tol=0.01)
    assert best.x[0] <= 0.5 and best.x[1] >= 1.5
    assert best.x == pytest.approx([0.5, 1.5], abs=0.02)


def test_nothing_feasible_gives_the_least_violating_design(bowl, any_method):
    limit = ouu.Constraint(BOWL, upper=-1)
    with pytest.warns(ml.AccuracyWarning, match="No feasible design"):
        best = ouu.minimize(bowl, LOAD, START, key=0, constraints=[limit], method=any_method)
    assert not best.feasible and not best.converged and not best.constraints[0].satisfied
    assert best.status is ouu.Status.INFEASIBLE
    assert best.x == pytest.approx([1, 1], abs=0.1)


@functools.cache
def problem18():
    return models.problem18()


def solve18(model, method, key):
    limit = ouu.Constraint(ml.MeanPlusStd(-3.0, of="slack"), lower=0, confidence=0.5)
    return ouu.minimize(
        model,
        ml.Mean(of="f"),
        5.75,
        key=key,
        bounds=(0, 6),
        constraints=[limit],
        method=method,
        tol=2e-3,
    )


@pytest.mark.slow
def test_cmaes_finds_the_global_optimum_of_problem_18():
    assert (
        sum(abs(solve18(problem18(), ouu.CMAES(), key).x - 1.46046) < 0.01 for key in range(3)) >= 2
    )


def test_two_levels_are_cheaper_than_the_fine_one():
    two = problem18()
    fine = ml.Model(
        lambda level, *rest: two.simulate(1, *rest), two.inputs, cost=lambda level: 1.0, levels=1
    )
    both, alone = (solve18(model, ouu.TrustRegion(), 0) for model in (two, fine))
    for result in (both, alone):
        assert min(abs(result.x - 1.46046), abs(result.x - 2.86391)) < 0.006
    assert both.cost < alone.cost


def test_another_estimator_plans_the_samples():
    limit = ouu.Constraint(ml.MeanPlusStd(-3.0, of="slack"), lower=0)
    best = ouu.minimize(
        problem18(),
        ml.Mean(of="f"),
        1.0,
        key=0,
        bounds=(0, 2),
        constraints=[limit],
        tol=5e-3,
        estimator=ml.MLBLUE(),
    )
    assert best.feasible and abs(best.x - 1.46046) < 0.015


def test_cvar_in_100_variables():
    """Q = |x − 1|²/2 + 0.2·x·ξ has the CVaR |x − 1|²/2 + κ|x|, least at x = 1 − κ/10."""
    price = 0.2 * NormalDist().pdf(NormalDist().inv_cdf(0.9)) / 0.1
    model = ml.Model(
        lambda level, inputs, x: ((x - 1) ** 2).sum() / 2 + 0.2 * x @ inputs["xi"],
        {"xi": ml.Normal(shape=(100,))},
        cost=lambda level: 1.0,
        levels=1,
    )
    least = 10 * price - price**2 / 2
    best = ouu.minimize(model, ml.CVaR(0.9), np.zeros(100), key=0, bounds=(-2, 2), tol=0.01 * least)
    assert np.sum((best.x - 1) ** 2) / 2 + price * np.linalg.norm(best.x) < 1.01 * least
    assert best.method == "GradientDescent()" and best.cost < 100_000


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "upper="),
        ({"upper": 1, "equals": 1}, "or else equals="),
        ({"lower": 2, "upper": 1}, "lower must be below upper"),
        ({"upper": np.nan}, "NaN"),
        ({"lower": np.inf}, "Nothing can meet"),
        ({"upper": 1, "confidence": 95}, "0.95"),
        ({"statistic": ml.Probability(above=1), "upper": 5}, "0.05"),
        ({"statistic": "stress", "upper": 5}, "must be a statistic"),
    ],
)
def test_bad_constraints(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ouu.Constraint(**{"statistic": LOAD, **arguments})
