"""A dense, bounded dual simplex that carries one basis across many right-hand sides.

The LP is  min cost . z  subject to  matrix @ z = 0, lower <= z <= upper;  its last columns are
the rows' activities, and only their bounds change. Each leaf has a few slots. For weights these
are columns, and the ratio test asks the tree for a better one. For cuts they are rows, and the
tree gives the most violated.

Nothing that the pivots compute is trusted. A result counts only once `_settle` and `_dual_gap`
have checked it against the matrix, the bounds and every point of the tree; infeasibility only
once `_refutes` has checked its proof.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from . import compiled
from .tree import Forest, lowest_ratio

_ROUNDING = 1e-13  # of a sum, relative to the sizes of its terms
_PIVOT = 1e-9
_GAP = 1e-10
_UNLIMITED = 1e100
_BASIC, _AT_LOWER, _AT_UPPER, _FREE = 0, 1, -1, 2
OPTIMAL, INFEASIBLE, DOUBTFUL = 0, 1, 2


class LP(NamedTuple):
    """Scaled: an original row is its row here / row_scale, a variable is z * column_scale."""

    matrix: Floats
    cost: Floats
    lower: Floats
    upper: Floats
    row_scale: Floats
    column_scale: Floats
    has_cuts: bool
    trees: Ints  # (leaves,)
    ties: Ints  # (leaves, coordinates): the rows that hold the weights, or columns that cuts bind
    slots: Ints  # (leaves, slots): each one's column; for a cut, that of its activity
    held: Ints  # (leaves, slots): the point in each


class Basis(NamedTuple):
    columns: Ints
    side: Ints
    inverse: Floats
    z: Floats
    duals: Floats
    reduced: Floats


class Scratch(NamedTuple):
    residual: Floats
    size: Floats  # of the terms in each row
    alpha: Floats
    ratio: Floats
    candidates: Ints
    top: Floats
    bottom: Floats
    stack: Ints


class Output(NamedTuple):
    """A row per LP. The arrays that are not wanted have no columns."""

    values: Floats
    z: Floats
    duals: Floats
    held: Ints


@compiled
def start(lp: LP, basis: Basis) -> bool:
    """Factor the basis, and put each other variable on the bound that its reduced cost favours."""
    if not _invert(lp, basis):
        return False
    _price(lp, basis)
    for j in range(len(lp.cost)):
        low, high = np.isfinite(lp.lower[j]), np.isfinite(lp.upper[j])
        if low and (not high or basis.reduced[j] >= 0):
            basis.side[j], basis.z[j] = _AT_LOWER, lp.lower[j]
        else:
            basis.side[j], basis.z[j] = (_AT_UPPER, lp.upper[j]) if high else (_FREE, 0.0)
    for j in basis.columns:
        basis.side[j] = _BASIC
    return True


@compiled
def solve_many(
    lp: LP,
    basis: Basis,
    forest: Forest,
    work: Scratch,
    order: Ints,
    moving: Ints,
    lower: Floats,
    upper: Floats,
    out: Output,
) -> int:
    """Solve the LPs in `order`, whose columns `moving` take their bounds from `lower` and `upper`.

    Returns how many were done before the first doubtful one. Values lack the objective's constant,
    which `out.values` holds on entry.
    """
    age, gap, open_gap, stale = 0, 0.0, 0.0, True
    for done in range(len(order)):
        item = order[done]
        for k in range(len(moving)):
            j = moving[k]
            lp.lower[j], lp.upper[j] = lower[item, k], upper[item, k]
            if basis.side[j] != _BASIC:
                basis.z[j] = lp.lower[j] if basis.side[j] == _AT_LOWER else lp.upper[j]
        if age > 100:
            age = 0
            if not _invert(lp, basis):
                return done
        status, pivots = _iterate(lp, basis, forest, work)
        age, stale = age + pivots, stale or pivots > 0
        if status == DOUBTFUL:
            return done
        if status == INFEASIBLE:
            out.values[item] = np.inf
            continue
        if stale:
            gap, open_gap = _dual_gap(lp, basis, forest, work)
            stale = False
        value, size, largest = out.values[item], abs(out.values[item]), 0.0
        for j in range(len(lp.cost)):
            value += lp.cost[j] * basis.z[j]
            size += abs(lp.cost[j] * basis.z[j])
        if open_gap > 0:
            for j in range(len(lp.cost)):
                largest = max(largest, abs(basis.z[j]))
        if not gap + open_gap * 100 * (1 + largest) <= _GAP * size + 1e-13:
            return done
        out.values[item] = value
        for j in range(out.z.shape[1]):
            out.z[item, j] = basis.z[j] * lp.column_scale[j]
        for i in range(out.duals.shape[1]):
            out.duals[item, i] = basis.duals[i] * lp.row_scale[i]
        for k in range(out.held.shape[1]):
            out.held[item, k] = lp.held[k // lp.held.shape[1], k % lp.held.shape[1]]
    return len(order)


@compiled
def _iterate(lp: LP, basis: Basis, forest: Forest, work: Scratch) -> tuple[int, int]:
    pivots = corrections = 0
    while pivots < 100 + 10 * len(basis.columns) and corrections < 4:
        balanced = _settle(lp, basis, work)
        row, excess = _leaving(lp, basis, work)
        if row >= 0:
            if not _pivot(lp, basis, forest, work, row, excess):
                return (
                    INFEASIBLE if _refutes(lp, basis, forest, work, row, excess) else DOUBTFUL
                ), pivots
        elif not (lp.has_cuts and _add_cuts(lp, basis, forest, work)):
            if balanced:
                return OPTIMAL, pivots
            corrections += 1
            continue
        pivots, corrections = pivots + 1, 0
    return DOUBTFUL, pivots


@compiled
def _settle(lp: LP, basis: Basis, work: Scratch) -> bool:
    """True if every row balances. Otherwise move the basic variables so that they should."""
    matrix, z, inverse, residuals = lp.matrix, basis.z, basis.inverse, work.residual
    rows, columns = matrix.shape
    balanced = True
    for i in range(rows):
        residual = size = 0.0
        for j in range(columns):
            residual += matrix[i, j] * z[j]
            size += abs(matrix[i, j] * z[j])
        residuals[i], work.size[i] = residual, size
        balanced &= abs(residual) <= _ROUNDING * size + 1e-14 * lp.row_scale[i]
    if not balanced:
        for r in range(rows):
            change = 0.0
            for i in range(rows):
                change += inverse[r, i] * residuals[i]
            z[basis.columns[r]] -= change
    return balanced


@compiled
def _leaving(lp: LP, basis: Basis, work: Scratch) -> tuple[int, float]:
    """The steepest-edge choice of a basic variable out of bounds, and how far it must rise."""
    best, best_score, best_excess = -1, 0.0, 0.0
    for r in range(len(basis.columns)):
        j = basis.columns[r]
        excess = min(max(basis.z[j], lp.lower[j]), lp.upper[j]) - basis.z[j]
        if abs(excess) * lp.column_scale[j] <= 1e-14:
            continue
        norm = size = 0.0
        for i in range(len(basis.columns)):
            norm += basis.inverse[r, i] ** 2
            size += abs(basis.inverse[r, i]) * work.size[i]
        if abs(excess) > _ROUNDING * size and excess**2 / norm > best_score:
            best, best_score, best_excess = r, excess**2 / norm, excess
    return best, best_excess


@compiled
def _pivot(lp: LP, basis: Basis, forest: Forest, work: Scratch, row: int, excess: float) -> bool:
    """One step, with bound flipping. False, and nothing changed, if no column can enter."""
    alpha, ratio, candidates, side = work.alpha, work.ratio, work.candidates, basis.side
    sign = 1.0 if excess > 0 else -1.0
    rho = basis.inverse[row]
    _combine(lp.matrix, rho, -sign, alpha)
    least, tie = 0.0, 1e-200
    for i in range(len(rho)):
        least, tie = max(least, _PIVOT * abs(rho[i])), max(tie, 1e-15 * abs(basis.duals[i]))

    # Adding `tie` to each reduced cost makes the largest pivot win among equals.
    count = 0
    for j in range(len(alpha)):
        speed = abs(alpha[j]) if side[j] == _FREE else alpha[j] * side[j]
        if speed > least and lp.lower[j] < lp.upper[j]:
            candidates[count] = j
            ratio[count] = (max(basis.reduced[j] / alpha[j], 0.0) * speed + tie) / speed
            count += 1
    flips, entering, limit, remaining = 0, -1, _UNLIMITED, abs(excess)
    while flips < count:
        k = flips
        for other in range(flips + 1, count):
            k = other if ratio[other] < ratio[k] else k
        candidates[k], candidates[flips] = candidates[flips], candidates[k]
        ratio[k], ratio[flips] = ratio[flips], ratio[k]
        j = candidates[flips]
        remaining -= abs(alpha[j]) * (lp.upper[j] - lp.lower[j])
        if remaining <= 1e-11 * abs(excess):
            entering, limit = j, ratio[flips]
            break
        flips += 1
    if not lp.has_cuts:
        weight, limit = _entering_weight(lp, basis, forest, work, rho, sign, limit, tie, least)
        entering = weight if weight >= 0 else entering
    if entering < 0:
        return False

    for k in range(flips):
        j = candidates[k]
        if ratio[k] <= limit:
            side[j] = -side[j]
            basis.z[j] = lp.lower[j] if side[j] == _AT_LOWER else lp.upper[j]
    step = max(basis.reduced[entering] / alpha[entering], 0.0)
    for j in range(len(alpha)):
        basis.reduced[j] -= step * alpha[j]
    for i in range(len(rho)):
        basis.duals[i] -= step * sign * rho[i]
    leaving = basis.columns[row]
    side[leaving] = _AT_LOWER if sign > 0 else _AT_UPPER
    basis.z[leaving] = lp.lower[leaving] if sign > 0 else lp.upper[leaving]
    side[entering], basis.columns[row] = _BASIC, entering
    _exchange(basis.inverse, lp.matrix, entering, row, work.residual)
    return True


@compiled
def _combine(matrix: Floats, weights: Floats, factor: float, out: Floats) -> None:
    """out = factor * weights @ matrix"""
    for j in range(matrix.shape[1]):
        out[j] = 0.0
    for i in range(matrix.shape[0]):
        if weights[i] != 0:
            weight = factor * weights[i]
            for j in range(matrix.shape[1]):
                out[j] += weight * matrix[i, j]


@compiled
def _exchange(inverse: Floats, matrix: Floats, column: int, row: int, image: Floats) -> None:
    """Update the inverse for a column that replaces the basis' column `row`."""
    rows = len(inverse)
    for r in range(rows):
        image[r] = 0.0
    for i in range(rows):
        if matrix[i, column] != 0:
            for r in range(rows):
                image[r] += inverse[r, i] * matrix[i, column]
    pivot = image[row]
    for i in range(rows):
        inverse[row, i] /= pivot
    for r in range(rows):
        factor = image[r]
        if r != row and factor != 0:
            for i in range(rows):
                inverse[r, i] -= factor * inverse[row, i]


