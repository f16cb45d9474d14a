"""How far a variable can move for the price of the objective's own size.

For a penalty of 1e12 that is never paid, or the weight of a node whose value is 1e14, that is
tiny beside the variable's natural size.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..common.arrays import Floats, Mask
from .instance import Instance, Tangent
from .sparse import finite_sizes, least_by, sum_by

_PRICING_PASSES = 3


class Affordable(NamedTuple):
    """How far each variable and each row can move for the objective's size; infinite if freely."""

    columns: Floats
    rows: Floats


def affordable(
    instance: Instance, z: Floats, tangent: Tangent, objective: float, inner: Mask
) -> Affordable:
    """`inner` marks the variables that are off their bounds.

    Such a variable's cost passes to its rows, and on to the other variables in them, as it does
    from the cost to go to the weights. This estimates the duals, but never by a penalty that is
    not paid, as a solver's own may at a kink.
    """
    pattern, (rows, columns, entries) = instance.pattern, tangent.jacobian
    entries = finite_sizes(entries)
    own = steepness(tangent)
    slopes, prices = own, np.zeros(pattern.row_count)
    for _ in range(_PRICING_PASSES):
        carries = inner[columns] & (entries > 0) & (slopes[columns] > 0) & (prices[rows] == 0)
        if not carries.any():
            break
        offers = slopes[columns[carries]] / entries[carries]
        found = least_by(rows[carries], offers, len(prices))
        prices = np.where(np.isfinite(found), found, prices)
        slopes = np.maximum(own, sum_by(columns, prices[rows] * entries, len(z)))
    with np.errstate(divide="ignore", over="ignore"):
        return Affordable(by_cost(objective, slopes, instance.bends(z)), objective / prices)


def steepness(tangent: Tangent) -> Floats:
    return finite_sizes(tangent.gradient)


def by_cost(objective: float, slopes: Floats, bends: Floats) -> Floats:
    with np.errstate(divide="ignore", over="ignore"):
        return np.minimum(objective / slopes, np.sqrt(objective / bends))
