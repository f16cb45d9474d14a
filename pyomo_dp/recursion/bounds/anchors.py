"""The nodes that no path chooses: those that give the others a hull to lie in.

A next state outside the hull of the nodes has no weights, so it is priced at infinity, and the
stage must steer into the hull at its own cost. That keeps the upper bound true with any nodes at
all. The anchors are there to make it finite. With a few states they are the corners of the box.
With many they are a simplex at the dearest corner, which is the one that a stage can most often
reach, by spilling, selling or idling.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ...algebra.polynomial import degree, polynomials
from ...backends.futures import Cuts
from ...common.arrays import Floats, Mask
from ...execution.run import Run
from ...grids import Grid, Nodes
from ...stage.model import Stage
from ..backward import backward_induction
from ..edges.follow import Edges
from ..edges.lasting import lasting_tables
from ..failures import NoFeasibleNode
from ..problem import Problem
from ..reach import states_at, whole_box
from ..start import bounds_of, reach_from
from ..terminal import TerminalTerm
from .bracket import Bracket, has_few_states

# Up to here the corners are added once they can be afforded, so that every state has a value.
# Beyond, that is done only if the start has none after so many rounds.
MOST_STATES_WITH_CORNERS, _PATIENCE = 10, 4


class Anchors:
    def __init__(self, bracket: Bracket, start: tuple[Floats, int] | None) -> None:
        self._bracket, self._problem, self._start = bracket, bracket.problem, start
        self.are_laid = self._has_unsteered = False
        self._has_corners = has_few_states(self._problem)

    def lay(self, grids: Sequence[Grid] | None) -> None:
        """Give the bracket its first nodes: the `grids`, if any were asked for."""
        problem, bracket = self._problem, self._bracket
        if has_few_states(problem):
            grids = grids or [whole_box(problem, t) for t in range(len(bracket.tables))]
            nodes = _with_edges(problem, grids, bracket.run.inner())
            bracket.add({t: own.points() for t, own in enumerate(nodes)})
        elif grids:
            bracket.add({t: own.points() for t, own in enumerate(grids)})
        else:
            bracket.add(_simplices(problem, bracket.cuts))
        if self._start:
            bracket.add({0: self._start[0][None]})
        if problem.terminal and (landmarks := problem.terminal.landmarks()) is not None:
            bracket.add({len(problem): landmarks})
        self.are_laid = True

    def widen(self, spare: float, blind_rounds: int) -> None:
        """Add at most so many nodes, after so many rounds that gave no upper bound."""
        if self._has_corners:
            return
        problem, bracket = self._problem, self._bracket
        count, states = len(bracket.tables), len(states_at(problem, 0))
        most_axes = math.log2(spare / count)
        if states <= most_axes and (
            states <= MOST_STATES_WITH_CORNERS or blind_rounds >= _PATIENCE
        ):
            bracket.add({t: whole_box(problem, t).points() for t in range(count)})
            self._has_corners = True
        elif blind_rounds and self._start and not self._has_unsteered:
            axes = np.any([_unsteered(stage) for stage in set(problem.stages)], axis=0)
            if 0 < axes.sum() <= most_axes:
                bracket.add(_unsteered_corners(problem, bracket.cuts, self._start[0], axes))
                self._has_unsteered = True


def _with_edges(problem: Problem, grids: Sequence[Grid], run: Run) -> Sequence[Nodes]:
    """The grids, with the edge of the feasible states."""
    if _corners_are_feasible(problem, run):
        return grids
    try:
        if problem.endless:
            return [table.nodes for table in lasting_tables(Edges(problem, run), grids)]
        return [table.nodes for table in backward_induction(problem, grids, run).tables]
    except NoFeasibleNode:
        return grids  # its cuts will tell whether that is so, and why


def _corners_are_feasible(problem: Problem, run: Run) -> bool:
    """If they are, so is every state of a linear-convex problem."""
    if problem.terminal:
        corners = whole_box(problem, len(problem)).points()
        if np.isinf(problem.terminal.values(corners)).any():
            return False
    distinct = {
        (operator, states_at(problem, problem.after(t))): t
        for t, operator in enumerate(problem.operators)
    }
    for t in distinct.values():
        operator, ahead = problem.operators[t], whole_box(problem, problem.after(t))
        future = operator.free_future(ahead)
        sweep = run.sweep(operator, whole_box(problem, t), future, problem.labels[t])
        if np.isinf(sweep.values).any():
            return False
    return True


def _simplices(problem: Problem, cuts: Sequence[Cuts]) -> dict[int, Floats]:
    """For each table: the dearest corner, its neighbours, and the cheapest."""
    is_high, found = _rises(cuts), {}
    for t in range(len(cuts)):
        lower, upper = bounds_of(states_at(problem, t))
        if t == len(problem) and _has_affine_terminal(problem):
            # Weights match it exactly, so a simplex round the whole box loses nothing.
            found[t] = np.vstack([lower, lower + len(lower) * np.diag(upper - lower)])
        else:
            sides = np.vstack([is_high, is_high ^ np.eye(len(lower), dtype=bool), ~is_high])
            found[t] = np.where(sides, upper, lower)
    return found


def _unsteered_corners(
    problem: Problem, cuts: Sequence[Cuts], start: Floats, axes: Mask
) -> dict[int, Floats]:
    """For each table, the corners of what the start can reach along these axes. The other states
    are at their dearest."""
    is_high, found = _rises(cuts), {}
    boxes = reach_from(problem.stages, problem.endless, np.array([start, start])).boxes
    for t, reach in enumerate(boxes):
        lower, upper = bounds_of(states_at(problem, t))
        ends = np.where(axes, reach, np.where(is_high, upper, lower))
        found[t] = Grid(tuple(map(np.unique, ends.T))).points()
    return found


def _unsteered(stage: Stage) -> Mask:
    """The states, such as inflows that are remembered, whose next value no action can move."""
    decisions = {variable.name for variable in stage.decisions}
    used = (row.body.symbols & decisions for row in stage.constraints if row.is_equality)
    settled = {name for names in used if len(names) == 1 for name in names}
    return np.array([after.name in settled for after in stage.next_states])


def _rises(cuts: Sequence[Cuts]) -> Mask:
    """Along which states the cost to go rises, on the whole."""
    slopes = [own.points[:, :-1].mean(axis=0) for own in cuts if len(own.points)]
    return np.sum(slopes, axis=0) > 0


def _has_affine_terminal(problem: Problem) -> bool:
    terminal, names = problem.terminal, set(problem.stages[-1].state_names)
    return isinstance(terminal, TerminalTerm) and degree(*polynomials([terminal.cost], names)) <= 1
