"""What a method is: settings that start a solver."""

import abc
from typing import Protocol

import numpy as np

from ouu.problem._iterate import Iterate, Resolution
from ouu.sampling._sample_average import SampleAverage


class Solver(Protocol):
    """The state of one local or global search on a sample-average problem.

    One that learns how long a stage takes it may say so in an attribute `stage_length`.
    """

    def advance(self, resolution: Resolution) -> Iterate:
        """Do one iteration, and return the best point so far.

        The samples may have changed since the last call, which `average.stage_number` shows. Random
        numbers come from `average.rng` alone, so that a run can be replayed. A solver that has
        raised `Halt` is called again only on new samples, and after any other error not at all.
        """


class Method(abc.ABC):
    """A rule for where to look next. It holds settings only, so one can serve many runs.

    Its members are for the driver. Their underscores keep them out of the public interface.
    """

    _uses_gradients = False
    _is_local = False  # Whether it is a `LocalSolver`, which can begin on one sample.
    _takes_integers = False

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    @abc.abstractmethod
    def _start(self, average: SampleAverage, point: np.ndarray) -> Solver:
        """A new solver at `point`. It may evaluate points."""

    @abc.abstractmethod
    def _stage_length(self, size: int) -> int:
        """About how many designs it takes to settle again after the samples have changed."""
