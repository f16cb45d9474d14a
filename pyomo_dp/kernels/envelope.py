"""The paper's inner LP: the cheapest convex combination of one cell's corners that gives a point.

    min sum w_i v_i  subject to  sum w_i x_i = x, sum w_i = 1, w >= 0

That is the lower convex envelope of the corner values, which is not multilinear interpolation.
An infeasible corner takes no weight, so only the hull of the other corners is feasible.
"""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from ..common.arrays import Floats, Ints
from ..grids import Grid
from . import compiled, inner, spliced

# A point is on a face if it is within this share of a cell's width, or this share of the axis's
# magnitude. Then a corner beyond that face, which may be infeasible or very dear, takes no weight.
# The same goes for the diagonals of a cell.
_ON_FACE, _ROUNDING = 1e-9, 1e-15
_NO_WEIGHT, _MOST_DOUBT = 1e-14, 1e-3
Indices = NDArray[np.uint32]  # unsigned, so that Numba need not test for negative ones


class Cells(NamedTuple):
    ticks: Floats  # all axes, one after the other
    per_width: Floats  # 1 / the width of the cell that starts at each tick
    starts: Ints  # where each axis begins among the ticks
    strides: Ints  # from a node to the next along each axis
    per_step: Floats  # per axis, 1 / its step if it is uniform, else 0
    rounding: Floats  # per axis
    slack: Floats  # per axis, how far outside still counts as on the edge


class Simplex(NamedTuple):
    """Room for one cell. Only the axes along which the point is strictly inside count."""

    fractions: Floats  # how far along each such axis the point is
    steps: Ints  # their strides
    costs: Floats  # (2, corners): whether each is infeasible, and its value
    reduced: Floats  # (2, corners)
    nodes: Ints  # by corner
    basis: Ints  # the corners that have weight
    weights: Floats
    inverse: Floats  # from (fractions, 1) to the weights
    column: Floats
    lefts: Indices  # along a line, the node to the left of each point
    recent: Ints  # per axis, the tick of the last point, which is often that of the next


_CELLS: WeakKeyDictionary[Grid, Cells] = WeakKeyDictionary()


def cells_of(grid: Grid) -> Cells:
    if grid not in _CELLS:
        _CELLS[grid] = _new_cells(grid)
    return _CELLS[grid]


def _new_cells(grid: Grid) -> Cells:
    per_width, per_step, rounding, slack = [], [], [], []
    for axis in grid.axes:
        widths = np.diff(axis)
        narrowest = widths.min() if len(widths) else 1e-3 * (abs(axis[0]) or 1)
        uniform = (
            np.abs(axis - np.linspace(axis[0], axis[-1], len(axis))).max() <= 1e-10 * narrowest
        )
        per_width.append(np.append(1 / widths, 0))
        per_step.append(1 / widths.mean() if uniform and len(widths) else 0.0)
        rounding.append(_ROUNDING * np.abs(axis).max())
        slack.append(_ON_FACE * narrowest + 4 * rounding[-1])
    starts, strides = np.cumsum([0, *grid.shape]), np.cumprod([1, *grid.shape[:0:-1]])[::-1].copy()
    ticks = np.concatenate(grid.axes)
    by_axis = np.array(per_step), np.array(rounding), np.array(slack)
    return Cells(ticks, np.concatenate(per_width), starts, strides, *by_axis)


def room_for(dimension: int, points: int) -> Simplex:
    corners, size = 2**dimension, dimension + 1
    return Simplex(
        fractions=np.empty(size),
        steps=np.empty(size, np.int64),
        costs=np.empty((2, corners)),
        reduced=np.empty((2, corners)),
        nodes=np.empty(corners, np.int64),
        basis=np.empty(size, np.int64),
        weights=np.empty(size),
        inverse=np.empty((size, size)),
        column=np.empty(size),
        lefts=np.empty(points, np.uint32),
        recent=np.zeros(dimension, np.int64),
    )


def interpolate(
    grid: Grid, values: Floats, points: Floats, weights: bool = True
) -> tuple[Floats, Ints, Floats]:
    """The envelope at each row of `points`, and if wanted the nodes and weights that attain it."""
    count, dimension = points.shape
    shape = count if weights else 0, dimension + 1
    found = np.empty(count), np.zeros(shape, np.int64), np.zeros(shape)
    columns, values = np.ascontiguousarray(points.T, dtype=float), np.ascontiguousarray(values)
    rows, room = np.arange(dimension), room_for(dimension, count)
    _look_up(cells_of(grid), values, columns, rows, count, room, *found)
    return found


@compiled
def _look_up(
    cells: Cells,
    values: Floats,
    table: Floats,
    rows: Ints,
    count: int,
    room: Simplex,
    out: Floats,
    nodes: Ints,
    weights: Floats,
) -> None:
    look_up(cells, values, table, rows, count, room, out, nodes, weights)


