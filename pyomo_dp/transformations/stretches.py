"""Cut the range of one action into stretches, on each of which no kink changes its side."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence, Set
from typing import NamedTuple

from ..algebra.polynomial import degree, polynomials
from ..algebra.term import EXTREMES, ZERO, Term, call, fold, rebuild, symbol

FIRST, LAST = symbol("#stretch.first"), symbol("#stretch.last")
_MOST_FORMS = 32  # that a kink's argument may take; each pair of forms may give a cut


class Stretches(NamedTuple):
    """`terms` are right from FIRST to LAST, if none of the `cuts` lies between. A cut may be
    outside the range, or undefined."""

    terms: list[Term]
    cuts: list[Term]


class _Crooked(Exception):
    """Where a kink changes its side is not the root of an affine term."""


def in_stretches(terms: Sequence[Term], action: str, others: Set[str]) -> Stretches | None:
    """With a choice that is made beforehand, in place of each abs, minimum and maximum of the
    action. None unless those are piecewise affine in it, and free of the `others`."""
    straightener = _Straightener(action, others)
    try:
        return Stretches(fold(terms, straightener.visit), straightener.cuts)
    except _Crooked:
        return None


class _Straightener:
    def __init__(self, action: str, others: Set[str]) -> None:
        self._action, self._others = action, others
        self._forms: dict[Term, list[Term]] = {}
        self._inside: dict[Term, Term] = {}
        self.cuts: list[Term] = []

    def _arms(self, term: Term, args: Sequence[Term]) -> Sequence[Term]:
        """Those that a kink in the action chooses between; none for any other term."""
        if term.op not in ("abs", *EXTREMES) or self._action not in term.symbols:
            return ()
        return (args[0], -args[0]) if term.op == "abs" else args

    def visit(self, term: Term, args: list[Term]) -> Term:
        if not (arms := self._arms(term, args)):
            return rebuild(term, args)
        if not self._others.isdisjoint(term.symbols):
            raise _Crooked
        written = fold(self._arms(term, term.args), self._all_forms, self._forms)
        for one, other in itertools.product(*written):
            [margin] = polynomials([one - other], {self._action})
            if margin is None or degree(margin) > 1:
                raise _Crooked
            if degree(margin):
                self.cuts.append(-margin.get((), ZERO) / margin[self._action,])
        inside = fold(arms, self._at_the_middle, self._inside)
        first, second = arms if term.op == "minimum" else reversed(arms)
        return call("if", call("<=", *inside), first, second)

    def _at_the_middle(self, term: Term, args: list[Term]) -> Term:
        return (FIRST + LAST) / 2 if term.name == self._action else rebuild(term, args)

    def _all_forms(self, term: Term, args: list[list[Term]]) -> list[Term]:
        """All that a term can be, once each kink in it has taken a side."""
        if math.prod(map(len, args)) > _MOST_FORMS:
            raise _Crooked
        if not self._arms(term, term.args):
            return [rebuild(term, own) for own in itertools.product(*args)]
        return [*args[0], *(args[1] if term.op in EXTREMES else [-form for form in args[0]])]
