"""All that makes a stage feasible, as constraints, and which of those are convex."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from ..algebra.curvature import shapes
from ..algebra.intervals import ranges
from ..algebra.polynomial import degree, polynomials
from ..algebra.term import PARTIAL_OPERATIONS, Term, walk
from ..stage.model import Constraint, Stage, Variable, internal


class _Domain(NamedTuple):
    lower: float
    upper: float
    is_open: bool


_DOMAINS = {
    "log": _Domain(0, math.inf, True),
    "log10": _Domain(0, math.inf, True),
    "sqrt": _Domain(0, math.inf, False),
    "asin": _Domain(-1, 1, False),
    "acos": _Domain(-1, 1, False),
    "acosh": _Domain(1, math.inf, False),
    "atanh": _Domain(-1, 1, True),
}


@dataclass(frozen=True, eq=False)
class Conditions:
    """All that a feasible decision must meet: the constraints, and that each term is defined.

    `convex` are those of the `rows` that are convex in states and decisions jointly. If they say
    all, the feasible states are convex wherever the next ones are, and `is_convex` is set.
    """

    rows: tuple[Constraint, ...]
    convex: tuple[Constraint, ...]
    linear: tuple[Constraint, ...]
    is_convex: bool
    has_open_edge: bool
    has_domains: bool  # whether some term may be undefined


def conditions(stage: Stage, margin: float = 0.0) -> Conditions:
    """An open edge, as where a logarithm's argument is zero, is closed at this share of the
    argument's range."""
    variables = (*stage.states, *stage.decisions)
    unknowns = {variable.name for variable in variables}
    defined = _definedness(stage, unknowns, margin)
    rows = (*stage.constraints, *defined.rows)
    bodies = [row.body for row in rows]
    convex, is_convex = [], defined.is_complete and not any(v.integer for v in variables)
    for row, shape in zip(rows, shapes(bodies, unknowns, stage.domain), strict=True):
        lower = row.lower if shape.not_concave is None else -math.inf
        upper = row.upper if shape.not_convex is None else math.inf
        is_convex &= (lower, upper) == row.bounds
        if math.isfinite(lower) or math.isfinite(upper):
            convex.append(replace(row, lower=lower, upper=upper))
    forms = polynomials([row.body for row in convex], unknowns)
    linear = [row for row, form in zip(convex, forms, strict=True) if degree(form) <= 1]
    has_domains = bool(defined.rows) or not defined.is_complete
    return Conditions(
        rows, tuple(convex), tuple(linear), is_convex, defined.has_open_edge, has_domains
    )


def continuous(variables: Sequence[Variable]) -> tuple[Variable, ...]:
    return tuple(replace(variable, integer=False) for variable in variables)


class _Definedness(NamedTuple):
    rows: list[Constraint]
    is_complete: bool
    has_open_edge: bool


def _definedness(stage: Stage, unknowns: set[str], margin: float) -> _Definedness:
    """Rows that keep the arguments of logarithms, roots and the like within their domains."""
    roots = [stage.cost, *(row.body for row in stage.constraints)]
    partial = [t for t in walk(roots) if t.op in PARTIAL_OPERATIONS and t.symbols & unknowns]
    if not partial:
        return _Definedness([], True, False)
    in_a_branch = set(walk(arg for t in walk(roots) if t.op == "if" for arg in t.args[1:]))
    spans, reached = stage.domain.ranges(roots), ranges(roots, stage.reach())
    rows: list[Constraint] = []
    is_complete, has_open_edge = True, False
    for term in partial:
        argument = term.args[1] if term.op == "/" else term.args[0]
        low, high = spans[argument]
        domain = _domain(term, low, high)
        if domain is None or argument.symbols.isdisjoint(unknowns):
            continue
        touches = low == domain.lower or high == domain.upper
        if domain.lower <= low and high <= domain.upper and not (touches and domain.is_open):
            continue
        has_open_edge |= domain.is_open
        if term in in_a_branch or domain.lower > domain.upper:
            is_complete = False
            continue
        width = min(reached[argument][1], domain.upper) - max(reached[argument][0], domain.lower)
        gap = margin * width if domain.is_open and 0 < width < math.inf else 0.0
        naming = internal("domain", len(rows))
        rows.append(
            Constraint(body=argument, lower=domain.lower + gap, upper=domain.upper - gap, **naming)
        )
    return _Definedness(rows, is_complete, has_open_edge)


def _domain(term: Term, low: float, high: float) -> _Domain | None:
    """Of an argument in [low, high]. None if it is every number, and reversed if no interval."""
    if term.op in _DOMAINS:
        return _DOMAINS[term.op]
    no_interval = _Domain(math.inf, -math.inf, True)
    if term.op == "**":
        exponent = term.args[1]
        if exponent.op != "number":
            return None if low > 0 else no_interval
        if exponent.number % 1:
            return _Domain(0, math.inf, exponent.number < 0)
        if exponent.number >= 0:
            return None
    if low >= 0:
        return _Domain(0, math.inf, True)
    return _Domain(-math.inf, 0, True) if high <= 0 else no_interval
