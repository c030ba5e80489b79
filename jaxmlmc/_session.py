"""Many estimates of one model, on one set of workers and one checkpoint."""

from collections.abc import Sequence
from typing import Self

from jaxmlmc._arguments import Statistics, Target, read_goal, read_method, read_statistics
from jaxmlmc._common.interrupts import attach_result
from jaxmlmc._common.progress import ProgressBar
from jaxmlmc._common.types import Design, Executor, Key, OnFailure, ShowProgress, StrPath
from jaxmlmc._comparison import Comparison, compare
from jaxmlmc.methods.core._loop import run
from jaxmlmc.methods.core._method import Method
from jaxmlmc.methods.core._plan import SamplePlan, plan_of_counts
from jaxmlmc.methods.core._state import EstimatorState
from jaxmlmc.methods.core._store import SampleStore
from jaxmlmc.model._model import BaseModel, require_model
from jaxmlmc.report._progress import show_progress
from jaxmlmc.report._result import Result
from jaxmlmc.report._summarise import make_result, result_so_far
from jaxmlmc.sampling._kernel import Job
from jaxmlmc.sampling._open import open_runner
from jaxmlmc.statistics._base import Statistic
from jaxmlmc.statistics._gradient import differentiated


class Session:
    """Many estimates of one model, which share its workers and its checkpoint.

    Optimizers are built on it. Use it in a `with` block. A session issues no warnings: they are in
    each result.

    Args:
        model: The simulator and its uncertain inputs.
        executor: A `concurrent.futures` executor or a Dask `Client` to run samples on.
        checkpoint: A file that keeps every sample paid for.
        on_failure: What to do when a sample fails: "raise", "retry" or "skip".

    Raises:
        TypeError: If `model` is not one.
        ValueError: If `on_failure` is unknown, or the checkpoint belongs to another model.

    Examples:
        Two designs on the same random numbers, so that their difference is sharp:

        >>> import jaxmlmc as ml
        >>> def simulate(level, inputs, design):
        ...     return design + inputs["x"]
        >>> model = ml.Model(simulate, {"x": ml.Normal()}, cost=lambda level: 1, levels=1)
        >>> with ml.Session(model) as session:
        ...     plan = session.estimate(ml.Mean(), design=0.0, rmse=0.1, key=0).sample_plan
        ...     first, second = session.compare(ml.Mean(), [0.0, 0.5], key=1, plan=plan).values
        >>> round(second - first, 3)
        0.5

    Attributes:
        cost: Of everything evaluated so far, failed designs included.
    """

    def __init__(
        self,
        model: BaseModel,
        *,
        executor: Executor | None = None,
        checkpoint: StrPath | None = None,
        on_failure: OnFailure = "raise",
    ) -> None:
        require_model(model)
        if on_failure not in ("raise", "retry", "skip"):
            raise ValueError(f"on_failure must be 'raise', 'retry' or 'skip', not {on_failure!r}.")
        self.model, self.cost = model, 0.0
        self._skip_failures = on_failure == "skip"
        self._runner = open_runner(model, executor, checkpoint, on_failure)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Release the checkpoint, and wait for work in the background."""
        self._runner.close()

    def estimate(
        self,
        statistic: Statistics,
        *,
        key: Key,
        rmse: Target = None,
        tol: Target = None,
        confidence: float = 0.95,
        budget: float | None = None,
        relative: bool = False,
        max_time: float | None = None,
        design: Design = None,
        method: Method | None = None,
        progress: ShowProgress = False,
    ) -> Result:
        """Estimate a statistic to the accuracy asked for, as `jaxmlmc.estimate` does.

        Args:
            statistic: A statistic, or a dict of them.
            key: An int or a JAX key.
            rmse: The root mean square error to reach, bias included.
            tol: In place of `rmse`, a bound on the error that holds with probability `confidence`.
            confidence: For `tol`, and for the result's `interval()`.
            budget: The most that this estimate may spend.
            relative: Take `rmse` or `tol` as a fraction of the value.
            max_time: The most seconds to take.
            design: Any pytree of arrays, passed on to the simulator.
            method: By default `ContinuationMLMC()`.
            progress: Show a progress bar. "auto" does on a terminal and in Jupyter.

        Returns:
            The value with its error. Look at its `converged` and `warnings`.

        Raises:
            ValueError: If an argument is out of range, or the statistic is undefined.
            SampleError: If the model fails on a sample that is not to be skipped.
            BudgetError: If `budget` or `max_time` ends the run before a first estimate.
            KeyboardInterrupt: After Ctrl-C. Its `result` is the estimate so far, or None.
        """
        names, statistics = read_statistics(statistic)
        goal = read_goal(names, rmse, tol, confidence, budget, relative, max_time)
        method = read_method(method)
        store = self._store(statistics, key, design, method)
        latest = EstimatorState.start(store, goal)

        def watch(state: EstimatorState) -> None:
            nonlocal latest
            latest = state
            show_progress(bar, state)

        with ProgressBar("Sampling", progress) as bar:
            try:
                outcome = run(method, latest, watch)
            except KeyboardInterrupt as interrupt:
                attach_result(interrupt, result_so_far(latest, names, method, confidence))
                raise
            finally:
                self.cost += store.spent
        return make_result(outcome, names, method, confidence)

    def compare(
        self,
        statistic: Statistics,
        designs: Sequence[Design],
        *,
        key: Key,
        plan: SamplePlan | Result | Sequence[int],
        scale: float = 1.0,
    ) -> Comparison:
        """Estimate at several designs from the same random numbers, to a fixed plan.

        Args:
            statistic: A statistic, or a dict of them.
            designs: The designs to compare.
            key: An int or a JAX key, which all designs share.
            plan: A result's `sample_plan`, or the samples on each level. A result stands for its
                own plan.
            scale: Multiplies the counts.

        Returns:
            The values and their joint sampling errors. A design at which the model fails is
            listed in its `failures`, and raises nothing.

        Raises:
            ValueError: If the plan does not fit the model, or cannot be repeated.
        """
        names, statistics = read_statistics(statistic)
        scaled = self._read_plan(plan).scaled(scale)
        self._runner.refresh()
        stores = [self._new_store(statistics, key, design, scaled._method) for design in designs]
        try:
            return compare(stores, names, scaled)
        finally:
            self.cost += sum(store.spent for store in stores)

    def plan_cost(self, plan: SamplePlan | Result | Sequence[int], scale: float = 1.0) -> float:
        """What `compare` spends on each design.

        Args:
            plan: As for `compare`.
            scale: Multiplies the counts.

        Returns:
            The cost, in the model's units, or in seconds if it gives none.

        Raises:
            ValueError: If `plan` is a list of counts, and the model gives no costs.
        """
        return self._read_plan(plan).scaled(scale).cost

    def _read_plan(self, plan: SamplePlan | Result | Sequence[int]) -> SamplePlan:
        if isinstance(plan, Result):
            return plan.sample_plan
        return plan if isinstance(plan, SamplePlan) else plan_of_counts(self.model, plan)

    def _store(
        self, statistics: list[Statistic], key: Key, design: Design, method: Method | None = None
    ) -> SampleStore:
        """An empty store for the model as it is at present."""
        self._runner.refresh()
        return self._new_store(statistics, key, design, method)

    def _new_store(
        self, statistics: list[Statistic], key: Key, design: Design, method: Method | None
    ) -> SampleStore:
        job = Job.create(key, design, differentiated(statistics), self.model._design_dtype)
        if method is not None:
            statistics = method._gathered(statistics, job.design)
        return SampleStore(self._runner, job, statistics, self._skip_failures)
