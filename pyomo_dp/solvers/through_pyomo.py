"""Any solver that Pyomo can drive. Each program is a new model, so no interface can go stale."""

from __future__ import annotations

import contextlib
import logging
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.opt import TerminationCondition as Ending
from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver

from ..algebra.term import evaluate
from ..backends.base import Result, Status
from ..transformations.program import Program
from ..transformations.render import Rendering, render
from .whole import WholeSolver, infeasible_or_unbounded, linear_rows_are_infeasible, relative_gap

_SOLVED = (Ending.optimal, Ending.globallyOptimal, Ending.locallyOptimal)
_STOPPED = (Ending.feasible, Ending.maxTimeLimit, Ending.maxIterations, Ending.maxEvaluations)
_GLOBAL = ("scip", "baron", "couenne", "gurobi", "maingo", "antigone", "lindo", "xpress")


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """Pyomo logs what this module goes on to report."""
    logger = logging.getLogger("pyomo")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)


def open_solver(solver: Any) -> Any:
    """The solver object, or None if it is not installed."""
    with _quiet(), contextlib.suppress(Exception):
        found = pyo.SolverFactory(solver) if isinstance(solver, str) else solver
        if found.available(exception_flag=False):
            return found
    return None


def solver_name(solver: Any) -> str:
    return (
        solver if isinstance(solver, str) else str(getattr(solver, "name", type(solver).__name__))
    )


class ThroughPyomo(WholeSolver):
    def __init__(self, solver: Any, options: Mapping[str, Any], wants_duals: bool) -> None:
        self.solver, self.options = open_solver(solver), dict(options)
        self.name, self.has_duals = solver_name(solver), wants_duals

    def solve(self, program: Program) -> Result:
        try:
            with _quiet():
                return self._solve(program)
        except Exception as error:  # each interface refuses in its own way
            if not self.has_duals:
                return Result(
                    Status.FAILED, message=f"{self.name} raised {type(error).__name__}: {error}"
                )
        self.has_duals = False
        return self.solve(program)

    def _solve(self, program: Program) -> Result:
        model = pyo.ConcreteModel()
        rendering = render(program, model)
        if self.has_duals:
            model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        options = self.options
        if "highs" in self.name.lower() and program.kind == "QP":
            options = {"solver": "hipo"} | options  # its default method stalls on weights
        if isinstance(self.solver, PersistentSolver):
            self.solver.set_instance(model)
        results = self.solver.solve(
            model, load_solutions=False, **({"options": options} if options else {})
        )
        ending = results.solver.termination_condition
        message = f"{self.name} ended with '{ending}'"
        mixed = program.kind.startswith("MI")
        if ending in _SOLVED or (mixed and ending in _STOPPED and len(results.solution)):
            model.solutions.load_from(results)
            return self._read(program, model, rendering, results)
        if linear_rows_are_infeasible(program):
            return Result(Status.INFEASIBLE)
        # CBC's interface calls an unbounded program infeasible.
        undecided = ending in (Ending.infeasible, Ending.unbounded, Ending.infeasibleOrUnbounded)
        if undecided and (self._is_global(program) or not mixed):
            return infeasible_or_unbounded(self, program, message)
        return Result(Status.FAILED, message=message)

    def _is_global(self, program: Program) -> bool:
        return program.kind in ("LP", "MILP") or any(
            known in self.name.lower() for known in _GLOBAL
        )

    def _read(self, program: Program, model: Any, rendering: Rendering, results: Any) -> Result:
        found = {
            v.name: min(max(0.0, v.lower), v.upper) if member.value is None else member.value
            for v, member in zip(program.variables, rendering.variables, strict=True)
        }
        if any(
            v.integer and abs(found[v.name] - round(found[v.name])) > 1e-4
            for v in program.variables
        ):
            return Result(Status.FAILED, message=f"{self.name} ignores integer variables")
        value = float(evaluate([program.objective], found, 1)[0, 0])
        if not math.isfinite(value):
            return Result(
                Status.FAILED, message=f"{self.name} stopped where the objective is undefined"
            )
        duals = None
        if self.has_duals and len(model.dual):
            duals = np.array([model.dual.get(row, 0.0) for row in rendering.rows], dtype=float)
        gap, bound = 0.0, results.problem.lower_bound
        ending = results.solver.termination_condition
        if not self._is_global(program) or ending == Ending.locallyOptimal:
            gap = math.inf
        elif program.kind.startswith("MI") and isinstance(bound, float) and math.isfinite(bound):
            upper = results.problem.upper_bound
            gap = relative_gap(
                upper if isinstance(upper, float) and math.isfinite(upper) else value, bound
            )
        elif ending in _STOPPED:
            gap = math.inf
        return Result(
            Status.OPTIMAL, value, np.array(list(found.values()), dtype=float), duals, gap=gap
        )
