"""What a branch and bound needs: where to part a node, and how to narrow one.

The local method confines each leaf's weights to one cell. Over a box of cells, the lower convex
hull of their nodes is a bound on that, and is what the convex method solves. So the box is parted
at a tick that the weights straddle, as an integer's range is parted at its fractional value.
Either way one column's range shrinks, and the rows then narrow the others'.
"""

from typing import NamedTuple

import numpy as np

from ...common.arrays import Floats
from .. import inner
from .basis import seat, sit
from .data import (
    DATA_ROUNDING,
    DOUBTFUL,
    ENTRIES,
    FORMAL,
    INFEASIBLE,
    LINES,
    LOWER,
    ROUNDING,
    UNFINISHED,
    UPPER,
    WEIGHTS,
    Future,
    Program,
    Record,
)
from .lines import cell_of, follow, height_of, hull, lowest_line, snapped

EXACT, STUCK = -1, -2  # in place of a column: no split is needed, or none would help
_ROUNDS = 3
_MISSED = 1e-9  # of a row's terms
# By side, the least and the most, each row has a sum, the size of that, and its infinite terms.
_SUM, _SIZE, _INFINITE = 0, 2, 4


class Split(NamedTuple):
    """One part has the column at most `left`, and the other at least `right`. `extra` is how much
    more than the relaxation its point truly costs."""

    column: int
    left: float
    right: float
    extra: float


@inner
def split_of(program: Program, future: Future, tolerance: float) -> Split:
    """An integer comes before a cell."""
    columns, chosen, furthest = program.basis.columns, -1, 0.0
    for j in range(program.variables):
        column = columns[j]
        if column["is_integer"]:
            # A narrow range first: a binary often decides all else.
            distance = abs(column["z"] - np.rint(column["z"]))
            merit = (1 + distance) / min(column["high"] - column["low"], 1e9) if distance else 0.0
            if merit > furthest:
                chosen, furthest = j, merit
    if chosen >= 0:
        left = np.floor(columns[chosen]["z"])
        return Split(chosen, left, left + 1, np.inf)
    if not program.is_local:
        return Split(EXACT, 0.0, 0.0, 0.0)
    if program.leaves.form == LINES:
        return _along_lines(program, future, tolerance)
    return _across_cells(program, future)


@inner
def _along_lines(program: Program, future: Future, tolerance: float) -> Split:
    """The leaf whose hull is furthest below its cell."""
    columns, vertices, leaves = program.basis.columns, program.basis.vertices, program.leaves
    axis, ticks, point = future.axis, future.ticks, leaves.point
    first, end = future.axes[0, axis], future.axes[0, axis + 1]
    extra, worst, widest = 0.0, -1, 0.0
    for leaf in range(len(leaves.tables)):
        for d in range(point.shape[1]):
            point[0, d] = point[1, d] = columns[leaves.points[leaf, d]]["z"]
        line = columns[leaves.points[leaf, axis]]
        tick, share = snapped(ticks, first, end, line["z"])
        height, _ = lowest_line(future, leaves.tables[leaf], point, tick, share)
        gap = line["price"] * (height - height_of(line, vertices)) if height < np.inf else np.inf
        extra += gap
        if gap > widest:
            worst, widest = leaf, gap
    if extra <= tolerance:
        return Split(EXACT, 0.0, 0.0, extra)
    for d in range(point.shape[1]):
        j = leaves.points[worst, d]
        if d != axis and columns[j]["low"] < columns[j]["high"]:
            left = min(columns[j]["z"], columns[j]["high"] - 1)
            return Split(j, left, left + 1, extra)
    j = leaves.points[worst, axis]
    left, right = vertices[columns[j]["vertex"]]["x"], vertices[columns[j]["vertex"] + 1]["x"]
    first, end = cell_of(ticks, first, end, left) + 1, cell_of(ticks, first, end, right) + 1
    end = end - 1 if ticks[end - 1] >= right else end
    return _at_a_tick(columns[j], j, ticks, first, end, extra)


