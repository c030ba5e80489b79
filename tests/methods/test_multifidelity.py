"""MFMC, ACV, MLBLUE and control variates, through `estimate`."""

import jax.numpy as jnp
import numpy as np
import pytest
from known import call, compilations, toy, within
from scipy import stats

import jaxmlmc as ml
import jaxmlmc_models as models

POLYNOMIALS = models.polynomial_ensemble()
METHODS = [ml.MFMC(), ml.ACV(), ml.MLBLUE()]
NORMAL_CVAR = stats.norm.pdf(stats.norm.ppf(0.9)) / 0.1


def fidelities(level, inputs, design):
    """The truth is design · X."""
    x = inputs["x"] + [0.2 + 0.2 * inputs["e"], 0.1 + 0.03 * inputs["e"] ** 2, 0][level]
    return design * x


THREE = toy(fidelities, levels=3, cost=lambda level: 30.0 ** (level - 2))


@pytest.mark.parametrize(("method", "most"), list(zip(METHODS, (400, 200, 150), strict=True)))
@pytest.mark.slow
def test_target_is_met_far_below_monte_carlo_cost(method, most, hold_target):
    results = hold_target(POLYNOMIALS, ml.Mean(), 1 / 6, 3e-3, method, keys=40)
    assert np.median([result.cost for result in results]) < most  # Plain Monte Carlo takes 7,000.
    assert results[0].cost == pytest.approx(sum(r.samples * r.cost for r in results[0].levels))


def test_budget_is_kept_and_runs_repeat():
    first, again = (
        ml.estimate(POLYNOMIALS, ml.Mean(), key=1, budget=100, method=ml.MLBLUE()) for _ in range(2)
    )
    assert 98 <= first.cost <= 100
    assert (first.value, first.rmse) == (again.value, again.rmse)
    assert within(first, 1 / 6)


def test_a_known_covariance_needs_no_pilot():
    powers = np.arange(1, 6)
    covariance = 1 / (powers[:, None] + powers + 1) - 1 / np.outer(powers + 1, powers + 1)
    method = ml.MLBLUE(covariance=covariance)
    result = ml.estimate(POLYNOMIALS, ml.Mean(), key=0, budget=100, method=method)
    assert result.rmse**2 == pytest.approx(2.7252e-6, rel=0.06)
    assert within(result, 1 / 6)
    with pytest.raises(ValueError, match="serves Mean"):
        ml.estimate(POLYNOMIALS, ml.Std(), key=0, budget=100, method=method)


@pytest.mark.parametrize("method", METHODS)
def test_other_statistics_share_one_run(method):
    asked = {"risk": ml.MeanPlusStd(3.0), "tail": ml.CVaR(0.9)}
    result = ml.estimate(THREE, asked, key=0, tol=0.04, design=1.0, method=method)
    assert result.converged
    assert result.value["risk"] == pytest.approx(3, abs=4 * result.rmse["risk"])
    assert result.value["tail"] == pytest.approx(NORMAL_CVAR, abs=4 * result.rmse["tail"])
    assert result.cost < 0.3 * 5.5 / (0.04 / 1.96) ** 2  # plain Monte Carlo's


def test_a_result_serves_as_a_plan_at_other_designs():
    with ml.Session(THREE) as session:
        plan = session.estimate(
            ml.MeanPlusStd(3.0), key=0, rmse=0.02, design=1.0, method=ml.MLBLUE()
        )
        with compilations() as seen:
            found = session.compare(ml.MeanPlusStd(3.0), [1.0, 2.0], key=1, plan=plan)
    assert not seen
    assert found.values[1] == pytest.approx(2 * found.values[0])
    assert found.values[0] == pytest.approx(3, abs=0.08)
    assert np.sqrt(found.covariance()[0, 0]) == pytest.approx(0.02, rel=0.3)


def test_a_large_group_sees_the_same_inputs_on_each_level():
    model = toy(lambda level, inputs, design: inputs["x"] * (level + 1), levels=3, cost=lambda _: 1)
    result = ml.estimate(model, ml.Mean(), key=0, rmse=0.1, method=ml.MFMC())
    assert result.notes == tuple(f"Level {k} was dropped: it duplicates level 2." for k in (0, 1))
    assert within(result, 0)


