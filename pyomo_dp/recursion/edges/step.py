"""What decides whether the states of one table are feasible."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ...backends.futures import NodeValues
from ...common.arrays import Floats, Ints, Mask
from ...common.errors import SolverError, TimeLimitError, UnboundedError
from ...execution.run import Run
from ...grids import Nodes, Scatter
from ...modelling.laws import Law
from ...stage.family import Template
from ...stage.model import Stage
from ..problem import Problem
from ..programs import anywhere
from ..solved import TerminalSolution
from ..terminal import TerminalTerm

# From states, a row each, to their values: (states, memories).
ValueFunction = Callable[[Floats], Floats]

_PARTS_AFTER_A_FAILURE = 16
_TERM_EFFORT = 1e-7  # seconds to evaluate a terminal term at one state


@dataclass(frozen=True, eq=False)
class Step:
    """A stage and the table after it. A terminal term is a stage that decides nothing.

    `effort` is a guess at the seconds that `values` takes per state. `is_compiled` says that it
    seldom calls a solver, and `enumerates` that it only tries actions. `template` is the stage
    whose programs it shares, if any, and its `data`.
    """

    stage: Stage
    remembered: tuple[Law, ...]
    future: NodeValues
    label: Hashable
    values: ValueFunction
    effort: float
    enumerates: bool
    method: str = "convex"
    actions: Mapping[str, Floats] = field(default_factory=dict)
    is_compiled: bool = True
    template: Template | None = None

    @cached_property
    def memory_groups(self) -> list[Ints]:
        """Memories after which the same outcomes are possible have the same feasible states."""
        possible = self.stage.outcomes.probabilities > 0
        if possible.all():
            return [np.arange(len(possible))]
        _, group = np.unique(possible, axis=0, return_inverse=True)
        return [np.flatnonzero(group == number) for number in range(group.max() + 1)]

    def tolerant_values(self, states: Floats) -> Floats:
        """On the edge a program has no interior. If that defeats the solver at a state that the
        user never asked for, the state is passed over."""
        memories = len(self.stage.outcomes.probabilities)
        if not len(states):
            return np.empty((0, memories))
        try:
            return self.values(states)
        except (TimeLimitError, UnboundedError):
            raise
        except SolverError:
            if len(states) == 1:
                return np.full((1, memories), np.inf)
        parts = np.array_split(states, min(len(states), _PARTS_AFTER_A_FAILURE))
        return np.vstack([self.tolerant_values(part) for part in parts])


def stage_step(problem: Problem, t: int, future: NodeValues, run: Run) -> Step:
    operator, label = problem.operators[t], problem.labels[t]
    route = operator.route

    def values(states: Floats) -> Floats:
        return run.sweep(operator, Scatter(states), future, label).values

    is_compiled = route.suits_threads and not route.is_search
    shared = operator.programs.stage
    return Step(
        operator.stage,
        operator.remembered,
        future,
        label,
        values,
        operator.effort,
        enumerates=is_compiled and not route.may_compile,
        method=problem.method,
        actions=route.actions,
        is_compiled=is_compiled,
        template=None if shared is operator.stage else Template(shared, operator.data),
    )


def terminal_step(problem: Problem) -> Step:
    terminal, last = problem.terminal, problem.stages[-1]
    assert terminal

    def values(states: Floats) -> Floats:
        return terminal.values(states).T

    if isinstance(terminal, TerminalSolution):
        earlier = terminal.solved
        first = stage_step(earlier.problem, 0, earlier.future(0), Run())
        by_name = {state.name: state for state in first.stage.states}
        in_order = replace(first.stage, states=tuple(by_name[name] for name in last.state_names))
        return replace(first, stage=in_order, values=values, template=None)
    assert isinstance(terminal, TerminalTerm)
    stage = Stage(last.terminal_states, last.next_states, (), (), (), terminal.cost)
    return Step(stage, (), anywhere(stage, 1), "terminal", values, _TERM_EFFORT, enumerates=True)


def free_where(feasible: Mask, nodes: Nodes) -> NodeValues:
    """A future that only says which nodes are feasible."""
    return NodeValues(nodes, np.ascontiguousarray(np.where(feasible, 0.0, np.inf)))
