"""One program with numbers, in the user's units:

minimise    offset + cost . z + squares . z**2 + the objective's curves
subject to  row_lower <= A z + the rows' curves <= row_upper,  lower <= z <= upper
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..common.arrays import Floats, Ints, Mask
from .curves import Curves
from .sparse import Triplets, finite_sizes, sum_by

EPSILON = float(np.finfo(float).eps)
CLEAR_OF_ROUNDING = 1e3  # a row's constant is meant as it is if it is this many times its rounding


@dataclass(frozen=True, eq=False)
class Pattern:
    """What does not change from one program of a batch to the next, so that a solver can keep
    what it has compiled for it. A's entries are at `rows` and `columns`."""

    rows: Ints
    columns: Ints
    row_count: int
    integer: Mask
    squared: Ints  # the columns that have an entry in `squares`
    curves: Curves | None

    @property
    def column_count(self) -> int:
        return len(self.integer)

    @cached_property
    def has_integers(self) -> bool:
        return bool(self.integer.any())

    @cached_property
    def has_curved_rows(self) -> bool:
        return self.curves is not None and not self.curves.in_objective.all()

    @cached_property
    def is_curved(self) -> Mask:
        """By column, whether the variable is in a curve."""
        found = np.zeros(self.column_count, dtype=bool)
        if self.curves is not None:
            found[self.curves.variables] = True
        return found

    @cached_property
    def kind(self) -> str:
        """As `Program.kind`."""
        if self.curves is None:
            kind = "QP" if len(self.squared) else "LP"
        else:
            kind = "QP" if self.curves.is_quadratic else "NLP"
        return "MI" + kind if self.has_integers else kind

    def extended(self, rows: Ints, columns: Ints, new_rows: int, new_columns: int) -> Pattern:
        """With more entries, which may lie in further rows and further continuous columns."""
        return replace(
            self,
            rows=np.append(self.rows, rows),
            columns=np.append(self.columns, columns),
            row_count=self.row_count + new_rows,
            integer=np.append(self.integer, np.zeros(new_columns, dtype=bool)),
        )


class Tangent(NamedTuple):
    """A program at a point. `terms` and `row_terms` add up the summands' absolute values, which
    is what rounding errors are in proportion to."""

    value: Floats
    terms: Floats
    gradient: Floats
    activity: Floats
    row_terms: Floats
    jacobian: Triplets

    @property
    def is_defined(self) -> bool:
        return math.isfinite(self.terms + self.row_terms.sum())

    @property
    def is_smooth(self) -> bool:
        return self.is_defined and math.isfinite(self.gradient.sum() + self.jacobian.values.sum())


