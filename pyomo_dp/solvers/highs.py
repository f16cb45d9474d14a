"""LPs through highspy: warm started, with lazy weights or cuts."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import highspy
import numpy as np

from ..backends.base import Answers, Backend, Result, Status, Want
from ..backends.convex.lazy import LazyProgram
from ..backends.futures import Future, NodeValues
from ..common.arrays import Floats, Ints, Mask
from ..common.errors import SolverError
from ..grids import tour
from ..transformations.program import Program
from .matrix import MatrixForm, Numbers

_STATUSES = {
    highspy.HighsModelStatus.kOptimal: Status.OPTIMAL,
    highspy.HighsModelStatus.kInfeasible: Status.INFEASIBLE,
    highspy.HighsModelStatus.kUnbounded: Status.UNBOUNDED,
}
# `threads` is left alone: its pool belongs to the whole process, and a second value is an error.
_DEFAULTS = {"output_flag": False, "small_matrix_value": 1e-12, "parallel": "off"}
_WARM = {"presolve": "off", "solver": "simplex", "simplex_strategy": 1}
_COLD_STARTS: list[dict[str, Any]] = [
    {},
    {"simplex_strategy": 4},
    {"presolve": "on"},
    {"solver": "ipm"},
]
_ALL_AT_ONCE = 130  # points; with no more, pricing costs more than carrying them


class _QuietHighs(highspy.Highs):
    def enableCallbacks(self) -> None:
        """The constructor calls this, and it prints a banner before any option can be set."""


def new_highs(options: Mapping[str, Any]) -> Any:
    highs = _QuietHighs()
    configure(highs, _DEFAULTS | dict(options))
    return highs


def configure(highs: Any, options: Mapping[str, Any]) -> None:
    for name, value in options.items():
        if highs.setOptionValue(name, value) != highspy.HighsStatus.kOk:
            raise SolverError(f"HiGHS refuses the option {name}={value!r}. Check solver_options.")


def _tolerances(primal: float, dual: float) -> dict[str, float]:
    return {"primal_feasibility_tolerance": primal, "dual_feasibility_tolerance": dual}


def checked(status: Any, doing: str) -> None:
    if status == highspy.HighsStatus.kError:
        raise SolverError(
            f"HiGHS could not {doing}. Are the data within 1e-12 to 1e15? Rescale them."
        )


def pass_program(highs: Any, form: MatrixForm, flat: Floats, cost_scale: float = 1.0) -> None:
    """Load the linear part, without the objective's constant."""
    lp = highspy.HighsLp()
    lp.num_col_, lp.num_row_ = len(form.lower), len(form.row_lower)
    lp.col_cost_, lp.col_lower_, lp.col_upper_ = (
        cost_scale * flat[form.cost],
        form.lower,
        form.upper,
    )
    lp.row_lower_, lp.row_upper_ = (
        form.row_lower - flat[form.shift],
        form.row_upper - flat[form.shift],
    )
    lp.a_matrix_.format_ = highspy.MatrixFormat.kRowwise
    lp.a_matrix_.start_ = np.searchsorted(form.rows, np.arange(lp.num_row_ + 1))
    lp.a_matrix_.index_, lp.a_matrix_.value_ = form.columns, flat[form.entries]
    checked(highs.passModel(lp), "load the program")


def run(highs: Any, time_limit: float | None = None) -> Status:
    if time_limit is not None:
        # HiGHS counts its limit over all the solves of one object.
        highs.setOptionValue("time_limit", highs.getRunTime() + time_limit)
    if highs.run() == highspy.HighsStatus.kError:
        return Status.FAILED
    return _STATUSES.get(highs.getModelStatus(), Status.FAILED)


def describe(highs: Any) -> str:
    return f"HiGHS ended with '{highs.modelStatusToString(highs.getModelStatus())}'"


