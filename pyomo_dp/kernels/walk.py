"""The exact minimum over one action u, where the next states move along lines.

    minimise  linear * u + square * u**2 + sum_k kink_k(u) + sum_s weight_s * v_s(a_s + b_s * u)

v is `envelope.look_up`, which is linear in u between the bends that `pieces` finds. It is convex
within a cell, so a piece is feasible if both its ends are, and otherwise at an end at most. The
values at the bends therefore say everything, and each piece has a closed form.
"""

from typing import NamedTuple

import numpy as np

from ..common.arrays import Floats, Ints
from . import compiled, inner, spliced
from .envelope import Cells, Simplex, look_up, room_for
from .pieces import Tracer, bends, faces_crossed, merge, most_bends

# Each leaf is looked up at every leaf's bends. So with more leaves and bends than these, a stretch
# is first cut into parts, and those over which the total only rises or only falls are passed over.
_FEW_LEAVES, _FEW_BENDS = 3, 100
_PARTS, _MOST_CUTS = 16, 5
_SAME_BEND = 1e-3  # of the distance within which the envelope takes a point to be on a face
_FAR = 1e3  # times its range: an action this far from zero is measured from an end of that range
_WHOLE_TURN = 1e-12


class Lines(NamedTuple):
    """The last axis has a lane for each program. A pair (a, b) stands for a + b * u."""

    cost: Floats  # (linear and square, lanes)
    checks: Floats  # (checks, pair, lanes)
    kinks: Floats  # (kinks, a pair and its factors where it is negative and positive, lanes)
    weights: Floats  # (leaves, lanes)
    points: Floats  # (leaves, axes, pair, lanes): the next states, before they wrap


class Limits(NamedTuple):
    lower: float
    upper: float
    checks: Floats  # (checks, 3): the two bounds, and by how much they may be missed
    periods: Floats  # (axes, 2): where a period begins, and its length or else 0


class Least(NamedTuple):
    """`rest` is the total less the polynomial, and is infinite if no action is feasible."""

    action: Floats
    rest: Floats
    turns: Floats  # (leaves, axes, lanes)


class _Path(NamedTuple):
    """One lane, in t = u - origin."""

    starts: Floats  # (leaves, axes)
    rates: Floats  # (leaves, axes)
    weights: Floats
    tables: Ints
    kinks: Floats  # (kinks, 3): its t, and the slopes before and after


class Room(NamedTuple):
    path: _Path
    turns: Floats  # (leaves, axes)
    lists: Floats  # (5, bends): two for merging, one leaf's own, its values, and the totals
    points: Floats  # (axes, bends)
    axes: Ints
    stretches: Floats  # (stack, 3): the two ends, and how often it has been cut
    slopes: Floats  # (parts, 2): the least and the greatest, or NaN if nothing there is feasible
    simplex: Simplex
    no_nodes: Ints
    no_weights: Floats


def new_room(cells: Cells, tracer: Tracer, leaves: int, kinks: int) -> Room:
    axes, size = len(cells.strides), leaves * most_bends(cells, tracer) + kinks
    path = _Path(
        np.empty((leaves, axes)), np.empty((leaves, axes)), np.empty(leaves),
        np.empty(leaves, np.int64), np.empty((kinks, 3)),
    )  # fmt: skip
    return Room(
        path, np.zeros((leaves, axes)), np.empty((5, size)), np.empty((axes, size)),
        np.arange(axes), np.empty((_PARTS * _MOST_CUTS + 1, 3)), np.empty((_PARTS, 2)),
        room_for(axes, size), np.empty((0, 0), np.int64), np.empty((0, 0)),
    )  # fmt: skip


@compiled
def walk(
    lines: Lines,
    limits: Limits,
    cells: Cells,
    values: Floats,
    tables: Ints,
    tracer: Tracer,
    room: Room,
    out: Least,
) -> None:
    """Fill `out` for each lane. `tables` is (lanes, leaves), or has one row for all."""
    _walk(lines, limits, cells, values, tables, tracer, room, out)


