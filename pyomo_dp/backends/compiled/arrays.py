"""Lay a separable program out in the kernel's arrays."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ...algebra.polynomial import polynomials
from ...algebra.term import ONE, ZERO, Term, number, substitute, symbol
from ...common.arrays import Floats
from ...kernels import tree
from ...kernels.simplex import data
from ...numerics.sizes import origins
from ...transformations.separable import SQUARE, Separable
from .formulas import Numbers

_DEPTH = 120  # of the branch and bound
# Its nodes, times the numbers that one of them touches: about 40 ms, or a few MILPs by HiGHS.
# With a dozen leaves HiGHS takes seconds, so more is allowed there.
_MOST_WORK = 1e7
_SPARE_KINKS = 200  # a longer step along the lines is made in several


class Shape(NamedTuple):
    """The form of the cost to go; for lines, their axis."""

    form: int
    axis: int = 0


class Arrays:
    """A program's variables are measured from `origin`, so that a level of 1e9 + 3 is the number 3.
    `outputs` says where each is among the kernel's results."""

    def __init__(self, separable: Separable, shape: Shape, is_local: bool) -> None:
        source, curves = separable.linear, separable.curves
        self.shape, self._source, self._bends = shape, source, separable.bends
        lower, upper = np.array([v.bounds for v in source.variables], dtype=float).T
        self.origin = origins(lower, upper)
        self.origin[[source.columns[name] for name in curves]] = 0
        self._bounds = dict(
            zip(source.columns, np.c_[lower, upper] - self.origin[:, None], strict=True)
        )
        self._curves = sorted(curves, key=lambda name: curves[name].function != SQUARE)
        self._linear = [name for name in source.columns if name not in curves]
        self._column = {name: j for j, name in enumerate([*self._linear, *self._curves])}
        self.outputs = np.array([self._column[name] for name in source.columns])
        self.numbers = Numbers(source.parameters)

        *self._rows, self._objective = self._forms()
        self._count_slots()
        by_column = self._entries_by_column()
        curve_rows = sorted({row for name in curves for row, _ in by_column[self._column[name]]})
        self._allocate(by_column, len(curve_rows))
        self._fill_columns(by_column)
        self._fill_curves(separable, by_column, curve_rows)
        self._fill_rows()
        self.numbers.finish()
        self._assemble(curve_rows, is_local)

    def _forms(self) -> list[Mapping[tuple[str, ...], Term]]:
        source = self._source
        forms = source.forms
        if self.origin.any():
            moved = zip(source.columns, self.origin.tolist(), strict=True)
            roots = [*(row.body for row in source.rows), source.objective]
            roots = substitute(roots, {name: symbol(name) + at for name, at in moved if at})
            forms = polynomials(roots, source.columns.keys())
        return [form or {} for form in forms]

    def _count_slots(self) -> None:
        """A leaf has one more than it can have in use."""
        leaves, form = self._source.leaves, self.shape.form
        self._points = np.array([[self._column[t.name] for t in leaf.point] for leaf in leaves])
        width = self._points.shape[1]
        self._slots = {data.LINES: 0, data.WEIGHTS: width + 2, data.CUTS: width + 1}[form]
        self._leaf_rows = 0 if form == data.LINES else width + 1
        self._weights = len(leaves) * self._slots if form == data.WEIGHTS else 0
        self._first_tangent = len(self._rows) + len(leaves) * self._leaf_rows
        self._row_count = self._first_tangent + data.TANGENTS * len(self._bends)
        self._first_activity = len(self._linear) + self._weights

    def _entries_by_column(self) -> dict[int | tuple[str, int], list[tuple[int, Term]]]:
        """Rows and coefficients. Weights and activities go by ("added", their column)."""
        found: dict[int | tuple[str, int], list[tuple[int, Term]]] = defaultdict(list)
        for row, form in enumerate(self._rows):
            for monomial, coefficient in form.items():
                if monomial:
                    found[self._column[monomial[0]]].append((row, coefficient))
        for leaf, columns in enumerate(self._points.tolist()):
            first = len(self._rows) + leaf * self._leaf_rows
            rows = range(first, first + self._leaf_rows)
            for d, column in enumerate(columns):
                is_tied = self.shape.form == data.WEIGHTS
                found[column] += [(rows[d], ONE)] if is_tied else [(row, ZERO) for row in rows]
            for slot in range(self._slots if self._weights else 0):
                column = len(self._linear) + leaf * self._slots + slot
                found["added", column] = [(row, ONE) for row in rows]
        for position, bend in enumerate(self._bends):
            first = self._first_tangent + data.TANGENTS * position
            for name in (bend.argument, bend.value):
                found[self._column[name]] += [(first + k, ZERO) for k in range(data.TANGENTS)]
        for row in range(self._row_count):
            found["added", self._first_activity + row] = [(row, number(-1))]
        return found

    def _allocate(
        self, by_column: Mapping[int | tuple[str, int], list[tuple[int, Term]]], curve_rows: int
    ) -> None:
        """All that a branch can change lies in one block of memory, which is saved whole."""
        rows, leaves, states = self._row_count, len(self._points), self._points.shape[1] - 1
        in_curves = sum(len(by_column[self._column[name]]) for name in self._curves)
        plain = np.dtype(float)
        parts = [
            (data.COLUMN, (self._first_activity + rows,)),
            (data.ENTRY, (sum(map(len, by_column.values())) - in_curves,)),
            (data.PLACE, (rows,)),
            (plain, (data.VECTORS, rows)),
            (plain, (rows, rows)),
            (plain, (data.ENTRIES + curve_rows, len(self._curves))),
            (plain, (leaves, 2, states)),
            (data.STATUS, (1,)),
        ]
        sizes = [kind.itemsize // 8 * math.prod(shape) for kind, shape in parts]
        self._state = np.zeros(sum(sizes))
        pieces = np.split(self._state, np.cumsum(sizes)[:-1])
        views: list[Any] = [
            own.view(kind).reshape(shape) for own, (kind, shape) in zip(pieces, parts, strict=True)
        ]
        self.columns, self._entries, self._places, self._vectors, self._inverse = views[:5]
        self._table, self._limits, self._status = views[5:]

    def _fill_columns(
        self, by_column: Mapping[int | tuple[str, int], list[tuple[int, Term]]]
    ) -> None:
        columns, count = self.columns, len(self._linear)
        own = [by_column[j if j < count else ("added", j)] for j in range(len(columns))]
        columns["end_entry"] = np.cumsum(list(map(len, own)))
        columns["first_entry"][1:] = columns["end_entry"][:-1]
        flat = [entry for entries in own for entry in entries]
        self._entries["row"] = [row for row, _ in flat]
        self._entries["value"] = [
            self._number(term, data.COEFFICIENT, index) for index, (_, term) in enumerate(flat)
        ]
        bounds = np.array([self._bounds[name] for name in self._linear])
        self.set_bounds(slice(count), *bounds.T)
        self.set_bounds(slice(self._first_activity, None), -np.inf, np.inf)
        columns["low"], columns["high"] = columns["floor"], columns["ceiling"]
        columns["vertex"] = -1
        variables = self._source.variables
        columns["is_integer"][:count] = [
            variables[self._source.columns[n]].integer for n in self._linear
        ]
        costs = [self._objective.get((name,), ZERO) for name in self._linear]
        if self.shape.form == data.LINES:
            for line, future in self._points[:, [self.shape.axis, -1]].tolist():
                columns["is_line"][line], columns["vertex"][line] = True, 0
                columns["price"][line] = self._number(costs[future], data.PRICE, line)
                costs[future] = ZERO
                self.set_bounds(future, 0.0, 0.0)
        numbers = [self._number(cost, data.COST, j) for j, cost in enumerate(costs)]
        columns["cost"][:count] = columns["own_cost"][:count] = numbers
        self._status["offset"] = self._number(self._objective.get((), ZERO), data.OFFSET)

    def _fill_curves(
        self,
        separable: Separable,
        by_column: Mapping[int | tuple[str, int], list[tuple[int, Term]]],
        rows: list[int],
    ) -> None:
        table, place = self._table, {row: data.ENTRIES + k for k, row in enumerate(rows)}
        for k, name in enumerate(self._curves):
            weight, function = separable.curves[name]
            table[[data.POWER, data.EXPONENTIAL], k] = function
            table[[data.LOWER, data.UPPER], k] = self._bounds[name]
            numbers = [(data.WEIGHT, weight), (data.LINEAR, self._objective.get((name,), ZERO))]
            numbers += [(place[row], term) for row, term in by_column[self._column[name]]]
            for row, term in numbers:
                table[row, k] = self._number(term, data.OF_A_CURVE, k, row)
        self._squares = sum(curve.function == SQUARE for curve in separable.curves.values())

    def _fill_rows(self) -> None:
        origin = dict(zip(self._source.columns, np.abs(self.origin).tolist(), strict=True))
        for i, (row, form) in enumerate(zip(self._source.rows, self._rows, strict=True)):
            shift, column = form.get((), ZERO), self._first_activity + i
            # Of two bounds the further one may be a formality, and its rounding is its own affair.
            nearer = min(map(abs, row.bounds))
            moved = sum(2 * abs(term.number) * origin[m[0]] for m, term in form.items() if m)
            size = max(abs(shift.number) + (nearer if math.isfinite(nearer) else 0), moved)
            self.set_bounds(column, row.lower - shift.number, row.upper - shift.number)
            self._vectors[data.DATA_ROUNDING, i] = data.LAST_PLACE * size
            if shift.symbols:
                self.numbers.add(shift, data.SHIFT, column, i, row.bounds, size)

    def _number(self, term: Term, kind: int, index: int = 0, row: int = 0) -> float:
        if term.symbols:
            self.numbers.add(term, kind, index, row)
        return term.number

    def set_bounds(
        self, columns: int | slice, lower: Floats | float, upper: Floats | float
    ) -> None:
        self.columns["floor"][columns] = self.columns["lower"][columns] = lower
        self.columns["ceiling"][columns] = self.columns["upper"][columns] = upper

    def tie_to(self, origin: Floats) -> None:
        """Measure the weights' points from here."""
        first = self._first_activity + len(self._rows)
        sides = np.tile(np.append(origin, 1.0), len(self._points))
        self.set_bounds(slice(first, first + len(sides)), sides, sides)

    def _assemble(self, curve_rows: list[int], is_local: bool) -> None:
        (leaves, width), rows, form = self._points.shape, self._row_count, self.shape.form
        first = len(self._linear) if self._weights else self._first_activity + len(self._rows)
        slots = first + np.arange(leaves * self._slots).reshape(leaves, self._slots)
        self._limits[:, 0], self._limits[:, 1] = -np.inf, np.inf
        limits = self._limits if is_local or form == data.LINES else np.empty((leaves, 2, 0))
        first = self._first_activity + self._first_tangent
        bends = [
            (
                f.sign,
                f.power,
                f.is_exponential,
                self._column[z],
                self._column[e],
                first + data.TANGENTS * k,
            )
            for k, (z, e, f) in enumerate(self._bends)
        ]
        may_branch = is_local or bool(self.columns["is_integer"].any())
        self.program = data.Program(
            data.Basis(
                self.columns, self._entries, self._places, self._vectors, self._inverse,
                np.zeros(0, data.VERTEX),
            ),
            data.Curves(self._table, np.array(curve_rows, dtype=np.int64), self._squares),
            data.Leaves(
                form, self._points, slots, np.zeros(leaves, dtype=np.int64), limits,
                np.zeros((2, width - 1)), np.zeros((2, width + 1)),
                np.zeros(tree.DEPTH, dtype=np.int64),
            ),
            np.array(bends, dtype=data.BEND),
            self._status,
            np.zeros(len(self.columns) + _SPARE_KINKS, data.KINK),
            np.zeros((6, rows + 1, rows + 1)),
            len(self._linear), len(self._rows), is_local, may_branch,
        )  # fmt: skip
        depth = _DEPTH if may_branch else 0
        self.tree = data.Tree(
            self._state,
            np.empty((depth, len(self._state))),
            np.zeros(depth, data.SIBLING),
            int(_MOST_WORK * leaves**1.5 / len(self._state)) + _DEPTH,
        )

    def make_room(self, vertices: int) -> None:
        basis = self.program.basis
        if len(basis.vertices) < vertices:
            basis = basis._replace(vertices=np.zeros(2 * vertices, data.VERTEX))
            self.program = self.program._replace(basis=basis)

    @property
    def point_origin(self) -> Floats:
        """That of the next states and the cost to go."""
        return self.origin[
            [self._source.columns[term.name] for term in self._source.leaves[0].point]
        ]
