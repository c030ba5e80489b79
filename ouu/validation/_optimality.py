"""The optimality test: solve again from the design, on fresh samples, and see what that gains.

The solver is new, and knows nothing of the search's curvature or radius. A gain on fresh samples
overstates the true one on average (Mak, Morton and Wood, 1999).
"""

import dataclasses
import math

import numpy as np

from ouu.problem._iterate import Iterate, Resolution
from ouu.problem._rows import violations
from ouu.report._stops import Halt
from ouu.sampling._sample_average import SampleAverage
from ouu.sampling._sample_sizes import FINE_LOSS_SHARE, SampleSizeControl
from ouu.solvers._algebra import lagrangian_weights, norms
from ouu.solvers._local import LocalSolver, local_stage_length
from ouu.solvers._method import Solver
from ouu.solvers._neighbours import NeighbourSolver, neighbour_stage_length
from ouu.solvers.trust_region._solver import modelled_stage_length
from ouu.validation._failures import is_on_slanting_edge

_FIRST_STEP = 0.05  # in scales
_ERRORS_IN_GAP = 2.0
# At the optimum itself, the gain has the mean of the sampling loss, and at worst a χ² distribution
# with one degree of freedom. It is below so many times that mean in 98 tests of 100.
_LOSSES_OF_NOISE = 6.0


@dataclasses.dataclass(frozen=True)
class Verdict:
    """What a test has found.

    Attributes:
        gap: An upper estimate of what a design near the tested one could gain.
        noise: The largest gap that the test's own sampling explains.
        rival, solver: The design that the test ended at, and the solver that is there.
        is_barred: Whether failures of the model kept the test from looking in some directions.
    """

    gap: float
    noise: float = 0.0
    rival: Iterate | None = None
    solver: Solver | None = None
    is_barred: bool = False

    @property
    def is_noise(self) -> bool:
        return self.gap <= self.noise


UNTESTED = Verdict(math.inf)


def check_optimality(
    average: SampleAverage,
    control: SampleSizeControl,
    iterate: Iterate,
    uses_gradients: bool,
    cost: float,
) -> Verdict:
    """Test the iterate, on samples that cost `cost` a design if the budget allows."""
    space, failures_before = average.space, len(average.log.failures)
    solver: Solver
    if space.is_integer.any():
        solver = NeighbourSolver(average, iterate.point, _FIRST_STEP)
        length = neighbour_stage_length(space)
    else:
        solver = LocalSolver(average, iterate.point, _FIRST_STEP, uses_gradients)
        length = local_stage_length(space.size, uses_gradients)
        if average.log.is_rough:
            length = modelled_stage_length(space.size)
    try:
        if not control.begin_test(iterate, length, cost):
            return UNTESTED
        rival, has_settled = _solve(average, solver, control)
        average.budget.allow(1.0)  # These two designs come out of the final estimate's share.
        pair = average.evaluate([iterate.point, rival.point], uses_gradients, first_must_work=True)
        has_failed = len(average.log.failures) > failures_before
        if has_failed and is_on_slanting_edge(average, rival, control.targets.tolerance):
            return Verdict(math.inf, is_barred=True)
    except Halt:
        return UNTESTED

    weights = lagrangian_weights(rival.multipliers)
    units = norms(rival.gradients[1:])
    tested, found = (
        np.linalg.norm(violations(values[1:], average.is_equality) / units)
        for values in pair.values
    )
    if found > 0.01 and found > tested / 2:  # No design nearby is feasible.
        return UNTESTED
    # A constraint that the design breaks is worth nothing to it, and one with room left is a gain.
    gain = pair.values[0, 0] - weights @ pair.values[1]
    gain += np.abs(rival.multipliers) @ violations(pair.values[0, 1:], average.is_equality)
    difference = np.array([1.0, -1.0])
    error = math.sqrt(max(weights**2 @ (pair.covariance() @ difference @ difference), 0))
    loss = rival.sampling_loss
    if iterate.sampling_loss > 0:  # A solver that had little to do has learnt little curvature.
        loss = min(loss, iterate.sampling_loss * cost / average.samples.point_cost)
    rival = dataclasses.replace(rival, sampling_loss=loss)
    discount = control.loss_discount if average.samples.is_stratified else 1.0
    loss, error = discount * loss, math.sqrt(discount) * error
    # Two sets of samples can agree by chance, and then the error of their difference is small too.
    doubt = _ERRORS_IN_GAP * max(error, loss)
    noise = doubt + max(_LOSSES_OF_NOISE * loss, error)
    if not has_settled or tested > 0.01:
        is_clearly_better = gain + doubt > noise or tested > 0.01
        return Verdict(math.inf, noise, rival, solver) if is_clearly_better else UNTESTED
    return Verdict(max(float(gain), 0.0) + doubt, noise, rival, solver)


def _solve(
    average: SampleAverage, solver: Solver, control: SampleSizeControl
) -> tuple[Iterate, bool]:
    """The solver's last iterate, and whether it has settled as far as the target calls for."""
    targets = control.targets
    iterate, has_settled = None, False
    resolution = Resolution(targets.tolerance / 2, FINE_LOSS_SHARE, not targets.fills_budget)
    try:
        for _ in range(200 + 50 * average.space.size):
            iterate = solver.advance(resolution)
            if iterate.settled:
                has_settled = True
                if resolution.is_thorough:
                    break
                resolution = dataclasses.replace(resolution, is_thorough=True)
    except Halt:
        if iterate is None:
            raise
    assert iterate is not None
    return iterate, has_settled
