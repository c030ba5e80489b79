"""SciPy's solvers on one fixed sample, and SimOpt's ASTRO-DF.

Each gives its *path*: the cost at which it adopted each design. One run so serves all budgets.
"""

import contextlib
import json
import warnings
from pathlib import Path

import numpy as np
from scipy import optimize

from .problem import MEAN

SCIPY = ("COBYQA", "SLSQP", "L-BFGS-B")
PEERS = (*SCIPY, "ASTRO-DF")
SIZES = (1, 4, 16, 64, 256)
SIZES_FILE = Path(__file__).with_name("peer_sizes.json")
MOST_DESIGNS = 1250
# The peers have no levels. They run on this one, whose bias is a sixteenth of the coarsest's.
LEVEL = 4


class _Spent(Exception):
    pass


def chosen_sizes():
    """By family, peer and budget."""
    return json.loads(SIZES_FILE.read_text())


def suits(peer, problem):
    if peer == "ASTRO-DF":
        return not problem.is_constrained and problem.objective == MEAN
    return peer != "L-BFGS-B" or not problem.is_constrained


def _level_and_price(problem):
    return (None, 1) if problem.bias is None else (LEVEL, 2**LEVEL)


def scipy_path(peer, problem, seed, samples, budget):
    """The designs that were the best so far on the sample, the least violation first."""
    z = np.random.default_rng(seed).normal(size=(samples, problem.noise))
    level, price = _level_and_price(problem)
    seen, path, best = {}, [(0, problem.start)], [(np.inf, np.inf)]

    def rows(x):
        if x.tobytes() not in seen:
            cost = (len(seen) + 1) * samples * price
            if cost > budget or len(seen) >= MOST_DESIGNS:
                raise _Spent
            found = seen[x.tobytes()] = problem.rows(z, np.clip(x, *problem.bounds), level)
            violation = np.append(found[1:], np.abs(problem.equalities(x))).max(initial=0)
            rank = (max(violation, 1e-5), found[0])
            if rank < best[0]:
                best[0] = rank
                path.append((cost, np.clip(x, *problem.bounds)))
        return seen[x.tobytes()]

    constraints = []
    if problem.limits or len(problem.inequalities(problem.start)):
        constraints.append(optimize.NonlinearConstraint(lambda x: rows(x)[1:], -np.inf, 0))
    if len(problem.equalities(problem.start)):
        constraints.append(optimize.NonlinearConstraint(problem.equalities, 0, 0))
    options = {
        "COBYQA": {"maxfev": MOST_DESIGNS, "final_tr_radius": 1e-5},
        "SLSQP": {"maxiter": 1000, "ftol": 1e-10},
        "L-BFGS-B": {"ftol": 1e-13, "gtol": 1e-8},
    }
    with contextlib.suppress(_Spent), warnings.catch_warnings(action="ignore"):
        optimize.minimize(
            lambda x: rows(x)[0],
            problem.start,
            method=peer,
            bounds=optimize.Bounds(*problem.bounds),
            constraints=constraints,
            options=options[peer],
        )
    return path


class _SimOptProblem:
    """What ASTRO-DF asks of a problem. Replication i has the same inputs at every design."""

    minmax = (-1,)
    gradient_available = False

    def __init__(self, problem, seed, budget):
        self._problem = problem
        self._level, self.price = _level_and_price(problem)
        self._rng = np.random.default_rng(seed)
        self._z = self._rng.normal(size=(budget, problem.noise))
        self.dim = problem.size
        self.lower_bounds, self.upper_bounds = map(tuple, problem.bounds)
        self.factors = {"initial_solution": tuple(problem.start), "budget": budget // self.price}

    def vector_to_factor_dict(self, vector):
        return {}

    def get_random_solution(self, rng):
        """These set its largest radius."""
        lower, upper = self._problem.bounds
        reach = np.maximum(np.abs(self._problem.start), 1)
        lower = np.where(np.isfinite(lower), lower, self._problem.start - reach)
        upper = np.where(np.isfinite(upper), upper, self._problem.start + reach)
        return tuple(self._rng.uniform(lower, upper))

    def simulate(self, solution, count=1):
        from simopt.base import Objective, RepResult

        for _ in range(count):
            z = self._z[solution.n_reps][None]
            value = self._problem.rows(z, np.array(solution.x, float), self._level)[0]
            solution.add_replicate_result(RepResult([Objective(stochastic=value)]))


def astro_df_path(problem, seed, budget):
    from simopt.solver import Budget, BudgetExhaustedError
    from simopt.solvers.astrodf import ASTRODF

    adapted, solver = _SimOptProblem(problem, seed, budget), ASTRODF()
    solver.attach_rngs([None, None])
    solver.budget = Budget(adapted.factors["budget"])
    # Where its arithmetic breaks down, the designs that it had recommended by then stand.
    breakdowns = BudgetExhaustedError, ArithmeticError, ValueError, np.linalg.LinAlgError
    with contextlib.suppress(*breakdowns), warnings.catch_warnings(action="ignore"):
        solver.solve(adapted)
    steps = zip(solver.intermediate_budgets, solver.recommended_solns, strict=False)
    return [(0, problem.start), *((cost * adapted.price, np.array(x.x)) for cost, x in steps)]


def design_at(path, budget):
    return [x for cost, x in path if cost <= budget][-1]
