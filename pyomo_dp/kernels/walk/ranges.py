"""The range of the action over which a lane is feasible."""

import numpy as np

from .. import spliced
from ..envelope import Cells
from .data import Limits, Lines


@spliced
def feasible_range(
    lines: Lines, limits: Limits, cells: Cells, lane: int, origin: float
) -> tuple[float, float]:
    """Where the checks hold and the next states are within the grid; NaN if nowhere. If that takes
    their tolerances, it is a single point."""
    bounds = limits.lower - origin, limits.upper - origin
    found = bounds + bounds
    for check in range(len(lines.checks)):
        a, b = lines.checks[check, 0, lane], lines.checks[check, 1, lane]
        lower, upper, slack = (
            limits.checks[check, 0],
            limits.checks[check, 1],
            limits.checks[check, 2],
        )
        found = _narrowed(found, bounds, a + b * origin, b, lower, upper, slack)
    for axis in range(len(cells.strides)):
        lower, upper = cells.ticks[cells.starts[axis]], cells.ticks[cells.starts[axis + 1] - 1]
        if limits.periods[axis, 1]:
            lower, upper = -np.inf, np.inf
        for leaf in range(len(lines.points)):
            a, b = lines.points[leaf, axis, 0, lane], lines.points[leaf, axis, 1, lane]
            found = _narrowed(found, bounds, a + b * origin, b, lower, upper, cells.slack[axis])
    low, high, loose_low, loose_high = found
    if loose_low > loose_high:
        return np.nan, np.nan
    if low > high:
        low = high = min(max((low + high) / 2, loose_low), loose_high)
    return low, high


@spliced
def _narrowed(
    found: tuple[float, float, float, float],
    bounds: tuple[float, float],
    a: float,
    b: float,
    lower: float,
    upper: float,
    slack: float,
) -> tuple[float, float, float, float]:
    """The exact range and the loose one, with lower <= a + b * t <= upper as well."""
    low, high, loose_low, loose_high = found
    if not abs(a) + abs(b) < np.inf or (b == 0 and not lower - slack <= a <= upper + slack):
        return low, high, np.inf, -np.inf
    if b < 0:
        a, b, lower, upper = -a, -b, -upper, -lower
    # A side that the bounds all but imply is left out, since b may be no more than rounding.
    if a + b * bounds[0] < lower - slack:
        low, loose_low = max(low, (lower - a) / b), max(loose_low, (lower - slack - a) / b)
    if a + b * bounds[1] > upper + slack:
        high, loose_high = min(high, (upper - a) / b), min(loose_high, (upper + slack - a) / b)
    return low, high, loose_low, loose_high
