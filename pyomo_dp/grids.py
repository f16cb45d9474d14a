"""Sets of nodes: rectilinear grids, and scattered points."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any, Protocol

import numpy as np

from .common import limits
from .common.arrays import Floats, Ints
from .common.errors import ModelError
from .common.names import by_member, is_single_number
from .common.rounding import last_places

_SAME_POINT = 1e-12  # of an axis: a user's point this near a bound is that bound


def rounding(lower: Floats | float, upper: Floats | float, share: float = 1e-9) -> Floats:
    """A distance too small to count between these ends, in whatever units they have: a share of
    their range, and the last digits of their size."""
    size = np.maximum(np.abs(lower), np.abs(upper))
    return share * np.subtract(upper, lower) + last_places(size)


class Axis(Protocol):
    """What a grid needs to know of a state."""

    @property
    def name(self) -> str: ...
    @property
    def lower(self) -> float: ...
    @property
    def upper(self) -> float: ...
    @property
    def integer(self) -> bool: ...


@dataclass(frozen=True, eq=False)
class Grid:
    """The product of increasing axes. Nodes are numbered in C order: the last axis is fastest."""

    axes: tuple[Floats, ...]

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis) for axis in self.axes)

    @property
    def lower(self) -> Floats:
        return np.array([axis[0] for axis in self.axes])

    @property
    def upper(self) -> Floats:
        return np.array([axis[-1] for axis in self.axes])

    def __len__(self) -> int:
        return math.prod(self.shape)

    def points(self, start: int = 0, stop: int | None = None) -> Floats:
        if len(self.axes) == 1:
            return self.axes[0][start:stop, None].copy()
        stop = len(self) if stop is None else min(stop, len(self))
        index = np.unravel_index(np.arange(start, stop), self.shape)
        return np.stack([axis[i] for axis, i in zip(self.axes, index, strict=True)]).T

    def positions(self, part: Grid) -> Ints:
        """Where the nodes are of a grid whose ticks are all among these."""
        index = np.ix_(*map(np.searchsorted, self.axes, part.axes))
        return np.ravel_multi_index(index, self.shape).ravel()

    def find(self, points: Floats) -> Ints:
        """Which node each point is, or -1."""
        index = [
            np.searchsorted(axis, own).clip(max=len(axis) - 1)
            for axis, own in zip(self.axes, points.T, strict=True)
        ]
        nearest = np.column_stack([axis[i] for axis, i in zip(self.axes, index, strict=True)])
        is_node = (nearest == points).all(axis=1)
        return np.where(is_node, np.ravel_multi_index(tuple(index), self.shape), -1)

    def diameter(self, axes: Sequence[bool]) -> float:
        """The paper's delta: the longest diagonal of a cell, over the chosen axes."""
        widths = [
            np.diff(a).max(initial=0) for a, used in zip(self.axes, axes, strict=True) if used
        ]
        return float(np.linalg.norm(widths))

    def __str__(self) -> str:
        return " x ".join(map(str, self.shape))


@dataclass(frozen=True, eq=False)
class Scatter:
    """Nodes anywhere, a row each. The convex method needs no more."""

    rows: Floats

    @property
    def lower(self) -> Floats:
        return self.rows.min(axis=0)

    @property
    def upper(self) -> Floats:
        return self.rows.max(axis=0)

    def __len__(self) -> int:
        return len(self.rows)

    def points(self, start: int = 0, stop: int | None = None) -> Floats:
        return self.rows[start:stop]

    def __str__(self) -> str:
        return f"{len(self)} scattered"


@dataclass(frozen=True, eq=False)
class RefinedGrid(Grid):
    """The grid that was `asked` for, with added ticks on the edge of the feasible states."""

    asked: Grid


