import subprocess
import sys

import jax
import numpy as np
import pytest
from scipy.optimize import minimize

import jaxmlmc_models as models

MINIMA = {"P2": -2.658816, "HS29": -22.6274169, "HS43": -44, "HS227": 1, "HS228": -3}


def test_importing_the_package_loads_no_jax():
    code = "import sys, jaxmlmc_models; sys.exit('jax' in sys.modules or 'numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_every_export_exists():
    assert all(getattr(models, name) is not None for name in dir(models))
    assert not hasattr(models, "no_such_model")


@pytest.mark.parametrize(
    ("k", "x", "f"),
    [(0, 1.5700067, 0.1848943), (3, 1.4604645, 0.2910985), (3, 2.8639076, 0.7463363)],
)
def test_problem18_is_just_feasible_at_its_optima(k, x, f):
    nodes, weights = np.polynomial.legendre.leggauss(4)
    model, weights = models.problem18(), weights / 2
    fine, coarse = (model.simulate(level, {"xi": nodes / 2}, x) for level in (1, 0))
    mean = weights @ fine["slack"]
    assert fine["f"] == pytest.approx(f, abs=1e-6)
    assert mean - k * np.sqrt(weights @ (fine["slack"] - mean) ** 2) == pytest.approx(0, abs=1e-6)
    assert np.ptp(coarse["g"]) / np.ptp(fine["g"]) == pytest.approx(x / 12 + 0.4)


def test_problem18_needs_a_design():
    with pytest.raises(ValueError, match="design="):
        models.problem18().simulate(0, {"xi": 0.0}, None)


@pytest.mark.parametrize("name", models.CONSTRAINED_PROBLEMS)
def test_constrained_optima(name):
    problem = models.constrained_problem(name)
    limits = [
        {"type": "ineq", "fun": lambda x, c=c: -problem.exact(x)[c]} for c in problem.constraints
    ]
    found = minimize(lambda x: problem.exact(x)["objective"], problem.start, constraints=limits)
    assert problem.minimum == pytest.approx(MINIMA[name], abs=1e-6)
    assert found.fun == pytest.approx(problem.minimum, abs=1e-4)
    assert max(problem.exact(problem.optimum)[c] for c in problem.constraints) < 1e-12


@pytest.mark.parametrize(("name", "shape"), [("P2", (4,)), ("HS43", (4, 2, 4))])
def test_noise_has_the_exact_means_and_depends_on_the_design(name, shape):
    problem = models.constrained_problem(name, noise="design")
    t = np.random.default_rng(0).uniform(-1, 1, (40_000, *shape))
    run = jax.jit(lambda x: jax.vmap(lambda t: problem.model.simulate(0, {"t": t}, x))(t))
    here, there = run(problem.start), run(problem.optimum)
    for output, mean in problem.exact(problem.optimum).items():
        assert abs(np.mean(there[output]) - mean) < 4 * np.std(there[output]) / 200
    assert np.std(here["objective"] - there["objective"]) > 0.1


def test_polynomial_ensemble():
    model = models.polynomial_ensemble()
    assert [model.simulate(level, {"x": 2.0}, None) for level in range(5)] == [2, 4, 8, 16, 32]
    assert [model.cost(level) for level in range(5)] == pytest.approx([1e-4, 1e-3, 1e-2, 0.1, 1])
