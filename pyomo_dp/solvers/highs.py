"""HiGHS, through highspy: LPs, also warm started; MILPs; and QPs."""

from __future__ import annotations

import math
import os
from typing import Any

import highspy
import numpy as np

from ..common import stopping
from ..common.arrays import Floats, Ints, Mask
from ..common.errors import SolverError
from ..common.interruptible import interruptible
from ..numerics.scaled import SOLVER_TOLERANCE, Scaled
from .base import NO_BOUND, Options, Report, Solver, Status
from .highs_extras import lack_of_extras

_STATUSES = {
    highspy.HighsModelStatus.kOptimal: Status.OPTIMAL,
    highspy.HighsModelStatus.kInfeasible: Status.INFEASIBLE,
    highspy.HighsModelStatus.kUnbounded: Status.UNBOUNDED,
    highspy.HighsModelStatus.kUnboundedOrInfeasible: Status.UNBOUNDED,
}
_ERROR = highspy.HighsStatus.kError
_INTERRUPTS = [
    getattr(highspy.cb.HighsCallbackType, f"kCallback{method}Interrupt")
    for method in ("Simplex", "Ipm", "Mip")
]
# Rows and columns, up to which an LP is solved in the calling thread. A dense one of this size
# takes 0.3 s, and a second thread would add half to the time of a small one.
_BRIEF = 600
# The simplex method can go round for ever at these tolerances: on a tangent's LP of 1,922 rows it
# was still at it after ten minutes. So it fails after this many pivots, and this many more for each
# row and column, and the next attempt takes over. It seldom needs more than one for each.
_FREE_PIVOTS, _PIVOTS_PER_LINE = 10_000, 20
_LATER = 0.2  # seconds after a deadline, at which HiGHS's own limit ends
_ALWAYS = {
    "output_flag": False,
    "parallel": "off",
    "small_matrix_value": 1e-12,
    "large_matrix_value": 1e30,
}
_TIGHT = dict.fromkeys(
    ("primal_feasibility_tolerance", "dual_feasibility_tolerance"), SOLVER_TOLERANCE
)
_DUAL_SIMPLEX = _TIGHT | {
    "presolve": "off",
    "solver": "simplex",
    "simplex_strategy": 1,
    "simplex_scale_strategy": 0,  # the program is scaled already
}
# Without fresh factors at its end, a tenth of the solves with many alike cuts miss their rows.
_WARM = _DUAL_SIMPLEX | {"no_unnecessary_rebuild_refactor": False}
_HIPO = {"solver": "hipo", "ipm_optimality_tolerance": 1e-10}
_BRANCHING = {
    "mip_rel_gap": 1e-9,
    "mip_abs_gap": 1e-11,
    "mip_feasibility_tolerance": SOLVER_TOLERANCE,
    "dual_feasibility_tolerance": SOLVER_TOLERANCE,
    # These pay on large programs, and are most of the time on ours.
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_detect_symmetry": False,
    "mip_allow_restart": False,
}
_SETTINGS: dict[str, list[Options]] = {
    "LP": [_DUAL_SIMPLEX, _TIGHT | {"simplex_strategy": 4}, {"solver": "ipm"}],
    # The default QP method stalls on many weights, and HiPO does not.
    "QP": [_HIPO, _HIPO | {"presolve": "off"}, {"qp_iteration_limit": 20_000}],
    "MILP": [
        _BRANCHING,
        _BRANCHING | {"presolve": "off"},
        _BRANCHING | {"mip_feasibility_tolerance": 1e-7},
    ],
}


class Highs(Solver):
    name, title, module = "highs", "HiGHS", "highspy"
    kinds, slow_kinds = ("LP", "QP", "MILP"), ("QP",)
    gives_duals = is_global = warm_starts = True
    seconds = 1e-4
    attempts = ({}, {}, {})  # the settings depend on the kind of program

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self._objects: dict[tuple[str, int], _QuietHighs] = {}

    def solve(self, program: Scaled, attempt: int) -> Report:
        kind = program.pattern.kind
        highs = self._object((kind, attempt), _SETTINGS[kind][attempt])
        if not load(highs, program):
            return Report(Status.FAILED, message="HiGHS could not load the program")
        status = run(highs, kind)
        message = f"HiGHS ended with '{highs.modelStatusToString(highs.getModelStatus())}'"
        info, found = highs.getInfo(), highs.getSolution()
        if kind != "MILP":
            return Report(status, np.array(found.col_value), np.array(found.row_dual), message)
        if (
            status is Status.FAILED
            and info.primal_solution_status == highspy.kSolutionStatusFeasible
        ):
            status = Status.OPTIMAL  # a limit stopped it, and the gap tells the rest
        gap = min(max(info.objective_function_value - info.mip_dual_bound, 0), NO_BOUND)
        return Report(status, np.array(found.col_value), None, message, gap)

    def warm(self, program: Scaled) -> WarmHighs:
        return WarmHighs(self._object(("warm", 0), _WARM), program)

    def _object(self, key: tuple[str, int], settings: Options) -> _QuietHighs:
        if key not in self._objects or self._objects[key].was_stopped:
            self._objects[key] = new_highs({**settings, **self.options})
        return self._objects[key]


