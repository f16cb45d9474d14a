"""The gap between the bounds, at a start or over the first stage's whole domain."""

from __future__ import annotations

import math

import numpy as np

from ...common.arrays import Floats
from ...grids import Scatter
from ...numerics.sizes import LEAST_MOVE, typical
from ..failures import InfeasibleStart
from .bracket import Bracket
from .cuts import check_order
from .scouting import Paths, Scout
from .vertices import kinks

_ROUNDING = 1e-4  # of the resolution
_OF_A_FIXED_POINT = 1e-8


def relative_gap(
    lower: float, upper: float, resolution: float, scale: float | None = None
) -> float:
    """`resolution` is the size below which values count as zero. Bounds that cross are that far
    apart, too."""
    check_order(lower, upper, resolution)
    if abs(upper - lower) <= _ROUNDING * resolution:
        return 0.0
    scale = min(abs(lower), abs(upper)) if scale is None else scale
    return abs(upper - lower) / scale if 0 < scale < math.inf else math.inf


class AtStart:
    """`scale` is the size to which the gap is relative."""

    def __init__(self, bracket: Bracket, start: tuple[Floats, int]) -> None:
        self._bracket, (self._state, self._memory) = bracket, start
        self._upper, self.scale = math.inf, 0.0

    def use_new_values(self) -> None:
        bracket, problem = self._bracket, self._bracket.problem
        operator, future = problem.operators[0], bracket.tables[problem.after(0)]
        sweep = bracket.run.sweep(operator, Scatter(self._state[None]), future, problem.labels[0])
        self._upper = float(sweep.values[0, self._memory])

    def bounds(self) -> tuple[float, float, float]:
        """The lower, the upper and the gap."""
        bracket, problem = self._bracket, self._bracket.problem
        lower, upper = bracket.engine.measure(), self._upper
        self.scale = abs(lower)
        if problem.endless and lower <= 0 <= upper < math.inf:
            # A fixed point is found only to a share of its values, and zero has no relative gap.
            values = bracket.tables[0].values
            if upper - lower <= _OF_A_FIXED_POINT * typical(np.abs(values).ravel()):
                return lower, upper, 0.0
        return lower, upper, relative_gap(lower, upper, bracket.engine.resolution)

    def paths(self, count: int) -> Paths:
        return Paths(self._state[None], np.array([self._memory]), np.ones(1))


class OverDomain:
    """The upper bound is convex, so the gap is largest at a kink of the lower bound."""

    def __init__(self, bracket: Bracket, scout: Scout, tolerance: float) -> None:
        self._bracket, self._scout, self._tolerance = bracket, scout, tolerance
        self.scale = 0.0

    def use_new_values(self) -> None:
        """Its kinks move with the cuts, so nothing is kept."""

    def bounds(self) -> tuple[float, float, float]:
        bracket = self._bracket
        stage, cuts = bracket.problem.stages[0], bracket.cuts[0]
        found = [kinks(*own, stage) for own in zip(cuts.planes, cuts.walls, strict=True)]
        states, memories = np.vstack(found), np.repeat(np.arange(len(found)), list(map(len, found)))
        if not len(states):
            raise InfeasibleStart(bracket.cuts, None)
        lower = bracket.lower(0, states)[memories, np.arange(len(states))]
        upper = self._scout.upper(0, bracket.tables[0], states, memories)
        widest = np.argsort(lower - upper)
        self.scale = float(np.abs(lower).max())
        wanted = widest[(upper - lower)[widest] > self._tolerance * self.scale]
        self._wide, self._box = (states[wanted], memories[wanted]), np.ptp(states, axis=0)
        worst = float(lower[widest[0]]), float(upper[widest[0]])
        return *worst, relative_gap(*worst, LEAST_MOVE * self.scale, self.scale)

    def paths(self, count: int) -> Paths:
        """From about so many of the kinks whose gap is too wide. Kinks come in clusters, and one
        new node serves a whole cluster."""
        states, memories = self._wide
        places = (states - states.min(axis=0)) / np.where(self._box > 0, self._box, 1)
        boxes = (places * count ** (1 / len(self._box))).round()
        rows = np.unique(np.column_stack([boxes, memories]), axis=0, return_index=True)[1]
        return Paths(states[rows], memories[rows], np.full(len(rows), 1 / len(rows)))
