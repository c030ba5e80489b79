"""A quasi-Newton Hessian, by Powell's damped BFGS update."""

from collections.abc import Sequence

import numpy as np

_LEAST_CURVATURE = 1e-9  # of the expected one, below which a step's is raised
_RECENT = 10  # steps that show each variable's own curvature
_OUT_OF_SCALE = 10.0  # the factor up to which that is put down to chance


def damped_bfgs(
    pairs: Sequence[tuple[np.ndarray, np.ndarray]], size: int, steepness: float, radius: float
) -> np.ndarray:
    """A positive definite Hessian of shape (size, size).

    Args:
        pairs: Past steps, oldest first, each with the change in the gradient along it.
        steepness: The gradient's magnitude. Until a pair shows a positive curvature, the Hessian
            is such that the Newton step has the length `radius`.
    """
    curved = [(step, change) for step, change in pairs if step @ change > 0]
    if curved:
        hessian = np.diag(_first_diagonal(curved))
    else:
        hessian, pairs = steepness / radius * np.eye(size), ()
    for step, change in pairs:
        predicted_change = hessian @ step
        expected = step @ predicted_change
        observed = step @ change
        if expected <= 0:  # Rounding has swamped this direction.
            continue
        if observed <= _LEAST_CURVATURE * expected:
            share = 0.8 * expected / (expected - observed)
            change = share * change + (1 - share) * predicted_change
        added = np.outer(change, change / (step @ change))
        removed = np.outer(predicted_change, predicted_change / expected)
        hessian += added - removed
    return _positive_definite(hessian)


def _first_diagonal(pairs: Sequence[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """The curvature of the last steps, and for a variable that is clearly out of scale its own."""
    steps, changes = map(np.array, zip(*pairs[-_RECENT:], strict=True))
    energies = np.einsum("ki,ki->k", steps, changes)[:, None]
    moved, changed = (steps**2 / energies).sum(axis=0), (changes**2 / energies).sum(axis=0)
    is_seen = (moved > 0) & (changed > 0)
    own = np.log(np.where(is_seen, changed, 1) / np.where(is_seen, moved, 1)) / 2
    offsets = np.where(is_seen, own - np.median(own[is_seen]), 0) if is_seen.any() else 0 * own
    shape = np.exp(np.sign(offsets) * np.maximum(np.abs(offsets) - np.log(_OUT_OF_SCALE), 0))
    sizes = np.sqrt((changes[-3:] ** 2 @ (1 / shape)) / (steps[-3:] ** 2 @ shape))
    return shape * np.exp(np.mean(np.log(sizes)))


def _positive_definite(hessian: np.ndarray) -> np.ndarray:
    """With as much of its diagonal added as rounding makes necessary."""
    diagonal = np.abs(np.diag(hessian))
    diagonal = np.diag(np.maximum(diagonal, 1e-20 * diagonal.max()))
    for ridge in (1e-12, 1e-8, 1e-4):
        try:
            np.linalg.cholesky(hessian + ridge * diagonal)
        except np.linalg.LinAlgError:
            continue
        return hessian + 2 * ridge * diagonal
    return diagonal
