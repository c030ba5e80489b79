"""Problems from the textbooks that fool a multilevel estimate, each with its known answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from known import toy
from scipy import stats

import jaxmlmc as ml

pytestmark = pytest.mark.filterwarnings("error::jaxmlmc.AccuracyWarning")
PATH = {"dW": ml.Brownian(1.0, lambda level: 2**level)}


def repeated(model, statistic, truth, rmse, keys, **options):
    """The results of many keys, after a check that they hold their target and their interval."""
    results = [ml.estimate(model, statistic, key=k, rmse=rmse, **options) for k in range(keys)]
    errors = np.array([result.value - truth for result in results]) / rmse
    intervals = np.array([result.interval() for result in results])
    # Each limit is three standard errors from what the library promises.
    assert np.sqrt(np.mean(errors**2)) < 1 + 3 / np.sqrt(2 * keys)
    coverage = np.mean((intervals[:, 0] <= truth) & (truth <= intervals[:, 1]))
    assert coverage > 0.95 - 3 * np.sqrt(0.95 * 0.05 / keys)
    assert np.abs(errors).max() < 5
    return results


def mean_cost(results):
    return np.mean([result.cost for result in results])


def ornstein_uhlenbeck(level, inputs, design):
    """Euler's scheme for dY = −Y dt + dW from 0, in closed form."""
    steps = 2**level
    return (1 - 1 / steps) ** np.arange(steps)[::-1] @ inputs["dW"]


@pytest.mark.parametrize("in_float64", [True, False])
@pytest.mark.slow
def test_a_jagged_distribution_does_not_shrink_the_error_of_a_quantile(in_float64):
    truth = stats.norm.ppf(0.95, scale=np.sqrt(-np.expm1(-2) / 2))
    with jax.enable_x64(in_float64):
        results = repeated(toy(ornstein_uhlenbeck, PATH), ml.Quantile(0.95), truth, 0.05, 30)
    assert min(result.rmse for result in results) > 0.01


@pytest.mark.slow
def test_a_plateau_of_differences_does_not_hide_the_bias_of_a_barrier():
    def down_and_out(level, inputs, design):
        prices = 100 * jnp.cumprod(1 + 0.05 * 0.5**level + 0.2 * inputs["dW"])
        is_alive = jnp.all(prices > 85)
        return jnp.where(is_alive, jnp.maximum(prices[-1] - 100, 0) / np.exp(0.05), 0)

    repeated(toy(down_and_out, PATH), ml.Mean(), 9.9492703086, 0.1, 16)  # Merton's formula.


def test_unstable_levels_are_dropped_at_little_cost():
    """Prothero and Robinson's y′ = −k (y − a cos t) − a sin t is stable from 64 steps on."""

    def starting_with(first_steps):
        def explicit_euler(level, inputs, design):
            times, h = np.linspace(0, 1, first_steps << level, endpoint=False, retstep=True)
            rate, size = inputs["rate"], inputs["size"]

            def step(y, t):
                return y + h * (rate * (size * jnp.cos(t) - y) - size * jnp.sin(t)), None

            return jax.lax.scan(step, size, times)[0]

        inputs = {"rate": ml.Uniform(50.0, 100.0), "size": ml.Normal(1.0, 0.3)}
        model = toy(explicit_euler, inputs, cost=lambda level: first_steps << level)
        return repeated(model, ml.Mean(), np.cos(1), 0.005, 8)

    unstable, stable = starting_with(4), starting_with(64)
    assert all("unstable" in result.notes[0] for result in unstable)
    assert mean_cost(unstable) < 3 * mean_cost(stable)


def costly(level, inputs, design):
    return jnp.exp(inputs["x"] / 2) + (1 + inputs["e"] / 2 + 0.3 * inputs["x"]) / 4**level


COSTLY = toy(costly, levels=4, cost=lambda level: 10**level)
COSTLY_MEAN = np.exp(1 / 8) + 1 / 64


def test_a_costly_level_is_run_a_few_times_only():
    results = repeated(COSTLY, ml.Mean(), COSTLY_MEAN, 0.05, 20)
    assert np.median([result.plan[-1] for result in results]) <= 5
    assert mean_cost(results) < 15_000


def test_a_small_budget_is_spent_where_it_lowers_the_error():
    results = [ml.estimate(COSTLY, ml.Mean(), key=key, budget=10_000) for key in range(20)]
    assert max(result.cost for result in results) <= 10_000
    assert np.sqrt(np.mean([result.rmse**2 for result in results])) < 0.07
    assert np.sqrt(np.mean([(result.value - COSTLY_MEAN) ** 2 for result in results])) < 0.08


def test_a_quantile_on_an_atom_follows_the_atom_from_level_to_level():
    """An exit time that is rounded up to the grid. Its median is 0.3 in the limit."""

    def on_the_grid(level, inputs, design):
        return jnp.ceil((0.3 + 0.1 * inputs["x"]) * 2**level) / 2**level

    repeated(toy(on_the_grid), ml.Quantile(0.5), 0.3, 0.01, 8)


