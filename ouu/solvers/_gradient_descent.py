"""Descent along multilevel gradients."""

from typing import TYPE_CHECKING

import numpy as np

from jaxmlmc._common import checks
from ouu.sampling._sample_average import SampleAverage
from ouu.solvers._local import LocalSolver, local_stage_length
from ouu.solvers._method import Method, Solver
from ouu.solvers.stochastic._optimizer import require_optimizer

if TYPE_CHECKING:
    import optax


class GradientDescent(Method):
    """A method for models with derivatives, of any size.

    By default it is sequential quadratic programming with a quasi-Newton Hessian, on ever more
    samples. With an `optimizer`, or for more than 1,000 variables, it takes stochastic steps
    instead: each on a new multilevel batch, compiled, and with memory in proportion to the
    variables. The optimizer is then Adam unless you give another, at a rate that is found by trial.

    Args:
        optimizer: An optax optimizer. It sees the design and the Lagrangian's gradient in your
            units. Its steps are projected onto the bounds and constraints, and are shortened
            towards the end of each round. Variables that it freezes stay fixed.
        step: The length of the first quasi-Newton step, as a share of each variable's scale.
        batch_size: The samples of one stochastic step, on the coarsest level. By default it is
            128, or enough for 12 samples in a statistic's tail, and less on a small budget.

    Raises:
        TypeError: If `optimizer` lacks the `init` and `update` of an optax optimizer.
        ValueError: If `step` is not positive, or `batch_size` is not a positive whole number.

    Examples:
        >>> import optax
        >>> import ouu
        >>> quasi_newton = ouu.GradientDescent()
        >>> adam = ouu.GradientDescent(optax.adam(0.1), batch_size=512)
    """

    _uses_gradients = True
    _is_local = True

    def __init__(
        self,
        optimizer: "optax.GradientTransformation | None" = None,
        step: float = 0.1,
        *,
        batch_size: int | None = None,
    ) -> None:
        self.optimizer = None if optimizer is None else require_optimizer(optimizer)
        self.step = checks.positive("step", step)
        self.batch_size = None if batch_size is None else checks.whole("batch_size", batch_size, 1)

    def _stage_length(self, size: int) -> int:
        return local_stage_length(size, uses_gradients=True)

    def _start(self, average: SampleAverage, point: np.ndarray) -> Solver:
        return LocalSolver(average, point, self.step, uses_gradients=True)
