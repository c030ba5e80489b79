"""Wind farms: FLORIS's input files and wake models in JAX, and robust yaw angles."""

from ._farm import Farm, grid
from ._model import model
from ._reader import load

__all__ = ["Farm", "grid", "load", "model"]
