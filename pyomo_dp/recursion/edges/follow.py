"""Put nodes on the edge of one table's feasible states.

The convex method takes added points anywhere. The local method needs cells, so it takes added
ticks of an axis: wherever the edge crosses the one continuous state, or bounds a single state.
Every added node is solved like any other, so a wrong guess can cost time, but never a value.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ...backends.futures import NodeValues
from ...common.arrays import Floats, Mask
from ...common.errors import ModelError, SolverError, TimeLimitError
from ...execution.run import Run
from ...grids import Grid, GridWithPoints, rounding
from ..problem import Problem
from . import lines
from .convex import Region, find_regions
from .pieces import MOST_TICKS, PieceFinder
from .step import Step, stage_step, terminal_step
from .ticks import SAME_TICK, along, evenly, grid_of, merged, on_axes, snapped, with_ticks
from .variants import Variants

# Shares of the way to the centre by which a point retreats, until the stage accepts it.
RETREATS = (0, 1e-9, 1e-7, 1e-6, 1e-5, 1e-3, 1e-2, 1e-1)
_SURELY_OUTSIDE = 1e-5  # of the box
_FEWEST_CROSSINGS = 400  # of the grid with the edge that may be added; or half the grid's nodes
_MOST_BRACKETS = 1024  # along one axis; many may give the same tick
_ROUGH_SHARE = 1e-3  # of an axis: how nearly a curved edge of several states is located
_THIN = 1 / 16  # of a cell: a piece that a scan may miss
_SOLVER_SECONDS = 2.0  # per round of questions, in aid of a stage that needs no solver itself
# Towards an open edge the value may grow without limit. Nodes keep within these multiples of the
# grid's median value or its largest.
_TIMES_THE_MEDIAN, _TIMES_THE_LARGEST = 1e6, 10


class Edges:
    """The edges of all the tables of one solve."""

    def __init__(self, problem: Problem, run: Run) -> None:
        self.problem, self.variants = problem, Variants(problem.size)
        # Added nodes count as work, but not towards the progress bar's total.
        self.run = run.inner()
        self.run.checkpoint = run.checkpoint
        # The search itself comes in batches too small for workers, and gives no optimum to count.
        self.aside = Run(None, run.time_limit, run.checkpoint)
        self.aside.started = run.started

    def step(self, t: int, future: NodeValues) -> Step:
        return stage_step(self.problem, t, future, self.run)

    def of_stage(self, t: int, grid: Grid, future: NodeValues) -> Edge:
        return Edge(self.step(t, future), grid, self)

    def of_terminal(self, grid: Grid) -> Edge:
        return Edge(terminal_step(self.problem), grid, self)


class Edge:
    def __init__(self, step: Step, grid: Grid, edges: Edges) -> None:
        self.step, self.grid = step, grid
        self._method, self._variants, self._run = edges.problem.method, edges.variants, edges.aside
        self._wildest = np.inf

    @cached_property
    def regions(self) -> list[Region] | None:
        return find_regions(self.step, self.grid.lower, self.grid.upper, self._variants, self._run)

    @property
    def is_convex(self) -> bool:
        """Whether the regions are the feasible states themselves, if the next ones are convex."""
        conditions = self._variants.conditions(self.step.stage)
        return conditions.is_convex and not self.step.actions and self.regions is not None

    @property
    def is_open(self) -> bool:
        """Whether some term is undefined on the edge itself, as a logarithm is at zero."""
        return self._variants.conditions(self.step.stage).has_open_edge

    def hopeless(self) -> Mask | None:
        """Some of the nodes that need not be solved, if that is worth finding out. Under the local
        method a solver takes far longer over them than it takes to find the edge."""
        if self.step.method == "convex" or self.step.enumerates:
            return None
        if np.isfinite(self.step.future.values).all() or not self._approximate_axes.any():
            return None
        if self.is_open or self.regions is None:
            return None
        points = self.grid.points()
        outside = np.all([own.excess(points) > _SURELY_OUTSIDE for own in self.regions], axis=0)
        return None if outside.all() else outside

    def follow(self, values: Floats, by_ticks: bool = False) -> NodeValues:
        """From the values at the grid's nodes, a table that has nodes on the edge too."""
        table, finite = NodeValues(self.grid, values), np.isfinite(values)
        if finite.all() or not self._approximate_axes.any():
            return table
        sizes = np.abs(values[finite])
        if sizes.any() and self.is_open:
            self._wildest = max(
                _TIMES_THE_MEDIAN * np.median(sizes), _TIMES_THE_LARGEST * sizes.max()
            )
        if self._method == "convex" and not by_ticks:
            return self._with_points(table)
        return self._with_ticks(table)

    @cached_property
    def _approximate_axes(self) -> Mask:
        """Those with states between their ticks."""
        pairs = zip(self.step.stage.states, self.grid.axes, strict=True)
        return np.array([(np.diff(ticks) > float(state.integer)).any() for state, ticks in pairs])

    @property
    def _regions_say_all(self) -> bool:
        if not self.is_convex:
            return False
        if self.step.method == "convex" or self._approximate_axes.sum() > 1:
            return True
        # Cells do not bridge a gap between feasible nodes, as a convex hull does.
        feasible = np.isfinite(self.step.future.values).astype(np.int64)
        return bool(((np.diff(feasible, prepend=0) > 0).sum(axis=1) <= 1).all())

    def _values(self, states: Floats) -> Floats:
        values = self.step.tolerant_values(states)
        return np.where(np.abs(values) <= self._wildest, values, np.inf)

    def _with_points(self, table: NodeValues) -> NodeValues:
        points, values = [np.empty((0, len(self.grid.axes)))], [table.values.T]
        most = max(len(self.grid) // 2, _FEWEST_CROSSINGS)
        for region in self.regions or ():
            if region.is_empty:
                continue
            candidates = self._on_the_edge(region, most)
            for share in RETREATS if self.is_convex else RETREATS[:1]:
                moved = candidates + share * (region.corners.mean(axis=0) - candidates)
                candidates, moved = self._new(candidates, moved, table, region, np.vstack(points))
                found = self._values(moved)
                accepted = np.isfinite(found[:, region.memories[0]])
                points.append(moved[accepted])
                values.append(found[accepted])
                candidates = candidates[~accepted]
        if not self._regions_say_all:
            tried = self._tried_points(table, most)
            points.append(tried)
            values.append(self._values(tried))
        rows, all_values = np.vstack(points), np.vstack(values)
        first = np.unique(rows, axis=0, return_index=True)[1]
        first = first[self.grid.find(rows[first]) < 0]
        if not len(first):
            return table
        kept = np.append(np.arange(len(self.grid)), len(self.grid) + first)
        nodes = GridWithPoints(self.grid, rows[first])
        return NodeValues(nodes, np.ascontiguousarray(all_values[kept].T))

    def _on_the_edge(self, region: Region, most: int) -> Floats:
        if not self.is_convex:
            return region.corners
        try:
            return np.vstack([region.vertices(), region.crossings(self.grid, most)])
        except TimeLimitError:
            raise
        except SolverError:
            return region.corners

    def _new(
        self, candidates: Floats, moved: Floats, table: NodeValues, region: Region, added: Floats
    ) -> tuple[Floats, Floats]:
        """Those that differ from each other, and from the feasible nodes, by more than rounding."""
        moved = np.column_stack(list(map(snapped, moved.T, self.grid.axes)))
        node = self.grid.find(moved)
        is_known = (node >= 0) & np.isfinite(table.values[region.memories[0], node])
        unit = rounding(self.grid.lower, self.grid.upper, SAME_TICK)
        places = ((np.vstack([added, moved]) - self.grid.lower) / unit).round()
        first = np.unique(places, axis=0, return_index=True)[1] - len(added)
        rows = np.setdiff1d(first[first >= 0], np.flatnonzero(is_known))
        return candidates[rows], moved[rows]

    def _tried_points(self, table: NodeValues, most: int) -> Floats:
        axes = np.flatnonzero(self._approximate_axes).tolist()
        if len(axes) == 1:
            table = lines.scanned(self.step, table, axes[0], self._values)
        points = []
        for axis in axes:
            share = lines.MARGIN if len(axes) == 1 else _ROUGH_SHARE
            found = lines.brackets(self.step, table, axis).at_most(most // len(axes))
            found = lines.locate(self.step, found, self.grid.axes[axis], self._values, share)
            points.append(found.points(found.inside[:, None])[:, 0, 0])
        return np.column_stack(list(map(snapped, np.vstack(points).T, self.grid.axes)))

    def _with_ticks(self, table: NodeValues) -> NodeValues:
        axes = np.flatnonzero(self._approximate_axes).tolist()
        if len(axes) > 1 or self.is_convex:
            table = self._with_extents(table)
        if self._regions_say_all:
            return table
        if len(axes) == 1:
            return self._along_one_axis(table, axes[0])
        for axis in axes:
            found = lines.shared_brackets(self.step, table, axis, ~self._approximate_axes)
            found = lines.locate(self.step, found, self.grid.axes[axis], self._values)
            table = with_ticks(table, axis, found.at_most(MOST_TICKS).inside, self._values)
        return table

    def _with_extents(self, table: NodeValues) -> NodeValues:
        """Add the ticks at which a face of a region bounds a single state."""
        faces = [
            (axis, end, float(region.corners[:, axis].mean()))
            for region in self.regions or ()
            for axis, end in self._faces(region)
        ]
        for share in RETREATS if self.is_convex else RETREATS[:1]:
            before = grid_of(table).axes
            axes, tried = list(before), []
            for axis, end, centre in faces:
                tick = np.array([end + share * (centre - end)])
                axes[axis] = merged(axes[axis], tick)
                tried.append(snapped(tick, axes[axis]))
            table = on_axes(table, axes, self._values)
            used = [ticks[along(table, axis).any(axis=(0, 1))] for axis, ticks in enumerate(axes)]
            faces = [
                face for face, tick in zip(faces, tried, strict=True) if tick not in used[face[0]]
            ]
            table = on_axes(table, list(map(np.union1d, before, used)), self._values)
            if not faces:
                break
        return table

    def _faces(self, region: Region) -> list[tuple[int, float]]:
        if region.is_empty:
            return []
        corners, faces = region.corners, []
        near = rounding(self.grid.lower, self.grid.upper, _SURELY_OUTSIDE)
        for axis in np.flatnonzero(self._approximate_axes).tolist():
            own = corners[:, axis]
            for end in (own.min(), own.max()):
                is_face = (np.abs(own - end) <= near[axis]).sum() >= region.dimension
                if is_face and not self.step.stage.states[axis].integer:
                    faces.append((axis, float(end)))
        return faces

    def _along_one_axis(self, table: NodeValues, axis: int) -> NodeValues:
        """Trials where they are cheap and the pieces wide, and otherwise a solver."""
        if not self.step.enumerates and (solved := self._by_solver(table, axis)):
            return solved
        ticks = grid_of(table).axes[axis]
        scan = lines.scanned(self.step, table, axis, self._values)
        found = lines.brackets(self.step, scan, axis).at_most(_MOST_BRACKETS)
        edges = np.unique(lines.locate(self.step, found, ticks, self._values).inside)
        gaps = lines.gaps(scan, ticks, axis)
        more = [own[evenly(len(own), MOST_TICKS)] for own in (edges, gaps)]
        tried = with_ticks(table, axis, np.concatenate(more), self._values)
        if self.step.enumerates and self._may_miss_pieces(tried, axis):
            return self._by_solver(table, axis) or tried
        return tried

    def _may_miss_pieces(self, table: NodeValues, axis: int) -> bool:
        if not np.isfinite(table.values).any(axis=1).all():
            return True
        if self.step.method == "convex":
            return False
        thin = _THIN * np.diff(self.grid.axes[axis]).max()
        return any(lines.narrowest(own, axis) < thin for own in (table, self.step.future))

    def _by_solver(self, table: NodeValues, axis: int) -> NodeValues | None:
        """None if no solver takes the stage with this state left free."""
        step = self.step
        if step.stage.states[axis].integer or not isinstance(step.future.nodes, Grid):
            return None
        ticks = self.grid.axes[axis]
        try:
            finder = PieceFinder(step, axis, ticks, self._values, self._variants, self._run)
            if step.enumerates and finder.effort * len(self.grid) / len(ticks) > _SOLVER_SECONDS:
                return None
            return finder.complete(table)
        except TimeLimitError:
            raise
        except (ModelError, SolverError):
            return None
