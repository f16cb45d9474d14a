"""The local method with one or two continuous actions that enter in any way, by a search.

Two actions are searched one within the other: the first is judged by the best that the second can
do. That finds the minimum of any convex stage, be it in a narrow valley, on a ridge of kinks or on
a constraint, where a pattern of trials round a point comes to a halt.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...algebra.evaluation import Formulas
from ...algebra.intervals import EVERYTHING
from ...algebra.term import ZERO, Term, call, substitute, symbol
from ...common.arrays import Floats, Ints
from ...grids import Grid
from ...kernels import brackets, envelope, machine, search
from ...modelling.risk import CVaR, tail_shares
from ...stage.model import Stage
from ...transformations.explicit import Explicit
from ...transformations.program import Program
from ..base import Answers, Backend, Want
from ..futures import NodeValues
from .assembler import Assembler
from .explicit import ExplicitBackend, take_by_name
from .refutation import FeasibleCells, Refuter

# By the number of continuous actions, the points per axis: at first, and then on a line that shows
# more local minima than _FEW_MINIMA, and so may hide others.
_USUAL, _FEW_MINIMA = {1: (65, 321), 2: (25, 73)}, 2
_FINE = {1: (4097,), 2: (193,)}  # where none of those is feasible
# A range as wide as this may be a formality, such as a price of at most 1e6. Its lattice gets more
# points towards zero, each this many times nearer, down to the last.
_WIDE, _NEARER, _NEAREST = 1e3, 4, 0.05
_LINES = 1 << 16  # searched in one call


class _Axis(NamedTuple):
    position: int  # among the actions
    lattices: Sequence[Floats]


class _Lines(NamedTuple):
    """Each has a row of the batch, and values for the actions. In a group only the best matters."""

    rows: Ints
    actions: Floats  # (actions, lines)
    groups: Ints

    def only(self, kept: Ints) -> _Lines:
        return _Lines(self.rows[kept], self.actions.take(kept, axis=1), self.groups[kept])


class Searcher(ExplicitBackend):
    """Where the search finds nothing feasible and that cannot be proven, a single point may be.
    `solver` builds the back end that is asked then, if one takes the stage."""

    def __init__(
        self,
        program: Program,
        stage: Stage,
        explicit: Explicit,
        choices: Mapping[str, Floats],
        risk: CVaR | None,
        solver: Callable[[], Backend | None],
    ) -> None:
        super().__init__(program, stage, explicit, choices)
        self.risk, self._solver = risk, functools.cache(solver)
        self._searched = [k for k, name in enumerate(self.actions) if name not in choices]
        self._ranges = list(self.actions.values())
        self._moved = [
            (leaf, axis)
            for leaf, point in enumerate(self.next_states)
            for axis, y in enumerate(point)
            if not y.symbols.isdisjoint(self.actions)
        ]
        self._assembled = functools.cache(self._assemble)

    def _assemble(self, within_bounds: bool) -> tuple[Assembler, Formulas]:
        """The first checks are the guides, which get their bounds in `_objective`."""
        guides = [(self._guide(leaf, axis), EVERYTHING) for leaf, axis in self._moved]
        checks = [*guides, *self.checks(within_bounds)]
        assembler = Assembler(self.actions, checks, self.outputs(self.risk))
        return assembler, Formulas(assembler.inputs)

    def _guide(self, leaf: int, axis: int) -> Term:
        """A next state; or where its leaf is impossible, one that is not in the way."""
        y = self.next_states[leaf][axis]
        possible = self.possible.get(self.program.leaves[leaf].scope)
        return call("if", possible, y, symbol(f"#feasible[{leaf},{axis}]")) if possible else y

    def _solve_on_grid(
        self, parameters: Floats, grid: Grid, values: Floats, tables: Ints, answers: Answers
    ) -> None:
        objective = self._objective(parameters, grid, values, tables)
        answers.values[:], actions = self._best(objective, np.arange(len(parameters)), _USUAL)
        answers.tally.counts["search"] += len(parameters)
        if len(lost := np.flatnonzero(np.isinf(answers.values))):
            lost = self._undecided(lost, parameters, grid, values, tables)
            answers.values[lost], actions[:, lost] = self._best(objective, lost, _FINE)
            lost = lost[np.isinf(answers.values[lost])]
        if answers.want is not Want.VALUES:
            chosen = dict(zip(self.actions, actions, strict=True))
            self.fill_in(answers, parameters, chosen, grid, values, tables)
        if len(lost) and (solver := self._solver()):
            future = NodeValues(grid, values)
            found = solver.solve_rows(lost, parameters[lost], future, tables, answers.want)
            take_by_name(answers, lost, found, self.program, solver.program)

    def _objective(
        self, parameters: Floats, grid: Grid, values: Floats, tables: Ints
    ) -> search.Objective:
        assembler, hoisted = self._assembled(self.is_within_bounds(grid))
        known = self.program.inputs(parameters)
        # How far a next state is from the feasible nodes shows the search which way to go.
        code, cells = assembler.code, envelope.cells_of(grid)
        extents = {table: _extents(grid, values[table]) for table in set(tables.tolist())}
        checks = np.flatnonzero(code.steps[:, 0] == machine.OPERATIONS.index("check"))
        for step, (leaf, axis) in zip(checks, self._moved, strict=False):
            lower, upper = extents[tables[leaf]][axis]
            code.numbers[step] = lower - cells.slack[axis], upper + cells.slack[axis]
            known[f"#feasible[{leaf},{axis}]"] = lower
        inputs = hoisted.table(known, len(parameters)).T
        chances, shares, weight, tail = np.empty((0, 1)), np.empty((0, 1)), 0.0, 1.0
        if self.risk and self.is_weighed:
            chances = shares = np.empty((0, len(tables)))
            weight, tail = float(self.risk.weight), float(self.risk.tail)
        elif self.risk:
            chances = np.ascontiguousarray(self.program.probabilities(parameters))
            shares, weight = tail_shares(self.risk, chances), float(self.risk.weight)
        room = envelope.room_for(len(grid.axes), machine.LANES)
        return search.Objective(
            code, inputs, cells, values, tables, room, (1 - weight) * chances, shares, weight, tail
        )

    def _best(
        self, objective: search.Objective, rows: Ints, points: Mapping[int, Sequence[int]]
    ) -> tuple[Floats, Floats]:
        """The least total of each row, and its actions."""
        counts, width = points[len(self._searched)], self.candidates.shape[1]
        axes = [
            _Axis(axis, [_lattice(*self._ranges[axis], count) for count in counts])
            for axis in self._searched
        ]
        totals, chosen = np.empty(len(rows)), np.empty((len(self.actions), len(rows)))
        height = max(1, _LINES // (width * counts[0] ** (len(axes) - 1)))
        for top in range(0, len(rows), height):
            part = slice(top, top + height)
            groups = np.repeat(np.arange(len(rows[part])), width)
            lines = _Lines(rows[part][groups], np.tile(self.candidates, len(rows[part])), groups)
            for depth, axis in enumerate(axes):
                lines.actions[axis.position], _, costs = _minimise(objective, lines, axes[depth:]).T
            best = costs.reshape(-1, width).argmin(axis=1) + np.arange(0, len(groups), width)
            totals[part], chosen[:, part] = costs[best], lines.actions[:, best]
        return totals, chosen

    def _undecided(
        self, rows: Ints, parameters: Floats, grid: Grid, values: Floats, tables: Ints
    ) -> Ints:
        """Those of the rows that are not proven infeasible."""
        cells = {table: FeasibleCells(grid, values[table]) for table in set(tables.tolist())}
        by_leaf = [cells[table] for table in tables[self._certain].tolist()]
        high = self.candidates.copy()
        for axis in self._searched:
            high[axis] = self._ranges[axis][1]
        inputs = self.program.inputs(parameters[rows])
        return rows[self._refuter.undecided(inputs, len(rows), self.candidates, high, by_leaf)]

    @cached_property
    def _certain(self) -> list[int]:
        """The leaves that are possible whatever the actions."""
        return [k for k, leaf in enumerate(self.program.leaves) if leaf.possible is None]

    @cached_property
    def _refuter(self) -> Refuter:
        leaves = self.program.leaves
        known = {**self.formulas, **{leaf.future: ZERO for leaf in leaves}}
        costs = substitute([leaf.total for leaf in leaves], known)
        next_states = [self.next_states[leaf] for leaf in self._certain]
        return Refuter(list(self.actions), self.checks(False), costs, next_states)


def _lattice(low: float, high: float, count: int) -> Floats:
    even, step = np.linspace(low, high, count, retstep=True)
    if high - low < _WIDE:
        return even
    distances = step / _NEARER ** np.arange(1.0, math.log(step / _NEAREST, _NEARER))
    near = np.clip(0, low, high) + np.concatenate([-distances, distances])
    return np.union1d(even, near[(low < near) & (near < high)])


def _minimise(objective: search.Objective, lines: _Lines, axes: Sequence[_Axis]) -> Floats:
    """(lines, 3): the best value of the first of these actions, and its miss and cost."""
    (position, (lattice, *finer)), *within = axes
    best, most = np.empty((len(lines.rows), 3)), _FEW_MINIMA if finer else len(lattice)

    def profile(which: Ints, trials: Floats) -> Floats:
        tried = lines.only(which)._replace(groups=np.arange(len(which)))
        tried.actions[position] = trials
        return _minimise(objective, tried, within).T[1:].copy()

    if within:
        own, records = brackets.new_brackets(len(best)), np.full(lines.groups[-1] + 1, np.inf)
        misses, costs = profile(
            np.arange(len(best)).repeat(len(lattice)), np.tile(lattice, len(best))
        )
        count = brackets.begin(own, lattice, misses, costs, most, best)
        while count := brackets.propose(own, count, np.ptp(lattice), lines.groups, records):
            misses, costs = profile(own.line[own.live[:count]], own.trials[:count])
            brackets.accept(own, count, misses, costs, best)
    else:
        rows, actions, groups = lines
        search.search(objective, rows, actions, position, lattice, most, groups, best)
    if len(rough := np.flatnonzero(np.isnan(best[:, 0]))):
        best[rough] = _minimise(objective, lines.only(rough), [_Axis(position, finer), *within])
    return best


def _extents(grid: Grid, values: Floats) -> list[Floats]:
    """The first and the last tick of each axis that a feasible node has, if any is."""
    feasible, found = np.isfinite(values).reshape(grid.shape), []
    for axis, ticks in enumerate(grid.axes):
        is_used = feasible.any(axis=tuple(k for k in range(feasible.ndim) if k != axis))
        found.append((ticks[is_used] if is_used.any() else ticks)[[0, -1]])
    return found
