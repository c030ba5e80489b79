import jax
import numpy as np
import pytest

import jaxmlmc_models as models

NODES, WEIGHTS = np.polynomial.legendre.leggauss(6)
NODES, WEIGHTS = (NODES + 1) / 2, WEIGHTS / 2


def evaluate(model, level, **inputs):
    return np.asarray(jax.jit(jax.vmap(lambda x: model.simulate(level, x, None)))(inputs))


def test_elliptic_1d_converges_at_second_order():
    means = [WEIGHTS @ evaluate(models.elliptic_1d(), k, a=NODES, Z=np.ones(6)) for k in (4, 5)]
    errors = np.array(means) - 3.4171182494
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.01)


def test_parabolic_1d_converges_at_second_order():
    # The output is a quadratic form in the increments, so its mean is a sum over unit impulses.
    model = models.parabolic_1d()
    impulses = {k: np.eye(4 ** (k + 1)) * np.sqrt(0.25 / 4 ** (k + 1)) for k in (3, 4)}
    errors = [evaluate(model, k, dW=dw).sum() - 4.1371339679 for k, dw in impulses.items()]
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.1)


def test_hyperbolic_1d_converges_at_first_order():
    left, right = (x.ravel() for x in np.meshgrid(1 + NODES, NODES / 2))
    weights = np.outer(WEIGHTS, WEIGHTS).ravel()
    means = [weights @ evaluate(models.hyperbolic_1d(), k, left=left, right=right) for k in (2, 5)]
    errors = np.array(means) - 1.28046875
    assert errors[0] / errors[1] == pytest.approx(8, rel=0.1)


def test_credit_portfolio_default_probability():
    # The mean over the market is the same for any correlation; without one, there is no noise.
    independent = models.credit_portfolio(output="default_fraction", correlation=0.0)
    coarse, fine = (evaluate(independent, k, dW=np.zeros((1, 20 * 4**k)))[0] for k in (4, 5))
    assert (4 * fine - coarse) / 3 == pytest.approx(0.0166999014, rel=2e-4)

    dw = np.random.default_rng(0).normal(size=(4000, 320)) / 8
    correlated = evaluate(models.credit_portfolio(output="default_fraction"), 2, dW=dw)
    expected = evaluate(independent, 2, dW=dw[:1])[0]
    assert abs(correlated.mean() - expected) < 4 * correlated.std() / np.sqrt(len(dw))
    tranche = evaluate(models.credit_portfolio(), 2, dW=dw[:50])
    assert tranche == pytest.approx(np.clip(0.6 * correlated[:50] / 0.03, 0, 1))


def test_elliptic_3d_converges_to_the_series_solution():
    # With y = 0 the coefficient is 2, and both u and the Gaussian have known sine series.
    k = np.arange(1, 100, 2) * np.pi
    factors = [4 / k * np.sin(k * x) * np.exp(-0.5 * (0.04 * k) ** 2) for x in (0.5, 0.2, 0.6)]
    exact = 50 * np.einsum("i,j,k,ijk", *factors, 1 / np.add.outer(np.add.outer(k**2, k**2), k**2))
    coarse, fine = (evaluate(models.elliptic_3d(), (i,) * 3, y=np.zeros((1, 2)))[0] for i in (1, 2))
    assert (coarse - exact) / (fine - exact) == pytest.approx(4, rel=0.1)


def test_elliptic_3d_on_a_stretched_grid():
    # Turning Y₁ over mirrors the coefficient in y = ½ if Y₂ turns too.
    y = np.array([[0.9, -0.7], [-0.9, 0.7], [0.9, 0.7]])
    values = evaluate(models.elliptic_3d(centre=(0.4, 0.5, 0.6)), (0, 5, 0), y=y)
    assert values[0] == pytest.approx(values[1], rel=1e-9)
    assert values[0] != pytest.approx(values[2], rel=1e-4)


def test_smooth_field_in_1d_matches_quadrature():
    y, x = np.array([0.5, -0.8, 0.9]), (np.arange(20_000) + 0.5) / 20_000
    waves = np.sqrt(6) * 2**-1.5 * (y[1] * np.cos(np.pi * x) + y[2] * np.sin(np.pi * x))
    resistance = np.exp(-np.sqrt(3) * y[0] - waves)
    slope = (np.average(x, weights=resistance) - x) * resistance
    u = (np.cumsum(slope) - slope / 2) / len(x)
    exact = 10 * np.mean(u * np.exp(-0.5 * ((x - 0.3) / 0.2) ** 2)) / (0.2 * np.sqrt(2 * np.pi))
    assert evaluate(models.smooth_field(terms=3), 8, y=y[None])[0] == pytest.approx(exact, rel=1e-5)


def test_smooth_field_in_3d_leads_with_its_constant_term(float32):
    values = evaluate(models.smooth_field(dim=3), (1, 0, 1), y=np.eye(64, dtype="f4")[[0, 1, 63]])
    assert values.dtype == np.float32
    assert values[0] == pytest.approx(values[2] * np.exp(-np.sqrt(3)), rel=0.01)
    assert abs(values[1] / values[2] - 1) > 0.02
