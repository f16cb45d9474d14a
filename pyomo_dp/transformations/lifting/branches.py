"""Comparisons and Expr_if on the decisions, as binaries and rows.

Rows cannot say `<`. Between whole numbers it is `<=` with one less. Between continuous terms a
solver may take either branch where the two sides are equal. That is exact only if the branches
agree there, or if the one that holds there is never the worse, as with a fixed cost.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

from ...algebra.intervals import Interval, largest_end
from ...algebra.term import ZERO, Term, call, number, substitute, total
from .additions import UNDEFINED_IN_A_BRANCH, Additions, Obstacle, Switch, TieBreak

_NOT_CLOSED = (
    "jumps where its two sides are equal, and is there on the worse side or on no side in "
    "particular, so an optimum need not exist. Make the better branch hold at equality, as in "
    "Expr_if(order > 0, fixed_cost, 0) in a cost, or write it with binary variables"
)
_NOT_AN_INEQUALITY = (
    "needs one inequality as its condition, where that is on continuous decisions. Nest two "
    "Expr_if, or write it with binary variables"
)


class _Pivot(NamedTuple):
    """A summand of a condition's margin, which can be moved to make that zero."""

    weight: float
    variable: Term


class Branches:
    """`lifted` has the rewriting of each term so far."""

    def __init__(self, added: Additions, lifted: Mapping[Term, Term]) -> None:
        self._added, self._lifted = added, lifted
        self._switches: dict[Term, Switch] = {}

    def is_on_whole_numbers(self, comparison: Term) -> bool:
        left, right = comparison.args
        _, unknown = self._added.parted(left - right)
        return self._added.is_whole(unknown)

    def comparison(self, term: Term) -> Term:
        """Of terms whose decisions add up to a whole number."""
        if term in self._added.risky and not self._added.is_always_taken(term):
            raise Obstacle(UNDEFINED_IN_A_BRANCH)
        left, right = term.args
        if term.op == "==":
            return self._below("<=", left, right).on - self._below("<", left, right).on
        self._switches[term] = self._below(term.op, left, right)
        return self._switches[term].on

    def _below(self, op: str, left: Term, right: Term) -> Switch:
        added = self._added
        above, below = added.big_m(left - right) + 1, added.big_m(right - left) + 1
        known, lifted = map(self._rewritten, added.parted(left - right))
        last = call("floor", -known) if op == "<=" else call("ceil", -known) - 1
        switch = added.switch(left.symbols | right.symbols)
        added.row("if_true", lifted - last - max(above, 0) * switch.off, upper=0)
        added.row("if_false", lifted - last + max(below, 0) * switch.on, lower=1)
        return switch

    def _rewritten(self, term: Term) -> Term:
        """Of a sum of parts that have been rewritten."""
        return total(((w, self._lifted[part]) for w, part in term.parts()), term.number)

    def choice(self, term: Term, is_tested: bool, with_jumps: bool) -> Term:
        """An Expr_if. `is_tested` says that its condition has been rewritten."""
        added, (test, yes, no) = self._added, term.args
        if not added.risky.isdisjoint((yes, no)) or (
            test in added.risky and not added.is_always_taken(term)
        ):
            raise Obstacle(UNDEFINED_IN_A_BRANCH)
        yes_limits, no_limits = self._limits(yes), self._limits(no)
        if is_tested:
            switch = self._switch(test)
        elif with_jumps:
            switch = self._between_reals(term)
        else:
            raise Obstacle("is not smooth in the decisions. Use method='local'")
        if_true = self._times(switch, term, yes, yes_limits)
        return if_true + self._times(Switch(switch.off, switch.on), term, no, no_limits)

    def _switch(self, test: Term) -> Switch:
        """On where the test is not zero."""
        added = self._added
        if test not in self._switches:
            low, high = added.reach(test)
            if not added.is_whole(test):
                raise Obstacle(_NOT_AN_INEQUALITY)
            truth = self._lifted[test]
            if low < 0 or high > 1:
                truth = self._below("<", test, ZERO).on + self._below("<", ZERO, test).on
            self._switches[test] = added.switch(test.symbols)
            added.row("condition", self._switches[test].on - truth, 0, 0)
        return self._switches[test]

    def _limits(self, branch: Term) -> Interval:
        """Of its summands that are not known."""
        _, free = self._added.parted(branch)
        return -self._added.big_m(-free), self._added.big_m(free)

    def _times(self, switch: Switch, term: Term, branch: Term, limits: Interval) -> Term:
        """The branch where the switch is on, and zero elsewhere."""
        added, (low, high), pressure = self._added, limits, self._added.pressure[term]
        known, free = map(self._rewritten, added.parted(branch))
        if not free.symbols:
            return (known + free) * switch.on
        value = added.variable("branch", term.symbols, (min(low, 0), max(high, 0)))
        if pressure != -1:
            added.row("branch_on", value - free + high * switch.off, lower=0)
            added.row("branch_off", value - low * switch.on, lower=0)
        if pressure != 1:
            added.row("branch_on", value - free + low * switch.off, upper=0)
            added.row("branch_off", value - high * switch.on, upper=0)
        return known * switch.on + value

    def _between_reals(self, term: Term) -> Switch:
        added, (test, yes, no) = self._added, term.args
        if test.op not in ("<", "<="):
            raise Obstacle(_NOT_AN_INEQUALITY)
        margin = test.args[0] - test.args[1]
        closed, other = (yes, no) if test.op == "<=" else (no, yes)
        pivot = self._pivot(margin)
        low, high = self._jump(other, closed, margin, pivot)
        pressure, jumps = added.pressure[term], (low, high) != (0, 0)
        is_closed_side_better = pressure != 0 and min(pressure * low, pressure * high) >= 0
        if jumps and not (pivot and is_closed_side_better):
            raise Obstacle(_NOT_CLOSED)
        above, below = max(added.big_m(margin), 0), max(added.big_m(-margin), 0)
        switch, lifted = added.switch(test.symbols), self._rewritten(margin)
        added.row("if_true", lifted - above * switch.off, upper=0)
        added.row("if_false", lifted + below * switch.on, lower=0)
        if jumps and pivot:
            added.ties.append(self._tie(test, margin, pivot, switch))
        return switch

    def _pivot(self, margin: Term) -> _Pivot | None:
        """A continuous decision that is one summand of the margin and in no other; a late one if
        there is any, since that moves one outcome alone."""
        added, parts = self._added, margin.parts()
        nested = frozenset().union(*(part.symbols for _, part in parts if part.args))
        found = [
            _Pivot(weight, part)
            for weight, part in parts
            if part.name in added.unknowns - nested and not added.variables[part.name].integer
        ]
        return max(found, key=lambda pivot: pivot.variable.name in added.late, default=None)

    def _jump(self, other: Term, closed: Term, margin: Term, pivot: _Pivot | None) -> Interval:
        """The range of `other - closed` where the margin is zero."""
        added = self._added
        low, high = added.span(other - closed)
        if pivot is None:
            return low, high
        weight, variable = pivot
        other, closed = substitute([other, closed], {variable.name: variable - margin / weight})
        jump = other - closed
        least, most = added.span(jump)
        if _is_rounding(added, jump, [other, closed]):
            return 0, 0
        return max(low, least), min(high, most)

    def _tie(self, test: Term, margin: Term, pivot: _Pivot, switch: Switch) -> TieBreak:
        """A solver meets `order <= 0` only to rounding, and the test as written is exact."""
        weight, variable = pivot
        lower, upper = self._added.variables[variable.name].bounds
        if test.op == "<=":
            side, chosen, holds = 1, switch.on, test
        else:
            side, chosen, holds = -1, switch.off, 1 - test
        moved = variable - (margin + side * self._added.rounding(margin)) / weight
        moved = call("maximum", call("minimum", moved, number(upper)), number(lower))
        is_amiss = call("<", holds + 0.5, chosen)
        return TieBreak(variable.name, call("if", is_amiss, moved, variable))


def _is_rounding(added: Additions, difference: Term, terms: list[Term]) -> bool:
    size = sum(largest_end(added.span(added.rounding(term))) for term in terms)
    return max(map(abs, added.span(difference))) <= size
