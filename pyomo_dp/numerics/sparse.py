"""Sparse matrices as three arrays. For ours, which are small and short-lived, that is many times
quicker than building SciPy's."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..common.arrays import Floats, Ints

_DENSE_ENOUGH = 30  # places per entry, up to which a dense product with many vectors is quicker


class Triplets(NamedTuple):
    """A sparse matrix. Entries at the same place add up. `values` may have a row per matrix."""

    rows: Ints
    columns: Ints
    values: Floats

    def times(self, z: Floats, count: int) -> Floats:
        """The matrix of `count` rows times z, or times each row of z."""
        width = z.shape[-1]
        if z.ndim > self.values.ndim and count * width <= _DENSE_ENOUGH * len(self.rows):
            dense = np.bincount(self.columns * count + self.rows, self.values, width * count)
            return z @ dense.reshape(width, count)
        return sum_by(self.rows, self.values * z[..., self.columns], count)

    @property
    def transposed(self) -> Triplets:
        return Triplets(self.columns, self.rows, self.values)

    @property
    def absolute(self) -> Triplets:
        return Triplets(self.rows, self.columns, np.abs(self.values))

    def plus(self, rows: Ints, columns: Ints, values: Floats) -> Triplets:
        more = np.append(self.rows, rows), np.append(self.columns, columns)
        return Triplets(*more, np.append(self.values, values))


def sum_by(groups: Ints, values: Floats, count: int) -> Floats:
    """Add up the last axis of the values by group."""
    if values.ndim == 1:
        return np.bincount(groups, values, count).astype(float, copy=False)
    places = groups + count * np.arange(len(values))[:, None]
    sums = np.bincount(places.ravel(), values.ravel(), count * len(values))
    return sums.astype(float, copy=False).reshape(len(values), count)


def largest_by(groups: Ints, values: Floats, count: int) -> Floats:
    """The largest of each group's nonnegative values; 0 if it has none."""
    found = np.zeros(count)
    np.fmax.at(found, groups, values)
    return found


def least_by(groups: Ints, values: Floats, count: int) -> Floats:
    """The least of each group's values; infinite if it has none."""
    found = np.full(count, np.inf)
    np.fmin.at(found, groups, values)
    return found


def finite_sizes(values: Floats) -> Floats:
    """Absolute values, with 0 for what is infinite or undefined."""
    return np.where(np.isfinite(values), np.abs(values), 0)
