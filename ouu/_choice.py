"""Which method suits a problem, and whether the one that the user gave does."""

import warnings
from typing import Any

import jax
import numpy as np

import jaxmlmc as ml
from jaxmlmc._common.designs import is_module
from ouu.problem._problem import gradient_name
from ouu.problem._space import Space
from ouu.report._stops import Halt
from ouu.sampling._sample_average import SampleAverage
from ouu.solvers._cmaes import CMAES
from ouu.solvers._gradient_descent import GradientDescent
from ouu.solvers._local import MOST_MODELLED
from ouu.solvers._method import Method
from ouu.solvers._trust_region import TrustRegion

# Up to here differences cost little, and spare the compilation of the model's derivatives.
_FEW_VARIABLES = 5
# Above this, `method=None` takes stochastic steps, and above the next `GradientDescent()` does too:
# a quasi-Newton iteration then takes seconds. A network overfits fixed samples far sooner.
MANY_VARIABLES, _MOST_DENSE, _MOST_IN_MODULE = 200, 1000, 40
_MOST_WITHOUT_GRADIENTS = 2000  # for `TrustRegion`, whose matrices grow with the square
_USERS_FRAME = 6  # the depth of the call to `minimize`, as seen from `require_suitable`


def require_method(method: Any) -> None:
    if isinstance(method, type) and issubclass(method, Method):
        raise TypeError(f"{method.__name__} is a class. Call it: method={method.__name__}().")
    if method is not None and not isinstance(method, Method):
        raise TypeError(
            f"method must be ouu.CMAES(), ouu.TrustRegion(), ouu.GradientDescent() or None, not "
            f"{method!r}. An optax optimizer goes inside GradientDescent(), and a method of "
            "jaxmlmc in estimator=."
        )


def require_suitable(method: Method | None, space: Space) -> None:
    """Refuse a method that cannot take the design, and warn of one that will be very slow."""
    if method is not None and not method._takes_integers and space.is_integer.any():
        raise ValueError(f"{method!r} cannot take integer variables. Use CMAES(), or method=None.")
    if method is None or method._uses_gradients or space.size <= MANY_VARIABLES:
        return
    message = (
        f"{method!r} does not suit {space.size:,} variables: without derivatives, each step takes "
        "thousands of samples. GradientDescent() does, at any size. For an external model, give "
        "it a gradient=."
    )
    if isinstance(method, TrustRegion) and space.size > _MOST_WITHOUT_GRADIENTS:
        raise ValueError(f"{message} If there is none, use CMAES().")
    warnings.warn(message, ml.AccuracyWarning, stacklevel=_USERS_FRAME)


def first_choice(model: Any, space: Space) -> Method:
    """The method for `method=None`, if the derivatives that the model seems to have are of use."""
    if space.is_integer.any():
        return CMAES()
    has_gradients = not isinstance(model, ml.ExternalModel) or model.gradient is not None
    if has_gradients and space.size > _FEW_VARIABLES:
        return GradientDescent()
    return without_gradients(space)


def without_gradients(space: Space) -> Method:
    return TrustRegion() if space.size <= MOST_MODELLED else CMAES()


def is_stochastic(method: Method, is_given: bool, model: Any, space: Space, x0: Any) -> bool:
    """Whether the method is to take a new batch for each step."""
    if not isinstance(method, GradientDescent):
        return False
    if method.optimizer is not None or method.batch_size or space.size > _MOST_DENSE:
        return True
    if is_given or isinstance(model, ml.ExternalModel):
        return False
    return space.size > (_MOST_IN_MODULE if holds_module(x0) else MANY_VARIABLES)


def holds_module(design: Any) -> bool:
    return any(map(is_module, jax.tree.leaves(design, is_leaf=is_module)))


def has_useful_gradients(average: SampleAverage, point: np.ndarray) -> bool:
    """False if they fail, or if a noisy statistic has none in any sample, as a step has none."""
    try:
        average.budget.require(average.samples.point_cost)
        found = average.samples.compare([average.space.design(point)], with_gradients=True)
    except TypeError:
        return False
    except Halt:
        return True
    if found is None:
        return True
    if found.failures:  # If the model itself is at fault, the error comes up again.
        return False
    for index in average.problem.statistics:
        leaves = jax.tree.leaves(found.values[0][gradient_name(index)])
        is_flat = not any(np.any(leaf) for leaf in leaves)
        # With many variables, a stationary start is the likelier cause.
        if is_flat and np.any(found.std_errors[0][index]) and average.space.size <= _MOST_IN_MODULE:
            return False
    return True
