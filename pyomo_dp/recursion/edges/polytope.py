"""A polytope within the unit box, kept as its vertices and its walls together.

A cut drops the vertices beyond it, and adds one wherever it crosses an edge: the double
description method. Two vertices span an edge if no third lies on all the walls that they share.
That test needs no interior, so a polytope may be as thin as a point.
"""

from __future__ import annotations

from itertools import product

import numpy as np

from ...common.arrays import Floats, Ints, Mask
from ..terminal import box_walls

_POINTS_AT_ONCE = 4096


class Polytope:
    """A point is outside where slope . point + intercept > `tolerance`, for a row of `walls`.

    `distances` has a number for each vertex, which is NaN until the caller sets it.
    """

    def __init__(self, moving: Mask, tolerance: float) -> None:
        """The unit box, which is flat along the axes that are not `moving`."""
        self.tolerance = tolerance
        self.vertices = np.array(list(product(*([0.0, 1.0] if own else [0.0] for own in moving))))
        self.walls = box_walls(np.zeros(len(moving)), moving.astype(float))
        self.distances = np.full(len(self.vertices), np.nan)
        self._touches = heights(self.vertices, self.walls) == 0

    def __len__(self) -> int:
        return len(self.vertices)

    def cut(self, wall: Floats, tolerance: float) -> None:
        height = heights(self.vertices, wall[None])[:, 0]
        beyond, within = height > tolerance, height < -tolerance
        outer, inner = self._edges(np.flatnonzero(beyond), np.flatnonzero(within))
        share = (height[inner] / (height[inner] - height[outer]))[:, None]
        new = self.vertices[inner] + share * (self.vertices[outer] - self.vertices[inner])
        touches = np.vstack([self._touches[~beyond], self._touches[outer] & self._touches[inner]])
        on_the_wall = np.append(~within[~beyond], np.ones(len(new), dtype=bool))
        self._touches = np.column_stack([touches, on_the_wall])
        self.walls = np.vstack([self.walls, wall])
        self.vertices = np.vstack([self.vertices[~beyond], new])
        self.distances = np.append(self.distances[~beyond], np.full(len(new), np.nan))

    def clear(self) -> None:
        self.cut(np.append(np.zeros(self.vertices.shape[1]), 1.0), self.tolerance)

    def excess(self, points: Floats) -> Floats:
        """How far each point is beyond the walls."""
        blocks = np.array_split(points, 1 + len(points) // _POINTS_AT_ONCE)
        return np.concatenate([heights(block, self.walls).max(axis=1) for block in blocks])

    def crossings(self, axis: int, lines: Floats) -> Floats:
        """Where the lines along this axis, through these points, enter and leave."""
        lines = lines.copy()
        lines[:, axis] = 0
        slopes, height = self.walls[:, axis], heights(lines, self.walls)
        rising, falling = slopes > self.tolerance, slopes < -self.tolerance
        first, last = lines.copy(), lines.copy()
        first[:, axis] = (-height[:, falling] / slopes[falling]).max(axis=1)
        last[:, axis] = (-height[:, rising] / slopes[rising]).min(axis=1)
        ends = np.vstack([first, last])
        return ends[self.excess(ends) <= self.tolerance]

    def edge_crossings(self, ticks: list[Floats]) -> Floats:
        """Where the edges pass through the planes at these ticks of each axis."""
        everything = np.arange(len(self))
        first, last = self._edges(everything, everything)
        starts, ends = self.vertices[first], self.vertices[last]
        found = [starts[:0]]
        for axis, own in enumerate(ticks):
            low, high = starts[:, [axis]], ends[:, [axis]]
            edge, tick = np.nonzero((low + self.tolerance < own) & (own < high - self.tolerance))
            share = (own[tick, None] - low[edge]) / (high - low)[edge]
            found.append(starts[edge] + share * (ends - starts)[edge])
        return np.vstack(found)

    def _edges(self, some: Ints, others: Ints) -> tuple[Ints, Ints]:
        """The pairs, of one vertex from each list, that span an edge."""
        touches = self._touches[:, self._touches[some].any(axis=0)].astype(np.float32)
        enough = touches[some] @ touches[others].T >= self.vertices.shape[1] - 1
        first, second = np.nonzero(enough & (some[:, None] != others))
        shared = touches[some[first]] * touches[others[second]]
        on_all = shared @ touches.T == shared.sum(axis=1, keepdims=True)
        alone = on_all.sum(axis=1) == 2
        return some[first[alone]], others[second[alone]]


def heights(points: Floats, walls: Floats) -> Floats:
    """(points, walls): positive beyond a wall."""
    return points @ walls[:, :-1].T + walls[:, -1]
