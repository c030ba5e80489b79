"""A derivative-free local method after SNOWPAC (Augustin and Marzouk; Menhorn et al.)."""

import numpy as np

from jaxmlmc._common import checks
from ouu.sampling._sample_average import SampleAverage
from ouu.solvers._local import LocalSolver, local_stage_length
from ouu.solvers._method import Method, Solver


class TrustRegion(Method):
    """A local method for up to about a hundred variables. It needs no derivatives.

    Where common random numbers leave a smooth function, it takes quasi-Newton steps on finite
    differences. Where noise is left, or outputs jump, it works as SNOWPAC does. Quadratic models
    interpolate a well-poised set of points, and an inner boundary path keeps steps feasible. The
    radius does not fall below what the noise can resolve: there, more samples are bought. A
    Gaussian process over past evaluations smooths the noise. From an infeasible point, steps first
    restore feasibility.

    Args:
        step: The first radius, as a share of each variable's scale.

    Raises:
        ValueError: If `step` is not positive.

    Examples:
        >>> import ouu
        >>> cautious = ouu.TrustRegion(step=0.05)
    """

    _is_local = True

    def __init__(self, step: float = 0.15) -> None:
        self.step = checks.positive("step", step)

    def _stage_length(self, size: int) -> int:
        return local_stage_length(size, uses_gradients=False)

    def _start(self, average: SampleAverage, point: np.ndarray) -> Solver:
        return LocalSolver(average, point, self.step, uses_gradients=False)
