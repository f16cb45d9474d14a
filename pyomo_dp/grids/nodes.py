"""Sets of nodes: rectilinear grids, and scattered points."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..common.arrays import Floats, Ints
from ..common.rounding import last_places

_NEGLIGIBLE = 1e-9  # of a range


def rounding(lower: Floats | float, upper: Floats | float, share: float = _NEGLIGIBLE) -> Floats:
    """A distance too small to count between these ends, in whatever units they have: a share of
    their range, and the last digits of their size."""
    size = np.maximum(np.abs(lower), np.abs(upper))
    return share * np.subtract(upper, lower) + last_places(size)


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