@compiled
def _invert(lp: LP, basis: Basis) -> bool:
    """From the identity, exchange in each basic column at its largest free pivot."""
    rows, inverse = len(basis.columns), basis.inverse
    wanted, image = basis.columns.copy(), np.empty(rows)
    for r in range(rows):
        basis.columns[r] = -1
        for i in range(rows):
            inverse[r, i] = r == i
    for column in wanted:
        row, largest = -1, 1e-11
        for r in range(rows):
            entry = 0.0
            for i in range(rows * (basis.columns[r] < 0)):
                entry += inverse[r, i] * lp.matrix[i, column]
            if abs(entry) > largest:
                row, largest = r, abs(entry)
        if row < 0:
            for r in range(rows):
                basis.columns[r] = wanted[r]
            return False
        basis.columns[row] = column
        _exchange(inverse, lp.matrix, column, row, image)
    return True


@compiled
def _price(lp: LP, basis: Basis) -> None:
    """Duals and reduced costs from the original data, with a step of refinement."""
    for i in range(len(basis.duals)):
        basis.duals[i] = 0.0
    for refinement in range(2):
        for r in range(len(basis.duals)):
            error = (basis.reduced if refinement else lp.cost)[basis.columns[r]]
            for i in range(len(basis.duals) * (error != 0)):
                basis.duals[i] += error * basis.inverse[r, i]
        _combine(lp.matrix, basis.duals, -1.0, basis.reduced)
        for j in range(len(lp.cost)):
            basis.reduced[j] += lp.cost[j]


