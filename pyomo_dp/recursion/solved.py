"""What a recursion leaves behind, in costs and by position; `Solution` gives it names and signs."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..algebra.digest import digest
from ..backends.base import Tally
from ..backends.futures import Cuts, NodeValues
from ..common.arrays import Floats, Mask
from ..execution.run import Run
from ..grids import Grid, Nodes, Scatter, asked_grid, rounding
from ..modelling.laws import Law
from ..stage.classify import CONTROL_AFFINE, Classification
from ..stage.identity import array_digest
from ..stage.model import Stage
from .bellman import Extra, Sweep
from .bounds.cuts import lower_bounds, tangents
from .entries import QueryProbes
from .problem import Problem
from .reach import check_within, states_at
from .start import Start, bounds_of
from .terminal import Terminal, box_walls


class Average(NamedTuple):
    """The gain per stage, and how far off it may be. Where actions tie, `leanings` are added to
    each stage's values to choose them, so that the policy puts nothing off for ever."""

    gain: float
    error: float
    leanings: list[Floats] | None


class Pass(NamedTuple):
    """Where the bounds stood after one pass of a refinement or of cuts. `gap` is relative."""

    seconds: float
    lower: float
    upper: float
    gap: float
    nodes: float


@dataclass(eq=False)
class Solved:
    """`tables` has an entry per stage, and one more for the terminal values if there are any."""

    problem: Problem
    tables: list[NodeValues]
    tally: Tally = field(default_factory=Tally)
    seconds: float = 0.0
    cuts: list[Cuts] | None = None
    # How far the values of an endless problem may be from their fixed point.
    distance: float = 0.0
    # A row for each Pass.
    history: Floats = field(default_factory=lambda: np.empty((0, len(Pass._fields))))
    notes: list[str] = field(default_factory=list)
    interrupted: bool = False
    # Given if the grids cover only what it can reach.
    start: Start | None = None
    # Given if the horizon is endless with no discount. The tables then hold biases.
    average: Average | None = None

    @property
    def has_passes(self) -> bool:
        """Whether it comes of a refinement or of cuts, and not of fixed grids."""
        return len(self.history) > 0

    @property
    def last_pass(self) -> Pass:
        return Pass._make(self.history[-1].tolist())

    @property
    def gap(self) -> float | None:
        """The relative gap that is certified."""
        return self.last_pass.gap if self.has_passes else None

    @property
    def written(self) -> tuple[Stage, ...]:
        """The stages as the user wrote them, without bounds that a start's reach stands in for."""
        return self.start.written if self.start else self.problem.stages

    @property
    def on_nodes(self) -> Solved:
        """With its values from the tables."""
        return self

    def future(self, t: int) -> NodeValues:
        """The next values from which stage t gets its own."""
        tables = self._less_the_gain if self.average else self.tables
        return tables[self.problem.after(t)]

    def future_for_actions(self, t: int) -> NodeValues:
        if self.average and self.average.leanings:
            return self._leaning[self.problem.after(t)]
        return self.future(t)

    @cached_property
    def _less_the_gain(self) -> list[NodeValues]:
        assert self.average
        return [NodeValues(own.nodes, own.values - self.average.gain) for own in self.tables]

    @cached_property
    def _leaning(self) -> list[NodeValues]:
        assert self.average and self.average.leanings
        pairs = zip(self._less_the_gain, self.average.leanings, strict=True)
        return [NodeValues(own.nodes, own.values + leaning) for own, leaning in pairs]

    def sweep(self, t: int, states: Floats, extra: Extra = Extra.NOTHING) -> Sweep:
        problem = self.problem
        return Run().sweep(
            problem.operators[t], Scatter(states), self.future(t), problem.labels[t], extra
        )

    def lower_cuts(self, run: Run | None = None) -> list[Cuts]:
        if self.cuts is None:
            self.cuts = lower_bounds(self.problem, self.tables, run or Run())
        return self.cuts

    def first_cuts(self, states: Floats) -> Cuts:
        """Those of the first stage, for use at these states."""
        if self.average is None:
            return self.lower_cuts()[0]
        # A true bias has no bounds, so the one that was computed is taken as given.
        return tangents(self.problem, 0, self.tables[0].nodes.points(), self.future(0), Run())

    def lower(self, t: int, states: Floats) -> Floats:
        """(states, memories): lower bounds on a linear-convex problem's optimum."""
        problem = self.problem
        cuts = None if self.average else self.lower_cuts()[problem.after(t)]
        if cuts is None or not all(map(len, cuts.planes)):
            return np.full((len(states), len(self.tables[t].values)), -np.inf)
        return problem.convex_operators[t].apply(states, cuts, problem.labels[t]).values

    def box(self, t: int) -> Floats:
        """(2, states): the range of table t."""
        return np.array([self.tables[t].nodes.lower, self.tables[t].nodes.upper])

    def covers(self, t: int, states: Floats) -> Mask:
        """(states, axes): which coordinates are within the range of table t, up to rounding."""
        lower, upper = self.box(t)
        noise = rounding(lower, upper)
        return (lower - noise <= states) & (states <= upper + noise)

    def within_reach(self, t: int, states: Floats) -> Floats:
        """The states, which are refused if the grids are a start's, and do not cover them."""
        if self.start is None:
            return states
        check_within(self.problem, t, self.box(t), states)
        return states.clip(*self.box(t))

    def may_miss_entries(self, t: int) -> bool:
        """Whether stage t might look up a missing entry at a state that the solve did not check."""
        return t in self._probes.times and not self.has_every_state(t)

    def check_entries(self, t: int, states: Floats) -> None:
        if len(states) and self.may_miss_entries(t):
            ahead = self.tables[self.problem.after(t)].nodes
            self._probes.check(t, states, asked_grid(ahead) or ahead)

    @cached_property
    def _probes(self) -> QueryProbes:
        return QueryProbes(self.problem)

    def has_every_state(self, t: int) -> bool:
        """Whether the states are integer, and table t has a node for each that can come up."""
        nodes, states = self.tables[t].nodes, states_at(self.problem, t)
        if not isinstance(nodes, Grid) or not all(state.integer for state in states):
            return False
        lower, upper = (nodes.lower, nodes.upper) if self.start else bounds_of(states)
        return bool((upper - lower + 1 == nodes.shape).all())

    def is_exact(self) -> bool:
        """Whether nothing was approximated: every state is a node, and every optimum proven."""
        problem = self.problem
        whole = all(map(self.has_every_state, range(len(self.tables))))
        proven = self.tally.gap == 0 and not any(op.route.is_search for op in problem.operators)
        exact_end = problem.terminal is None or problem.terminal.is_exact()
        return (
            problem.method == "local"
            and whole
            and proven
            and exact_end
            and not any(problem.actions)
        )


