"""Ready-made models for jaxmlmc: options, PDEs, test problems, wind farms and airfoils.

Each name is imported on first use, so that the command line starts without loading JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from . import airfoil, windfarm
    from ._options import asian_call, barrier_call, digital_call, european_call, lookback_call
    from ._problems import (
        CONSTRAINED_PROBLEMS,
        ConstrainedProblem,
        constrained_problem,
        polynomial_ensemble,
        problem18,
    )
    from ._samplefile import read_samples
    from .pde._credit import credit_portfolio
    from .pde._darcy import darcy, darcy_outflow, darcy_pressure
    from .pde._fields import CirculantEmbedding, KarhunenLoeve
    from .pde._heat import HeatProblem, heat_equation
    from .pde._one_dimensional import elliptic_1d, hyperbolic_1d, parabolic_1d
    from .pde._smooth import elliptic_3d, smooth_field

__all__ = [
    "CONSTRAINED_PROBLEMS",
    "CirculantEmbedding",
    "ConstrainedProblem",
    "HeatProblem",
    "KarhunenLoeve",
    "airfoil",
    "asian_call",
    "barrier_call",
    "constrained_problem",
    "credit_portfolio",
    "darcy",
    "darcy_outflow",
    "darcy_pressure",
    "digital_call",
    "elliptic_1d",
    "elliptic_3d",
    "european_call",
    "heat_equation",
    "hyperbolic_1d",
    "lookback_call",
    "parabolic_1d",
    "polynomial_ensemble",
    "problem18",
    "read_samples",
    "smooth_field",
    "windfarm",
]

_SUBPACKAGES = ("airfoil", "windfarm")
_MODULES = {
    "._options": ("asian_call", "barrier_call", "digital_call", "european_call", "lookback_call"),
    "._problems": (
        "CONSTRAINED_PROBLEMS",
        "ConstrainedProblem",
        "constrained_problem",
        "polynomial_ensemble",
        "problem18",
    ),
    "._samplefile": ("read_samples",),
    ".pde._credit": ("credit_portfolio",),
    ".pde._darcy": ("darcy", "darcy_outflow", "darcy_pressure"),
    ".pde._fields": ("CirculantEmbedding", "KarhunenLoeve"),
    ".pde._heat": ("HeatProblem", "heat_equation"),
    ".pde._one_dimensional": ("elliptic_1d", "hyperbolic_1d", "parabolic_1d"),
    ".pde._smooth": ("elliptic_3d", "smooth_field"),
}

if not TYPE_CHECKING:  # a visible __getattr__ would let misspelt names pass a type check

    def __getattr__(name: str) -> object:
        if name in _SUBPACKAGES:
            return import_module(f".{name}", __name__)
        for module, names in _MODULES.items():
            if name in names:
                globals()[name] = getattr(import_module(module, __name__), name)
                return globals()[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