@compiled
def _dual_gap(lp: LP, basis: Basis, forest: Forest, work: Scratch) -> tuple[float, float]:
    """How much the objective could still fall: by the bounded variables and the weights, and for
    each unit that the unbounded ones move."""
    _price(lp, basis)
    gap = open_gap = 0.0
    for j in range(len(lp.cost)):
        side, reduced = basis.side[j], basis.reduced[j]
        wrong = -reduced * side if side in (_AT_LOWER, _AT_UPPER) else abs(reduced)
        if wrong <= 0 or lp.lower[j] == lp.upper[j]:
            continue
        wrong -= _ROUNDING * abs(lp.cost[j])
        for i in range(len(basis.duals)):
            wrong -= _ROUNDING * abs(basis.duals[i] * lp.matrix[i, j])
        if wrong <= 0:
            continue
        if _is_weight(lp, j):
            gap += wrong / lp.column_scale[j]
        elif np.isfinite(lp.upper[j] - lp.lower[j]):
            gap += wrong * (lp.upper[j] - lp.lower[j])
        else:
            open_gap += wrong
    for leaf in range(0 if lp.has_cuts else len(lp.trees)):
        size = _on_weights(lp, leaf, basis.duals, -1.0, work.top)
        point, reduced = _lowest(lp, basis, forest, work, leaf, -_ROUNDING * size)
        gap -= reduced if point >= 0 else 0.0
    return gap, open_gap


