"""The variables and rows that a rewriting adds to a stage, and what is known of its terms."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Collection, Hashable, Set
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...algebra.curvature import Domain
from ...algebra.intervals import EVERYTHING, Interval, largest_end, may_be_undefined
from ...algebra.term import ONE, Term, call, magnitude, number, symbol, total, walk
from ...algebra.whole import whole_terms
from ...common.errors import listing
from ...stage.model import Constraint, Stage, Variable, internal, is_internal
from ..domains import when_taken
from .pressure import pressures

_FORMAL = 1e15  # a bound beyond this only stands for "no limit"
# A big-M is widened by this share of its terms, since intervals are not rounded outwards.
_ROUNDING = 1e-15
UNDEFINED_IN_A_BRANCH = (
    "may be undefined in a branch that the decisions choose. Bound its variables so that both "
    "branches are defined"
)


class Obstacle(Exception):
    """Says why a term has no exact form in variables and rows, and what to do about it."""


class Switch(NamedTuple):
    """Two binaries that add up to 1. Each big-M then multiplies one that is zero where its row
    binds; in M * (1 - z), the row's own constant would be lost in M."""

    on: Term
    off: Term


class TieBreak(NamedTuple):
    """Where the two sides of a condition are equal, a solver may take either branch. This is the
    value that a variable should have, for the stage's own terms to agree with that choice."""

    name: str
    value: Term


class Additions:
    """All that it is asked about is a term of the stage as written, or is built from those."""

    def __init__(self, stage: Stage, unknowns: Set[str]) -> None:
        self.stage, self.unknowns = stage, set(unknowns)
        self.roots = stage.roots
        self.spans = stage.domain.ranges(self.roots)
        self.pressure = pressures(stage, self.spans)
        self.actions: list[Variable] = []
        self.recourse: list[Variable] = []
        self.rows: list[Constraint] = []
        self.ties: list[TieBreak] = []
        self.variables = {variable.name: variable for variable in stage.decisions}
        self.late = stage.late_symbols
        self._counts: Counter[Hashable] = Counter()
        self._reached: dict[Term, Interval] = {}

    def is_known(self, term: Term) -> bool:
        return self.unknowns.isdisjoint(term.symbols)

    def parted(self, term: Term) -> tuple[Term, Term]:
        """The summands that are known, and the others."""
        known = [(weight, part) for weight, part in term.parts() if self.is_known(part)]
        others = [(weight, part) for weight, part in term.parts() if not self.is_known(part)]
        return total(known, term.number), total(others)

    def variable(
        self, family: str, like: Set[str], bounds: Interval = EVERYTHING, integer: bool = False
    ) -> Term:
        """It is chosen once all the symbols `like` are known."""
        new = Variable(lower=bounds[0], upper=bounds[1], integer=integer, **self._naming(family))
        is_late = not self.late.isdisjoint(like) or not self.stage.actions
        (self.recourse if is_late else self.actions).append(new)
        self.unknowns.add(new.name)
        return symbol(new.name)

    def binary(self, family: str, like: Set[str]) -> Term:
        return self.variable(family, like, (0.0, 1.0), integer=True)

    def switch(self, like: Set[str]) -> Switch:
        switch = Switch(self.binary("is_true", like), self.binary("is_false", like))
        self.row("true_or_false", switch.on + switch.off, 1, 1)
        return switch

    def row(
        self, family: str, body: Term, lower: float = -math.inf, upper: float = math.inf
    ) -> None:
        self.rows.append(Constraint(body=body, lower=lower, upper=upper, **self._naming(family)))

    def _naming(self, family: str) -> dict[str, Any]:
        index = self._counts[family]
        self._counts[family] += 1
        return internal(family, index)

    def span(self, term: Term) -> Interval:
        """Over the variables' bounds."""
        return self.stage.domain.ranges([term], self.spans)[term]

    def reach(self, term: Term) -> Interval:
        """Over the feasible points alone. So it may restrict a row, but never stand in for one."""
        return self._feasible.ranges([term], self._reached)[term]

    @cached_property
    def _feasible(self) -> Domain:
        box = {name: (min(ends), max(ends)) for name, ends in self.stage.reach().items()}
        return Domain(box, self.stage.domain.samples)

    def big_m(self, term: Term) -> float:
        """The term is no larger at any feasible point."""
        _, high = self.reach(term)
        if high == math.inf or (high >= _FORMAL and self._unbounded(term.symbols)):
            raise Obstacle(self._advice(term))
        if high == 0 or self.is_whole(term):
            return high
        sizes = [abs(weight) * largest_end(self.reach(part)) for weight, part in term.parts()]
        sizes = [size for size in sizes if size < _FORMAL]
        return high + _ROUNDING * (sum(sizes) + abs(high))

    def _unbounded(self, names: Collection[str]) -> set[str]:
        box = self._feasible.box
        return {name for name in names if max(map(abs, box.get(name, (0,)))) >= _FORMAL}

    def _advice(self, term: Term) -> str:
        """An unbounded variable is often so because an action in its constraint is."""
        names = self._unbounded(term.symbols)
        for row in self.stage.constraints:
            if row.is_equality and row.body.symbols & names:
                names |= self._unbounded(row.body.symbols)
        free = {variable.name for variable in (*self.stage.states, *self.stage.actions)}
        culprits = sorted(names & free or [name for name in names if not is_internal(name)])
        if not culprits:
            return f"needs binary variables, and for those a limit to {term}. Bound its variables"
        return (
            "needs binary variables, and those need limits. Give "
            f"{listing(map(repr, culprits))} finite bounds"
        )

    def is_whole(self, term: Term) -> bool:
        return term in whole_terms([term], self._integers)

    @cached_property
    def _integers(self) -> set[str]:
        stage = self.stage
        noise = {name for name, own in stage.domain.samples.items() if not (own % 1).any()}
        return noise | {v.name for v in (*stage.states, *stage.decisions) if v.integer}

    @cached_property
    def taken(self) -> dict[Term, Term]:
        return when_taken(self.roots, self.unknowns)

    def is_always_taken(self, term: Term) -> bool:
        return self.taken.get(term) is ONE

    @cached_property
    def risky(self) -> set[Term]:
        """The nodes that may be undefined within the bounds, lookups apart."""
        found: set[Term] = set()
        for term in walk(self.roots):
            if may_be_undefined(term, self.spans) or not found.isdisjoint(term.args):
                found.add(term)
        return found

    def guarded(self, term: Term, arms: list[Term]) -> list[Term]:
        """Rows bind in every branch of an Expr_if. So in one that is not taken, a value that the
        term can have stands in for these arguments of it, which may be undefined there."""
        if self.is_always_taken(term) or term not in self.risky:
            return arms
        if term not in self.taken:
            raise Obstacle(UNDEFINED_IN_A_BRANCH)
        harmless = number(np.clip(0, *self.reach(term)))
        return [call("if", self.taken[term], arm, harmless) for arm in arms]

    def rounding(self, term: Term) -> Term:
        return _ROUNDING * magnitude(term)
