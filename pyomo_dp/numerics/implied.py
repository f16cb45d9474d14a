"""The bounds that a program's linear rows imply for its variables."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..common.arrays import Floats
from .instance import EPSILON, Instance
from .sparse import least_by, sum_by

_PASSES = 3  # a bound travels along one row in each
_ROUNDINGS = 4
_DWARFS = 0.75  # of a row's terms; above a half, so that at most one does


class Box(NamedTuple):
    lower: Floats
    upper: Floats


def has_no_point(instance: Instance, slack: Floats) -> bool:
    """Whether the bounds prove that some row is missed by more than its `slack`."""
    lower, upper = proven_box(instance.loosened(slack), Box(instance.lower, instance.upper))
    return bool((lower > upper).any())


def proven_box(instance: Instance, box: Box) -> Box:
    """It holds every point of this box that meets the rows. Its bounds cross only if none does."""
    rows = _Rows(instance, is_proof=True)
    for _ in range(_PASSES):
        box = rows.narrowed(box)
        if (box.lower > box.upper).any():
            break
    return box


def implied_box(instance: Instance, within: Box | None = None) -> Box:
    """To tell sizes by, and not to prove anything: a bound that is zero but for rounding is zero,
    and bounds that cross become one point."""
    rows, box = _Rows(instance, is_proof=False), within or Box(instance.lower, instance.upper)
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
    """The entries of the linear rows."""

    def __init__(self, instance: Instance, is_proof: bool) -> None:
        pattern, kept = instance.pattern, instance.entries != 0
        if pattern.curves is not None:
            kept &= ~np.isin(pattern.rows, pattern.curves.owners)
        self.instance, self.is_proof = instance, is_proof
        self.rows, self.columns = pattern.rows[kept], pattern.columns[kept]
        self.entries = instance.entries[kept]

    def narrowed(self, box: Box) -> Box:
        entries, columns, count = self.entries, self.columns, len(box.lower)
        low, high, rising = entries * box.lower[columns], entries * box.upper[columns], entries > 0
        ceiling = self._room(self.instance.row_upper, -np.minimum(low, high)) / entries
        floor = -self._room(-self.instance.row_lower, np.maximum(low, high)) / entries
        return Box(
            np.maximum(box.lower, -least_by(columns, -np.where(rising, floor, ceiling), count)),
            np.minimum(box.upper, least_by(columns, np.where(rising, ceiling, floor), count)),
        )

    def _room(self, bounds: Floats, terms: Floats) -> Floats:
        """For each term, its row's bound plus the rest of the row's terms."""
        rows, count, endless = self.rows, len(bounds), np.isinf(terms)
        finite = np.where(endless, 0, terms)
        # A term that dwarfs the rest must not leave its rounding in them.
        size = np.abs(finite)
        dwarfs = size > _DWARFS * sum_by(rows, size, count)[rows]
        rest, large = np.where(dwarfs, 0, finite), np.where(dwarfs, finite, 0)
        large = sum_by(rows, large, count)[rows] - large
        room = (bounds + sum_by(rows, rest, count))[rows] - rest + large
        sizes = sum_by(rows, np.abs(rest), count)[rows] + np.abs(large)
        rounding = _ROUNDINGS * (EPSILON * sizes + self.instance.rounding[rows])
        if self.is_proof:
            room += rounding
        else:
            room[np.abs(room) <= rounding] = 0
        endless_others = np.bincount(rows[endless], minlength=count)[rows] - endless.astype(int)
        room[endless_others > 0] = np.inf
        return room
