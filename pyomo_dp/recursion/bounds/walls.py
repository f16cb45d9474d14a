"""What can be learnt at an infeasible state, by letting the stage choose its state.

The distance to the feasible states is convex, so its tangent is a *wall*: an affine function that
is positive only where the state is infeasible. It keeps earlier stages away.
"""

from __future__ import annotations

import weakref
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from ...algebra.term import add, call, substitute, symbol
from ...backends.futures import Cuts
from ...common.arrays import Floats
from ...execution.run import Run
from ...grids import Scatter
from ...modelling.risk import CVaR
from ...stage.model import internal, substituted
from ..bellman import Bellman, Extra
from ..operators import route_for
from ..problem import Problem
from ..terminal import box_walls, planes_through

_LEAST_DISTANCE = 1e-9  # of the States' ranges
_NEARLY = 0.99  # of a state's distance: a wall that shows so much of it needs no other
_RELAXED: weakref.WeakKeyDictionary[Bellman, dict[bool, Bellman]] = weakref.WeakKeyDictionary()


def own_bounds(problem: Problem, t: int) -> Floats:
    """Walls for those bounds of the States that the stage before could overstep."""
    own, before = (
        np.array([variable.bounds for variable in variables]).T
        for variables in (problem.stages[t].states, problem.stages[t - 1].next_states)
    )
    return box_walls(*own)[np.concatenate([before[1] > own[1], before[0] < own[0]])]


def more_walls(
    operator: Bellman,
    states: Floats,
    future: Cuts,
    known: Sequence[Floats],
    run: Run,
    label: Hashable,
) -> tuple[Floats, ...]:
    """For each memory, the `known` walls and those that shut out these states."""
    level = future.level(with_walls=True)
    sweep = run.sweep(_relaxed(operator, elastic=True), Scatter(states), level, label, Extra.SLOPES)
    found = []
    for own, distances, slopes in zip(
        known, sweep.values.T, sweep.slopes.swapaxes(0, 1), strict=True
    ):
        if np.isinf(distances).any():
            found.append(np.append(np.zeros(states.shape[1]), 1.0)[None])
            continue
        walls = planes_through(states, distances, slopes)
        wanted = (distances > _LEAST_DISTANCE) & np.isfinite(walls).all(axis=1)
        points = np.column_stack([states, np.ones(len(states))])
        wanted &= (points @ own.T).max(axis=1, initial=0) < _NEARLY * distances
        while wanted.any():
            farthest = np.where(wanted, distances, 0).argmax()
            own = np.vstack([own, walls[farthest]])
            wanted &= points @ own[-1] < _NEARLY * distances
            wanted[farthest] = False
        found.append(own)
    return tuple(found)


def floors(operator: Bellman, state: Floats, future: Cuts, label: Hashable) -> Floats:
    """For each memory, a number below the value of every state. Any `state` will do."""
    return _relaxed(operator, elastic=False).apply(state[None], future, label).values[0]


def _relaxed(operator: Bellman, elastic: bool) -> Bellman:
    """The stage with its state chosen freely; if `elastic`, costing only how far that moves it."""
    built = _RELAXED.setdefault(operator, {})
    if elastic not in built:
        stage = operator.stage
        free = [replace(state, **internal("free", state.name)) for state in stage.states]
        moved = {
            state.name: symbol(own.name) for state, own in zip(stage.states, free, strict=True)
        }
        distance = add(
            call("abs", moved[state.name] - symbol(state.name)) / (state.upper - state.lower or 1)
            for state in stage.states
        )
        stage = replace(
            stage,
            actions=(*stage.actions, *free),
            constraints=tuple(substituted(stage.constraints, moved)),
            cost=distance if elastic else substitute([stage.cost], moved)[0],
        )
        route, worst = route_for(stage, "convex", None), CVaR(0) if elastic else None
        built[elastic] = Bellman(stage, operator.remembered, None, operator.discount, route, worst)
    return built[elastic]
