"""What an optimization returns."""

import dataclasses
import math
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
import numpy as np

from jaxmlmc import Status
from jaxmlmc._common import codec
from jaxmlmc._common.designs import freeze, thaw
from jaxmlmc._common.storage import Fields, Format
from jaxmlmc._common.tables import Printable, Table
from jaxmlmc._common.types import Design, StrPath
from ouu.report._records import ConstraintEstimate, Failure, Iteration
from ouu.report._text import show_design, with_error

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RECORDS = {"Iteration": Iteration, "Failure": Failure, "ConstraintEstimate": ConstraintEstimate}


def _proven_status(converged: bool, feasible: bool) -> Status:
    """What can be said of a run whose status was not recorded."""
    if converged:
        return Status.CONVERGED
    if not feasible:
        return Status.INFEASIBLE
    return Status.NOT_RECORDED


def _add_status(fields: Fields) -> Fields:
    """From version 1 of the files to version 2."""
    return {**fields, "status": _proven_status(fields["converged"], fields["feasible"])}


def _add_gap(fields: Fields) -> Fields:
    """From version 2 of a result's file to version 3. No test was made, so the gap is unknown."""
    return {**fields, "gap": math.inf}


class _Outcome(Printable):
    """What `Result` and `Front` share."""

    _format: ClassVar[Format]
    converged: bool
    feasible: bool
    status: Status
    warnings: tuple[str, ...]

    def __post_init__(self) -> None:
        if self.status == Status.NOT_RECORDED:
            object.__setattr__(self, "status", _proven_status(self.converged, self.feasible))

    def to_dict(self) -> dict[str, Any]:
        """Give all fields as lists, dicts, text and numbers.

        Returns:
            A dict that `json.dumps` accepts. A number that is not finite, such as an unknown
            error, is None.
        """
        return codec.plain(vars(self), by_name=True)

    def save(self, path: StrPath) -> None:
        """Write everything to a JSON file, from which `load` restores it to the last digit.

        Args:
            path: The file. One that exists is replaced only once the new one is whole.

        Raises:
            OSError: If the file cannot be written.
        """
        self._format.save(path, vars(self))

    @classmethod
    def load(cls, path: StrPath) -> Self:
        """Read what `save` wrote, in this release or an earlier one. Nothing in the file is run.

        Args:
            path: The file.

        Returns:
            The saved object. A design of a class of your own comes back as a dict.

        Raises:
            OSError: If the file cannot be read.
            ValueError: If it holds something else, is damaged, or comes from a newer release.
        """
        return cls._format.load(path, lambda fields: codec.build_record(cls, fields))

    def _verdict(self) -> str:
        verdict = "converged" if self.converged else "NOT converged"
        if self.status in (Status.CONVERGED, Status.NOT_RECORDED):
            return verdict
        return f"{verdict} ({self.status.replace('_', ' ')})"

    def _warning_lines(self) -> list[str]:
        return [f"Warning: {warning}" for warning in self.warnings]


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result(_Outcome):
    """The design that `minimize` or `maximize` found. Print it for a summary.

    Its figures come from fresh samples, which the search has not seen and so cannot have exploited.

    Attributes:
        x: The design, shaped like `x0`.
        value: An estimate of the objective there.
        rmse: The root mean square error of `value`, from sampling noise and from the bias of the
            finest level. It is not the distance to the optimum.
        constraints: One entry for each constraint, in order, with its `name`, `limits`, `value`,
            `rmse`, and whether it is `satisfied`.
        feasible: Whether all constraints are satisfied.
        converged: Whether the design is feasible, and both `gap` and `rmse` are within `tol`.
            Without a `tol`, the gap must be within the noise of the samples.
        cost: The cost of everything evaluated, in the model's units, or in seconds if it gives
            none.
        history: An `Iteration` for each step of the search.
        objective: The name of what was optimized.
        method: The name of the method that was used.
        failures: The designs at which the model failed, each with its `x` and a `message`.
        warnings: Why the run did not converge, and what else to know.
        status: `Status.CONVERGED` if the run converged, and otherwise the reason why not. Whatever
            cut the search short, such as `BUDGET_SPENT`, comes before `INFEASIBLE`.
        gap: An upper estimate, from fresh samples, of how much a nearby design could gain. It
            includes what the margins on constraints cost. It is infinite if no test was finished.
    """

    _format: ClassVar[Format] = Format("ouu.Result", _RECORDS, migrations=[_add_status, _add_gap])

    x: Design
    value: float
    rmse: float
    constraints: tuple[ConstraintEstimate, ...]
    feasible: bool
    converged: bool
    cost: float
    history: tuple[Iteration, ...]
    objective: str
    method: str
    failures: tuple[Failure, ...]
    warnings: tuple[str, ...]
    status: Status = dataclasses.field(default=Status.NOT_RECORDED, kw_only=True)
    gap: float = dataclasses.field(default=math.inf, kw_only=True)

    def plot(self) -> "Figure":
        """Draw the objective and the design against the cost spent.

        Returns:
            A Matplotlib figure with two axes.
        """
        from ouu.report._plots import plot_history

        steps = len(self.history)
        final = Iteration(steps, self.x, self.value, self.rmse, self.feasible, self.cost)
        return plot_history(self.history, final, self.objective, self.method)

    def _blocks(self) -> list[Table | str]:
        header = ["quantity", "value"]
        rows = [[self.objective, with_error(self.value, self.rmse)]]
        if self.constraints:
            header += ["limit", "met"]
            rows[0] += ["", ""]
        for each in self.constraints:
            met = "yes" if each.satisfied else "NO"
            rows.append([each.name, with_error(each.value, each.rmse), each.limits, met])
        gap = f" A nearby design may gain up to {self.gap:.2g}." if self.gap < math.inf else ""
        return [
            f"{self.method}: {self._verdict()} after {len(self.history)} steps, "
            f"at a cost of {self.cost:.4g}.{gap}",
            show_design(self.x),
            Table(header, rows, left_aligned=len(header)),
            *self._warning_lines(),
        ]


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Front(_Outcome):
    """The designs that `pareto` found, in order of the first objective. None dominates another.

    Attributes:
        x: The designs, shaped like `x0` with one more axis in front: a row for each design.
        values: Estimates of the objectives from fresh samples, of shape (designs, objectives).
        rmse: The root mean square errors of `values`, in the same shape.
        constraints: For each design, an entry for each constraint, as in `Result`.
        feasible: Whether the designs satisfy the constraints. If not, there is only one design:
            the one that violates them least.
        converged: Whether the search settled on a feasible front, to the accuracy asked for.
        cost: The cost of everything evaluated, in the model's units, or in seconds if it gives
            none.
        history: An `Iteration` for each state of the front during the search.
        objectives: The objectives' names.
        method: The names of the methods that were used.
        failures: The designs at which the model failed, each with its `x` and a `message`.
        warnings: Why the run did not converge, and what else to know.
        status: `Status.CONVERGED` if the run converged, and otherwise the reason why not.
    """

    _format: ClassVar[Format] = Format("ouu.Front", _RECORDS, migrations=[_add_status])

    x: Design
    values: np.ndarray
    rmse: np.ndarray
    constraints: tuple[tuple[ConstraintEstimate, ...], ...]
    feasible: bool
    converged: bool
    cost: float
    history: tuple[Iteration, ...]
    objectives: tuple[str, ...]
    method: str
    failures: tuple[Failure, ...]
    warnings: tuple[str, ...]
    status: Status = dataclasses.field(default=Status.NOT_RECORDED, kw_only=True)

    def design(self, index: int) -> Design:
        """Pick one design of the front.

        Args:
            index: Its row in `x` and `values`.

        Returns:
            The design, shaped like `x0`.

        Raises:
            IndexError: If the front has no such row.
        """
        return thaw(jax.tree.map(lambda rows: rows[index], freeze(self.x, flags=True)))

    def plot(self) -> "Figure":
        """Draw the front with its error bars.

        Returns:
            A Matplotlib figure with axes for each pair of objectives.
        """
        from ouu.report._plots import plot_front

        return plot_front(self.values, self.rmse, self.objectives, self.feasible)

    def _blocks(self) -> list[Table | str]:
        header = ["", *self.objectives, "design"]
        rows = [
            [str(k), *map(with_error, values, errors), show_design(self.design(k))]
            for k, (values, errors) in enumerate(zip(self.values, self.rmse, strict=True))
        ]
        return [
            f"{self.method}: {self._verdict()}, at a cost of {self.cost:.4g}.",
            Table(header, rows, left_aligned=len(header)),
            *self._warning_lines(),
        ]