@pytest.fixture(scope="module")
def littered():
    def simulate(level, inputs, design):
        near = inputs["x"] + 0.1 * inputs["e"] ** 2
        return [inputs["e"], 0 * near + 7, near, 2 * near, inputs["x"]][level]

    return toy(simulate, levels=5, cost=lambda level: [0.01, 0.01, 0.01, 0.02, 1][level])


@pytest.mark.parametrize("method", METHODS)
def test_useless_and_duplicated_levels_are_dropped_with_a_note(method, littered):
    result = ml.estimate(littered, ml.Mean(), key=0, rmse=0.01, method=method)
    assert within(result, 0)
    assert [note.split()[1] for note in result.notes] == ["0", "1", "3"]
    assert "duplicates level 2" in result.notes[-1]
    assert result.cost < 1000


def test_a_level_that_is_nearly_always_the_truth_is_not_believed_at_once(hold_target):
    def simulate(level, inputs, design):
        return inputs["x"] + level * 5.0 * (inputs["e"] > stats.norm.isf(0.01))

    model = toy(simulate, levels=2, cost=lambda level: 100.0**level)
    hold_target(model, ml.Mean(), 0.05, 0.004, ml.MFMC(), keys=8)


def test_measured_costs_a_time_limit_and_float32(float32):
    model = toy(
        lambda level, inputs, design: 1e3 + fidelities(level, inputs, 1.0), levels=3, cost=None
    )
    assert within(ml.estimate(model, ml.Mean(), key=0, rmse=0.01, method=ml.ACV()), 1e3)
    assert within(ml.estimate(model, ml.Mean(), key=0, max_time=0.3, method=ml.ACV()), 1e3)


def test_a_model_that_does_not_fit_is_told_which_method_does():
    with pytest.raises(ValueError, match=r"levels=n.*ContinuationMLMC"):
        ml.estimate(call(), ml.Mean(), key=0, rmse=1, method=ml.MFMC())
    coupled = ml.CoupledModel(lambda level, key, design: (0.0, 0.0), levels=3)
    with pytest.raises(ValueError, match=r"neighbouring.*ContinuationMLMC"):
        ml.estimate(coupled, ml.Mean(), key=0, rmse=1, method=ml.ACV())
    with pytest.raises(ValueError, match="does not pay"):
        ml.estimate(POLYNOMIALS, ml.Mean(), key=0, budget=1, method=ml.MLBLUE())


def test_known_means_of_levels(hold_target):
    method = ml.ControlVariates({3: 1 / 5, 2: 1 / 4})
    results = hold_target(POLYNOMIALS, ml.Mean(), 1 / 6, 2e-4, method)
    assert max(result.cost for result in results) < 2000  # Plain Monte Carlo takes 1.6 million.


@pytest.fixture(scope="module")
def with_control():
    def simulate(level, inputs, design):
        x = design + inputs["x"] + 0.05 * 4.0**-level * (1 + inputs["e"])
        return {"q": jnp.exp(x / 4), "x": x}

    return toy(simulate)


def test_a_known_mean_of_an_output_helps_any_statistic_of_a_hierarchy(with_control):
    method = ml.ControlVariates(lambda design: {"x": design})
    risk = ml.MeanPlusStd(0.5, of="q")
    truth = np.exp(1 / 32) * (1 + 0.5 * np.sqrt(np.exp(1 / 16) - 1))
    with ml.Session(with_control) as session:
        result = session.estimate(risk, key=0, rmse=1e-3, design=0.0, method=method)
        found = session.compare(risk, [0.0, 4.0], key=1, plan=result)
    assert within(result, truth)
    assert result.levels[0].variance < 0.25 * np.exp(1 / 16) * (np.exp(1 / 16) - 1) * 1.5
    assert found.values == pytest.approx([truth, np.e * truth], rel=4e-3)
    assert found.std_errors[0] < 1.3e-3


