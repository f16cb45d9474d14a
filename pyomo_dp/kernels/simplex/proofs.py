"""Checks of a result against the original data and every point of the tree."""

import numpy as np

from .. import inner
from ..tree import Forest
from .algebra import combine, price
from .data import AT_LOWER, AT_UPPER, LP, ROUNDING, UNLIMITED, Basis, Scratch
from .slots import is_weight, lowest, on_weights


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
            gap += wrong / lp.column_scale[j]
        elif np.isfinite(lp.upper[j] - lp.lower[j]):
            gap += wrong * (lp.upper[j] - lp.lower[j])
        else:
            open_gap += wrong
    for leaf in range(0 if lp.has_cuts else len(lp.trees)):
        size = on_weights(lp, leaf, basis.duals, -1.0, work.top)
        point, reduced = lowest(lp, basis, forest, work, leaf, -ROUNDING * size)
        gap -= reduced if point >= 0 else 0.0
    return gap, open_gap


@inner
def refutes(lp: LP, basis: Basis, forest: Forest, work: Scratch, row: int, excess: float) -> bool:
    """Whether the row's combination of the constraints, which must be zero, is clearly negative
    even at its greatest."""
    sign = 1.0 if excess > 0 else -1.0
    rho = basis.inverse[row]
    combine(lp.matrix, rho, -sign, work.alpha)
    greatest = margin = noise = 0.0
    for i in range(len(rho)):
        noise = max(noise, 1e-14 * abs(rho[i]))
        margin += abs(rho[i]) * (1e-6 * lp.row_scale[i] + 1e-9 * work.size[i])
    for j in range(len(lp.cost)):
        alpha = work.alpha[j]
        if abs(alpha) > noise and not is_weight(lp, j):
            greatest += alpha * (lp.upper[j] if alpha > 0 else lp.lower[j])
            margin += 1e-6 * abs(alpha) / lp.column_scale[j]
    for leaf in range(0 if lp.has_cuts else len(lp.trees)):
        on_weights(lp, leaf, rho, sign, work.top)
        greatest -= lowest(lp, basis, forest, work, leaf, UNLIMITED)[1]
    return greatest < -margin
