"""The post-decision states between which every outcome's total is linear."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ....algebra.evaluation import Formulas
from ....algebra.term import Term, magnitude
from ....common.arrays import Floats, Ints
from ....common.rounding import last_places
from ....grids import Grid
from ....transformations.funnel import Funnel

Inputs = Mapping[str, Floats]  # all but the link, with an entry for each leaf


class _Points(NamedTuple):
    """Values of the link, each of one leaf."""

    leaves: Ints
    at: Floats

    def joined(self, leaves: Ints, at: Floats) -> _Points:
        """In order, leaf by leaf."""
        leaves, at = np.append(self.leaves, leaves), np.append(self.at, at)
        order = np.lexsort((at, leaves))
        return _Points(leaves[order], at[order])


class _Curve:
    """A term, as a function of the link."""

    def __init__(self, term: Term, link: str) -> None:
        self._link, self._names = link, term.symbols - {link}
        self._value, self._size = Formulas([term]), Formulas([magnitude(term)])

    def crossings(self, levels: Floats, points: _Points, inputs: Inputs) -> tuple[_Points, Floats]:
        """Where it passes one of the sorted levels, and its slope there. It must be linear from
        each of the points to the next."""
        values = self._at(self._value, points, inputs)
        before, after = values[:-1], values[1:]
        first = levels.searchsorted(np.minimum(before, after), "right")
        end = levels.searchsorted(np.maximum(before, after), "left")
        counts = np.where(np.diff(points.leaves) == 0, np.maximum(end - first, 0), 0)
        left = np.repeat(np.arange(len(counts)), counts)
        level = levels[first[left] + np.arange(len(left)) - (counts.cumsum() - counts)[left]]
        low, high = points.at[left], points.at[left + 1]
        slope = (after - before)[left] / (high - low)
        # An end may be a bound such as 1e20. So go from the nearer one, and then correct the step.
        near = np.where(abs(level - before[left]) < abs(level - after[left]), left, left + 1)
        leaves, at = points.leaves[left], points.at[near] + (level - values[near]) / slope
        at = at.clip(low, high)
        at += (level - self._at(self._value, _Points(leaves, at), inputs)) / slope
        return _Points(leaves, at.clip(low, high)), slope

    def rounding(self, points: _Points, inputs: Inputs) -> Floats:
        return last_places(self._at(self._size, points, inputs))

    def _at(self, formula: Formulas, points: _Points, inputs: Inputs) -> Floats:
        own = {name: inputs[name][points.leaves] for name in self._names}
        return formula.table(own | {self._link: points.at}, len(points.at))[:, 0]


class Breakpoints:
    def __init__(self, funnel: Funnel) -> None:
        link, explicit = funnel.link, funnel.late.explicit
        assert explicit is not None
        self._axis, self._span = funnel.axis, funnel.span
        self._switches = [_Curve(term, link) for term in funnel.switches]
        self._checks = [(_Curve(row.body, link), np.unique(row.bounds)) for row in funnel.checks]
        after = funnel.late.stage.next_states[funnel.axis]
        self._next_state = _Curve(explicit.formulas[after.name], link)

    def find(self, inputs: Inputs, leaves: int, grid: Grid) -> Floats:
        """Sorted. They are the ends of the link's range, the kinks, and the points at which a
        check begins to fail or the next state is on a tick."""
        starts = np.unique([*self._span, np.clip(0, *self._span)])
        points = _Points(np.arange(leaves).repeat(len(starts)), np.tile(starts, leaves))
        beside = []
        for switch in self._switches:
            kinks, slope = switch.crossings(np.zeros(1), points, inputs)
            points = points.joined(*kinks)
            # A penalty of 1e12 may begin at a kink, and its rounding must not seem to be paid.
            doubt = np.maximum(switch.rounding(kinks, inputs) / abs(slope), last_places(kinks.at))
            beside += [kinks.at - doubt, kinks.at + doubt]
        curves = [*self._checks, (self._next_state, grid.axes[self._axis])]
        crossed = [curve.crossings(levels, points, inputs)[0].at for curve, levels in curves]
        return np.unique(np.concatenate([points.at, *beside, *crossed]).clip(*self._span))
