"""The cuts of one stage, with the states at which they were made.

A cut is kept while it is the highest at one of those states. So the bound never falls where the
policy has been, which is all that convergence needs.
"""

from __future__ import annotations

import numpy as np

from ...backends.futures import Cuts
from ...common.arrays import Floats, Ints, Mask
from ...numerics.instance import EPSILON

_WORTH_A_CUT = 1e-11  # of the value, as in the kernel's search for a violated one
# An endless problem cuts one stage again and again, and most of its states soon share a few cuts.
_SPARE_STATES, _STATES_PER_CUT = 500, 3
_NUMBERS_AT_ONCE = 1_000_000


class Collection:
    """`cuts` is replaced by each change, and never altered, so that workers may hold on to it."""

    def __init__(self, cuts: Cuts, states: Floats | None = None, keeps_all: bool = False) -> None:
        """The cuts that it begins with stay, unless `states` says where they were made."""
        width = cuts.planes[0].shape[1]
        self.cuts, self._keeps_all = cuts, keeps_all
        self._kept = [len(own) if states is None else 0 for own in cuts.planes]
        self._points = np.empty((0, width)) if states is None else _homogeneous(states)
        # For each memory: at each point, the highest plane and its height.
        self._highest = [_highest(own, self._points) for own in cuts.planes]

    @property
    def states(self) -> Floats:
        return self._points[:, :-1]

    def add(self, states: Floats, planes: Floats, resolution: float = 0.0) -> Floats:
        """`planes` is (states, memories, width), with NaN where a state gave none. Returns by how
        much each raised the bound at its state, (states, memories), or 0 if it was not worth it."""
        points = _homogeneous(states)
        before = [_highest(own, points) for own in self.cuts.planes]
        terms = planes * points[:, None]
        heights = terms.sum(axis=2)
        margins = _WORTH_A_CUT * np.abs(heights) + 4 * EPSILON * np.abs(terms).sum(axis=2)
        gains = heights - np.column_stack([own for _, own in before])
        wanted = gains > margins + resolution
        if not (new := wanted.any(axis=1)).any():
            return np.zeros(gains.shape)
        points, found, highest = np.vstack([self._points, points[new]]), [], []
        for memory, (own, (rows, tops)) in enumerate(zip(self.cuts.planes, before, strict=True)):
            rows = np.append(self._highest[memory][0], rows[new])
            tops = np.append(self._highest[memory][1], tops[new])
            if (chosen := wanted[:, memory]).any():
                more = planes[chosen, memory]
                # Of planes that differ by rounding alone, the first takes all the points.
                handicap = margins[chosen, memory] * np.linspace(0.5, 1, len(more))
                best, higher = _highest(more, points, handicap)
                wins = higher > tops
                rows[wins], tops[wins] = len(own) + best[wins], (higher + handicap[best])[wins]
                kept = len(own) if self._keeps_all else self._kept[memory]
                own, rows = _in_use(np.vstack([own, more]), rows, kept)
            found.append(own)
            highest.append((rows, tops))
        cuts = Cuts(tuple(found), self.cuts.walls)
        self.cuts, self._points, self._highest = cuts, points, highest
        self._forget_states()
        return np.where(wanted, gains, 0)

    def add_walls(self, walls: tuple[Floats, ...]) -> bool:
        """These replace the walls that it has. Returns whether they differ."""
        if all(map(np.array_equal, walls, self.cuts.walls)):
            return False
        self.cuts = Cuts(self.cuts.planes, walls)
        return True

    def _forget_states(self) -> None:
        """If there are many, keep for each cut the newest at which it is the highest."""
        count = len(self._points)
        if count <= _SPARE_STATES + _STATES_PER_CUT * sum(map(len, self.cuts.planes)):
            return
        kept: Mask = np.arange(count) >= count - _SPARE_STATES // 2
        for rows, _ in self._highest:
            kept[count - 1 - np.unique(rows[::-1], return_index=True)[1]] = True
        highest = [(rows[kept], tops[kept]) for rows, tops in self._highest]
        self._points, self._highest = self._points[kept], highest


def _homogeneous(states: Floats) -> Floats:
    return np.column_stack([states, np.ones(len(states))])


def _highest(planes: Floats, points: Floats, handicap: Floats | None = None) -> tuple[Ints, Floats]:
    """At each point, the highest plane's row and height; -1 and -inf if there is none."""
    rows, tops = np.full(len(points), -1), np.full(len(points), -np.inf)
    if not len(planes):
        return rows, tops
    step = 1 + _NUMBERS_AT_ONCE // len(planes)
    for first in range(0, len(points), step):
        heights = points[first : first + step] @ planes.T
        if handicap is not None:
            heights -= handicap
        rows[first : first + step] = best = heights.argmax(axis=1)
        tops[first : first + step] = heights[np.arange(len(best)), best]
    return rows, tops


def _in_use(planes: Floats, rows: Ints, kept: int) -> tuple[Floats, Ints]:
    """The first `kept` planes and those in `rows`, and the rows renumbered."""
    used = np.arange(len(planes)) < kept
    used[rows] = True
    return planes[used], (np.cumsum(used) - 1)[rows]
