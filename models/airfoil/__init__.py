"""Transonic airfoils: a differentiable Euler solver, its geometry, and robust design on it.

The flow is inviscid, so its drag is wave drag alone: there is no friction and no separation.
"""

from ._files import load, save
from ._flow import MACH_RANGE, Flow, solve
from ._section import RAE2822, Parsec, Section, from_coordinates, naca, parsec
from ._shapes import DESIGN_SIZE, reshape

__all__ = [
    "DESIGN_SIZE",
    "MACH_RANGE",
    "RAE2822",
    "Flow",
    "Parsec",
    "Section",
    "from_coordinates",
    "load",
    "naca",
    "parsec",
    "reshape",
    "save",
    "solve",
]
