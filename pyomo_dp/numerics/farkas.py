"""Check a proof of infeasibility: a sum of the rows that no point within the bounds can meet.

The check of an optimum lets a variable move only as far as it is thought to. A verdict of
infeasible must hold however far the linear variables go, so this one knows nothing of their sizes.
"""

from __future__ import annotations

import numpy as np

from ..common.arrays import Floats
from .implied import Box, proven_box
from .instance import Instance

_CANCELLED = 1e-9  # of its terms: what may be left of a coefficient that the sum is meant to lose


def proves_infeasible(
    instance: Instance, z: Floats, duals: Floats, slack: Floats, reach: Floats
) -> bool:
    """Whether the rows, added up by these duals, must be missed by more than their `slack`.

    Curved rows must be convex. They count by their tangents at z, and their variables go no
    further than `reach` from there.
    """
    tangent, roomy = instance.at(z), instance.loosened(slack)
    reach = np.where(instance.pattern.is_curved, reach, np.inf)
    near = Box(np.maximum(instance.lower, z - reach), np.minimum(instance.upper, z + reach))
    lower, upper = proven_box(roomy, near)
    if (lower > upper).any():
        return True
    rows, columns, entries = jacobian = tangent.jacobian
    missed = np.where(duals > 0, roomy.row_lower, roomy.row_upper) - tangent.activity
    duals = np.where(np.isfinite(missed + duals), duals, 0)
    while duals.any():
        slopes = jacobian.transposed.times(duals, len(z))
        terms = jacobian.absolute.transposed.times(np.abs(duals), len(z))
        moves = np.where(slopes > 0, upper, lower) - z
        gains = slopes * np.where(np.abs(slopes) > _CANCELLED * terms, moves, 0)
        miss = duals @ np.where(duals == 0, 0, missed)
        if miss > gains.sum():
            return True
        # Any duals may be tried. A solver's noise on a row that some variable can always mend
        # spoils the sum, so do without such rows.
        is_mended = (gains > miss)[columns] & (duals[rows] * entries * slopes[columns] > 0)
        if not is_mended.any():
            break
        duals[rows[is_mended]] = 0
    return False
