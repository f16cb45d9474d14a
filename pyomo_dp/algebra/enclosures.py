"""Interval arithmetic on arrays: ranges that hold some terms, over many boxes at once."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence, Set
from typing import NamedTuple

import numpy as np

from ..common.arrays import Floats, Mask
from .table import Table
from .term import EXTREMES, FUNCTIONS, Term, walk

# Monotone functions, with their domains.
_MONOTONE = {
    **dict.fromkeys(("log", "log10", "sqrt"), (0, math.inf)),
    **dict.fromkeys(("asin", "acos", "atanh"), (-1, 1)),
    "acosh": (1, math.inf),
    **dict.fromkeys(
        ("exp", "atan", "tanh", "sinh", "asinh", "floor", "ceil"), (-math.inf, math.inf)
    ),
}


class Span(NamedTuple):
    """Both are NaN for a box in which the term is nowhere defined."""

    low: Floats
    high: Floats


class Enclosures:
    """`fixed` are the terms under the roots that no unknown enters. The caller evaluates those."""

    def __init__(self, roots: Sequence[Term], unknowns: Set[str]) -> None:
        self._roots = roots
        self._moving = [term for term in walk(roots) if not term.symbols.isdisjoint(unknowns)]
        used = [*roots, *(arg for term in self._moving for arg in term.args)]
        self.fixed = [term for term in dict.fromkeys(used) if term.symbols.isdisjoint(unknowns)]

    def __len__(self) -> int:
        return len(self._moving) + len(self.fixed)

    def __call__(self, box: Mapping[str, Span], fixed: Floats) -> list[Span]:
        """`fixed` is (terms, boxes)."""
        spans = {term: Span(own, own) for term, own in zip(self.fixed, fixed, strict=True)}
        with np.errstate(all="ignore"):
            for term in self._moving:
                args = [spans[arg] for arg in term.args]
                spans[term] = _applied(term, args) if args else box[term.name]
        return [spans[root] for root in self._roots]


def _applied(term: Term, args: list[Span]) -> Span:
    if term.op == "if":
        return _either(*args)
    undefined = np.logical_or.reduce([np.isnan(arg.low) for arg in args])
    if term.op in _MONOTONE:
        first, last = _MONOTONE[term.op]
        undefined |= (args[0].high < first) | (args[0].low > last)
    elif term.op == "**":
        base, power = args
        undefined |= (base.high < 0) & (power.low == power.high) & (power.low % 1 != 0)
    elif term.table is not None:
        undefined |= _has_no_entry(term.table, args)
    low, high = _range(term, args)
    # A NaN here comes from infinite ends, and says nothing.
    low, high = np.fmax(low, -np.inf), np.fmin(high, np.inf)
    low[undefined] = high[undefined] = np.nan
    return Span(low, high)


def _range(term: Term, args: list[Span]) -> Span:
    op, x, y = term.op, args[0], args[-1]
    if op == "sum":
        pairs = list(zip(term.weights, args, strict=True))
        low = sum(w * (arg.low if w > 0 else arg.high) for w, arg in pairs)
        high = sum(w * (arg.high if w > 0 else arg.low) for w, arg in pairs)
        return Span(np.add(low, term.number), np.add(high, term.number))
    if op in ("*", "/"):
        factors = y if op == "*" else _power(y, np.full_like(y.low, -1))
        return _hull([a * b for a in x for b in factors])
    if op == "**":
        corners = _hull([np.where(x.low > 0, a**b, np.nan) for a in x for b in y])
        return _where(y.low == y.high, _power(x, y.low), corners)
    if op == "<=":
        return _truth(x.high <= y.low, x.low <= y.high)
    if op == "<":
        return _truth(x.high < y.low, x.low < y.high)
    if op == "==":
        return _truth((x.low == y.high) & (x.high == y.low), (x.low <= y.high) & (y.low <= x.high))
    if op in EXTREMES:
        return Span(FUNCTIONS[op](x.low, y.low), FUNCTIONS[op](x.high, y.high))
    if term.table is not None:
        entry = term.table.at(*(arg.low for arg in args))
        anywhere = Span(*(np.full_like(entry, end) for end in term.table.span()))
        return _where(_are_points(args), Span(entry, entry), anywhere)
    return _unary(op, x)


def _are_points(spans: list[Span]) -> Mask:
    return np.logical_and.reduce([span.low == span.high for span in spans])


def _has_no_entry(table: Table, indices: list[Span]) -> Mask:
    return _are_points(indices) & np.isnan(table.at(*(index.low for index in indices)))


def _unary(op: str, x: Span) -> Span:
    function = getattr(np, f"arc{op[1:]}" if op.startswith("a") and op != "abs" else op)
    if op in _MONOTONE:
        return _hull([function(np.clip(end, *_MONOTONE[op])) for end in x])
    if op in ("abs", "cosh"):
        return _hull([function(at) for at in (*x, np.clip(0, *x))])
    ends = _hull([function(end) for end in x])
    if op == "tan":
        has_pole = _meets(x, math.pi / 2, math.pi)
        return Span(np.where(has_pole, -np.inf, ends.low), np.where(has_pole, np.inf, ends.high))
    peak = {"sin": math.pi / 2, "cos": 0.0}[op]
    return Span(
        np.where(_meets(x, peak + math.pi, math.tau), -1.0, ends.low),
        np.where(_meets(x, peak, math.tau), 1.0, ends.high),
    )


def _power(base: Span, exponent: Floats) -> Span:
    """It is monotone on either side of zero."""
    low = np.where(exponent % 1 != 0, np.maximum(base.low, 0), base.low) + 0.0
    from_below = np.where((low < 0) & (base.high >= 0), -0.0, low)
    from_above = np.where((low <= 0) & (base.high > 0), 0.0, low)
    high = np.where((low < 0) & (base.high == 0), -0.0, base.high)
    return _hull([at**exponent for at in (low, from_below, from_above, high)])


def _either(test: Span, yes: Span, no: Span) -> Span:
    both = Span(np.fmin(yes.low, no.low), np.fmax(yes.high, no.high))
    found = _where((test.low > 0) | (test.high < 0), yes, both)
    found = _where((test.low == 0) & (test.high == 0), no, found)
    return _where(np.isnan(test.low), test, found)


def _truth(surely: Mask, possibly: Mask) -> Span:
    return Span(surely.astype(float), possibly.astype(float))


def _where(test: Mask, yes: Span, no: Span) -> Span:
    return Span(np.where(test, yes.low, no.low), np.where(test, yes.high, no.high))


def _hull(values: Sequence[Floats]) -> Span:
    return Span(np.minimum.reduce(values), np.maximum.reduce(values))


def _meets(x: Span, point: float, period: float) -> Mask:
    return ~(point + period * np.ceil((x.low - point) / period) > x.high)
