"""LPs by a solver that starts from its last basis, with lazy weights or cuts."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import cached_property

import numpy as np

from ...common.arrays import Floats, Ints, Mask
from ...grids import tour
from ...numerics import check
from ...numerics.scaled import Scaled
from ...solvers.base import Solver, Status, WarmLP
from ...transformations.program import Program
from ..base import Answers, Backend, Want
from ..futures import Future, NodeValues
from .bookmarks import Bookmark, Resumable, key_of
from .lazy import Batch, LazyProgram, Points
from .working_set import WorkingSet

_ALL_AT_ONCE = 130  # points; with no more, pricing costs more than carrying them
_WORTH_ADDING = 1e-11  # of the value: what a missing point could gain
# The objective's unit, as a share of its size. That makes a basis optimal nearly to rounding,
# which is well beyond the solver's tolerance.
_FINER = 2.0**-12
_SPARE_POINTS = 40  # per leaf and coordinate, before the idle ones are dropped
# Cuts are dense rows, so their entries count too. With 30 states, an LP takes 0.8 ms with all of 31
# cuts and 1.2 ms with a selection; with 215 cuts, 1.8 ms and 1.2 ms.
_ENTRIES_AT_ONCE = 3000
# Cuts that have not bound in so many programs go, once they have so many entries. From 10 to 100
# programs, the time is within a fifth.
_PROGRAMS_UNTIL_IDLE, _IDLE_ENTRIES = 20, 300
_CHECKED_AT_ONCE = 60_000  # entries of the programs whose answers await their check


class WarmSimplex(Backend):
    def __init__(self, program: Program, lazy: LazyProgram, solvers: Sequence[Solver]) -> None:
        super().__init__(program)
        self.lazy, self.solver = lazy, solvers[0]
        self._afresh = WorkingSet(program, lazy, solvers)
        self._bookmarks: dict[Hashable, Bookmark | None] = {}

    def _solve(self, parameters: Floats, future: Future, tables: Ints, answers: Answers) -> None:
        batch = Batch(self.lazy, parameters, future, tables, centred=False)
        if not len(order := _order(batch)):
            return
        batch.measure()
        answers.tally.resolution = batch.sizes.least
        key = key_of(batch)
        warm = WarmBatch(self.solver, batch, answers, order[0], self._bookmarks.get(key))
        warm.answer_all(order)
        if key is not None:
            self._bookmarks[key] = warm.bookmark()
        if len(unproven := warm.finish()):
            self._afresh.answer_all(batch, unproven, answers)


def _order(batch: Batch) -> Ints:
    """Programs with the same matrix and costs together, and near right-hand sides in turn."""
    numbers, form = batch.numbers, batch.lazy.form
    rows = np.flatnonzero(numbers.defined)
    chosen = rows if len(rows) < len(numbers.defined) else slice(None)
    coefficients = numbers.within(slice(0, form.offset.start)).table[chosen]
    order = tour(numbers.within(form.shift).table[chosen])
    if coefficients.size:
        order = order[np.lexsort(coefficients[order].T)]
    return rows[order]


class WarmBatch:
    """One batch in one solver object. Answers are checked many at a time, and `finish` tells
    which programs are left without one.

    `points` are the weights or cuts in the solver. `row_lower` and `row_upper` are the scaled
    bounds of the `moving_rows`, and `coefficients` all else that differs, with a row per program.
    """

    def __init__(
        self, solver: Solver, batch: Batch, answers: Answers, first: int, last: Bookmark | None
    ) -> None:
        self.batch, self.lazy, self.answers, self.title = batch, batch.lazy, answers, solver.title
        form, numbers, future = batch.lazy.form, batch.numbers, batch.future
        units = batch.units(batch.sizes.objective, shrinks_penalties=False)
        self.units = units = units._replace(objective=_FINER * units.objective)
        self.moving_rows, shifts = numbers.within(form.shift)
        moving, per_unit = self.moving_rows, 1 / units.rows[self.moving_rows]
        self.row_lower = (form.row_lower[moving] - shifts) * per_unit
        self.row_upper = (form.row_upper[moving] - shifts) * per_unit
        self.coefficients = numbers.within(slice(0, form.offset.start)).table
        self._program = self.scaled(first)
        self._loaded = self.coefficients[first].tobytes()
        self.lp: WarmLP = solver.warm(self._program)

        carried = solver.points_to_carry(form.pattern, self.lazy.has_cuts)
        at_once = _ALL_AT_ONCE
        if self.lazy.has_cuts:
            at_once = min(at_once, _ENTRIES_AT_ONCE // self.lazy.width)
        self._is_complete = sum(map(future.size, batch.tables)) <= max(at_once, carried)
        self._selects_cuts = self.lazy.has_cuts and not (self._is_complete or carried)
        own = [(future.rows if self._is_complete else future.corners)(t) for t in batch.tables]
        self.points = Points(np.empty(0, dtype=np.int64), np.empty(0, dtype=np.int64))
        self._cut_units, self._idle_for = np.empty(0), np.empty(0, dtype=np.int64)
        self._add(Points(np.repeat(np.arange(len(own)), list(map(len, own))), np.concatenate(own)))
        self._permanent = len(self.points.rows)
        spare = _SPARE_POINTS * self.lazy.width * len(own)
        self._room = self._permanent + (min(spare, carried // 2) if carried > 0 else spare)
        self._waiting: dict[int, tuple[Floats, Floats]] = {}
        self._unproven: list[int] = []
        if last is not None and isinstance(self.lp, Resumable):
            self.lp.resume(last.basis, self._take_up(last))

    def bookmark(self) -> Bookmark | None:
        if not isinstance(self.lp, Resumable):
            return None
        intercepts = self.batch.future.points[self.points.rows, -1]
        return Bookmark(self.points.leaves, intercepts, self._idle_for, self.lp.bookmark())

    def _take_up(self, last: Bookmark) -> Ints:
        """Add the cuts that the stage held. Returns the place that each row had then, or -1."""
        held, places = last.cuts_in(self.batch)
        own_rows, count = len(self.units.rows), len(self.batch.future.points)
        codes = held.leaves * count + held.rows
        if (lacking := ~np.isin(codes, self.points.leaves * count + self.points.rows)).any():
            self._add(Points(held.leaves[lacking], held.rows[lacking]))
        place_of = dict(zip(codes.tolist(), places.tolist(), strict=True))
        codes = self.points.leaves * count + self.points.rows
        before = np.array([place_of.get(code, -1) for code in codes.tolist()])
        self._idle_for = np.where(before >= 0, last.idle_for[before], 0)
        return np.append(np.arange(own_rows), np.where(before >= 0, own_rows + before, -1))

    def scaled(self, row: int) -> Scaled:
        return Scaled(self.batch.numbers.instance(row), self.units)

    @cached_property
    def offsets(self) -> Floats:
        """The constant of each program's objective."""
        numbers, place = self.batch.numbers, self.lazy.form.offset
        table = numbers.within(place).table
        return table[:, 0].copy() if table.size else np.full(len(table), numbers.base[place][0])

    def answer_all(self, order: Ints) -> None:
        for row in order.tolist():
            self.keep(row, self.solve(row))

    def solve(self, row: int) -> Status:
        """Leave the solver at the program's optimum, with all the points that it needs."""
        self._load(row)
        if self._selects_cuts:
            self._drop_idle_cuts()
        elif len(self.points.rows) > self._room:
            self._drop_idle()
        while (status := self.lp.solve()) is Status.OPTIMAL:
            self._solution = self.lp.solution()
            if self._is_complete or not self._add_wanted(row):
                break
        if self._selects_cuts and status is Status.OPTIMAL:
            _, duals = self._solution
            binds = duals[len(self.units.rows) :] != 0
            self._idle_for = np.where(binds, 0, self._idle_for + 1)
        return status

    def keep(self, row: int, status: Status) -> None:
        """Take the last solve as the row's answer, if it passes the check."""
        if status is not Status.OPTIMAL:
            self._unproven.append(row)
            return
        self._waiting[row] = self._solution
        entries = len(self._program.entries) + self.lazy.width * len(self.points.rows)
        if len(self._waiting) * entries > _CHECKED_AT_ONCE:
            self._check_waiting()

    def finish(self) -> Ints:
        self._check_waiting()
        return np.array(self._unproven, dtype=np.int64)

    def _check_waiting(self) -> None:
        if not self._waiting:
            return
        batch, lazy, units, points = self.batch, self.lazy, self.units, self.points
        rows, pattern = np.array(list(self._waiting)), lazy.pattern_with(points.leaves)
        # Points that came after an answer have no weight, or no dual, in it.
        z = np.zeros((len(rows), pattern.column_count))
        duals = np.zeros((len(rows), pattern.row_count))
        for position, (own, own_duals) in enumerate(self._waiting.values()):
            z[position, : len(own)], duals[position, : len(own_duals)] = own, own_duals
        self._waiting = {}
        instance = batch.closed(batch.numbers.instances(rows), points, pattern)
        z[:, : len(units.columns)] *= units.columns
        z = np.clip(z, instance.lower, instance.upper, out=z)
        duals *= units.objective / np.append(units.rows, self._cut_units)
        found = check.many_lps(instance, z, duals, batch.closed_sizes(len(points.rows)))
        self._unproven += rows[~found.is_proven].tolist()
        values = found.values - found.errors if lazy.has_cuts else found.values
        kept = found.is_proven
        self._record(rows[kept], values[kept], z[kept], duals[kept])

    def _record(self, rows: Ints, values: Floats, z: Floats, duals: Floats) -> None:
        answers, future, origin = self.answers, self.batch.future, self.lazy.form.origin
        answers.tally.counts[self.title] += len(rows)
        answers.record_many(rows, values, z[:, : len(origin)] + origin, duals)
        if Want.WEIGHTS in answers.want and isinstance(future, NodeValues):
            nodes = future.feasible[self.points.rows]
            answers.record_weights(rows[:, None], self.points.leaves, nodes, z[:, len(origin) :])

    def _load(self, row: int) -> None:
        if len(self.moving_rows):
            self.lp.change_row_bounds(self.moving_rows, self.row_lower[row], self.row_upper[row])
        if self._loaded and self._loaded != self.coefficients[row].tobytes():
            self._loaded, self._program = self.coefficients[row].tobytes(), self.scaled(row)
            numbers, form = self.batch.numbers, self.lazy.form
            if len(columns := numbers.within(form.cost).places):
                self.lp.change_costs(columns, self._program.cost[columns])
            places, pattern = numbers.within(form.entries).places, form.pattern
            entries = self._program.entries[places]
            self.lp.change_entries(pattern.rows[places], pattern.columns[places], entries)

    def _add_wanted(self, row: int) -> bool:
        units, (x, duals) = self.units, self._solution
        x, points = x[: len(units.columns)], self.points
        if self.lazy.has_cuts:
            best, gain = self.batch.most_wanted(x * units.columns)
        else:
            best, gain = self.batch.most_wanted(duals * (units.objective / units.rows))
        value = float(self._program.cost @ x) * units.objective + self.offsets[row]
        wanting = np.flatnonzero(gain > _WORTH_ADDING * abs(value) / len(gain))
        # One that is there already will be checked, and the others would gain even less.
        leaves = [k for k in wanting if not ((points.rows == best[k]) & (points.leaves == k)).any()]
        if leaves:
            self._add(Points(np.array(leaves), best[leaves]))
        return bool(leaves)

    def _add(self, new: Points) -> None:
        batch, units, ties = self.batch, self.units, self.lazy.ties[new.leaves]
        if self.lazy.has_cuts:
            own = batch.cut_units(units, new)
            entries = batch.entries(new) * units.columns[ties] / own[:, None]
            self.lp.add_rows(ties, entries, batch.future.points[new.rows, -1] / own)
            self._cut_units = np.append(self._cut_units, own)
            self._idle_for = np.append(self._idle_for, np.zeros(len(own), dtype=np.int64))
        else:
            self.lp.add_columns(ties, batch.entries(new) / units.rows[ties])
        self.points = Points(*map(np.append, self.points, new))

    def points_in_use(self, columns: Mask, rows: Mask) -> Mask:
        """From a basis: which weights are in it, or which cuts bind."""
        if self.lazy.has_cuts:
            return ~rows[len(self.units.rows) :]
        return columns[len(self.units.columns) :]

    def _drop_idle_cuts(self) -> None:
        idle = self._idle_for > _PROGRAMS_UNTIL_IDLE
        idle[: self._permanent] = False
        if idle.sum() * self.lazy.width > _IDLE_ENTRIES and (basis := self.lp.basis()):
            self._idle_for[self.points_in_use(*basis)] = 0
            self._drop(idle & (self._idle_for > 0))

    def _drop_idle(self) -> None:
        if (basis := self.lp.basis()) is None:
            return
        idle = ~self.points_in_use(*basis)
        # The newest are the likeliest to be needed again.
        newest = (self._permanent + self._room) // 2 + self._room // 4
        idle[: self._permanent] = idle[newest:] = False
        self._drop(idle)

    def _drop(self, idle: Mask) -> None:
        self._check_waiting()
        if self.lazy.has_cuts:
            self.lp.delete_rows(len(self.units.rows) + np.flatnonzero(idle))
            self._cut_units, self._idle_for = self._cut_units[~idle], self._idle_for[~idle]
        else:
            self.lp.delete_columns(len(self.units.columns) + np.flatnonzero(idle))
        self.points = Points(self.points.leaves[~idle], self.points.rows[~idle])
