"""Linear and quadratic algebra at one point. Row 0 is the objective, and the rest constraints."""

import numpy as np

_HARD = 1e-10
_MOST_DENSE = 200  # variables, for which a restoring step may take a matrix of their square
_REACH = 0.25  # how far noise may lead along a flat direction, in scales


def norms(rows: np.ndarray) -> np.ndarray:
    """Each row's length, with 1 for a row of zeros, ready to divide by."""
    lengths = np.linalg.norm(rows, axis=-1)
    return np.where(lengths > 0, lengths, 1.0)


def lagrangian_weights(multipliers: np.ndarray) -> np.ndarray:
    """The weight of each row in the Lagrangian f + λ·c."""
    return np.append(1.0, multipliers)


def quadratic_step(
    hessian: np.ndarray,
    values: np.ndarray,
    gradients: np.ndarray,
    is_equality: np.ndarray,
    box: tuple[np.ndarray, np.ndarray],
    softness: float = _HARD,
) -> tuple[np.ndarray, np.ndarray]:
    """The s in `box` with the least g·s + s·H·s/2 under linear constraints; and multipliers.

    The dual problem is a non-negative least-squares fit. A bound joins it only once it is broken.
    A constraint gives way by `softness`, so that there always is a solution.
    """
    from scipy.linalg import cho_factor, cho_solve, solve_triangular

    size, count = len(hessian), len(is_equality)
    factor = cho_factor(hessian, lower=True, check_finite=False)
    newton_step = -cho_solve(factor, gradients[0], check_finite=False)
    # All of these read normal · s ≤ limit. An equality is two of them.
    normals = np.vstack([gradients[1:], -gradients[1:][is_equality], np.eye(size), -np.eye(size)])
    limits = np.concatenate([-values[1:], values[1:][is_equality], box[1], -box[0]])
    is_bound = np.arange(len(limits)) >= len(limits) - 2 * size
    softnesses = np.where(is_bound, _HARD / 100, softness)

    step = newton_step
    duals = np.zeros(len(limits))
    is_working = np.zeros(len(limits), bool)
    while True:
        is_broken = (normals @ step > limits) & ~is_working & normals.any(axis=1)
        if not is_broken.any():
            break
        is_working |= is_broken
        columns = solve_triangular(factor[0], normals[is_working].T, lower=True, check_finite=False)
        lengths = norms(columns.T)
        misses = normals[is_working] @ newton_step - limits[is_working]
        unit = np.abs(misses / lengths).max()
        roots = np.sqrt(softnesses[is_working])
        target = np.concatenate([np.zeros(size), misses / lengths / unit / roots])
        fit = _nonnegative_fit(np.vstack([columns / lengths, np.diag(roots)]), target)
        duals[is_working] = fit * unit / lengths
        step = newton_step - cho_solve(factor, duals @ normals, check_finite=False)

    multipliers = duals[:count].copy()
    multipliers[is_equality] -= duals[count : count + is_equality.sum()]
    return np.clip(step, *box), multipliers


def restoring_step(
    values: np.ndarray,
    gradients: np.ndarray,
    is_equality: np.ndarray,
    box: tuple[np.ndarray, np.ndarray],
) -> np.ndarray:
    """The shortest step in `box` that meets the linearised constraints, or comes nearest."""
    if gradients.shape[1] > _MOST_DENSE:
        return _restoring_step_in_span(values, gradients, is_equality, box)
    without_objective = np.vstack([0 * gradients[0], gradients[1:]])
    identity = np.eye(gradients.shape[1])
    step, _ = quadratic_step(identity, values, without_objective, is_equality, box, softness=1e-7)
    return step


