"""Stages that differ only in numbers, and the template that stands for several of them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..algebra.term import Term, number, substitute, symbol
from ..common.arrays import Floats
from ..modelling.laws import Law
from .model import Constraint, Stage, Variable, data_name, internal, symbols_of, with_symbols
from .outcomes import Outcomes

_TERMS = ("constraints", "cost", "reports", "probabilities")
_DECISIONS = ("next_states", "actions", "recourse")


class Family:
    """`symbolic` is the first member, with symbols for the data. `sides` has the lower and upper
    side of each constraint where those are data, by its position."""

    def __init__(self, symbolic: Stage, sides: Mapping[int, tuple[Term, Term]]) -> None:
        self.symbolic, self.sides, self.names = symbolic, sides, tuple(symbolic.data)
        terms = [row.body for row in symbolic.constraints]
        terms += [side for pair in sides.values() for side in pair]
        # Probabilities say which outcomes the constraints must hold for.
        used = symbols_of(symbolic.probabilities).union(*(term.symbols for term in terms))
        self.in_constraints = np.array([name in used for name in self.names], dtype=bool)
        self._constraints: dict[bytes, tuple[Constraint, ...]] = {}
        self._outcomes: dict[tuple[Law, ...], Outcomes] = {}
        self._common = {
            **{own.name: getattr(symbolic, own.name) for own in fields(Stage)},
            "data": {},
            "family": self,
            "mentioned": symbolic.mentioned - set(self.names),
        }
        for name in _TERMS:
            del self._common[name]

    def member(self, numbers: Floats, **own: Any) -> Member:
        """`own` are the variables and laws in which it differs from the family."""
        member = object.__new__(Member)
        vars(member).update(self._common, numbers=numbers, **own)
        return member

    def terms(self, terms: Sequence[Term], numbers: Floats) -> list[Term]:
        return substitute(terms, dict(zip(self.names, map(number, numbers.tolist()), strict=True)))

    def constraints(self, numbers: Floats) -> tuple[Constraint, ...]:
        """One tuple for all members whose constraints are the same."""
        key = numbers[self.in_constraints].tobytes()
        if key not in self._constraints:
            rows = list(self.symbolic.constraints)
            bodies = self.terms([row.body for row in rows], numbers)
            for position, (row, body) in enumerate(zip(rows, bodies, strict=True)):
                if body is not row.body:
                    rows[position] = replace(row, body=body)
            for position, sides in self.sides.items():
                low, high = self.terms(sides, numbers)
                rows[position] = replace(rows[position], lower=low.number, upper=high.number)
            self._constraints[key] = tuple(rows)
        return self._constraints[key]

    def outcomes(self, laws: tuple[Law, ...]) -> Outcomes:
        if laws not in self._outcomes:
            last = next(reversed(self._outcomes.values()), None)
            alike = None if last is None else last.with_supports(laws)
            self._outcomes[laws] = alike or Outcomes(laws, all_seen=not self.symbolic.actions)
        return self._outcomes[laws]


class Member(Stage):
    """A stage like any other, whose terms are made from its `numbers` once they are asked for."""

    family: Family
    numbers: Floats

    def __new__(cls, **given: Any) -> Any:
        # What dataclasses.replace makes of a member may differ in anything, so it is a plain Stage.
        return Stage(**given) if given else super().__new__(cls)

    def changed(self, **changes: Any) -> Stage:
        return self.moved_to(self.family, self.numbers, **changes)

    def moved_to(self, family: Family, numbers: Floats, **changes: Any) -> Stage:
        """With its own variables and laws, and that family's terms."""
        names = (own.name for own in fields(Stage) if own.name not in _TERMS)
        kept = {name: getattr(self, name) for name in names}
        return family.member(numbers, **(kept | changes))

    @cached_property
    def constraints(self) -> tuple[Constraint, ...]:
        return self.family.constraints(self.numbers)

    @cached_property
    def cost(self) -> Term:
        return self.family.terms([self.family.symbolic.cost], self.numbers)[0]

    @cached_property
    def reports(self) -> Mapping[str, Term]:
        reports = self.family.symbolic.reports
        terms = self.family.terms(list(reports.values()), self.numbers)
        return dict(zip(reports, terms, strict=True))

    @cached_property
    def probabilities(self) -> Mapping[str, tuple[Term, ...]]:
        written = self.family.symbolic.probabilities
        return {name: tuple(self.family.terms(own, self.numbers)) for name, own in written.items()}

    @cached_property
    def outcomes(self) -> Outcomes:
        return self.family.outcomes(self.laws)


