import jax
import numpy as np
import pytest

import jaxmlmc as ml
import jaxmlmc_models as models

# Closed forms at S₀ = K = 100. The Asian value is from Večeř's PDE.
PRICES = {
    models.european_call: 10.4505835722,
    models.asian_call: 5.76309,
    models.lookback_call: 17.2168022374,
    models.barrier_call: 9.9492703086,
    models.digital_call: 0.5323248155,
}
# From the R package mlmc: refinement, its samples, means and variances of the differences.
TABLES = {
    "euler": (4, 2e6, [10.209, 0.20971, 0.029164, 0.005803], [161.39, 4.4439, 1.0641, 0.27256]),
    "milstein": (2, 2e4, [10.133, 0.18339, 0.10178, 0.054679], [198.1, 0.1465, 0.041696, 0.012096]),
}


def normal_inputs(level, count, seed, refinement=2):
    """Inputs for any of the options, with a row per sample."""
    generator, shape = np.random.default_rng(seed), (count, refinement**level)
    return {
        "dW": generator.normal(size=shape) / np.sqrt(shape[1]),
        "area": generator.normal(size=shape),
        "minimum": generator.uniform(size=shape),
    }


def error_of(values):
    return np.std(values) / np.sqrt(len(values))


@pytest.mark.parametrize("scheme", TABLES)
def test_published_level_tables(scheme):
    refinement, published, means, variances = TABLES[scheme]
    count = 50_000
    samples = ml.sample(models.european_call(scheme=scheme, refinement=refinement), 0, (count,) * 4)
    scale = np.sqrt(1 / count + 1 / published)
    for level in range(4):
        change = np.asarray(samples.fine[level] - (samples.coarse[level] if level else 0))
        squares = (change - change.mean()) ** 2
        assert abs(change.mean() - means[level]) < 4 * change.std() * scale
        assert abs(squares.mean() - variances[level]) < 4 * squares.std() * scale


@pytest.mark.parametrize("option", PRICES)
@pytest.mark.parametrize("scheme", ["euler", "milstein"])
def test_prices(option, scheme):
    model = option(scheme=scheme)
    values = jax.jit(jax.vmap(lambda x: model.simulate(6, x, None)))(normal_inputs(6, 40_000, 0))
    assert abs(values.mean() - PRICES[option]) < 4 * error_of(values) + 0.003 * PRICES[option]


@pytest.mark.parametrize(
    ("option", "least_rate"),
    [
        (models.asian_call, 1.7),
        (models.lookback_call, 1.7),
        (models.barrier_call, 1.1),
        (models.digital_call, 1.1),
    ],
)
def test_bridged_couplings_telescope_and_converge(option, least_rate):
    model = option(refinement=3)

    def evaluate(drawn):
        fine = {level: model.simulate(level, x, None) for level, x in drawn.items()}
        return fine, {level: model.coarse(level, drawn[level], None) for level in (2, 4)}

    drawn = {level: normal_inputs(level, 40_000, level, 3) for level in (1, 2, 4)}
    drawn[1]["dW"] = drawn[2]["dW"].reshape(-1, 3, 3).sum(axis=2)
    fine, coarse = jax.jit(jax.vmap(evaluate))(drawn)
    gap = coarse[2] - fine[1]
    assert abs(gap.mean()) < 4 * error_of(gap)
    variances = [np.var(fine[level] - coarse[level]) for level in (2, 4)]
    assert np.log(variances[0] / variances[1]) / np.log(9) > least_rate


def test_the_design_is_the_strike(float32):
    inputs = {"dW": np.array([0.3], np.float32)}
    by_argument = models.european_call(strike=90).simulate(0, inputs, None)
    value, slope = jax.value_and_grad(lambda k: models.european_call().simulate(0, inputs, k))(90.0)
    assert value.dtype == np.float32
    assert value == pytest.approx(by_argument)
    assert slope == pytest.approx(-np.exp(-0.05))


@pytest.mark.parametrize(
    "bad", [{"scheme": "heun"}, {"volatility": -1}, {"refinement": 1}, {"barrier": 120}]
)
def test_bad_arguments_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        models.barrier_call(**bad)
