"""The states from which an endless cycle can go on for ever: its viability kernel.

Stepping back round the cycle from the whole box gives ever smaller sets, which may reach the
kernel only in the limit. A node just outside the kernel is lost, and then its cell with it. So
the limit is extrapolated by Aitken's rule, and drawn in until it maps into itself.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from ...backends.futures import NodeValues
from ...common.arrays import Floats
from ...grids import Grid, RefinedGrid, Scatter, rounding
from ..failures import check_some_feasible
from .convex import Region
from .follow import Edges
from .lines import MARGIN
from .points import RETREATS
from .step import free_where
from .ticks import grid_of, merged, without_idle_ticks

_MOST_CYCLES, _FEWEST_CYCLES = 400, 30
_SECONDS = 5.0  # by the guessed effort, after which the fewest cycles must do
_SETTLED = 1e-12  # of the box
_STEADY_RATE = 1e-4  # how nearly two ratios of successive steps agree, if they are geometric
_SPARE_TICKS = np.array([0, 1e-7, -1e-7, 1e-5, -1e-5, 1e-3, -1e-3])  # round a limit, as shares


def lasting_tables(edges: Edges, grids: Sequence[Grid]) -> list[NodeValues]:
    """For each stage, nodes that include the kernel's edge, at no cost where they are feasible."""
    kernel = _convex_kernel(edges, grids)
    if kernel is None:
        return _by_trials(edges, grids)
    future = kernel if edges.problem.method == "convex" else boxes_around(kernel)
    return _pruned(edges, _cycle(edges, grids, future))


def _cycle(
    edges: Edges, grids: Sequence[Grid], future: NodeValues, by_ticks: bool = False
) -> list[NodeValues]:
    tables = []
    for t in reversed(range(len(grids))):
        edge = edges.of_stage(t, grids[t], future)
        table = edge.follow(edge.step.values(grids[t].points()).T, by_ticks)
        check_some_feasible(t, table, future)
        future = free_where(np.isfinite(table.values), table.nodes)
        tables.append(future)
    return tables[::-1]


def _pruned(edges: Edges, tables: list[NodeValues]) -> list[NodeValues]:
    """Drop nodes until each that is left can go on to the others."""
    problem, tables, changed = edges.problem, list(tables), True
    while changed:
        changed = False
        for t in reversed(range(len(tables))):
            nodes, future = tables[t].nodes, tables[problem.after(t)]
            before = np.isfinite(tables[t].values)
            feasible, alive = before.copy(), before.any(axis=0)
            step = edges.step(t, future)
            feasible[:, alive] &= np.isfinite(step.tolerant_values(nodes.points()[alive])).T
            changed |= bool((feasible != before).any())
            tables[t] = free_where(feasible, nodes)
            check_some_feasible(t, tables[t], future)
    return tables


def _convex_kernel(edges: Edges, grids: Sequence[Grid]) -> NodeValues | None:
    """The vertices of the first stage's kernel. None if it may not be convex, or has none."""
    first = grids[0]
    corners = Grid(tuple(np.unique(ticks[[0, -1]]) for ticks in first.axes))
    memories = len(edges.problem.stages[0].outcomes.probabilities)
    history = [NodeValues(corners, np.zeros((memories, len(corners))))]
    settled = rounding(first.lower, first.upper, _SETTLED)
    seconds = 0.0
    while len(history) < (_MOST_CYCLES if seconds < _SECONDS else _FEWEST_CYCLES):
        regions = _regions_before(edges, grids, history[-1])
        if regions is None:
            return None
        seconds += len(grids) * sum(own.effort for own in regions)
        history.append(vertex_table(regions, [own.vertices() for own in regions]))
        recent = [own.nodes.points() for own in history[-4:]]
        if _is_settled(recent, settled):
            return history[-1]
        if (limit := _limit(recent, settled)) is not None:
            guess = NodeValues(Scatter(limit.clip(first.lower, first.upper)), history[-1].values)
            if _lasts(edges, grids, guess):
                return guess
    assert regions
    vertices = [own.vertices() for own in regions]
    for share in RETREATS:
        drawn_in = [own + share * (_centre(own) - own) for own in vertices]
        if _lasts(edges, grids, guess := vertex_table(regions, drawn_in)):
            return guess
    return history[-1]


def _regions_before(edges: Edges, grids: Sequence[Grid], future: NodeValues) -> list[Region] | None:
    """The first stage's, a whole cycle before this future."""
    regions = None
    for t in reversed(range(len(grids))):
        edge = edges.of_stage(t, grids[t], future)
        regions = edge.regions if edge.is_convex else None
        if regions is None or all(own.is_empty for own in regions):
            return None
        if t:
            future = vertex_table(regions, [own.vertices() for own in regions])
    return regions


def _lasts(edges: Edges, grids: Sequence[Grid], table: NodeValues) -> bool:
    regions, points = _regions_before(edges, grids, table), table.nodes.points()
    return regions is not None and all(
        own.holds(points[np.isfinite(table.values[own.memories[0]])]) for own in regions
    )


