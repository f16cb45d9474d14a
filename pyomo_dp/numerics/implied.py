"""The bounds that a program's linear rows imply for its variables."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..common.arrays import Floats
from .instance import EPSILON, Instance
from .sparse import least_by, sum_by

_PASSES = 3  # a bound travels along one row in each
_ROUNDINGS = 4


class Box(NamedTuple):
    lower: Floats
    upper: Floats


def has_no_point(instance: Instance, slack: Floats) -> bool:
    """Whether the bounds prove that some row is missed by more than its `slack`."""
    rows, box = _Rows(instance, slack, _ROUNDINGS), Box(instance.lower, instance.upper)
    for _ in range(_PASSES):
        box = rows.narrowed(box)
        if (box.lower > box.upper).any():
            return True
    return False


def implied_box(instance: Instance, within: Box | None = None) -> Box:
    """It errs inwards by rounding, so a variable that the rows leave one value gets no width."""
    rows = _Rows(instance, -_ROUNDINGS * instance.rounding, -_ROUNDINGS)
    box = within or Box(instance.lower, instance.upper)
    for _ in range(_PASSES):
        lower, upper = rows.narrowed(box)
        if (crossed := lower > upper).any():
            point = np.clip(np.minimum(np.maximum(0, upper), lower), *box)
            lower, upper = np.where(crossed, point, lower), np.where(crossed, point, upper)
        if (lower == box.lower).all() and (upper == box.upper).all():
            break
        box = Box(lower, upper)
    return box


class _Rows:
    """The entries of the linear rows. Sums are widened by so many `roundings`."""

    def __init__(self, instance: Instance, slack: Floats, roundings: int) -> None:
        pattern, kept = instance.pattern, instance.entries != 0
        if pattern.curves is not None:
            kept &= ~np.isin(pattern.rows, pattern.curves.owners)
        self.rows, self.columns = pattern.rows[kept], pattern.columns[kept]
        self.entries, self.count, self.roundings = (
            instance.entries[kept],
            pattern.row_count,
            roundings,
        )
        self.lower = (instance.row_lower - slack)[self.rows]
        self.upper = (instance.row_upper + slack)[self.rows]

    def narrowed(self, box: Box) -> Box:
        entries, columns, count = self.entries, self.columns, len(box.lower)
        low, high, rising = entries * box.lower[columns], entries * box.upper[columns], entries > 0
        ceiling = (self.upper + self._most_of_the_others(-np.minimum(low, high))) / entries
        floor = (self.lower - self._most_of_the_others(np.maximum(low, high))) / entries
        return Box(
            np.maximum(box.lower, -least_by(columns, -np.where(rising, floor, ceiling), count)),
            np.minimum(box.upper, least_by(columns, np.where(rising, ceiling, floor), count)),
        )

    def _most_of_the_others(self, terms: Floats) -> Floats:
        """For each term, the sum of the rest of its row."""
        rows, endless = self.rows, np.isinf(terms)
        finite = np.where(endless, 0, terms)
        padded = finite + self.roundings * EPSILON * np.abs(finite)
        others = sum_by(rows, padded, self.count)[rows] - finite
        others[np.bincount(rows[endless], minlength=self.count)[rows] > endless] = np.inf
        return others
