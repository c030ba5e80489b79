"""Terms whose members nearly cancel, as control variates do."""

import numpy as np

from jaxmlmc.methods._assessment import Measure, Part, Term

EXPLAINED = 1e-9  # the share of a variance below which a residual is mere rounding
_STUDIED_NUMBERS, _LEAST_STUDIED = 2**11, 256


class ResidualPart(Part):
    """A part that takes a term's kurtosis from its influence itself.

    What is left after a cancellation can be far more heavy-tailed than any of the members.
    """

    def _cancels(self, term: Term) -> bool:
        return np.count_nonzero(term.weights) > 1

    def measure(self, term: Term) -> Measure:
        measure = super().measure(term)
        if not self._cancels(term):
            return measure
        most = max(_STUDIED_NUMBERS // len(self.value), _LEAST_STUDIED)
        influences = self.influences(term, most)
        squares = np.abs(influences - influences.mean(axis=1, keepdims=True)) ** 2
        second = squares.mean(axis=1, keepdims=True)
        kurtosis = ((squares / np.where(second > 0, second, 1)) ** 2).mean(axis=1)
        return measure._replace(kurtosis=np.maximum(kurtosis, 1) * (measure.variance > 0))


def overfit(influences: np.ndarray) -> np.ndarray:
    """By how much a pilot understates the variance that its other models leave of model 0.

    `influences` has shape (entries, models, samples). The true residual is estimated by leaving
    out one sample at a time, which divides each residual by 1 − leverage. If nothing at all is left,
    the next sample is taken to differ by a standard deviation.
    """
    count = influences.shape[-1]
    centred = influences - influences.mean(axis=-1, keepdims=True)
    norms = np.linalg.norm(centred, axis=-1, keepdims=True)
    unit = centred / np.where(norms > 0, norms, 1)
    _, values, basis = np.linalg.svd(unit[:, 1:], full_matrices=False)
    basis = basis * (values > EXPLAINED**0.5)[..., None]
    fitted = np.einsum("ek,ekn->en", np.einsum("ekn,en->ek", basis.conj(), unit[:, 0]), basis)
    squares = np.abs(unit[:, 0] - fitted) ** 2
    leverages = 1 / count + (np.abs(basis) ** 2).sum(axis=1)
    excess = (squares / np.maximum(1 - leverages, 1e-3) ** 2 - squares).sum(axis=1)
    is_unseen = (squares.sum(axis=1) < EXPLAINED) | (leverages.max(axis=1) > 0.999)
    excess = np.minimum(excess + is_unseen / count, 1)
    return excess * norms[:, 0, 0] ** 2 / (count - 1)
