"""Variants of a stage whose value says how far a state is from being feasible.

Each takes its state in the unit box, as (state - lower) / (upper - lower), so that distances and
slopes are free of the user's units.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, partial

from ...algebra.intervals import Interval
from ...algebra.term import ZERO, Term, add, symbol
from ...common.arrays import Floats
from ...modelling.laws import Law
from ...modelling.risk import CVaR
from ...stage.model import Constraint, Stage, Variable, internal, substituted
from ..bellman import Bellman
from ..conditions import Conditions, conditions, continuous
from ..problem import route_for
from .step import Step

# An open edge, as where a logarithm's argument is zero, has no last feasible state. Nodes keep
# this share of the argument's range away from it.
_OPEN_MARGIN = 1e-6
_KEPT_VARIANTS = 256  # enough for a cycle of weeks; a long horizon must not keep them all
_WORST_OUTCOME = CVaR(0)


class Variants:
    """Builds each variant once. For a `proof`, no feasible state may be left out."""

    def __init__(self, size: float = 0, proof: bool = False) -> None:
        self._size, margin = size, 0.0 if proof else _OPEN_MARGIN
        self.conditions = lru_cache(_KEPT_VARIANTS)(partial(conditions, margin=margin))
        self._distance = lru_cache(_KEPT_VARIANTS)(self._new_distance)
        self._advance = lru_cache(_KEPT_VARIANTS)(_advance_stage)

    def distance(self, step: Step, lower: Floats, upper: Floats, linear: bool) -> Bellman:
        """The 1-norm to the states that meet the convex conditions, or only the `linear` ones, in
        the outcome that is worst. It is convex, so its tangents are cuts."""
        box = tuple(zip(lower.tolist(), upper.tolist(), strict=True))
        return self._distance(step.stage, step.remembered, box, linear)

    def advance(self, step: Step, axis: int, ends: Interval, direction: int) -> Bellman:
        """`direction` times the first feasible coordinate from the state on, along one axis, in
        the outcome that needs the longest way. Only that axis is in the unit box."""
        stage = self._advance(step.stage, self.conditions(step.stage), axis, ends, direction)
        route = route_for(stage, "local", None, actions=step.actions)
        if route.is_search:
            route = route_for(stage, "local", None, "scip", actions=step.actions)
        return Bellman(stage, step.remembered, None, 1.0, route, _WORST_OUTCOME)

    def _new_distance(
        self, stage: Stage, remembered: tuple[Law, ...], box: tuple[Interval, ...], linear: bool
    ) -> Bellman:
        own = self.conditions(stage)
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
        route = route_for(relaxed, "convex", None, nodes=self._size)
        return Bellman(relaxed, remembered, None, 1.0, route, _WORST_OUTCOME)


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
    stage = replace(stage, states=tuple(states), constraints=rows, cost=ZERO)
    return _extended(stage, free, []), moves


def _extended(stage: Stage, variables: Sequence[Variable], rows: Sequence[Constraint]) -> Stage:
    stage = replace(stage, constraints=(*stage.constraints, *rows))
    if stage.actions:
        return replace(stage, actions=(*stage.actions, *variables))
    # A first action would tie the unobserved outcomes into one large program.
    return replace(stage, recourse=(*stage.recourse, *variables))
