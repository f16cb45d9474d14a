"""Pass over the parts of a long stretch along which the total only rises or only falls.

Each leaf is looked up at every leaf's bends, so the work grows with the square of the leaves.
Bounds on the slope need only each leaf's own bends.
"""

import numpy as np

from ...common.arrays import Floats
from .. import inner, spliced
from ..envelope import Cells
from ..pieces import Tracer, bends, faces_crossed
from .along import look_along
from .data import PARTS, Path, Room

FEW_LEAVES, _FEW_BENDS = 3, 100  # with no more than either, a stretch is taken whole


@inner
def is_long(cells: Cells, path: Path, low: float, high: float) -> bool:
    count = 0
    for leaf in range(len(path.weights)):
        count += faces_crossed(cells, path.starts[leaf], path.rates[leaf], low, high)
        if count > _FEW_BENDS:
            return True
    return False


@inner
def _part(low: float, high: float, part: int) -> tuple[float, float]:
    step = (high - low) / PARTS
    return low + part * step, high if part == PARTS - 1 else min(low + (part + 1) * step, high)


@inner
def bound_slopes(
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
    for part in range(PARTS):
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
        look_along(cells, values, room, leaf, ts, count, looked_up)
        i, weight = 1, path.weights[leaf]
        for part in range(PARTS):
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
def push_parts(
    slopes: Floats, stretches: Floats, depth: int, low: float, high: float, cuts: float
) -> int:
    """The parts that may hold the minimum, so that the first is on top. Of a run that only rises
    or only falls, that is its lower end."""
    for part in range(PARTS - 1, -1, -1):
        first, last = _part(low, high, part)
        if slopes[part, 0] >= 0:
            if part == 0 or not slopes[part - 1, 0] >= 0:
                depth = push(stretches, depth, first, first, cuts)
        elif slopes[part, 1] <= 0:
            if part == PARTS - 1 or not slopes[part + 1, 1] <= 0:
                depth = push(stretches, depth, last, last, cuts)
        elif slopes[part, 0] < 0:
            depth = push(stretches, depth, first, last, cuts)
    return depth


@spliced
def push(stretches: Floats, depth: int, low: float, high: float, cuts: float) -> int:
    stretches[depth, 0], stretches[depth, 1], stretches[depth, 2] = low, high, cuts
    return depth + 1
