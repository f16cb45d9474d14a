"""The routes of the convex method."""

from __future__ import annotations

import math

from ...solvers.registry import check_solver, choose_solvers
from ...transformations.convex import with_feasibility_cuts
from ...transformations.domains import with_domains
from ..base import Backend
from ..route import JUMPS, Formulation, Request, Route
from .lazy import LazyProgram
from .warm import MOST_ENTRIES, WORTH_COMPILING, WarmSimplex
from .working_set import WorkingSet

# The kernel takes about 1 microsecond for an LP, and 5 ns more for each entry of its dense matrix:
# 0.7 on the benchmarks' reservoir, and 21 on the Brazilian system.
_SECONDS_PER_LP, _SECONDS_PER_ENTRY = 1e-6, 5e-9
_MOSTLY_COMPILED = 1e-4  # seconds per LP, under which threads do as well as processes


class ConvexSolver(Route):
    """Any convex program, by a solver that is given only the weights or cuts that it needs."""

    @classmethod
    def refusal(cls, request: Request) -> str | None:
        return None if request.method == "convex" else ""

    @classmethod
    def taking(cls, request: Request, reason: str) -> Route:
        request.check_smooth((*JUMPS, "abs"), reason)
        check_solver(request.solver, request.kind)
        return cls._for(request, reason, request.seconds_by_solver())

    @property
    def may_compile(self) -> bool:
        return self.solver is None and not self.options

    def build(self, formulation: Formulation) -> Backend:
        program, cuts = formulation.for_a_solver(), formulation.feasibility_cuts
        if cuts is not None:
            program = with_feasibility_cuts(program, cuts)
        if program.kind == "NLP":
            program = with_domains(program)
        lazy, solvers = LazyProgram(program, has_cuts=cuts is not None), self.solvers(program.kind)
        # Once the actions are given, what is left of a curved stage is often an LP too.
        if program.kind != "LP" or not solvers[0].warm_starts:
            return WorkingSet(program, lazy, solvers)
        if not self.may_compile:
            return WarmSimplex(program, lazy, solvers, compiles_after=math.inf)
        return WarmSimplex(
            program, lazy, solvers, compiles_after=0 if self.busy else WORTH_COMPILING
        )


class Simplex(ConvexSolver):
    """LPs, each from the basis of the one before: by the kernel, unless a solver is named."""

    gives_vertices = True

    @classmethod
    def refusal(cls, request: Request) -> str | None:
        if request.method != "convex" or request.kind != "LP":
            return ""
        solver = choose_solvers(request.solver, request.options, "LP", "LP")[0]
        return None if solver.warm_starts else ""

    @classmethod
    def taking(cls, request: Request, reason: str) -> Route:
        rows, columns = request.shape
        entries = rows * (rows + columns)
        if request.solver is None and not request.options and entries <= MOST_ENTRIES:
            return cls._for(request, reason, _SECONDS_PER_LP + _SECONDS_PER_ENTRY * entries)
        return cls._for(request, reason, request.seconds_by_solver())

    @property
    def suits_threads(self) -> bool:
        return self.may_compile and self.effort < _MOSTLY_COMPILED
