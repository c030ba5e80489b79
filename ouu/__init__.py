"""Optimization under uncertainty: designs that are best in a statistic, and truly feasible."""

from ouu._cmaes import CMAES
from ouu._constraint import Constraint
from ouu._gradient_descent import GradientDescent
from ouu._minimize import maximize, minimize
from ouu._pareto import pareto
from ouu._result import Front, Iteration, Result
from ouu._trust_region import TrustRegion

__all__ = [
    "CMAES",
    "Constraint",
    "Front",
    "GradientDescent",
    "Iteration",
    "Result",
    "TrustRegion",
    "maximize",
    "minimize",
    "pareto",
]