@compiled
def _refutes(lp: LP, basis: Basis, forest: Forest, work: Scratch, row: int, excess: float) -> bool:
    """Whether the row's combination of the constraints, which must be zero, is clearly negative
    even at its greatest."""
    sign = 1.0 if excess > 0 else -1.0
    rho = basis.inverse[row]
    _combine(lp.matrix, rho, -sign, work.alpha)
    greatest = margin = noise = 0.0
    for i in range(len(rho)):
        noise = max(noise, 1e-14 * abs(rho[i]))
        margin += abs(rho[i]) * (1e-6 * lp.row_scale[i] + 1e-9 * work.size[i])
    for j in range(len(lp.cost)):
        alpha = work.alpha[j]
        if abs(alpha) > noise and not _is_weight(lp, j):
            greatest += alpha * (lp.upper[j] if alpha > 0 else lp.lower[j])
            margin += 1e-6 * abs(alpha) / lp.column_scale[j]
    for leaf in range(0 if lp.has_cuts else len(lp.trees)):
        _on_weights(lp, leaf, rho, sign, work.top)
        greatest -= _lowest(lp, basis, forest, work, leaf, _UNLIMITED)[1]
    return greatest < -margin


@compiled
def _is_weight(lp: LP, column: int) -> bool:
    return not lp.has_cuts and lp.slots[0, 0] <= column <= lp.slots[-1, -1]


@compiled
def _on_weights(lp: LP, leaf: int, prices: Floats, factor: float, affine: Floats) -> float:
    """Write factor * prices . (a weight's column) as an affine function of its point."""
    size = 0.0
    for d in range(len(affine)):
        row = lp.ties[leaf, d]
        affine[d] = (factor if d == len(affine) - 1 else -factor) * prices[row] * lp.row_scale[row]
        size += abs(affine[d])
    return size


