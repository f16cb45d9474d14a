"""Any solver that Pyomo can drive. Each program is a new model, so no interface can go stale."""

from __future__ import annotations

import contextlib
import logging
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.opt import TerminationCondition as Ending
from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver

from ..common.arrays import Floats, Mask
from ..numerics.scaled import Scaled
from ..transformations.render import Rendering, render
from .base import ALL_KINDS, Options, Report, Solver, Status

_SOLVED = (Ending.optimal, Ending.globallyOptimal, Ending.locallyOptimal)
_STOPPED = (Ending.feasible, Ending.maxTimeLimit, Ending.maxIterations, Ending.maxEvaluations)
_VERDICTS = {
    Ending.infeasible: Status.INFEASIBLE,
    Ending.unbounded: Status.UNBOUNDED,
    Ending.infeasibleOrUnbounded: Status.UNBOUNDED,
}
# Pyomo's interfaces do not say these things of themselves.
_GLOBAL = ("scip", "baron", "couenne", "gurobi", "maingo", "antigone", "lindo", "xpress")
_LINEAR_ONLY = ("glpk", "cbc", "appsi_cbc", "appsi_highs")
_FOR_QPS = {"highs": {"solver": "hipo"}}  # its default method stalls on weights
_FRACTIONAL = 1e-4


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


def solver_name(solver: Any) -> str:
    if isinstance(solver, str):
        return solver
    return str(getattr(solver, "name", type(solver).__name__))


class ThroughPyomo(Solver):
    """`gives_duals` holds until the interface shows otherwise."""

    is_thread_safe = False
    takes_any_function = True
    # Interfaces differ in the signs and digits of their duals, so the second goes without them.
    attempts = ({}, {})

    def __init__(self, solver: Any, options: Options) -> None:
        super().__init__(options)
        self._given = solver
        self.name = self.title = solver_name(solver)
        self.kinds = ("LP", "MILP") if self.name in _LINEAR_ONLY else ALL_KINDS
        self.gives_duals = True
        self.is_global = any(known in self.name.lower() for known in _GLOBAL)

    @cached_property
    def _interface(self) -> Any:
        with _quiet(), contextlib.suppress(Exception):
            found = pyo.SolverFactory(self._given) if isinstance(self._given, str) else self._given
            if found.available(exception_flag=False):
                return found
        return None

    def is_installed(self) -> bool:
        return self._interface is not None

    def solve(self, program: Scaled, attempt: int) -> Report:
        wants_duals = self.gives_duals and not attempt and not program.pattern.has_integers
        try:
            with _quiet():
                return self._solve(program, wants_duals)
        except Exception as error:  # each interface refuses in its own way
            refusal = f"{self.name} raised {type(error).__name__}: {error}"
        if not wants_duals:
            return Report(Status.FAILED, message=refusal)
        self.gives_duals = False
        report = self.solve(program, attempt)
        # If it fails without them too, the duals were not what it refused.
        self.gives_duals = report.status is Status.FAILED
        return report

    def _solve(self, program: Scaled, wants_duals: bool) -> Report:
        model, pattern, whole = pyo.ConcreteModel(), program.pattern, program.program
        row_lower, row_upper = program.row_bounds
        is_bounded = np.isfinite(row_lower) | np.isfinite(row_upper)
        rows = tuple(row for row, kept in zip(whole.rows, is_bounded, strict=True) if kept)
        rendering = render(replace(whole, rows=rows), model)
        if wants_duals:
            model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        options = self.options
        for known, settings in _FOR_QPS.items():
            if known in self.name.lower() and pattern.kind == "QP":
                options = settings | options
        if isinstance(self._interface, PersistentSolver):
            self._interface.set_instance(model)
        extra = {"options": options} if options else {}
        results = self._interface.solve(model, load_solutions=False, **extra)

        ending = results.solver.termination_condition
        message = f"{self.name} ended with '{ending}'"
        has_incumbent = pattern.has_integers and ending in _STOPPED and len(results.solution)
        if ending not in _SOLVED and not has_incumbent:
            return Report(_VERDICTS.get(ending, Status.FAILED), message=message)
        model.solutions.load_from(results)
        # A variable that is in no row and has no cost comes back without a value.
        values = [member.value or 0.0 for member in rendering.variables]
        x = np.clip(np.array(values, dtype=float), *program.bounds)
        if (np.abs(x - x.round())[pattern.integer] > _FRACTIONAL).any():
            return Report(Status.FAILED, message=f"{self.name} ignores integer variables")
        duals = self._duals(model, rendering, is_bounded) if wants_duals else None
        return Report(Status.OPTIMAL, x, duals, message, self._gap(pattern.kind, results))

    def _duals(self, model: Any, rendering: Rendering, is_bounded: Mask) -> Floats | None:
        if len(rendering.rows) and not len(model.dual):
            self.gives_duals = False
            return None
        duals = np.zeros(len(is_bounded))
        # CPLEX's interfaces give none for quadratic rows, and a missing dual is not zero.
        duals[is_bounded] = [model.dual.get(row, np.nan) for row in rendering.rows]
        return duals

    def _gap(self, kind: str, results: Any) -> float:
        ending = results.solver.termination_condition
        if ending == Ending.locallyOptimal or not (self.is_global or kind in ("LP", "MILP")):
            return math.inf
        bounds = results.problem.lower_bound, results.problem.upper_bound
        if kind.startswith("MI") and all(isinstance(b, float) and math.isfinite(b) for b in bounds):
            return abs(bounds[1] - bounds[0])
        return math.inf if ending in _STOPPED else 0.0