class HighsLP(Backend):
    """`drive` takes a session through the programs in order; by default HiGHS solves each."""

    def __init__(
        self,
        program: Program,
        has_cuts: bool,
        options: Mapping[str, Any],
        drive: Callable[[Session, Ints, Answers], None] | None = None,
    ) -> None:
        super().__init__(program)
        self._drive = drive or Session.answer_all
        self.lazy = LazyProgram(program, has_cuts)
        self.form = MatrixForm(self.lazy.template)
        self.options = dict(options)
        # HiGHS's tolerances are absolute, so they must shrink with a small state.
        states = self.lazy.point_columns[0, :-1]
        extent = float((self.form.upper - self.form.lower)[states].max()) or 1.0
        usual = min(max(1e-7 * extent, 1e-10), 1e-7)
        self.usual, self.tight = _tolerances(usual, 1e-7), _tolerances(min(usual, 1e-9), 1e-9)
        self.highs = new_highs(_WARM | self.tight | self.options)

    def _solve(self, parameters: Floats, future: Future, tables: Ints, answers: Answers) -> None:
        numbers = self.form.numbers(parameters, self.lazy.frame(future))
        order = self._order(numbers)
        if len(order):
            self._drive(Session(self, numbers, future, tables, order[0]), order, answers)

    def _order(self, numbers: Numbers) -> Ints:
        """Programs with the same matrix and costs together, and near right-hand sides in turn."""
        rows = np.flatnonzero(numbers.defined)
        chosen = rows if len(rows) < len(numbers.defined) else slice(None)
        shape = numbers.within(slice(0, self.form.offset))[1][chosen]
        order = tour(numbers.within(self.form.shift)[1][chosen])
        if shape.size:
            order = order[np.lexsort(shape[order].T)]
        return rows[order]


