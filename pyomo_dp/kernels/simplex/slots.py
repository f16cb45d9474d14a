"""Weights and cuts that come from the tree into a leaf's slots.

A node p with value v is the column (-p, -v, 1) in its leaf's rows, so its reduced cost and its
alpha are affine in (p, v). A cut is the row cost_to_go - slope . y >= intercept, so its slack is
affine in (slope, intercept). Either way the tree finds the best without a scan.
"""

from ...common.arrays import Floats
from .. import compiled, inner
from ..tree import Forest, lowest_ratio
from .data import BASIC, LP, Basis, Scratch


@compiled
def place(lp: LP, forest: Forest, leaf: int, slot: int, point: int) -> int:
    """Write a point's weight or cut into a slot, and return the slot's column."""
    rows, columns = lp.matrix.shape
    n, column = forest.points.shape[1] - 1, lp.slots[leaf, slot]
    lp.held[leaf, slot] = point
    if lp.has_cuts:
        row = column - (columns - rows)
        for d in range(n + 1):
            j = lp.ties[leaf, d]
            entry = 1.0 if d == n else -forest.points[point, d]
            lp.matrix[row, j] = entry * lp.row_scale[row] * lp.column_scale[j]
        intercept = forest.points[point, n] + lp.cut_margin * abs(forest.points[point, n])
        lp.lower[column] = intercept * lp.row_scale[row]
    else:
        for d in range(n + 2):
            row = lp.ties[leaf, d]
            entry = 1.0 if d == n + 1 else -forest.points[point, d]
            lp.matrix[row, column] = entry * lp.row_scale[row]
    return column


@inner
def is_weight(lp: LP, column: int) -> bool:
    return not lp.has_cuts and lp.slots[0, 0] <= column <= lp.slots[-1, -1]


@inner
def on_weights(lp: LP, leaf: int, prices: Floats, factor: float, affine: Floats) -> float:
    """Write factor * prices . (a weight's column) as an affine function of its point.

    Returns the size of its terms at the nodes in use. That leaves out the height's coefficient,
    which is for the dearest node, and may be 1e12 times too large for those.
    """
    size = 0.0
    for d in range(len(affine)):
        row = lp.ties[leaf, d]
        affine[d] = (factor if d == len(affine) - 1 else -factor) * prices[row] * lp.row_scale[row]
        if d != len(affine) - 2:
            size += abs(affine[d])
    return size


@inner
def _near(lp: LP, basis: Basis, leaf: int) -> int:
    """A point that is in use."""
    for k in range(lp.slots.shape[1]):
        if (basis.side[lp.slots[leaf, k]] == BASIC) != lp.has_cuts:
            return lp.held[leaf, k]
    return lp.held[leaf, 0]


@inner
def _idle_slot(lp: LP, basis: Basis, leaf: int) -> int:
    """A sound basis always leaves one; -1 otherwise."""
    for k in range(lp.slots.shape[1]):
        if (basis.side[lp.slots[leaf, k]] == BASIC) == lp.has_cuts:
            return k
    return -1


@inner
def lowest(
    lp: LP, basis: Basis, forest: Forest, work: Scratch, leaf: int, below: float
) -> tuple[int, float]:
    """The leaf's point with the least `work.top`, if that is under `below`."""
    for d in range(len(work.bottom)):
        work.bottom[d] = 1.0 if d == len(work.bottom) - 1 else 0.0
    root, near = forest.roots[lp.trees[leaf]], _near(lp, basis, leaf)
    return lowest_ratio(forest, root, work.top, work.bottom, below, near, work.stack)


@inner
def entering_weight(
    lp: LP,
    basis: Basis,
    forest: Forest,
    work: Scratch,
    rho: Floats,
    sign: float,
    limit: float,
    tie: float,
    least: float,
) -> tuple[int, float]:
    """The ratio test over all nodes. If one beats `limit`, put it in a slot and return that."""
    best_leaf = best = -1
    for leaf in range(len(lp.trees)):
        if on_weights(lp, leaf, rho, -sign, work.bottom) + abs(work.bottom[-2]) <= least:
            continue
        size = on_weights(lp, leaf, basis.duals, -1.0, work.top)
        work.top[-1] += max(tie, 2e-14 * size)
        work.bottom[-1] -= least
        root, near = forest.roots[lp.trees[leaf]], _near(lp, basis, leaf)
        point, limit = lowest_ratio(forest, root, work.top, work.bottom, limit, near, work.stack)
        if point >= 0:
            best_leaf, best = leaf, point
    if best < 0:
        return -1, limit
    slot = _idle_slot(lp, basis, best_leaf)
    if slot < 0:
        return -1, limit
    column = place(lp, forest, best_leaf, slot, best)
    basis.reduced[column] = work.alpha[column] = 0.0
    for row in lp.ties[best_leaf]:
        basis.reduced[column] -= basis.duals[row] * lp.matrix[row, column]
        work.alpha[column] -= sign * rho[row] * lp.matrix[row, column]
    return column, limit


@inner
def add_cuts(lp: LP, basis: Basis, forest: Forest, work: Scratch) -> bool:
    """Give each leaf its most violated cut, in a slot that is not binding. False if none is."""
    rows, columns = lp.matrix.shape
    n = lp.ties.shape[1] - 1
    added = False
    for leaf in range(len(lp.trees)):
        for d in range(n):
            j = lp.ties[leaf, d]
            work.top[d] = -basis.z[j] * lp.column_scale[j]
        j = lp.ties[leaf, n]
        cost_to_go = basis.z[j] * lp.column_scale[j]
        work.top[n], work.top[n + 1] = -1.0, cost_to_go
        tolerance = 1e-11 * abs(cost_to_go) + 1e-4 * lp.least * lp.column_scale[j]
        point, _ = lowest(lp, basis, forest, work, leaf, -tolerance)
        if point < 0:
            continue
        added, slot = True, _idle_slot(lp, basis, leaf)
        if slot < 0:
            continue
        column = place(lp, forest, leaf, slot, point)
        # Only the inverse's row for this activity changes: it is the cut applied to the others.
        row, own = column - (columns - rows), 0
        for r in range(rows):
            if basis.columns[r] == column:
                own = r
        for i in range(rows):
            basis.inverse[own, i] = -1.0 if i == row else 0.0
        for r in range(rows):
            entry = lp.matrix[row, basis.columns[r]]
            if r == own or entry == 0:
                continue
            for i in range(rows):
                basis.inverse[own, i] += entry * basis.inverse[r, i]
    return added
