"""One stage as plain data. It always minimises; `sense` turns costs into the user's numbers."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..algebra.curvature import Domain
from ..algebra.intervals import Interval, tighten
from ..algebra.term import Term, substitute
from ..common.arrays import Floats
from ..common.errors import readable
from ..modelling.laws import Law
from .outcomes import Outcomes


@dataclass(frozen=True)
class Variable:
    """`family`, `index` and `scope` say where it belongs when written as a Pyomo component."""

    name: str
    lower: float = -math.inf
    upper: float = math.inf
    integer: bool = False
    family: str = ""
    index: Any = None
    scope: str = ""

    @property
    def bounds(self) -> Interval:
        return self.lower, self.upper

    def between(self, lower: float, upper: float) -> Variable:
        """With these bounds in place of its own."""
        return replace(self, lower=lower, upper=upper)

    def within(self, lower: float, upper: float) -> Variable:
        """With these bounds as well as its own."""
        return replace(self, lower=max(self.lower, lower), upper=min(self.upper, upper))


@dataclass(frozen=True)
class Constraint:
    """lower <= body <= upper. The two sides of one Pyomo constraint may come as two of these."""

    name: str
    body: Term
    lower: float = -math.inf
    upper: float = math.inf
    family: str = ""
    index: Any = None
    scope: str = ""

    @property
    def bounds(self) -> Interval:
        return self.lower, self.upper

    @property
    def is_equality(self) -> bool:
        return self.lower == self.upper


def internal(family: str, index: Any = None) -> dict[str, Any]:
    """The naming of something that the package adds, which no name of the user's can match."""
    name = f"#{family}" if index is None else f"#{family}[{index}]"
    return {"name": name, "family": family, "index": index}


def is_internal(name: str) -> bool:
    return name.startswith("#")


def data_name(position: int) -> str:
    """The symbol for one of a family's data."""
    return f"#data[{position}]"


def with_bodies(rows: Sequence[Constraint], bodies: Sequence[Term]) -> tuple[Constraint, ...]:
    return tuple(replace(row, body=body) for row, body in zip(rows, bodies, strict=True))


def substituted(rows: Sequence[Constraint], replacements: Mapping[str, Term]) -> list[Constraint]:
    return list(with_bodies(rows, substitute([row.body for row in rows], replacements)))


def symbols_of(probabilities: Mapping[str, Sequence[Term]]) -> frozenset[str]:
    return frozenset().union(*(term.symbols for own in probabilities.values() for term in own))


def with_symbols(
    probabilities: Mapping[str, Sequence[Term]], replacements: Mapping[str, Term]
) -> dict[str, tuple[Term, ...]]:
    return {name: tuple(substitute(own, replacements)) for name, own in probabilities.items()}


@dataclass(frozen=True, eq=False)
class Stage:
    states: tuple[Variable, ...]
    next_states: tuple[Variable, ...]
    actions: tuple[Variable, ...]
    recourse: tuple[Variable, ...]
    constraints: tuple[Constraint, ...]
    cost: Term
    laws: tuple[Law, ...] = ()
    sense: int = 1
    objective_name: str | None = None
    # For each periodic state, the variable that counts the whole turns taken off its next value.
    turns: Mapping[str, str] = field(default_factory=dict)
    # What a simulation shows, in the order of declaration. Fixed and unused Vars are numbers here.
    reports: Mapping[str, Term] = field(default_factory=dict)
    action_names: tuple[str, ...] = ()
    # Rows of noise beyond the support, for which every proof about the stage must hold too.
    unseen: Floats | None = None
    # Symbols for the numbers in which stages of one structure differ, and the range of each.
    data: Mapping[str, Interval] = field(default_factory=dict)
    # The table of each dependent law, row by row, by its name. Without them its nominal one holds.
    probabilities: Mapping[str, tuple[Term, ...]] = field(default_factory=dict)

    def changed(self, **changes: Any) -> Stage:
        """With other laws, another sense, or its States in another order or within other bounds.
        Unlike with `replace`, a member of a family stays a member."""
        return replace(self, **changes)

    @cached_property
    def state_names(self) -> tuple[str, ...]:
        return tuple(state.name for state in self.states)

    @cached_property
    def terminal_states(self) -> tuple[Variable, ...]:
        """The States, widened to hold the NextStates: the range of a terminal grid."""
        widened = []
        for state, after in zip(self.states, self.next_states, strict=True):
            lower, upper = after.bounds
            if state.integer:
                lower, upper = float(np.ceil(lower)), float(np.floor(upper))
            widened.append(
                replace(state, lower=min(state.lower, lower), upper=max(state.upper, upper))
            )
        return tuple(widened)

    @cached_property
    def decisions(self) -> tuple[Variable, ...]:
        return (*self.actions, *self.recourse, *self.next_states)

    @property
    def roots(self) -> list[Term]:
        """The body of each constraint, and then the cost."""
        return [*(row.body for row in self.constraints), self.cost]

    def with_roots(self, roots: Sequence[Term]) -> Stage:
        *bodies, cost = roots
        return replace(self, constraints=with_bodies(self.constraints, bodies), cost=cost)

    @property
    def late_decisions(self) -> set[str]:
        """The names of those that are taken after all the noise."""
        return {variable.name for variable in (*self.recourse, *self.next_states)}

    @property
    def hidden_noise(self) -> set[str]:
        """The members of the noise that the actions do not see."""
        seen = self.outcomes.seen
        return {member for law in self.laws if law not in seen for member in law.members}

    @property
    def late_symbols(self) -> set[str]:
        """All that is still open once the actions are taken."""
        return self.hidden_noise | self.late_decisions

    @cached_property
    def mentioned(self) -> frozenset[str]:
        """The names that the constraints, the cost and the probabilities use."""
        in_rows = (row.body.symbols for row in self.constraints)
        return self.cost.symbols.union(*in_rows, symbols_of(self.probabilities))

    @cached_property
    def outcomes(self) -> Outcomes:
        # With no action to commit to, hiding the noise would only make the programs larger.
        return Outcomes(self.laws, all_seen=not self.actions)

    @cached_property
    def domain(self) -> Domain:
        rows = self.outcomes.values[self.outcomes.probabilities.any(axis=0)]
        if self.unseen is not None:
            rows = np.vstack([rows, self.unseen])
        samples = dict(zip(self.outcomes.members, rows.T, strict=True))
        box = {name: (float(v.min()), float(v.max())) for name, v in samples.items()}
        box |= self.data
        return Domain(box | {v.name: v.bounds for v in (*self.states, *self.decisions)}, samples)

    def reach(
        self, lower: Floats | None = None, upper: Floats | None = None
    ) -> dict[str, Interval]:
        """Intervals that hold every feasible decision, from the states in a box."""
        box = dict(self.domain.box)
        if lower is not None and upper is not None:
            for name, low, high in zip(self.state_names, lower, upper, strict=True):
                box[name] = float(low), float(high)
        rows = [(row.body, row.bounds) for row in self.constraints]
        return tighten(rows, box, [v.name for v in self.decisions if v.integer])

    def describe_state(self, point: Floats) -> str:
        pairs = zip(self.state_names, point, strict=True)
        return ", ".join(f"{name}={readable(value)}" for name, value in pairs)
