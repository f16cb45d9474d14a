"""Fill the kernel's arrays for a program."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ...algebra.term import ZERO, Term
from ...common.arrays import Floats
from ...kernels import tree
from ...kernels.simplex import data
from ...transformations.separable import SQUARE
from .formulas import Numbers
from .structure import Structure

_DEPTH = 120  # of the branch and bound
# Its nodes, times the numbers that one of them touches: about 40 ms, or a few MILPs by HiGHS.
# With a dozen leaves HiGHS takes seconds, so more is allowed there.
_MOST_WORK = 1e7
_SPARE_KINKS = 200  # a longer step along the lines is made in several


class _Memory(NamedTuple):
    """All that a branch can change lies in one block, `state`, which is saved whole."""

    state: Floats
    columns: data.Records
    entries: data.Records
    places: data.Records
    vectors: Floats
    inverse: Floats
    curves: Floats
    limits: Floats
    status: data.Records


def _allocate(structure: Structure) -> _Memory:
    rows, (leaves, width), plain = structure.row_count, structure.points.shape, np.dtype(float)
    parts = [
        (data.COLUMN, (len(structure.column_entries),)),
        (data.ENTRY, (sum(map(len, structure.column_entries)),)),
        (data.PLACE, (rows,)),
        (plain, (data.VECTORS, rows)),
        (plain, (rows, rows)),
        (plain, (data.ENTRIES + len(structure.curve_rows), len(structure.curves))),
        (plain, (leaves, 2, width - 1)),
        (data.STATUS, (1,)),
    ]
    sizes = [kind.itemsize // plain.itemsize * math.prod(shape) for kind, shape in parts]
    state = np.zeros(sum(sizes))
    pieces = zip(np.split(state, np.cumsum(sizes)[:-1]), parts, strict=True)
    views: list[Any] = [own.view(kind).reshape(shape) for own, (kind, shape) in pieces]
    return _Memory(state, *views)


class Arrays:
    """`outputs` says where each of the program's variables is among the kernel's results, and
    `point_origin` is the origin of a leaf's next state and cost to go."""

    def __init__(self, structure: Structure, is_local: bool) -> None:
        self._structure, source = structure, structure.source
        self.form, self.origin = structure.shape.form, structure.origin
        self.outputs = np.array([structure.place[name] for name in source.columns])
        self.point_origin = self.origin[[source.columns[t.name] for t in source.leaves[0].point]]
        self.numbers, self._memory = Numbers(source.parameters), _allocate(structure)
        self._fill_entries()
        self._fill_variables()
        self._fill_costs()
        self._fill_curves()
        self._fill_rows()
        self.numbers.finish()
        self.program = self._program(is_local)
        self.tree = self._tree()

    def tie_to(self, origin: Floats) -> None:
        """Measure the weights' points from here."""
        structure = self._structure
        first = structure.first_activity + len(structure.rows)
        sides = np.tile(np.append(origin, 1.0), len(structure.points))
        self._set_bounds(slice(first, first + len(sides)), sides, sides)

    def make_room(self, vertices: int) -> None:
        basis = self.program.basis
        if len(basis.vertices) < vertices:
            basis = basis._replace(vertices=np.zeros(2 * vertices, data.VERTEX))
            self.program = self.program._replace(basis=basis)

    def _number(self, term: Term, kind: int, index: int = 0, row: int = 0) -> float:
        """Its constant. If there is more to it, the kernel works it out for each program."""
        if term.symbols:
            self.numbers.add(term, kind, index, row)
        return term.number

    def _set_bounds(self, where: int | slice, lower: Floats | float, upper: Floats | float) -> None:
        columns = self._memory.columns
        columns["floor"][where] = columns["lower"][where] = lower
        columns["ceiling"][where] = columns["upper"][where] = upper

    def _fill_entries(self) -> None:
        columns, entries = self._memory.columns, self._memory.entries
        by_column = self._structure.column_entries
        columns["end_entry"] = np.cumsum(list(map(len, by_column)))
        columns["first_entry"][1:] = columns["end_entry"][:-1]
        for index, (row, coefficient) in enumerate(entry for own in by_column for entry in own):
            entries[index] = self._number(coefficient, data.COEFFICIENT, index), row

    def _fill_variables(self) -> None:
        structure, columns = self._structure, self._memory.columns
        count = len(structure.linear)
        bounds = np.array([structure.bounds[name] for name in structure.linear])
        self._set_bounds(slice(count), *bounds.T)
        self._set_bounds(slice(structure.first_activity, None), -np.inf, np.inf)
        columns["low"], columns["high"] = columns["floor"], columns["ceiling"]
        columns["vertex"] = -1
        integers = {variable.name for variable in structure.source.variables if variable.integer}
        columns["is_integer"][:count] = [name in integers for name in structure.linear]

    def _fill_costs(self) -> None:
        structure, columns = self._structure, self._memory.columns
        costs = [structure.objective.get((name,), ZERO) for name in structure.linear]
        if self.form == data.LINES:
            # The line takes the place of the cost to go.
            for line, cost_to_go in structure.points[:, [structure.shape.axis, -1]].tolist():
                columns["is_line"][line], columns["vertex"][line] = True, 0
                columns["price"][line] = self._number(costs[cost_to_go], data.PRICE, line)
                costs[cost_to_go] = ZERO
                self._set_bounds(cost_to_go, 0.0, 0.0)
        numbers = [self._number(cost, data.COST, j) for j, cost in enumerate(costs)]
        columns["cost"][: len(costs)] = columns["own_cost"][: len(costs)] = numbers
        self._memory.status["offset"] = self._number(structure.objective.get((), ZERO), data.OFFSET)

    def _fill_curves(self) -> None:
        structure, table = self._structure, self._memory.curves
        in_table = {row: data.ENTRIES + k for k, row in enumerate(structure.curve_rows)}
        for k, name in enumerate(structure.curves):
            weight, function = structure.separable.curves[name]
            table[[data.POWER, data.EXPONENTIAL], k] = function
            table[[data.LOWER, data.UPPER], k] = structure.bounds[name]
            numbers = [(data.WEIGHT, weight), (data.LINEAR, structure.objective.get((name,), ZERO))]
            numbers += [(in_table[row], term) for row, term in structure.curve_entries[k]]
            for row, term in numbers:
                table[row, k] = self._number(term, data.OF_A_CURVE, k, row)

    def _fill_rows(self) -> None:
        structure = self._structure
        origin = dict(zip(structure.source.columns, np.abs(self.origin).tolist(), strict=True))
        for i, (row, form) in enumerate(zip(structure.source.rows, structure.rows, strict=True)):
            shift, column = form.get((), ZERO), structure.first_activity + i
            # Of two bounds the further one may be a formality, and its rounding is its own affair.
            nearer = min(map(abs, row.bounds))
            moved = sum(2 * abs(term.number) * origin[m[0]] for m, term in form.items() if m)
            size = max(abs(shift.number) + (nearer if math.isfinite(nearer) else 0), moved)
            self._set_bounds(column, row.lower - shift.number, row.upper - shift.number)
            self._memory.vectors[data.DATA_ROUNDING, i] = data.LAST_PLACE * size
            if shift.symbols:
                self.numbers.add(shift, data.SHIFT, column, i, row.bounds, size)

    def _program(self, is_local: bool) -> data.Program:
        structure, memory = self._structure, self._memory
        vertices, side = np.zeros(0, data.VERTEX), structure.row_count + 1
        squares = sum(curve.function == SQUARE for curve in structure.separable.curves.values())
        return data.Program(
            basis=data.Basis(
                memory.columns,
                memory.entries,
                memory.places,
                memory.vectors,
                memory.inverse,
                vertices,
            ),
            curves=data.Curves(memory.curves, np.array(structure.curve_rows, np.int64), squares),
            leaves=self._leaves(is_local),
            bends=self._bends(),
            status=memory.status,
            kinks=np.zeros(len(memory.columns) + _SPARE_KINKS, data.KINK),
            scratch=np.zeros((6, side, side)),
            variables=len(structure.linear),
            rows=len(structure.rows),
            is_local=is_local,
            may_branch=is_local or bool(memory.columns["is_integer"].any()),
        )

    def _leaves(self, is_local: bool) -> data.Leaves:
        structure, limits = self._structure, self._memory.limits
        count, width = structure.points.shape
        limits[:, 0], limits[:, 1] = -np.inf, np.inf
        return data.Leaves(
            form=self.form,
            points=structure.points,
            slots=structure.slots,
            tables=np.zeros(count, dtype=np.int64),
            limits=limits if is_local or self.form == data.LINES else np.empty((count, 2, 0)),
            point=np.zeros((2, width - 1)),
            affine=np.zeros((2, width + 1)),
            stack=np.zeros(tree.DEPTH, dtype=np.int64),
        )

    def _bends(self) -> data.Records:
        structure, place = self._structure, self._structure.place
        bends = np.zeros(len(structure.separable.bends), data.BEND)
        for k, (argument, value, function) in enumerate(structure.separable.bends):
            first_slot = structure.first_activity + structure.first_tangent + data.TANGENTS * k
            bends[k] = function.sign, *function, place[argument], place[value], first_slot
        return bends

    def _tree(self) -> data.Tree:
        state, depth = self._memory.state, _DEPTH if self.program.may_branch else 0
        work = _MOST_WORK * len(self._structure.points) ** 1.5
        return data.Tree(
            state=state,
            saved=np.empty((depth, len(state))),
            siblings=np.zeros(depth, data.SIBLING),
            most_nodes=int(work / len(state)) + _DEPTH,
            halt=np.zeros(1, dtype=np.int64),
        )
