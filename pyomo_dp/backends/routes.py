"""Choose how a stage is solved."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from ..algebra.term import COMPARISONS, walk
from ..common import limits
from ..common.arrays import Floats
from ..common.errors import ModelError, listing
from ..modelling.risk import CVaR
from ..solvers.registry import DEFAULT, TAKES, check_solver
from ..solvers.through_pyomo import solver_name
from ..stage.model import Stage
from ..transformations.absolute import without_abs
from ..transformations.explicit import make_explicit
from ..transformations.formulate import Layout, formulate
from ..transformations.program import Program

WEIGHTS, CELLS, ENUMERATION, SEARCH = "weights", "cells", "enumeration", "search"
WORTH_COMPILING = 5000  # LPs; HiGHS solves this many while Numba loads
JUMPS = (*COMPARISONS, "if", "floor", "ceil")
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
    def is_search(self) -> bool:
        """Whether the optimum is only looked for, and not proven."""
        return self.way == SEARCH

    @property
    def uses_pyomo(self) -> bool:
        return self.solver not in (None, *TAKES)

    @property
    def suits_threads(self) -> bool:
        """Whether the work is in compiled loops, which release the interpreter's lock."""
        return self.way in (ENUMERATION, SEARCH) or (self.may_compile and self.effort < 1e-4)

    def __str__(self) -> str:
        if self.way in (ENUMERATION, SEARCH):
            return f"{self.way}, compiled ({self.reason})"
        name = DEFAULT.get(self.kind, "scip") if self.solver is None else solver_name(self.solver)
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
    jump = first_of(program, JUMPS if method == "local" else (*JUMPS, "abs"))
    if method == "local":
        reason = (
            "a solver is named"
            if solver is not None
            else "the risk ties the observed outcomes together"
        )
        if solver is None and len(layout.leaves) == 1:
            way, reason, trials = _without_solver(stage, layout, risk, route, bool(jump))
            if way != CELLS and not options:
                effort = 1e-7 + 4e-9 * len(stage.states) ** 3 * trials * layout.leaves[0]
                return replace(route, way=way, reason=reason, effort=effort)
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
        return CELLS, f"enumeration needs a formula for '{explicit.rpartition('].')[2]}'", 0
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


def first_of(program: Program, operations: Sequence[str]) -> str:
    for term in walk([program.objective, *(row.body for row in program.rows)]):
        if term.op in operations:
            deciding = term.args[0] if term.op == "if" else term
            if not deciding.symbols.isdisjoint(program.columns):
                return re.sub(r"#(\w+\[\d+\]\.)?|@\d+", "", str(term))
    return ""
