"""The discrete operator −∇·(a∇u) on a box of any dimension, and conjugate gradients for it.

An operator is a tuple `faces` with one array per axis: the conductances between neighbours along
that axis. It is one entry longer there than u, and its first and last entries tie u to a boundary
value of zero. A sealed boundary has conductance zero.
"""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Faces = tuple[Array, ...]
Operator = Callable[[Array], Array]

# Up to this many unknowns, one product with a dense matrix beats two small ones per axis.
_DENSE_LIMIT = 160


def ends(face: Array, axis: int) -> tuple[Array, Array]:
    """The entries on the low and the high side of each cell."""
    return lax.slice_in_dim(face, 0, -1, axis=axis), lax.slice_in_dim(face, 1, None, axis=axis)


def diagonal(faces: Faces) -> Array:
    return functools.reduce(lax.add, (end for k, face in enumerate(faces) for end in ends(face, k)))


def neighbours(faces: Faces, u: Array) -> Array:
    """The sum of each cell's neighbours, weighted by conductance."""
    # Slices of one padded array compile to faster loops than a pad for each direction.
    padded = lax.pad(u, np.zeros((), u.dtype), [(1, 1, 0)] * u.ndim)
    terms = []
    for axis, face in enumerate(faces):
        for offset, conductance in zip((0, 2), ends(face, axis), strict=True):
            start = [offset if k == axis else 1 for k in range(u.ndim)]
            stop = [first + n for first, n in zip(start, u.shape, strict=True)]
            terms.append(conductance * lax.slice(padded, start, stop))
    return functools.reduce(lax.add, terms)


def spectral_inverse(faces: Faces, reference: Sequence[np.ndarray]) -> Operator:
    """An approximate inverse of `faces` (Concus and Golub 1973).

    `reference` holds, for each axis, the conductances of a one-dimensional operator. Their sum is
    inverted exactly in its eigenvectors, and scaled to the diagonal of `faces`. For a smooth
    coefficient the quality depends neither on the grid size nor on the cells' aspect ratio.
    """
    dtype = faces[0].dtype
    diagonals = [c[:-1] + c[1:] for c in reference]
    spectra = [_spectrum(tuple(c)) for c in reference]
    eigenvalues = functools.reduce(np.add.outer, [values for values, _ in spectra])
    scale = jnp.sqrt(functools.reduce(np.add.outer, diagonals).astype(dtype) / diagonal(faces))

    if eigenvalues.size <= _DENSE_LIMIT:
        basis = functools.reduce(np.kron, [vectors for _, vectors in spectra])
        inverse = ((basis / eigenvalues.ravel()) @ basis.T).astype(dtype)
        return lambda r: scale * _contract((scale * r).ravel(), inverse).reshape(r.shape)

    def apply(r: Array) -> Array:
        r = scale * r
        for _, vectors in spectra:
            r = _contract(r, vectors.astype(dtype))
        r = r * (1 / eigenvalues).astype(dtype)
        for _, vectors in spectra:
            r = _contract(r, vectors.T.astype(dtype))
        return scale * r

    return apply


def _contract(x: Array, matrix: np.ndarray) -> Array:
    """Transform the first axis and move it last: doing so once per axis restores their order."""
    return jnp.tensordot(x, matrix, (0, 0), precision=lax.Precision.HIGHEST)


@functools.lru_cache(maxsize=32)
def _spectrum(conductances: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    c = np.array(conductances)
    values, vectors = np.linalg.eigh(np.diag(c[:-1] + c[1:]) - np.diag(c[1:-1], -1))
    return values, vectors


def solve(
    faces: Faces,
    source: Array,
    preconditioner: Callable[[Faces], Operator],
    *,
    tolerance: float,
    max_iterations: int,
) -> Array:
    """The u with A u = source, to a relative residual of `tolerance`; NaN if that is not reached.

    Derivatives come from solving the adjoint system, not from unrolling the iteration.
    """
    approximate_inverse = preconditioner(lax.stop_gradient(faces))
    rounding = float(jnp.finfo(source.dtype).eps)
    tolerance = max(tolerance, 4 * rounding)
    weights = lax.stop_gradient(diagonal(faces))

    def conjugate_gradients(operator: Operator, b: Array) -> Array:
        def unfinished(state: tuple[Array, ...]) -> Array:
            *_, misfit, count = state
            return (misfit > tolerance**2) & (count < max_iterations)

        def iterate(state: tuple[Array, ...]) -> tuple[Array, ...]:
            u, residual, direction, previous, _, count = state
            correction = approximate_inverse(residual)
            energy = _dot(residual, correction)
            direction = correction + energy / previous * direction
            image = operator(direction)
            step = energy / _dot(direction, image)
            u, residual = u + step * direction, residual - step * image
            return u, residual, direction, energy, _dot(residual, residual), count + 1

        norm = jnp.sqrt(_dot(b, b))
        b = b / jnp.where(norm == 0, 1, norm)
        zero = jnp.zeros_like(b)
        start: tuple[Array, ...] = (
            zero,
            b,
            zero,
            jnp.ones_like(norm),
            jnp.sign(norm),
            jnp.int32(0),
        )
        u, *_, misfit, _ = lax.while_loop(unfinished, iterate, start)
        # The iteration's own residual drifts from the true one, which rounding keeps above zero.
        verified = jnp.abs(b - operator(u)) <= 2 * tolerance + 64 * rounding * jnp.abs(weights * u)
        return u * jnp.where((misfit <= tolerance**2) & verified.all(), norm, math.nan)

    return jax.lax.custom_linear_solve(
        lambda u: diagonal(faces) * u - neighbours(faces, u),
        source,
        conjugate_gradients,
        symmetric=True,
    )


def _dot(a: Array, b: Array) -> Array:
    return jnp.sum(a * b)
