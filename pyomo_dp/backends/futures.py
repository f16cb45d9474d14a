"""What a back end is told of the next stage: values at nodes, or cuts.

Either is a table of points for each memory of the next stage. A point has a coordinate for each
state and then a height, and the only hard question about it is which point lies lowest along a
direction: that prices all weights, and finds the most violated cut.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..common.arrays import Floats, Ints, Mask
from ..common.rounding import CUT_MARGIN
from ..grids import Grid, Nodes
from ..numerics.formal import WIDE
from ..numerics.scaled import power_of_two
from ..numerics.sizes import LEAST_MOVE, PENALTY
from .hull import bends_of_a_line, extreme_points, has_flat_faces, needed_points

if TYPE_CHECKING:
    from ..kernels.tree import Forest

_WORTH_A_HULL = 4000  # nodes
_WORTH_A_TREE = 1000  # points; a scan of fewer is quicker than loading Numba
_SAMPLE = 2000  # points, to tell the size of the heights
_ROUNDING = 1e-15  # of the largest height
_LEAST_SPAN = 1e-6  # of the values' origin
_STATES_AT_ONCE = 4096


class Heights(NamedTuple):
    """The sizes of the next values: the least that is not rounding, the largest that is no
    penalty, and the largest."""

    least: float
    typical: float
    largest: float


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

    @property
    def searched(self) -> Floats:
        """The points as they are searched."""
        return self.points

    @cached_property
    def forest(self) -> Forest:
        from ..kernels.tree import plant

        return plant(self.searched, self.offsets)

    def times(self, factor: float) -> Future:
        """The cost to go times a factor that is not negative. What is infeasible stays so."""
        if factor not in self._multiples:
            self._multiples[factor] = self._times(factor)
        return self._multiples[factor]

    @cached_property
    def _multiples(self) -> dict[float, Future]:
        return {}

    def _times(self, factor: float) -> Future:
        raise NotImplementedError

    def rows(self, table: int) -> Ints:
        return np.arange(self.offsets[table], self.offsets[table + 1])

    def size(self, table: int) -> int:
        return int(self.offsets[table + 1] - self.offsets[table])

    def corners(self, table: int) -> Ints:
        """A few rows with which a program is feasible and bounded if it is so with all."""
        raise NotImplementedError

    def heights(self, reach: Floats) -> Heights:
        """`reach` is the size of each state."""
        sample = self._heights(self.points[:: 1 + len(self.points) // _SAMPLE], reach)
        sample = np.sort(sample[sample > _ROUNDING * sample.max()])
        if not len(sample):
            return Heights(0.0, 0.0, 0.0)
        ordinary = sample[sample <= PENALTY * sample[(len(sample) - 1) // 4]]
        least = ordinary[ordinary > LEAST_MOVE * ordinary[-1]][0]
        return Heights(float(least), float(ordinary[-1]), float(sample[-1]))

    def _heights(self, points: Floats, reach: Floats) -> Floats:
        raise NotImplementedError

    def lowest(self, tables: Ints, directions: Floats, hints: Ints) -> Ints:
        """The lowest row of each table along each direction. `hints` speeds up the next call."""
        if len(self.points) > _WORTH_A_TREE:
            from ..kernels.tree import lowest

            return lowest(self.forest, tables, directions, hints)
        heights = directions @ self.searched.T
        if len(self.offsets) > 2:
            owner = np.repeat(np.arange(len(self.offsets) - 1), np.diff(self.offsets))
            heights[owner != tables[:, None]] = np.inf
        return heights.argmin(axis=1)

    def facet_finder(self, tables: Ints) -> Callable[[Floats], Ints]:
        """A function from (leaves, stops, states) to the rows that count at those next states."""
        raise NotImplementedError

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]


@dataclass(eq=False)
class NodeValues(Future):
    """Costs to go, with a row per memory; infinite at infeasible nodes.

    Its points are the feasible nodes with their values, scaled to lie between -1 and 1, less any
    that are shown to be redundant.
    """

    nodes: Nodes
    values: Floats

    @cached_property
    def feasible(self) -> Ints:
        """For each point, its place in the flattened `values`."""
        return np.flatnonzero(self._kept)

    @property
    def largest(self) -> float:
        return float(np.abs(self.values[np.isfinite(self.values)]).max(initial=0))

    @cached_property
    def frame(self) -> Floats:
        """The origin, then the spans, of the points. The origin is where the nodes are dense and
        the values small, and the spans are powers of two, so that no digit is lost there."""
        nodes, finite = self.nodes, self.values[np.isfinite(self.values)]
        least, most = (finite.min(), finite.max()) if len(finite) else (0.0, 0.0)
        axes = nodes.axes if isinstance(nodes, Grid) else np.sort(nodes.points(), axis=0).T
        middles = [_middle(axis) for axis in axes]
        origin = np.array([*middles, np.clip(0, least, most)])
        span = np.maximum(
            np.append(nodes.upper, most) - origin, origin - np.append(nodes.lower, least)
        )
        # Values that differ by rounding alone must not be stretched to fill the box.
        span[-1] = max(span[-1], _LEAST_SPAN * abs(origin[-1]))
        return np.concatenate([origin, power_of_two(np.where(span > 0, span, 1))])

    @cached_property
    def with_every_node(self) -> NodeValues:
        """Within a part of the grid, a node may be needed that is redundant in the whole."""
        whole = NodeValues(self.nodes, self.values)
        whole._kept = np.isfinite(self.values)
        return whole

    def _heights(self, points: Floats, reach: Floats) -> Floats:
        return np.abs(points[:, -1])

    def _times(self, factor: float) -> NodeValues:
        values = self.values.copy()
        values[np.isfinite(values)] *= factor
        return NodeValues(self.nodes, values)

    def _scaled(self, table: int, rows: Mask) -> Floats:
        origin, span = self.frame.reshape(2, -1)
        return (np.column_stack([self.nodes.points(), self.values[table]])[rows] - origin) / span

    @cached_property
    def _kept(self) -> Mask:
        kept, nodes = np.isfinite(self.values), self.nodes
        if isinstance(nodes, Grid) and len(nodes.axes) == 1:
            for rows, values in zip(kept, self.values, strict=True):
                if rows.sum() > 2:
                    rows[rows.copy()] = bends_of_a_line(nodes.axes[0][rows], values[rows])
        # With three states a hull costs too much.
        if isinstance(nodes, Grid) and len(nodes.axes) == 2 and len(nodes) > _WORTH_A_HULL:
            for table, (rows, values) in enumerate(zip(kept, self.values, strict=True)):
                if rows.sum() > _WORTH_A_HULL and has_flat_faces(values.reshape(nodes.shape)):
                    rows[rows.copy()] = needed_points(self._scaled(table, rows), values[rows])
        return kept

    @cached_property
    def _tables(self) -> Sequence[Floats]:
        return [self._scaled(table, rows) for table, rows in enumerate(self._kept)]

    @cached_property
    def _corners(self) -> dict[int, Ints]:
        return {}

    def corners(self, table: int) -> Ints:
        if table not in self._corners:
            corners = extreme_points(self._tables[table][:, :-1])
            self._corners[table] = self.offsets[table] + corners
        return self._corners[table]

    def facet_finder(self, tables: Ints) -> Callable[[Floats], Ints]:
        from ..kernels.facets import visit, walkers_on

        walkers, (origin, span) = walkers_on(self.forest, tables), self.frame.reshape(2, -1)[:, :-1]

        def around(states: Floats) -> Ints:
            rows = visit(self.forest, tables, walkers, (states - origin) / span)
            return rows.reshape(len(tables), -1)

        return around


@dataclass(eq=False)
class Cuts(Future):
    """For each memory, rows (slope, intercept): the cost to go is above every plane in `planes`,
    and the state is infeasible where one in `walls` is positive.

    Cuts that are still being improved name their `stage`. A back end may then go on from where it
    ended with that stage's last ones, so which of several optima it finds depends on the past.
    """

    planes: tuple[Floats, ...]
    walls: tuple[Floats, ...]
    stage: int | None = None

    @cached_property
    def _tables(self) -> Sequence[Floats]:
        return self.planes

    @cached_property
    def searched(self) -> Floats:
        lowered = self.points.copy()
        lowered[:, -1] -= CUT_MARGIN * np.abs(lowered[:, -1])
        return lowered

    @cached_property
    def _moved(self) -> dict[bytes, Cuts]:
        return {}

    @cached_property
    def _named(self) -> dict[int, Cuts]:
        return {}

    def of_stage(self, stage: int) -> Cuts:
        if stage not in self._named:
            self._named[stage] = Cuts(self.planes, self.walls, stage)
        return self._named[stage]

    def level(self, with_walls: bool = False) -> Cuts:
        """A cost to go of zero, for as many memories."""
        walls = self.walls if with_walls else tuple(own[:0] for own in self.walls)
        return Cuts(tuple(np.zeros((1, own.shape[1])) for own in self.planes), walls)

    def measured_from(self, origin: Floats) -> Cuts:
        """The same planes, as functions of the state less the origin."""
        if not origin.any():
            return self
        if origin.tobytes() not in self._moved:
            planes = (
                np.column_stack([p[:, :-1], p[:, -1] + p[:, :-1] @ origin]) for p in self.planes
            )
            self._moved[origin.tobytes()] = Cuts(tuple(planes), self.walls, self.stage)
        return self._moved[origin.tobytes()]

    def _heights(self, points: Floats, reach: Floats) -> Floats:
        return np.abs(points) @ np.append(reach, 1)

    def _times(self, factor: float) -> Cuts:
        return Cuts(tuple(factor * planes for planes in self.planes), self.walls, self.stage)

    def corners(self, table: int) -> Ints:
        return self.rows(table)[-1:]

    def facet_finder(self, tables: Ints) -> Callable[[Floats], Ints]:
        def highest(states: Floats) -> Ints:
            directions = -np.concatenate([states, np.ones((*states.shape[:2], 1))], axis=2)
            own = np.repeat(tables, states.shape[1])
            rows = self.lowest(own, directions.reshape(len(own), -1), np.zeros_like(own))
            return rows.reshape(len(tables), -1)

        return highest

    def highest(self, table: int, states: Floats) -> Ints:
        """The row of `points` that is highest at each state."""
        directions = -np.column_stack([states, np.ones(len(states))])
        blocks = np.array_split(directions, 1 + len(states) // _STATES_AT_ONCE)
        found = (self.lowest(np.full(len(b), table), b, np.zeros(len(b), np.int64)) for b in blocks)
        return np.concatenate(list(found))

    def at(self, table: int, states: Floats) -> Floats:
        """The highest plane's value at each state, whatever the walls say."""
        planes = self.points[self.highest(table, states)]
        return (planes[:, :-1] * states).sum(axis=1) + planes[:, -1]


def _middle(axis: Floats) -> float:
    """The median node, unless that is a bound such as 1e20."""
    below, above = axis[(len(axis) - 1) // 2], axis[len(axis) // 2]
    return float(below if abs(above) > WIDE * max(abs(below), 1) else above)
