"""No feasible design is lost, and what cannot be shown is not claimed."""

import numpy as np
import pytest
from scipy import stats

import jaxmlmc as ml
import ouu
from benchmarks.optimizers import runner
from benchmarks.optimizers.families import draw_problem
from ouu.sampling._thin_tails import cvar_bound, quantile_bound


def test_margins_from_a_safe_start():
    problem, optimum = draw_problem("youn_choi_margins", 0)
    results = [runner.solve(problem, key, budget=1000) for key in range(4)]
    assert all(best.feasible for best in results)
    assert np.median([best.value for best in results]) < 1.05 * optimum.value
    assert sum(problem.violations(best.x).any() for best in results) <= 1


def test_a_chance_that_the_budget_cannot_prove_errs_on_the_safe_side():
    problem, _ = draw_problem("youn_choi_chances", 0)
    for key in range(2):
        best = runner.solve(problem, key, budget=1000)
        assert not problem.violations(best.x).any()
        assert not best.feasible and best.status is ouu.Status.BUDGET_SPENT
        assert any("too few to show" in text for text in best.warnings)
        assert not any("No feasible design" in text for text in best.warnings)


def test_order_statistics_prove_a_chance_without_a_tail_to_estimate():
    problem, optimum = draw_problem("short_column", 0)
    best = runner.solve(problem, 0, budget=3000)
    assert best.feasible and optimum.value * 0.99 < best.value < optimum.value * 1.2


@pytest.mark.parametrize(
    "law", [stats.norm(), stats.expon(), stats.uniform()], ids=lambda law: law.dist.name
)
@pytest.mark.parametrize("count", [300, 4000])
def test_bounds_on_thin_tails_hold(law, count):
    samples = law.rvs((300, count), random_state=0)
    quantile = law.ppf(0.999)
    cvar = law.expect(lb=quantile, conditional=True)
    bounds = [quantile_bound(row, 0.999, 0.95) for row in samples]
    assert all(bound.is_proven == (count >= 2995) for bound in bounds)
    assert np.mean([bound.value >= quantile for bound in bounds]) > 0.85
    assert np.mean([cvar_bound(row, 0.999, 0.95).value >= cvar for row in samples]) > 0.85
    assert np.median([bound.value for bound in bounds]) < quantile + 5 * law.std()


def test_a_design_that_proves_infeasible_gives_way_to_an_earlier_one():
    """Beyond 0, one sample in 40 breaks the limit by far, which few samples do not see."""

    def simulate(level, inputs, x):
        return -1 + 0.01 * inputs["z"] + (400.0 if x > 0 and inputs["z"] > 1.96 else 0.0)

    model = ml.ExternalModel(simulate, {"z": ml.Normal()}, cost=lambda level: 1, levels=1)
    limit = ouu.Constraint(ml.Mean(), upper=0)
    for key in range(3):
        with pytest.warns(ml.AccuracyWarning) as caught:
            best = ouu.maximize(
                model, lambda x: x, -1.0, key=key, bounds=(-2, 2), constraints=[limit], budget=900
            )
        assert best.x <= 0
        assert not any("No feasible design" in str(each.message) for each in caught)


@pytest.mark.parametrize("method", [ouu.TrustRegion(), ouu.GradientDescent()], ids=repr)
def test_a_constraint_that_is_flat_outside_does_not_trap_the_search(bowl, method):
    wall = ouu.Constraint(lambda x: np.tanh(30 * (x[0] - 1.0)), upper=0)
    options = {"key": 0, "bounds": (-5, 5), "constraints": [wall], "method": method}
    best = ouu.maximize(bowl, lambda x: x[0] - x[1] ** 2, [-3.0, 1.0], tol=1e-3, **options)
    assert best.converged and best.x == pytest.approx([1, 0], abs=0.03)
