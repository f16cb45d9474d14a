"""Find the pieces of a feasible set along one continuous state, by a solver.

From an infeasible node, a mixed-integer program gives the first feasible state in either
direction. That finds pieces of any width, down to the single points that on/off actions and a
fixed final level leave.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...backends.futures import NodeValues
from ...common.arrays import Floats, Ints
from ...common.errors import ModelError
from ...execution.run import Run
from ...grids import Scatter, rounding
from .lines import IRRATIONAL_SHARES, Brackets
from .step import Step, ValueFunction, free_where
from .ticks import SAME_TICK, along, grid_of, line_points, snapped, with_ticks, without_idle_ticks
from .variants import Variants

MOST_TICKS = 128  # added to one axis; the pieces can double at every stage
# Shares of the axis by which to go on, if the stage itself rejects the state that was found.
_ONWARDS = (0, 1e-12, 1e-9, 1e-7, 1e-6, 1e-5, 1e-3)
_MOST_ADVANCES = 30  # until all observed outcomes accept the same state


class PieceFinder:
    def __init__(
        self,
        step: Step,
        axis: int,
        ends: Floats,
        values: ValueFunction,
        variants: Variants,
        run: Run,
    ) -> None:
        self.step, self.axis, self.values, self.run = step, axis, values, run
        state = step.stage.states[axis]
        self.lower, self.upper = max(ends[0], state.lower), min(ends[-1], state.upper)
        self._operators = {}
        for direction in (1, -1):
            operator = variants.advance(step, axis, (self.lower, self.upper), direction)
            if operator is None:
                raise ModelError(f"No route takes the stage with '{state.name}' left free.")
            self._operators[direction] = operator
        future = free_where(np.isfinite(step.future.values), step.future.nodes)
        self._future = without_idle_ticks(future)
        self._asked: set[tuple[int, int, int, float]] = set()

    @property
    def effort(self) -> float:
        """A guess at the seconds that one question takes."""
        return self._operators[1].effort

    def complete(self, table: NodeValues) -> NodeValues:
        """The table with ticks on the edges of the pieces, and in the gaps between them."""
        most, before = self._ticks(table) + MOST_TICKS, 0
        while before < self._ticks(table) < most:
            before = self._ticks(table)
            for direction in (1, -1):
                starts = self._gap_starts(table, direction, max(most - self._ticks(table), 0))
                found = self._accepted(self._advanced(starts, direction), direction)
                table = with_ticks(table, self.axis, found.inside, self.values)
                gaps = self._gaps_after(table, found, direction)
                table = with_ticks(table, self.axis, gaps, self.values)
        return table

    def _ticks(self, table: NodeValues) -> int:
        return len(grid_of(table).axes[self.axis])

    def _gap_starts(self, table: NodeValues, direction: int, most: int) -> Brackets:
        """The first node of each infeasible stretch, going this way, unless it was asked before."""
        grid, memories = grid_of(table), [int(group[0]) for group in self.step.memory_groups]
        ticks = grid.axes[self.axis][::direction]
        feasible = along(table, self.axis)[memories][..., ::direction]
        before = np.pad(feasible, ((0, 0), (0, 0), (1, 0)), constant_values=True)[..., :-2]
        places = np.argwhere(before & ~feasible[..., :-1]).tolist()
        keys = [(direction, memories[group], line, ticks[tick]) for group, line, tick in places]
        keys = [key for key in keys if key not in self._asked][:most]
        self._asked.update(keys)
        _, memory, line, outside = np.array(keys).reshape(-1, 4).T
        lines = line_points(grid, self.axis)[line.astype(np.int64), None]
        return Brackets(self.axis, lines, memory.astype(np.int64), outside, outside)

    def _advanced(self, starts: Brackets, direction: int) -> Brackets:
        """Go on to the first state that every outcome accepts; drop the starts that have none."""
        operator, span = self._operators[direction], self.upper - self.lower
        unit = np.clip((starts.outside - self.lower) / span, 0, 1)
        least = rounding(self.lower, self.upper, SAME_TICK) / span
        rows: Ints = np.arange(len(starts))
        for _ in range(_MOST_ADVANCES if len(operator.cases.all) > 1 else 1):
            if not len(rows):
                break
            points = Scatter(starts.only(rows).states_at(unit[rows]))
            sweep = self.run.sweep(operator, points, self._future, self.step.label)
            reached = direction * sweep.values[np.arange(len(rows)), starts.memories[rows]]
            moved = np.isfinite(reached) & (np.abs(reached - unit[rows]) > least)
            unit[rows] = reached
            rows = rows[moved]
        return replace(starts, inside=self.lower + span * unit).only(np.isfinite(unit))

    def _accepted(self, found: Brackets, direction: int) -> Brackets:
        inside, rows = found.inside.copy(), np.arange(len(found))
        for share in _ONWARDS:
            onwards = found.inside[rows] + direction * share * (self.upper - self.lower)
            inside[rows] = np.clip(onwards, self.lower, self.upper)
            rows = rows[~found.only(rows).feasible_at(inside[rows], self.values)]
        return replace(found, inside=inside).only(np.setdiff1d(np.arange(len(found)), rows))

    def _gaps_after(self, table: NodeValues, found: Brackets, direction: int) -> Floats:
        """An infeasible state, if one shows, between each new edge and the next node."""
        grid = grid_of(table)
        ticks = grid.axes[self.axis]
        here = np.searchsorted(ticks, snapped(found.inside, ticks)).clip(0, len(ticks) - 1)
        there = (here + direction).clip(0, len(ticks) - 1)
        neighbours = found.states_at(ticks[there])
        is_cell = np.isfinite(table.values[found.memories, grid.find(neighbours)])
        trials = ticks[here, None] + (ticks[there] - ticks[here])[:, None] * IRRATIONAL_SHARES
        trials = trials[is_cell]
        infeasible = ~found.only(is_cell).feasible(trials, self.values)[..., 0]
        return trials[np.arange(len(trials)), infeasible.argmax(axis=1)][infeasible.any(axis=1)]
