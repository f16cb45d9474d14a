"""Nodes above a linear-convex problem's values and cuts below them, for every stage.

Each update replaces tables by others that are as true, so the bracket holds at every moment, and
the work on it can stop anywhere. A new node gets its cut at once, but waits for its value: that is
felt at the start only once all the nodes before it have been solved again.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from ...backends.futures import Cuts, NodeValues
from ...common.arrays import Floats
from ...common.distinct import distinct_rows
from ...execution.run import Run
from ...grids import Scatter
from ..cutting.engine import CuttingPlanes
from ..endless import fixed_point
from ..failures import NoFeasibleNode
from ..problem import Problem
from ..reach import states_at
from ..start import bounds_of
from .cuts import lower_bounds

# Up to here a refinement begins with the corners and the edge of the feasible states. Beyond, its
# own cuts find what it needs sooner.
_FEW_STATES = 4


def has_few_states(problem: Problem) -> bool:
    return len(states_at(problem, 0)) <= _FEW_STATES


class Bracket:
    """`waiting` has, for each table, the nodes that are new or are due to be solved again."""

    def __init__(self, problem: Problem, run: Run, start: tuple[Floats, int] | None) -> None:
        self.problem, self.run = problem, run
        state, memory = start or (bounds_of(states_at(problem, 0)).mean(axis=0), 0)
        self.engine = CuttingPlanes(problem, run, (state, memory))
        self._nowhere = np.empty((0, len(state)))
        self.tables = [
            NodeValues(Scatter(self._nowhere), np.empty((len(own.planes), 0))) for own in self.cuts
        ]
        self.waiting = [self._nowhere] * len(self.tables)

    @property
    def cuts(self) -> list[Cuts]:
        return self.engine.cuts

    @property
    def is_solved(self) -> bool:
        return not any(map(len, self.waiting))

    @property
    def size(self) -> int:
        """How many nodes there are, with those that wait."""
        return sum(len(self._all_nodes(t)) for t in range(len(self.tables)))

    def add(self, states: Mapping[int, Floats]) -> None:
        """Make these states nodes, by stage."""
        for t, own in states.items():
            self.waiting[t] = _distinct(np.vstack([self.waiting[t], own]))

    def cut(self, states: Mapping[int, Floats]) -> None:
        for t in sorted(states, reverse=True):
            if len(states[t]):
                self.engine.cut(t, states[t])

    def lower(self, t: int, states: Floats) -> Floats:
        """(memories, states): the highest cut."""
        cuts = self.cuts[t]
        return np.array([cuts.at(memory, states) for memory in range(len(cuts.planes))])

    def solve_all(self) -> None:
        nodes = [self._all_nodes(t) for t in range(len(self.tables))]
        self._solve(nodes)

    def solve_waiting(self) -> None:
        """The others keep their values, which are true, though they may have become too high."""
        assert not self.problem.endless
        self._solve([self._all_nodes(0), *self.waiting[1:]])

    def _all_nodes(self, t: int) -> Floats:
        known, waiting = self.tables[t].nodes.points(), self.waiting[t]
        return _distinct(np.vstack([known, waiting])) if len(waiting) else known

    def _solve(self, nodes: Sequence[Floats]) -> None:
        self.tables = self._round_the_cycle(nodes) if self.problem.endless else self._back(nodes)
        self.waiting = [self._nowhere] * len(self.tables)

    def _back(self, nodes: Sequence[Floats]) -> list[NodeValues]:
        problem, tables = self.problem, list(self.tables)
        assert problem.terminal
        for t in reversed(range(len(tables))):
            if not len(nodes[t]):
                continue
            own = Scatter(nodes[t])
            if t == len(problem):
                values = problem.terminal.values(nodes[t])
            else:
                sweep = self.run.sweep(problem.operators[t], own, tables[t + 1], problem.labels[t])
                values = sweep.values.T
            tables[t] = merged(tables[t], NodeValues(own, values))
        return tables

    def _round_the_cycle(self, nodes: Sequence[Floats]) -> list[NodeValues]:
        problem, run, is_first = self.problem, self.run.inner(), not len(self.tables[0].nodes)
        guess = None if is_first else self.lower(0, nodes[0])
        try:
            solved = fixed_point(problem, list(map(Scatter, nodes)), run, start=guess)
        except NoFeasibleNode:
            if has_few_states(problem):  # its nodes are on the edge, so there is no more to find
                raise
            memories = [len(table.values) for table in self.tables]
            return [unknown_at(*pair) for pair in zip(nodes, memories, strict=True)]
        tables = [NodeValues(own.nodes, own.values + solved.distance) for own in solved.tables]
        if has_few_states(problem):
            # Passes raise an endless bound only by the discount; these leap to the fixed point.
            pairs = zip(self.cuts, lower_bounds(problem, tables, run), strict=True)
            self.engine.adopt([_joined(*pair) for pair in pairs], nodes)
        return tables


def unknown_at(states: Floats, memories: int) -> NodeValues:
    return NodeValues(Scatter(states), np.full((memories, len(states)), np.inf))


def merged(first: NodeValues, second: NodeValues) -> NodeValues:
    """The nodes of both, each with its least value."""
    points = np.vstack([first.nodes.points(), second.nodes.points()])
    points, which = np.unique(points, axis=0, return_inverse=True)
    least = np.full((len(points), len(first.values)), np.inf)
    np.minimum.at(least, which, np.hstack([first.values, second.values]).T)
    return NodeValues(Scatter(points), np.ascontiguousarray(least.T))


def _distinct(states: Floats) -> Floats:
    return states[distinct_rows(states + 0.0)[0]]  # the sum makes -0.0 plain


def _joined(old: Cuts, new: Cuts) -> Cuts:
    planes, walls = (
        tuple(np.unique(np.vstack(pair), axis=0) for pair in zip(*both, strict=True))
        for both in ((old.planes, new.planes), (old.walls, new.walls))
    )
    return Cuts(planes, walls)