@dataclass(frozen=True, eq=False)
class GridWithPoints:
    """A grid's nodes, and then points within it on the edge of the feasible states."""

    grid: Grid
    added: Floats

    @property
    def lower(self) -> Floats:
        return self.grid.lower

    @property
    def upper(self) -> Floats:
        return self.grid.upper

    def __len__(self) -> int:
        return len(self.grid) + len(self.added)

    def points(self, start: int = 0, stop: int | None = None) -> Floats:
        count, stop = len(self.grid), len(self) if stop is None else stop
        added = self.added[max(start - count, 0) : max(stop - count, 0)]
        return np.vstack([self.grid.points(min(start, count), stop), added])

    def __str__(self) -> str:
        return f"{self.grid} and {len(self.added)} on the edge"


Nodes = Grid | GridWithPoints | Scatter


def product_grid(nodes: Nodes) -> Grid | None:
    """The nodes that make up cells; None if they are scattered."""
    if isinstance(nodes, Scatter):
        return None
    return nodes.grid if isinstance(nodes, GridWithPoints) else nodes


def asked_grid(nodes: Nodes) -> Grid | None:
    """The nodes without those that were added on the edge; None if they are scattered."""
    return nodes.asked if isinstance(nodes, RefinedGrid) else product_grid(nodes)


@dataclass(frozen=True)
class _Stretch:
    """The part of a state's range that a grid covers."""

    name: str
    lower: float
    upper: float
    integer: bool


def make_grid(
    spec: Any, states: Sequence[Axis], periodic: Collection[str] = (), box: Floats | None = None
) -> Grid:
    """The grid that `spec` asks for: None, a count, or a dict of counts and explicit points.

    It covers just the `box`, (2, states), if that is given.
    """
    names = [state.name for state in states]
    if spec is None or isinstance(spec, Integral):
        wanted = {state.name: spec for state in states if not state.integer}
    elif is_single_number(spec) and not hasattr(spec, "keys"):
        raise ModelError(f"grid must be an int, a dict by state or a function of t, not {spec!r}.")
    elif len(names) == 1 and not hasattr(spec, "keys"):
        wanted = {names[0]: spec}
    else:
        wanted = by_member(spec, names, "State", is_one_axis)
    stretches: Sequence[Axis] = states
    if box is not None:
        stretches = [
            _Stretch(state.name, lower, upper, state.integer)
            for state, (lower, upper) in zip(states, box.T.tolist(), strict=True)
        ]
    counts = [_count(wanted.get(own.name), own) for own in stretches]
    limits.check(
        math.prod(counts),
        limits.NODES,
        f"Nodes of a {' x '.join(map(str, counts))} grid",
        "Use fewer points, or tolerance= for a convex model. Thin an integer state by name.",
    )
    axes = tuple(
        _ticks(wanted.get(state.name), state, stretch)
        for state, stretch in zip(states, stretches, strict=True)
    )
    for state, axis in zip(states, axes, strict=True):
        if state.name in periodic and (axis[0], axis[-1]) != (state.lower, state.upper):
            raise ModelError(f"The grid of periodic State '{state.name}' must hold both bounds.")
    return Grid(axes)


def _ticks(spec: Any, state: Axis, stretch: Axis) -> Floats:
    """A count is spread over the stretch. Of the user's own points, those within it are kept."""
    if stretch is state:
        return axis_points(spec, state, "grid")
    noise = rounding(stretch.lower, stretch.upper)
    if spec is None or isinstance(spec, Integral):
        ticks = axis_points(spec, stretch, "grid")
    else:
        own = axis_points(spec, state, "grid")
        inner = own[(stretch.lower + noise < own) & (own < stretch.upper - noise)]
        ticks = np.concatenate([[stretch.lower], inner, [stretch.upper]])
    return np.unique(ticks) if stretch.upper - stretch.lower > noise else ticks[:1]


def is_one_axis(value: Any, members: int) -> bool:
    """Whether a family's entry is a count or points for all, rather than an entry per member."""
    if is_single_number(value):
        return True
    if not all(is_single_number(item) for item in value):
        return False
    return len(value) != members or not all(isinstance(i, Integral) and int(i) >= 2 for i in value)


