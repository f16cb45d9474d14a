"""What a back end is told of the next stage: values at nodes, or cuts.

Either is a table of points for each memory of the next stage. A point has a coordinate for each
state and then a height, and the only hard question about it is which point lies lowest along a
direction: that prices all weights, and finds the most violated cut.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from ..arrays import Floats, Ints
from ..grids import Nodes

if TYPE_CHECKING:
    from ..kernels.tree import Forest

_WORTH_A_TREE = 1000  # points; a scan of fewer is quicker than loading Numba


class Future:
    """`points` holds all tables, one after the other, and table t starts at row `offsets[t]`."""

    @cached_property
    def _tables(self) -> Sequence[Floats]:
        raise NotImplementedError

    @cached_property
    def points(self) -> Floats:
        return np.ascontiguousarray(np.concatenate(self._tables))

    @cached_property
    def offsets(self) -> Ints:
        return np.cumsum([0, *map(len, self._tables)])

    @cached_property
    def forest(self) -> Forest:
        from ..kernels.tree import plant

        return plant(self.points, self.offsets)

    def rows(self, table: int) -> Ints:
        return np.arange(self.offsets[table], self.offsets[table + 1])

    def size(self, table: int) -> int:
        return int(self.offsets[table + 1] - self.offsets[table])

    def anchors(self, table: int) -> Ints:
        """A few rows with which a program is feasible and bounded if it is so with all."""
        raise NotImplementedError

    def lowest(self, tables: Ints, directions: Floats, hints: Ints) -> Ints:
        """The lowest row of each table along each direction. `hints` speeds up the next call."""
        if len(self.points) > _WORTH_A_TREE:
            from ..kernels.tree import lowest

            return lowest(self.forest, tables, directions, hints)
        heights = directions @ self.points.T
        if len(self.offsets) > 2:
            owner = np.repeat(np.arange(len(self.offsets) - 1), np.diff(self.offsets))
            heights[owner != tables[:, None]] = np.inf
        return heights.argmin(axis=1)

    def scout(self, tables: Ints) -> Callable[[Floats], Ints]:
        """A function from (leaves, stops, states) to the rows that count at those next states."""
        raise NotImplementedError

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]


@dataclass(eq=False)
class NodeValues(Future):
    """Costs to go, with a row per memory; infinite at infeasible nodes.

    Its points are the feasible nodes with their values, scaled into the unit box.
    """

    nodes: Nodes
    values: Floats

    @cached_property
    def feasible(self) -> Ints:
        """For each point, its place in the flattened `values`."""
        return np.flatnonzero(np.isfinite(self.values))

    @property
    def largest(self) -> float:
        return float(np.abs(self.values.ravel()[self.feasible]).max(initial=0))

    @cached_property
    def frame(self) -> Floats:
        """The origin, then the spans, of the unit box."""
        finite = self.values.ravel()[self.feasible] if len(self.feasible) else np.zeros(1)
        origin = np.append(self.nodes.lower, finite.min())
        span = np.append(self.nodes.upper, finite.max()) - origin
        # Values that differ by rounding alone must not be stretched to fill the box.
        span[-1] = max(span[-1], 1e-6 * np.abs(finite).max())
        return np.concatenate([origin, np.where(span > 0, span, 1)])

    @cached_property
    def _tables(self) -> Sequence[Floats]:
        origin, span = np.split(self.frame, 2)
        coordinates = self.nodes.points()
        tables = (np.column_stack([coordinates, row])[np.isfinite(row)] for row in self.values)
        return [(table - origin) / span for table in tables]

    @cached_property
    def _anchors(self) -> dict[int, Ints]:
        return {}

    def anchors(self, table: int) -> Ints:
        if table not in self._anchors:
            corners = extreme_points(self._tables[table][:, :-1])
            self._anchors[table] = self.offsets[table] + corners
        return self._anchors[table]

    def scout(self, tables: Ints) -> Callable[[Floats], Ints]:
        from ..kernels.facets import visit, walkers_on

        walkers, (origin, span) = walkers_on(self.forest, tables), self.frame.reshape(2, -1)[:, :-1]
        return lambda states: visit(self.forest, tables, walkers, (states - origin) / span).reshape(
            len(tables), -1
        )


@dataclass(eq=False)
class Cuts(Future):
    """For each memory, rows (slope, intercept): the cost to go is above every plane in `planes`,
    and the state is infeasible where one in `walls` is positive."""

    planes: tuple[Floats, ...]
    walls: tuple[Floats, ...]

    @cached_property
    def _tables(self) -> Sequence[Floats]:
        return self.planes

    def anchors(self, table: int) -> Ints:
        return self.rows(table)[-1:]

    def scout(self, tables: Ints) -> Callable[[Floats], Ints]:
        def highest(states: Floats) -> Ints:
            directions = -np.concatenate([states, np.ones((*states.shape[:2], 1))], axis=2)
            own = np.repeat(tables, states.shape[1])
            return self.lowest(own, directions.reshape(len(own), -1), np.zeros_like(own)).reshape(
                len(tables), -1
            )

        return highest

    def highest(self, table: int, states: Floats) -> Ints:
        """The row of `points` that is highest at each state."""
        directions = -np.column_stack([states, np.ones(len(states))])
        blocks = np.array_split(directions, 1 + len(states) // 4096)
        found = (self.lowest(np.full(len(b), table), b, np.zeros(len(b), np.int64)) for b in blocks)
        return np.concatenate(list(found))

    def at(self, table: int, states: Floats) -> Floats:
        """The highest plane's value at each state, whatever the walls say."""
        planes = self.points[self.highest(table, states)]
        return (planes[:, :-1] * states).sum(axis=1) + planes[:, -1]


def extreme_points(points: Floats) -> Ints:
    """Rows whose convex hull is that of all the rows."""
    count, dimension = points.shape
    if count <= 2**dimension:
        return np.arange(count)
    low, high = points.min(axis=0), points.max(axis=0)
    corners = np.flatnonzero(((points == low) | (points == high)).all(axis=1))
    box = set(product(*zip(low.tolist(), high.tolist(), strict=True)))
    if set(map(tuple, points[corners].tolist())) == box:
        return corners
    from scipy.spatial import ConvexHull, QhullError

    # Qhull wants a hull with an inside, so work within the points' own span.
    centred = points - points.mean(axis=0)
    _, sizes, directions = np.linalg.svd(centred, full_matrices=False)
    flat = centred @ directions[sizes > 1e-12 * sizes[0]].T
    if flat.shape[1] == 1:
        return np.array([flat.argmin(), flat.argmax()])
    try:
        return ConvexHull(flat).vertices.astype(np.int64) if dimension <= 6 else np.arange(count)
    except QhullError:
        return np.arange(count)
