"""Weights, cuts and tangents, which come into a few slots when they are needed.

A node p with value v is the column (-p, -v, 1) in its leaf's rows, so its reduced cost and its
alpha are affine in (p, v). A cut is the row cost_to_go - slope . y >= intercept, so its slack is
affine in (slope, intercept). Either way the tree finds the best without a scan. A curve in a
constraint is replaced by its tangents, which are rows like cuts (Kelley's method).
"""

import numpy as np

from ...common.arrays import Floats
from ...common.rounding import CUT_MARGIN
from .. import inner
from ..tree import lowest_ratio
from .basis import dot, enter, sit
from .curves import function
from .data import (
    AT_LOWER,
    BASIC,
    CUTS,
    DUAL,
    FORMAL,
    RHO,
    SIZE,
    TANGENTS,
    UNLIMITED,
    Basis,
    Future,
    Leaves,
    Record,
    Records,
)

_LEAST_PIVOT = 1e-10  # of its terms; many nodes lie on one plane but for rounding
_VIOLATED = 1e-11  # of the cost to go
# Of the terms of a tangent and its row. Any less, and two tangents would be too nearly parallel.
_BELOW_A_CURVE = 1e-10


@inner
def hold_weight(basis: Basis, future: Future, j: int, point: int) -> None:
    column, points = basis.columns[j], future.forest.points
    for d in range(points.shape[1]):
        basis.entries[column["first_entry"] + d]["value"] = -future.frame[1, d] * points[point, d]
    column["vertex"] = point
    column["upper"] = column["ceiling"] = np.inf
    sit(column, AT_LOWER)


@inner
def on_weights(
    basis: Basis, leaves: Leaves, frame: Floats, leaf: int, which: int, out: int
) -> float:
    """Write minus (a row of the vectors) . (a weight's column) as an affine function of its point.

    Returns the size of its terms at the nodes in use. That leaves out the height's coefficient,
    which is for the dearest node, and may be 1e12 times too large for those.
    """
    width = frame.shape[1]
    first_row = basis.entries[basis.columns[leaves.slots[leaf, 0]]["first_entry"]]["row"]
    leaves.affine[out, width] = -basis.vectors[which, first_row + width]
    size = abs(leaves.affine[out, width])
    for d in range(width):
        leaves.affine[out, d] = basis.vectors[which, first_row + d] * frame[1, d]
        size += abs(leaves.affine[out, d]) if d < width - 1 else 0.0
    return size


@inner
def search(
    columns: Records, leaves: Leaves, future: Future, leaf: int, below: float
) -> tuple[int, float]:
    """The leaf's point with the least ratio of its two affine functions, if under `below`."""
    forest = future.forest
    root = forest.roots[leaves.tables[leaf]]
    near = forest.links[root, 0]
    for j in leaves.slots[leaf]:
        if columns[j]["vertex"] >= 0 and (columns[j]["place"] >= 0) == (leaves.form != CUTS):
            near = columns[j]["vertex"]
    top, bottom, limits = leaves.affine[0], leaves.affine[1], leaves.limits[leaf]
    return lowest_ratio(forest, root, top, bottom, below, near, leaves.stack, limits)


@inner
def lowest(
    columns: Records, leaves: Leaves, future: Future, leaf: int, below: float
) -> tuple[int, float]:
    """Likewise, with the least value of the first function."""
    width = leaves.affine.shape[1]
    for d in range(width):
        leaves.affine[1, d] = 1.0 if d == width - 1 else 0.0
    return search(columns, leaves, future, leaf, below)


@inner
def start_weights(basis: Basis, leaves: Leaves, future: Future) -> None:
    """From the activities' basis: each cost to go becomes that of the lowest node."""
    columns, width = basis.columns, future.frame.shape[1]
    for leaf in range(len(leaves.tables)):
        slot, cost_to_go = leaves.slots[leaf, 0], leaves.points[leaf, width - 1]
        sum_row = basis.entries[columns[slot]["end_entry"] - 1]["row"]
        basis.vectors[DUAL, sum_row - 1] = columns[cost_to_go]["cost"]
        on_weights(basis, leaves, future.frame, leaf, DUAL, 0)
        point, reduced = lowest(columns, leaves, future, leaf, UNLIMITED)
        _replace_activity(basis, sum_row - 1, cost_to_go)
        if point >= 0:
            basis.vectors[DUAL, sum_row] = reduced
            hold_weight(basis, future, slot, point)
            _replace_activity(basis, sum_row, slot)


@inner
def _replace_activity(basis: Basis, row: int, j: int) -> None:
    for r in range(len(basis.places)):
        basis.places[r]["share"] = 1.0 if r == row else 0.0
    activity = basis.columns[basis.places[row]["column"]]
    activity["worth"] = -basis.vectors[DUAL, row]
    sit(activity, AT_LOWER)
    enter(basis, j)


@inner
def entering_weight(
    basis: Basis, leaves: Leaves, future: Future, limit: float
) -> tuple[int, float]:
    """The ratio test over all nodes. If one beats `limit`, put it in a slot and return that."""
    best_leaf = best = -1
    width = future.frame.shape[1]
    for leaf in range(len(leaves.tables)):
        size = on_weights(basis, leaves, future.frame, leaf, RHO, 1)
        if size == 0 and leaves.affine[1, width - 1] == 0:
            continue
        leaves.affine[1, width] -= _LEAST_PIVOT * size
        # This makes the largest pivot win among equals.
        tie = 2e-14 * on_weights(basis, leaves, future.frame, leaf, DUAL, 0) + 1e-200
        leaves.affine[0, width] += tie
        point, limit = search(basis.columns, leaves, future, leaf, limit)
        if point >= 0:
            best_leaf, best = leaf, point
    if best < 0:
        return -1, limit
    for j in leaves.slots[best_leaf]:
        column = basis.columns[j]
        if column["place"] < 0:
            hold_weight(basis, future, j, best)
            column["worth"], _ = dot(column, basis.entries, basis.vectors, DUAL)
            column["alpha"] = -dot(column, basis.entries, basis.vectors, RHO)[0]
            return j, limit
    return -1, limit


