"""The dual simplex method's iteration.

The reduced costs always have the signs of an optimum. A basic variable that is out of bounds
leaves, and with alpha its row of inverse @ matrix, the column with the least reduced / alpha
enters. A boxed column that cannot bring it back by itself is flipped to its other bound instead.
"""

import numpy as np

from ...common.arrays import Floats, Ints
from .. import compiled, inner
from ..tree import Forest
from .algebra import combine, exchange, invert, settle
from .data import (
    AT_LOWER,
    AT_UPPER,
    BASIC,
    FREE,
    LP,
    NOTHING,
    ROUNDING,
    UNLIMITED,
    Basis,
    Output,
    Scratch,
)
from .proofs import blur, dual_gap, refutes
from .slots import add_cuts, entering_weight

_PIVOT = 1e-9  # the least, relative to the leaving row of the inverse
_GAP = 1e-10  # the most, relative to the objective's terms
_BLUR = 1e-7  # likewise
_PIVOTS_PER_INVERSION = 100
OPTIMAL, INFEASIBLE, DOUBTFUL = 0, 1, 2


@compiled
def solve_many(
    lp: LP,
    basis: Basis,
    forest: Forest,
    work: Scratch,
    first: int,
    moving: Ints,
    lower: Floats,
    upper: Floats,
    out: Output,
) -> int:
    """Solve the LPs from number `first` on. The columns `moving` take their bounds from a row of
    `lower` and `upper`, and `out.values` holds the objectives' constants on entry.

    Returns the number of the first LP that is doubtful, or how many there are.
    """
    age, gap, open_gap, stale = 0, 0.0, 0.0, True
    for item in range(first, len(lower)):
        for k in range(len(moving)):
            j = moving[k]
            lp.lower[j], lp.upper[j] = lower[item, k], upper[item, k]
            if basis.side[j] != BASIC:
                basis.z[j] = lp.lower[j] if basis.side[j] == AT_LOWER else lp.upper[j]
        if age > _PIVOTS_PER_INVERSION:
            age = 0
            if not invert(lp, basis, work):
                return item
        status, pivots = _iterate(lp, basis, forest, work)
        age, stale = age + pivots, stale or pivots > 0
        if status == DOUBTFUL:
            return item
        if status == INFEASIBLE:
            out.values[item] = np.inf
            continue
        if stale:
            gap, open_gap = dual_gap(lp, basis, forest, work)
            stale = False
        value, size, largest = out.values[item], abs(out.values[item]), 0.0
        for j in range(len(lp.cost)):
            value += lp.cost[j] * basis.z[j]
            size += abs(lp.cost[j] * basis.z[j])
        if open_gap > 0:
            for j in range(len(lp.cost)):
                largest = max(largest, abs(basis.z[j]))
        if not gap + open_gap * 100 * (1 + largest) <= _GAP * size + 1e-4 * lp.least:
            return item
        if not blur(lp, basis, work) <= _BLUR * size + lp.least:
            return item
        out.values[item] = value
        for j in range(out.z.shape[1]):
            out.z[item, j] = basis.z[j] * lp.column_scale[j]
        for i in range(out.duals.shape[1]):
            out.duals[item, i] = basis.duals[i] * lp.row_scale[i]
        for k in range(out.held.shape[1]):
            out.held[item, k] = lp.held[k // lp.held.shape[1], k % lp.held.shape[1]]
    return len(lower)


@inner
def _iterate(lp: LP, basis: Basis, forest: Forest, work: Scratch) -> tuple[int, int]:
    pivots = corrections = 0
    while pivots < 100 + 10 * len(basis.columns) and corrections < 4:
        balanced = settle(lp, basis, work)
        row, excess = _leaving(lp, basis, work)
        if row >= 0:
            if not _pivot(lp, basis, forest, work, row, excess):
                is_refuted = refutes(lp, basis, forest, work, row, excess)
                return (INFEASIBLE if is_refuted else DOUBTFUL), pivots
        elif not (lp.has_cuts and add_cuts(lp, basis, forest, work)):
            if balanced:
                return OPTIMAL, pivots
            corrections += 1
            continue
        pivots, corrections = pivots + 1, 0
    return DOUBTFUL, pivots


@inner
def _leaving(lp: LP, basis: Basis, work: Scratch) -> tuple[int, float]:
    """The steepest-edge choice of a basic variable out of bounds, and how far it must rise."""
    best, best_score, best_excess = -1, 0.0, 0.0
    for r in range(len(basis.columns)):
        j = basis.columns[r]
        excess = min(max(basis.z[j], lp.lower[j]), lp.upper[j]) - basis.z[j]
        if abs(excess) <= NOTHING:
            continue
        norm = size = 0.0
        for i in range(len(basis.columns)):
            norm += basis.inverse[r, i] ** 2
            size += abs(basis.inverse[r, i]) * work.size[i]
        if abs(excess) > ROUNDING * size and excess**2 / norm > best_score:
            best, best_score, best_excess = r, excess**2 / norm, excess
    return best, best_excess


@inner
def _pivot(lp: LP, basis: Basis, forest: Forest, work: Scratch, row: int, excess: float) -> bool:
    """One step, with bound flipping. False, and nothing changed, if no column can enter."""
    alpha, ratio, candidates, side = work.alpha, work.ratio, work.candidates, basis.side
    sign = 1.0 if excess > 0 else -1.0
    rho = basis.inverse[row]
    combine(lp.matrix, rho, -sign, alpha)
    least, tie = 0.0, 1e-200
    for i in range(len(rho)):
        least, tie = max(least, _PIVOT * abs(rho[i])), max(tie, 1e-15 * abs(basis.duals[i]))

    # Adding `tie` to each reduced cost makes the largest pivot win among equals.
    count = 0
    for j in range(len(alpha)):
        speed = abs(alpha[j]) if side[j] == FREE else alpha[j] * side[j]
        if speed > least and lp.lower[j] < lp.upper[j]:
            candidates[count] = j
            ratio[count] = (max(basis.reduced[j] / alpha[j], 0.0) * speed + tie) / speed
            count += 1
    flips, entering, limit, remaining = 0, -1, UNLIMITED, abs(excess)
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
        weight, limit = entering_weight(lp, basis, forest, work, rho, sign, limit, tie, least)
        entering = weight if weight >= 0 else entering
    if entering < 0:
        return False

    for k in range(flips):
        j = candidates[k]
        if ratio[k] <= limit:
            side[j] = -side[j]
            basis.z[j] = lp.lower[j] if side[j] == AT_LOWER else lp.upper[j]
    step = max(basis.reduced[entering] / alpha[entering], 0.0)
    for j in range(len(alpha)):
        basis.reduced[j] -= step * alpha[j]
    for i in range(len(rho)):
        basis.duals[i] -= step * sign * rho[i]
    leaving = basis.columns[row]
    side[leaving] = AT_LOWER if sign > 0 else AT_UPPER
    basis.z[leaving] = lp.lower[leaving] if sign > 0 else lp.upper[leaving]
    side[entering], basis.columns[row] = BASIC, entering
    exchange(basis.inverse, lp.matrix, entering, row, work.residual)
    return True
