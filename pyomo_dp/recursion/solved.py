"""What a recursion leaves behind, in costs and by position; `Solution` gives it names and signs."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ..algebra.digest import digest
from ..backends.base import Tally
from ..backends.futures import Cuts, NodeValues
from ..common.arrays import Floats
from ..execution.run import Run
from ..grids import Grid, Scatter
from ..modelling.laws import Law
from ..stage.classify import CONTROL_AFFINE, Classification
from ..stage.identity import array_digest
from .bellman import Extra, Sweep
from .bounds.cuts import lower_bounds
from .problem import Problem
from .terminal import Terminal, box_walls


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
    # Seconds, lower and upper bound, relative gap and nodes, after each pass of a refinement.
    history: Floats = field(default_factory=lambda: np.empty((0, 5)))
    notes: list[str] = field(default_factory=list)
    interrupted: bool = False

    def future(self, t: int) -> NodeValues:
        return self.tables[self.problem.after(t)]

    def sweep(self, t: int, states: Floats, extra: Extra = Extra.NOTHING) -> Sweep:
        problem = self.problem
        return Run().sweep(
            problem.operators[t], Scatter(states), self.future(t), problem.labels[t], extra
        )

    def lower_cuts(self, run: Run | None = None) -> list[Cuts]:
        if self.cuts is None:
            self.cuts = lower_bounds(self.problem, self.tables, run or Run())
        return self.cuts

    def lower(self, t: int, states: Floats) -> Floats:
        """(states, memories): lower bounds on a linear-convex problem's optimum."""
        problem, cuts = self.problem, self.lower_cuts()[self.problem.after(t)]
        if not all(map(len, cuts.planes)):
            return np.full((len(states), len(self.tables[t].values)), -np.inf)
        return problem.convex_operators[t].apply(states, cuts, problem.labels[t]).values

    def is_exact(self) -> bool:
        """Whether nothing was approximated: every state is a node, and every optimum proven."""
        problem = self.problem
        whole = all(
            isinstance(table.nodes, Grid)
            and state.integer
            and len(axis) == state.upper - state.lower + 1
            for t, table in enumerate(self.tables)
            for state, axis in zip(
                problem.stages[min(t, len(problem) - 1)].states,
                getattr(table.nodes, "axes", ()),
                strict=False,
            )
        )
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
        self._lower, self._upper = np.array([state.bounds for state in first.states]).T

    def values(self, states: Floats) -> Floats:
        states = states[:, self._order]
        inside = ((states >= self._lower) & (states <= self._upper)).all(axis=1)
        values = np.full((len(self.solved.tables[0].values), len(states)), np.inf)
        if inside.any():
            values[:, inside] = self.solved.sweep(0, states[inside]).values.T
        return values

    def cuts(self, states: Floats) -> Cuts:
        from_first, count = self.solved.lower_cuts()[0], len(self._order)
        box = box_walls(self._lower, self._upper)
        columns = [*np.argsort(self._order), count]
        planes = tuple(own[:, columns] for own in from_first.planes)
        return Cuts(planes, tuple(np.vstack([own, box])[:, columns] for own in from_first.walls))

    def landmarks(self) -> Floats | None:
        return self.solved.tables[0].nodes.points()[:, np.argsort(self._order)]

    def classification(self) -> Classification:
        found = self.solved.problem.classification
        if self.solved.problem.is_convex:
            return found
        return Classification(CONTROL_AFFINE, f"the terminal Solution is {found}")

    def fingerprint(self) -> str:
        return digest(
            (self.solved.problem.identity(), [nodes_digest(t.nodes) for t in self.solved.tables])
        )

    def is_exact(self) -> bool:
        return self.solved.is_exact() and self.solved.distance == 0


def nodes_digest(nodes: Grid | Scatter) -> str:
    return digest(
        [array_digest(axis) for axis in (nodes.axes if isinstance(nodes, Grid) else [nodes.rows])]
    )