@inner
def _across_cells(program: Program, future: Future) -> Split:
    """The axis along which some leaf's weights are spread most widely about its next state."""
    columns, leaves, ticks = program.basis.columns, program.leaves, future.ticks
    best, best_first, best_end, widest = -1, 0, 0, 0.0
    for leaf in range(len(leaves.tables)):
        for axis in range(leaves.limits.shape[2]):
            start, count = future.axes[0, axis], future.axes[0, axis + 1] - future.axes[0, axis]
            least, most, mean, square = count, 0, 0.0, 0.0
            for j in leaves.slots[leaf]:
                if columns[j]["z"] > 0:
                    tick = future.nodes[columns[j]["vertex"]] // future.axes[1, axis] % count
                    least, most = min(least, tick), max(most, tick)
                    mean, square = mean + columns[j]["z"] * tick, square + columns[j]["z"] * tick**2
            spread = max(square - mean**2, 1e-9)
            if most - least > 1 and spread > widest:
                best, widest = leaves.points[leaf, axis], spread
                best_first, best_end = start + least + 1, start + most
    if best < 0:
        return Split(EXACT, 0.0, 0.0, 0.0)
    return _at_a_tick(columns[best], best, ticks, best_first, best_end, np.inf)


@inner
def _at_a_tick(column: Record, j: int, ticks: Floats, first: int, end: int, extra: float) -> Split:
    """At the one nearest to the column's value, of the ticks from `first` up to `end`."""
    if first >= end:
        return Split(STUCK, 0.0, 0.0, extra)
    z, tick = column["z"], cell_of(ticks, first, end, column["z"])
    if tick + 1 < end and ticks[tick + 1] - z < z - ticks[tick]:
        tick += 1
    return Split(j, ticks[tick], ticks[tick], extra)


@inner
def narrow(program: Program, future: Future, j: int, low: float, high: float) -> int:
    """Hold a column within these ends, and all the others within what the rows then imply."""
    basis, leaves, status = program.basis, program.leaves, program.status[0]
    columns = basis.columns
    columns[j]["low"], columns[j]["high"] = (
        max(columns[j]["low"], low),
        min(columns[j]["high"], high),
    )
    if not _propagate(program):
        return INFEASIBLE
    status["is_priced"] = False
    for j in range(program.variables):
        column = columns[j]
        if column["is_integer"]:
            column["floor"], column["ceiling"] = column["low"], column["high"]
            if not column["is_line"]:
                column["lower"], column["upper"] = column["low"], column["high"]
                sit(column, column["side"])
    for leaf in range(len(leaves.tables) if program.is_local else 0):
        if leaves.form == WEIGHTS:
            _fit_box(program, future, leaf)
            continue
        verdict = _fit_line(program, future, leaf)
        if verdict != UNFINISHED:
            return verdict
    return UNFINISHED


@inner
def _fit_line(program: Program, future: Future, leaf: int) -> int:
    columns, vertices, leaves = program.basis.columns, program.basis.vertices, program.leaves
    box, status, has_changed = leaves.limits[leaf], program.status[0], False
    first, end = future.axes[0, future.axis], future.axes[0, future.axis + 1]
    for axis in range(box.shape[1]):
        column = columns[leaves.points[leaf, axis]]
        low, high = column["low"], column["high"]
        if axis == future.axis:
            # A node that is missed by too little to count may be the only feasible one.
            below = future.ticks[cell_of(future.ticks, first, end, low)]
            above = future.ticks[min(cell_of(future.ticks, first, end, high) + 1, end - 1)]
            near = _MISSED * min(above - below, max(abs(low), abs(high)))
            low = below if 0 < low - below <= near else low
            high = above if 0 < above - high <= near else high
        has_changed |= low != box[0, axis] or high != box[1, axis] or column["is_integer"] > 0
        box[0, axis], box[1, axis] = low, high
    if not has_changed:
        return UNFINISHED
    start, line = status["free_vertex"], columns[leaves.points[leaf, future.axis]]
    if start + end - first + 2 > len(vertices):
        return DOUBTFUL
    status["free_vertex"] = hull(future, leaves.tables[leaf], box, vertices, start)
    if not follow(line, vertices, start, status["free_vertex"]):
        return INFEASIBLE
    seat(line, vertices)
    return UNFINISHED


