"""Checks of a result against the original data and every point of the tree.

For any y, the optimum is at least the least of (cost - y @ matrix) . z over the bounds, which
proves a value. For any rho, rho @ matrix @ z must be zero, which refutes an LP where the bounds
keep it negative.
"""

import numpy as np

from .. import inner
from ..tree import Forest
from .algebra import price
from .data import AT_LOWER, AT_UPPER, LP, ROUNDING, UNLIMITED, Basis, Scratch
from .slots import is_weight, lowest, on_weights

_CLEARLY = 1e-8  # of a row's unit; what is infeasible by less is left to the solver's proof


@inner
def dual_gap(lp: LP, basis: Basis, forest: Forest, work: Scratch) -> tuple[float, float]:
    """How much the objective could still fall: by the bounded variables and the weights, and for
    each unit that the unbounded ones move."""
    price(lp, basis)
    gap = open_gap = 0.0
    for j in range(len(lp.cost)):
        side, reduced = basis.side[j], basis.reduced[j]
        wrong = -reduced * side if side in (AT_LOWER, AT_UPPER) else abs(reduced)
        if wrong <= 0 or lp.lower[j] == lp.upper[j]:
            continue
        wrong -= ROUNDING * abs(lp.cost[j])
        for i in range(len(basis.duals)):
            wrong -= ROUNDING * abs(basis.duals[i] * lp.matrix[i, j])
        if wrong <= 0:
            continue
        if is_weight(lp, j):
            gap += wrong
        elif np.isfinite(lp.upper[j] - lp.lower[j]):
            gap += wrong * (lp.upper[j] - lp.lower[j])
        else:
            open_gap += wrong
    if lp.has_cuts:
        return gap, open_gap
    for leaf in range(len(lp.trees)):
        size = on_weights(lp, leaf, basis.duals, -1.0, work.top)
        point, reduced = lowest(lp, basis, forest, work, leaf, -ROUNDING * size)
        if point >= 0:
            gap -= reduced
    return gap, open_gap


@inner
def blur(lp: LP, basis: Basis, work: Scratch) -> float:
    """How far rounding can move the value. It is large at the foot of a penalty, where the duals
    are huge although nothing is paid."""
    total = 0.0
    for i in range(len(basis.duals)):
        total += abs(basis.duals[i]) * (ROUNDING * work.size[i] + 1e-3 * lp.rounding[i])
    return total


@inner
def refutes(lp: LP, basis: Basis, forest: Forest, work: Scratch, row: int, excess: float) -> bool:
    """Whether the row's combination of the constraints, which must be zero, is clearly negative
    even at its greatest."""
    sign = 1.0 if excess > 0 else -1.0
    rho, largest = work.residual, 0.0
    for entry in basis.inverse[row]:
        largest = max(largest, abs(entry))
    greatest = margin = 0.0
    for i in range(len(rho)):
        # Any combination is a proof, so what looks like rounding may as well be zero.
        rho[i] = basis.inverse[row, i] if abs(basis.inverse[row, i]) > 1e-14 * largest else 0.0
        margin += abs(rho[i]) * (_CLEARLY * (1 + work.size[i]) + 8 * lp.rounding[i])
    for j in range(len(lp.cost)):
        alpha = size = 0.0
        for i in range(len(rho)):
            alpha -= sign * rho[i] * lp.matrix[i, j]
            size += abs(rho[i] * lp.matrix[i, j])
        if abs(alpha) > ROUNDING * size and not is_weight(lp, j):
            greatest += alpha * (lp.upper[j] if alpha > 0 else lp.lower[j])
    if not lp.has_cuts:
        for leaf in range(len(lp.trees)):
            on_weights(lp, leaf, rho, sign, work.top)
            greatest -= lowest(lp, basis, forest, work, leaf, UNLIMITED)[1]
    return greatest < -margin