class WarmHighs:
    """A change that HiGHS refuses makes every later solve fail, so that none is of a stale LP."""

    def __init__(self, highs: _QuietHighs, program: Scaled) -> None:
        self._highs = highs
        self._is_whole = load(highs, program)

    def solve(self) -> Status:
        if not self._is_whole or self._highs.was_stopped:
            return Status.FAILED
        if (status := run(self._highs)) in (Status.FAILED, Status.UNBOUNDED):
            # A warm start now and then goes astray.
            self._highs.clearSolver()
            status = run(self._highs)
        return status

    def solution(self) -> tuple[Floats, Floats]:
        found = self._highs.getSolution()
        return np.array(found.col_value, float), np.array(found.row_dual, float)

    def basis(self) -> tuple[Mask, Mask] | None:
        basis, basic = self._highs.getBasis(), highspy.HighsBasisStatus.kBasic
        if not basis.valid:
            return None
        columns = np.array([status == basic for status in basis.col_status], dtype=bool)
        return columns, np.array([status == basic for status in basis.row_status], dtype=bool)

    def bookmark(self) -> Any:
        return self._highs.getBasis()

    def resume(self, bookmark: Any, rows: Ints) -> None:
        """`rows` has the place that each row had then, or -1 if it is new. HiGHS mends a basis that
        has lost a binding row, and starts afresh if it cannot."""
        if bookmark.valid and self._is_whole:
            basis, statuses = highspy.HighsBasis(), bookmark.row_status
            statuses.append(highspy.HighsBasisStatus.kBasic)
            basis.col_status, basis.alien = bookmark.col_status, True
            basis.row_status = [statuses[row] for row in rows.tolist()]
            self._highs.setBasis(basis)

    def change_row_bounds(self, rows: Ints, lower: Floats, upper: Floats) -> None:
        if len(rows) == 1:
            self._note(self._highs.changeRowBounds(rows.item(), lower.item(), upper.item()))
        else:
            self._note(self._highs.changeRowsBounds(len(rows), rows.astype(np.int32), lower, upper))

    def change_costs(self, columns: Ints, costs: Floats) -> None:
        self._note(self._highs.changeColsCost(len(columns), columns.astype(np.int32), costs))

    def change_entries(self, rows: Ints, columns: Ints, entries: Floats) -> None:
        for row, column, entry in zip(rows, columns, entries, strict=True):
            self._note(self._highs.changeCoeff(row, column, entry))

    def add_columns(self, rows: Ints, entries: Floats) -> None:
        zeros, unlimited = np.zeros(len(rows)), np.full(len(rows), np.inf)
        self._note(self._highs.addCols(len(rows), zeros, zeros, unlimited, *_packed(rows, entries)))

    def add_rows(self, columns: Ints, entries: Floats, lower: Floats) -> None:
        unlimited = np.full(len(lower), np.inf)
        self._note(self._highs.addRows(len(lower), lower, unlimited, *_packed(columns, entries)))

    def delete_columns(self, columns: Ints) -> None:
        self._note(self._highs.deleteCols(len(columns), columns.astype(np.int32)))

    def delete_rows(self, rows: Ints) -> None:
        self._note(self._highs.deleteRows(len(rows), rows.astype(np.int32)))

    def _note(self, status: Any) -> None:
        if status == _ERROR:
            self._is_whole = False


def _packed(places: Ints, entries: Floats) -> tuple[int, np.ndarray, np.ndarray, Floats]:
    starts = np.arange(0, entries.size, entries.shape[1], dtype=np.int32)
    return entries.size, starts, places.ravel().astype(np.int32), entries.ravel()


class _QuietHighs(highspy.Highs):
    seconds_per_run = _allowed = math.inf
    was_stopped = False  # and so may still be running
    lines_allowed_for = 0.0  # rows and columns; infinite under the user's own limit on pivots

    def enableCallbacks(self) -> None:
        """The constructor calls this, and it prints a banner before any option can be set."""

    def allow(self, seconds: float, kind: str) -> None:
        """It counts a limit over all the runs of one object, but for each MILP anew."""
        if min(seconds, self._allowed) < math.inf:
            self._allowed = seconds + (0.0 if kind == "MILP" else self.getRunTime())
            self.setOptionValue("time_limit", self._allowed)

    def allow_pivots(self, lines: int) -> None:
        if lines > self.lines_allowed_for:
            self.lines_allowed_for = lines
            self.setOptionValue("simplex_iteration_limit", _FREE_PIVOTS + _PIVOTS_PER_LINE * lines)

    def give_up(self) -> None:
        """From another thread. Callbacks start only now, so that they cost nothing otherwise."""
        self.was_stopped = True
        self.setOptionValue("time_limit", 0.0)  # presolve calls nothing back
        for moment in _INTERRUPTS:
            self.startCallback(moment)


