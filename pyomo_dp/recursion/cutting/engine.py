"""Raise the cuts where their own policy goes (Pereira and Pinto's method).

A pass follows a few paths forward from the start, and then goes back over the states that they
met, giving each a cut or a wall. Every cut is true when it is made, so the work can stop anywhere.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...backends.futures import Cuts
from ...common.arrays import Floats, Ints, Mask
from ...common.distinct import distinct_rows
from ...execution.run import Run
from ...numerics.sizes import LEAST_MOVE
from ..bounds.cuts import STEEPEST, with_slopes
from ..bounds.walls import floors, more_walls, own_bounds
from ..failures import InfeasibleStart
from ..problem import Problem
from ..reach import states_at
from ..start import bounds_of
from ..terminal import planes_through
from .collection import Collection
from .paths import OneLeaf, draw, next_states
from .stall import Progress, has_stalled

# A pass has this share of all the paths so far, so that few of its cuts repeat each other; and at
# least as many as take about this long for each stage, which is the cost of the calls around them.
_SHARE_OF_THE_PATHS, _SECONDS_PER_STEP, _MOST_PATHS = 0.04, 3.5e-3, 200
# Steps towards the middle, from a state on an edge where the value has no usable tangent.
_STEPS_INSIDE = np.array([1, 1e-1, 1e-2, 1e-4, 1e-6])
_SOLVER_SLIP = 1e-7  # the step that brings back a path that overshot a wall by rounding
_OF_THE_RESOLUTION = 1e-2
_TILT = 1e-5  # of the values, across the states: well above the solvers' tolerances
_FIRST_CYCLES = 4  # of an endless path; twice as many are allowed in each pass as in the last
_SMALL_DISCOUNT = 0.1  # which every endless path reaches


class Visit(NamedTuple):
    """The paths that reached stage t, and the discount from the start to there."""

    t: int
    states: Floats
    memories: Ints
    discount: float


class CuttingPlanes:
    """`cuts` has an entry for each stage, and one more for the terminal term if there is one. Until
    `begin` has ended, some have no planes. `bound` is the start's, as of the last `measure`."""

    def __init__(self, problem: Problem, run: Run, start: tuple[Floats, int]) -> None:
        self.problem, self.run, self.start = problem, run, start
        self.bound, self.resolution = -math.inf, 0.0
        self.record: list[Progress] = []
        self._now = Progress(-math.inf)
        self._generator = np.random.default_rng(0)
        self._boxes = [bounds_of(states_at(problem, t)) for t in range(problem.table_count)]
        self.adopt([self._without_planes(t) for t in range(len(self._boxes))])
        self._sizes = np.zeros(len(self._boxes))
        self._steppers = {operator: OneLeaf(operator) for operator in problem.operators}

    @property
    def cuts(self) -> list[Cuts]:
        return [own.cuts for own in self._collections]

    def states(self, t: int) -> Floats:
        """Those at which stage t's cuts were made."""
        return self._collections[t].states

    def begin(self) -> None:
        """Give every stage a first cut."""
        if self.problem.endless:
            self._lay_floors()
        for t in reversed(range(len(self._boxes))):
            self.cut(t, np.clip(self.start[0], *self._boxes[t])[None])
        self._note_progress()

    def adopt(self, cuts: Sequence[Cuts], states: Sequence[Floats] = ()) -> None:
        """Hold these cuts in place of its own. Without their `states`, they are never dropped."""
        # The bound rests on the second stage's cuts, and so never falls if all of those are kept.
        second = None if self.problem.endless else 1
        self._collections = [
            Collection(own, states[t] if states else None, keeps_all=t == second)
            for t, own in enumerate(cuts)
        ]

    def resume(
        self, cuts: Sequence[Cuts], states: Sequence[Floats] = (), record: Floats | None = None
    ) -> None:
        """In place of `begin`."""
        self.adopt(cuts, states)
        if record is not None and len(record):
            self.record = list(map(Progress._make, record.tolist()))
            self._now, self._generator = self.record[-1], np.random.default_rng(len(record))
        self._note_progress()

    def improve(self) -> list[Visit]:
        """One pass."""
        visits = self.forward(paths := self._paths(_SHARE_OF_THE_PATHS))
        slack = self._backward(visits)
        self._now = self._now._replace(paths=self._now.paths + paths, slack=self._now.slack + slack)
        self._note_progress()
        return visits

    def try_ties(self) -> bool:
        """A small pass, whose paths choose at random among the actions that the cuts rate alike.
        Returns whether one of those was worse than it seemed. It is left out of the `record`."""
        before, paths = self._now, self._paths(0)
        slack = self._backward(self.forward(paths, tilts=True))
        has_met_a_wall, self._now = self._now.walls > before.walls, before
        return has_met_a_wall or slack / paths > _TILT * self._scale

    def _backward(self, visits: list[Visit]) -> float:
        """Cut at the states of the paths. Returns their slack."""
        slack = 0.0
        for t, states, memories, discount in reversed(visits[1:]):
            first, which = distinct_rows(states)
            slack += discount * self.cut(t, states[first])[which, memories].sum()
        return slack

    @property
    def _scale(self) -> float:
        """Of the values, even if they are all zero."""
        return max(float(self._sizes.max()), self.resolution / LEAST_MOVE)

    def has_stalled(self, is_timed: bool = False) -> bool:
        size = float(self._sizes.max())
        return has_stalled(self.record, size, self.resolution, self._rarest_path, is_timed)

    @cached_property
    def _rarest_path(self) -> float:
        if self.problem.endless:
            return 0.0
        chances = (operator.leaf_chances for operator in self.problem.operators)
        return math.prod(float(own[own > 0].min()) for own in chances)

    def measure(self) -> float:
        """Bring `bound` up to date, and cut at the start. Raises InfeasibleStart."""
        state, memory = self.start
        values, _ = self._cut_stage(0, state[None])
        if values[0, memory] == math.inf:
            raise InfeasibleStart(self.cuts, self.start)
        self.bound = float(values[0, memory])
        return self.bound

    def forward(self, paths: int, tilts: bool = False) -> list[Visit]:
        """Follow the policy from the start. A path ends at a state where it is infeasible."""
        problem, (state, memory) = self.problem, self.start
        visits = [Visit(0, np.tile(state, (paths, 1)), np.full(paths, memory), 1.0)]
        for _ in range(self._length()):
            t, states, memories, discount = visits[-1]
            operator, after = problem.operators[t], problem.after(t)
            leaves = draw(operator.leaf_chances[memories], self._generator)
            future = self._tilted(t, states) if tilts else self._future(t)
            ahead = self._step(t, states, leaves, future)
            if len(rows := np.flatnonzero(np.isnan(ahead[:, 0]))):
                inside = states[rows] + _SOLVER_SLIP * (self.middle(t) - states[rows])
                ahead[rows] = self._step(t, inside, leaves[rows], future)
            if not (alive := ~np.isnan(ahead[:, 0])).any():
                break
            states = np.clip(ahead[alive], *self._boxes[after])
            memories = operator.leaf_tables[leaves[alive]]
            visits.append(Visit(after, states, memories, discount * problem.discounts[t]))
        return visits

    def cut(self, t: int, states: Floats) -> Floats:
        """Cut stage t at these states. Returns how far that raised each, (states, memories)."""
        if t < len(self.problem):
            return self._cut_stage(t, states)[1]
        assert self.problem.terminal
        return self._cut_terminal(states)

    def _cut_stage(self, t: int, states: Floats) -> tuple[Floats, Floats]:
        """The values at the states, and the gains."""
        problem, collection = self.problem, self._collections[t]
        operator, label, future = problem.operators[t], problem.labels[t], self._future(t)
        values, planes = self._tangents(t, states)
        gains = collection.add(states, planes, _OF_THE_RESOLUTION * self.resolution)
        lacking = np.isnan(planes[..., -1])
        if (infeasible := np.isinf(values)).any():
            known, asked = collection.cuts.walls, states[infeasible.any(axis=1)]
            walls = more_walls(operator, asked, future, known, self.run, label)
            if collection.add_walls(walls):
                self._now = self._now._replace(walls=self._now.walls + 1)
                lacking &= ~np.column_stack([_shut_out(own, states) for own in walls])
        if lacking.any():
            edges = states[lacking.any(axis=1)]
            inside = edges + _STEPS_INSIDE[:, None, None] * (self.middle(t) - edges)
            inside = inside.reshape(-1, states.shape[1])
            collection.add(inside, self._tangents(t, inside)[1])
        if not all(map(len, collection.cuts.planes)):
            lowest = np.nan_to_num(floors(operator, states[0], future, label), posinf=0)
            collection.add(states[:1], _level(lowest, states.shape[1])[None])
        return values, np.where(np.isfinite(gains), gains, 0)

    def _tangents(self, t: int, states: Floats) -> tuple[Floats, Floats]:
        """The values, and the planes as a Collection takes them."""
        operator, count = self.problem.operators[t], len(states)
        sweep = with_slopes(operator, states, self._future(t), self.run, self.problem.labels[t])
        self._now = self._now._replace(work=self._now.work + count * operator.effort)
        self.resolution, values = sweep.tally.resolution, sweep.values
        finite, memories = np.isfinite(values), values.shape[1]
        self._sizes[t] = size = np.abs(values[finite]).max(initial=0)
        planes = planes_through(
            states.repeat(memories, axis=0), values.ravel(), sweep.slopes.reshape(values.size, -1)
        ).reshape(count, memories, -1)
        rises = np.abs(sweep.slopes) @ self._extent(t, states)
        planes[~(finite & (rises <= STEEPEST * (size + self.resolution / LEAST_MOVE)))] = np.nan
        return values, planes

    def _cut_terminal(self, states: Floats) -> Floats:
        collection, terminal = self._collections[-1], self.problem.terminal
        assert terminal
        found = terminal.cuts(states)
        planes = np.full((len(states), len(found.planes), states.shape[1] + 1), np.nan)
        for memory in range(len(found.planes)):
            if found.size(memory):
                planes[:, memory] = found.points[found.highest(memory, states)]
        pairs = zip(collection.cuts.walls, found.walls, strict=True)
        walls = tuple(np.unique(np.vstack(pair), axis=0) for pair in pairs)
        if collection.add_walls(walls):
            self._now = self._now._replace(walls=self._now.walls + 1)
        gains = collection.add(states, planes)
        return np.where(np.isfinite(gains), gains, 0)

    def _step(self, t: int, states: Floats, leaves: Ints, future: Cuts) -> Floats:
        stepper, label = self._steppers[self.problem.operators[t]], self.problem.labels[t]
        return next_states(stepper, states, leaves, future, self.run, label)

    def _tilted(self, t: int, states: Floats) -> Cuts:
        """Stage t's future, with a slight slope added at random."""
        future, after = self._future(t), self.problem.after(t)
        extent = self._extent(after, np.vstack([states, self.states(after)]))
        rises = _TILT * self._scale * self._generator.normal(size=len(extent))
        slope = rises / np.where(extent, extent, np.inf)
        return replace(future, planes=tuple(own + np.append(slope, 0) for own in future.planes))

    def _extent(self, t: int, states: Floats) -> Floats:
        """A range may be a formality, and then the states themselves tell the scale."""
        return np.minimum(np.ptp(self._boxes[t], axis=0), np.abs(states).max(axis=0))

    def _future(self, t: int) -> Cuts:
        after = self.problem.after(t)
        return self._collections[after].cuts.of_stage(after)

    def middle(self, t: int) -> Floats:
        """A state that is likely to be well inside the feasible ones."""
        known, (lower, upper) = self.states(t), self._boxes[t]
        if not len(known):
            return (lower + upper) / 2
        mean = known.mean(axis=0)
        return np.where((mean > lower) & (mean < upper), mean, (lower + upper) / 2)

    def _note_progress(self) -> None:
        bound = self.measure()
        self._now = self._now._replace(bound=bound)
        self.record.append(self._now)

    def _paths(self, share: float) -> int:
        effort = np.mean([operator.effort for operator in self._steppers])
        paths = max(share * self._now.paths, _SECONDS_PER_STEP / effort)
        return max(math.ceil(min(paths, _MOST_PATHS)), self.run.pool.size)

    def _length(self) -> int:
        """Of the next paths. An endless one goes on until its discount is small, and now and then
        until it is very small."""
        problem = self.problem
        if not problem.endless:
            return len(problem)
        wanted = problem.periods_until(_SMALL_DISCOUNT * (1 - self._generator.random()) ** 2, 0)
        return min(wanted, len(problem) * _FIRST_CYCLES * 2 ** min(len(self.record), 30))

    def _without_planes(self, t: int) -> Cuts:
        problem, nothing = self.problem, np.empty((0, len(self.start[0]) + 1))
        if t < len(problem):
            memories, walls = len(problem.operators[t].cases.mix), own_bounds(problem, t)
        else:
            assert problem.terminal
            memories, walls = len(problem.terminal.values(self._boxes[t][:1])), nothing
        return Cuts((nothing,) * memories, (walls,) * memories)

    def _lay_floors(self) -> None:
        """No stage costs less than at its best state, so no value is below the sum of those."""
        problem, state, least = self.problem, self.start[0], []
        for t, operator in enumerate(problem.operators):
            free = self._future(t).level(with_walls=True)
            lowest = floors(operator, state, free, problem.labels[t]).min()
            least.append(lowest if np.isfinite(lowest) else 0.0)
        weights = np.cumprod([1, *problem.discounts[:-1]])
        floor = weights @ least / (1 - problem.cycle_discount)
        for t in reversed(range(len(problem))):
            floor = least[t] + problem.discounts[t] * floor
            memories = len(self._collections[t].cuts.planes)
            planes = _level(np.full(memories, floor), len(state))
            self._collections[t].add(np.clip(state, *self._boxes[t])[None], planes[None])


def _level(heights: Floats, axes: int) -> Floats:
    return np.column_stack([np.zeros((len(heights), axes)), heights])


def _shut_out(walls: Floats, states: Floats) -> Mask:
    return (states @ walls[:, :-1].T + walls[:, -1]).max(axis=1, initial=0) > 0
