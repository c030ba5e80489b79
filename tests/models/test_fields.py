import jax
import numpy as np
import pytest
from scipy.optimize import brentq

import jaxmlmc_models as models


def factor(field, level, shape):
    """The matrix that takes the noise to the field."""
    impulses = np.eye(np.prod(shape)).reshape(-1, *shape)
    return np.asarray(jax.jit(jax.vmap(lambda x: field(level, x)))(impulses)).reshape(
        len(impulses), -1
    )


def lags(field, level, dim):
    points = np.stack(np.meshgrid(*[field.centres(level)] * dim, indexing="ij"), -1).reshape(
        -1, dim
    )
    return np.abs(points[:, None] - points)


@pytest.mark.parametrize(
    ("dim", "cells", "norm", "padding"), [(1, 9, 2, 3), (2, 6, 2, None), (3, 3, 1, None)]
)
def test_circulant_embedding_has_the_exact_covariance(dim, cells, norm, padding):
    field = models.CirculantEmbedding(
        cells=cells, dim=dim, length=0.2, std=1.5, norm=norm, padding=padding
    )
    matrix = factor(field, 0, field.noise.shape(0))
    exact = 1.5**2 * np.exp(-np.linalg.norm(lags(field, 0, dim), norm, axis=-1) / 0.2)
    np.testing.assert_allclose(matrix.T @ matrix, exact, atol=1e-10)


def test_levels_of_an_embedding_share_their_large_features():
    field = models.CirculantEmbedding("matern52", cells=lambda level: 32 * 2**level, length=0.3)
    noise = np.random.default_rng(0).normal(size=field.noise.shape(1))
    fine, coarse = jax.jit(lambda x: (field(1, x), field(0, x[: len(x) // 2])))(noise)
    np.testing.assert_allclose(np.reshape(fine, (-1, 2)).mean(axis=1), coarse, atol=0.02)


def test_karhunen_loeve_eigenvalues_match_the_closed_form():
    def condition(w):
        return (0.04 * w**2 - 1) * np.sin(w) - 0.4 * w * np.cos(w)

    roots = np.array([brentq(condition, k * np.pi + 1e-9, (k + 1) * np.pi) for k in range(64)])
    field = models.KarhunenLoeve(cells=8, length=0.2)
    np.testing.assert_allclose(field.eigenvalues, 0.4 / (1 + 0.04 * roots**2), rtol=1e-8)


def test_karhunen_loeve_covariance():
    field = models.KarhunenLoeve(lambda r: np.exp(-(r**2)), cells=12, dim=2, length=0.5, std=2)
    matrix = factor(field, 0, (12, 12))
    exact = 4 * np.exp(-np.sum(lags(field, 0, 2) ** 2, axis=-1) / 0.25)
    np.testing.assert_allclose(matrix.T @ matrix, exact, atol=1e-5)


def test_bad_fields_are_refused():
    with pytest.raises(ValueError, match="positive definite"):
        models.KarhunenLoeve(lambda r: 1.0 * (r < 1), cells=8, length=0.3)
    with pytest.raises(ValueError, match="KarhunenLoeve"):
        models.CirculantEmbedding("gaussian", cells=8, length=50.0)
    with pytest.raises(ValueError, match="padding="):
        models.CirculantEmbedding("gaussian", cells=8, length=1.0, padding=2)(0, np.zeros(16))
    with pytest.raises(ValueError, match="noise of shape"):
        models.KarhunenLoeve(cells=8, length=0.3)(0, np.zeros(5))
