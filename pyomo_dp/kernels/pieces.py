"""Where the envelope may bend along a line through the cells.

It is linear on each simplex of a cell's corners. So it bends only on a cell's faces, and on the
planes through its corners. In up to three dimensions, such a plane is where a sum of the point's
fractions of the cell, with signs, is a whole number.
"""

import itertools
from typing import NamedTuple

import numpy as np

from ..common.arrays import Floats, Ints, Mask
from . import inner, spliced
from .envelope import Cells, tick_before

MOST_DIMENSIONS = 3
_ON_PLANE = 1e-12  # of a cell, and far within what the envelope takes for a point on it


class Tracer(NamedTuple):
    normals: Floats  # (planes, axes)
    ahead: Ints  # per axis, the tick that the line crosses next
    state: Floats  # (3, axes): when it does, and the fractions where it enters and leaves the cell


def tracer_for(interpolated: Mask) -> Tracer:
    """For lines that keep to the ticks of all but these axes."""
    signs = itertools.product(*[(-1, 0, 1) if moves else (0,) for moves in interpolated])
    normals = [n for n in signs if np.count_nonzero(n) > 1 and n > (0,) * len(n)]
    size = len(interpolated)
    return Tracer(
        np.array(normals, dtype=float).reshape(-1, size),
        np.empty(size, np.int64),
        np.empty((3, size)),
    )


def most_bends(cells: Cells, tracer: Tracer) -> int:
    return (len(cells.ticks) + 2) * (1 + 2 * len(tracer.normals))


@spliced
def bends(
    cells: Cells, tracer: Tracer, start: Floats, rate: Floats, low: float, high: float, out: Floats
) -> int:
    """Write in order the t from low to high, both included, at which start + t * rate may meet a
    bend. Return how many they are."""
    ticks, starts, (normals, ahead, state) = cells.ticks, cells.starts, tracer
    when, entering, leaving = state[0], state[1], state[2]
    for axis in range(len(start)):
        first, last = starts[axis], starts[axis + 1] - 1
        x = min(max(start[axis] + low * rate[axis], ticks[first]), ticks[last])
        tick = tick_before(ticks, first, last, cells.per_step[axis], x)
        ahead[axis] = min(tick + 1, last) if rate[axis] < 0 else tick
        when[axis] = (ticks[ahead[axis]] - start[axis]) / rate[axis] if rate[axis] else np.inf
    out[0], count, t = low, 1, low
    if len(start) == 1:
        return _ticks_on_the_way(ticks, ahead[0], start[0], rate[0], high, out)
    while True:
        soonest = 0
        for axis in range(1, len(start)):
            if when[axis] < when[soonest]:
                soonest = axis
        end = min(when[soonest], high)
        if end > t:
            for axis in range(len(start) if len(normals) else 0):
                tick = ahead[axis] - 1 if rate[axis] > 0 else ahead[axis]
                tick = max(min(tick, starts[axis + 1] - 2), starts[axis])
                offset, per_width = start[axis] - ticks[tick], cells.per_width[tick]
                entering[axis] = min(max((offset + t * rate[axis]) * per_width, 0.0), 1.0)
                leaving[axis] = min(max((offset + end * rate[axis]) * per_width, 0.0), 1.0)
            for plane in range(len(normals)):
                before = after = 0.0
                for axis in range(len(start)):
                    before += normals[plane, axis] * entering[axis]
                    after += normals[plane, axis] * leaving[axis]
                level = np.floor(min(before, after) + _ON_PLANE) + 1
                while level < max(before, after) - _ON_PLANE:
                    crossing = min(t + (end - t) * ((level - before) / (after - before)), end)
                    place = count
                    while place > 1 and out[place - 1] > crossing:
                        out[place] = out[place - 1]
                        place -= 1
                    out[place], count, level = crossing, count + 1, level + 1
            out[count], count, t = end, count + 1, end
        if not when[soonest] < high:
            return count
        tick = ahead[soonest] = ahead[soonest] + (1 if rate[soonest] > 0 else -1)
        is_inside = starts[soonest] <= tick < starts[soonest + 1]
        when[soonest] = (ticks[tick] - start[soonest]) / rate[soonest] if is_inside else np.inf


@spliced
def _ticks_on_the_way(
    ticks: Floats, tick: int, start: float, rate: float, high: float, out: Floats
) -> int:
    """The commonest case, with one axis, in a tighter loop."""
    count, step, per_rate = 1, 1 if rate > 0 else -1, 1 / rate
    while rate and 0 <= tick < len(ticks):
        t = (ticks[tick] - start) * per_rate
        if not t < high:
            break
        if t > out[count - 1]:
            out[count], count = t, count + 1
        tick += step
    out[count] = high
    return count + 1 if high > out[0] else 1


@inner
def faces_crossed(cells: Cells, start: Floats, rate: Floats, low: float, high: float) -> int:
    count = 0
    for axis in range(len(start)):
        first, last, per_step = cells.starts[axis], cells.starts[axis + 1] - 1, cells.per_step[axis]
        before = tick_before(cells.ticks, first, last, per_step, start[axis] + low * rate[axis])
        after = tick_before(cells.ticks, first, last, per_step, start[axis] + high * rate[axis])
        count += abs(after - before)
    return count


@spliced
def merge(kept: Floats, count: int, more: Floats, others: int, near: float, out: Floats) -> int:
    """Two increasing lists with the same ends as one, less those of `more` that are `near` one of
    the other. Return its length."""
    out[0], size, other = kept[0], 1, 1
    for place in range(1, count):
        while other < others - 1 and more[other] < kept[place]:
            if out[size - 1] + near < more[other] < kept[place] - near:
                out[size], size = more[other], size + 1
            other += 1
        out[size], size = kept[place], size + 1
    return size
