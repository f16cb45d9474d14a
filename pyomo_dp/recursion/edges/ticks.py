"""Add points to the axes of a table's grid, and take them away."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...backends.futures import NodeValues
from ...common import limits
from ...common.arrays import Floats, Ints, Mask
from ...grids import Grid, RefinedGrid, asked_grid, rounding
from .step import ValueFunction

# Ticks nearer than this share of an axis are one. It is below what a solver can tell apart.
SAME_TICK = 2e-10


def grid_of(table: NodeValues) -> Grid:
    assert isinstance(table.nodes, Grid)
    return table.nodes


def along(table: NodeValues, axis: int) -> Mask:
    """(memories, lines, ticks): which nodes are feasible, on each of the lines along an axis."""
    feasible = np.isfinite(table.values).reshape(-1, *grid_of(table).shape)
    return np.moveaxis(feasible, axis + 1, -1).reshape(len(feasible), -1, feasible.shape[axis + 1])


def line_points(grid: Grid, axis: int) -> Floats:
    """The first node of each of those lines."""
    return Grid((*grid.axes[:axis], grid.axes[axis][:1], *grid.axes[axis + 1 :])).points()


def snapped(coordinates: Floats, ticks: Floats, share: float = SAME_TICK) -> Floats:
    """The coordinates, with a tick in place of each that is one but for rounding."""
    nearest = ticks[np.searchsorted((ticks[:-1] + ticks[1:]) / 2, coordinates)]
    is_near = np.abs(coordinates - nearest) <= rounding(ticks[0], ticks[-1], share)
    return np.where(is_near, nearest, coordinates)


def merged(ticks: Floats, more: Floats) -> Floats:
    """The ticks, and those of `more` that lie between them and differ from all others."""
    more = np.setdiff1d(snapped(more[(ticks[0] < more) & (more < ticks[-1])], ticks), ticks)
    apart = np.diff(more, prepend=-np.inf) > rounding(ticks[0], ticks[-1], SAME_TICK)
    return np.union1d(ticks, more[apart])


def with_ticks(table: NodeValues, axis: int, more: Floats, values: ValueFunction) -> NodeValues:
    axes = list(grid_of(table).axes)
    room = (limits.NODES - len(table.nodes)) // (len(table.nodes) // len(axes[axis]))
    axes[axis] = merged(axes[axis], more[evenly(len(more), max(room, 0))])
    return on_axes(table, axes, values)


def on_axes(table: NodeValues, axes: Sequence[Floats], values: ValueFunction) -> NodeValues:
    """The table on another grid. Only the nodes that it lacks are solved."""
    old = grid_of(table)
    if all(map(np.array_equal, axes, old.axes)):
        return table
    asked = asked_grid(old) or old
    is_as_asked = all(map(np.array_equal, axes, asked.axes))
    grid = asked if is_as_asked else RefinedGrid(tuple(axes), asked)
    shared = Grid(tuple(map(np.intersect1d, axes, old.axes)))
    found = np.full((len(table.values), len(grid)), np.nan)
    found[:, grid.positions(shared)] = table.values[:, old.positions(shared)]
    if (unknown := np.isnan(found[0])).any():
        found[:, unknown] = values(grid.points()[unknown]).T
    return NodeValues(grid, found)


def without_idle_ticks(table: NodeValues, spared: Grid | None = None) -> NodeValues:
    """Drop each tick that is feasible just where both its neighbours are, unless it is `spared`.
    The feasible cells then cover what they did."""
    axes = []
    for axis, ticks in enumerate(grid_of(table).axes):
        feasible, kept = along(table, axis), [0]
        needed = np.isin(ticks, spared.axes[axis] if spared else [])
        for tick in range(1, len(ticks) - 1):
            between = feasible[..., kept[-1]] & feasible[..., tick + 1]
            if needed[tick] or (feasible[..., tick] != between).any():
                kept.append(tick)
        axes.append(ticks[np.union1d(kept, [len(ticks) - 1])])
    grid = RefinedGrid(tuple(axes), spared) if spared else Grid(tuple(axes))
    return NodeValues(grid, np.ascontiguousarray(table.values[:, grid_of(table).positions(grid)]))


def evenly(count: int, most: int) -> Ints:
    """At most so many of `count` places, the first and the last among them."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.int64)
