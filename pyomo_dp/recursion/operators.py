"""Give each stage its Bellman operator. Stages share what they can of it."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from ..backends import routes
from ..backends.compiled.loading import WORTH_COMPILING
from ..backends.route import Request, Route
from ..common.arrays import Floats
from ..modelling.risk import CVaR
from ..solvers.base import Options
from ..stage.model import Stage
from ..transformations.cases import Cases
from .bellman import Bellman, Shared
from .sharing import shares

if TYPE_CHECKING:
    from .problem import Problem


@dataclass(frozen=True, eq=False)
class _Router:
    """All that bears on a route but the stage itself. `nodes` is about how many will be solved."""

    cases: Cases
    method: str
    solver: Any
    options: Options
    actions: Mapping[str, Floats]
    nodes: float
    discount: float

    def route(self, stage: Stage) -> Route:
        largest = self.cases.largest
        request = Request(
            stage,
            self.method,
            largest.layout,
            self.discount,
            largest.risk,
            self.solver,
            self.options,
            self.actions,
        )
        busy = self.nodes * len(self.cases.all) >= WORTH_COMPILING
        return replace(routes.choose(request), busy=busy)


def build_operators(
    problem: Problem, method: str, solver: Any, options: Options
) -> tuple[Bellman, ...]:
    # Where the discounts differ, stages still share programs, and scale their next values.
    discount = problem.same_discount or 1.0
    all_cases = _cases_by_stage(problem)
    routers: dict[Hashable, _Router] = {}
    stages_of: dict[_Router, dict[Stage, None]] = {}
    router_of = []
    for t, cases in enumerate(all_cases):
        actions = problem.actions[t] if problem.actions and method == "local" else {}
        listed = tuple((name, values.tobytes()) for name, values in actions.items())
        if (key := (cases.largest.layout, cases.largest.risk, listed)) not in routers:
            routers[key] = _Router(cases, method, solver, options, actions, problem.size, discount)
        router_of.append(routers[key])
        stages_of.setdefault(routers[key], {})[problem.stages[t]] = None
    found = {own: shares(list(stages), discount, own.route) for own, stages in stages_of.items()}

    built: dict[Hashable, Bellman] = {}
    operators = []
    for t, (stage, cases) in enumerate(zip(problem.stages, all_cases, strict=True)):
        factor = problem.discounts[t]
        if (stage, cases, factor) not in built:
            programs, data = found[router_of[t]][stage]
            shared = Shared(programs, cases, data)
            built[stage, cases, factor] = Bellman(
                stage, problem.remembered(t), cases.risk, factor, programs.route, shared=shared
            )
        operators.append(built[stage, cases, factor])
    return tuple(operators)


def _cases_by_stage(problem: Problem) -> list[Cases]:
    """One object for all the stages whose programs split alike."""
    known: dict[Hashable, Cases] = {}
    found = []
    for t, (stage, risk) in enumerate(zip(problem.stages, problem.risks, strict=True)):
        remembered = problem.remembered(t)
        key = stage.outcomes.chances, risk, tuple(law.name for law in remembered)
        if key not in known:
            known[key] = Cases(stage.outcomes, remembered, risk)
        found.append(known[key])
    return found


def route_for(
    stage: Stage,
    method: str,
    risk: CVaR | None,
    solver: Any = None,
    options: Options | None = None,
    actions: Mapping[str, Floats] | None = None,
    nodes: float = 0,
    discount: float = 1.0,
) -> Route:
    """For a stage by itself, such as a variant of one of a problem's."""
    cases = Cases(stage.outcomes, (), risk)
    router = _Router(cases, method, solver, options or {}, actions or {}, nodes, discount)
    return router.route(stage)


def convex_operator(stage: Stage, nodes: float = 0) -> Bellman:
    """The plainest one: with no memory, no risk and no discount, and by the default solver."""
    return Bellman(stage, (), None, 1.0, route_for(stage, "convex", None, nodes=nodes))