def _interrupt(moment: int, message: str, output: Any, answer: Any, data: None) -> None:
    answer.user_interrupt = True


def new_highs(options: Options) -> _QuietHighs:
    highs = _QuietHighs()
    for name, value in (_ALWAYS | dict(options)).items():
        if not _takes(highs, name, value):
            if (name, value) == ("solver", "hipo"):
                raise lack_of_extras()
            raise SolverError(f"HiGHS refuses the option {name}={value!r}. Check solver_options.")
    if "time_limit" in options:
        highs.seconds_per_run = highs.getOptionValue("time_limit")[1]
    if "simplex_iteration_limit" in options:
        highs.lines_allowed_for = math.inf
    highs.setCallback(_interrupt, None)
    return highs


def _takes(highs: _QuietHighs, name: str, value: object) -> bool:
    try:
        return bool(highs.setOptionValue(name, value) == highspy.HighsStatus.kOk)
    except TypeError:
        return False


def load(highs: _QuietHighs, program: Scaled) -> bool:
    """False if HiGHS refuses the numbers."""
    pattern, model = program.pattern, highspy.HighsModel()
    hessian, cost = program.quadratic
    lp = model.lp_
    lp.num_col_, lp.num_row_ = pattern.column_count, pattern.row_count
    bounds = program.near_bounds if len(hessian.values) else (*program.bounds, *program.row_bounds)
    lp.col_cost_, (lp.col_lower_, lp.col_upper_, lp.row_lower_, lp.row_upper_) = cost, bounds
    if pattern.has_integers:
        kinds = highspy.HighsVarType
        lp.integrality_ = [kinds.kInteger if own else kinds.kContinuous for own in pattern.integer]
        lp.offset_ = program.offset
    _by_columns(lp.a_matrix_, pattern.rows, pattern.columns, program.entries, lp.num_col_)
    if len(hessian.values):
        model.hessian_.dim_ = lp.num_col_
        # It takes the lower triangle.
        _by_columns(model.hessian_, hessian.columns, hessian.rows, hessian.values, lp.num_col_)
    return bool(highs.passModel(model) != _ERROR)


def _by_columns(target: Any, rows: Ints, columns: Ints, values: Floats, count: int) -> None:
    """Fill in a compressed sparse matrix."""
    height = int(rows.max(initial=0)) + 1
    places, which = np.unique(columns * height + rows, return_inverse=True)
    target.start_ = np.searchsorted(places, height * np.arange(count + 1))
    target.index_, target.value_ = places % height, np.bincount(which, values, len(places))


def run(highs: _QuietHighs, kind: str = "LP") -> Status:
    lines = highs.getNumRow() + highs.getNumCol()
    if kind == "LP":
        highs.allow_pivots(lines)
    if kind == "LP" and lines <= _BRIEF:
        stopping.check()
        highs.allow(highs.seconds_per_run, kind)
        ending = _run_with_its_threads(highs)
    else:
        ending = interruptible(lambda: _run_until_stopped(highs, kind), highs.give_up)
    if ending == _ERROR:
        return Status.FAILED
    return _STATUSES.get(highs.getModelStatus(), Status.FAILED)


def _run_until_stopped(highs: _QuietHighs, kind: str) -> Any:
    """Nothing but a limit that is set beforehand reaches the first LP of a MILP."""
    while True:
        stopping.check()
        seconds = min(highs.seconds_per_run, stopping.seconds_left() + _LATER)
        highs.allow(seconds, kind)
        ending = _run_with_its_threads(highs)
        is_timed_out = highs.getModelStatus() == highspy.HighsModelStatus.kTimeLimit
        if not is_timed_out or seconds == highs.seconds_per_run:
            return ending
        highs.clearSolver()  # the deadline moves while kernels are compiled


def _run_with_its_threads(highs: _QuietHighs) -> Any:
    if (ending := highs.run()) == _ERROR and highs.getOptionValue("threads")[1]:
        release_threads()
        return highs.run()
    return ending


def release_threads() -> None:
    """HiGHS keeps a pool for each thread that has called it, and then refuses any other value of
    `threads` there. This ends the pool of the calling thread."""
    highspy.Highs.resetThreadScheduler(True)


if hasattr(os, "register_at_fork"):
    # A child would have the pool without its threads, and wait for them for ever.
    os.register_at_fork(before=release_threads)
