"""The routes of the convex method."""

from __future__ import annotations

from ...solvers.registry import check_solver, choose_solvers
from ...transformations.convex import with_feasibility_cuts
from ...transformations.domains import with_domains
from ..base import Backend
from ..route import JUMPS, Formulation, Request, Route
from .lazy import LazyProgram
from .warm import WarmSimplex
from .working_set import WorkingSet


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
        return WarmSimplex(program, lazy, solvers)


class Simplex(ConvexSolver):
    """LPs by a solver, each from the basis of the one before."""

    gives_vertices = True

    @classmethod
    def refusal(cls, request: Request) -> str | None:
        if request.method != "convex" or request.kind != "LP":
            return ""
        solver = choose_solvers(request.solver, request.options, "LP", "LP")[0]
        return None if solver.warm_starts else ""
