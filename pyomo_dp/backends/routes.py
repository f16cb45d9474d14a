"""Choose how a stage is solved, and build the back end for that choice."""

from __future__ import annotations

import importlib
import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .. import limits
from ..algebra.term import COMPARISONS, walk
from ..arrays import Floats, Ints
from ..errors import ModelError, SolverError, listing
from ..risk import CVaR
from ..stage.model import Stage
from ..transformations.absolute import without_abs
from ..transformations.convex import with_walls
from ..transformations.explicit import Explicit, make_explicit
from ..transformations.formulate import Layout, formulate
from ..transformations.program import Program
from .base import Answers, Backend
from .cells import ActionSweep, BinaryCells, SecondOpinion
from .highs import HighsLP, Session
from .lazy import LazyProgram
from .through_pyomo import ThroughPyomo, open_solver, solver_name
from .whole import HighsMILP, WholeEngine, WholeSolver
from .working_set import Engine, WorkingSet

WEIGHTS, CELLS, ENUMERATION, SEARCH = "weights", "cells", "enumeration", "search"
# The kinds of program that each built-in solver takes, the preferred solver first.
_TAKES = {
    "highs": ("LP", "QP", "MILP"),
    "piqp": ("LP", "QP"),
    "ipopt": ("LP", "QP", "NLP"),
    "cyipopt": ("LP", "QP", "NLP"),
    "scip": ("LP", "QP", "NLP", "MILP", "MIQP", "MINLP"),
}
_LINEAR_ONLY = ("glpk", "cbc", "appsi_cbc", "appsi_highs")
_MODULES = {"highs": "highspy", "ipopt": "casadi", "scip": "pyscipopt"}
_DEFAULT = {"LP": "highs", "QP": "piqp", "NLP": "ipopt", "MILP": "highs"}
WORTH_COMPILING = 5000  # LPs; HiGHS solves this many while Numba loads
_JUMPS = (*COMPARISONS, "if", "floor", "ceil")
_CHEAPER_THAN_A_SOLVER = {"MILP": 300_000, "MIQP": 5_000_000, "MINLP": 5_000_000}  # evaluations


@dataclass(frozen=True, eq=False)
class Route:
    """`kind` is that of the program which a solver gets. `busy` says that there will be enough
    programs to repay loading compiled code, however small each batch. `effort` is a rough guess
    at the seconds that one program takes."""

    way: str
    kind: str
    reason: str = ""
    solver: Any = None
    options: Mapping[str, Any] = field(default_factory=dict)
    actions: Mapping[str, Floats] = field(default_factory=dict)
    busy: bool = False
    effort: float = 0.0

    @property
    def may_compile(self) -> bool:
        return self.way == WEIGHTS and self.solver is None and not self.options

    @property
    def uses_pyomo(self) -> bool:
        return self.solver not in (None, *_TAKES)

    @property
    def suits_threads(self) -> bool:
        """Whether the work is in compiled loops, which release the interpreter's lock."""
        return self.way in (ENUMERATION, SEARCH) or (self.may_compile and self.effort < 1e-4)

    def __str__(self) -> str:
        if self.way in (ENUMERATION, SEARCH):
            return f"{self.way}, compiled ({self.reason})"
        name = _DEFAULT.get(self.kind, "scip") if self.solver is None else solver_name(self.solver)
        name = {"highs": "HiGHS", "piqp": "PIQP", "ipopt": "Ipopt", "scip": "SCIP"}.get(name, name)
        return f"{self.kind} by {name}" + (f" ({self.reason})" if self.reason else "")


def choose(
    stage: Stage,
    method: str,
    layout: Layout,
    risk: CVaR | None,
    solver: Any,
    options: Mapping[str, Any],
    actions: Mapping[str, Floats],
) -> Route:
    """The cheapest sound way. `layout` is that of the stage's largest program."""
    if len(layout.leaves) > 1 and actions:
        raise ModelError(
            "actions= cannot be combined with risk= over both observed and unobserved noise, since "
            "the tail ties the observed outcomes together. Leave out actions=, to use a solver."
        )
    program = formulate(without_abs(stage), replace(layout, given=tuple(actions)), 1.0, risk)
    kind = program.kind if method == "convex" else "MI" + program.kind.removeprefix("MI")
    route = Route(WEIGHTS if method == "convex" else CELLS, kind, "", solver, options, actions)
    jump = _first_of(program, _JUMPS if method == "local" else (*_JUMPS, "abs"))
    if method == "local":
        reason = (
            "a solver is named"
            if solver is not None
            else "the risk ties the observed outcomes together"
        )
        if solver is None and len(layout.leaves) == 1:
            way, reason, trials = _without_solver(stage, layout, risk, route, bool(jump))
            if way != CELLS and not options:
                return replace(
                    route,
                    way=way,
                    reason=reason,
                    effort=1e-7 + 4e-9 * len(stage.states) ** 3 * trials * layout.leaves[0],
                )
            reason = reason if way == CELLS else "solver_options are given"
        route = replace(route, reason=reason)
    if jump and not route.uses_pyomo:
        raise ModelError(
            f"{jump} is not smooth in the decisions, and no built-in solver takes it"
            f"{f' (one is needed: {route.reason})' if route.reason else ''}. Write it with binary "
            f"variables{', or list its actions in actions=' * (len(layout.leaves) == 1)}."
        )
    check_solver(solver, kind)
    return replace(route, effort=_effort(route, program))