@spliced
def look_up(
    cells: Cells,
    values: Floats,
    table: Floats,
    rows: Ints,
    count: int,
    room: Simplex,
    out: Floats,
    nodes: Ints,
    weights: Floats,
) -> None:
    """Evaluate at the points `table[rows, :count]`. Fill `nodes` and `weights` unless empty."""
    ticks, per_width, fractions, steps = cells.ticks, cells.per_width, room.fractions, room.steps
    if len(rows) == 1 and cells.per_step[0] > 0 and not len(weights):
        _on_a_uniform_line(cells, values, table[rows[0]], count, room.lefts, out)
        return
    for lane in range(count):
        node = inside = 0
        doubt = 0.0
        for axis in range(len(rows)):
            first, last = cells.starts[axis], cells.starts[axis + 1] - 1
            x = table[rows[axis], lane]
            if not ticks[first] - cells.slack[axis] <= x <= ticks[last] + cells.slack[axis]:
                node = -1
                break
            if cells.per_step[axis] > 0:
                tick = tick_before(ticks, first, last, cells.per_step[axis], x)
            else:
                tick = room.recent[axis]
                if not (first <= tick < last and ticks[tick] <= x < ticks[tick + 1]):
                    tick = room.recent[axis] = tick_before(ticks, first, last, 0.0, x)
            fraction = (x - ticks[tick]) * per_width[tick]
            on_face = _ON_FACE + _ROUNDING * abs(x) * per_width[tick]
            if fraction >= 1 - on_face:
                tick += 1
            elif fraction > on_face:
                fractions[inside], steps[inside] = fraction, cells.strides[axis]
                inside += 1
                doubt = max(doubt, min(on_face, _MOST_DOUBT))
            node += (tick - first) * cells.strides[axis]
        if node < 0:
            out[lane] = np.inf
        elif len(weights) or inside > 2:
            out[lane] = _by_simplex(values, node, inside, doubt, room)
            if len(weights) == 0 or out[lane] == np.inf:
                continue
            for k in range(inside + 1):
                if room.costs[0, room.basis[k]] == 0:
                    nodes[lane, k], weights[lane, k] = room.nodes[room.basis[k]], room.weights[k]
        elif inside == 0:
            out[lane] = values[node]
        elif inside == 1:
            out[lane] = (1 - fractions[0]) * values[node] + fractions[0] * values[node + steps[0]]
        else:
            a, b = _onto_a_diagonal(fractions[0], fractions[1], doubt)
            corners = (
                values[node],
                values[node + steps[0]],
                values[node + steps[1]],
                values[node + steps[0] + steps[1]],
            )
            out[lane] = min(
                _triangle(a, b, min(a, b), *corners), _triangle(a, b, max(a + b - 1, 0.0), *corners)
            )


@inner
def _on_a_uniform_line(
    cells: Cells, values: Floats, xs: Floats, count: int, lefts: Indices, out: Floats
) -> None:
    """The commonest case, in loops without branches; the rare lanes are put right afterwards."""
    origin, per_step, last = cells.ticks[0], cells.per_step[0], len(values) - 1.0
    slack, rights = cells.slack[0] * per_step, values[1:]
    on_face = _ON_FACE + cells.rounding[0] * per_step
    for lane in range(count):
        position = (xs[lane] - origin) * per_step
        nearest = np.rint(position)
        snapped = nearest if abs(position - nearest) <= on_face else position
        left = np.floor(snapped) if snapped > 0 else 0.0
        left = left if left < last - 1 else last - 1
        lefts[lane] = np.int32(left)
        out[lane] = snapped - left if (snapped >= 0) & (snapped <= last) else np.nan
    for lane in range(count):
        out[lane] = (1 - out[lane]) * values[lefts[lane]] + out[lane] * rights[lefts[lane]]
    total = 0.0
    for lane in range(count):
        total += out[lane]
    if abs(total) < np.inf:
        return
    for lane in range(count):
        if not abs(out[lane]) < np.inf:
            position = (xs[lane] - origin) * per_step
            node = min(max(np.rint(position), 0.0), last)
            on_node = abs(position - node) <= (on_face if 0 <= position <= last else slack)
            out[lane] = values[int(node)] if on_node else np.inf


@spliced
def tick_before(ticks: Floats, first: int, last: int, per_step: float, x: float) -> int:
    """The tick at which the cell that holds x starts."""
    if per_step > 0:
        return max(first, min(first + int((x - ticks[first]) * per_step), last - 1))
    while last - first > 1:
        middle = (first + last) // 2
        first, last = (middle, last) if ticks[middle] <= x else (first, middle)
    return first


