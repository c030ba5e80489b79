"""One objective from start to result: search and test, move to the margins, and estimate afresh."""

import dataclasses
import math

import numpy as np

import jaxmlmc as ml
from jaxmlmc._common.interrupts import attach_result
from ouu._choice import holds_module
from ouu._course import Arrival, Course
from ouu._ending import Ending, judge, validate
from ouu._run import Run
from ouu._search import Search
from ouu._training import Training
from ouu.problem._constraint import label
from ouu.problem._iterate import Iterate
from ouu.problem._rows import violations
from ouu.report._result import Result
from ouu.report._stops import Halt, Stop
from ouu.sampling._sample_sizes import SampleSizeControl
from ouu.sampling._targets import Targets
from ouu.solvers._local import MOST_MODELLED
from ouu.validation._failures import failure_warnings, no_effect_warnings
from ouu.validation._final_estimate import FinalEstimate, as_searched
from ouu.validation._safe_designs import SafeDesigns

_MOST_DOUBTS = 4  # final estimates that may contradict the search, before it gives up


def optimize(run: Run) -> Result:
    """Go through the run's legs. After Ctrl-C, the exception gets the result so far."""
    driver = _Driver(run)
    try:
        return driver.result()
    except KeyboardInterrupt as interrupt:
        attach_result(interrupt, driver.result_so_far())
        raise


class _Driver:
    """Takes one course through the legs of a run, and checks where each ends."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._average = average = run.average
        self._course: Course
        if run.rounds is None:
            self._course = Search(average, run.method, run.start, self._record)
        else:
            is_network = holds_module(average.space.design(run.start))
            is_small = average.space.size <= MOST_MODELLED and not is_network
            self._course = Training(average, run.rounds, run.start, self._record, is_small)
        start, pilot = self._course.best(), average.samples.stage.planning
        if pilot is not None:  # The start may have to stand as the result, with its whole error.
            errors = np.append(average.rows.gather(pilot.rmse)[0], start.errors[1:])
            start = dataclasses.replace(start, errors=errors)
        self._safe = SafeDesigns(average, start)

    def result(self) -> Result:
        run, average = self._run, self._average
        ending = None
        for leg in run.legs:
            if ending is not None:
                average.budget.raise_to(leg.budget)
            targets = Targets(average, leg.tol if math.isfinite(leg.tol) else None)
            control = SampleSizeControl(average, targets, run.stage_length, is_tested=True)
            if ending is None:
                ending = self._finish(control)
            elif not run.journal.is_stopped and self._resume(control):
                later = self._finish(control)
                if later.final.feasible or not ending.final.feasible:
                    ending = later
        assert ending is not None
        return self._build(ending.final, ending.gap, *judge(ending, targets, average.budget))

    def result_so_far(self) -> Result:
        """Without any more samples."""
        average, iterate = self._average, self._course.best()
        is_safe = not self._seems_feasible(iterate) and bool(self._safe.designs)
        final = as_searched(average, self._safe.designs[0] if is_safe else iterate, is_safe)
        stop = Stop(
            ml.Status.STOPPED,
            "The run was interrupted. Its figures come from the search's own samples, so they are "
            "optimistic, and no constraint has its margin.",
        )
        return self._build(final, math.inf, stop.status, [stop.message])

    def _resume(self, control: SampleSizeControl) -> bool:
        try:
            return self._course.resume(control)
        except Halt:
            return False
        except ml.SampleError as error:
            self._course.retreat(control, error)
            return True

    def _finish(self, control: SampleSizeControl) -> Ending:
        """Search and validate, and go on searching if the validation contradicts the search."""
        run, budget = self._run, self._average.budget
        ending, doubts = None, 0
        while True:
            try:
                if run.journal.is_stopped:
                    arrival = Arrival(self._course.best(), stop=Stop.of(ml.Status.STOPPED))
                else:
                    arrival = self._course.pursue(control)
                run.journal.announce("checking the design")
                spent_before = budget.spent
                ending = validate(self._average, run.asked, arrival, control.targets, self._safe)
                doubts += 1
                if not ending.is_doubted or arrival.stop is not None or doubts > _MOST_DOUBTS:
                    return ending
                if not self._course.distrust(control, budget.spent - spent_before):
                    return ending
            except ml.SampleError as error:
                self._course.retreat(control, error)
            except Halt:  # Better samples could not be had, so the last final estimate stands.
                assert ending is not None
                return ending

    def _seems_feasible(self, iterate: Iterate) -> bool:
        allowed = iterate.errors[1:] + 1e-6 * np.linalg.norm(iterate.gradients[1:], axis=1)
        return bool(np.all(violations(iterate.values[1:], self._average.is_equality) <= allowed))

    def _record(self, iterate: Iterate) -> None:
        self._safe.observe(iterate)
        self._run.record(
            design=self._average.space.user_design(iterate.point),
            value=float(self._run.asked.signs[0] * iterate.values[0]),
            std_error=float(iterate.errors[0]),
            feasible=self._seems_feasible(iterate),
        )

    def _build(
        self, final: FinalEstimate, gap: float, status: ml.Status, reasons: list[str]
    ) -> Result:
        run, average = self._run, self._average
        return Result(
            x=average.space.user_design(final.point),
            value=float(final.values[0]),
            rmse=float(final.errors[0]),
            constraints=final.constraints,
            feasible=final.feasible,
            converged=not reasons,
            cost=average.budget.spent,
            history=run.journal.history,
            objective=label(run.asked.objectives[0]),
            method=repr(run.method),
            failures=average.log.failures,
            warnings=(
                *reasons,
                *final.warnings,
                *failure_warnings(average, final.point),
                *no_effect_warnings(average),
            ),
            status=status,
            gap=float(gap),
        )