@inner
def _walk(
    lines: Lines,
    limits: Limits,
    cells: Cells,
    values: Floats,
    tables: Ints,
    tracer: Tracer,
    room: Room,
    out: Least,
) -> None:
    path, turns, periods, stretches = room.path, room.turns, limits.periods, room.stretches
    leaves, axes = path.starts.shape
    for lane in range(len(out.action)):
        out.action[lane], out.rest[lane] = np.nan, np.inf
        origin, (low, high) = 0.0, _feasible_range(lines, limits, cells, lane, 0.0)
        if max(low, -high) > _FAR * (high - low):
            origin = low
            low, high = _feasible_range(lines, limits, cells, lane, origin)
        square = lines.cost[1, lane]
        linear = lines.cost[0, lane] + 2 * square * origin
        fixed = _place_kinks(lines.kinks, lane, origin, path.kinks)
        if not (low <= high and abs(linear) + abs(square) + abs(fixed) < np.inf):
            continue
        for leaf in range(leaves):
            path.weights[leaf] = lines.weights[leaf, lane]
            path.tables[leaf] = tables[min(lane, len(tables) - 1), leaf]
            for axis in range(axes):
                rate = path.rates[leaf, axis] = lines.points[leaf, axis, 1, lane]
                start = lines.points[leaf, axis, 0, lane] + rate * origin
                if periods[axis, 1]:
                    share = (start + rate * low - periods[axis, 0]) / periods[axis, 1]
                    turns[leaf, axis] = np.floor(share + _WHOLE_TURN)
                path.starts[leaf, axis] = start - turns[leaf, axis] * periods[axis, 1]

        best = np.inf
        while True:
            seam, leaf, axis = _next_seam(path.starts, path.rates, periods)
            seam = max(seam, low)
            depth = _push(stretches, 0, low, min(seam, high), 0.0)
            while depth:
                depth -= 1
                first, last, cuts = stretches[depth, 0], stretches[depth, 1], stretches[depth, 2]
                if (
                    leaves > _FEW_LEAVES
                    and cuts < _MOST_CUTS
                    and _is_long(cells, path, first, last)
                ):
                    _bound_slopes(cells, values, tracer, room, linear, square, first, last)
                    depth = _push_parts(room.slopes, stretches, depth, first, last, cuts + 1)
                    continue
                total, t, rest = _least(cells, values, tracer, room, linear, square, first, last)
                if total < best:
                    best, out.rest[lane] = total, rest + fixed
                    out.action[lane] = min(max(origin + t, limits.lower), limits.upper)
                    for each in range(leaves):
                        for along in range(axes):
                            out.turns[each, along, lane] = turns[each, along]
            if not seam <= high:
                break
            low, turn = seam, np.sign(path.rates[leaf, axis])
            turns[leaf, axis] += turn
            path.starts[leaf, axis] -= turn * periods[axis, 1]


@spliced
def _feasible_range(
    lines: Lines, limits: Limits, cells: Cells, lane: int, origin: float
) -> tuple[float, float]:
    """Where the checks hold and the next states are within the grid; NaN if nowhere. If that takes
    their tolerances, it is a single point."""
    bounds = limits.lower - origin, limits.upper - origin
    found = bounds + bounds
    for check in range(len(lines.checks)):
        a, b = lines.checks[check, 0, lane], lines.checks[check, 1, lane]
        lower, upper, slack = (
            limits.checks[check, 0],
            limits.checks[check, 1],
            limits.checks[check, 2],
        )
        found = _narrowed(found, bounds, a + b * origin, b, lower, upper, slack)
    for axis in range(len(cells.strides)):
        lower, upper = cells.ticks[cells.starts[axis]], cells.ticks[cells.starts[axis + 1] - 1]
        if limits.periods[axis, 1]:
            lower, upper = -np.inf, np.inf
        for leaf in range(len(lines.points)):
            a, b = lines.points[leaf, axis, 0, lane], lines.points[leaf, axis, 1, lane]
            found = _narrowed(found, bounds, a + b * origin, b, lower, upper, cells.slack[axis])
    low, high, loose_low, loose_high = found
    if loose_low > loose_high:
        return np.nan, np.nan
    if low > high:
        low = high = min(max((low + high) / 2, loose_low), loose_high)
    return low, high


@spliced
def _narrowed(
    found: tuple[float, float, float, float],
    bounds: tuple[float, float],
    a: float,
    b: float,
    lower: float,
    upper: float,
    slack: float,
) -> tuple[float, float, float, float]:
    """The exact range and the loose one, with lower <= a + b * t <= upper as well."""
    low, high, loose_low, loose_high = found
    if not abs(a) + abs(b) < np.inf or (b == 0 and not lower - slack <= a <= upper + slack):
        return low, high, np.inf, -np.inf
    if b < 0:
        a, b, lower, upper = -a, -b, -upper, -lower
    # A side that the bounds all but imply is left out, since b may be no more than rounding.
    if a + b * bounds[0] < lower - slack:
        low, loose_low = max(low, (lower - a) / b), max(loose_low, (lower - slack - a) / b)
    if a + b * bounds[1] > upper + slack:
        high, loose_high = min(high, (upper - a) / b), min(loose_high, (upper + slack - a) / b)
    return low, high, loose_low, loose_high


