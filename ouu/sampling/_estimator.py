"""Adaptive estimates at one design, within the budget."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jaxmlmc as ml
from jaxmlmc._searching import SearchSession
from ouu.report._stops import Halt
from ouu.sampling._budget import Budget
from ouu.sampling._randomness import Randomness

_FEWEST, _FIRST_SAMPLES = 4, 256
ANY_ERROR = 1e100  # a target that every estimate meets


@dataclasses.dataclass(frozen=True)
class Estimator:
    """The means to sample the model.

    Attributes:
        method: The method of `jaxmlmc` that plans the samples, or None for its default.
    """

    session: SearchSession
    method: Any
    budget: Budget
    randomness: Randomness

    def estimate(
        self,
        statistics: Mapping[Any, ml.Statistic],
        design: Any,
        rmse: Any,
        cost: float,
        seconds: float = math.inf,
        key: int | None = None,
    ) -> ml.Result:
        """An estimate with a true error bar, from fresh samples unless `key` is given.

        Raises:
            Halt: If `cost` or `seconds` do not pay for any estimate.
        """
        if cost <= 0:
            raise Halt(self.budget.shortage())
        # An estimate finishes its first samples whatever the time, so a slow model gets fewer.
        in_time, model = self.budget.cost_in(max(seconds, 0)), self.session.model
        if model.levels == 1 and model.cost is not None:
            few = self.session.plan_cost([_FEWEST])
            if in_time < _FIRST_SAMPLES / _FEWEST * few and isinstance(model, ml.ExternalModel):
                cost = min(cost, max(in_time, few))
        if key is None:
            key = self.randomness.fresh_key()

        try:
            return self.session.estimate(
                statistics,
                key=key,
                design=design,
                rmse=rmse,
                budget=cost if cost < math.inf else None,
                max_time=max(seconds, 1e-3) if seconds < math.inf else None,
                method=self.method,
            )
        except ml.BudgetError:
            raise Halt(self.budget.shortage()) from None
