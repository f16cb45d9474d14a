"""Move states that miss the feasible ones by a solver's tolerance back onto the edge."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...algebra.term import add, call, symbol
from ...backends.futures import NodeValues
from ...common.arrays import Floats, Ints
from ...grids import Grid, rounding
from ...stage.model import Stage, Variable, internal
from ..bellman import Bellman, Extra
from ..cutting.solved import SolvedByCuts
from ..operators import convex_operator
from ..reach import states_at
from ..solved import Solved
from .convex import outline
from .ticks import snapped

_SOLVER_SLIP = 1e-6  # of the nodes' range


def onto_the_edge(solved: Solved, t: int, states: Floats, memories: Ints) -> Floats:
    """States that are further off stay as they are."""
    if isinstance(solved, SolvedByCuts):
        return states + _SOLVER_SLIP * (solved.inside(t) - states)
    table = solved.tables[t]
    if solved.problem.method == "local":
        assert isinstance(table.nodes, Grid)
        columns = zip(states.T, table.nodes.axes, strict=True)
        return np.column_stack([snapped(own, ticks, _SOLVER_SLIP) for own, ticks in columns])
    lower, upper = table.nodes.lower, table.nodes.upper
    operator = _projection(states_at(solved.problem, t), np.where(upper > lower, upper - lower, 1))
    hull, nearest = outline(table), states.copy()
    for memory in np.unique(memories).tolist():
        rows, future = memories == memory, NodeValues(hull.nodes, hull.values[[memory]])
        nearest[rows] = operator.apply(states[rows], future, t, Extra.PATHS).next_states[:, 0]
    is_near = np.abs(nearest - states) <= rounding(lower, upper, _SOLVER_SLIP)
    return np.where(is_near.all(axis=1, keepdims=True), nearest, states)


def _projection(states: tuple[Variable, ...], spans: Floats) -> Bellman:
    """Its next state is the feasible one that is nearest to the state."""
    nearest = tuple(replace(state, **internal("nearest", state.name)) for state in states)
    distance = add(
        call("abs", (symbol(after.name) - symbol(state.name)) / span)
        for state, after, span in zip(states, nearest, spans.tolist(), strict=True)
    )
    bare = Stage(states, nearest, (), (), (), distance)
    return convex_operator(bare)
