"""One lane after another: its range, cut at the seams, and the least total over the stretches."""

import numpy as np

from ...common.arrays import Floats, Ints
from .. import compiled, inner, spliced
from ..envelope import Cells
from ..pieces import Tracer
from .along import least_total
from .data import MOST_CUTS, Least, Limits, Lines, Room
from .pruning import FEW_LEAVES, bound_slopes, is_long, push, push_parts
from .ranges import feasible_range

_FAR = 1e3  # times its range: an action this far from zero is measured from an end of that range
_WHOLE_TURN = 1e-12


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
        origin, (low, high) = 0.0, feasible_range(lines, limits, cells, lane, 0.0)
        if max(low, -high) > _FAR * (high - low):
            origin = low
            low, high = feasible_range(lines, limits, cells, lane, origin)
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
            depth = push(stretches, 0, low, min(seam, high), 0.0)
            while depth:
                depth -= 1
                first, last, cuts = stretches[depth, 0], stretches[depth, 1], stretches[depth, 2]
                if leaves > FEW_LEAVES and cuts < MOST_CUTS and is_long(cells, path, first, last):
                    bound_slopes(cells, values, tracer, room, linear, square, first, last)
                    depth = push_parts(room.slopes, stretches, depth, first, last, cuts + 1)
                    continue
                total, t, rest = least_total(
                    cells, values, tracer, room, linear, square, first, last
                )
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
