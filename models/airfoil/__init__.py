"""Transonic airfoils: a differentiable Euler solver, its geometry, and robust design on it.

The flow is inviscid, so its drag is wave drag alone: there is no friction and no separation.
"""

from ._design import Design, compare, deterministic_design, robust_design
from ._files import load, save
from ._flow import MACH_RANGE, Flow, solve
from ._models import lift_and_drag, pressure_taps, trimmed_drag, uncertain_flow
from ._plots import plot_designs, plot_flow, plot_pressure
from ._section import RAE2822, Parsec, Section, from_coordinates, naca, parsec
from ._shapes import DESIGN_SIZE, reshape

__all__ = [
    "DESIGN_SIZE",
    "MACH_RANGE",
    "RAE2822",
    "Design",
    "Flow",
    "Parsec",
    "Section",
    "compare",
    "deterministic_design",
    "from_coordinates",
    "lift_and_drag",
    "load",
    "naca",
    "parsec",
    "plot_designs",
    "plot_flow",
    "plot_pressure",
    "pressure_taps",
    "reshape",
    "robust_design",
    "save",
    "solve",
    "trimmed_drag",
    "uncertain_flow",
]
