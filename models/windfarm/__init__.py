"""Wind farms: FLORIS's input files and wake models in JAX, and robust yaw angles."""

from ._farm import Farm, grid
from ._model import model
from ._optimize import optimize_yaw
from ._reader import load
from ._result import YawResult

__all__ = ["Farm", "YawResult", "grid", "load", "model", "optimize_yaw"]
