"""Using the `cma` package without its files, its advice and NumPy's global generator."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from ouu.problem._space import Space

MOST_WITH_FULL_COVARIANCE = 1000  # variables


@contextlib.contextmanager
def quiet() -> Iterator[None]:
    """Silence the advice of `cma`, which is about settings that our users do not see."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"(como)?cma(\.|$)")
        yield


def stretch_of(space: Space) -> np.ndarray:
    """The factors from a point to the coordinates of `cma`, in which an integer steps by 1."""
    return np.where(space.is_integer, space.scale, 1.0)


def cma_options(space: Space, rng: np.random.Generator, population: int) -> dict[str, Any]:
    stretch = stretch_of(space)
    # With half a step more, the values on an integer's bounds are as likely as any other.
    lower = np.where(space.is_integer, np.round(space.lower * stretch) - 0.499, space.lower)
    upper = np.where(space.is_integer, np.round(space.upper * stretch) + 0.499, space.upper)
    is_bounded = np.isfinite([lower, upper]).any()
    for_integers = {}
    if space.is_integer.any():
        places = np.flatnonzero(space.is_integer).tolist()
        for_integers = {"integer_variables": places, "CMA_stds": stretch}
    return {
        **for_integers,
        "CMA_diagonal": space.size > MOST_WITH_FULL_COVARIANCE,
        "bounds": [lower.tolist(), upper.tolist()] if is_bounded else [None, None],
        "maxstd_boundrange": np.inf if space.size == 1 else 1 / 3,
        "popsize": population,
        "randn": lambda *shape: rng.standard_normal(shape),
        "seed": np.nan,
        "signals_filename": "",
        "verbose": -9,
        "verb_log": 0,
        "verb_disp": 0,
    }


def augmented_lagrangian(size: int, is_equality: np.ndarray) -> Any:
    """That of `cma`, for `size` variables."""
    from cma.constraints_handler import AugmentedLagrangian

    class Unlogged(AugmentedLagrangian):
        def _init_(self) -> None:
            self.logging = 0
            super()._init_()

    lagrangian = Unlogged(size, is_equality)
    lagrangian.chi_domega = 2 ** (1 / (2 + size))  # the rate at which its penalties adapt
    return lagrangian