def _count(spec: Any, axis: Axis) -> int:
    whole = int(axis.upper - axis.lower) + 1
    if spec is None and not axis.integer and axis.lower < axis.upper:
        raise ModelError(
            f"State '{axis.name}' needs grid points: pass grid=101, or grid={{{axis.name!r}: 101}}."
        )
    if spec is None or (isinstance(spec, Integral) and axis.lower == axis.upper):
        return whole
    if isinstance(spec, Integral):
        return min(int(spec), whole) if axis.integer else int(spec)
    return len(spec) if hasattr(spec, "__len__") else 1


def axis_points(spec: Any, axis: Axis, argument: str) -> Floats:
    """Increasing values within the bounds: every integer, a count of them, or the user's own."""
    what = f"{argument} for '{axis.name}'"
    if spec is None or isinstance(spec, Integral):
        if spec is not None and (isinstance(spec, bool) or int(spec) < 2):
            raise ModelError(f"The {what} needs a count of at least 2, not {spec!r}.")
        points = np.linspace(axis.lower, axis.upper, _count(spec, axis))
        return points.round() if axis.integer else points
    try:
        points = np.array(spec, dtype=float)
    except (TypeError, ValueError):
        points = np.empty(0)
    if points.ndim != 1 or not len(points) or not np.isfinite(points).all():
        raise ModelError(f"The {what} must be an int or a list of finite numbers, not {spec!r}.")
    if (np.diff(points) <= 0).any():
        raise ModelError(f"The {what} must be sorted, strictly increasing. Use numpy.unique.")
    noise = rounding(points[0], points[-1], _SAME_POINT)
    if points[0] < axis.lower - noise or points[-1] > axis.upper + noise:
        raise ModelError(
            f"The {what} runs from {points[0]:.15g} to {points[-1]:.15g}, outside its bounds "
            f"[{axis.lower:.15g}, {axis.upper:.15g}]."
        )
    if axis.integer and (points != points.round()).any():
        raise ModelError(f"The {what} must be whole numbers, since it is integer.")
    # Only the ends move, since points may crowd towards a bound on purpose.
    if points[0] <= axis.lower + noise:
        points[0] = axis.lower
    if points[-1] >= axis.upper - noise:
        points[-1] = axis.upper
    return np.unique(points.clip(axis.lower, axis.upper))


# The standard deviation of an even spread over [0, 1]. Allowing for skewed inflows by it halves
# the time of the Brazilian LPs over scattered nodes.
_EVEN_SPREAD, _MOST_CROWDING = 12**-0.5, 6


def tour(points: Floats) -> Ints:
    """An order of the rows in which each is near the one before: a snake through strips."""
    if len(points) < 3:
        return np.arange(len(points))
    low, high = points.min(axis=0), points.max(axis=0)
    moving = np.flatnonzero(high > low)[:8]
    if len(moving) < 2:
        return np.argsort(points[:, moving[0]]) if len(moving) else np.arange(len(points))
    unit = (points[:, moving] - low[moving]) / (high - low)[moving] * (1 - 1e-9)
    # Where a few points lie far out, the rest would crowd into a few strips of the whole range.
    crowding = np.clip(_EVEN_SPREAD / unit.std(axis=0), 1, _MOST_CROWDING)
    counts = np.maximum(2, (crowding * len(points) ** (1 / len(moving))).round()).astype(np.int64)
    key = np.zeros(len(points), dtype=np.int64)
    for column, strips in zip(unit.T[:-1], counts[:-1], strict=True):
        strip = (column * strips).astype(np.int64)
        key = key * strips + np.where(key % 2, strips - 1 - strip, strip)
    return np.argsort(key + np.where(key % 2, 1 - 1e-9 - unit[:, -1], unit[:, -1]))
