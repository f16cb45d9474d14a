"""One plain query in a few microseconds, so that it can sit in a user's own simulator.

Plain means a dict of ordinary numbers, within the bounds and the grid. For anything else the
methods here give None, and the general path takes over, which has all the errors and warnings.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..common.arrays import Floats
from ..common.errors import ModelError
from ..common.names import by_member, families
from ..modelling.laws import Law
from ..recursion.solved import Solved
from ..stage.model import Stage
from .reports import fixed_actions
from .simulation import Simulator

_NUMBERS = frozenset({float, int, np.float64, np.float32, np.int64, np.int32})
_WORDS = frozenset({str, np.str_})


class Range(NamedTuple):
    """The values of a State that are taken just as they are."""

    name: str
    lower: float
    upper: float
    integer: bool


def plain_ranges(stage: Stage) -> list[Range]:
    return [
        # A periodic State's upper bound stands for its lower one.
        Range(own.name, own.lower, math.nextafter(own.upper, own.lower), own.integer)
        if own.name in stage.turns
        else Range(own.name, own.lower, own.upper, own.integer)
        for own in stage.states
    ]


class _Names:
    def __init__(self, names: Sequence[str]) -> None:
        self._names, self._known = names, frozenset(names)

    def spelled_out(self, given: object) -> dict[str, Any] | None:
        """The dict with a key for each member, if all its keys are known."""
        if type(given) is not dict:
            return None
        if self._known.issuperset(given):
            return given
        if not families(self._names):
            return None
        try:
            return by_member(given, self._names, "name")
        except ModelError:
            return None


class _Outcome(NamedTuple):
    position: int
    values: list[float]
    is_listed: bool


def _nearest(law: Law, given: dict[str, Any]) -> _Outcome | None:
    """As `Law.nearest`. A law with one outcome need not be named."""
    values = [given.get(member) for member in law.members]
    if len(law.outcomes) == 1 and given.keys().isdisjoint(law.members):
        return _Outcome(0, law.outcomes[0].tolist(), True)
    if law.labels is not None:
        [word] = values
        if type(word) not in _WORDS or word not in law.labels:
            return None
        position = law.labels.index(word)
        return _Outcome(position, [float(position)], True)
    numbers = [float(value) for value in values if type(value) in _NUMBERS]  # type: ignore[arg-type]
    if len(numbers) < len(values) or not math.isfinite(sum(numbers)):
        return None
    if len(numbers) == 1:
        position = int(np.abs(law.outcomes - numbers[0]).argmin())
    else:
        position = law.nearest(np.array([numbers]))[0].item()
    return _Outcome(position, numbers, law.outcomes[position].tolist() == numbers)


class Shortcut:
    """For stage t. It keeps little, since there may be thousands."""

    def __init__(self, solved: Solved, simulator: Simulator, t: int) -> None:
        problem = solved.problem
        self.t, self._solved, self._simulator = t, solved, simulator
        self._operator, self._label = problem.operators[t], problem.labels[t]
        self._future, self._previous = solved.future(t), problem.previous[t]
        self._for_actions, stage = solved.future_for_actions(t), self._operator.stage
        self._ranges = _within_the_grid(solved, t)
        members = [member for law in self._previous for member in law.members]
        self._state_names = _Names([*stage.state_names, *members])
        self._noise_names = _Names([m for law in stage.outcomes.seen for m in law.members])
        # The general path refuses to name an outcome that is listed twice.
        self._is_ambiguous = any(len(set(law.keys)) < len(law) for law in self._previous)
        self._decider, self._fixed = simulator.decider(t), fixed_actions(stage)

    def place(self, state: object) -> tuple[list[float], int] | None:
        """The point and the memory."""
        given = self._state_names.spelled_out(state)
        if given is None or self._is_ambiguous:
            return None
        point = []
        for name, lower, upper, integer in self._ranges:
            if type(given.get(name)) not in _NUMBERS:
                return None
            value = float(given[name])
            if not lower <= value <= upper or (integer and not value.is_integer()):
                return None
            point.append(value + 0.0)
        memory = 0
        for law in self._previous:
            outcome = _nearest(law, given)
            if outcome is None or not outcome.is_listed:
                return None
            memory = memory * len(law) + outcome.position
        return point, memory

    def cost(self, point: Sequence[float] | Floats, memory: int) -> float:
        sweep = self._operator.apply(np.array([point]), self._future, self._label)
        return sweep.values.item(memory)

    def policy(self, state: object, noise: object) -> dict[str, float] | None:
        operator, stage = self._operator, self._operator.stage
        place = self.place(state)
        given = self._noise_names.spelled_out({} if noise is None else noise)
        if place is None or given is None or not stage.actions or operator.cases.coupled:
            return None
        signal, seen, is_listed = 0, [], True
        for law in stage.outcomes.seen:
            outcome = _nearest(law, given)
            if outcome is None:
                return None
            signal = signal * len(law) + outcome.position
            seen += outcome.values
            is_listed &= outcome.is_listed
        point, memory = place
        decider, faced = self._decider, self._decider.faced(memory, signal)
        if not (is_listed and faced.is_possible):
            if (wider := self._simulator.ready_for(self.t, faced, seen)) is None:
                return None
            decider = wider
        values = decider.act_once(point, faced, seen, self._for_actions, self._label)
        if values is None:
            return None
        actions = {
            action.name: round(value) if action.integer else value
            for action, value in zip(stage.actions, values, strict=True)
        }
        if self._fixed or len(actions) != len(stage.action_names):
            actions |= self._fixed
            return {name: actions[name] for name in stage.action_names}
        return actions


def _within_the_grid(solved: Solved, t: int) -> list[Range]:
    ranges = plain_ranges(solved.written[t])
    if solved.has_passes and not solved.start:
        return ranges  # nodes that were refined restrict nothing
    ends = zip(ranges, *solved.box(t).tolist(), strict=True)
    return [
        Range(own.name, max(own.lower, lower), min(own.upper, upper), own.integer)
        for own, lower, upper in ends
    ]
