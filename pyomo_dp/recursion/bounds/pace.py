"""How a refinement shares out its work, and when more would not be repaid.

Solving all the nodes is the dearest step, and only the last such *round* counts. The gap falls as
a power of their number, so the rounds so far tell how many would be enough. Work is in guessed
seconds and not by the clock, so that a solve without a time limit gives the same result each time.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...common import stopping
from ..problem import Problem
from .anchors import MOST_STATES_WITH_CORNERS
from .bracket import has_few_states

# From round to round the nodes grow by at most the usual factor, or the last if that should do.
_LEAST_GROWTH, _SHORT_GROWTH, _USUAL_GROWTH, _LAST_GROWTH = 1.25, 2.0, 4.5, 7.0
# The power fades as the nodes grow, and a near miss costs a whole round more. So a forecast is
# raised, by more the further it reaches.
_FADING = 0.2
# The work on cuts alone, for each unit on nodes: as a rule; with many states, or to mend a near
# miss; and with so many states that the nodes will not reach the tolerance. With 0.25 as the rule,
# the Brazilian year needed a third more nodes, for a wider gap.
_CUTTING, _CUTTING_MORE, _CUTTING_MOST = 0.6, 1.0, 6.0
_STILL_TO_RISE = 0.5  # of the lower bound's rise so lately
_NODE_COST = 2.0  # of a program over nodes, against one over cuts, as on the Brazilian year
_SECONDS_PER_STEP = 1e-3  # of the paths of any pass
_SWEEPS = 8  # in a round of an endless problem
# Anchors may take this share of the work so far, or so many seconds.
_ANCHORING, _CHEAP = 0.5, 1.0
# The gap has stopped closing if it has not lost this share in so many rounds, or in so many times
# the work.
_PROGRESS, _IDLE_ROUNDS, _IDLE_WORK = 0.05, 30, 16
_FAIR_TRIAL, _OUT_OF_REACH = 20.0, 3600.0  # seconds
# The first rounds can gain far more than any power law, above all with a handful of states.
_FEWEST_ROUNDS, _TRIAL_ROUNDS = 2, 4
_SAFETY = 1.3  # on the time of the last round that a limit allows


class Round(NamedTuple):
    nodes: int
    work: float
    width: float  # upper less lower
    gap: float


class _LowerBound(NamedTuple):
    work: float  # after which it was reached
    value: float


class Pace:
    def __init__(self, problem: Problem, tolerance: float) -> None:
        self.rounds: list[Round] = []
        states = len(problem.stages[0].states)
        self._has_very_many = states > MOST_STATES_WITH_CORNERS
        self._tolerance, self._has_few_states = tolerance, has_few_states(problem)
        self._per_node = _NODE_COST * float(np.mean([own.effort for own in problem.operators]))
        self._sweeps = _SWEEPS if problem.endless else 1
        self._rounds_give_cuts = problem.endless and self._has_few_states
        self._on_cuts = self._on_nodes = 0.0
        self._lower_bounds: list[_LowerBound] = []
        self._excess = math.inf  # by which the bounds are too far apart
        # In the end the power is 2 / states, and the first rounds promise far more than that.
        self._best_power = max(4 / states, 0.5)

    @property
    def work(self) -> float:
        return self._on_cuts + self._on_nodes

    def count_cuts(self, seconds: float, steps: int) -> None:
        self._on_cuts += seconds + _SECONDS_PER_STEP * steps

    def count_pass(self, nodes: int, steps: int) -> None:
        self._on_nodes += nodes * self._per_node + _SECONDS_PER_STEP * steps

    def count_round(self, nodes: int) -> None:
        self._on_nodes += nodes * self._per_node * self._sweeps

    def note_bounds(self, lower: float, upper: float, gap: float) -> None:
        self._lower_bounds.append(_LowerBound(self.work, lower))
        self._excess = (upper - lower) * (1 - self._tolerance / max(gap, self._tolerance))

    def note_round(self, nodes: int, width: float, gap: float) -> None:
        self.rounds.append(Round(nodes, self.work, width, gap))

    def owes_cuts(self, nodes: int) -> bool:
        """Whether cuts alone are due, before so many nodes are added."""
        if self._rounds_give_cuts:
            return False
        if self._is_out_of_reach():
            share = _CUTTING_MOST
        elif not self._has_few_states or self._cuts_may_do():
            share = _CUTTING_MORE
        else:
            share = _CUTTING
        return self._on_cuts < share * (self._on_nodes + nodes * self._per_node)

    def spare_nodes(self) -> float:
        """How many anchors the next round can afford."""
        return max(_CHEAP, _ANCHORING * self.work) / self._per_node / self._sweeps

    def target(self) -> int:
        """The number of nodes for the next round."""
        needed = self._growth_needed(min(self._power(), self._best_power))
        growth = needed ** (1 + _FADING * min(math.log(needed), _LAST_GROWTH))
        if math.isinf(self.rounds[-1].width) or self._is_out_of_reach():
            growth = _SHORT_GROWTH
        elif growth > _LAST_GROWTH:
            growth = min(max(needed / _USUAL_GROWTH, _SHORT_GROWTH), _USUAL_GROWTH)
        return math.ceil(self.rounds[-1].nodes * max(growth, _LEAST_GROWTH))

    def idle_rounds(self) -> int:
        """Since the gap last closed by a share that counts."""
        mark, idle = math.inf, 0
        for own in self.rounds:
            mark, idle = (own.width, 0) if own.width < (1 - _PROGRESS) * mark else (mark, idle + 1)
        return idle

    def blind_rounds(self) -> int:
        """How many there have been, if none has given an upper bound."""
        return len(self.rounds) if all(math.isinf(own.width) for own in self.rounds) else 0

    def is_stuck(self) -> bool:
        return self.idle_rounds() >= _IDLE_ROUNDS

    def has_stalled(self) -> bool:
        """Whether the gap has stood still for nearly all the work."""
        if not self.rounds:
            return False
        before = self.rounds[max(len(self.rounds) - 1 - self.idle_rounds(), 0)]
        return self.rounds[-1].work >= max(_FAIR_TRIAL, _IDLE_WORK * before.work)

    def is_hopeless(self) -> bool:
        """Whether there are so many states that the tolerance would take hours, at the least."""
        is_sure = self._has_very_many and not self.blind_rounds()
        if len(self.rounds) < (_FEWEST_ROUNDS if is_sure else _TRIAL_ROUNDS):
            return False
        return self.work >= _FAIR_TRIAL and self._is_out_of_reach()

    def _cuts_may_do(self) -> bool:
        """Whether they might close the gap alone, judging by the latter half of the work."""
        bounds = self._lower_bounds
        half = bisect_left(bounds, self.work / 2, hi=len(bounds) - 1, key=lambda own: own.work)
        return self._excess < _STILL_TO_RISE * (bounds[-1].value - bounds[half].value)

    def _is_out_of_reach(self) -> bool:
        if self._has_few_states:
            return False
        if not self.rounds:
            return True
        return self.rounds[-1].work * self._growth_needed(self._power()) > _OUT_OF_REACH

    def _power(self) -> float:
        """Of the nodes, by which the gap has fallen since they were half as many."""
        last = self.rounds[-1]
        earlier = [own for own in self.rounds if 2 * own.nodes <= last.nodes]
        if not earlier or math.isinf(earlier[-1].width) or not 0 < last.width < math.inf:
            return self._best_power
        fall = max(earlier[-1].width / last.width, 1.01)
        return math.log(fall) / math.log(last.nodes / earlier[-1].nodes)

    def _growth_needed(self, power: float) -> float:
        excess = max(self.rounds[-1].gap / self._tolerance, 1)
        return math.exp(min(math.log(excess) / power, 100))


@dataclass
class Timetable:
    """By the clock, the seconds for each node. A round that a time limit cuts short is lost."""

    to_add: float = 0.0
    to_solve: float = 0.0

    def most_nodes(self, size: int) -> float:
        """That the next round may have, when there are so many now."""
        if not self.to_solve:
            return math.inf
        each = _SAFETY * self.to_solve
        return size + (stopping.seconds_left() - each * size) / (each + self.to_add)
