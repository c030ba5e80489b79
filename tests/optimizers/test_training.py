"""Stochastic steps: optax optimizers, modules as designs, and many variables."""

import time
from statistics import NormalDist

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from scipy.optimize import linprog

import jaxmlmc as ml
import ouu
from jaxmlmc._searching import running_value

BOWL, START = ml.Mean(of="bowl"), np.zeros(2)
pytestmark = pytest.mark.filterwarnings("ignore:In these samples")
MAY_FALL_SHORT = pytest.mark.filterwarnings("ignore:The search did not converge")


def single(simulate, size=1, kind=ml.Model, **options):
    inputs = {"z": ml.Normal(shape=size)}
    return kind(
        lambda _, drawn, x: simulate(drawn["z"], x), inputs, cost=lambda _: 1, levels=1, **options
    )


def descent(optimizer):
    return ouu.GradientDescent(optimizer)


class Network(nnx.Module):
    def __init__(self, rngs):
        self.hidden = nnx.Linear(1, 16, rngs=rngs)
        self.dropout = nnx.Dropout(0.1, deterministic=True, rngs=rngs)
        self.last = nnx.Linear(16, 1, rngs=rngs)
        self.gain = nnx.Variable(jnp.ones(()))

    def __call__(self, x):
        return self.gain[...] * self.last(self.dropout(jnp.tanh(self.hidden(x))))


@MAY_FALL_SHORT
@pytest.mark.parametrize("library", ["equinox", "flax"])
def test_a_module_is_a_design_as_it_stands(library, float32, tmp_path):
    if library == "equinox":
        network = eqx.nn.MLP(1, 1, 16, 1, activation=jnp.tanh, key=jax.random.key(0))
    else:
        network = Network(nnx.Rngs(0))
    model = single(lambda z, net: (net(z)[0] - jnp.tanh(2 * z[0])) ** 2)
    best = ouu.minimize(model, ml.Mean(), network, key=0, budget=100_000)
    assert type(best.x) is type(network) and best.method == "GradientDescent()"
    assert best.value < 0.005 and best.x(jnp.full(1, 0.5))[0] == pytest.approx(0.76, abs=0.1)
    assert library == "equinox" or best.x.gain[...] == 1
    assert "49 numbers" in repr(best) and len(best.plot().axes) == 2
    best.save(tmp_path / "best.json")
    assert ouu.Result.load(tmp_path / "best.json").value == best.value


@pytest.mark.parametrize(
    ("statistic", "factor"),
    [
        (ml.MeanPlusStd(2.0), 2.0),
        (ml.CVaR(0.9), NormalDist().pdf(NormalDist().inv_cdf(0.9)) / 0.1),
        (ml.CVaR(0.9, tail="lower"), -NormalDist().pdf(NormalDist().inv_cdf(0.9)) / 0.1),
        (ml.Quantile(0.9), NormalDist().inv_cdf(0.9)),
        (ml.Mean() + ml.Variance() ** 0.5, 1.0),
    ],
    ids=repr,
)
def test_small_multilevel_batches_give_the_true_gradient(statistic, factor):
    """The truth is 1 + x·Z, and the coarse level has 0.8 of its spread."""

    def step(averages, number):
        base, pair = jnp.split(jax.random.normal(jax.random.key(number), (132,)), [128])

        def value(x):
            samples = ml.Samples((1 + 0.8 * x * base, 1 + x * pair), (None, 1 + 0.8 * x * pair))
            return running_value(statistic, samples, averages, 0.05)

        (estimate, after), gradient = jax.value_and_grad(value, has_aux=True)(1.0)
        return after, (estimate, gradient)

    _, (values, gradients) = jax.jit(
        lambda: jax.lax.scan(step, step(None, 0)[0], jnp.arange(4000))
    )()
    assert values[1000:].mean() == pytest.approx(1 + factor, abs=0.07)
    assert gradients[1000:].mean() == pytest.approx(factor, abs=0.1)


