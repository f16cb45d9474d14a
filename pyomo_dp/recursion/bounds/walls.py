"""What can be learnt at an infeasible state, by letting the stage choose its state.

The distance to the feasible states is convex, so its tangent is a *wall*: an affine function that
is positive only where the state is infeasible. It keeps earlier stages away.
"""

from __future__ import annotations

import weakref
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from ...algebra.term import substitute, symbol
from ...backends.futures import Cuts
from ...common.arrays import Floats, Mask
from ...execution.run import Run
from ...grids import Scatter
from ...modelling.risk import CVaR
from ...numerics.formal import WIDE
from ...stage.model import Constraint, Stage, Variable, internal, substituted
from ..bellman import Bellman, Extra
from ..operators import route_for
from ..problem import Problem
from ..start import bounds_of
from ..terminal import box_walls, planes_through

_LEAST_DISTANCE = 1e-9  # of the States' ranges
_NEARLY = 0.99  # of a state's distance: a wall that shows so much of it needs no other
_PARALLEL = 1e-12  # the difference of two walls' slopes, as a share of their size
_RELAXED: weakref.WeakKeyDictionary[Bellman, dict[Hashable, Bellman]] = weakref.WeakKeyDictionary()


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
    """For each memory, the `known` walls and those that shut out these infeasible states."""
    box, level = bounds_of(operator.stage.states), future.level(with_walls=True)
    spans, found = np.ptp(box, axis=0), list(known)

    def ask(points: Floats, spans: Floats) -> Floats:
        """Add the points' walls, and return their distances. A point may be beyond many walls, and
        shows only the farthest. So it is moved onto that one and asked again, which is far cheaper
        than a pass and a new program for each."""
        relaxed = _elastic(operator, spans)
        distances: list[Floats] = []
        while len(points) and len(distances) < len(spans):
            sweep = run.sweep(relaxed, Scatter(points), level, label, Extra.SLOPES)
            distances.append(sweep.values.max(axis=1))
            moved = []
            for memory, own in enumerate(sweep.values.T):
                found[memory], rows = _joined(found[memory], points, own, sweep.slopes[:, memory])
                moved += [np.clip(_onto(found[memory], points[row], spans), *box) for row in rows]
            points = np.unique(np.reshape(moved, (-1, len(spans))), axis=0)
        return distances[0]

    # A range may be a formality, beside which a state seems to be no distance from feasible.
    while len(states := states[ask(states, spans) <= _LEAST_DISTANCE]):
        is_formal = spans >= WIDE * np.maximum(np.abs(states).max(axis=0), 1)
        if not is_formal.any():
            break
        spans = np.where(is_formal, spans / WIDE, spans)
    return tuple(found)


def _joined(
    known: Floats, states: Floats, distances: Floats, slopes: Floats
) -> tuple[Floats, list[int]]:
    """The known walls and the tangents that tell more, and the rows of those tangents."""
    if np.isinf(distances).any():
        return np.append(np.zeros(states.shape[1]), 1.0)[None], []
    walls, rows = planes_through(states, distances, slopes), []
    points = np.column_stack([states, np.ones(len(states))])
    wanted = (distances > _LEAST_DISTANCE) & np.isfinite(walls).all(axis=1)
    wanted &= (points @ known.T).max(axis=1, initial=0) < _NEARLY * distances
    while wanted.any():
        rows.append(farthest := int(np.where(wanted, distances, 0).argmax()))
        known = np.vstack([known[~_is_behind(known, walls[farthest])], walls[farthest]])
        wanted &= points @ known[-1] < _NEARLY * distances
        wanted[farthest] = False
    return known, rows


def _is_behind(walls: Floats, other: Floats) -> Mask:
    """Which of them are parallel to the other, and shut out less."""
    is_parallel = np.isclose(walls[:, :-1], other[:-1], rtol=_PARALLEL, atol=0).all(axis=1)
    return is_parallel & (walls[:, -1] < other[-1])


def _onto(walls: Floats, state: Floats, spans: Floats) -> Floats:
    """The state, moved onto each wall that it is beyond; the newest first."""
    for wall in walls[::-1]:
        slope, beyond = wall[:-1] * spans, wall[:-1] @ state + wall[-1]
        if beyond > 0 and slope.any():
            state = state - spans * slope * beyond / (slope @ slope)
    return state


def floors(operator: Bellman, state: Floats, future: Cuts, label: Hashable) -> Floats:
    """For each memory, a number below the value of every state. Any `state` will do."""
    built = _RELAXED.setdefault(operator, {})
    if None not in built:
        built[None] = _variant(operator, _freed(operator.stage), None)
    return built[None].apply(state[None], future, label).values[0]


def _elastic(operator: Bellman, spans: Floats) -> Bellman:
    """Its value is the distance to the feasible states: the longest move of any State, as a share
    of its span. The tangents of that are faces of the feasible states. Those of the sum of the
    moves are sums of faces, of which there are exponentially many."""
    built, key = _RELAXED.setdefault(operator, {}), spans.tobytes()
    if key not in built:
        stage, distance = _freed(operator.stage), Variable(lower=0, **internal("distance"))
        cost = symbol(distance.name)
        moves = [
            (symbol(_free(state).name) - symbol(state.name)) / (span or 1)
            for state, span in zip(stage.states, spans.tolist(), strict=True)
        ]
        rows = (
            Constraint(body=body, upper=0, **internal("move", number))
            for number, body in enumerate(side * move - cost for move in moves for side in (1, -1))
        )
        actions, constraints = (*stage.actions, distance), (*stage.constraints, *rows)
        stage = replace(stage, actions=actions, constraints=constraints, cost=cost)
        built[key] = _variant(operator, stage, CVaR(0))
    return built[key]


def _free(state: Variable) -> Variable:
    return replace(state, **internal("free", state.name))


def _freed(stage: Stage) -> Stage:
    """The stage with its state chosen freely."""
    moved = {state.name: symbol(_free(state).name) for state in stage.states}
    return replace(
        stage,
        actions=(*stage.actions, *map(_free, stage.states)),
        constraints=tuple(substituted(stage.constraints, moved)),
        cost=substitute([stage.cost], moved)[0],
    )


def _variant(operator: Bellman, stage: Stage, risk: CVaR | None) -> Bellman:
    route = route_for(stage, "convex", None)
    return Bellman(stage, operator.remembered, None, operator.discount, route, risk)
