"""The local method's program over a box of nodes for each leaf, built once and moved as needed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...common.arrays import Floats, Ints
from ...grids import Grid
from ...numerics.implied import Box
from ...numerics.instance import Instance
from ...numerics.matrix import MatrixForm, Numbers
from ...numerics.sizes import Hints
from ...transformations.local import Spans, with_windows
from ...transformations.program import Program


def around_feasible(reach: Spans, values: Sequence[Floats]) -> Spans | None:
    """Each leaf's least box that holds the feasible nodes in reach; None if a leaf has none."""
    found = []
    for spans, table in zip(reach, values, strict=True):
        ticks = np.isfinite(table[tuple(slice(own.start, own.stop) for own in spans)]).nonzero()
        if not len(ticks[0]):
            return None
        found.append(tuple(own[t.min() : t.max() + 1] for own, t in zip(spans, ticks, strict=True)))
    return tuple(found)


def widened(reach: Spans, shapes: Ints, grid: Grid) -> Spans:
    """Boxes of these shapes around the reach. They overhang the grid only if it is smaller."""
    return tuple(
        tuple(
            range(first := max(min(span.start, ticks - count), 0), first + count)
            for span, count, ticks in zip(spans, shape, grid.shape, strict=True)
        )
        for spans, shape in zip(reach, shapes.tolist(), strict=True)
    )


class Windowed:
    """For windows of these shapes."""

    def __init__(self, program: Program, shapes: Sequence[tuple[int, ...]]) -> None:
        self.program, self.form = program, MatrixForm(with_windows(program, shapes))
        pattern, first = self.form.pattern, len(program.variables)
        self.leaves = np.arange(len(shapes)).repeat(np.prod(shapes, axis=1))  # of each weight
        self.columns = first + np.arange(len(self.leaves))
        # Each leaf has a row per coordinate of its point, and then the one for the weights' sum.
        width = len(program.states) + 1
        leaf, axis = np.divmod(pattern.rows - len(program.rows), width + 1)
        is_point = (pattern.columns >= first) & (leaf < len(shapes)) & (axis < width)
        self._places = np.flatnonzero(is_point)
        self._sources = pattern.columns[is_point] - first, axis[is_point]
        # The next states, the costs to go, and the variables that tie them to the nodes.
        self._on_the_grid = np.arange(pattern.column_count) >= first
        names = {name for own in program.leaves for term in own.point for name in term.symbols}
        self._on_the_grid[[program.columns[name] for name in names & program.columns.keys()]] = True

    def placed(
        self, grid: Grid, values: Sequence[Floats], windows: Spans, parameters: Floats
    ) -> Placed:
        """`values` has an array in the grid's shape for each leaf, with a feasible node in its
        window. The weight on any other node is held at zero."""
        form, nodes, points, origins = self.form, [], [], []
        least, most = form.lower.copy(), form.upper.copy()
        most[len(self.program.variables) :] = 1
        for leaf, table, spans in zip(self.program.leaves, values, windows, strict=True):
            own_nodes, own = _nodes_and_points(grid, table, spans)
            feasible = own[np.isfinite(own[:, -1])]
            level = np.clip(0, feasible[:, -1].min(), feasible[:, -1].max())
            origins.append(np.append(feasible[len(feasible) // 2, :-1], level))
            nodes.append(own_nodes)
            points.append(own - origins[-1])
            column, finite = self.program.columns[leaf.future], table[np.isfinite(table)]
            least[column], most[column] = finite.min(), finite.max()
        entries, upper = -np.vstack(points), form.upper.copy()
        is_infeasible = ~np.isfinite(entries[:, -1])
        entries[is_infeasible] = 0
        upper[self.columns[is_infeasible]] = most[self.columns[is_infeasible]] = 0
        numbers = form.numbers(parameters, np.concatenate(origins))
        numbers.base[form.entries.start + self._places] = entries[self._sources]
        hints = Hints(Box(least, most), self._on_the_grid)
        return Placed(numbers, upper, hints, self.columns, self.leaves, np.concatenate(nodes))


def _nodes_and_points(grid: Grid, table: Floats, spans: Sequence[range]) -> tuple[Ints, Floats]:
    """A point is the coordinates and then the value, which is infinite beyond the grid."""
    index = np.indices([len(span) for span in spans]).reshape(len(spans), -1)
    index += np.array([[span.start] for span in spans])
    inside = np.minimum(index, np.array(grid.shape)[:, None] - 1)
    heights = np.where((inside == index).all(axis=0), table[tuple(inside)], np.inf)
    coordinates = [axis[ticks] for axis, ticks in zip(grid.axes, inside, strict=True)]
    return np.ravel_multi_index(tuple(inside), grid.shape), np.column_stack([*coordinates, heights])


@dataclass(frozen=True)
class Placed:
    """The programs of a batch that share their windows. The last three are by weight."""

    numbers: Numbers
    upper: Floats
    hints: Hints
    columns: Ints
    leaves: Ints
    nodes: Ints

    @property
    def origin(self) -> Floats:
        return self.numbers.form.origin

    def instance(self, row: int) -> Instance:
        return replace(self.numbers.instance(row), upper=self.upper)
