"""The entry points for one objective."""

from collections.abc import Sequence

from jaxmlmc._common import checks
from jaxmlmc._common.interrupts import attach_result
from jaxmlmc._common.types import ArrayLike, Design, Key, OnFailure, ShowProgress, StrPath
from ouu._driver import optimize
from ouu._run import Arguments, open_run, warn
from ouu._types import AnyModel, Bounds, EstimationMethod, Executor
from ouu.problem._constraint import Constraint, Quantity
from ouu.report._journal import Callback
from ouu.report._result import Result
from ouu.solvers._method import Method


def minimize(
    model: AnyModel,
    objective: Quantity,
    x0: Design,
    *,
    key: Key,
    bounds: Bounds | None = None,
    constraints: Sequence[Constraint] = (),
    method: Method | None = None,
    tol: float | None = None,
    budget: float | None = None,
    max_time: float | None = None,
    executor: Executor | None = None,
    checkpoint: StrPath | None = None,
    callback: Callback | None = None,
    progress: ShowProgress = "auto",
    scale: ArrayLike | Design | None = None,
    on_failure: OnFailure = "raise",
    estimator: EstimationMethod | None = None,
    integer: ArrayLike | Design | None = None,
) -> Result:
    """Find the design at which a statistic of a model's output is least.

    The search compares designs on common random numbers. It begins with few samples, and takes more
    whenever their noise hides what is left to gain. It goes on until a fresh start on fresh samples
    gains less than `tol`. The design is then moved to the safe side of the constraints, and is
    estimated once more. The optimum is a local one, although `CMAES` looks more widely than the
    other methods.

    A run that does not converge, or finds no feasible design, returns its best design and gives a
    `jaxmlmc.AccuracyWarning` that says why. The result's `status` says so too.

    Args:
        model: A model of `jaxmlmc`, whose function takes the design as its last argument.
        objective: A statistic such as `CVaR(0.9)`, or a plain function of the design. Its value
            must be one number.
        x0: The start: an array or a pytree, such as an Equinox or Flax module. A list of numbers
            counts as an array. Leaves that are not numbers stay fixed.
        key: An int or a JAX key. If the model gives its costs, and there is no `max_time`, the same
            key gives the same result.
        bounds: The pair (lower, upper). Each side is a number, None, or shaped like `x0`. A
            variable whose bounds are equal stays fixed.
        constraints: A list of `Constraint`.
        method: `TrustRegion()`, `GradientDescent()` or `CMAES()`. None picks `TrustRegion()` for up
            to 5 variables, and beyond that `GradientDescent()` if the model has derivatives, with
            stochastic steps above 200 variables. Without them it picks `TrustRegion()` for up to
            100 variables, and else `CMAES()`, as it does for integers.
        tol: How far above the optimum the objective may end, and the RMSE of its reported value.
            With neither `tol` nor `budget`, that RMSE is a hundredth of one sample's spread.
        budget: The most to spend, final estimate included, in the model's cost units. Without
            `tol` it asks for the best design at that cost.
        max_time: The most seconds to take. A batch of samples under way is finished.
        executor: Where samples run, as in `jaxmlmc.estimate`.
        checkpoint: A file that keeps every evaluation. The same call resumes from it, and one with
            a larger `budget` or a tighter `tol` goes on from where the last ended.
        callback: Gets an `Iteration` after each step. If it returns True, the search stops.
        progress: Whether to show a progress bar. "auto" does on a terminal and in Jupyter.
        scale: How far each variable may have to move: a number, or shaped like `x0`. By default it
            is the width of the bounds, and without bounds it is measured.
        on_failure: What a failed sample does: "raise" rejects its design, "retry" tries it again
            first, and "skip" leaves the sample out.
        estimator: A method of `jaxmlmc`, such as `MLBLUE()`, to plan the samples with.
        integer: Marks the variables that take whole values: True, or booleans shaped like `x0`.

    Returns:
        The design, with estimates of the objective and of each constraint there.

    Raises:
        TypeError: If an argument is of the wrong kind, or `GradientDescent` is given a model that
            JAX cannot differentiate.
        ValueError: If an argument is out of range, `x0` lies outside the bounds, or the budget
            does not pay for the first few samples.
        jaxmlmc.SampleError: If the model fails at `x0` and at every start tried near it, or at all
            designs that the search could fall back on.
        KeyboardInterrupt: After Ctrl-C. Its `result` holds the best design so far, or is None.

    Examples:
        The mean of (x − Z)² is least where x is the mean of Z:

        >>> import jaxmlmc as ml
        >>> import ouu
        >>> def simulate(level, inputs, x):
        ...     return (x - inputs["z"]) ** 2
        >>> model = ml.Model(simulate, {"z": ml.Normal(2.0, 0.1)}, cost=lambda level: 1, levels=1)
        >>> best = ouu.minimize(model, ml.Mean(), 0.0, key=0, bounds=(0, 5), tol=1e-4)
        >>> print(best.status, f"{best.x:.1f}")
        converged 2.0

        With a constraint on the design:

        >>> at_most_one = ouu.Constraint(lambda x: x, upper=1)
        >>> best = ouu.minimize(model, ml.Mean(), 0.0, key=0, constraints=[at_most_one], tol=0.01)
        >>> print(best.feasible, f"{best.x:.1f}")
        True 1.0
    """
    arguments = Arguments(
        model=model,
        x0=x0,
        key=key,
        bounds=bounds,
        constraints=constraints,
        method=method,
        budget=budget,
        max_time=max_time,
        executor=executor,
        checkpoint=checkpoint,
        callback=callback,
        progress=progress,
        scale=scale,
        on_failure=on_failure,
        estimator=estimator,
        integer=integer,
    )
    return _solve(objective, 1.0, tol, arguments)


