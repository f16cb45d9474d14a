"""Number the columns and rows of a separable program, with those that the kernel adds.

columns   the linear variables, the weights' slots, and an activity for each row
rows      the program's own, each leaf's ties or cuts, and each bend's tangents
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ...algebra.polynomial import Monomial, polynomials
from ...algebra.term import ONE, ZERO, Term, number, substitute, symbol
from ...common.arrays import Floats, Ints
from ...kernels.simplex import data
from ...numerics.sizes import origins
from ...transformations.separable import SQUARE, Separable


class Shape(NamedTuple):
    """The form of the cost to go; for lines, their axis."""

    form: int
    axis: int = 0


class Entry(NamedTuple):
    row: int
    coefficient: Term


class Structure:
    """Variables are measured from `origin`, so that a level of 1e9 + 3 is the number 3. `place`
    numbers the `linear` ones, and then the `curves`, squares first."""

    def __init__(self, separable: Separable, shape: Shape) -> None:
        self.separable, self.shape, self.source = separable, shape, separable.linear
        source, curves = self.source, separable.curves
        bounds = np.array([variable.bounds for variable in source.variables], dtype=float)
        self.origin: Floats = origins(*bounds.T)
        self.origin[[source.columns[name] for name in curves]] = 0
        self.bounds = dict(zip(source.columns, bounds - self.origin[:, None], strict=True))
        self.linear = [name for name in source.columns if name not in curves]
        self.curves = sorted(curves, key=lambda name: curves[name].function != SQUARE)
        self.place = {name: j for j, name in enumerate([*self.linear, *self.curves])}
        *self.rows, self.objective = self._forms()

        # By leaf, the columns of its next state and its cost to go.
        self.points = np.array([[self.place[t.name] for t in leaf.point] for leaf in source.leaves])
        leaves, width = self.points.shape
        self._rows_per_leaf = 0 if shape.form == data.LINES else width + 1
        # A leaf has one more slot than it can have in use.
        self._weights_per_leaf = width + 2 if shape.form == data.WEIGHTS else 0
        self.first_activity = len(self.linear) + leaves * self._weights_per_leaf
        self.first_tangent = len(self.rows) + leaves * self._rows_per_leaf
        self.row_count = self.first_tangent + data.TANGENTS * len(separable.bends)

        own = self._entries_of_variables()
        self.curve_entries = own[len(self.linear) :]
        self.curve_rows = sorted({row for entries in self.curve_entries for row, _ in entries})
        self.column_entries = own[: len(self.linear)] + self._entries_of_added_columns()

    @property
    def slots(self) -> Ints:
        """By leaf, the columns of its weights, or of its cuts' activities."""
        first, count = len(self.linear), self._weights_per_leaf
        if self.shape.form == data.CUTS:
            first, count = self.first_activity + len(self.rows), self._rows_per_leaf
        return first + np.arange(len(self.points) * count).reshape(len(self.points), count)

    def _forms(self) -> list[Mapping[Monomial, Term]]:
        """The rows, and then the objective."""
        source = self.source
        if not self.origin.any():
            return [form or {} for form in source.forms]
        moved = zip(source.columns, self.origin.tolist(), strict=True)
        roots = [*(row.body for row in source.rows), source.objective]
        roots = substitute(roots, {name: symbol(name) + at for name, at in moved if at})
        return [form or {} for form in polynomials(roots, source.columns.keys())]

    def _rows_of(self, leaf: int) -> range:
        first = len(self.rows) + leaf * self._rows_per_leaf
        return range(first, first + self._rows_per_leaf)

    def _entries_of_variables(self) -> list[list[Entry]]:
        """Those in cuts and tangents come last, and the kernel fills them in."""
        found: list[list[Entry]] = [[] for _ in self.place]
        for row, form in enumerate(self.rows):
            for monomial, coefficient in form.items():
                if monomial:
                    found[self.place[monomial[0]]].append(Entry(row, coefficient))
        for leaf, columns in enumerate(self.points.tolist()):
            for coordinate, column in enumerate(columns):
                if self.shape.form == data.WEIGHTS:
                    found[column].append(Entry(self._rows_of(leaf)[coordinate], ONE))
                else:
                    found[column] += [Entry(row, ZERO) for row in self._rows_of(leaf)]
        for position, bend in enumerate(self.separable.bends):
            first = self.first_tangent + data.TANGENTS * position
            for name in (bend.argument, bend.value):
                found[self.place[name]] += [Entry(first + k, ZERO) for k in range(data.TANGENTS)]
        return found

    def _entries_of_added_columns(self) -> list[list[Entry]]:
        weights = [
            [Entry(row, ONE) for row in self._rows_of(leaf)]
            for leaf in range(len(self.points))
            for _ in range(self._weights_per_leaf)
        ]
        return weights + [[Entry(row, number(-1))] for row in range(self.row_count)]
