"""Variants of a stage whose value says how far a state is from being feasible.

Each takes its state in the unit box, as (state - lower) / (upper - lower), so that distances and
slopes are free of the user's units.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from ...algebra.intervals import Interval
from ...algebra.term import ZERO, Term, add, symbol
from ...common.arrays import Floats
from ...common.errors import ModelError, SolverError
from ...modelling.risk import CVaR
from ...stage.dependence import dependence
from ...stage.family import Template
from ...stage.model import Constraint, Stage, Variable, internal, substituted
from ...transformations.cases import Cases
from ..bellman import Bellman, Shared
from ..conditions import Conditions, conditions, continuous
from ..operators import route_for
from ..programs import Programs
from .step import Step

# An open edge, as where a logarithm's argument is zero, has no last feasible state. Nodes keep
# this share of the argument's range away from it.
_OPEN_MARGIN = 1e-6
_KEPT_VARIANTS = 256  # enough for a cycle of weeks; a long horizon must not keep them all
_WORST_OUTCOME = CVaR(0)


class Variants:
    """Builds each variant once, for all the stages that share a template. For a `proof`, no
    feasible state may be left out."""

    def __init__(self, size: float = 0, proof: bool = False) -> None:
        self._size, margin = size, 0.0 if proof else _OPEN_MARGIN
        self._conditions = lru_cache(_KEPT_VARIANTS)(partial(_sure_conditions, margin=margin))
        self._distance = lru_cache(_KEPT_VARIANTS)(self._new_distance)
        self._advance = lru_cache(_KEPT_VARIANTS)(self._new_advance)
        self._cases = lru_cache(_KEPT_VARIANTS)(partial(Cases, risk=None))
        self._is_faithful: dict[Stage, bool] = {}

    def conditions(self, step: Step) -> Conditions:
        return self._conditions(self._written(step).stage)

    def distance(self, step: Step, lower: Floats, upper: Floats, linear: bool) -> Bellman:
        """The 1-norm to the states that meet the convex conditions, or only the `linear` ones, in
        the outcome that is worst. It is convex, so its tangents are cuts."""
        box = tuple(zip(lower.tolist(), upper.tolist(), strict=True))
        return self._operator(step, self._distance(self._written(step).stage, box, linear))

    def advance(self, step: Step, axis: int, ends: Interval, direction: int) -> Bellman | None:
        """`direction` times the first feasible coordinate from the state on, along one axis, in
        the outcome that needs the longest way. Only that axis is in the unit box. None if no route
        takes the stage with that state left free."""
        if may_lose_outcomes(step.stage):
            return None
        actions = tuple((name, tuple(own.tolist())) for name, own in step.actions.items())
        programs = self._advance(self._written(step).stage, axis, ends, direction, actions)
        return None if programs is None else self._operator(step, programs)

    def _written(self, step: Step) -> Template:
        """The template, unless less can be proven of it than of a stage that it stands for."""
        if step.template is None:
            return Template(step.stage, np.empty(0))
        stage = step.template.stage
        if stage not in self._is_faithful:
            shared, own = self._conditions(stage), self._conditions(step.stage)
            self._is_faithful[stage] = not shared.has_open_edge and _losses(shared) == _losses(own)
        return step.template if self._is_faithful[stage] else Template(step.stage, np.empty(0))

    def _operator(self, step: Step, programs: Programs) -> Bellman:
        cases = self._cases(step.stage.outcomes, step.remembered)
        shared = Shared(programs, cases, self._written(step).data)
        route = programs.route
        return Bellman(step.stage, step.remembered, None, 1.0, route, _WORST_OUTCOME, shared)

    def _new_advance(
        self,
        stage: Stage,
        axis: int,
        ends: Interval,
        direction: int,
        actions: tuple[tuple[str, tuple[float, ...]], ...],
    ) -> Programs | None:
        stage = _advance_stage(stage, self._conditions(stage), axis, ends, direction)
        listed = {name: np.array(own) for name, own in actions}
        try:
            route = route_for(stage, "local", None, actions=listed, nodes=self._size)
            if route.is_search:
                route = route_for(stage, "local", None, "scip", actions=listed)
        except (ModelError, SolverError):
            return None
        return Programs(stage, 1.0, route)

    def _new_distance(self, stage: Stage, box: tuple[Interval, ...], linear: bool) -> Programs:
        own = self._conditions(stage)
        relaxed = replace(
            stage,
            states=continuous(stage.states),
            next_states=continuous(stage.next_states),
            actions=continuous(stage.actions),
            recourse=continuous(stage.recourse),
            constraints=own.linear if linear else own.convex,
            turns={},
        )
        relaxed, moves = _with_free_states(relaxed, dict(enumerate(box)))
        sizes = [Variable(lower=0, **internal("distance", axis)) for axis in range(len(box))]
        rows = [
            Constraint(body=symbol(size.name) + sign * move, lower=0, **internal(side, size.index))
            for size, move in zip(sizes, moves, strict=True)
            for side, sign in (("distance_above", -1), ("distance_below", 1))
        ]
        relaxed = _extended(relaxed, sizes, rows)
        relaxed = replace(relaxed, cost=add(symbol(size.name) for size in sizes))
        return Programs(relaxed, 1.0, route_for(relaxed, "convex", None, nodes=self._size))


def may_lose_outcomes(stage: Stage) -> bool:
    """If so, its rows need not hold for every outcome, and no variant says where it is feasible."""
    return bool(stage.probabilities) and dependence(stage).may_vanish


def _sure_conditions(stage: Stage, margin: float) -> Conditions:
    found = conditions(stage, margin)
    return (
        replace(found, convex=(), linear=(), is_convex=False) if may_lose_outcomes(stage) else found
    )


def _losses(own: Conditions) -> tuple[bool, int, int]:
    """What keeps the feasible states from being a polytope."""
    return own.is_convex, len(own.rows) - len(own.convex), len(own.rows) - len(own.linear)


def _advance_stage(
    stage: Stage, own: Conditions, axis: int, ends: Interval, direction: int
) -> Stage:
    free, [move] = _with_free_states(replace(stage, constraints=own.rows), {axis: ends})
    onwards = Constraint(body=direction * move, lower=0, **internal("onwards"))
    reached = move + symbol(stage.states[axis].name)
    return replace(_extended(free, [], [onwards]), cost=direction * reached)


def _with_free_states(stage: Stage, box: Mapping[int, Interval]) -> tuple[Stage, list[Term]]:
    """The stage without its cost, and with these states chosen freely within their intervals;
    and how far each then is from the state that is given."""
    states, free, moves, chosen = list(stage.states), [], [], {}
    for axis, (lower, upper) in box.items():
        name = states[axis].name
        states[axis] = replace(states[axis], lower=0.0, upper=1.0)
        free.append(Variable(lower=0, upper=float(upper > lower), **internal("free", name)))
        chosen[name] = lower + (upper - lower) * symbol(free[-1].name)
        moves.append(symbol(free[-1].name) - symbol(name))
    rows = tuple(substituted(stage.constraints, chosen))
    stage = replace(stage, states=tuple(states), constraints=rows, cost=ZERO, probabilities={})
    return _extended(stage, free, []), moves


def _extended(stage: Stage, variables: Sequence[Variable], rows: Sequence[Constraint]) -> Stage:
    stage = replace(stage, constraints=(*stage.constraints, *rows))
    if stage.actions:
        return replace(stage, actions=(*stage.actions, *variables))
    # A first action would tie the unobserved outcomes into one large program.
    return replace(stage, recourse=(*stage.recourse, *variables))
