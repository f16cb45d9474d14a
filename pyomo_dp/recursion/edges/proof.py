"""Whether an infinite value is the model's, or may be the grid's.

The nodes span only part of the feasible states, so they can prove a state feasible, but not
infeasible. That takes a set which holds them all: the polytopes of the convex conditions, over
the States' whole bounds, stepped back from the end. They are found when first needed.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from weakref import WeakKeyDictionary, proxy

import numpy as np

from ...backends.futures import NodeValues
from ...common.arrays import Floats, Mask
from ...common.errors import SolverError
from ...execution.run import Run
from ...grids import Scatter, rounding
from ...stage.model import Variable
from ..problem import Problem
from ..reach import open_edges, states_at, whole_box
from ..solved import Solved, TerminalSolution
from ..start import bounds_of
from .convex import Region, find_regions
from .lasting import boxes_around, vertex_table
from .step import Step, stage_step, terminal_step
from .variants import Variants

_SURELY_OUTSIDE = 1e-6  # of the States' range; nearer than that, the stage itself must tell
# The sets of an endless problem are shrunk for so many cycles, or seconds by the guessed effort.
_MOST_CYCLES, _SECONDS = 1024, 5.0
_MOST_STATES = 10  # the sets begin from the corners of the box


class Enclosure:
    """Sets that hold every feasible state of each stage."""

    def __init__(self, problem: Problem) -> None:
        # Weakly, or this would keep its own key in _ENCLOSURES alive.
        self._problem: Problem = proxy(problem)
        self._variants = Variants(proof=True)
        self._regions: dict[int, list[Region] | None] = {}
        self._cycles, self._seconds = 0, 0.0
        self._is_final = False

    def is_empty(self, t: int) -> bool:
        return any(not np.isfinite(self._table(t).values).any() for _ in self._ever_tighter(t))

    def excludes(self, t: int, states: Floats, asked: Mask) -> Mask:
        """(states, memories): which of those that are `asked` are proven infeasible."""
        excluded = np.zeros(asked.shape, dtype=bool)
        for _ in self._ever_tighter(t):
            for region in self._regions[t] or ():
                excluded[:, region.memories] |= (region.excess(states) > _SURELY_OUTSIDE)[:, None]
            if (rows := (asked & ~excluded).any(axis=1)).any():
                step = stage_step(self._problem, t, self.future(t), Run())
                try:
                    excluded[rows] |= np.isinf(step.values(states[rows]))
                except SolverError:
                    break
            if not (asked & ~excluded).any():
                break
        return excluded & asked

    def future(self, t: int) -> NodeValues:
        """One for stage t's own method that is free wherever the next state may be feasible."""
        next(self._ever_tighter(t))
        after = self._problem.after(t)
        if self._problem.method == "convex":
            return self._table(after)
        return boxes_around(_rounded_out(self._table(after), states_at(self._problem, after)))

    def _ever_tighter(self, t: int) -> Iterator[None]:
        """Pause whenever the sets from stage t on are ready. Those of an endless problem shrink
        with every cycle, so they are tried again after twice as many."""
        problem = self._problem
        if not problem.endless:
            for later in reversed(range(t, min(self._regions, default=len(problem) + 1))):
                self._step_back(later)
            yield
            return
        if self._cycles:
            yield
        while not self._is_final:
            for _ in range(max(self._cycles, 1)):
                if not self._is_final:
                    self._go_round()
            yield

    def _go_round(self) -> None:
        before = self._table(0)
        for t in reversed(range(len(self._problem))):
            self._step_back(t)
        after = self._table(0)
        self._cycles += 1
        self._seconds += sum(own.effort for found in self._regions.values() for own in found or ())
        is_same = np.array_equal(before.nodes.points(), after.nodes.points())
        self._is_final = is_same or self._cycles >= _MOST_CYCLES or self._seconds > _SECONDS

    def _step_back(self, t: int) -> None:
        lower, upper = bounds_of(states_at(self._problem, t))
        self._regions[t] = find_regions(self._step(t), lower, upper, self._variants, Run())

    def _step(self, t: int) -> Step:
        problem = self._problem
        if t < len(problem):
            return stage_step(problem, t, self._table(problem.after(t)), Run())
        step = terminal_step(problem)
        if isinstance(problem.terminal, TerminalSolution):
            earlier = problem.terminal.solved.problem
            inner = enclosure(earlier)
            for _ in inner._ever_tighter(0):
                step = replace(step, future=inner._table(earlier.after(0)))
        return step

    def _table(self, t: int) -> NodeValues:
        if regions := self._regions.get(t):
            return vertex_table(regions, [region.corners for region in regions])
        problem = self._problem
        stage = problem.stages[t] if t < len(problem) else terminal_step(problem).stage
        box = whole_box(problem, t)
        return NodeValues(box, np.zeros((len(stage.outcomes.probabilities), len(box))))


_ENCLOSURES: WeakKeyDictionary[Problem, Enclosure] = WeakKeyDictionary()


def enclosure(problem: Problem) -> Enclosure:
    if problem not in _ENCLOSURES:
        _ENCLOSURES[problem] = Enclosure(problem)
    return _ENCLOSURES[problem]


def _rounded_out(table: NodeValues, states: tuple[Variable, ...]) -> NodeValues:
    """The nodes with every integer state rounded both ways, and the others widened by rounding."""
    lower, upper = bounds_of(states)
    points, noise = table.nodes.points(), rounding(lower, upper)
    integer = [state.integer for state in states]
    below = np.where(integer, np.floor(points + noise), points - noise)
    above = np.where(integer, np.ceil(points - noise), points + noise)
    both = np.vstack([below, above]).clip(lower, upper)
    return NodeValues(Scatter(both), np.tile(table.values, 2))


def loses_nothing(solved: Solved, t: int) -> bool:
    """Whether the tables after stage t hold every feasible state that it can reach: they have no
    infeasible node, or every state is a node."""
    problem, tables = solved.problem, solved.tables
    for _ in range(len(problem)):
        after = problem.after(t)
        nodes = tables[after].nodes
        if isinstance(nodes, Scatter):
            return False
        if solved.start is None and open_edges(problem, t, whole_box(problem, t), nodes).any():
            return False
        if np.isfinite(tables[after].values).all():
            return True
        if not solved.has_every_state(after):
            return False
        if after == len(problem):
            terminal = problem.terminal
            return not isinstance(terminal, TerminalSolution) or loses_nothing(terminal.solved, 0)
        t = after
    return True


def doubtful(solved: Solved, t: int, states: Floats, values: Floats) -> Mask:
    """Which of the values, (states, memories), are infinite though not proven to be so."""
    infinite = np.isinf(values)
    if not infinite.any() or loses_nothing(solved, t):
        return np.zeros(values.shape, dtype=bool)
    if solved.cuts is not None:
        rows = infinite.any(axis=1)
        infinite[rows] &= solved.lower(t, states[rows]) < np.inf
        if not infinite.any() or states.shape[1] > _MOST_STATES:
            return infinite
    return infinite & ~enclosure(solved.problem).excludes(t, states, infinite)
