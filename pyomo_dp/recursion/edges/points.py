"""Add points to a table's grid, as the convex method allows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...backends.futures import NodeValues
from ...common.arrays import Floats, Ints, Mask
from ...grids import Grid, GridWithPoints, rounding
from .step import ValueFunction
from .ticks import SAME_TICK, snapped

# Shares of the way to the centre by which a point retreats, until the stage accepts it.
RETREATS = (0, 1e-12, 1e-9, 1e-7, 1e-6, 1e-5, 1e-3, 1e-2, 1e-1)


@dataclass(frozen=True, eq=False)
class Candidates:
    """States that should be feasible after their `memories`, and where each may retreat to."""

    states: Floats
    memories: Ints
    centres: Floats

    def only(self, rows: Mask) -> Candidates:
        return Candidates(self.states[rows], self.memories[rows], self.centres[rows])


def with_points(
    grid: Grid, values: Floats, wanted: Candidates, solve: ValueFunction, may_retreat: bool
) -> NodeValues:
    """The grid's table, and those of the candidates that are feasible and no node yet."""
    points, found = np.empty((0, len(grid.axes))), values.T[:0]
    same = rounding(grid.lower, grid.upper, SAME_TICK)
    for share in RETREATS if may_retreat else RETREATS[:1]:
        moved = wanted.states + share * (wanted.centres - wanted.states)
        moved = np.column_stack(list(map(snapped, moved.T, grid.axes)))
        node = grid.find(moved)
        is_node = node >= 0
        accepted = is_node & np.isfinite(values[wanted.memories, node])

        # Points that differ only by rounding are solved once.
        tried = np.vstack([points, moved[~is_node]])
        places = ((tried - grid.lower) / same).round()
        _, first, which = np.unique(places, axis=0, return_index=True, return_inverse=True)
        new = np.sort(first[first >= len(points)])
        results = np.full((len(tried), len(values)), np.inf)
        results[: len(points)], results[new] = found, solve(tried[new])
        rows = first[which][len(points) :]
        accepted[~is_node] = np.isfinite(results[rows, wanted.memories[~is_node]])

        kept = np.union1d(np.arange(len(points)), rows[accepted[~is_node]])
        points, found, wanted = tried[kept], results[kept], wanted.only(~accepted)
        if not len(wanted.states):
            break
    if not len(points):
        return NodeValues(grid, values)
    return NodeValues(GridWithPoints(grid, points), np.hstack([values, found.T]))