def test_wrong_known_means_are_refused():
    def run(means):
        ml.estimate(POLYNOMIALS, ml.Mean(), key=0, rmse=2e-4, method=ml.ControlVariates(means))

    with pytest.raises(ValueError, match="standard errors from the given means"):
        run({3: 0.25, 2: 0.25})
    with pytest.raises(ValueError, match="lies above it"):
        run({4: 1 / 6})
    with pytest.raises(ValueError, match="shape"):
        run({3: [0.2, 0.2], 2: 0.25})
    for means in ([0.5], {}, {0: "a half"}, {1.5: 0.5}):
        with pytest.raises(ValueError, match="mean"):
            ml.ControlVariates(means)


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_an_event_that_the_truth_has_not_yet_shown_is_waited_for(method, hold_target):
    hold_target(EVENT, ml.Mean(), stats.norm.sf(2.3), 2e-3, method, keys=10)


EVENT = toy(
    lambda level, inputs, design: inputs["x"] + 0.5 * (1 - level) * (2 + inputs["e"]) > 2.3,
    levels=2,
    cost=lambda level: 30.0**level,
)


def _beside_a_good_level(level, inputs, design):
    """The truth is X and level 1 is close to it. `design` spoils level 0."""
    x, e = inputs["x"], inputs["e"]
    spoilt = design["gain"] * (x + 0.2 * e) + design["burst"] * (e > 2.8)
    return [spoilt, x + 0.1 * jnp.sin(3 * e), x][level]


SPOILT = toy(_beside_a_good_level, levels=3, cost=lambda level: 30.0 ** (level - 2))


@pytest.mark.parametrize(
    ("statistic", "truth"), [(ml.Mean(), 0), (ml.Std(), 1), (ml.CVaR(0.9), NORMAL_CVAR)], ids=repr
)
@pytest.mark.parametrize(
    ("gain", "burst"), [(1e3, 0.0), (-1e-3, 0.0), (1e9, 0.0), (1e30, 0.0), (1.0, 1e8)]
)
def test_a_wild_level_does_no_harm(statistic, truth, gain, burst):
    design = {"gain": gain, "burst": burst}
    result = ml.estimate(SPOILT, statistic, key=0, rmse=0.01, design=design, method=ml.MLBLUE())
    assert result.converged
    assert within(result, truth)
    plain_variance = {0: 1, 1: 0.5, NORMAL_CVAR: 3.7}[truth]
    assert result.cost < 0.5 * plain_variance / 0.01**2


@pytest.mark.parametrize(
    "method", [ml.MFMC(pilot=10), ml.ControlVariates({3: 1 / 5})], ids=["MFMC", "controls"]
)
@pytest.mark.slow
def test_fitted_weights_leave_no_bias(method):
    """With a dozen runs of the truth, weights fitted in sample err by a standard error."""
    keys, budget = 60, 24 if isinstance(method, ml.MFMC) else 13
    with ml.Session(POLYNOMIALS) as session:
        results = [
            session.estimate(ml.Mean(), key=key, budget=budget, method=method)
            for key in range(keys)
        ]
    errors = np.array([result.value - 1 / 6 for result in results])
    assert abs(errors.mean()) < 3.5 * errors.std() / keys**0.5
    assert sum(level.mean for level in results[0].levels) == pytest.approx(results[0].value)


def test_a_costly_truth_is_run_a_few_times_only():
    model = toy(fidelities, levels=3, cost=lambda level: 1000.0 ** (level - 2))
    options = {"rmse": 0.05, "design": 1.0, "method": ml.MFMC()}
    results = [ml.estimate(model, ml.Mean(), key=key, **options) for key in range(12)]
    assert all(within(result, 0) for result in results)
    assert np.mean([result.cost for result in results]) < 25  # Plain Monte Carlo takes 400.
    spent = ml.estimate(model, ml.Mean(), key=0, budget=12, design=1.0, method=ml.MFMC())
    assert within(spent, 0)
    assert spent.rmse < 0.1  # Plain Monte Carlo reaches 0.29.