@inner
def add_cuts(basis: Basis, leaves: Leaves, future: Future) -> bool:
    """Give each leaf its most violated cut, in a slot that does not bind. False if none is."""
    columns, points, added = basis.columns, future.forest.points, False
    n, slots = points.shape[1] - 1, leaves.slots.shape[1]
    for leaf in range(len(leaves.tables)):
        for d in range(n):
            leaves.affine[0, d] = -columns[leaves.points[leaf, d]]["z"]
        leaves.affine[0, n], leaves.affine[0, n + 1] = -1.0, 0.0
        cost_to_go = columns[leaves.points[leaf, n]]["z"]
        below = -cost_to_go - _VIOLATED * abs(cost_to_go)
        point, _ = lowest(columns, leaves, future, leaf, UNLIMITED if below > FORMAL else below)
        slot = _idle(columns, leaves.slots[leaf, 0], slots)
        for j in leaves.slots[leaf]:
            if columns[j]["vertex"] == point:
                point = -1
        if point < 0 or slot < 0:
            continue
        activity = columns[leaves.slots[leaf, slot]]
        activity["vertex"], added = point, True
        _begin_row(basis, activity, points[point, n] + CUT_MARGIN * abs(points[point, n]))
        for d in range(n + 1):
            entry = 1.0 if d == n else -points[point, d]
            _set_entry(basis, activity, columns[leaves.points[leaf, d]], slots - slot, entry)
    return added


@inner
def add_tangents(basis: Basis, bends: Records) -> bool:
    """Cut off each point that lies below its curve. False if none does."""
    columns, added = basis.columns, False
    for b in range(len(bends)):
        bend = bends[b]
        argument, value = columns[bend["argument"]], columns[bend["value"]]
        z = min(max(argument["z"], argument["floor"]), argument["ceiling"])
        height, slope = function(bend["is_exponential"], bend["power"], z)
        size = abs(height) + abs(slope * z) if z else abs(height)
        entry = basis.entries[value["first_entry"]]
        size += basis.vectors[SIZE, entry["row"]] / abs(entry["value"])
        allowed = _BELOW_A_CURVE * size + 4 * _doubt_of(basis, value)
        allowed += 4 * abs(slope) * _doubt_of(basis, argument) if z else 0.0
        if allowed < np.inf and bend["sign"] * height - value["z"] <= allowed:
            continue
        slot = _idle(columns, bend["first_slot"], TANGENTS)
        if slot < 0:
            continue
        z = _point_of_contact(bend, z, value["z"])
        height, slope = function(bend["is_exponential"], bend["power"], z)
        activity, added = columns[bend["first_slot"] + slot], True
        _begin_row(basis, activity, bend["sign"] * (height - slope * z if z else height))
        _set_entry(basis, activity, value, TANGENTS - slot, 1.0)
        _set_entry(basis, activity, argument, TANGENTS - slot, -bend["sign"] * slope)
    return added


@inner
def _doubt_of(basis: Basis, column: Record) -> float:
    return basis.places[column["place"]]["doubt"] if column["place"] >= 0 else 0.0


@inner
def _point_of_contact(bend: Record, z: float, value: float) -> float:
    """Where the curve is steep, the tangent at z would gain little. One that is nearer to where the
    curve has this value cuts the point off too."""
    level = bend["sign"] * value
    if bend["is_exponential"]:
        return min(z, np.log(level) + 2 if level > 0 else 2.0)
    if abs(z) >= FORMAL:
        return np.sign(z)
    if bend["power"] >= 1:
        return z
    across = abs(level) ** (1 / bend["power"]) if bend["power"] else np.exp(level)
    if abs(value) < FORMAL and 0 < across < np.inf:
        return max(z, across / 4)
    return z if z > 0 else 1.0


@inner
def _idle(columns: Records, first: int, count: int) -> int:
    """The slot with the most slack, of those that do not bind; a sound basis always leaves one."""
    found, most = -1, -np.inf
    for slot in range(count):
        column = columns[first + slot]
        if column["side"] == BASIC and column["z"] - column["lower"] > most:
            found, most = slot, column["z"] - column["lower"]
    return found


@inner
def _begin_row(basis: Basis, activity: Record, intercept: float) -> None:
    """The activity is basic, so only its own row of the inverse changes."""
    activity["floor"] = activity["lower"] = intercept
    row, place = basis.entries[activity["first_entry"]]["row"], activity["place"]
    basis.places[place]["forgiven"] = 0.0
    for i in range(len(basis.inverse)):
        basis.inverse[place, i] = -1.0 if i == row else 0.0


@inner
def _set_entry(basis: Basis, activity: Record, column: Record, from_end: int, entry: float) -> None:
    """A column's entries in the slots' rows are its last ones."""
    basis.entries[column["end_entry"] - from_end]["value"] = entry
    if column["place"] >= 0:
        inverse, place = basis.inverse, activity["place"]
        for i in range(len(inverse)):
            total = inverse[place, i] + entry * inverse[column["place"], i]
            inverse[place, i] = total if abs(total) > 1e-13 * abs(inverse[place, i]) else 0.0


@inner
def empty_row(basis: Basis, activity: Record) -> None:
    activity["floor"], activity["lower"], activity["vertex"] = -np.inf, -np.inf, -1
