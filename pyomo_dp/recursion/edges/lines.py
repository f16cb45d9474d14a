"""Find the edge along the lines of a grid, by trying states. This asks nothing of the model."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ...backends.futures import NodeValues
from ...common.arrays import Floats, Ints, Mask
from ...grids import rounding
from .step import Step, ValueFunction
from .ticks import along, evenly, grid_of, line_points, with_ticks

# Trials find the limit of what a solver tolerates, a little beyond the true edge, and a policy
# that chose to go there could not go on. So a node keeps this share of the axis inside that limit,
# unless the actions are enumerated, and cannot aim so well.
MARGIN = 1e-8
_FINEST = 1e-11  # of an axis: less than enumeration tolerates, so that the true edge is kept
_ROUND_NUMBER = 1e-4  # an edge within the margin of a multiple of about this share is taken for it
_SCAN_SECONDS, _FINEST_SCAN = 0.005, 32  # per stage; parts of a cell
_SCAN_IN_THE_DARK = 8  # parts of a cell, whatever it costs, if no node is feasible
# Where to look for a gap in a cell. Pieces are often evenly spaced, and these miss them all.
IRRATIONAL_SHARES = np.array([0.381966011, 0.707106781])
_SECTIONS = 8  # parts of a bracket that are tried at once, where trials are cheap


@dataclass(frozen=True, eq=False)
class Brackets:
    """Along `axis`, the edge passes between the coordinates `inside` and `outside`.

    `lines` is (brackets, lines, states): a point of each line that should cross the edge there.
    """

    axis: int
    lines: Floats
    memories: Ints
    inside: Floats
    outside: Floats

    def __len__(self) -> int:
        return len(self.inside)

    def only(self, rows: Ints | Mask) -> Brackets:
        return Brackets(
            self.axis, self.lines[rows], self.memories[rows], self.inside[rows], self.outside[rows]
        )

    def at_most(self, count: int) -> Brackets:
        return self.only(evenly(len(self), count))

    def feasible_at(self, coordinates: Floats, values: ValueFunction) -> Mask:
        """Whether all of each bracket's lines are, at one coordinate."""
        return np.asarray(self.feasible(coordinates[:, None], values).all(axis=(1, 2)))

    def points(self, coordinates: Floats) -> Floats:
        """(brackets, trials, lines, states), from coordinates that are (brackets, trials)."""
        points = np.repeat(self.lines[:, None], coordinates.shape[1], axis=1)
        points[..., self.axis] = coordinates[..., None]
        return points

    def states_at(self, coordinates: Floats) -> Floats:
        """The state at one coordinate on each bracket's first line."""
        return self.points(coordinates[:, None])[:, 0, 0]

    def feasible(self, coordinates: Floats, values: ValueFunction) -> Mask:
        """(brackets, trials, lines)"""
        points = self.points(coordinates)
        found = values(points.reshape(-1, points.shape[-1]))
        memories = np.repeat(self.memories, math.prod(points.shape[1:-1]))
        return np.isfinite(found[np.arange(len(found)), memories]).reshape(points.shape[:-1])


def brackets(step: Step, table: NodeValues, axis: int) -> Brackets:
    """One for each pair of neighbouring nodes of which just one is feasible."""
    grid, memories = grid_of(table), np.array([group[0] for group in step.memory_groups])
    feasible, ticks = along(table, axis)[memories], grid.axes[axis]
    group, line, cell = np.nonzero(feasible[..., :-1] != feasible[..., 1:])
    rises = feasible[group, line, cell + 1]
    below, above = ticks[cell], ticks[cell + 1]
    inside, outside = np.where(rises, above, below), np.where(rises, below, above)
    return Brackets(axis, line_points(grid, axis)[line, None], memories[group], inside, outside)