class Template(NamedTuple):
    """A `stage` that is each of several members, given that member's row of `data`. Its domain
    holds all of theirs, so what is proven of it holds for each."""

    stage: Stage
    data: Floats


def template(members: Sequence[Member]) -> Template:
    """Whatever is the same in all the members is a number."""
    first = members[0]
    family, numbers = first.family, np.array([member.numbers for member in members])
    columns = dict(zip(family.names, numbers.T, strict=True))
    steady = {name: number(own[0]) for name, own in columns.items() if (own == own[0]).all()}
    rows = _rows(family, steady)
    widest: dict[str, Any] = {"states": _widest(first.states, bounds_by_member(members, "states"))}
    for role in _DECISIONS:
        variables, bounds = getattr(first, role), bounds_by_member(members, role)
        widest[role] = _widest(variables, bounds)
        for variable, own in zip(variables, bounds.swapaxes(0, 1), strict=True):
            rows += _bounding_rows(variable, own, columns)
    [cost] = substitute([family.symbolic.cost], steady)
    probabilities = with_symbols(family.symbolic.probabilities, steady)
    used = cost.symbols.union(symbols_of(probabilities), *(row.body.symbols for row in rows))
    columns = {name: own for name, own in columns.items() if name in used}
    others = dict.fromkeys(member.outcomes for member in members if member.laws != first.laws)
    unseen = [own.values[own.probabilities.any(axis=0)] for own in others]
    stage = Stage(
        constraints=tuple(rows),
        cost=cost,
        laws=first.laws,
        sense=first.sense,
        objective_name=first.objective_name,
        turns=first.turns,
        action_names=first.action_names,
        unseen=np.vstack(unseen) if unseen else None,
        data={name: (float(own.min()), float(own.max())) for name, own in columns.items()},
        probabilities=probabilities,
        **widest,
    )
    return Template(stage, np.column_stack([numbers[:, :0], *columns.values()]))


def bounds_by_member(members: Sequence[Member], *roles: str) -> Floats:
    """(members, variables, 2): of the variables in these fields of a Stage."""
    parts = []
    for role in roles:
        owned = [getattr(member, role) for member in members]
        distinct = {id(variables): variables for variables in owned}
        places = {key: place for place, key in enumerate(distinct)}
        table = np.array([[v.bounds for v in own] for own in distinct.values()], dtype=float)
        table = table.reshape(len(distinct), len(owned[0]), 2)
        parts.append(table[[places[id(variables)] for variables in owned]])
    return np.concatenate(parts, axis=1)


def decision_bounds(members: Sequence[Member]) -> Floats:
    """A row for each member."""
    return bounds_by_member(members, *_DECISIONS).reshape(len(members), -1)


def _widest(variables: Sequence[Variable], bounds: Floats) -> tuple[Variable, ...]:
    lower, upper = bounds[..., 0].min(axis=0).tolist(), bounds[..., 1].max(axis=0).tolist()
    return tuple(map(Variable.between, variables, lower, upper))


def _rows(family: Family, steady: Mapping[str, Term]) -> list[Constraint]:
    """The constraints, with any side that varies moved into a body."""
    rows, written = [], family.symbolic.constraints
    bodies = substitute([row.body for row in written], steady)
    for position, (row, body) in enumerate(zip(written, bodies, strict=True)):
        if position not in family.sides:
            rows.append(replace(row, body=body))
            continue
        low, high = substitute(family.sides[position], steady)
        if low.symbols and (high - low).is_zero():
            rows.append(replace(row, body=body - low, lower=0, upper=0))
            continue
        if low.symbols:
            rows.append(replace(row, body=body - low, lower=0, upper=math.inf))
        if high.symbols:
            rows.append(replace(row, body=body - high, lower=-math.inf, upper=0))
        least = -math.inf if low.symbols else low.number
        most = math.inf if high.symbols else high.number
        if math.isfinite(least) or math.isfinite(most):
            rows.append(replace(row, body=body, lower=least, upper=most))
    return rows


def _bounding_rows(
    variable: Variable, bounds: Floats, columns: dict[str, Floats]
) -> list[Constraint]:
    """A row for each of its bounds that varies. Adds the data of those to `columns`."""
    rows = []
    sides = {"lower_bound": (0, math.inf), "upper_bound": (-math.inf, 0)}
    for (family, (lower, upper)), own in zip(sides.items(), bounds.T, strict=True):
        if (own != own[0]).any():
            name = data_name(len(columns))
            columns[name] = own
            body, naming = symbol(variable.name) - symbol(name), internal(family, variable.name)
            rows.append(Constraint(body=body, lower=lower, upper=upper, **naming))
    return rows
