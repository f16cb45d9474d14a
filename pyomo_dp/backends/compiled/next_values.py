"""The next values, in the form that suits the kernel best."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...common.arrays import Floats, Ints
from ...grids import Grid, Nodes
from ...kernels.simplex import data
from ...kernels.tree import Forest
from ..futures import Cuts, NodeValues

# Lines are told apart by branching, with no bound in between, so they suit only a few.
_MOST_LINES = 12

_NO_INTEGERS, _NO_TABLE = np.empty(0, dtype=np.int64), np.empty((0, 0), dtype=np.int64)
_NO_NUMBERS = np.empty((0, 0))
_NO_FOREST = Forest(_NO_NUMBERS, _NO_INTEGERS, _NO_INTEGERS, _NO_INTEGERS, _NO_TABLE, _NO_NUMBERS)


class Lines(NamedTuple):
    """Nodes as lines along one axis; the fields are those of the kernel's `Future`."""

    nodes: Ints
    ticks: Floats
    axes: Ints
    axis: int
    lines: Ints

    def with_values(self, values: Floats) -> data.Future:
        nodes, ticks, axes, axis, lines = self
        values = np.ascontiguousarray(values)
        return data.Future(_NO_FOREST, _NO_NUMBERS, nodes, ticks, axes, values, axis, lines)


def line_axis(nodes: Nodes, is_integer: Sequence[bool]) -> int | None:
    """The one axis along which to interpolate, if the others are a few whole numbers."""
    if len(is_integer) == 1:
        return 0
    if not isinstance(nodes, Grid):
        return None
    pairs = zip(nodes.axes, is_integer, strict=True)
    sizes = [
        len(ticks) if whole and (np.diff(ticks) == 1).all() else math.inf for ticks, whole in pairs
    ]
    axis = int(np.argmax(sizes))
    return axis if math.prod(sizes[:axis] + sizes[axis + 1 :]) <= _MOST_LINES else None


def as_lines(nodes: Nodes, axis: int, origin: Floats) -> Lines:
    if not isinstance(nodes, Grid):
        ticks = nodes.points()[:, 0]
        order = np.argsort(ticks, kind="stable")
        axes = np.array([[0, len(ticks)], [1, 0]])
        return Lines(order, ticks[order] - origin[0], axes, 0, np.zeros((1, 2), dtype=np.int64))
    ticks, axes = _ticks(nodes, origin)
    across = (*nodes.shape[:axis], 1, *nodes.shape[axis + 1 :])
    index = np.indices(across).reshape(len(across), -1).T
    lines = np.column_stack([index @ axes[1, :-1], index + axes[0, :-1]])
    along = np.arange(nodes.shape[axis]) * axes[1, axis]
    return Lines(along, ticks, axes, axis, np.ascontiguousarray(lines))


def as_weights(future: NodeValues, origin: Floats, is_local: bool) -> data.Future:
    ticks, axes, values = np.empty(0), _NO_TABLE, _NO_NUMBERS
    if is_local:
        assert isinstance(future.nodes, Grid)
        ticks, axes = _ticks(future.nodes, origin)
        future, values = future.with_every_node, np.ascontiguousarray(future.values)
    frame = future.frame.reshape(2, -1).copy()
    frame[0] -= origin
    nodes = future.feasible[future.forest.rows]
    return data.Future(future.forest, frame, nodes, ticks, axes, values, 0, _NO_TABLE)


def as_cuts(future: Cuts, origin: Floats) -> data.Future:
    forest = future.measured_from(origin[:-1]).forest
    return data.Future(
        forest, _NO_NUMBERS, _NO_INTEGERS, np.empty(0), _NO_TABLE, _NO_NUMBERS, 0, _NO_TABLE
    )


def _ticks(grid: Grid, origin: Floats) -> tuple[Floats, Ints]:
    ticks = np.concatenate([own - at for own, at in zip(grid.axes, origin, strict=False)])
    strides = np.cumprod([1, *grid.shape[:0:-1]])[::-1]
    return ticks, np.array([np.cumsum([0, *grid.shape]), [*strides, 0]])