def shared_brackets(step: Step, table: NodeValues, axis: int, exact_axes: Mask) -> Brackets:
    """Those that may hold a bound on this state alone: several lines cross the edge in the same
    cell, or the only one that has a feasible node does. Each has two of those lines."""
    found = brackets(step, table, axis)
    rises = found.inside > found.outside
    sides = np.column_stack([found.memories, rises, found.lines[:, 0, exact_axes]])
    keys = np.column_stack([sides, found.inside])
    _, cell, sizes = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
    order, starts = np.argsort(cell, kind="stable"), np.cumsum(sizes) - sizes
    second = order[starts + sizes // 2]
    first = order[starts + np.maximum(sizes // 2 - 1, 0)]
    pairs = replace(found.only(first), lines=np.hstack([found.lines[first], found.lines[second]]))

    # A slanted edge passes through many cells. A bound is in one that has the most lines.
    _, side = np.unique(sides[first], axis=0, return_inverse=True)
    largest = np.zeros(len(sizes), dtype=np.int64)
    np.maximum.at(largest, side, sizes)
    lines = along(table, axis).any(axis=2).sum(axis=1)
    return pairs.only((sizes == largest[side]) & ((sizes > 1) | (lines[pairs.memories] == 1)))


def locate(
    step: Step, found: Brackets, ends: Floats, values: ValueFunction, share: float = MARGIN
) -> Brackets:
    """Narrow each bracket to this share of the axis between `ends`. Those whose lines cross the
    edge at different places are dropped."""
    is_integer = step.stage.states[found.axis].integer
    margin = 1.0 if is_integer else float(rounding(ends[0], ends[-1], share))
    width = margin if is_integer else margin / 4
    if step.enumerates and share == MARGIN and not is_integer:
        width = float(rounding(ends[0], ends[-1], _FINEST))
    inside, outside = found.inside.copy(), found.outside.copy()
    outwards, agreed = np.sign(outside - inside), np.ones(len(found), dtype=bool)

    # The edge is often on the node already, and one trial shows that.
    beside = inside + outwards * np.minimum(margin, np.abs(outside - inside))
    rows = moved = np.flatnonzero(found.feasible_at(beside, values))
    fractions = np.linspace(0, 1, 1 + (_SECTIONS if step.is_compiled else 2))
    while len(rows := rows[agreed[rows] & (np.abs(outside - inside)[rows] > width)]):
        trials = inside[rows, None] + (outside - inside)[rows, None] * fractions
        trials = trials.round() if is_integer else trials
        feasible = found.only(rows).feasible(trials[:, 1:-1], values)
        agreed[rows] = (feasible == feasible[..., :1]).all(axis=(1, 2))
        last = np.logical_and.accumulate(feasible[..., 0], axis=1).sum(axis=1)
        inside[rows], outside[rows] = (trials[np.arange(len(rows)), last + k] for k in (0, 1))
    if not is_integer:
        inside[moved] = _clear_of_the_limit(step, found.only(moved), inside[moved], ends, values)
    return replace(found, inside=inside, outside=outside).only(agreed)


def _clear_of_the_limit(
    step: Step, found: Brackets, limits: Floats, ends: Floats, values: ValueFunction
) -> Floats:
    """A round number beside the limit is the true edge, as a rule. Otherwise keep the margin."""
    if not len(found):
        return limits
    margin = rounding(ends[0], ends[-1], MARGIN)
    digits = -math.floor(math.log10(_ROUND_NUMBER * (ends[-1] - ends[0])))
    rounded = limits.round(digits)
    is_round = np.abs(rounded - limits) <= margin
    is_round &= found.feasible_at(rounded, values)
    if not step.enumerates:
        limits = limits + np.sign(found.inside - found.outside) * margin
    return np.where(is_round, rounded, limits)


def scanned(step: Step, table: NodeValues, axis: int, values: ValueFunction) -> NodeValues:
    """The table with more ticks in the cells that have an infeasible end, as time allows, since
    feasible states may lie between two infeasible nodes."""
    ticks, feasible = grid_of(table).axes[axis], along(table, axis)
    cells = np.flatnonzero(~(feasible[..., :-1] & feasible[..., 1:]).all(axis=(0, 1)))
    trials = max(len(table.nodes), _SCAN_SECONDS / step.effort) if step.is_compiled else 0
    parts = int(min(trials / max(len(cells) * feasible.shape[1], 1), _FINEST_SCAN))
    if not feasible.any(axis=(1, 2)).all():
        parts = max(parts, _SCAN_IN_THE_DARK)
    if parts < 2:
        return table
    more = ticks[cells, None] + np.diff(ticks)[cells, None] * np.arange(1, parts) / parts
    more = more.round() if step.stage.states[axis].integer else more
    return with_ticks(table, axis, more.ravel(), values)


def hidden_gaps(table: NodeValues, axis: int, values: ValueFunction) -> Floats:
    """Infeasible states between two feasible nodes, by one trial in each such cell."""
    grid, feasible = grid_of(table), along(table, axis)
    ticks, is_cell = grid.axes[axis], feasible[..., :-1] & feasible[..., 1:]
    line, cell = np.nonzero(is_cell.any(axis=0))
    states = line_points(grid, axis)[line]
    states[:, axis] = ticks[cell] + IRRATIONAL_SHARES[0] * np.diff(ticks)[cell]
    is_gap = (is_cell[:, line, cell] & np.isinf(values(states)).T).any(axis=0)
    return np.unique(states[is_gap, axis])


def gaps(scan: NodeValues, ticks: Floats, axis: int) -> Floats:
    """A tick in each infeasible stretch of the scan that holds none of the `ticks`. Without it,
    the nodes on its two edges would make a feasible cell."""
    fine, feasible = grid_of(scan).axes[axis], along(scan, axis)
    first, last = _stretches(~feasible)
    unseen = np.searchsorted(ticks, fine[first]) == np.searchsorted(ticks, fine[last], "right")
    return np.unique(fine[(first + last)[unseen] // 2])


def narrowest(table: NodeValues, axis: int) -> float:
    """The width of the narrowest feasible stretch, on the lines that have an infeasible node."""
    ticks, feasible = grid_of(table).axes[axis], along(table, axis)
    first, last = _stretches(feasible & ~feasible.all(axis=2, keepdims=True))
    return float((ticks[last] - ticks[first]).min(initial=np.inf))


def _stretches(marked: Mask) -> tuple[Ints, Ints]:
    """The first and the last tick of each run of marks along the last axis."""
    padded = np.pad(marked, ((0, 0), (0, 0), (1, 1)))
    _, _, first = np.nonzero(marked & ~padded[..., :-2])
    _, _, last = np.nonzero(marked & ~padded[..., 2:])
    return first, last
