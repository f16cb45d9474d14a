"""Make a node of the branch and bound: shrink one column's range, and what follows from that.

Interval arithmetic on the rows narrows the integers and the next states. The latter narrow the
nodes that the leaves may use, and so raise their hulls.
"""

import numpy as np

from ...common.arrays import Floats
from .. import inner
from .basis import seat, sit
from .data import (
    AT_LOWER,
    AT_UPPER,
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
)
from .lines import cell_of, follow, height_of, hull

_ROUNDS = 3
_MISSED = 1e-9  # of a row's terms
# By side, the least and the most, each row has a sum, the size of that, and its infinite terms.
_SUM, _SIZE, _INFINITE = 0, 2, 4


@inner
def narrow(program: Program, future: Future, j: int, low: float, high: float, slack: float) -> int:
    """Hold a column within these ends, and all the others within what the rows then imply of an
    answer that costs at most `slack` more than the relaxation."""
    basis, leaves, status = program.basis, program.leaves, program.status[0]
    columns = basis.columns
    columns[j]["low"], columns[j]["high"] = (
        max(columns[j]["low"], low),
        min(columns[j]["high"], high),
    )
    if slack < np.inf:
        _by_reduced_costs(program, future, slack)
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
def _by_reduced_costs(program: Program, future: Future, slack: float) -> None:
    """No column can go so far from where it sits that this alone uses up the slack. That ties the
    leaves to their actions, which spares a tree for each leaf within that of every other."""
    columns, leaves = program.basis.columns, program.leaves
    for j in range(len(columns)):
        column = columns[j]
        reduced = column["cost"] - column["worth"]
        is_clear = abs(reduced) > _MISSED * (abs(column["cost"]) + column["peak"])
        if is_clear and not column["is_line"] and column["side"] == AT_LOWER and reduced > 0:
            column["high"] = min(column["high"], column["z"] + 1.01 * slack / reduced)
        elif is_clear and not column["is_line"] and column["side"] == AT_UPPER and reduced < 0:
            column["low"] = max(column["low"], column["z"] + 1.01 * slack / reduced)
    for leaf in range(len(leaves.tables) if leaves.form == LINES else 0):
        line = columns[leaves.points[leaf, future.axis]]
        vertices, tilt = program.basis.vertices, line["own_cost"] - line["worth"]
        here = line["price"] * height_of(line, vertices)
        for k in range(line["first_vertex"], line["last_vertex"] + 2):
            x, there = vertices[k]["x"], line["price"] * vertices[k]["height"]
            rise = tilt * (x - line["z"])
            if there - here + rise <= 1.01 * slack + _MISSED * (abs(there) + abs(here) + abs(rise)):
                continue
            if x < line["z"]:
                line["low"] = max(line["low"], x)
            elif x > line["z"]:
                line["high"] = min(line["high"], x)
                break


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
            low, high = (
                max(activity["floor"], activity["low"]),
                min(activity["ceiling"], activity["high"]),
            )
            _include(sums, i, -1.0, low, high)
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
