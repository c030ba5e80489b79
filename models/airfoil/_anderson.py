"""Anderson acceleration (1965) of an iteration x ← x + correction(x).

Each step mixes the last few so that the correction is least in the mean square. On a linear
problem this is close to GMRES, so the flow and its adjoint share it.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ._blocks import inverses, total

_DEPTH = 8
_RIDGE = 1e-5


class History(NamedTuple):
    """Differences between successive iterations. They only steer, so float32 holds them."""

    corrections: Float[Array, "depth n"]
    targets: Float[Array, "depth n"]  # of x + correction
    gram: Float[Array, "depth depth"]
    last_correction: Float[Array, " n"]
    last_step: Float[Array, " n"]
    steps: Int[Array, ""]

    @classmethod
    def empty(cls, size: int) -> History:
        shapes = (_DEPTH, size), (_DEPTH, size), (_DEPTH, _DEPTH), size, size
        corrections, targets, gram, last, step = (jnp.zeros(s, jnp.float32) for s in shapes)
        return cls(corrections, targets, gram, last, step, jnp.int32(0))


def accelerated(history: History, correction: Array, mix: Array) -> tuple[Array, History]:
    """The step to take, and the history with it as `last_step`; replace that if you take another.

    Unless `mix`, the step is the plain correction, and the oldest difference is just forgotten.
    """
    slot = history.steps % _DEPTH
    change = jnp.where(mix, correction - history.last_correction, 0)
    corrections = history.corrections.at[slot].set(change)
    targets = history.targets.at[slot].set(jnp.where(mix, history.last_step + change, 0))
    overlaps = corrections @ change
    newest = np.arange(_DEPTH) == slot
    gram = jnp.where(newest, overlaps[:, None], jnp.where(newest[:, None], overlaps, history.gram))
    ridge = np.eye(_DEPTH, dtype=np.float32) * (_RIDGE * gram + 1e-30)
    weights = inverses((gram + ridge)[..., None])[..., 0] @ (corrections @ correction)
    step = correction - jnp.where(mix, total(weights[k] * targets[k] for k in range(_DEPTH)), 0)
    return step, History(corrections, targets, gram, correction, step, history.steps + 1)
