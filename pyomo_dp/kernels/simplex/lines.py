"""The cost to go along one state, as the lower convex hull of the nodes' values.

With the other states integer, the grid is a few lines. Until a branch has chosen one, the hull is
that of all the lines that are left. Over a part of the axis it runs between the true values at
both ends, so it is exact there, and wherever that part is convex.
"""

import numpy as np

from ...common.arrays import Floats
from .. import inner
from .data import ROUNDING, Future, Record, Records

_ON_A_TICK = 1e-9  # of a cell


@inner
def cell_of(ticks: Floats, first: int, end: int, x: float) -> int:
    """The last of the ticks from `first` up to `end` that is at most x, or else the first."""
    while end - first > 1:
        middle = (first + end) // 2
        if ticks[middle] <= x:
            first = middle
        else:
            end = middle
    return first


@inner
def snapped(ticks: Floats, first: int, end: int, x: float) -> tuple[int, float]:
    """The tick at or below x, and the share of its cell that x is beyond it. That share is
    infinite outside the axis, and 0 on a tick but for rounding."""
    tick = cell_of(ticks, first, end, x)
    if end - first == 1:
        return tick, 0.0 if abs(x - ticks[tick]) <= ROUNDING * abs(x) else np.inf
    left = min(tick, end - 2)
    share = (x - ticks[left]) / (ticks[left + 1] - ticks[left])
    if not -_ON_A_TICK <= share <= 1 + _ON_A_TICK:
        return tick, np.inf
    # Beside a node that is far away, a share of the cell is no measure of rounding.
    near = ROUNDING * min(abs(ticks[left]), abs(ticks[left + 1]))
    if x - ticks[left] <= near:
        return left, 0.0
    return (left + 1, 0.0) if ticks[left + 1] - x <= near else (left, share)


@inner
def lowest_line(
    future: Future, table: int, box: Floats, tick: int, share: float
) -> tuple[float, int]:
    """The least value at a point of the axis over the lines in the box, and that line's node."""
    least, node, offset = np.inf, -1, tick - future.axes[0, future.axis]
    if share == np.inf:
        return least, node
    for line in range(len(future.lines)):
        is_within = True
        for axis in range(box.shape[1]):
            if axis != future.axis:
                is_within &= (
                    box[0, axis] <= future.ticks[future.lines[line, 1 + axis]] <= box[1, axis]
                )
        if is_within:
            here = future.lines[line, 0] + future.nodes[offset]
            value = future.values[table, here]
            if share > 0:
                there = future.lines[line, 0] + future.nodes[offset + 1]
                value = (1 - share) * value + share * future.values[table, there]
            if value < least:
                least, node = value, here
    return least, node


@inner
def hull(future: Future, table: int, box: Floats, vertices: Records, start: int) -> int:
    """Write the hull over the box from `start` on, and return where it ends. It has no vertex if
    nothing there is feasible, and otherwise at least two, which may be the same."""
    ticks, axis = future.ticks, future.axis
    first, after = future.axes[0, axis], future.axes[0, axis + 1]
    low, high = box[0, axis], box[1, axis]
    end, is_plain = start, box.shape[1] == 1
    for tick in range(cell_of(ticks, first, after, low), after):
        x, share, left = ticks[tick], 0.0, tick
        if x < low or x > high:
            # An end of the box, in the cell after this tick or in the one before.
            x, left = (low, tick) if x < low else (high, tick - 1)
            if left < first or left + 1 == after:
                break
            share = (x - ticks[left]) / (ticks[left + 1] - ticks[left])
        if is_plain and share == 0:
            node = future.nodes[left - first]
            height = future.values[table, node]
        else:
            height, node = lowest_line(future, table, box, left, share)
        if height < np.inf:
            end = _extend(vertices, start, end, x, height, node)
        if ticks[tick] >= high:
            break
    if end == start + 1:
        vertices[start]["slope"] = 0.0
        vertices[end]["x"], vertices[end]["height"] = (
            vertices[start]["x"],
            vertices[start]["height"],
        )
        vertices[end]["node"], end = vertices[start]["node"], end + 1
    return end


@inner
def _extend(vertices: Records, start: int, end: int, x: float, height: float, node: int) -> int:
    """One step of Andrew's monotone chain."""
    if end > start and x <= vertices[end - 1]["x"]:
        if height >= vertices[end - 1]["height"]:
            return end
        end -= 1
    while end > start:
        slope = (height - vertices[end - 1]["height"]) / (x - vertices[end - 1]["x"])
        if end == start + 1 or slope > vertices[end - 2]["slope"]:
            vertices[end - 1]["slope"] = slope
            break
        end -= 1
    vertices[end]["x"], vertices[end]["height"], vertices[end]["node"] = x, height, node
    return end + 1


@inner
def follow(column: Record, vertices: Records, start: int, end: int) -> bool:
    """Give a line the part of a hull that is within its bounds. False if there is none."""
    if end == start:
        return False
    floor, ceiling, least, most = (
        column["floor"],
        column["ceiling"],
        vertices[start]["x"],
        vertices[end - 1]["x"],
    )
    if floor - most > ROUNDING * abs(most) or least - ceiling > ROUNDING * abs(least):
        return False
    first, last = start, end - 2
    while first < last and vertices[first + 1]["x"] <= floor:
        first += 1
    while last > first and vertices[last]["x"] >= ceiling:
        last -= 1
    column["first_vertex"], column["last_vertex"] = first, last
    return True


@inner
def height_of(column: Record, vertices: Records) -> float:
    """From the nearer vertex, so that a penalty at the other does not blur it."""
    left, right, z = vertices[column["vertex"]], vertices[column["vertex"] + 1], column["z"]
    if z - left["x"] <= right["x"] - z:
        return left["height"] + left["slope"] * (z - left["x"])
    return right["height"] - left["slope"] * (right["x"] - z)