def _effort(route: Route, program: Program) -> float:
    links = len(program.leaves) * (len(program.states) + 2)
    rows, columns = len(program.rows) + links, len(program.variables) + 2 * links
    if route.may_compile and route.kind == "LP" and rows * (rows + columns) < 60_000:
        return 1e-6 + 5e-9 * rows * (rows + columns)
    fixed = {"LP": 1e-4, "QP": 3e-4, "NLP": 1e-2, "MILP": 5e-3}.get(route.kind, 0.1)
    if route.solver not in (None, "highs", "piqp"):
        fixed = max(fixed, 2e-2)
    return fixed * (1 + (rows + columns) / 200) * math.prod(map(len, route.actions.values()))


def _without_solver(
    stage: Stage, layout: Layout, risk: CVaR | None, route: Route, jumps: bool
) -> tuple[str, str, int]:
    """The way, the reason, and how many actions it tries at each state."""
    explicit = make_explicit(formulate(stage, layout, 1.0, risk), stage, route.actions)
    if isinstance(explicit, str):
        return (
            CELLS,
            f"enumeration needs a formula for '{explicit.rpartition('].')[2]}'",
            0,
        )
    count = math.prod(
        len(route.actions[v.name]) if v.name in route.actions else int(v.upper - v.lower) + 1
        for v in explicit.free
        if v.integer or v.name in route.actions
    )
    loose = {v.name for v in explicit.free if not v.integer and v.name not in route.actions}
    if not loose:
        dear = count * layout.leaves[0] > _CHEAPER_THAN_A_SOLVER[route.kind]
        if dear and not jumps and not route.actions:
            return CELLS, f"{count:,} combinations of actions would take longer to enumerate", 0
        limits.check(count, limits.CANDIDATES, "Combinations of actions", "List fewer in actions=.")
        return (
            ENUMERATION,
            f"{count:,} combinations of actions, and all else follows from them",
            count,
        )
    names = listing(sorted(loose))
    if route.actions or route.kind == "MILP":
        return CELLS, f"a solver finds the continuous {names} exactly", 0
    if any(row.is_equality and row.body.symbols & loose for row in explicit.checks):
        return CELLS, f"an equality binds the continuous {names}", 0
    if len(loose) > 2 or count * 30 ** len(loose) > 100_000:
        return CELLS, "there are too many actions to search", 0
    return (
        SEARCH,
        f"nonlinear, with only {names} continuous; solver='scip' would prove the optimum",
        count * 300 * 30 ** (len(loose) - 1),
    )


def _first_of(program: Program, operations: Sequence[str]) -> str:
    for term in walk([program.objective, *(row.body for row in program.rows)]):
        if term.op in operations:
            deciding = term.args[0] if term.op == "if" else term
            if not deciding.symbols.isdisjoint(program.columns):
                return re.sub(r"#(\w+\[\d+\]\.)?|@\d+", "", str(term))
    return ""


def _is_installed(name: str) -> bool:
    if name not in _TAKES:
        return open_solver(name) is not None
    try:
        return bool(importlib.import_module(_MODULES.get(name, name)))
    except ImportError:
        return False


def suitable(kind: str) -> str:
    names = [name for name, kinds in _TAKES.items() if kind in kinds]
    names += ["glpk", "cbc"] * (kind in ("LP", "MILP"))
    return (
        f"Installed solvers that would do: {listing(repr(n) for n in names if _is_installed(n))}."
    )


def check_solver(solver: Any, kind: str) -> None:
    if solver is None:
        return
    name = solver_name(solver)
    if not (_is_installed(solver) if isinstance(solver, str) else open_solver(solver) is not None):
        raise SolverError(f"Solver {name!r} is unknown or not installed. {suitable(kind)}")
    takes = ("LP", "MILP") if name in _LINEAR_ONLY else _TAKES.get(name, (kind,))
    if kind not in takes:
        local = " It gives only local optima and cannot choose a cell." * ("ipopt" in name)
        raise SolverError(
            f"Solver {name!r} cannot take this stage's {kind}.{local} {suitable(kind)}"
        )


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
        if _first_of(program, _JUMPS):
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
        from .scip import Scip

        return Scip(route.options)
    return ThroughPyomo(route.solver, route.options, wants_duals=route.way == WEIGHTS)


def _enumeration(
    program: Program, stage: Stage, actions: Mapping[str, Floats], risk: CVaR | None
) -> Backend:
    from .enumeration import Enumeration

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
            from .resolver import resolve

            resolve(session, order, answers)


def _convex(route: Route, program: Program, has_cuts: bool) -> Backend:
    # Options are written for one solver, so keep to the stage's wherever it will do.
    usual = _DEFAULT[route.kind]
    name = usual if route.options and program.kind in _TAKES[usual] else _DEFAULT[program.kind]
    name = name if route.solver is None else route.solver
    if name == "highs" and program.kind == "LP":
        drive = _CompileWhenWorthIt(route.busy) if route.may_compile else None
        return HighsLP(program, has_cuts, route.options, drive)

    def engine(name: Any, options: Mapping[str, Any]) -> Callable[[LazyProgram], Engine]:
        def make(lazy: LazyProgram) -> Engine:
            if name in ("piqp", "highs"):
                from .quadratic import HighsQP, Piqp

                return (Piqp if name == "piqp" else HighsQP)(lazy, options)
            if name in ("ipopt", "cyipopt"):
                from .ipopt import CasadiIpopt, Cyipopt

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
