"""Prove that no action is feasible, by interval arithmetic over ever smaller boxes of actions."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...algebra.enclosures import Enclosures, Span
from ...algebra.evaluation import Formulas
from ...algebra.intervals import EVERYTHING, Interval
from ...algebra.term import Term
from ...common.arrays import Floats, Ints, Mask, product
from ...grids import Grid
from ...kernels import envelope

# By the number of continuous actions: the parts into which each is cut, and how often. That ends
# at about 1e-12 of the range.
_PARTS, _MOST_CUTS = {1: 16, 2: 4}, {1: 10, 2: 20}
# A row is given up when this many of its boxes are left. Their parts take 1 ms, and SCIP 100 ms.
_MOST_BOXES = 256
_BLOCK = 1 << 21  # ranges held at once
_MOST_AXES = 3  # for which parts of a cell are told apart; there are 3**axes ways
_ON_FACE = 4e-9  # of a cell; more than the envelope takes for a point on a face


class _Boxes(NamedTuple):
    row: Ints
    low: Floats  # (actions, boxes)
    high: Floats
    cuts: int

    def only(self, kept: Mask | slice) -> _Boxes:
        return _Boxes(self.row[kept], self.low[:, kept], self.high[:, kept], self.cuts)


class Refuter:
    """A feasible action meets the `checks`, has `defined` terms, and leads to feasible cells."""

    def __init__(
        self,
        actions: Sequence[str],
        checks: Sequence[tuple[Term, Interval]],
        defined: Sequence[Term],
        next_states: Sequence[Sequence[Term]],
    ) -> None:
        self._actions = actions
        self._bounds = [*(bounds for _, bounds in checks), *[EVERYTHING] * len(defined)]
        roots = [*(term for term, _ in checks), *defined, *itertools.chain(*next_states)]
        self._enclosures = Enclosures(roots, set(actions))
        self._fixed = Formulas(self._enclosures.fixed)

    def undecided(
        self,
        inputs: Mapping[str, Floats],
        rows: int,
        low: Floats,
        high: Floats,
        cells: Sequence[FeasibleCells],
    ) -> Mask:
        """Which rows may have a feasible action in one of the boxes, which are (actions, boxes).
        `cells` has an entry for each leaf."""
        fixed, undecided = self._fixed.table(inputs, rows).T, np.zeros(rows, dtype=bool)
        is_wide = np.asarray((low < high).any(axis=1))
        count, most = max(int(is_wide.sum()), 1), max(1, _BLOCK // len(self._enclosures))
        shares = product([np.arange(_PARTS[count] if wide else 1.0) for wide in is_wide])
        owners, used = np.repeat(np.arange(rows), low.shape[1]), np.zeros(rows, dtype=np.int64)
        stack = [_Boxes(owners, np.tile(low, rows), np.tile(high, rows), 0)]
        while stack:
            boxes = stack.pop()
            boxes = boxes.only(~undecided[boxes.row])
            if len(boxes.row) > most:
                stack += [boxes.only(slice(most, None)), boxes.only(slice(most))]
                continue
            boxes = boxes.only(self._may_be_feasible(boxes, fixed, cells))
            left = np.bincount(boxes.row, minlength=rows)
            used += left
            undecided |= used > _MOST_BOXES + low.shape[1]
            if boxes.cuts == _MOST_CUTS[count]:
                undecided |= left > 0
            elif len(boxes.row):
                stack.append(_cut(boxes, shares, _PARTS[count]))
        return undecided

    def _may_be_feasible(
        self, boxes: _Boxes, fixed: Floats, cells: Sequence[FeasibleCells]
    ) -> Mask:
        box = dict(zip(self._actions, map(Span, boxes.low, boxes.high), strict=True))
        spans = iter(self._enclosures(box, fixed[:, boxes.row]))
        possible = np.ones(len(boxes.row), dtype=bool)
        for (lower, upper), span in zip(self._bounds, spans, strict=False):
            possible &= (span.high >= lower) & (span.low <= upper)
        for own in cells:
            point = np.array(list(itertools.islice(spans, len(own.grid.axes))))
            possible[possible] = own.may_meet(*point[..., possible].swapaxes(0, 1))
        return possible


def _cut(boxes: _Boxes, shares: Floats, parts: int) -> _Boxes:
    low, high = boxes.low[..., None], boxes.high[..., None]
    first, last = (low + (high - low) / parts * (shares[:, None] + k) for k in (0, 1))
    last = np.where(shares[:, None] == parts - 1, high, last)
    rows = np.repeat(boxes.row, shares.shape[1])
    return _Boxes(rows, first.reshape(len(low), -1), last.reshape(len(low), -1), boxes.cuts + 1)


class FeasibleCells:
    """Where one table's envelope is finite.

    Count distance in cells, summed over some of the axes. A point that is less than 1 from given
    ticks of those axes puts weight on a corner that has these ticks, so one must be feasible.
    """

    def __init__(self, grid: Grid, values: Floats) -> None:
        self.grid, self._slack = grid, envelope.cells_of(grid).slack
        self._is_whole = bool(np.isfinite(values).all())
        # The feasible nodes before each place, so that any box is counted from its corners.
        self._before = np.pad(np.isfinite(values).reshape(grid.shape), (1, 0)).astype(np.int32)
        if not self._is_whole:
            for axis in range(len(grid.axes)):
                np.cumsum(self._before, axis=axis, out=self._before)

    def may_meet(self, low: Floats, high: Floats) -> Mask:
        """For boxes of next states, which are (axes, boxes)."""
        grid = self.grid
        inside = (grid.lower - self._slack <= high.T) & (grid.upper + self._slack >= low.T)
        possible = np.asarray(inside.all(axis=1))
        if self._is_whole:
            return possible
        ways = [
            self._ways(axis, low[axis, possible], high[axis, possible]) for axis in range(len(low))
        ]
        kept = np.ones(possible.sum(), dtype=bool)
        for way in itertools.product(*(own if len(low) <= _MOST_AXES else own[:1] for own in ways)):
            first, last, distances = zip(*way, strict=True)
            if len(near := np.flatnonzero(kept & (sum(distances) < 1))):
                kept[near] = self._count([i[near] for i in first], [i[near] for i in last]) > 0
        possible[possible] = kept
        return possible

    def _ways(self, axis: int, low: Floats, high: Floats) -> list[tuple[Ints, Ints, Floats]]:
        """Ranges of ticks, and the box's greatest distance: from all round it, and from two."""
        ticks = self.grid.axes[axis]
        low, high = (np.interp(end, ticks, np.arange(len(ticks))) for end in (low, high))
        doubt = _ON_FACE + self._slack[axis] / np.diff(ticks).min(initial=np.inf)
        ways = [(np.floor(low).astype(np.int64), np.ceil(high).astype(np.int64), 0 * low)]
        for rounded in (np.floor, np.ceil):
            tick = rounded((low + high) / 2).astype(np.int64)
            ways.append((tick, tick, np.maximum(tick - low, high - tick) + doubt))
        return ways

    def _count(self, first: Sequence[Ints], last: Sequence[Ints]) -> Ints:
        total = np.zeros(len(first[0]), dtype=np.int64)
        for corner in itertools.product((0, 1), repeat=len(first)):
            index = [a if early else b + 1 for a, b, early in zip(first, last, corner, strict=True)]
            total += (-1) ** sum(corner) * self._before[tuple(index)]
        return total
