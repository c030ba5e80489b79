"""Optimization under uncertainty: designs that are best in a statistic, and truly feasible."""

from jaxmlmc import Status
from ouu._minimize import maximize, minimize
from ouu._pareto._entry import pareto
from ouu.problem._constraint import Constraint
from ouu.report._records import Iteration
from ouu.report._result import Front, Result
from ouu.solvers._cmaes import CMAES
from ouu.solvers._gradient_descent import GradientDescent
from ouu.solvers._trust_region import TrustRegion

__all__ = [
    "CMAES",
    "Constraint",
    "Front",
    "GradientDescent",
    "Iteration",
    "Result",
    "Status",
    "TrustRegion",
    "maximize",
    "minimize",
    "pareto",
]