class TerminalSolution(Terminal):
    """An earlier solution's first-stage value, as a later problem's terminal cost."""

    def __init__(self, solved: Solved, names: tuple[str, ...]) -> None:
        self.solved = solved
        first = solved.problem.stages[0]
        self.remembered: tuple[Law, ...] = first.outcomes.markov
        self._order = [names.index(name) for name in first.state_names]
        self._lower, self._upper = bounds_of(first.states)

    def values(self, states: Floats) -> Floats:
        states = states[:, self._order]
        inside = ((states >= self._lower) & (states <= self._upper)).all(axis=1)
        values = np.full((len(self.solved.tables[0].values), len(states)), np.inf)
        if inside.any():
            self.solved.check_entries(0, states[inside])
            values[:, inside] = self.solved.sweep(0, states[inside]).values.T
        return values

    def cuts(self, states: Floats) -> Cuts:
        from_first, count = self.solved.first_cuts(states[:, self._order]), len(self._order)
        box = box_walls(self._lower, self._upper)
        columns = [*np.argsort(self._order), count]
        planes = tuple(own[:, columns] for own in from_first.planes)
        return Cuts(planes, tuple(np.vstack([own, box])[:, columns] for own in from_first.walls))

    def covers(self, box: Floats) -> bool:
        """Whether it has a value all over the box, which after a start it may not."""
        return self.solved.start is None or bool(self.solved.covers(0, box[:, self._order]).all())

    def landmarks(self) -> Floats | None:
        return self.solved.tables[0].nodes.points()[:, np.argsort(self._order)]

    def classification(self) -> Classification:
        found = self.solved.problem.classification
        if self.solved.problem.is_convex:
            return found
        return Classification(CONTROL_AFFINE, f"the terminal Solution is {found}")

    def fingerprint(self) -> str:
        # The nodes on the edge follow from the rest, up to a solver's rounding.
        nodes = [asked_grid(table.nodes) or table.nodes for table in self.solved.tables]
        return digest((self.solved.problem.identity(), list(map(nodes_digest, nodes))))

    def is_exact(self) -> bool:
        return self.solved.is_exact() and self.solved.distance == 0


def nodes_digest(nodes: Nodes) -> str:
    arrays = nodes.axes if isinstance(nodes, Grid) else (nodes.points(),)
    return digest([array_digest(own) for own in arrays])
