"""Reading the arguments that all entry points share, and setting a run up."""

import contextlib
import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

import jaxmlmc as ml
from jaxmlmc._common import checks
from jaxmlmc._common.designs import without_fixed
from jaxmlmc._common.progress import ProgressBar
from jaxmlmc._common.types import Design, Key, OnFailure, PyTree, ShowProgress, StrPath
from jaxmlmc._searching import SearchSession
from ouu._choice import (
    MANY_VARIABLES,
    first_choice,
    has_useful_gradients,
    is_stochastic,
    require_method,
    require_suitable,
    without_gradients,
)
from ouu._types import AnyModel, Bounds, EstimationMethod, Executor
from ouu.problem._constraint import Constraint, Quantity, label, require_quantity
from ouu.problem._problem import Problem
from ouu.problem._read_space import read_space
from ouu.problem._space import Space
from ouu.report._journal import Callback, Journal
from ouu.sampling._budget import Budget
from ouu.sampling._estimator import Estimator
from ouu.sampling._legs import Itinerary, Leg
from ouu.sampling._pilot import Pilot, run_pilot
from ouu.sampling._randomness import Randomness
from ouu.sampling._sample_average import SampleAverage
from ouu.sampling._sample_sizes import begin_first_stage
from ouu.sampling._scaling import measure_scale, typical_scale
from ouu.solvers._gradient_descent import GradientDescent
from ouu.solvers._method import Method
from ouu.solvers.stochastic._optimizer import drivable, frozen_variables
from ouu.solvers.stochastic._rounds import Rounds
from ouu.solvers.stochastic._steps import as_floats, rows_by_tracing

# Bounds so many times as wide as the start are no scale. Only local steps mind a moderate excess.
_WIDE, _WIDE_FOR_LOCAL = 1e4, 30.0


@dataclasses.dataclass(frozen=True, kw_only=True)
class Arguments:
    """Those that `minimize`, `maximize` and `pareto` share, as the user gave them."""

    model: AnyModel
    x0: Design
    key: Key
    bounds: Bounds | None
    constraints: Sequence[Constraint]
    method: Method | None
    budget: float | None
    max_time: float | None
    executor: Executor | None
    checkpoint: StrPath | None
    callback: Callback | None
    progress: ShowProgress
    scale: PyTree
    on_failure: OnFailure
    estimator: EstimationMethod | None
    integer: PyTree = None


@dataclasses.dataclass(frozen=True)
class Run:
    """A run whose pilot is done.

    Attributes:
        asked: The problem as the user put it. That of `average` is the form that is searched.
        legs: The calls to go through, of which the last is the present one.
        rounds: Takes the steps, if the method is stochastic.
    """

    average: SampleAverage
    asked: Problem
    method: Method
    start: np.ndarray
    journal: Journal
    legs: Sequence[Leg]
    rounds: Rounds | None

    @property
    def stage_length(self) -> int:
        return self.method._stage_length(self.average.space.size)

    def record(
        self,
        design: Design,
        value: float | np.ndarray,
        std_error: float | np.ndarray,
        feasible: bool,
    ) -> None:
        """Add to the history. Raises `Halt` if the callback stops the search."""
        budget = self.average.budget
        self.journal.record(design, value, std_error, feasible, budget.spent, budget.fraction_used)


