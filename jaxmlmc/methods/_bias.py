"""The bias of the finest level, extrapolated from the level differences.

The bias of a level at position x is taken to be A · 2^(−αx), so a difference's mean is that of its
two ends. Magnitudes are fitted, which also covers differences that change sign. Each may miss the
model by its sampling error and by a relative misfit, which is larger for coarser levels. The bias
reported is the mean under the posterior of (A, α), so an uncertain rate raises it, and
one lucky small difference does not lower it much.
"""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

_RATES = np.geomspace(0.08, 6, 30)[:, None]
_RATE_PRIOR = -0.5 * (np.log(_RATES / 0.8) / 0.6) ** 2
_AMPLITUDES = np.geomspace(3, 1 / 200, 56)
_WINDOW, _CHUNK = 7, 32

Position = Callable[[int], float]


@dataclasses.dataclass(frozen=True)
class Bias:
    """For each way of placing the levels, E[bias · 1{α}] on the level `top`, by rate and entry."""

    top: int
    shares: list[tuple[Position, np.ndarray]]
    rate: np.ndarray  # the posterior mean of α, per level
    floor: np.ndarray  # the least bias on the level `top`

    def at(self, level: int) -> np.ndarray:
        parts = (
            (shares * 2.0 ** (-_RATES * (position(level) - position(self.top)))).sum(axis=0)
            for position, shares in self.shares
        )
        return np.maximum(sum(parts, np.zeros(())), self.floor * 3.0 ** (self.top - level))


def fit_bias(
    pairs: Sequence[tuple[int, int]],
    means: np.ndarray,
    errors: np.ndarray,
    positions: list[Position],
) -> Bias:
    """From differences (fine, coarse), finest last, with their means and standard errors.

    `positions` are rival placings of the levels, in steps of about one a level; the first is the
    likeliest. `means` and `errors` have shape (pairs, entries).
    """
    pairs, means, errors = pairs[-_WINDOW:], np.abs(means[-_WINDOW:]), errors[-_WINDOW:]
    top, entries = pairs[-1][0], means.shape[1]
    fines = np.array([fine for fine, _ in pairs])
    misfits = np.minimum(np.hypot(0.1 * 1.25 ** (top - fines), 0.5**fines * 0.7), 0.6)
    shares, weights = np.zeros((2, len(positions), len(_RATES), entries))
    for start in range(0, entries, _CHUNK):
        chunk = slice(start, start + _CHUNK)
        fits = [_fit(pairs, means[:, chunk], errors[:, chunk], misfits, each) for each in positions]
        logs = np.array([log - 1.5 * k for k, (log, _) in enumerate(fits)])
        posterior = np.exp(logs - logs.max(axis=(0, 1, 2)))
        posterior /= posterior.sum(axis=(0, 1, 2))
        weights[..., chunk] = posterior.sum(axis=2)
        shares[..., chunk] = (posterior * np.array([bias for _, bias in fits])).sum(axis=2)
    shares *= means.any(axis=0)  # An exact scheme. Its variances carry the doubt about that.
    rate = (weights * _RATES).sum(axis=(0, 1))
    return Bias(top, list(zip(positions, shares, strict=True)), rate, _floor(means, errors))


def _floor(means: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """The least bias that the last differences allow, whatever the earlier ones suggest.

    Two error terms may cancel. A difference then falls far faster than the one before, and later
    ones stop falling. The first case is extrapolated from the difference before, at the rate 1.5,
    and the second from the last ratio that noise cannot explain.
    """
    if len(means) < 3:
        return np.zeros(means.shape[1])
    first, second, last = means[-3:]
    is_sudden = (3 * last * first < second**2) & (5 * (last + errors[-1]) < second)
    least = np.maximum(last - errors[-1], 0)
    ratio = np.minimum(least / np.maximum(second + errors[-2], 1e-300), 0.75)
    return np.maximum(0.2 * second * is_sudden, least * ratio / (1 - ratio))


def _fit(
    pairs: Sequence[tuple[int, int]],
    means: np.ndarray,
    errors: np.ndarray,
    misfits: np.ndarray,
    position: Position,
) -> tuple[np.ndarray, np.ndarray]:
    """The log posterior and the bias of the top level, by rate, amplitude and entry."""
    fine, coarse = (
        np.array([position(x) - position(pairs[-1][0]) for x in side])
        for side in zip(*pairs, strict=True)
    )
    shapes = (2.0 ** (-_RATES * coarse) - 2.0 ** (-_RATES * fine)).T[..., None]  # per unit of bias
    reach = means + 2 * errors
    unit = np.where(reach.any(axis=0), reach.max(axis=0), 1.0)
    largest = np.maximum((reach[-2:, None] / unit / shapes[-2:]).max(axis=0), 1e-15)
    bias = largest[:, None] * _AMPLITUDES[:, None]
    # The prior is flat in the last difference's size, to err on the side of a larger bias.
    log = _RATE_PRIOR[..., None] + np.log(bias * shapes[-1][:, None])
    for mean, error, misfit, shape in zip(
        means / unit, errors / unit, misfits, shapes, strict=True
    ):
        expected = bias * shape[:, None]
        variance = error**2 + (misfit * expected) ** 2
        # Student's t with 5 degrees of freedom, so that one odd level does not rule the fit.
        tail = 1 + (mean - expected) ** 2 / (5 * variance)
        log -= np.log(np.sqrt(variance) * tail * tail * tail)
    return log, bias * unit
