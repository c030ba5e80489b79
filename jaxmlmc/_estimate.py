"""The entry point."""

import warnings

from jaxmlmc._arguments import Statistics, Target, read_goal, read_statistics
from jaxmlmc._common.types import Design, Executor, Key, OnFailure, ShowProgress, StrPath
from jaxmlmc._errors import AccuracyWarning
from jaxmlmc._session import Session
from jaxmlmc.methods.core._method import Method
from jaxmlmc.model._model import BaseModel
from jaxmlmc.report._result import Result


def estimate(
    model: BaseModel,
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
    executor: Executor | None = None,
    checkpoint: StrPath | None = None,
    on_failure: OnFailure = "raise",
    progress: ShowProgress = "auto",
) -> Result:
    """Estimate a statistic of a model's output to the accuracy asked for.

    A target that is missed gives `converged=False` and an `AccuracyWarning` that says why.

    Args:
        model: The simulator and its uncertain inputs.
        statistic: Such as `CVaR(0.95)`, or a dict of statistics, which then share their samples.
        key: An int or a JAX key. With given costs, the same key gives the same result.
        rmse: The root mean square error to reach, bias included, at each entry of the value. For a
            dict of statistics it may be a dict.
        tol: In place of `rmse`, a bound on the error that holds with probability `confidence`.
        confidence: For `tol`, and for the result's `interval()`.
        budget: The most to spend, in the model's cost units, or in seconds of one worker if it
            gives none. By itself it asks for the best estimate at that cost.
        relative: Take `rmse` or `tol` as a fraction of the value.
        max_time: The most seconds to take. A pilot, and a compilation under way, are finished.
        design: Design pytree of arrays, passed on to the simulator.
        method: By default `ContinuationMLMC()`.
        executor: A `concurrent.futures` executor or a Dask `Client` to run samples on.
        checkpoint: A file that keeps every sample paid for. The same call resumes from it.
        on_failure: What to do when a sample fails: "raise", "retry" or "skip".
        progress: Show a progress bar. "auto" does on a terminal and in Jupyter.

    Returns:
        The value with its error, why the run ended, and the table of levels.

    Raises:
        ValueError: If an argument is out of range, no target is given, or the statistic is
            undefined for this output.
        TypeError: If `model`, `statistic` or `method` is not one.
        SampleError: If the model fails on a sample that is not to be skipped.
        BudgetError: If `budget` or `max_time` ends the run before a first estimate.
        KeyboardInterrupt: After Ctrl-C. Its `result` is the estimate so far, or None.

    Examples:
        A cheap level and the truth, whose mean is 1:

        >>> import jaxmlmc as ml
        >>> def simulate(level, inputs, design):
        ...     return inputs["x"] ** 2 + 0.1 * (1 - level) * inputs["x"]
        >>> model = ml.Model(simulate, {"x": ml.Normal()}, cost=lambda level: 10**level, levels=2)
        >>> result = ml.estimate(model, ml.Mean(), rmse=0.01, key=0)
        >>> result.converged, round(result.value, 1)
        (True, 1.0)
    """
    # Refuse bad arguments before a checkpoint is opened.
    read_goal(read_statistics(statistic)[0], rmse, tol, confidence, budget, relative, max_time)
    with Session(model, executor=executor, checkpoint=checkpoint, on_failure=on_failure) as session:
        result = session.estimate(
            statistic,
            key=key,
            rmse=rmse,
            tol=tol,
            confidence=confidence,
            budget=budget,
            relative=relative,
            max_time=max_time,
            design=design,
            method=method,
            progress=progress,
        )
    for message in result.warnings:
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return result
