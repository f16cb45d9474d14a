"""The routes on which the kernel goes first, and a solver takes what it cannot prove."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from ...algebra.term import Term
from ...transformations.convex import with_feasibility_cuts
from ...transformations.program import Program
from ...transformations.separable import separate
from ..base import Backend
from ..convex.routes import ConvexSolver
from ..local.cells import ActionSweep
from ..local.routes import MixedInteger
from ..route import Formulation, Request, Route
from . import admission
from .backend import Compiled


@dataclass(frozen=True, eq=False)
class _KernelFirst(Route):
    seconds_by_solver: float = 0.0

    def _in_front(
        self,
        program: Program,
        formulation: Formulation,
        is_local: bool,
        solver: Callable[[], Backend],
    ) -> Backend:
        separable = separate(program, formulation.stage)
        if isinstance(separable, Term):
            return solver()
        # A solver's curved optima differ from the kernel's in the eighth digit. So only where both
        # give vertices may a small job begin with the one, and be queried by the other.
        may_wait = not self.busy and program.kind in ("LP", "MILP")
        seconds = self.seconds_by_solver if may_wait else math.inf
        return Compiled(program, separable, is_local, solver, seconds)

    @property
    def may_compile(self) -> bool:
        return True

    @property
    def suits_threads(self) -> bool:
        return True

    def __str__(self) -> str:
        return f"{super().__str__()}, behind the compiled re-solver"


def _taken(route: Route, request: Request) -> Route:
    assert isinstance(route, _KernelFirst)
    return replace(route, effort=admission.seconds(request), seconds_by_solver=route.effort)


class CompiledConvex(_KernelFirst, ConvexSolver):
    """Small LPs, and convex programs that are sums of functions of one variable."""

    gives_vertices = True

    @classmethod
    def refusal(cls, request: Request) -> str | None:
        return admission.refusal(request) if request.method == "convex" else ""

    @classmethod
    def taking(cls, request: Request, reason: str) -> Route:
        return _taken(super().taking(request, reason), request)

    def build(self, formulation: Formulation) -> Backend:
        program = formulation.for_a_solver()
        if formulation.feasibility_cuts is not None:
            program = with_feasibility_cuts(program, formulation.feasibility_cuts)
        by_solver = functools.partial(super().build, formulation)
        if len(program.rows) > 2 * admission.MOST_ROWS:  # with very many feasibility cuts
            return by_solver()
        return self._in_front(program, formulation, False, by_solver)


class CompiledCells(_KernelFirst, MixedInteger):
    """The same with a few integers, under the local method: by branch and bound."""

    @classmethod
    def refusal(cls, request: Request) -> str | None:
        return admission.refusal(request) if request.method == "local" else ""

    @classmethod
    def taking(cls, request: Request, reason: str) -> Route:
        return _taken(super().taking(request, reason), request)

    def build(self, formulation: Formulation) -> Backend:
        backend = super().build(formulation)
        cells = backend.inner if isinstance(backend, ActionSweep) else backend
        compiled = self._in_front(cells.program, formulation, True, lambda: cells)
        if not isinstance(backend, ActionSweep):
            return compiled
        backend.inner = compiled
        return backend
