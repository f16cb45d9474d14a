"""Copy a stage to each node of its level."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.core.expr import (
    EqualityExpression,
    InequalityExpression,
    LinearExpression,
    MonomialTermExpression,
    RangedExpression,
)

from ...algebra.intervals import allowance
from ...algebra.pyomo_terms import write
from ...algebra.term import ZERO, Term, number, substitute, total
from ...common.arrays import Ints
from ...stage.model import Constraint
from ..program import ZERO_VARIABLE, is_defined
from ..render import finite
from .components import Column, Components, Naming, column, own_naming
from .prototypes import Prototype
from .tree import Level


class Copies:
    """`states` has a column for each, with an entry per parent. In the first stage those are
    numbers, which are put into the terms as the noise is."""

    def __init__(
        self, block: Any, prototype: Prototype, level: Level, states: Sequence[Column]
    ) -> None:
        self.prototype, self.level = prototype, level
        stage, rows = prototype.stage, (*prototype.early_rows, *prototype.late_rows)
        self._noise = [naming for law in stage.laws for naming in _members(law.name, law.members)]
        name = stage.objective_name
        self._objective = Naming(name, name) if name else own_naming("objective")
        variables = (*stage.states, *prototype.early, *prototype.late)
        named = [*map(Naming.of, variables), *map(Naming.of, rows)]
        self.components = Components(block, [*named, *self._noise, self._objective])
        self._describe(states)

        early = self.components.variables(prototype.early, len(level.firsts))
        self.columns = {name: copies[level.branch] for name, copies in early.items()}
        self.columns |= self.components.variables(prototype.late, len(level))
        self._start: dict[str, Term] = {}
        for state, own in zip(stage.state_names, states, strict=True):
            if isinstance(own[0], float):
                self._start[state] = number(own[0])
            else:
                self.columns[state] = own[level.parent]

    @property
    def next_states(self) -> list[Column]:
        return [self.columns[after.name] for after in self.prototype.stage.next_states]

    def add_rows(self) -> None:
        self._add_rows(self.prototype.early_rows, self.level.firsts)
        self._add_rows(self.prototype.late_rows, np.arange(len(self.level)))

    def add_objective(self) -> Column:
        """The stage's objective at each node, in the user's sense."""
        count = len(self.level)
        costs, failures = np.empty(count, object), np.empty(count, object)
        goal = self.prototype.stage.sense * self.prototype.cost
        for nodes, [cost] in self.by_outcome([goal], np.arange(count)):
            if not is_defined(cost):
                cost, failures[nodes] = ZERO, self._impossible(len(nodes))
            costs[nodes] = self.written(cost, nodes)
        self.components.constraints([own_naming("objective_is_defined")], [failures])
        [named] = self.components.expressions([self._objective], [costs])
        return column(named.values(), count)

    def by_outcome(self, terms: Sequence[Term], nodes: Ints) -> Iterator[tuple[Ints, list[Term]]]:
        """The positions among these nodes of each outcome, and the terms with its numbers."""
        outcomes, own = self.prototype.stage.outcomes, self.level.outcome[nodes]
        order = np.argsort(own, kind="stable")
        for positions in np.split(order, np.flatnonzero(np.diff(own[order])) + 1):
            values = map(number, outcomes.values[own[positions[0]]].tolist())
            numbers = self._start | dict(zip(outcomes.members, values, strict=True))
            yield positions, substitute(terms, numbers)

    def written(self, term: Term, nodes: Ints) -> Column:
        return _written(
            term, {name: self.columns[name][nodes] for name in term.symbols}, len(nodes)
        )

    def _describe(self, states: Sequence[Column]) -> None:
        level, stage = self.level, self.prototype.stage
        shown = [
            own[level.outcome].tolist()
            for law in stage.laws
            for own in law.shown(stage.outcomes.values[:, stage.outcomes.columns(law)]).T
        ]
        self.components.parameters(
            [own_naming("parent"), own_naming("branch"), *self._noise],
            [level.parent.tolist(), level.branch.tolist(), *shown],
        )
        self.components.expressions(list(map(Naming.of, stage.states)), states)

    def _add_rows(self, rows: Sequence[Constraint], nodes: Ints) -> None:
        relations = np.empty((len(rows), len(nodes)), object)
        for positions, bodies in self.by_outcome([row.body for row in rows], nodes):
            for own, row, body in zip(relations, rows, bodies, strict=True):
                own[positions] = self._relations(row, body, nodes[positions])
        self.components.constraints(list(map(Naming.of, rows)), list(relations))

    def _relations(self, row: Constraint, body: Term, nodes: Ints) -> Column | None:
        """None for a row without a variable that holds."""
        if not is_defined(body):
            return self._impossible(len(nodes))
        if not body.symbols:
            slack = allowance(row.body, row.bounds, self.prototype.box)
            holds = row.lower - slack <= body.number <= row.upper + slack
            return None if holds else self._impossible(len(nodes))
        lower, upper = map(finite, row.bounds)
        return column(
            (relation(lower, own, upper) for own in self.written(body, nodes)), len(nodes)
        )

    def _impossible(self, count: int) -> Column:
        """Solvers and writers want a variable in every row."""
        return column((self._zero >= 1 for _ in range(count)), count)

    @cached_property
    def _zero(self) -> Any:
        return self.components.variables([ZERO_VARIABLE], 1)[ZERO_VARIABLE.name][0]


def relation(lower: float | None, body: Any, upper: float | None) -> Any:
    if lower == upper:
        return EqualityExpression((body, upper))
    if lower is None or upper is None:
        return InequalityExpression((body, upper) if lower is None else (lower, body), False)
    return RangedExpression((lower, body, upper), (False, False))


def _members(family: str, members: Sequence[str]) -> list[Naming]:
    """A law knows its members by name alone."""
    namings = []
    for member in members:
        parts = member[len(family) + 1 : -1].split(",") if member != family else []
        place = tuple(int(p) if p.removeprefix("-").isdecimal() else p.strip("'") for p in parts)
        namings.append(Naming(member, family, place or None))
    return namings


def _written(term: Term, columns: Mapping[str, Column], count: int) -> Column:
    """The linear part is put together directly, which is several times faster."""
    if not term.symbols:
        return np.full(count, term.number, object)
    parts = [
        columns[part.name]
        if weight == 1
        else [MonomialTermExpression((weight, copy)) for copy in columns[part.name]]
        for weight, part in term.parts()
        if part.name
    ]
    constant = [term.number] if term.number else []
    sums = [LinearExpression([*own, *constant]) for own in zip(*parts, strict=True)]
    rest = total((weight, part) for weight, part in term.parts() if not part.name)
    if rest.is_zero():
        return column(sums, count)
    names = list(rest.symbols)
    copies = zip(*(columns[name] for name in names), strict=True)
    others = (write([rest], dict(zip(names, own, strict=True)))[0] for own in copies)
    pairs = zip(sums or [term.number] * count, others, strict=True)
    return column((linear + other for linear, other in pairs), count)