def _centre(vertices: Floats) -> Floats:
    return vertices.sum(axis=0) / max(len(vertices), 1)


def vertex_table(regions: Sequence[Region], vertices: Sequence[Floats]) -> NodeValues:
    """A future that is free within each region's vertices. These are sorted, so that they keep
    their places from one cycle to the next."""
    owner = np.repeat(np.arange(len(regions)), [len(own) for own in vertices])
    points, first = np.vstack(vertices), regions[0]
    if not len(points):
        points, owner = first.lower[None], np.array([-1])
    places = ((points - first.lower) / rounding(first.lower, first.upper, MARGIN)).round()
    order = np.lexsort([*places.T, owner])
    feasible = np.zeros((sum(len(own.memories) for own in regions), len(points)), dtype=bool)
    for number, region in enumerate(regions):
        feasible[region.memories] = owner[order] == number
    return free_where(feasible, Scatter(points[order]))


def boxes_around(table: NodeValues) -> NodeValues:
    """A future for the local method, free within the box round each memory's feasible nodes."""
    points, feasible = table.nodes.points(), np.isfinite(table.values)[..., None]
    lowest = np.where(feasible, points, np.inf).min(axis=1)
    highest = np.where(feasible, points, -np.inf).max(axis=1)
    ends = np.vstack([lowest, highest, points[:1]])
    grid = Grid(tuple(np.unique(own[np.isfinite(own)]) for own in ends.T))
    nodes = grid.points()
    inside = ((lowest[:, None] <= nodes) & (nodes <= highest[:, None])).all(axis=2)
    return free_where(inside, grid)


def _is_settled(recent: Sequence[Floats], noise: Floats | float) -> bool:
    if len(recent) < 2 or recent[-1].shape != recent[-2].shape:
        return False
    return bool((np.abs(recent[-1] - recent[-2]) <= noise).all())


def _limit(recent: Sequence[Floats], noise: Floats | float) -> Floats | None:
    """Of four iterates, if each number is still, or closes in on its limit at a steady rate."""
    if len(recent) < 4 or len({own.shape for own in recent}) > 1:
        return None
    first, second, third = (later - earlier for earlier, later in pairwise(recent))
    moving = np.abs(third) > noise
    if (first[moving] == 0).any() or (second[moving] == 0).any():
        return None
    before, rate = second[moving] / first[moving], third[moving] / second[moving]
    blur = np.broadcast_to(noise, third.shape)[moving] / np.abs(third[moving])
    if (np.abs(rate - before) > _STEADY_RATE + blur).any() or (np.abs(rate) >= 1 - blur).any():
        return None
    limit = recent[-1].copy()
    limit[moving] += third[moving] * rate / (1 - rate)
    return limit


def _by_trials(edges: Edges, grids: Sequence[Grid]) -> list[NodeValues]:
    """Step back with added ticks until they settle, or time is up; then keep those that last."""
    problem = edges.problem
    effort = sum(len(grid) * own.effort for grid, own in zip(grids, problem.operators, strict=True))
    future = _all_feasible(edges, 0, grids[0])
    history: list[list[Floats]] = []  # by cycle, the added ticks of each axis of each stage
    axes = [ticks for grid in grids for ticks in grid.axes]
    noises = [3 * float(rounding(ticks[0], ticks[-1], MARGIN)) for ticks in axes]
    for _ in range(int(np.clip(_SECONDS / effort, _FEWEST_CYCLES, _MOST_CYCLES))):
        tables = _cycle(edges, grids, future, by_ticks=True)
        same_nodes = np.array_equal(tables[0].values, future.values)
        future = tables[0]
        refined = [ticks for table in tables for ticks in grid_of(table).axes]
        history.append(list(map(np.setdiff1d, refined, axes)))
        if same_nodes and all(map(_is_settled, zip(*history[-2:], strict=True), noises)):
            break
    if not any(map(len, history[-1])):
        return _pruned(edges, tables)
    # Iterates far apart show the rate above the noise of the trials.
    stride = max(len(history) // 8, 1)
    ticks = []
    for own, noise, added in zip(axes, noises, zip(*history, strict=True), strict=True):
        limit = _limit(added[::-stride][:4][::-1], noise)
        ends = added[-1] if limit is None else np.append(limit, added[-1])
        ticks.append(merged(own, (ends[:, None] + _SPARE_TICKS * np.ptp(own)).ravel()))
    count, tables = len(grids[0].axes), []
    for t, grid in enumerate(grids):
        own_axes = zip(ticks[t * count : (t + 1) * count], problem.stages[t].states, strict=True)
        whole = tuple(np.unique(own.round()) if state.integer else own for own, state in own_axes)
        tables.append(_all_feasible(edges, t, RefinedGrid(whole, grid)))
    return list(map(without_idle_ticks, _pruned(edges, tables), grids))


def _all_feasible(edges: Edges, t: int, grid: Grid) -> NodeValues:
    memories = len(edges.problem.stages[t].outcomes.probabilities)
    return NodeValues(grid, np.zeros((memories, len(grid))))
