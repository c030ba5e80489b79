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

__all__ = [
    "CONSTRAINED_PROBLEMS",
    "ConstrainedProblem",
    "airfoil",
    "asian_call",
    "barrier_call",
    "constrained_problem",
    "digital_call",
    "european_call",
    "lookback_call",
    "polynomial_ensemble",
    "problem18",
    "read_samples",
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
