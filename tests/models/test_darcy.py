import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmlmc as ml
import jaxmlmc_models as models


def dense_solution(k):
    """The pressure and the outflow, from the finite-volume equations written cell by cell."""
    rows, columns = k.shape
    matrix, source = np.zeros(k.shape * 2), np.zeros(k.shape)
    for i, j in np.ndindex(k.shape):
        for a, b in ((i - 1, j), (i + 1, j), (i, j - 1), (i, j + 1)):
            if 0 <= b < columns:
                inside = 0 <= a < rows
                conductance = 2 / (1 / k[i, j] + (1 / k[a, b] if inside else 0))
                conductance *= rows / columns if b == j else columns / rows
                matrix[i, j, i, j] += conductance
                source[i, j] += conductance * (a < 0)
                if inside:
                    matrix[i, j, a, b] -= conductance
    pressure = np.linalg.solve(matrix.reshape(k.size, -1), source.ravel()).reshape(k.shape)
    return pressure, 2 * rows / columns * k[-1] @ pressure[-1]


def rock(*shape):
    return np.exp(np.random.default_rng(0).normal(size=shape))


def test_the_solver_matches_a_direct_one_in_few_iterations():
    k = rock(32, 24)
    solve = jax.jit(lambda k: models.darcy_pressure(k, max_iterations=30))
    np.testing.assert_allclose(solve(k), dense_solution(k)[0], atol=1e-7)
    k[3, 3] = -1
    assert np.isnan(solve(k)).all()


def test_adjoint_gradients_match_finite_differences():
    k, direction = rock(2, 7, 5)

    def both(k):
        return jnp.stack([models.darcy_pressure(k)[2, 3], models.darcy_outflow(k)])

    gradients = jax.jit(jax.jacrev(both))(k)
    above, below = (dense_solution(k + step * direction) for step in (1e-6, -1e-6))
    expected = np.array([above[0][2, 3] - below[0][2, 3], above[1] - below[1]]) / 2e-6
    np.testing.assert_allclose(np.sum(gradients * direction, axis=(1, 2)), expected, rtol=1e-4)


def test_float32_with_permeabilities_in_square_metres(float32):
    k = 1e-15 * rock(16, 16)
    outflow = jax.jit(models.darcy_outflow)(k)
    assert outflow.dtype == np.float32
    assert outflow / dense_solution(k)[1] == pytest.approx(1, rel=1e-5)


def test_an_unconverged_solve_is_a_failed_sample():
    with pytest.raises(ml.SampleError):
        ml.sample(models.darcy(max_iterations=2), 0, (4,))


def test_the_mean_log_outflow_is_near_zero_and_the_design_shifts_it():
    model = models.darcy(field="circulant", output="log_outflow", cells=16)
    noise = np.random.default_rng(0).normal(size=(1000, 32, 32))
    run = jax.jit(jax.vmap(lambda x: model.simulate(0, {"noise": x}, np.full((3, 2), 0.5))))
    values = np.asarray(run(noise))
    # 0.03 covers the bias of this coarse grid.
    assert abs(values.mean() - 0.5) < 4 * values.std() / np.sqrt(len(values)) + 0.03
