"""Where to part a node of the branch and bound.

The local method confines each leaf's weights to one cell. Over a box of cells, the lower convex
hull of their nodes is a bound on that, and is what the convex method solves. So the box is parted
at a tick that the weights straddle, as an integer's range is parted at its fractional value.
"""

from typing import NamedTuple

import numpy as np

from ...common.arrays import Floats
from .. import inner
from .data import (
    LINES,
    ROUNDING,
    Future,
    Leaves,
    Program,
    Record,
    Records,
)
from .lines import cell_of, height_of, lowest_line, snapped

EXACT, STUCK = -1, -2  # in place of a column: no split is needed, or none would help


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
    return _across_cells(program, future, tolerance)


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
def _across_cells(program: Program, future: Future, tolerance: float) -> Split:
    """Likewise, along the axis over which that leaf's weights are spread most widely."""
    columns, leaves = program.basis.columns, program.leaves
    j, first, end, extra, widest = EXACT, 0, 0, 0.0, 0.0
    for leaf in range(len(leaves.tables)):
        axis, least, most = _spread(columns, leaves, future, leaf)
        if axis < 0:
            continue
        cost_to_go = columns[leaves.points[leaf, -1]]
        height = _in_its_cell(columns, leaves, future, leaf)
        gap = height - cost_to_go["z"]
        if cost_to_go["end_entry"] - cost_to_go["first_entry"] == 1:
            gap = gap * cost_to_go["cost"] if gap < np.inf else gap
            extra += gap
        elif gap > ROUNDING * abs(cost_to_go["z"]):
            extra = np.inf  # under risk, a dearer leaf changes the tail too
        if gap > widest:
            j, first, end, widest = leaves.points[leaf, axis], least + 1, most, gap
    if extra <= tolerance:
        return Split(EXACT, 0.0, 0.0, extra)
    return _at_a_tick(columns[j], j, future.ticks, first, end, extra)


@inner
def _spread(columns: Records, leaves: Leaves, future: Future, leaf: int) -> tuple[int, int, int]:
    """That axis, or -1 if the weights lie in one cell; and the first and last ticks with weight."""
    found, widest = (-1, 0, 0), 0.0
    for axis in range(leaves.limits.shape[2]):
        start, count = future.axes[0, axis], future.axes[0, axis + 1] - future.axes[0, axis]
        least, most, mean, square = count, 0, 0.0, 0.0
        for j in leaves.slots[leaf]:
            weight = columns[j]["z"]
            if weight > 0:
                tick = future.nodes[columns[j]["vertex"]] // future.axes[1, axis] % count
                least, most = min(least, tick), max(most, tick)
                mean, square = mean + weight * tick, square + weight * tick**2
        variance = max(square - mean**2, 1e-9)
        if most - least > 1 and variance > widest:
            found, widest = (axis, start + least, start + most), variance
    return found


@inner
def _in_its_cell(columns: Records, leaves: Leaves, future: Future, leaf: int) -> float:
    """The lower envelope of the cell's corners at a leaf's next state. It is infinite if that is
    inside the cell along over two axes, which only further branching will settle."""
    node = inside = first_step = second_step = 0
    a = b = 0.0
    for axis in range(leaves.limits.shape[2]):
        start, stride = future.axes[0, axis], future.axes[1, axis]
        x = columns[leaves.points[leaf, axis]]["z"]
        tick, share = snapped(future.ticks, start, future.axes[0, axis + 1], x)
        node += (tick - start) * stride
        if share > 0:
            inside, b, second_step, a, first_step = inside + 1, a, first_step, share, stride
        if share == np.inf or inside > 2:
            return np.inf
    values, least = future.values[leaves.tables[leaf]], np.inf
    # The weight on the far corner fixes the other three, and is best at one of its ends.
    for both in (min(a, b), max(a + b - 1, 0.0)):
        weights, total = (1 - a - b + both, a - both, b - both, both), 0.0
        steps = (0, first_step, second_step, first_step + second_step)
        for corner in range(4):
            if weights[corner] > 1e-15:
                total += weights[corner] * values[node + steps[corner]]
        least = min(least, total)
    return least


@inner
def _at_a_tick(column: Record, j: int, ticks: Floats, first: int, end: int, extra: float) -> Split:
    """At the one nearest to the column's value, of the ticks from `first` up to `end`."""
    if first >= end:
        return Split(STUCK, 0.0, 0.0, extra)
    z, tick = column["z"], cell_of(ticks, first, end, column["z"])
    if tick + 1 < end and ticks[tick + 1] - z < z - ticks[tick]:
        tick += 1
    return Split(j, ticks[tick], ticks[tick], extra)
