"""One program in the kernel: its arrays for each form of the next values, and its answers."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from ...common.arrays import Floats, Ints
from ...common.interruptible import Batches
from ...grids import Grid, Nodes, tour
from ...kernels.simplex import data
from ...kernels.simplex.batch import solve_batch
from ...transformations.separable import Separable
from ..base import Answers, Want
from ..futures import Cuts, Future, NodeValues
from . import next_values
from .arrays import Arrays
from .structure import Shape, Structure

_IN_TURN = np.empty(0, dtype=np.int64)
_WORTH_A_TOUR = 32  # programs
_LOCAL_HULLS = 40  # for each leaf, that a branch and bound may hold at once


class _OnLines(NamedTuple):
    """What the last nodes gave, since most stages have the same ones."""

    nodes: Nodes
    arrays: Arrays | None
    lines: next_values.Lines | None


class Kernel:
    def __init__(self, separable: Separable, is_local: bool) -> None:
        self._separable, self._is_local, program = separable, is_local, separable.linear
        self._is_integer = [
            program.variables[program.columns[term.name]].integer
            for term in program.leaves[0].point[:-1]
        ]
        futures = {leaf.future for leaf in program.leaves}
        # Under risk the cost to go is in rows too, and so needs a column.
        self._may_use_lines = all(row.body.symbols.isdisjoint(futures) for row in program.rows)
        self._arrays: dict[Shape, Arrays] = {}
        self._last: _OnLines | None = None
        self._batches = Batches()

    def solve(self, parameters: Floats, future: Future, tables: Ints, answers: Answers) -> Ints:
        """Returns the rows for which it has no proof."""
        arrays, values = self._prepared(future)
        count, form = len(parameters), arrays.form
        leaves, slots = arrays.program.leaves.slots.shape
        weighs = Want.WEIGHTS in answers.want and form != data.CUTS
        # A cell's own weights may give the same value as those that the kernel ends with.
        weighs_cells = weighs and form == data.WEIGHTS and self._is_local
        width = leaves * (slots or 2) if weighs and not weighs_cells else 0
        out = data.Output(
            answers.values,
            np.zeros((count, len(arrays.outputs) if answers.variables.size or weighs_cells else 0)),
            answers.duals,
            np.zeros((count, width), dtype=np.int64),
            np.zeros((count, width)),
        )
        tables = np.ascontiguousarray(tables.reshape(-1, leaves))
        order = _IN_TURN
        # Along a line a sweep's programs are in order already, but not those of queries and runs.
        if count >= _WORTH_A_TOUR and (form != data.LINES or Want.SHARP in answers.want):
            order = self._order(arrays, parameters, tables)
        numbers = arrays.numbers
        batch = functools.partial(
            solve_batch,
            arrays.program,
            arrays.tree,
            values,
            numbers.formulas,
            numbers.monomials,
            numbers.inputs(parameters),
            tables,
            order,
            np.full(len(values.values), -1),
            out,
        )
        answers.tally.resolution = self._batches.run(count, batch, lambda: self._halt(arrays))
        if answers.want is not Want.VALUES:
            _unpack(arrays, out, answers)
        if weighs_cells:
            assert isinstance(future, NodeValues)
            _weigh_cells(arrays, out, future, tables, answers)
        return np.isnan(answers.values).nonzero()[0]

    def _halt(self, arrays: Arrays) -> None:
        arrays.tree.halt[0] = 1
        self._arrays, self._last = {}, None

    def _prepared(self, future: Future) -> tuple[Arrays, data.Future]:
        if isinstance(future, Cuts):
            with_cuts = self._laid_out(Shape(data.CUTS))
            return with_cuts, next_values.as_cuts(future, with_cuts.point_origin)
        assert isinstance(future, NodeValues)
        if self._last is None or self._last.nodes is not future.nodes:
            self._last = self._on_lines(future.nodes)
        _, arrays, lines = self._last
        if arrays is None or lines is None:
            arrays = self._laid_out(Shape(data.WEIGHTS))
            values = next_values.as_weights(future, arrays.point_origin, self._is_local)
            arrays.tie_to(values.frame[0])
            return arrays, values
        hulls = len(future.values)
        if self._is_local:
            hulls += _LOCAL_HULLS * len(arrays.program.leaves.tables)
        arrays.make_room(hulls * (len(lines.nodes) + 2))
        return arrays, lines.with_values(future.values)

    def _on_lines(self, nodes: Nodes) -> _OnLines:
        axis = next_values.line_axis(nodes, self._is_integer) if self._may_use_lines else None
        if axis is None:
            return _OnLines(nodes, None, None)
        arrays = self._laid_out(Shape(data.LINES, axis))
        return _OnLines(nodes, arrays, next_values.as_lines(nodes, axis, arrays.point_origin))

    def _laid_out(self, shape: Shape) -> Arrays:
        if shape not in self._arrays:
            self._arrays[shape] = Arrays(Structure(self._separable, shape), self._is_local)
        return self._arrays[shape]

    def _order(self, arrays: Arrays, parameters: Floats, tables: Ints) -> Ints:
        """Table by table, with near right-hand sides in turn."""
        order = tour(arrays.numbers.shifts(parameters))
        return order[np.lexsort(tables[order].T)] if len(tables) > 1 else order


def _weigh_cells(
    arrays: Arrays, out: data.Output, future: NodeValues, tables: Ints, answers: Answers
) -> None:
    from ...kernels.envelope import interpolate

    assert isinstance(future.nodes, Grid)
    solved = np.flatnonzero(np.isfinite(out.values))
    tables = np.broadcast_to(tables, (len(out.values), tables.shape[1]))
    for leaf, columns in enumerate(arrays.program.leaves.points[:, :-1]):
        for table in np.unique(tables[solved, leaf]).tolist():
            rows = solved[tables[solved, leaf] == table]
            points = out.z[np.ix_(rows, columns)] + arrays.point_origin[:-1]
            _, nodes, weights = interpolate(future.nodes, future.values[table], points)
            answers.record_weights(rows[:, None], leaf, table * len(future.nodes) + nodes, weights)


def _unpack(arrays: Arrays, out: data.Output, answers: Answers) -> None:
    unsolved = ~np.isfinite(out.values)
    if wanted := answers.variables.shape[1]:
        answers.variables[:] = out.z[:, arrays.outputs[:wanted]] + arrays.origin[:wanted]
    if unsolved.any():
        answers.variables[unsolved] = answers.duals[unsolved] = np.nan
        out.weights[unsolved] = 0
    if width := out.nodes.shape[1]:
        leaves = np.arange(width) * len(arrays.program.leaves.tables) // width
        answers.record_weights(np.arange(len(unsolved))[:, None], leaves, out.nodes, out.weights)
