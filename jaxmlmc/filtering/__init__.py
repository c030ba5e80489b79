"""The ensemble Kalman filter and its multilevel form, to the accuracy asked for."""

from jaxmlmc.filtering._assimilate import assimilate
from jaxmlmc.filtering._model import StateSpaceModel
from jaxmlmc.filtering._result import FilterResult

__all__ = ["FilterResult", "StateSpaceModel", "assimilate"]