def test_a_level_that_is_shifted_far_does_not_blind_a_probability():
    def shifted(level, inputs, design):
        return inputs["x"] + 40 / 2**level * (1 + 0.01 * inputs["e"])

    repeated(toy(shifted), ml.Probability(above=1.0), stats.norm.sf(1), 0.01, 8)


def exit_time(level, inputs, design):
    """The first step at which W(t) + t is seen above `design`, or 1. On level 0 it is always 1."""
    times = np.arange(1, 2**level + 1) / 2**level
    return jnp.min(jnp.where(jnp.cumsum(inputs["dW"]) + times > design, times, 1.0))


EXIT_TIME = toy(exit_time, PATH)


def exit_law(height):
    """The exit time is inverse Gaussian."""
    return stats.invgauss(1 / height, scale=height**2)


@pytest.mark.slow
def test_a_constant_base_does_not_hide_the_spread_of_finer_levels():
    mean, square = (exit_law(2.2).expect(lambda t, p=p: min(t, 1) ** p) for p in (1, 2))
    repeated(EXIT_TIME, ml.Std(), np.sqrt(square - mean**2), 0.015, 12, design=2.2)


def test_a_cvar_on_an_atom_notices_that_the_atom_loses_mass():
    """A third of the paths exit, but under a fifth of them on the first three levels."""
    law = exit_law(1.7)
    truth = law.expect(lambda t: min(t, 1), lb=law.ppf(0.2)) / 0.8
    repeated(EXIT_TIME, ml.CVaR(0.2), truth, 0.005, 8, design=1.7)


@pytest.mark.parametrize("method", [None, ml.MonteCarlo()], ids=repr)
def test_an_unstable_level_does_not_set_the_window_of_a_density(method):
    def blowing_up(level, inputs, design):
        return inputs["x"] * (1e6 ** (4 - level) if level < 4 else 1 + 0.5**level)

    repeated(toy(blowing_up), ml.PDF(0.0), stats.norm.pdf(0), 0.02, 4, method=method)


RARE = ml.Probability(above=2.5)


@pytest.mark.parametrize(
    ("statistic", "method"),
    [
        (RARE, ml.ControlVariates({"e": 0.0})),
        (RARE - ml.Probability(above=9.0), None),
        (RARE + 1e-6 * ml.Mean(), None),
    ],
    ids=["controlled", "range", "penalty"],
)
def test_a_probability_within_a_formula_waits_for_its_events(statistic, method):
    model = toy(lambda level, inputs, design: inputs, levels=1)
    repeated(model, statistic.on("x"), stats.norm.sf(2.5), 1e-3, 8, method=method)


@pytest.mark.slow
def test_a_probability_follows_outputs_that_are_still_moving_towards_it():
    """The wait in an M/M/1 queue at a load of 0.9. A level looks back over so many customers."""

    def wait(level, inputs, design):
        return jnp.maximum(jnp.cumsum(inputs["service"] - inputs["gap"] / 0.9).max(), 0)

    exponential = ml.Weibull(1.0, shape=lambda level: (4 * 2**level,))
    model = toy(wait, {"service": exponential, "gap": exponential})
    repeated(model, ml.Probability(above=20.0), 0.9 * np.exp(-2), 0.02, 8)


def test_levels_that_damp_an_oscillation_away_have_not_converged():
    def backward_euler(level, inputs, design):
        steps = 4 * 2**level
        return jnp.real((1 - 1j * inputs["frequency"] / steps) ** -steps)

    model = toy(backward_euler, {"frequency": ml.Uniform(18.0, 19.0)})
    repeated(model, ml.Mean(), np.sin(19) - np.sin(18), 0.05, 4)


def test_a_lull_in_the_differences_is_not_their_end():
    """The midpoint rule for a step at 1/√2, whose binary digits have runs of zeros."""

    def midpoint_rule(level, inputs, design):
        nodes = (np.arange(2 << level) + 0.5) / (2 << level)
        return jnp.mean(jnp.exp(inputs["a"] * nodes) * (nodes < 0.5**0.5))

    model = toy(midpoint_rule, {"a": ml.Uniform(0.5, 1.5)})
    truth = stats.uniform(0.5).expect(lambda a: np.expm1(a * 0.5**0.5) / a)
    repeated(model, ml.Mean(), truth, 0.004, 20)


def test_a_rare_jump_in_a_difference_is_looked_for_behind_its_ordinary_noise():
    def simulate(level, inputs, design):
        return inputs["x"] + level * (0.01 * inputs["e"] + 3 * (inputs["e"] > 2))

    model = toy(simulate, levels=2)
    repeated(model, ml.Mean(), 3 * stats.norm.sf(2), 0.01, 12)


def test_a_loose_target_does_not_smooth_a_peak_away():
    """The density of U⁵ is x^(−4/5) / 5."""
    model = toy(lambda level, x, design: x["u"] ** (2 * level + 1), {"u": ml.Uniform()}, levels=3)
    repeated(model, ml.PDF(0.004), 0.004**-0.8 / 5, 2.0, 8)