@contextlib.contextmanager
def open_run(
    objectives: Sequence[Quantity],
    signs: Sequence[float],
    arguments: Arguments,
    tol: float | None = None,
    searches: int = 1,
) -> Iterator[Run]:
    """Bad arguments are refused before a checkpoint is opened. `searches` will share the budget."""
    asked = Problem(
        objectives=tuple(require_quantity(each, "An objective") for each in objectives),
        signs=tuple(signs),
        constraints=_read_constraints(arguments.constraints),
    )
    space = read_space(arguments.x0, arguments.bounds, arguments.scale, arguments.integer)
    bar = ProgressBar("Optimizing", arguments.progress, animated=True)
    present = Leg(checks.limit("budget", arguments.budget), tol or math.inf)
    max_time = checks.limit("max_time", arguments.max_time)
    require_method(arguments.method)
    require_suitable(arguments.method, space)
    if arguments.callback is not None and not callable(arguments.callback):
        raise TypeError(f"callback must be a function of one argument, not {arguments.callback!r}.")
    randomness = Randomness(arguments.key)
    method = arguments.method or first_choice(arguments.model, space)
    optimizer, space = _read_optimizer(method, space)
    is_given = arguments.method is not None
    has_rounds = searches == 1 and is_stochastic(
        method, is_given, arguments.model, space, arguments.x0
    )
    if arguments.scale is None:
        is_local = method._is_local and not has_rounds
        space = space.distrusting_bounds(_WIDE_FOR_LOCAL if is_local else _WIDE)

    session = SearchSession(
        arguments.model,
        executor=arguments.executor,
        checkpoint=arguments.checkpoint,
        on_failure=arguments.on_failure,
    )
    with session, bar:
        itinerary = Itinerary(session, _identity(asked, space, method), present)
        is_single = searches == 1
        legs = itinerary.legs if is_single else [present]
        estimator = Estimator(
            session, arguments.estimator, Budget(session, legs[0].budget, max_time), randomness
        )
        searched = asked.with_quantiles()
        rounds = None
        if has_rounds:
            assert isinstance(method, GradientDescent)
            space, may_compile = typical_scale(space), _may_compile(arguments, space)
            rounds_for = functools.partial(
                Rounds, optimizer=optimizer, batch_size=method.batch_size, may_compile=may_compile
            )
            if may_compile:
                _compile_ahead(estimator, searched, space, rounds_for)
            pilot = run_pilot(estimator, searched, space)
            # Stratified samples would have the model compiled once more, for a few comparisons.
            average = SampleAverage.from_pilot(estimator, searched, space, pilot, False)
            rounds = rounds_for(average)
        else:
            pilot = run_pilot(estimator, searched, space)
            average = SampleAverage.from_pilot(estimator, searched, space, pilot, True)
            _begin_search(average, method, searches)
            is_tentative = method._uses_gradients and not is_given
            if is_tentative and not has_useful_gradients(average, pilot.point):
                method = without_gradients(space)
                _begin_search(average, method, searches)
            average = average.in_space(measure_scale(average, pilot.point, method._uses_gradients))
        if is_single:
            itinerary.save()
        start = average.space.point_of_flat(space.flat(pilot.point))
        yield Run(average, asked, method, start, Journal(arguments.callback, bar), legs, rounds)


def warn(messages: Sequence[str]) -> None:
    """Call it from a function that the public one has called."""
    for message in messages:
        warnings.warn(message, ml.AccuracyWarning, stacklevel=4)


def _begin_search(average: SampleAverage, method: Method, searches: int) -> None:
    """A first stage takes about 10 + 2n iterations from afar, and a later one two."""
    stages = 5 + average.space.size
    if method._uses_gradients or not method._is_local:  # Their stages are longer.
        stages = min(stages, 8 if method._is_local else 3)
    far_length = searches * stages * method._stage_length(average.space.size)
    begin_first_stage(average, far_length, may_be_nominal=method._is_local and searches == 1)


def _compile_ahead(
    estimator: Estimator,
    problem: Problem,
    space: Space,
    rounds_for: Callable[[SampleAverage], Rounds],
) -> None:
    """Compile the first steps while the pilot runs. Any fault shows again where it matters."""
    session = estimator.session
    if session.model.cost is None or estimator.method is not None or not problem.statistics:
        return
    with contextlib.suppress(Exception):
        pilot = Pilot(np.zeros(space.size), None, rows_by_tracing(session, problem, space), 0, ())
        average = SampleAverage.from_pilot(estimator, problem, space, pilot, False)
        rounds_for(average).use_plan(session.plain_plan())


def _read_optimizer(method: Method, space: Space) -> tuple[Any, Space]:
    """The method's optax optimizer in a drivable form, and the space of what it does not freeze."""
    if not isinstance(method, GradientDescent) or method.optimizer is None:
        return None, space
    start = np.zeros(space.size)
    parameters = jax.tree.map(as_floats, without_fixed(space.design(start)))
    optimizer = drivable(method.optimizer, parameters)
    is_frozen = frozen_variables(optimizer, parameters)[space.is_free]
    if is_frozen.all():
        raise ValueError("The optimizer freezes every variable that the bounds leave free.")
    return optimizer, space.fixing(is_frozen, start)


def _may_compile(arguments: Arguments, space: Space) -> bool:
    """Workers, retries and skipped samples need each batch to pass through the session."""
    if isinstance(arguments.model, ml.ExternalModel):
        return False
    is_plain = arguments.executor is None and arguments.on_failure == "raise"
    return is_plain or space.size > MANY_VARIABLES


def _identity(problem: Problem, space: Space, method: Method) -> bytes:
    settings = {name: x for name, x in vars(method).items() if isinstance(x, int | float)}
    names = [label(each) for each in problem.objectives]
    text = repr((names, problem.signs, problem.constraints, method, settings))
    return (
        text.encode() + np.stack([space.flat_start, space.flat_lower, space.flat_upper]).tobytes()
    )


def _read_constraints(constraints: Any) -> tuple[Constraint, ...]:
    if constraints is None:
        return ()
    given = tuple(constraints) if isinstance(constraints, Sequence | Iterator) else (constraints,)
    for each in given:
        if not isinstance(each, Constraint):
            raise TypeError(
                "constraints must be a list such as [Constraint(Mean(of='stress'), upper=1.0)], "
                f"but it holds {each!r}."
            )
    return given