@inner
def _onto_a_diagonal(a: float, b: float, doubt: float) -> tuple[float, float]:
    if abs(a - b) <= doubt:
        return (0.5, 0.5) if abs(a + b - 1) <= doubt else (a, a)
    return (a, 1 - a) if abs(a + b - 1) <= doubt else (a, b)


@spliced
def _triangle(
    a: float, b: float, both: float, v00: float, v10: float, v01: float, v11: float
) -> float:
    """In a square, the weight `both` on the far corner fixes the other three."""
    total = 0.0
    for weight, value in ((1 - a - b + both, v00), (a - both, v10), (b - both, v01), (both, v11)):
        if weight > _NO_WEIGHT:
            total += weight * value
    return total


@inner
def _by_simplex(values: Floats, origin: int, size: int, doubt: float, room: Simplex) -> float:
    """A primal simplex over the corners of a cell of `size` dimensions, numbered by their bits.

    It first drives the weight off infeasible corners, and then minimises without letting it back.
    A weight of no more than `doubt` is rounding.
    """
    costs, reduced, nodes, basis = room.costs, room.reduced, room.nodes, room.basis
    weights, inverse, column, fractions = room.weights, room.inverse, room.column, room.fractions
    corners, rows = 1 << size, size + 1
    nodes[0] = origin
    for axis in range(size):
        for corner in range(1 << axis):
            nodes[corner + (1 << axis)] = nodes[corner] + room.steps[axis]
    holes = False
    for corner in range(corners):
        value = values[nodes[corner]]
        costs[0, corner], costs[1, corner] = (0.0, value) if value < np.inf else (1.0, 0.0)
        holes = holes or value == np.inf

    # Start from Kuhn's simplex: set the bits in order of falling fraction.
    for r in range(rows):
        for c in range(rows):
            inverse[r, c] = 0.0
    basis[0], weights[0], inverse[0, size] = 0, 1.0, 1.0
    for r in range(1, rows):
        axis = -1
        for other in range(size):
            if not basis[r - 1] >> other & 1 and (axis < 0 or fractions[other] > fractions[axis]):
                axis = other
        basis[r], weights[r], inverse[r, axis] = basis[r - 1] | 1 << axis, fractions[axis], 1.0
        weights[r - 1] -= fractions[axis]
        inverse[r - 1, axis] = -1.0

    total = kept = 0.0
    for phase in range(0 if holes else 1, 2):
        pivots = 0
        while True:
            largest = 0.0
            for c in range(rows):
                largest = max(largest, abs(costs[1, basis[c]]))
                column[c] = 0.0
                for r in range(rows):
                    column[c] += costs[phase, basis[r]] * inverse[r, c]
            reduced[phase, 0] = column[size]
            for axis in range(size):
                for corner in range(1 << axis):
                    reduced[phase, corner + (1 << axis)] = reduced[phase, corner] + column[axis]
            entering, best = -1, -1e-14 * largest if phase else -1e-13
            for corner in range(corners):
                reduced[phase, corner] = costs[phase, corner] - reduced[phase, corner]
                barred = phase and holes and (costs[0, corner] > 0 or reduced[0, corner] > 1e-9)
                # After many pivots, Bland's rule: the first that helps. It cannot cycle.
                if (
                    reduced[phase, corner] < best
                    and not barred
                    and (pivots < 4 * rows or entering < 0)
                ):
                    entering, best = corner, reduced[phase, corner]
            if entering < 0:
                break
            leaving, step = -1, np.inf
            for r in range(rows):
                column[r] = inverse[r, size]
                for axis in range(size):
                    if entering >> axis & 1:
                        column[r] += inverse[r, axis]
                if column[r] > 1e-9:
                    ratio = max(weights[r], 0.0) / column[r]
                    if ratio < step - 1e-14 or (
                        ratio <= step + 1e-14 and basis[r] < basis[leaving]
                    ):
                        leaving, step = r, ratio
            for c in range(rows):
                inverse[leaving, c] /= column[leaving]
            for r in range(rows):
                if r != leaving:
                    weights[r] -= step * column[r]
                    for c in range(rows):
                        inverse[r, c] -= column[r] * inverse[leaving, c]
            basis[leaving], weights[leaving] = entering, step
            pivots += 1
            if pivots > 1000 * corners:
                raise ArithmeticError("The LP over a cell's corners did not converge.")
        total = kept = 0.0
        for r in range(rows):
            if weights[r] > doubt:
                total += weights[r] * costs[phase, basis[r]]
                kept += weights[r]
        if phase == 0 and total > 0:
            return np.inf
    for r in range(rows):
        weights[r] = weights[r] / kept if weights[r] > doubt else 0.0
    return total / kept
