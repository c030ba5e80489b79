"""The bias of the finest level, extrapolated from the level differences.

The bias of a level at position x is taken to be A · 2^(−αx), so a difference's size is that of its
two ends. Each may miss the model by its sampling error and by a relative misfit, which is larger
for coarser levels. The bias reported is the root mean square under the posterior of (A, α), so an
uncertain rate raises it, and one lucky small difference does not lower it much.
"""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

_RATES = np.geomspace(0.08, 6, 30)[:, None]
_USUAL_RATE, _USUAL_SPREAD, _HINTED_SPREAD = 0.8, 0.55, 0.35  # of a lognormal prior
_AMPLITUDES = np.geomspace(3, 1 / 200, 56)
_WINDOW, _CHUNK = 7, 32
_RESOLVED = 3.0  # standard errors, from which a difference stands out from its noise
_TURNED = 0.2  # the odds that a difference's true sign is not the pivot's

Position = Callable[[int], float]
Pairs = Sequence[tuple[int, int]]


@dataclasses.dataclass(frozen=True)
class Bias:
    """For each way of placing the levels, E[bias² · 1{α}] on the level `top`, by rate and entry."""

    top: int
    shares: list[tuple[Position, np.ndarray]]
    rate: np.ndarray  # the posterior mean of α, per level
    floor: np.ndarray  # the least bias on the level `top`

    def at(self, level: int) -> np.ndarray:
        parts = (
            (shares * 4.0 ** (-_RATES * (position(level) - position(self.top)))).sum(axis=0)
            for position, shares in self.shares
        )
        return np.maximum(np.sqrt(sum(parts, np.zeros(()))), self.floor * 3.0 ** (self.top - level))


def fit_bias(
    pairs: Pairs,
    means: np.ndarray,
    errors: np.ndarray,
    positions: list[Position],
    hint: np.ndarray | float = np.nan,
) -> Bias:
    """From differences (fine, coarse), finest last, with their means and standard errors.

    `positions` are rival placings of the levels, in steps of about one a level; the first is the
    likeliest. `means` and `errors` have shape (pairs, entries). `hint` is the rate to expect of
    each entry, or NaN.
    """
    top, entries = pairs[-1][0], means.shape[1]
    hint = np.broadcast_to(hint, entries)
    distance = np.log(_RATES / np.where(hint > 0, hint, _USUAL_RATE))
    prior = -0.5 * (distance / np.where(hint > 0, _HINTED_SPREAD, _USUAL_SPREAD)) ** 2
    shares, weights = np.zeros((2, len(positions), len(_RATES), entries))
    for start in range(0, entries, _CHUNK):
        chunk = slice(start, start + _CHUNK)
        fits = [_fit(pairs, means[:, chunk], errors[:, chunk], each) for each in positions]
        logs = np.array([log - 1.5 * k for k, (log, _) in enumerate(fits)]) + prior[:, None, chunk]
        posterior = np.exp(logs - logs.max(axis=(0, 1, 2)))
        posterior /= posterior.sum(axis=(0, 1, 2))
        weights[..., chunk] = posterior.sum(axis=2)
        shares[..., chunk] = (posterior * np.array([bias for _, bias in fits]) ** 2).sum(axis=2)
    shares *= means.any(axis=0)  # An exact scheme. Its variances carry the doubt about that.
    rate = (weights * _RATES).sum(axis=(0, 1))
    return Bias(top, list(zip(positions, shares, strict=True)), rate, _floor(np.abs(means), errors))


def _floor(sizes: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """The least bias that the last differences allow, whatever the earlier ones suggest.

    Two error terms may cancel. A difference then falls far faster than the one before, and later
    ones stop falling. The first case is extrapolated from the difference before, at the rate 1.5,
    and the second from the last ratio that noise cannot explain.
    """
    if len(sizes) < 3:
        return np.zeros(sizes.shape[1])
    first, second, last = sizes[-3:]
    is_sudden = (3 * last * first < second**2) & (5 * (last + errors[-1]) < second)
    least = (last - errors[-1]) * (last > _RESOLVED * errors[-1])
    ratio = np.minimum(least / np.maximum(second + errors[-2], 1e-300), 0.75)
    return np.maximum(0.2 * second * is_sudden, least * ratio / (1 - ratio))


def _evidence(means: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each entry's pivot, and for each difference whether it has the pivot's sign, and counts.

    The pivot is the finest difference that stands out from its noise. Those beyond it add little,
    so they must not push the coarser ones out of the window. Differences before a change of sign
    belong to another error term, unless the sign keeps changing.
    """
    rows, entries = np.arange(len(means))[:, None], np.arange(means.shape[1])
    is_resolved = np.abs(means) > _RESOLVED * errors
    pivot = len(means) - 1 - np.argmax(is_resolved[::-1], axis=0)
    agrees = (means * means[pivot, entries].conj()).real >= 0
    turn = np.where(is_resolved & ~agrees, rows, -1).max(axis=0)
    alternates = (is_resolved & agrees & (rows == turn - 1)).any(axis=0)
    return pivot, agrees, (rows > pivot - _WINDOW) & ((rows > turn) | alternates)


def _fit(
    pairs: Pairs, means: np.ndarray, errors: np.ndarray, position: Position
) -> tuple[np.ndarray, np.ndarray]:
    """The log posterior and the bias of the top level, by rate, amplitude and entry."""
    fine, coarse = (
        np.array([position(x) - position(pairs[-1][0]) for x in side])
        for side in zip(*pairs, strict=True)
    )
    shapes = (2.0 ** (-_RATES * coarse) - 2.0 ** (-_RATES * fine)).T[..., None]  # per unit of bias
    pivot, agrees, counts = _evidence(means, errors)
    levels = np.array([level for level, _ in pairs])[:, None]
    behind = np.maximum(levels[pivot, 0] - levels, 0)
    misfits = np.minimum(np.hypot(0.1 * 1.25**behind, 0.7 * 0.5**levels), 0.6)
    reach = np.abs(means) + 2 * errors
    unit = np.where(reach.any(axis=0), reach.max(axis=0), 1.0)
    sizes, errors = np.abs(means) / unit, errors / unit
    near_pivot = (behind <= 1) & (levels <= levels[pivot, 0])
    largest = np.maximum(((reach * near_pivot / unit)[:, None] / shapes).max(axis=0), 1e-15)
    bias = largest[:, None] * _AMPLITUDES[:, None]
    # The prior is flat in the pivot's size, to err on the side of a larger bias.
    log = np.log(bias * shapes[pivot, :, 0].T[:, None])
    for k in np.flatnonzero(counts.any(axis=1)):
        expected = bias * shapes[k][:, None]
        variance = errors[k] ** 2 + (misfits[k] * expected) ** 2
        # Student's t with 5 degrees of freedom, so that one odd level does not rule the fit.
        own, other = (1 + (sizes[k] - x) ** 2 / (5 * variance) for x in (expected, -expected))
        odds = np.where(agrees[k], _TURNED, 1 / _TURNED)
        density = (1 / (own * own * own) + odds / (other * other * other)) / np.sqrt(variance)
        log += counts[k] * np.log(density + 1e-300)
    return log, bias * unit
