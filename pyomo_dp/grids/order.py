"""An order of points in which one program is a good start for the next."""

import numpy as np

from ..common.arrays import Floats, Ints

# The standard deviation of an even spread over [0, 1]. Allowing for skewed inflows by it halves
# the time of the Brazilian LPs over scattered nodes.
_EVEN_SPREAD, _MOST_CROWDING = 12**-0.5, 6
_MOST_AXES = 8  # that the order heeds
_BELOW_ONE = 1 - 1e-9  # so that the furthest point is still inside the last strip


def tour(points: Floats) -> Ints:
    """An order of the rows in which each is near the one before: a snake through strips."""
    if len(points) < 3:
        return np.arange(len(points))
    low, high = points.min(axis=0), points.max(axis=0)
    moving = np.flatnonzero(high > low)[:_MOST_AXES]
    if len(moving) < 2:
        return np.argsort(points[:, moving[0]]) if len(moving) else np.arange(len(points))
    unit = (points[:, moving] - low[moving]) / (high - low)[moving] * _BELOW_ONE
    # Where a few points lie far out, the rest would crowd into a few strips of the whole range.
    crowding = np.clip(_EVEN_SPREAD / unit.std(axis=0), 1, _MOST_CROWDING)
    counts = np.maximum(2, (crowding * len(points) ** (1 / len(moving))).round()).astype(np.int64)
    key = np.zeros(len(points), dtype=np.int64)
    for column, strips in zip(unit.T[:-1], counts[:-1], strict=True):
        strip = (column * strips).astype(np.int64)
        key = key * strips + np.where(key % 2, strips - 1 - strip, strip)
    return np.argsort(key + np.where(key % 2, _BELOW_ONE - unit[:, -1], unit[:, -1]))