@compiled
def _near(lp: LP, basis: Basis, leaf: int) -> int:
    """A point that is in use."""
    for k in range(lp.slots.shape[1]):
        if (basis.side[lp.slots[leaf, k]] == _BASIC) != lp.has_cuts:
            return lp.held[leaf, k]
    return lp.held[leaf, 0]


@compiled
def _lowest(
    lp: LP, basis: Basis, forest: Forest, work: Scratch, leaf: int, below: float
) -> tuple[int, float]:
    """The leaf's point with the least `work.top`, if that is under `below`."""
    for d in range(len(work.bottom)):
        work.bottom[d] = d == len(work.bottom) - 1
    root, near = forest.roots[lp.trees[leaf]], _near(lp, basis, leaf)
    return lowest_ratio(forest, root, work.top, work.bottom, below, near, work.stack)


@compiled
def _entering_weight(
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
        scale = lp.column_scale[lp.slots[leaf, 0]]
        if _on_weights(lp, leaf, rho, -sign, work.bottom) * scale <= least:
            continue
        size = _on_weights(lp, leaf, basis.duals, -1.0, work.top)
        work.top[-1] += max(tie / scale, 2e-14 * size)
        work.bottom[-1] -= least / scale
        root, near = forest.roots[lp.trees[leaf]], _near(lp, basis, leaf)
        point, limit = lowest_ratio(forest, root, work.top, work.bottom, limit, near, work.stack)
        if point >= 0:
            best_leaf, best = leaf, point
    if best < 0:
        return -1, limit
    slot = 0
    while basis.side[lp.slots[best_leaf, slot]] == _BASIC:
        slot += 1
    column = place(lp, forest, best_leaf, slot, best)
    basis.reduced[column] = work.alpha[column] = 0.0
    for row in lp.ties[best_leaf]:
        basis.reduced[column] -= basis.duals[row] * lp.matrix[row, column]
        work.alpha[column] -= sign * rho[row] * lp.matrix[row, column]
    return column, limit


@compiled
def _add_cuts(lp: LP, basis: Basis, forest: Forest, work: Scratch) -> bool:
    """Give each leaf its most violated cut, in a slot that is not binding. False if none is."""
    rows, columns = lp.matrix.shape
    n = lp.ties.shape[1] - 1
    added = False
    for leaf in range(len(lp.trees)):
        size, near = 0.0, _near(lp, basis, leaf)
        for d in range(n + 1):
            j = lp.ties[leaf, d]
            work.top[d + (d == n)] = basis.z[j] * lp.column_scale[j] * (1 if d == n else -1)
            size += abs(basis.z[j] * lp.column_scale[j] * (1 if d == n else forest.points[near, d]))
        work.top[n] = -1.0
        size += abs(forest.points[near, n])
        point, _ = _lowest(lp, basis, forest, work, leaf, -1e-11 * size - 1e-13)
        if point < 0:
            continue
        slot = 0
        while basis.side[lp.slots[leaf, slot]] != _BASIC:
            slot += 1
        column = place(lp, forest, leaf, slot, point)
        # Only the inverse's row for this activity changes: it is the cut applied to the others.
        row, own = column - (columns - rows), 0
        while basis.columns[own] != column:
            own += 1
        for i in range(rows):
            basis.inverse[own, i] = -1.0 if i == row else 0.0
        for r in range(rows):
            entry = lp.matrix[row, basis.columns[r]]
            for i in range(rows * (r != own and entry != 0)):
                basis.inverse[own, i] += entry * basis.inverse[r, i]
        added = True
    return added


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
        lp.lower[column] = forest.points[point, n] * lp.row_scale[row]
    else:
        for d in range(n + 2):
            row = lp.ties[leaf, d]
            entry = 1.0 if d == n + 1 else -forest.points[point, d]
            lp.matrix[row, column] = entry * lp.row_scale[row] * lp.column_scale[column]
    return column