@spliced
def _place_kinks(kinks: Floats, lane: int, origin: float, out: Floats) -> float:
    """Fill `out`, and return the sum of the kinks that the action does not move."""
    fixed = 0.0
    for k in range(len(kinks)):
        b, below, above = kinks[k, 1, lane], kinks[k, 2, lane], kinks[k, 3, lane]
        a = kinks[k, 0, lane] + b * origin
        if b == 0:
            fixed += a * (above if a > 0 else below)
        out[k, 0] = -a / b if b else 0.0
        out[k, 1], out[k, 2] = (b * below, b * above) if b > 0 else (b * above, b * below)
        if not abs(a) + abs(out[k, 1]) + abs(out[k, 2]) < np.inf:
            return np.nan
    return fixed


@spliced
def _next_seam(starts: Floats, rates: Floats, periods: Floats) -> tuple[float, int, int]:
    """The first t at which a next state wraps, with its leaf and axis."""
    found = np.inf, 0, 0
    for axis in range(len(periods)):
        for leaf in range(len(starts) if periods[axis, 1] else 0):
            rate = rates[leaf, axis]
            end = periods[axis, 0] + (periods[axis, 1] if rate > 0 else 0.0)
            if rate and (end - starts[leaf, axis]) / rate < found[0]:
                found = (end - starts[leaf, axis]) / rate, leaf, axis
    return found


@spliced
def _least(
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
        _look_along(cells, values, room, leaf, ts, count, looked_up)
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
def _look_along(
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


@inner
def _is_long(cells: Cells, path: _Path, low: float, high: float) -> bool:
    count = 0
    for leaf in range(len(path.weights)):
        count += faces_crossed(cells, path.starts[leaf], path.rates[leaf], low, high)
        if count > _FEW_BENDS:
            return True
    return False


@inner
def _part(low: float, high: float, part: int) -> tuple[float, float]:
    step = (high - low) / _PARTS
    return low + part * step, high if part == _PARTS - 1 else min(low + (part + 1) * step, high)


@inner
def _bound_slopes(
    cells: Cells,
    values: Floats,
    tracer: Tracer,
    room: Room,
    linear: float,
    square: float,
    low: float,
    high: float,
) -> None:
    """Fill `room.slopes` for the parts of a stretch, from each leaf's own bends alone."""
    path, slopes, ts, looked_up = room.path, room.slopes, room.lists[2], room.lists[3]
    for part in range(_PARTS):
        first, last = _part(low, high, part)
        least = linear + 2 * min(square * first, square * last)
        most = linear + 2 * max(square * first, square * last)
        for k in range(len(path.kinks)):
            entering = path.kinks[k, 1 if first < path.kinks[k, 0] else 2]
            leaving = path.kinks[k, 2 if last > path.kinks[k, 0] else 1]
            least, most = least + min(entering, leaving), most + max(entering, leaving)
        slopes[part, 0], slopes[part, 1] = least, most
    for leaf in range(len(path.weights)):
        count = bends(cells, tracer, path.starts[leaf], path.rates[leaf], low, high, ts)
        _look_along(cells, values, room, leaf, ts, count, looked_up)
        i, weight = 1, path.weights[leaf]
        for part in range(_PARTS):
            _, last = _part(low, high, part)
            least, most, is_feasible = np.inf, -np.inf, False
            while True:
                before, after = looked_up[i - 1], looked_up[i]
                is_feasible |= min(before, after) < np.inf
                if max(before, after) == np.inf:
                    least, most = -np.inf, np.inf
                elif ts[i] > ts[i - 1]:
                    slope = weight * (after - before) / (ts[i] - ts[i - 1])
                    least, most = min(least, slope), max(most, slope)
                if ts[i] >= last or i == count - 1:
                    break
                i += 1
            slopes[part, 0] += least if is_feasible else np.nan
            slopes[part, 1] += most if is_feasible else np.nan


@inner
def _push_parts(
    slopes: Floats, stretches: Floats, depth: int, low: float, high: float, cuts: float
) -> int:
    """The parts that may hold the minimum, so that the first is on top. Of a run that only rises
    or only falls, that is its lower end."""
    for part in range(_PARTS - 1, -1, -1):
        first, last = _part(low, high, part)
        if slopes[part, 0] >= 0:
            if part == 0 or not slopes[part - 1, 0] >= 0:
                depth = _push(stretches, depth, first, first, cuts)
        elif slopes[part, 1] <= 0:
            if part == _PARTS - 1 or not slopes[part + 1, 1] <= 0:
                depth = _push(stretches, depth, last, last, cuts)
        elif slopes[part, 0] < 0:
            depth = _push(stretches, depth, first, last, cuts)
    return depth


@spliced
def _push(stretches: Floats, depth: int, low: float, high: float, cuts: float) -> int:
    stretches[depth, 0], stretches[depth, 1], stretches[depth, 2] = low, high, cuts
    return depth + 1