def test_a_portfolio_reaches_the_linear_programs_optimum():
    count, size, rng = 400, 250, np.random.default_rng(0)
    returns = 0.01 * rng.normal(size=(count, 1)) + rng.uniform(0.005, 0.03, size) * rng.standard_t(
        5, (count, size)
    )
    least = linprog(
        np.concatenate([np.zeros(size), [1], np.full(count, 10 / count)]),
        A_ub=np.hstack([-returns, -np.ones((count, 1)), -np.eye(count)]),
        b_ub=np.zeros(count),
        A_eq=[np.arange(size + 1 + count) < size],
        b_eq=[1],
        bounds=[(0, 1)] * size + [(None, None)] + [(0, None)] * count,
    ).fun
    model = ml.Model(
        lambda _, inputs, w: -inputs["r"] @ w,
        {"r": ml.Discrete(returns)},
        cost=lambda _: 1,
        levels=1,
    )
    whole = ouu.Constraint(lambda w: w.sum(), equals=1)
    best = ouu.minimize(
        model,
        ml.CVaR(0.9),
        np.full(size, 1 / size),
        key=0,
        bounds=(0, 1),
        constraints=[whole],
        tol=1e-4,
    )
    assert best.converged and best.x.min() >= 0 and best.x.sum() == pytest.approx(1, abs=1e-8)
    assert np.sort(-returns @ best.x)[-count // 10 :].mean() < least + 2e-4


def test_a_sampled_constraint_on_many_variables():
    """The mean load is the mean of x, so x = 0.5 throughout is nearest to 1."""
    model = single(lambda z, x: jnp.mean(x) * (1 + 0.2 * z[0]))
    limit = ouu.Constraint(ml.Mean(), upper=0.5)
    best = ouu.minimize(
        model,
        lambda x: jnp.mean((x - 1) ** 2),
        np.linspace(0, 3, 2000),
        key=0,
        constraints=[limit],
        tol=0.01,
    )
    assert best.converged and best.value < 0.26 and best.x.mean() < 0.502


@MAY_FALL_SHORT
def test_the_steps_end_on_the_finest_level():
    def simulate(level, inputs, x):  # Level 0 has its optimum at 2, and the truth at 1.
        return jnp.sum((x - 2 + level / 2 - 0.3 * inputs["z"]) ** 2)

    model = ml.Model(simulate, {"z": ml.Normal(shape=2)}, cost=lambda level: 4**level, levels=3)
    best = ouu.minimize(
        model, ml.Mean(), START, key=0, budget=3e5, method=descent(optax.adam(0.05))
    )
    assert best.cost <= 3e5 and best.x == pytest.approx([1, 1], abs=0.05)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.MultiSteps(optax.adam(0.1), 16),
        optax.lookahead(optax.adam(0.1), 5, 0.5),
        optax.sgd(5.0),
    ],
    ids=["accumulated", "lookahead", "divergent"],
)
@pytest.mark.filterwarnings("ignore:The model failed")
def test_unusual_optimizers(bowl, optimizer):
    best = ouu.minimize(bowl, BOWL, START, key=0, tol=0.01, method=descent(optimizer))
    assert best.converged and np.sum((best.x - 1) ** 2) < 0.01


@pytest.mark.parametrize("size", [2, 300])
def test_an_optimizer_that_hardly_moves_has_not_converged(size):
    model = single(lambda z, x: jnp.mean((x - 1 - 0.1 * z[0]) ** 2))
    with pytest.warns(ml.AccuracyWarning, match="another rate"):
        best = ouu.minimize(
            model, ml.Mean(), np.zeros(size), key=0, tol=0.01, method=descent(optax.adam(1e-7))
        )
    assert best.status is ouu.Status.STALLED and best.gap > 0.5


def test_what_the_optimizer_freezes_and_what_is_no_number_stay_fixed():
    model = single(lambda z, x: (x["a"] - 1 - 0.1 * z[0]) ** 2 + (x["b"] - len(x["name"])) ** 2)
    parts = {"train": optax.adam(0.1), "freeze": optax.set_to_zero()}
    optimizer = optax.multi_transform(parts, {"a": "train", "b": "freeze", "name": None})
    start = {"a": 0.0, "b": 0.0, "name": "ab"}
    best = ouu.minimize(model, ml.Mean(), start, key=0, tol=0.01, method=descent(optimizer))
    assert best.converged and best.x == {"a": pytest.approx(1, abs=0.1), "b": 0, "name": "ab"}


def test_an_external_model_is_stepped_one_batch_at_a_time():
    def gradient(level, inputs, x):
        return 2 * (x - 1 - 0.3 * inputs["z"])

    model = single(
        lambda z, x: np.sum((x - 1 - 0.3 * z) ** 2), 2, ml.ExternalModel, gradient=gradient
    )
    best = ouu.minimize(
        model, ml.Mean(), START, key=0, budget=4000, method=descent(optax.adam(0.1))
    )
    assert best.cost <= 4000 and np.sum((best.x - 1) ** 2) < 0.01


def test_an_optimizer_that_cannot_be_driven_is_refused_by_name_before_any_sample():
    calls = []
    model = single(lambda z, x: calls.append(x) or 0.0, kind=ml.ExternalModel, gradient=print)
    with pytest.raises(TypeError, match=r"sophia.*cannot be driven"):
        ouu.minimize(model, ml.Mean(), START, key=0, method=descent(optax.contrib.sophia(0.1)))
    assert not calls


def test_a_method_that_does_not_suit_the_size_says_which_does():
    model = single(lambda z, x: jnp.mean((x - z[0]) ** 2))
    with pytest.raises(ValueError, match=r"5,000 variables.*GradientDescent\(\)"):
        ouu.minimize(model, ml.Mean(), np.zeros(5000), key=0, method=ouu.TrustRegion())
    with pytest.warns(ml.AccuracyWarning) as caught:
        ouu.minimize(model, ml.Mean(), np.ones(300), key=0, method=ouu.CMAES(), budget=200)
    assert "GradientDescent() does" in str(caught[0].message) and caught[0].filename == __file__


def test_the_time_limit_ends_a_round(bowl):
    options = {"budget": 1e12, "method": descent(optax.adam(0.1))}
    with pytest.warns(ml.AccuracyWarning, match="max_time"):
        best = ouu.minimize(
            bowl, BOWL, START, key=0, max_time=0.5, callback=lambda _: time.sleep(0.5), **options
        )
    assert best.status is ouu.Status.TIME_OUT and len(best.history) <= 1
