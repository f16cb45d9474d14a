"""A convex set of feasible states, by cutting planes (Benson's outer approximation).

Begin with the box. At each vertex measure the distance to the feasible states, and cut the vertex
off by that distance's tangent. Where the edges are flat this ends, with every vertex feasible and
the polytope exact. Otherwise it stops at a limit, and the vertices are drawn in to the edge.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...backends.futures import NodeValues
from ...backends.hull import extreme_points
from ...common.arrays import Floats, Ints, Mask
from ...common.errors import ModelError, SolverError, TimeLimitError
from ...execution.run import Run
from ...grids import Grid, Scatter, rounding
from ..bellman import Bellman, Extra
from ..start import bounds_of
from .polytope import Polytope, heights
from .step import Step, free_where
from .ticks import evenly
from .variants import Variants, may_lose_outcomes

# Distances, as shares of the box, that count as none: by the simplex, and by an interior method.
_FLAT_TOLERANCE, _CURVED_TOLERANCE = 1e-10, 1e-7
# Vertices beyond the box's corners. A flat edge can gain some at every stage, so it needs a limit
# too. With 48 on a circle, the chords lose 0.1% of its diameter.
_MOST_VERTICES, _CURVED_VERTICES_PER_STATE = 400, 24
_MOST_STATES = 10  # the box alone has 2 ** states vertices
_SECONDS_PER_CUT = 4e-4
_MOST_ROUNDS = 60
_NEWTON_STEPS = 8
# On a curved edge the stage's program has no duals, and Ipopt fails on about half the points. So
# they go this share of the way to the centre, which is little beside what the chords lose.
_OFF_A_CURVE = 1e-4


@dataclass(frozen=True, eq=False)
class _Distance:
    operator: Bellman
    future: NodeValues
    step: Step
    run: Run

    @property
    def is_flat(self) -> bool:
        return self.operator.route.kind == "LP"

    def at(self, points: Floats, memories: Ints) -> tuple[Floats, Floats]:
        """The distance of each point of the unit box after its memory, and the slope."""
        distinct, which = np.unique(points, axis=0, return_inverse=True)
        nodes, label = Scatter(distinct), self.step.label
        sweep = self.run.sweep(self.operator, nodes, self.future, label, Extra.SLOPES)
        return sweep.values[which, memories], sweep.slopes[which, memories]


@dataclass(frozen=True, eq=False)
class Region:
    """The `polytope` holds the states of a box that meet the convex conditions after the
    `memories`. It is in the unit box; the methods take and give states in the user's units."""

    memories: Ints
    lower: Floats
    upper: Floats
    polytope: Polytope
    distance: _Distance
    tangents: Floats  # those of its walls that come from nonlinear conditions

    @property
    def is_empty(self) -> bool:
        return not len(self.polytope)

    @property
    def effort(self) -> float:
        """A guess at the seconds that it took to find."""
        return len(self.polytope) * max(self.distance.operator.effort, _SECONDS_PER_CUT)

    @property
    def corners(self) -> Floats:
        """Of a polytope that holds the region."""
        return self._from_unit(self.polytope.vertices)

    @property
    def dimension(self) -> int:
        offsets = self.polytope.vertices - self.polytope.vertices[0]
        return int(np.linalg.matrix_rank(offsets, tol=_CURVED_TOLERANCE))

    def excess(self, states: Floats) -> Floats:
        """How far each state is shown to be outside, as a share of the box."""
        return self.polytope.excess(self._to_unit(states))

    def holds(self, states: Floats) -> bool:
        return bool((self.excess(states) <= _tolerance(self.distance, self.polytope) / 2).all())

    def vertices(self) -> Floats:
        """Of a polytope within the region: the region itself, if its edges are flat."""
        return self._from_unit(self._drawn_in(self.polytope.vertices))

    def crossings(self, grid: Grid, most: int) -> Floats:
        """Where the grid meets the edge. The value bends along the edge as it does anywhere, so
        the vertices alone would not let it converge."""
        if len(grid.axes) == 1:
            return np.empty((0, 1))
        spans = self._spans
        ticks = [
            (own - low) / span for own, low, span in zip(grid.axes, self.lower, spans, strict=True)
        ]
        found = [self.polytope.vertices[:0]]
        if len(ticks) > 2:
            found.append(self.polytope.edge_crossings(ticks))
        for axis in range(len(ticks)):
            face = Grid((*ticks[:axis], np.zeros(1), *ticks[axis + 1 :]))
            ends = self.polytope.crossings(axis, face.points()[evenly(len(face), most)])
            found.append(ends[(ends[:, axis] > 0) & (ends[:, axis] < 1)])
        points = np.vstack(found)
        return self._from_unit(self._drawn_in(points[evenly(len(points), most)]))

    def _drawn_in(self, points: Floats) -> Floats:
        """Move points to the edge by Newton's method, along their rays to the centre."""
        tolerance = _tolerance(self.distance, self.polytope)
        if not len(points):
            return points
        centre, moved = self.polytope.vertices.mean(axis=0), points.copy()
        is_exact = (self.polytope.distances <= tolerance).all()
        rows = np.arange(0 if is_exact else len(points))
        for _ in range(_NEWTON_STEPS):
            if not len(rows):
                break
            distances, slopes = self.distance.at(moved[rows], self.memories[:1])
            rays = moved[rows] - centre
            rises = (slopes * rays).sum(axis=1)
            movable = (distances > tolerance) & (rises >= distances)
            rows = rows[movable]
            moved[rows] -= (distances[movable] / rises[movable])[:, None] * rays[movable]
        if len(self.tangents) and len(centre) > 1:
            on_a_curve = heights(points, self.tangents).max(axis=1) > -_CURVED_TOLERANCE
            moved[on_a_curve] += _OFF_A_CURVE * (centre - moved[on_a_curve])
        return moved

    @property
    def _spans(self) -> Floats:
        return np.where(self.upper > self.lower, self.upper - self.lower, 1.0)

    def _to_unit(self, states: Floats) -> Floats:
        return (states - self.lower) / self._spans

    def _from_unit(self, points: Floats) -> Floats:
        states = np.where(points >= 1, self.upper, self.lower + points * (self.upper - self.lower))
        return np.clip(states, self.lower, self.upper)


