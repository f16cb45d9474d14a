"""An LP that gains and loses weights or cuts, and yet keeps the structure of its live model.

Each leaf has a number of slots for them. A spare slot for a weight is an empty column, and one for
a cut an empty row.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ...common.arrays import Floats, Ints, Mask
from ...numerics.instance import Instance, Pattern
from ...numerics.scaled import Scaled, Units
from ..base import Report, Status
from .traits import TooLarge

Ties = tuple[int, ...]  # the rows that a leaf's weights are in, or the columns of its cuts
_GROWTH = 2  # of the slots of a leaf that runs out of them


@dataclass
class _Leaf:
    """By slot: the entries, a cut's lower bound, and whether it is in use."""

    entries: Floats
    lower: Floats = field(default_factory=lambda: np.empty(0))
    is_used: Mask = field(default_factory=lambda: np.empty(0, dtype=bool))

    def grow(self, size: int) -> None:
        more = size - len(self.lower)
        self.entries = np.vstack([self.entries, np.zeros((more, self.entries.shape[1]))])
        self.lower = np.append(self.lower, np.full(more, -1.0))
        self.is_used = np.append(self.is_used, np.zeros(more, dtype=bool))


class SlottedLP:
    """A `WarmLP`. `slots` has each leaf's number of them, and is shared with the LPs that follow,
    so that these have the same structure. `room` gives the most for all leaves together."""

    def __init__(
        self,
        program: Scaled,
        solve: Callable[[Scaled], Report],
        slots: dict[Ties, int],
        room: Callable[[Pattern, bool], int],
    ) -> None:
        self._solve, self._slots, self._room = solve, slots, room
        self._base, self._pattern = program.pattern, program.pattern
        self._entries, self._cost = program.entries.copy(), program.cost.copy()
        self._bounds = program.bounds
        self._row_lower, self._row_upper = (own.copy() for own in program.row_bounds)
        self._has_cuts = self._is_too_large = False
        self._leaves: dict[Ties, _Leaf] = {}
        self._points: list[tuple[Ties, int]] = []  # the slot of each, in the caller's order
        self._positions = np.empty(0, dtype=np.int64)  # the same, counted through all leaves
        self._report = Report(Status.FAILED)

    def solve(self) -> Status:
        if self._is_too_large:
            return Status.FAILED
        try:
            self._report = report = self._solve(self._program())
        except TooLarge:  # a working set may yet fit
            self._is_too_large = True
            return Status.FAILED
        if report.status is Status.OPTIMAL and report.duals is None:
            return Status.FAILED
        return report.status

    def solution(self) -> tuple[Floats, Floats]:
        x, duals = self._report.variables, self._report.duals
        assert duals is not None
        if self._has_cuts:
            count = self._base.row_count
            return x, np.append(duals[:count], duals[count + self._positions])
        count = self._base.column_count
        return np.append(x[:count], x[count + self._positions]), duals

    def basis(self) -> tuple[Mask, Mask] | None:
        """As far as the answer shows it."""
        if self._report.status is not Status.OPTIMAL or self._report.duals is None:
            return None
        x, duals = self.solution()
        return x != 0, duals == 0

    def change_row_bounds(self, rows: Ints, lower: Floats, upper: Floats) -> None:
        self._row_lower[rows], self._row_upper[rows] = lower, upper

    def change_costs(self, columns: Ints, costs: Floats) -> None:
        self._cost[columns] = costs

    def change_entries(self, rows: Ints, columns: Ints, entries: Floats) -> None:
        base = self._base
        places = base.rows * base.column_count + base.columns
        order = places.argsort()
        found = places.searchsorted(rows * base.column_count + columns, sorter=order)
        self._entries[order[found]] = entries

    def add_columns(self, rows: Ints, entries: Floats) -> None:
        self._add(rows, entries, np.zeros(len(rows)))

    def add_rows(self, columns: Ints, entries: Floats, lower: Floats) -> None:
        self._has_cuts = True
        self._add(columns, entries, lower)

    def delete_columns(self, columns: Ints) -> None:
        self._delete(columns - self._base.column_count)

    def delete_rows(self, rows: Ints) -> None:
        self._delete(rows - self._base.row_count)

    def _add(self, places: Ints, entries: Floats, lower: Floats) -> None:
        new: dict[Ties, list[int]] = {}
        for point, ties in enumerate(map(tuple, places.tolist())):
            new.setdefault(ties, []).append(point)
        for ties in new:
            self._leaves.setdefault(ties, _Leaf(np.empty((0, len(ties)))))
        leaves = self._leaves.items()
        self._make_room({t: int(leaf.is_used.sum()) + len(new.get(t, ())) for t, leaf in leaves})
        taken: dict[int, tuple[Ties, int]] = {}
        for ties, points in new.items():
            leaf = self._leaves[ties]
            free = np.flatnonzero(~leaf.is_used)[: len(points)]
            leaf.entries[free], leaf.lower[free] = entries[points], lower[points]
            leaf.is_used[free] = True
            taken |= {
                point: (ties, slot) for point, slot in zip(points, free.tolist(), strict=True)
            }
        self._points += [taken[point] for point in range(len(places))]
        self._number_points()

    def _make_room(self, needed: dict[Ties, int]) -> None:
        had = {ties: len(leaf.lower) for ties, leaf in self._leaves.items()}
        if all(needed[ties] <= count for ties, count in had.items()):
            return
        least = {ties: max(needed[ties], count) for ties, count in had.items()}
        wanted = {ties: self._slots.get(ties, count) for ties, count in least.items()}
        if any(wanted[ties] < count for ties, count in least.items()):
            wanted = {
                ties: max(wanted[ties], _GROWTH * needed[ties], least[ties]) for ties in least
            }
        spare = sum(wanted.values()) - sum(least.values())
        room = max(self._room(self._base, self._has_cuts) - sum(least.values()), 0)
        for ties, count in least.items():
            self._slots[ties] = count + (wanted[ties] - count) * min(room, spare) // max(spare, 1)
            self._leaves[ties].grow(self._slots[ties])
        places = np.concatenate([np.tile(ties, self._slots[ties]) for ties in self._leaves])
        base, count = self._base, sum(self._slots[ties] for ties in self._leaves)
        own = np.arange(count).repeat(len(places) // count)
        if self._has_cuts:
            self._pattern = base.extended(base.row_count + own, places, count, 0)
        else:
            self._pattern = base.extended(places, base.column_count + own, 0, count)

    def _delete(self, points: Ints) -> None:
        for point in sorted(points.tolist(), reverse=True):
            ties, slot = self._points.pop(point)
            leaf = self._leaves[ties]
            leaf.entries[slot], leaf.lower[slot], leaf.is_used[slot] = 0, -1, False
        self._number_points()

    def _number_points(self) -> None:
        starts = np.cumsum([0, *(len(leaf.lower) for leaf in self._leaves.values())]).tolist()
        first = dict(zip(self._leaves, starts, strict=False))
        self._positions = np.array([first[t] + slot for t, slot in self._points], dtype=np.int64)

    def _program(self) -> Scaled:
        """Its numbers are scaled already, so its units are 1."""
        pattern, leaves, (lower, upper) = self._pattern, self._leaves.values(), self._bounds
        entries = np.concatenate([self._entries, *(leaf.entries.ravel() for leaf in leaves)])
        weights = np.zeros(pattern.column_count - self._base.column_count)
        cuts = np.concatenate([weights[:0], *(own.lower for own in leaves if self._has_cuts)])
        rows, columns = np.ones(pattern.row_count), np.ones(pattern.column_count)
        instance = Instance(
            pattern,
            entries,
            np.concatenate([self._cost, weights]),
            np.empty(0),
            np.zeros(()),
            np.concatenate([lower, weights]),
            np.concatenate([upper, weights + np.inf]),
            np.concatenate([self._row_lower, cuts]),
            np.concatenate([self._row_upper, cuts + np.inf]),
            rounding=0 * rows,
            parameters=np.empty(0),
        )
        return Scaled(instance, Units(columns, rows, 1.0, 0 * columns))
