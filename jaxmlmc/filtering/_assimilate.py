"""The entry point of the filter."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array

from jaxmlmc._errors import AccuracyWarning
from jaxmlmc.filtering._adapt import MAX_STORED, Search
from jaxmlmc.filtering._filter import Filter, Plan
from jaxmlmc.filtering._kernels import shapes_of
from jaxmlmc.filtering._model import StateSpaceModel, covariance_matrix, finest_level, is_count
from jaxmlmc.filtering._result import FilterResult
from jaxmlmc.sampling._random import key_words


def assimilate(
    model: StateSpaceModel,
    observations: Any,
    *,
    key: int | Array,
    rmse: Any = None,
    sizes: Sequence[int] | None = None,
    multilevel: bool = True,
    budget: float | None = None,
    replicates: int = 16,
) -> FilterResult:
    """Filter the observations with the ensemble Kalman filter, multilevel or not.

    Args:
        model: The dynamics and how they are observed.
        observations: One number or vector per step. NaN, None or a masked entry is missing and
            skips its update; the rest of its vector is still used.
        key: An int or a JAX key. The same key gives the same result.
        rmse: The error allowed in the filtered mean at every time, bias included: one number, or
            an array shaped like the output. The depth and the ensemble sizes follow from it.
        sizes: In place of `rmse`, the particles on levels 0, 1, ... in each replicate. Leading
            zeros skip levels: `(0, 0, 500)` is the plain filter on level 2.
        multilevel: With `rmse`, False runs the plain filter on the finest level needed.
        budget: A cap on the cost, in the model's units.
        replicates: The number of independent filters, whose spread gives the error bar. Even.
    """
    if not isinstance(model, StateSpaceModel):
        raise TypeError(f"The filter needs a StateSpaceModel, not {type(model).__name__}.")
    if (rmse is None) == (sizes is None):
        raise ValueError(
            "Pass either rmse=, the error allowed, or sizes=, the particles per level."
        )
    if not is_count(replicates, 8 if sizes is None else 2) or replicates % 2:
        raise ValueError(
            f"replicates must be even, at least 2 with sizes= and 8 with rmse=, not {replicates!r}."
        )
    if budget is not None and not budget > 0:
        raise ValueError(f"budget must be positive, not {budget!r}.")
    shapes = shapes_of(model, 0)
    noise = covariance_matrix(model.noise_covariance, shapes.observed)
    filter = Filter(model, _table(observations, shapes.observed), noise, replicates)
    cap = math.inf if budget is None else budget

    def shaped(flat: np.ndarray) -> np.ndarray:
        return flat.reshape(len(flat), *shapes.output)

    bias, converged = None, None
    if sizes is None:
        outcome = Search(filter, _target(rmse, shapes.output), cap, key_words(key)).finish(
            multilevel
        )
        run, bias, converged = outcome.run, shaped(outcome.bias), outcome.shortfall is None
        if not converged:
            reached = np.sqrt(run.variance + outcome.bias**2).max()
            message = f"The filter missed its target, with an rmse of up to {reached:.3g}: "
            warnings.warn(f"{message}{outcome.shortfall}.", AccuracyWarning, stacklevel=2)
    else:
        run = filter.run(_plan(filter, sizes, cap), key_words(key))
    return FilterResult(
        value=shaped(run.value),
        std_error=shaped(np.sqrt(run.variance)),
        bias=bias,
        converged=converged,
        sizes=tuple(run.plan.get(level, 0) for level in range(max(run.plan) + 1)),
        replicates=replicates,
        cost=filter.spent,
    )


def _table(observations: Any, size: int) -> np.ndarray:
    """The observations as a row per step, with NaN where one is missing."""
    expected = f"Give one row of {size} values per step, with NaN or None where one is missing."
    try:
        if isinstance(observations, list | tuple):
            gap = np.full(size, np.nan)
            rows = [gap if row is None else np.ma.asarray(row, float) for row in observations]
            table = np.array([np.ma.filled(row, np.nan).ravel() for row in rows])
        else:
            table = np.ma.filled(np.ma.asarray(observations, float), np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"The observations are not a table of numbers. {expected}") from error
    if table.ndim == 0 or table.size == 0 or table.size != len(table) * size:
        raise ValueError(f"The observations have shape {table.shape}. {expected}")
    table = table.reshape(len(table), size)
    if np.isinf(table).any():
        row = np.isinf(table).any(axis=1).argmax()
        raise ValueError(f"Observation {row} is infinite. If it is missing, mark it with NaN.")
    return table


def _target(rmse: Any, shape: tuple[int, ...]) -> np.ndarray:
    target = np.asarray(rmse, dtype=float)
    if target.shape not in ((), shape) or not (np.isfinite(target) & (target > 0)).all():
        raise ValueError(
            f"rmse must be positive and finite, one number or an array of the output's shape "
            f"{shape}, not {rmse!r}."
        )
    return np.broadcast_to(target, shape).ravel()


def _plan(filter: Filter, sizes: Sequence[int], budget: float) -> Plan:
    used = np.trim_zeros(list(sizes), "f") if np.ndim(sizes) == 1 and len(sizes) else []
    if not len(used) or not all(is_count(size, 2) for size in used):
        raise ValueError(
            f"sizes must list at least 2 particles for each level, after any leading zeros, as in "
            f"(1000, 100, 10) or (0, 0, 500), not {sizes!r}."
        )
    if len(sizes) - 1 > finest_level(filter.model):
        raise ValueError(
            f"sizes reaches level {len(sizes) - 1}, but the model's finest is "
            f"{finest_level(filter.model)}."
        )
    plan = {level: int(size) for level, size in enumerate(sizes) if size}
    if filter.stored(plan) > MAX_STORED:
        raise ValueError(
            f"These particles would hold more than {MAX_STORED} numbers. Lower sizes or replicates."
        )
    if filter.cost(plan) > budget:
        raise ValueError(f"These sizes cost {filter.cost(plan):.3g}, above budget={budget:.3g}.")
    return plan