def find_regions(
    step: Step, lower: Floats, upper: Floats, variants: Variants, run: Run
) -> list[Region] | None:
    """One for each group of memories, within a box. None if the solvers cannot tell."""
    own_lower, own_upper = bounds_of(step.stage.states)
    lower, upper = np.maximum(lower, own_lower), np.minimum(upper, own_upper)
    if len(lower) > _MOST_STATES or (lower > upper).any() or may_lose_outcomes(step.stage):
        return None
    future, moving = outline(step.future), upper > lower
    noise = rounding(lower, upper, _FLAT_TOLERANCE)[moving] / (upper - lower)[moving]
    groups = step.memory_groups
    polytopes = [Polytope(moving, float(noise.max(initial=_FLAT_TOLERANCE))) for _ in groups]
    try:
        operators = [variants.distance(step, lower, upper, linear=False)]
        if operators[0].route.kind != "LP":
            # The simplex places the flat edges exactly, which a set without an interior needs.
            operators.insert(0, variants.distance(step, lower, upper, linear=True))
        for operator in operators:
            distance = _Distance(operator, future, step, run)
            counts = [len(polytope.walls) for polytope in polytopes]
            _cut_down(polytopes, np.array([memories[0] for memories in groups]), distance)
    except TimeLimitError:
        raise
    except (ModelError, SolverError):
        return None
    regions = []
    for memories, polytope, count in zip(groups, polytopes, counts, strict=True):
        tangents = polytope.walls[:0] if distance.is_flat else polytope.walls[count:]
        regions.append(Region(memories, lower, upper, polytope, distance, tangents))
    return regions


def _tolerance(distance: _Distance, polytope: Polytope) -> float:
    return polytope.tolerance if distance.is_flat else max(polytope.tolerance, _CURVED_TOLERANCE)


def _cut_down(polytopes: Sequence[Polytope], memories: Ints, distance: _Distance) -> None:
    """All in step, since one sweep measures a vertex after every memory."""
    states, tolerance = len(distance.step.stage.states), _tolerance(distance, polytopes[0])
    room = _MOST_VERTICES if distance.is_flat else _CURVED_VERTICES_PER_STATE * states
    most = max(map(len, polytopes)) + room
    for polytope in polytopes:
        polytope.distances[:] = np.nan
    for _ in range(_MOST_ROUNDS):
        fresh = [np.isnan(own.distances) & (len(own) < most) for own in polytopes]
        owner = np.repeat(np.arange(len(polytopes)), [rows.sum() for rows in fresh])
        if not len(owner):
            return
        points = np.vstack([own.vertices[rows] for own, rows in zip(polytopes, fresh, strict=True)])
        distances, slopes = distance.at(points, memories[owner])
        for number in np.unique(owner).tolist():
            polytope, own = polytopes[number], owner == number
            polytope.distances[fresh[number]] = distances[own]
            _cut_off(polytope, points[own], distances[own], slopes[own], tolerance, most)


def _cut_off(
    polytope: Polytope,
    points: Floats,
    distances: Floats,
    slopes: Floats,
    tolerance: float,
    most: int,
) -> None:
    """The farthest first, since its cut may take others with it."""
    if np.isinf(distances).any():
        polytope.clear()
        return
    walls = np.column_stack([slopes, distances - (slopes * points).sum(axis=1)])
    wanted = (distances > tolerance) & np.isfinite(walls).all(axis=1)
    while wanted.any() and len(polytope) < most:
        farthest = np.where(wanted, distances, 0).argmax()
        polytope.cut(walls[farthest], tolerance)
        wanted &= heights(points, walls[[farthest]])[:, 0] <= tolerance
        wanted[farthest] = False


def outline(table: NodeValues) -> NodeValues:
    """The few nodes that span each memory's feasible ones, at no cost."""
    nodes, feasible = table.nodes, np.isfinite(table.values)
    points, spanning = nodes.points(), np.zeros(len(nodes), dtype=bool)
    unit = (points - nodes.lower) / np.where(
        nodes.upper > nodes.lower, nodes.upper - nodes.lower, 1
    )
    distinct: dict[bytes, Mask] = {own.tobytes(): own for own in feasible if own.any()}
    for own in distinct.values():
        spanning[np.flatnonzero(own)[extreme_points(unit[own])]] = True
    if not distinct:
        spanning[0] = True
    return free_where(feasible[:, spanning], Scatter(points[spanning]))