class Session:
    """One batch in one Highs object. `leaf` and `point` say what each added column or row is."""

    def __init__(
        self, owner: HighsLP, numbers: Numbers, future: Future, tables: Ints, first: int
    ) -> None:
        self.highs, self.lazy, self.form = owner.highs, owner.lazy, owner.form
        self.numbers, self.future, self.tables, self.options = (
            numbers,
            future,
            tables,
            owner.options,
        )
        self.usual, self.tight = owner.usual, owner.tight
        form, flat = self.form, numbers.of(first)
        # HiGHS's tolerances are absolute, so tiny costs would all look like zero.
        largest = max(
            np.abs(flat[form.cost]).max(), np.abs(numbers.within(form.cost)[1]).max(initial=0)
        )
        self.scale = 2.0 ** -np.floor(np.log2(largest)) if 0 < largest < 1 else 1.0
        pass_program(self.highs, form, flat, self.scale)
        self.offsets = numbers.column(form.offset)
        rows, shifts = numbers.within(form.shift)
        self.moving_rows = rows.astype(np.int32)
        self.row_lower, self.row_upper = (
            form.row_lower[rows] - shifts,
            form.row_upper[rows] - shifts,
        )
        costs, self.costs = numbers.within(form.cost)
        self.moving_costs = costs.astype(np.int32)
        self.moving_entries, self.entries = numbers.within(form.entries)
        self.shape = numbers.within(slice(0, form.offset))[1]
        self.loaded = self.shape[first].tobytes()

        self.hints = np.zeros(len(tables), dtype=np.int64)
        self.complete = sum(map(future.size, tables)) <= _ALL_AT_ONCE
        own = [(future.rows if self.complete else future.anchors)(table) for table in tables]
        self.leaf: Ints = np.empty(0, dtype=np.int64)
        self.point: Ints = np.empty(0, dtype=np.int64)
        self._add(np.repeat(np.arange(len(own)), list(map(len, own))), np.concatenate(own))
        self.anchors = len(self.point)
        self.room = self.anchors + 40 * self.lazy.width * len(tables)

    def answer_all(self, order: Ints, answers: Answers) -> None:
        answers.tally.counts["HiGHS"] += len(order)
        for row in order.tolist():
            self.answer(row, answers)

    def answer(self, row: int, answers: Answers) -> Status:
        status = self.solve(row)
        if status is not Status.OPTIMAL:
            answers.record(row, Result(status, message=describe(self.highs)))
            return status
        value = self.highs.getObjectiveValue() / self.scale + self.offsets[row]
        if answers.want is Want.VALUES:
            answers.values[row] = value
            return status
        solution = self.highs.getSolution()
        variables = np.array(solution.col_value)
        answers.record(
            row, Result(status, value, variables, np.array(solution.row_dual) / self.scale)
        )
        if Want.WEIGHTS in answers.want and isinstance(self.future, NodeValues):
            nodes = self.future.feasible[self.point]
            answers.record_weights(row, self.leaf, nodes, variables[len(self.form.lower) :])
        return status

    def solve(self, row: int) -> Status:
        self._load(row)
        if len(self.point) > self.room:
            self._drop_idle()
        while (status := self._run()) is Status.OPTIMAL and not self.complete:
            solution = self.highs.getSolution()
            found = np.array(solution.col_value if self.lazy.has_cuts else solution.row_dual)
            best, gain = self.lazy.most_wanted(self.future, self.tables, found, self.hints)
            gain /= 1 if self.lazy.has_cuts else self.scale
            value = self.highs.getObjectiveValue() / self.scale + self.offsets[row]
            wanting = np.flatnonzero(gain > 1e-11 * abs(value) / len(gain))
            # One that is there already is within HiGHS's tolerance, and so are all the others.
            leaves = [k for k in wanting if not ((self.point == best[k]) & (self.leaf == k)).any()]
            if not leaves:
                break
            self._add(np.array(leaves), best[leaves])
        return status

    def basis(self) -> tuple[Mask, ...]:
        """Whether each column, and each row's activity, is basic."""
        basis, basic = self.highs.getBasis(), highspy.HighsBasisStatus.kBasic
        return tuple(
            np.array([s == basic for s in part]) for part in (basis.col_status, basis.row_status)
        )

    def _load(self, row: int) -> None:
        highs, form = self.highs, self.form
        if count := len(self.moving_rows):
            bounds = self.row_lower[row], self.row_upper[row]
            checked(highs.changeRowsBounds(count, self.moving_rows, *bounds), "change the bounds")
        if self.loaded and self.loaded != self.shape[row].tobytes():
            self.loaded = self.shape[row].tobytes()
            if count := len(self.moving_costs):
                costs = self.scale * self.costs[row]
                checked(highs.changeColsCost(count, self.moving_costs, costs), "change the costs")
            for place, value in zip(self.moving_entries, self.entries[row], strict=True):
                checked(
                    highs.changeCoeff(form.rows[place], form.columns[place], value),
                    "change the matrix",
                )

    def _run(self) -> Status:
        limit = self.options.get("time_limit")
        status = run(self.highs, limit)
        if status is Status.OPTIMAL:
            return status
        # Rounding alone can miss the tight tolerances, and a warm start sometimes goes astray, even
        # to a verdict of infeasible.
        for method in _COLD_STARTS:
            self.highs.clearSolver()
            configure(self.highs, _WARM | self.usual | method | self.options)
            if (status := run(self.highs, limit)) is not Status.FAILED:
                break
        configure(self.highs, _WARM | self.tight | self.options)
        return status

    def _add(self, leaves: Ints, points: Ints) -> None:
        rows = self.future.points[points]
        places, values = self.lazy.entries(leaves, rows)
        count, starts = len(points), np.arange(0, values.size, values.shape[1], dtype=np.int32)
        matrix = values.size, starts, places.ravel().astype(np.int32), values.ravel()
        zeros, unlimited = np.zeros(count), np.full(count, np.inf)
        if self.lazy.has_cuts:
            checked(self.highs.addRows(count, rows[:, -1].copy(), unlimited, *matrix), "add a cut")
        else:
            checked(self.highs.addCols(count, zeros, zeros, unlimited, *matrix), "add a weight")
        self.leaf, self.point = np.append(self.leaf, leaves), np.append(self.point, points)

    def _drop_idle(self) -> None:
        if not self.highs.getBasis().valid:
            return
        columns, rows = self.basis()
        has_cuts = self.lazy.has_cuts
        first = len(self.form.row_lower if has_cuts else self.form.lower)
        idle = rows[first:] if has_cuts else ~columns[first:]
        idle[: self.anchors] = idle[(self.anchors + self.room) // 2 + self.room // 4 :] = False
        places = (first + np.flatnonzero(idle)).astype(np.int32)
        delete = self.highs.deleteRows if has_cuts else self.highs.deleteCols
        checked(delete(len(places), places), "drop what is idle")
        self.leaf, self.point = self.leaf[~idle], self.point[~idle]
