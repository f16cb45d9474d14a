"""Solvers that take one whole program at a time, with numbers for all its parameters."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import highspy
import numpy as np

from ..algebra.polynomial import degree
from ..algebra.term import ZERO
from ..backends.base import Result, Status
from ..backends.convex.lazy import LazyProgram
from ..backends.convex.working_set import Engine
from ..backends.futures import Future
from ..common.arrays import Floats
from ..transformations.program import Program
from . import highs
from .matrix import MatrixForm

NEGLIGIBLE_GAP = 1e-7


class WholeSolver(ABC):
    name: str
    has_duals = False

    @abstractmethod
    def solve(self, program: Program) -> Result: ...


def relative_gap(value: float, bound: float) -> float:
    gap = abs(value - bound) / max(abs(value), 1e-3)
    return 0.0 if gap <= NEGLIGIBLE_GAP else min(gap, 1e9)


def infeasible_or_unbounded(solver: WholeSolver, program: Program, message: str) -> Result:
    """Tell the two apart, for a solver that did not."""
    if program.objective.is_zero():
        return Result(Status.INFEASIBLE)
    result = solver.solve(replace(program, objective=ZERO))
    return Result(Status.UNBOUNDED, message=message) if result.status is Status.OPTIMAL else result


def linear_rows_are_infeasible(program: Program) -> bool:
    rows = [
        row for row, form in zip(program.rows, program.forms, strict=False) if degree(form) <= 1
    ]
    result = HighsMILP({}).solve(replace(program, rows=tuple(rows), objective=ZERO))
    return result.status is Status.INFEASIBLE


class HighsMILP(WholeSolver):
    name = "HiGHS"
    _SETTINGS = {  # noqa: RUF012
        "mip_rel_gap": 1e-9,
        "mip_abs_gap": 1e-11,
        "mip_feasibility_tolerance": 1e-8,
        # These pay on large programs, and are most of the time on ours.
        "mip_heuristic_run_feasibility_jump": False,
        "mip_heuristic_run_rens": False,
        "mip_heuristic_run_rins": False,
        "mip_heuristic_run_root_reduced_cost": False,
        "mip_detect_symmetry": False,
        "mip_allow_restart": False,
    }

    def __init__(self, options: Mapping[str, Any]) -> None:
        self.options = dict(options)
        self.highs = highs.new_highs(self._SETTINGS | self.options)

    def solve(self, program: Program) -> Result:
        form, solver = MatrixForm(program), self.highs
        numbers = form.numbers(np.empty((1, 0)))
        if not numbers.defined[0]:
            return Result(Status.INFEASIBLE)
        highs.pass_program(solver, form, numbers.base)
        solver.changeObjectiveOffset(numbers.base[form.offset])
        whole = np.flatnonzero([v.integer for v in program.variables]).astype(np.int32)
        solver.changeColsIntegrality(len(whole), whole, np.ones(len(whole), dtype=np.uint8))
        status = highs.run(solver, self.options.get("time_limit"))
        if solver.getModelStatus() == highspy.HighsModelStatus.kUnboundedOrInfeasible:
            return infeasible_or_unbounded(self, program, highs.describe(solver))
        info = solver.getInfo()
        has_incumbent = (
            len(whole) and info.primal_solution_status == highspy.kSolutionStatusFeasible
        )
        if status is not Status.OPTIMAL and not (status is Status.FAILED and has_incumbent):
            return Result(status, message=highs.describe(solver))
        value = info.objective_function_value
        gap = relative_gap(value, info.mip_dual_bound) if len(whole) else 0.0
        return Result(Status.OPTIMAL, value, np.array(solver.getSolution().col_value), gap=gap)


class WholeEngine(Engine):
    """Lets such a solver serve the convex method."""

    proves_infeasibility = True

    def __init__(self, lazy: LazyProgram, solver: WholeSolver) -> None:
        super().__init__(lazy)
        self.solver, self.name, self.has_duals = solver, solver.name, solver.has_duals

    def load(self, parameters: Floats, future: Future) -> None:
        self.parameters, self.frame = parameters, self.lazy.frame(future)

    def solve(self, row: int, points: Floats) -> Result:
        program = self.lazy.open.at(np.append(self.parameters[row], self.frame))
        result = self.solver.solve(self.lazy.close(program, points))
        if result.status is not Status.OPTIMAL:
            return result
        if result.duals is None or not self._prices_are_sound(result, points):
            self.has_duals, result = False, result._replace(duals=None)
        # A convex program has no optimum that is merely local.
        return result._replace(gap=0.0) if result.gap == np.inf else result

    def _prices_are_sound(self, result: Result, points: Floats) -> bool:
        """Solvers disagree on the signs of duals, and some return zeros for none."""
        if self.lazy.has_cuts:
            return bool(result.duals[len(self.lazy.template.rows) :].sum() > 0)
        prices = result.duals[self.lazy.ties]
        reduced = (points * prices[:, None, :-1]).sum(axis=2) - prices[:, None, -1]
        tolerance = 1e-5 * np.abs(prices).max() + 1e-7
        return bool(prices[:, -2].sum() > 0 and np.abs(reduced.min(axis=1)).max() <= tolerance)
