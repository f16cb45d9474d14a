"""Put nodes on the edge of one table's feasible states.

The convex method takes added points anywhere. The local method needs cells, so it takes added
ticks of an axis: wherever the edge crosses the one continuous state, or bounds a single state.
Every added node is solved like any other, so a wrong guess can cost time, but never a value.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...backends.futures import NodeValues
from ...common.arrays import Floats, Mask
from ...common.errors import ModelError, SolverError, TimeLimitError
from ...execution.run import Run
from ...grids import Grid, rounding
from ..conditions import Conditions
from ..problem import Problem
from . import lines
from .convex import Region, find_regions
from .pieces import MOST_TICKS, PieceFinder
from .points import RETREATS, Candidates, with_points
from .steady import Followed
from .step import Step, stage_step, terminal_step
from .ticks import along, evenly, grid_of, merged, on_axes, snapped, with_ticks
from .variants import Variants

_SURELY_OUTSIDE = 1e-5  # of the box
_FEWEST_CROSSINGS = 400  # of the grid with the edge that may be added; or half the grid's nodes
_MOST_BRACKETS = 1024  # along one axis; many may give the same tick
_FEWEST_TICKS = 8  # that may be added to one of several axes; or as many as it has
_ROUGH_SHARE = 1e-3  # of an axis: how nearly a curved edge of several states is located
_THIN = 1 / 16  # of a cell: a piece that a scan may miss
_SOLVER_SECONDS = 2.0  # per round of questions, in aid of a stage that needs no solver itself
# Towards an open edge the value may grow without limit. Nodes keep within these multiples of the
# grid's median value or its largest.
_TIMES_THE_MEDIAN, _TIMES_THE_LARGEST = 1e6, 10


class _Face(NamedTuple):
    """Where a region ends along an axis, and where its middle is."""

    axis: int
    end: float
    centre: float


class Edges:
    """The edges of all the tables of one solve."""

    def __init__(self, problem: Problem, run: Run) -> None:
        self.problem, self.variants = problem, Variants(problem.size)
        # Added nodes count as work, but not towards the progress bar's total.
        self.run = run.inner()
        # The search itself comes in batches too small for workers, and gives no optimum to count.
        self.aside = Run()
        self.last: Followed | None = None

    def step(self, t: int, future: NodeValues) -> Step:
        return stage_step(self.problem, t, future, self.run)

    def of_stage(self, t: int, grid: Grid, future: NodeValues) -> Edge:
        return Edge(self.step(t, future), grid, self)

    def of_terminal(self, grid: Grid) -> Edge:
        return Edge(terminal_step(self.problem), grid, self)


class Edge:
    def __init__(self, step: Step, grid: Grid, edges: Edges) -> None:
        self.step, self.grid, self._edges = step, grid, edges
        self._method, self._variants, self._run = edges.problem.method, edges.variants, edges.aside
        self._wildest = np.inf

    @cached_property
    def regions(self) -> list[Region] | None:
        return find_regions(self.step, self.grid.lower, self.grid.upper, self._variants, self._run)

    @property
    def is_convex(self) -> bool:
        """Whether the regions are the feasible states themselves, if the next ones are convex."""
        return self._conditions.is_convex and not self.step.actions and self.regions is not None

    @property
    def is_open(self) -> bool:
        """Whether some term is undefined on the edge itself, as a logarithm is at zero."""
        return self._conditions.has_open_edge

    def hopeless(self) -> Mask | None:
        """Some of the nodes that need not be solved, if that is worth finding out. A solver takes
        longer to prove them infeasible, one by one, than it takes to find the edge."""
        if self.step.is_compiled:
            return None
        if np.isfinite(self.step.future.values).all() or not self._approximate_axes.any():
            return None
        if self.is_open or self.regions is None:
            return None
        points = self.grid.points()
        outside = np.all([own.excess(points) > _SURELY_OUTSIDE for own in self.regions], axis=0)
        return outside if outside.any() and not outside.all() else None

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
        if by_ticks:
            return self._with_ticks(table)
        last, found = self._edges.last, None
        if last and not self._costs_may_part(last.step):
            found = last.again(self.step, table, self._values)
        if found is None:
            found = (
                self._with_points(table) if self._method == "convex" else self._with_ticks(table)
            )
            self._edges.last = Followed(self.step, table, found)
        return found

    def _costs_may_part(self, other: Step) -> bool:
        """Whether the two stages' costs may be defined at different states."""
        if other.stage is self.step.stage:
            return False
        return self._conditions.has_domains or self._variants.conditions(other).has_domains

    @property
    def _conditions(self) -> Conditions:
        return self._variants.conditions(self.step)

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
        most = max(len(self.grid) // 2, _FEWEST_CROSSINGS)
        nowhere = np.empty((0, len(self.grid.axes)))
        parts = [Candidates(nowhere, np.empty(0, dtype=np.int64), nowhere)]
        for region in self.regions or ():
            if not region.is_empty:
                states = self._on_the_edge(region, most)
                centres = np.broadcast_to(region.corners.mean(axis=0), states.shape)
                parts.append(Candidates(states, np.full(len(states), region.memories[0]), centres))
        if not self._regions_say_all:
            parts += self._by_trials(table, most)
        wanted = Candidates(
            np.vstack([part.states for part in parts]),
            np.concatenate([part.memories for part in parts]),
            np.vstack([part.centres for part in parts]),
        )
        return with_points(self.grid, table.values, wanted, self._values, self.is_convex)

    def _on_the_edge(self, region: Region, most: int) -> Floats:
        if not self.is_convex:
            return region.corners
        try:
            return np.vstack([region.vertices(), region.crossings(self.grid, most)])
        except TimeLimitError:
            raise
        except SolverError:
            return region.corners

    def _by_trials(self, table: NodeValues, most: int) -> list[Candidates]:
        axes = np.flatnonzero(self._approximate_axes).tolist()
        if len(axes) == 1:
            table = lines.scanned(self.step, table, axes[0], self._values)
        parts = []
        for axis in axes:
            share = lines.MARGIN if len(axes) == 1 else _ROUGH_SHARE
            found = lines.brackets(self.step, table, axis).at_most(most // len(axes))
            found = lines.locate(self.step, found, self.grid.axes[axis], self._values, share)
            states = found.states_at(found.inside)
            parts.append(Candidates(states, found.memories, states))
        return parts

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
            ticks = np.unique(found.inside)
            # Each tick multiplies the nodes that the other axes add.
            most = max(len(self.grid.axes[axis]), _FEWEST_TICKS)
            table = with_ticks(table, axis, ticks[evenly(len(ticks), most)], self._values)
        return table

    def _with_extents(self, table: NodeValues) -> NodeValues:
        """Add the ticks at which a face of a region bounds a single state."""
        faces = [face for region in self.regions or () for face in self._faces(region)]
        for share in RETREATS if self.is_convex else RETREATS[:1]:
            before = grid_of(table).axes
            axes, tried = list(before), []
            for face in faces:
                tick = np.array([face.end + share * (face.centre - face.end)])
                axes[face.axis] = merged(axes[face.axis], tick)
                tried.append(snapped(tick, axes[face.axis]))
            table = on_axes(table, axes, self._values)
            used = [ticks[along(table, axis).any(axis=(0, 1))] for axis, ticks in enumerate(axes)]
            table = on_axes(table, list(map(np.union1d, before, used)), self._values)
            pairs = zip(faces, tried, strict=True)
            faces = [face for face, tick in pairs if tick not in used[face.axis]]
            if not faces:
                break
        return table

    def _faces(self, region: Region) -> list[_Face]:
        if region.is_empty:
            return []
        corners, faces = region.corners, []
        near = rounding(self.grid.lower, self.grid.upper, _SURELY_OUTSIDE)
        for axis in np.flatnonzero(self._approximate_axes).tolist():
            own = corners[:, axis]
            for end in (own.min(), own.max()):
                is_face = (np.abs(own - end) <= near[axis]).sum() >= region.dimension
                if is_face and not self.step.stage.states[axis].integer:
                    faces.append(_Face(axis, float(end), float(own.mean())))
        return faces

    def _along_one_axis(self, table: NodeValues, axis: int) -> NodeValues:
        """Trials where they are cheap and the pieces wide, and otherwise a solver."""
        if not self.step.stage.states[axis].integer:
            gaps = lines.hidden_gaps(table, axis, self._values)
            table = with_ticks(table, axis, gaps[evenly(len(gaps), MOST_TICKS)], self._values)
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
