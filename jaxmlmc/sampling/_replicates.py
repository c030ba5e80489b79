"""Summaries of a stream whose samples take turns among independent replicates of a point set."""

import dataclasses
import functools
from typing import Any

import numpy as np

from jaxmlmc.sampling._summary import Summary


def _plain_fields(summary: Summary) -> list[Any]:
    return [getattr(summary, field.name) for field in dataclasses.fields(Summary)]


@dataclasses.dataclass(frozen=True)
class Replicated(Summary):
    """A summary whose `covariance` comes from the spread of the replicates' means.

    It is scaled to one sample, so that covariance / count is that of the mean, as for independent
    samples. It therefore falls as the stream grows.
    """

    replicate_sums: np.ndarray  # (rows, points, replicates)
    replicate_counts: np.ndarray

    @classmethod
    def of(cls, plain: Summary, rows: np.ndarray, start: int, replicates: int) -> "Replicated":
        """From the `rows` of the samples that begin at `start`, and their `plain` summary."""
        count = rows.shape[-1]
        whole = count - count % replicates
        sums = rows[..., :whole].reshape(*rows.shape[:-1], -1, replicates).sum(axis=-2)
        sums[..., : count - whole] += rows[..., whole:]
        counts = count // replicates + (np.arange(replicates) < count - whole)
        return cls(*_plain_fields(plain), *(np.roll(x, start, axis=-1) for x in (sums, counts)))

    def __add__(self, other: Summary) -> "Replicated":
        names = (field.name for field in dataclasses.fields(self))
        return Replicated(*(getattr(self, name) + getattr(other, name) for name in names))

    def as_independent(self) -> Summary:
        """With the covariance of single samples."""
        return Summary(*_plain_fields(self))

    @property
    def replicate_means(self) -> np.ndarray:
        used = self.replicate_counts > 0
        return self.replicate_sums[..., used] / self.replicate_counts[used]

    @functools.cached_property
    def covariance(self) -> np.ndarray:
        means = self.replicate_means
        size, centred = means.shape[-1], means - means.mean(axis=-1, keepdims=True)
        scale = self.count / (size * max(size - 1, 1))
        return np.einsum("ipr,jpr->ijp", centred, centred) * scale