@dataclass(frozen=True)
class Instance:
    """Without curves, any array may have a leading axis, to stand for many programs at once."""

    pattern: Pattern
    entries: Floats
    cost: Floats
    squares: Floats
    offset: Floats
    lower: Floats
    upper: Floats
    row_lower: Floats
    row_upper: Floats
    rounding: Floats  # by row, how far its bounds may be from what the user meant
    parameters: Floats  # of the curves

    def at(self, z: Floats) -> Tangent:
        pattern, count = self.pattern, self.pattern.row_count
        jacobian = Triplets(pattern.rows, pattern.columns, self.entries)
        activity, row_terms = jacobian.times(z, count), jacobian.absolute.times(np.abs(z), count)
        costs = self.cost * z
        value = self.offset + costs.sum(axis=-1)
        terms = np.abs(self.offset) + np.abs(costs).sum(axis=-1)
        gradient = self.cost
        if len(pattern.squared):
            squared = z[pattern.squared]
            halves = self.squares * squared
            value, terms = value + halves @ squared, terms + np.abs(halves) @ np.abs(squared)
            gradient = gradient.copy()
            gradient[pattern.squared] += 2 * halves
        tangent = Tangent(value, terms, gradient, activity, row_terms, jacobian)
        return tangent if pattern.curves is None else self._with_curves(tangent, pattern.curves, z)

    def _with_curves(self, linear: Tangent, curves: Curves, z: Floats) -> Tangent:
        values, slopes = curves.at(z, self.parameters)
        own, count = curves.in_objective, self.pattern.row_count
        rows, columns = curves.owners[curves.slope_terms], curves.slope_columns
        sloped = own[curves.slope_terms]
        with np.errstate(invalid="ignore", over="ignore"):
            return Tangent(
                linear.value + values[own].sum(),
                linear.terms + np.abs(values[own]).sum(),
                linear.gradient + sum_by(columns[sloped], slopes[sloped], len(z)),
                linear.activity + sum_by(curves.owners[~own], values[~own], count),
                linear.row_terms + sum_by(curves.owners[~own], np.abs(values[~own]), count),
                linear.jacobian.plus(rows[~sloped], columns[~sloped], slopes[~sloped]),
            )

    @property
    def is_open(self) -> Mask:
        """By column, whether the variable is linear and lacks a bound."""
        is_open = np.isinf(self.upper - self.lower) & ~self.pattern.is_curved
        is_open[self.pattern.squared] = False
        return is_open

    def bends(self, z: Floats) -> Floats:
        """The size of the objective's second derivative in each variable."""
        pattern, curves = self.pattern, self.pattern.curves
        bends = sum_by(pattern.squared, 2 * np.abs(self.squares), len(z))
        if curves is not None:
            own = curves.in_objective[curves.slope_terms]
            found = finite_sizes(curves.bends(z, self.parameters)[own])
            bends += sum_by(curves.slope_columns[own], found, len(z))
        return bends

    def linearised(self, z: Floats, reach: Floats) -> Instance:
        """The LP of its tangent at z, over the points within reach of z."""
        tangent, pattern = self.at(z), self.pattern
        rows, columns, entries = tangent.jacobian
        constants = tangent.activity - sum_by(rows, entries * z[columns], pattern.row_count)
        return replace(
            self,
            pattern=Pattern(rows, columns, pattern.row_count, pattern.integer, rows[:0], None),
            entries=entries,
            cost=tangent.gradient,
            squares=self.squares[:0],
            lower=np.maximum(self.lower, z - reach),
            upper=np.minimum(self.upper, z + reach),
            row_lower=self.row_lower - constants,
            row_upper=self.row_upper - constants,
        )

    def loosened(self, room: Floats) -> Instance:
        """With this much more room on both sides of each row."""
        return replace(self, row_lower=self.row_lower - room, row_upper=self.row_upper + room)

    def with_fixed(self, columns: Ints, z: Floats) -> Instance:
        """With these variables held as in z, no longer integer, and their linear terms moved into
        the rows' bounds."""
        pattern, lower, upper = self.pattern, self.lower.copy(), self.upper.copy()
        lower[columns] = upper[columns] = z[columns]
        integer, is_moved = pattern.integer.copy(), np.isin(pattern.columns, columns)
        integer[columns] = False
        moved = np.where(is_moved, self.entries * z[pattern.columns], 0)
        moved = sum_by(pattern.rows, moved, pattern.row_count)
        return replace(
            self,
            pattern=replace(pattern, integer=integer),
            entries=np.where(is_moved, 0, self.entries),
            lower=lower,
            upper=upper,
            row_lower=self.row_lower - moved,
            row_upper=self.row_upper - moved,
        )

    def without_objective(self) -> Instance:
        curves = None if self.pattern.curves is None else self.pattern.curves.of_rows()
        return replace(
            self,
            pattern=replace(self.pattern, squared=self.pattern.squared[:0], curves=curves),
            cost=np.zeros(len(self.cost)),
            squares=self.squares[:0],
            offset=np.zeros(()),
        )

    def without_curves(self) -> Instance:
        """The linear rows alone, with no objective; the other rows are left without bounds."""
        bare = self.without_objective()
        if (curves := bare.pattern.curves) is None:
            return bare
        row_lower, row_upper = self.row_lower.copy(), self.row_upper.copy()
        row_lower[curves.owners], row_upper[curves.owners] = -np.inf, np.inf
        pattern = replace(bare.pattern, curves=None)
        return replace(bare, pattern=pattern, row_lower=row_lower, row_upper=row_upper)