def maximize(
    model: AnyModel,
    objective: Quantity,
    x0: Design,
    *,
    key: Key,
    bounds: Bounds | None = None,
    constraints: Sequence[Constraint] = (),
    method: Method | None = None,
    tol: float | None = None,
    budget: float | None = None,
    max_time: float | None = None,
    executor: Executor | None = None,
    checkpoint: StrPath | None = None,
    callback: Callback | None = None,
    progress: ShowProgress = "auto",
    scale: ArrayLike | Design | None = None,
    on_failure: OnFailure = "raise",
    estimator: EstimationMethod | None = None,
    integer: ArrayLike | Design | None = None,
) -> Result:
    """Find the design at which a statistic of a model's output is greatest.

    It works as `minimize` does, which says more of each argument.

    Args:
        model: A model of `jaxmlmc`, whose function takes the design as its last argument.
        objective: A statistic such as `Quantile(0.1)`, or a plain function of the design.
        x0: The start: an array or a pytree.
        key: An int or a JAX key.
        bounds: The pair (lower, upper). Each side is a number, None, or shaped like `x0`.
        constraints: A list of `Constraint`.
        method: `TrustRegion()`, `GradientDescent()` or `CMAES()`. None picks one.
        tol: How far below the optimum the objective may end, and the RMSE of its reported value.
        budget: The most to spend, in the model's cost units.
        max_time: The most seconds to take.
        executor: Where samples run, as in `jaxmlmc.estimate`.
        checkpoint: A file of evaluations, from which the same call resumes.
        callback: Gets an `Iteration` after each step. If it returns True, the search stops.
        progress: Whether to show a progress bar. "auto" does on a terminal and in Jupyter.
        scale: How far each variable may have to move: a number, or shaped like `x0`.
        on_failure: What a failed sample does: "raise" rejects its design, "retry" tries it again
            first, and "skip" leaves the sample out.
        estimator: A method of `jaxmlmc`, such as `MLBLUE()`, to plan the samples with.
        integer: Marks the variables that take whole values: True, or booleans shaped like `x0`.

    Returns:
        The design, with estimates of the objective and of each constraint there.

    Raises:
        TypeError: If an argument is of the wrong kind, or `GradientDescent` is given a model that
            JAX cannot differentiate.
        ValueError: If an argument is out of range, `x0` lies outside the bounds, or the budget
            does not pay for the first few samples.
        jaxmlmc.SampleError: If the model fails at `x0` and at every start tried near it, or at all
            designs that the search could fall back on.
        KeyboardInterrupt: After Ctrl-C. Its `result` holds the best design so far, or is None.

    Examples:
        The price that earns most, if demand falls from about 10 by one unit for each unit of price:

        >>> import jaxmlmc as ml
        >>> import ouu
        >>> def revenue(level, inputs, price):
        ...     return price * (inputs["demand"] - price)
        >>> inputs = {"demand": ml.Normal(10.0, 0.1)}
        >>> model = ml.Model(revenue, inputs, cost=lambda level: 1, levels=1)
        >>> best = ouu.maximize(model, ml.Mean(), 1.0, key=0, bounds=(0, 10), tol=0.01)
        >>> print(f"{best.x:.0f} earns {best.value:.0f}")
        5 earns 25
    """
    arguments = Arguments(
        model=model,
        x0=x0,
        key=key,
        bounds=bounds,
        constraints=constraints,
        method=method,
        budget=budget,
        max_time=max_time,
        executor=executor,
        checkpoint=checkpoint,
        callback=callback,
        progress=progress,
        scale=scale,
        on_failure=on_failure,
        estimator=estimator,
        integer=integer,
    )
    return _solve(objective, -1.0, tol, arguments)


def _solve(objective: Quantity, sign: float, tol: float | None, arguments: Arguments) -> Result:
    if isinstance(objective, list | tuple | dict):
        raise TypeError("There must be one objective. Add them up, or use ouu.pareto for several.")
    if tol is not None:
        tol = checks.positive("tol", tol)
    run = None
    try:
        with open_run([objective], [sign], arguments, tol) as run:
            result = optimize(run)
    except KeyboardInterrupt as interrupt:
        if run is None:  # The pilot's estimate is not what the caller has asked for.
            attach_result(interrupt, None)
        raise
    warn(result.warnings)
    return result
