"""The least total over a stretch of the action, from the values at all its bends."""

import numpy as np

from ...common.arrays import Floats
from .. import spliced
from ..envelope import Cells, look_up
from ..pieces import Tracer, bends, merge
from .data import Room

_SAME_BEND = 1e-3  # of the distance within which the envelope takes a point to be on a face


@spliced
def least_total(
    cells: Cells,
    values: Floats,
    tracer: Tracer,
    room: Room,
    linear: float,
    square: float,
    low: float,
    high: float,
) -> tuple[float, float, float]:
    """The least total over every piece from low to high, its t, and its rest."""
    path, lists = room.path, room.lists
    ts, spare, own, looked_up, rests = lists[0], lists[1], lists[2], lists[3], lists[4]
    ts[0], ts[1], count = low, high, 2 if low < high else 1
    for k in range(len(path.kinks)):
        if low < path.kinks[k, 0] < high:
            own[1] = path.kinks[k, 0]
            count, ts, spare = merge(ts, count, own, 3, 0.0, spare), spare, ts
    for leaf in range(len(path.weights)):
        near = np.inf
        for axis in range(len(room.axes)):
            near = min(near, _SAME_BEND * cells.slack[axis] / abs(path.rates[leaf, axis]))
        size = bends(cells, tracer, path.starts[leaf], path.rates[leaf], low, high, own)
        count, ts, spare = merge(ts, count, own, size, near, spare), spare, ts

    for i in range(count):
        rests[i] = 0.0
    for k in range(len(path.kinks)):
        at, before, after = path.kinks[k, 0], path.kinks[k, 1], path.kinks[k, 2]
        for i in range(count):
            rests[i] += (ts[i] - at) * (after if ts[i] > at else before)
    for leaf in range(len(path.weights)):
        look_along(cells, values, room, leaf, ts, count, looked_up)
        for i in range(count):
            rests[i] += path.weights[leaf] * looked_up[i]

    best = np.inf, low, np.inf
    for i in range(count):
        t, rest = ts[i], rests[i]
        if square > 0 and i and abs(rest - rests[i - 1]) < np.inf:
            slope = (rest - rests[i - 1]) / (t - ts[i - 1])
            inside = -(linear + slope) / (2 * square)
            if ts[i - 1] < inside < t:
                # The other end may be a bound such as 1e20, or carry a penalty.
                end = i if abs(rest) < abs(rests[i - 1]) else i - 1
                between = rests[end] + slope * (inside - ts[end])
                if between + inside * (linear + square * inside) < best[0]:
                    best = between + inside * (linear + square * inside), inside, between
        if rest + t * (linear + square * t) < best[0]:
            best = rest + t * (linear + square * t), t, rest
    return best


@spliced
def look_along(
    cells: Cells, values: Floats, room: Room, leaf: int, ts: Floats, count: int, out: Floats
) -> None:
    path, points = room.path, room.points
    for axis in range(len(points)):
        start, rate, xs = path.starts[leaf, axis], path.rates[leaf, axis], points[axis]
        for i in range(count):
            xs[i] = start + rate * ts[i]
    table = values[path.tables[leaf]]
    look_up(
        cells, table, points, room.axes, count, room.simplex, out, room.no_nodes, room.no_weights
    )
