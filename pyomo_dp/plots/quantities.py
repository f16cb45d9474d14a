"""What can be shown over the states, solved for a batch of them at a time."""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..common.arrays import Floats
from ..common.errors import unknown_name
from ..common.names import by_member
from ..modelling.laws import Law
from ..solution.decide import actions_ignore_memory
from ..solution.infeasibility import warn_if_any_doubtful
from ..solution.reports import fixed_actions, shown_actions
from ..solution.sensitivity import slopes
from ..solution.situations import Situations, observed
from ..solution.solution import Named, Solution
from ..stage.query import read_state

Pairs = tuple[tuple[str, float | str], ...]


@dataclass(frozen=True, eq=False)
class Setting:
    """One way to settle the noise that the user left open. It gets a line of its own."""

    previous: Pairs
    memory: int
    noise: Pairs = ()

    @property
    def key(self) -> Pairs:
        return (*((f"previous {name}", value) for name, value in self.previous), *self.noise)

    @property
    def as_arguments(self) -> str:
        parts = {"state": self.previous, "noise": self.noise}
        return " and ".join(f"{name}={dict(pairs)}" for name, pairs in parts.items() if pairs)


class Quantity(ABC):
    def __init__(self, solution: Solution, label: str) -> None:
        self.solution, self.solved, self.problem = solution, solution._solved, solution._problem
        self.label, self._has_warned = label, False

    def settings(self, t: int, state: Named) -> list[Setting]:
        """One for each previous Markov outcome that `state` does not name."""
        choices = [
            [_pairs(law, outcome) for outcome in range(len(law))]
            for law in self.problem.previous[t]
            if len(law) > 1 and state.keys().isdisjoint(law.members)
        ]
        return [
            Setting(previous, self._memory(t, {**state, **dict(previous)}))
            for previous in (sum(parts, ()) for parts in itertools.product(*choices))
        ]

    def given(self, t: int) -> Mapping[str, Any]:
        """What the user has settled besides the state, for the title."""
        return {}

    def is_whole(self, t: int) -> bool:
        """Whether it takes only whole numbers, and so moves in steps."""
        return False

    @abstractmethod
    def at(self, t: int, states: Floats, settings: Sequence[Setting]) -> Floats:
        """(settings, states), in the user's sense: infinite if infeasible, NaN if undefined."""

    def _memory(self, t: int, state: Named) -> int:
        if start := self.solved.start:
            # The state may be beyond this stage's reach, and within another's.
            _, memory = read_state(start.written[t], self.problem.previous[t], state)
            return memory
        return self.solution._locate(state, self.problem.labels[t]).memory

    def _costs(self, t: int, states: Floats, settings: Sequence[Setting]) -> Floats:
        values, memories = (
            self.solved.sweep(t, states).values,
            [setting.memory for setting in settings],
        )
        if not self._has_warned:
            shown = np.where(np.isin(np.arange(values.shape[1]), memories), values, 0)
            self._has_warned = warn_if_any_doubtful(self.solved, t, states, shown)
        return values.T[memories]


class Value(Quantity):
    def __init__(self, solution: Solution) -> None:
        super().__init__(solution, "value" + _caveat(solution))

    def at(self, t: int, states: Floats, settings: Sequence[Setting]) -> Floats:
        return self.problem.sense * self._costs(t, states, settings) + 0.0


class Feasibility(Quantity):
    def __init__(self, solution: Solution) -> None:
        super().__init__(solution, "feasible")

    def at(self, t: int, states: Floats, settings: Sequence[Setting]) -> Floats:
        return np.where(np.isinf(self._costs(t, states, settings)), np.inf, 1.0)


class Marginal(Quantity):
    def __init__(self, solution: Solution, name: str) -> None:
        if name not in solution.states:
            raise unknown_name("State", getattr(name, "name", name), solution.states)
        super().__init__(solution, f"marginal value of {name}" + _caveat(solution))
        self._axis = solution.states.index(name)

    def at(self, t: int, states: Floats, settings: Sequence[Setting]) -> Floats:
        solved = self.solution._for_slopes
        found = np.array([slopes(solved, t, states, own.memory)[:, self._axis] for own in settings])
        # A lone feasible state has no slope either, and must not be shown as infeasible.
        if np.isnan(found).any():
            found[np.isinf(self._costs(t, states, settings))] = np.inf
        return self.problem.sense * found + 0.0


class Action(Quantity):
    def __init__(self, solution: Solution, name: str, noise: Named | None) -> None:
        super().__init__(solution, name)
        self._name, self._noise = name, {} if noise is None else noise

    def given(self, t: int) -> Mapping[str, Any]:
        return by_member(self._noise, self.problem.stages[t].outcomes.members, "Noise")

    def is_whole(self, t: int) -> bool:
        return any(v.integer and v.name == self._name for v in self.problem.stages[t].actions)

    def settings(self, t: int, state: Named) -> list[Setting]:
        """One for each observed outcome too, unless `noise` names it."""
        stage, outcomes = self.problem.stages[t], self.problem.stages[t].outcomes
        if not isinstance(self._name, str) or self._name not in stage.action_names:
            raise unknown_name(
                "action", getattr(self._name, "name", self._name), stage.action_names
            )
        named = self.given(t).keys()
        laws = [law for law in outcomes.laws if law.observed and named.isdisjoint(law.members)]
        forgets = actions_ignore_memory(self.problem.operators[t])
        found: dict[Pairs, Setting] = {}
        for before in super().settings(t, state):
            possible = outcomes.index[outcomes.probabilities[before.memory] > 0]
            for row in np.unique(possible[:, [outcomes.position[w.name] for w in laws]], axis=0):
                noise = sum(map(_pairs, laws, row), ())
                setting = Setting(() if forgets else before.previous, before.memory, noise)
                found.setdefault(setting.key, setting)
        return list(found.values())

    def at(self, t: int, states: Floats, settings: Sequence[Setting]) -> Floats:
        stage = self.problem.stages[t]
        if not stage.actions:
            fixed = fixed_actions(stage)[self._name]
            return np.where(np.isinf(self._costs(t, states, settings)), np.inf, fixed)
        found = np.array(
            [self._chosen(t, self._situations(t, states, setting)) for setting in settings]
        )
        if np.isinf(found).any():
            self._costs(t, states[np.isinf(found).any(axis=0)], settings)  # for its warning
        return found

    def _situations(self, t: int, states: Floats, setting: Setting) -> Situations:
        noise = {**self.given(t), **dict(setting.noise)}
        one = observed(self.problem.stages[t], states[0], setting.memory, noise)
        return replace(one[np.zeros(len(states), np.int64)], states=states)

    def _chosen(self, t: int, found: Situations) -> Floats:
        stage = self.problem.stages[t]
        actions = shown_actions(stage, self.solution._simulator.act(t, found))
        chosen = actions[:, stage.action_names.index(self._name)]
        return np.where(np.isnan(chosen), np.inf, chosen)


def _pairs(law: Law, outcome: int) -> Pairs:
    return tuple(zip(law.members, law.shown(law.outcomes[outcome]).tolist(), strict=True))


def _caveat(solution: Solution) -> str:
    misleading = solution.method == "convex" and not solution._problem.is_convex
    return " (no estimate of the optimum)" if misleading else ""