def _restoring_step_in_span(
    values: np.ndarray,
    gradients: np.ndarray,
    is_equality: np.ndarray,
    box: tuple[np.ndarray, np.ndarray],
) -> np.ndarray:
    """For many variables: step within the span of the gradients, and hold what meets the box."""
    step = np.zeros(gradients.shape[1])
    is_free = box[0] < box[1]
    while is_free.any():
        basis = np.linalg.qr(gradients[1:, is_free].T)[0]
        within = np.vstack([0 * basis[0], gradients[1:, is_free] @ basis])
        step[is_free] = 0
        unlimited = np.full(basis.shape[1], np.inf)
        identity, rest = np.eye(len(unlimited)), values + gradients @ step
        move, _ = quadratic_step(identity, rest, within, is_equality, (-unlimited, unlimited), 1e-7)
        step[is_free] = basis @ move
        is_outside = (step < box[0]) | (step > box[1])
        step = np.clip(step, *box)
        if not is_outside.any():
            break
        is_free &= ~is_outside
    return step


def find_active_bounds(
    point: np.ndarray, lower: np.ndarray, upper: np.ndarray, reach: np.ndarray | float
) -> np.ndarray:
    """1 for a variable within `reach` of its upper bound, −1 of its lower bound, and else 0."""
    at_upper = upper - point <= reach
    at_lower = point - lower <= reach
    return at_upper.astype(float) - at_lower


def fit_multipliers(
    gradients: np.ndarray, is_active: np.ndarray, is_equality: np.ndarray, active_bounds: np.ndarray
) -> np.ndarray:
    """The multipliers with which active rows and bounds best cancel the objective's gradient."""
    multipliers = np.zeros(len(is_active))
    is_active = is_active | is_equality
    if not is_active.any() or not gradients[0].any():
        return multipliers
    lengths = norms(gradients)
    directions = gradients / lengths[:, None]
    normals = np.vstack(
        [
            directions[1:][is_active],
            -directions[1:][is_equality],
            np.diag(active_bounds)[active_bounds != 0],
        ]
    )
    # The ridge keeps normals that nearly oppose each other from taking huge multipliers.
    matrix = np.vstack([normals.T, 1e-4 * np.eye(len(normals))])
    fit = _nonnegative_fit(matrix, np.concatenate([-directions[0], np.zeros(len(normals))]))
    active_count = is_active.sum()
    multipliers[is_active] = fit[:active_count]
    multipliers[is_equality] -= fit[active_count : active_count + is_equality.sum()]
    return multipliers * lengths[0] / lengths[1:]


def sampling_loss(
    hessian: np.ndarray,
    gradients: np.ndarray,
    gradient_errors: np.ndarray,
    multipliers: np.ndarray,
    active_bounds: np.ndarray,
) -> float:
    """What errors in the gradients cost: tr(H⁻¹Σ)/2, over the directions that are free to move.

    H is the Lagrangian's Hessian and Σ its gradient's covariance. A bound holds a variable only if
    the gradient that presses on it stands out from its noise.
    """
    weights = lagrangian_weights(multipliers)
    variances = weights**2 @ gradient_errors**2
    is_free = active_bounds * (weights @ gradients) >= -np.sqrt(variances)
    if not variances[is_free].any():
        return 0.0
    normals = gradients[1:][multipliers != 0][:, is_free]
    tangents = np.eye(is_free.sum())
    if normals.size:
        _, singular_values, basis = np.linalg.svd(normals / norms(normals)[:, None])
        rank = np.sum(singular_values > 1e-6)
        tangents = basis[rank:].T
    curvatures, axes = np.linalg.eigh(tangents.T @ hessian[np.ix_(is_free, is_free)] @ tangents)
    noise = np.sqrt(variances[is_free] @ (tangents @ axes) ** 2)
    moves = noise / np.maximum(np.maximum(np.abs(curvatures), noise / _REACH), 1e-300)
    return float(noise @ moves / 2)


def _nonnegative_fit(matrix: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The u ≥ 0 with the least |matrix · u − target|."""
    from scipy.optimize import lsq_linear, nnls

    try:
        return nnls(matrix, target, maxiter=20 * matrix.shape[1] + 100)[0]
    except RuntimeError:
        return lsq_linear(matrix, target, bounds=(0, np.inf)).x
