"""Build the back end for a route."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..common.arrays import Floats, Ints
from ..common.errors import ModelError
from ..modelling.risk import CVaR
from ..solvers.highs import HighsLP, Session
from ..solvers.registry import DEFAULT, TAKES, check_solver
from ..solvers.through_pyomo import ThroughPyomo
from ..solvers.whole import HighsMILP, WholeEngine, WholeSolver
from ..stage.model import Stage
from ..transformations.absolute import without_abs
from ..transformations.convex import with_walls
from ..transformations.explicit import Explicit, make_explicit
from ..transformations.formulate import Layout, formulate
from ..transformations.program import Program
from .base import Answers, Backend
from .convex.lazy import LazyProgram
from .convex.working_set import Engine, WorkingSet
from .local.cells import ActionSweep, BinaryCells, SecondOpinion
from .routes import ENUMERATION, JUMPS, SEARCH, WEIGHTS, WORTH_COMPILING, Route, first_of


def build(
    route: Route,
    stage: Stage,
    layout: Layout,
    discount: float,
    risk: CVaR | None,
    walls: Sequence[Floats] | None = None,
) -> Backend:
    """`walls` is given, with an entry for each leaf, when the future will be cuts."""
    actions = {name: values for name, values in route.actions.items() if name not in layout.given}
    if route.way == ENUMERATION:
        return _enumeration(formulate(stage, layout, discount, risk), stage, actions, risk)
    smooth = without_abs(stage)
    program = formulate(smooth, layout, discount, risk)
    if route.way == SEARCH:
        search = _enumeration(formulate(stage, layout, discount, risk), stage, actions, risk)
        if first_of(program, JUMPS):
            return search
        return SecondOpinion(search, BinaryCells(program, whole_solver(route, program.kind)))
    if route.way == WEIGHTS:
        return _convex(route, with_walls(program, walls) if walls else program, walls is not None)
    inner = (
        formulate(smooth, replace(layout, given=(*layout.given, *actions)), discount, risk)
        if actions
        else program
    )
    cells = BinaryCells(inner, whole_solver(route, inner.kind))
    return (
        ActionSweep(program, cells, actions, len(stage.states) + len(layout.given))
        if actions
        else cells
    )


def whole_solver(route: Route, kind: str) -> WholeSolver:
    if route.solver == "highs" or (route.solver is None and kind in ("LP", "MILP")):
        return HighsMILP(route.options)
    if route.solver in (None, "scip"):
        from ..solvers.scip import Scip

        return Scip(route.options)
    return ThroughPyomo(route.solver, route.options, wants_duals=route.way == WEIGHTS)


def _enumeration(
    program: Program, stage: Stage, actions: Mapping[str, Floats], risk: CVaR | None
) -> Backend:
    from .local.enumeration import Enumeration

    explicit = make_explicit(program, stage, actions)
    if not isinstance(explicit, Explicit):
        raise ModelError(f"'{explicit}' cannot be enumerated here. Name a solver, such as 'scip'.")
    whole = {
        v.name: np.arange(v.lower, v.upper + 1)
        for v in explicit.free
        if v.integer and v.name not in actions
    }
    return Enumeration(program, stage, explicit, {**whole, **actions}, risk)


class _CompileWhenWorthIt:
    """Leaves the programs to HiGHS until there have been enough to repay loading Numba."""

    def __init__(self, busy: bool) -> None:
        self.count = WORTH_COMPILING * busy

    def __call__(self, session: Session, order: Ints, answers: Answers) -> None:
        self.count += len(order)
        if self.count < WORTH_COMPILING:
            session.answer_all(order, answers)
        else:
            from .convex.resolver import resolve

            resolve(session, order, answers)


def _convex(route: Route, program: Program, has_cuts: bool) -> Backend:
    # Options are written for one solver, so keep to the stage's wherever it will do.
    usual = DEFAULT[route.kind]
    name = usual if route.options and program.kind in TAKES[usual] else DEFAULT[program.kind]
    name = name if route.solver is None else route.solver
    if name == "highs" and program.kind == "LP":
        drive = _CompileWhenWorthIt(route.busy) if route.may_compile else None
        return HighsLP(program, has_cuts, route.options, drive)

    def engine(name: Any, options: Mapping[str, Any]) -> Callable[[LazyProgram], Engine]:
        def make(lazy: LazyProgram) -> Engine:
            if name in ("piqp", "highs"):
                from ..solvers.quadratic import HighsQP, Piqp

                return (Piqp if name == "piqp" else HighsQP)(lazy, options)
            if name in ("ipopt", "cyipopt"):
                from ..solvers.ipopt import CasadiIpopt, Cyipopt

                return (CasadiIpopt if name == "ipopt" else Cyipopt)(lazy, options)
            return WholeEngine(lazy, whole_solver(route, program.kind))

        return make

    check_solver(route.solver, program.kind)
    fallbacks = (
        ["ipopt", "highs"] if route.solver is None and name == "piqp" and not route.options else []
    )
    return WorkingSet(
        program,
        has_cuts,
        [engine(name, route.options), *(engine(other, {}) for other in fallbacks)],
    )
