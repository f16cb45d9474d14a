"""Nodes above a linear-convex problem's values and cuts below them, for every stage.

Each update replaces one stage's table by another that is as true, so the bracket holds at every
moment, and the work on it can stop anywhere.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ...backends.futures import Cuts, NodeValues
from ...common.arrays import Floats, Ints
from ...execution.run import Run
from ...grids import Nodes, Scatter
from ..bellman import Extra
from ..endless import fixed_point
from ..problem import Problem
from .cuts import bare_operator, lower_bounds, tangents


class Bracket:
    def __init__(self, problem: Problem, run: Run) -> None:
        self.problem, self.run = problem, run
        self.tables: list[NodeValues] = []
        self.cuts: list[Cuts] = []
        last = problem.stages[-1]
        self.stages = [*problem.stages, replace(last, states=last.terminal_states)]
        distinct = {stage.terminal_states: stage for stage in self.stages}
        built = {key: bare_operator(stage, True, problem.size) for key, stage in distinct.items()}
        self._envelopes = [built[stage.terminal_states] for stage in self.stages]
        self._idle: dict[int, set[bytes]] = {}

    @property
    def size(self) -> int:
        return sum(len(table.nodes) for table in self.tables)

    def begin(self, nodes: Sequence[Nodes]) -> None:
        self.tables = [NodeValues(Scatter(own.points()), np.empty(0)) for own in nodes]
        if self.problem.terminal is None:
            self._settle_cycle()
            return
        if (landmarks := self.problem.terminal.landmarks()) is not None:
            points = np.unique(np.vstack([nodes[-1].points(), landmarks]), axis=0)
            self.tables[-1] = NodeValues(Scatter(points), np.empty(0))
        for t in reversed(range(len(nodes))):
            self.tables[t] = self._solved(t, self.tables[t].nodes.points())
        self.cuts = lower_bounds(self.problem, self.tables, self.run)

    def at(self, t: int, states: Floats, memories: Ints) -> tuple[Floats, Floats]:
        """The highest cut at each state, and the lowest mix of nodes."""
        lower, upper, table = np.empty(len(states)), np.empty(len(states)), self.tables[t]
        for memory in np.unique(memories).tolist():
            own = memories == memory
            one = (
                table if len(table.values) == 1 else NodeValues(table.nodes, table.values[[memory]])
            )
            upper[own] = self.run.sweep(self._envelopes[t], Scatter(states[own]), one, t).values[
                :, 0
            ]
            lower[own] = self.cuts[t].at(memory, states[own])
        return lower, upper

    def add(self, states: Mapping[int, Floats]) -> None:
        """Give each state, by stage, a node and a cut."""
        problem = self.problem
        for t in sorted(states, reverse=True):
            if problem.endless:
                unknown = np.full((len(self.tables[t].values), len(states[t])), np.inf)
                self._merge(t, NodeValues(Scatter(states[t]), unknown))
                continue
            self._merge(t, self._solved(t, states[t]))
            if problem.terminal and t == len(problem):
                self.cuts[t] = self._joined(t, problem.terminal.cuts(states[t]))
            else:
                self.cuts[t] = tangents(
                    problem, t, states[t], self.cuts[t + 1], self.run, self.cuts[t]
                )
        if problem.endless:
            self._settle_cycle()

    def refresh(self) -> None:
        """Solve every node again on what is known now, and drop what no longer helps."""
        problem = self.problem
        for t in reversed(range(0 if problem.endless else len(problem))):
            nodes, operator = self.tables[t].nodes, problem.operators[t]
            sweep = self.run.sweep(
                operator, nodes, self.tables[t + 1], problem.labels[t], Extra.TRANSITIONS
            )
            self.tables[t] = NodeValues(nodes, np.ascontiguousarray(sweep.values.T))
            self._drop_cuts(t)
            self._drop_nodes(t + 1, sweep.transitions.indices)

    def _solved(self, t: int, states: Floats) -> NodeValues:
        problem, nodes = self.problem, Scatter(states)
        if problem.terminal and t == len(problem):
            return NodeValues(nodes, problem.terminal.values(states))
        sweep = self.run.sweep(problem.operators[t], nodes, self.tables[t + 1], problem.labels[t])
        return NodeValues(nodes, np.ascontiguousarray(sweep.values.T))

    def _merge(self, t: int, new: NodeValues) -> None:
        old = self.tables[t]
        both = np.vstack([old.nodes.points(), new.nodes.points()])
        points, which = np.unique(both, axis=0, return_inverse=True)
        least = np.full((len(points), len(new.values)), np.inf)
        np.minimum.at(least, which, np.hstack([old.values, new.values]).T)
        self.tables[t] = NodeValues(Scatter(points), np.ascontiguousarray(least.T))

    def _settle_cycle(self) -> None:
        run = self.run.inner()
        solved = fixed_point(self.problem, [table.nodes for table in self.tables], run)
        tables = [NodeValues(own.nodes, own.values + solved.distance) for own in solved.tables]
        cuts = lower_bounds(self.problem, tables, run)
        if self.cuts:
            cuts = [self._joined(t, new) for t, new in enumerate(cuts)]
        self.cuts, self.tables = cuts, tables
        for t in range(len(tables)):
            self._drop_cuts(t)

    def _joined(self, t: int, new: Cuts) -> Cuts:
        old = self.cuts[t]
        planes, walls = (
            tuple(np.unique(np.vstack(pair), axis=0) for pair in zip(*both, strict=True))
            for both in ((old.planes, new.planes), (old.walls, new.walls))
        )
        return Cuts(planes, walls)

    def _drop_cuts(self, t: int) -> None:
        """Keep those that are highest at some node."""
        cuts, states = self.cuts[t], self.tables[t].nodes.points()
        highest = (np.unique(cuts.highest(memory, states)) for memory in range(len(cuts.planes)))
        self.cuts[t] = Cuts(tuple(cuts.points[rows] for rows in highest), cuts.walls)

    def _drop_nodes(self, t: int, weighted: Ints) -> None:
        """Drop those on which the stage before has put no weight twice running, unless they bound
        the feasible states."""
        table = self.tables[t]
        states, used = table.nodes.points(), np.zeros(len(table.nodes), dtype=bool)
        used[weighted % len(states)] = True
        for memory in range(len(table.values)):
            used[table.feasible[table.corners(memory)] % len(states)] = True
        before = self._idle.get(t, set())
        self._idle[t] = {state.tobytes() for state in states[~used]}
        kept = used | [state.tobytes() not in before for state in states]
        if used.any():
            values = np.ascontiguousarray(table.values[:, kept])
            self.tables[t] = NodeValues(Scatter(states[kept]), values)