@inner
def _fit_box(program: Program, future: Future, leaf: int) -> None:
    """Keep the nodes of the cells that the next state can be in."""
    columns, leaves, ticks = program.basis.columns, program.leaves, future.ticks
    box, points = leaves.limits[leaf], future.forest.points
    for axis in range(box.shape[1]):
        column = columns[leaves.points[leaf, axis]]
        first, end = future.axes[0, axis], future.axes[0, axis + 1]
        least, most = (
            cell_of(ticks, first, end, column["low"]),
            cell_of(ticks, first, end, column["high"]),
        )
        most = most + 1 if ticks[most] < column["high"] else most
        # Just beyond those ticks, so that the rounding of the tree's points decides nothing.
        origin, span = future.frame[0, axis], future.frame[1, axis]
        if least > first:
            box[0, axis] = (ticks[least] - 1e-3 * (ticks[least] - ticks[least - 1]) - origin) / span
        if most < end - 1:
            box[1, axis] = (ticks[most] + 1e-3 * (ticks[most + 1] - ticks[most]) - origin) / span
        for j in leaves.slots[leaf]:
            weight = columns[j]
            if (
                weight["vertex"] >= 0
                and not box[0, axis] <= points[weight["vertex"], axis] <= box[1, axis]
            ):
                weight["upper"] = weight["ceiling"] = 0.0


@inner
def _propagate(program: Program) -> bool:
    """Shrink each variable's `low` and `high` by interval arithmetic. False if one is empty."""
    basis, sums = program.basis, program.scratch[:, 0]
    columns, entries, table = basis.columns, basis.entries, program.curves.table
    for _ in range(_ROUNDS):
        for i in range(program.rows):
            for part in range(6):
                sums[part, i] = 0.0
            activity = columns[len(columns) - len(basis.places) + i]
            _include(sums, i, -1.0, activity["floor"], activity["ceiling"])
        for r in range(len(program.curves.rows)):
            for k in range(table.shape[1]):
                _include(
                    sums,
                    program.curves.rows[r],
                    table[ENTRIES + r, k],
                    table[LOWER, k],
                    table[UPPER, k],
                )
        for j in range(program.variables):
            column = columns[j]
            for e in range(column["first_entry"], column["end_entry"]):
                if entries[e]["row"] < program.rows:
                    _include(
                        sums, entries[e]["row"], entries[e]["value"], column["low"], column["high"]
                    )
        has_shrunk = False
        for j in range(program.variables):
            column = columns[j]
            old_low, old_high = low, high = column["low"], column["high"]
            sure_low, sure_high = low, high  # with room for all that would be forgiven
            for e in range(column["first_entry"], column["end_entry"]):
                i, entry = entries[e]["row"], entries[e]["value"]
                if i >= program.rows or entry == 0:
                    continue
                rounding = 8 * basis.vectors[DATA_ROUNDING, i]
                for side in range(2):
                    own = old_low if (entry > 0) == (side == 0) else old_high
                    is_infinite = not abs(own) < FORMAL
                    if sums[_INFINITE + side, i] > is_infinite:
                        continue
                    end = (0.0 if is_infinite else own) - sums[_SUM + side, i] / entry
                    room = (ROUNDING * sums[_SIZE + side, i] + rounding) / abs(entry)
                    more = room + _MISSED * sums[_SIZE + side, i] / abs(entry)
                    if (entry > 0) == (side == 0):
                        high, sure_high = min(high, end + room), min(sure_high, end + more)
                    else:
                        low, sure_low = max(low, end - room), max(sure_low, end - more)
            if column["is_integer"]:
                low, high = sure_low, sure_high = np.ceil(sure_low), np.floor(sure_high)
            if sure_low > sure_high:
                return False
            if low > high:
                low, high = sure_low, sure_high
            has_shrunk |= high - low < 0.9 * (old_high - old_low)
            column["low"], column["high"] = low, high
        if not has_shrunk:
            break
    return True


@inner
def _include(sums: Floats, row: int, entry: float, low: float, high: float) -> None:
    for side in range(2 if entry else 0):
        end = low if (entry > 0) == (side == 0) else high
        if abs(end) < FORMAL:
            sums[_SUM + side, row] += entry * end
            sums[_SIZE + side, row] += abs(entry * end)
        else:
            sums[_INFINITE + side, row] += 1
