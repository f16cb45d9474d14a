"""Rewrite abs for solvers that do not take it, wherever that changes nothing."""

import math
from collections.abc import Mapping
from dataclasses import replace

from ..algebra.curvature import outer_rule, sign_of
from ..algebra.intervals import Interval
from ..algebra.polynomial import Polynomial, degree, polynomials
from ..algebra.term import PARTIAL_OPERATIONS, Term, fold, partly_defined, rebuild, symbol, walk
from ..stage.model import Constraint, Stage, Variable, internal
from .formulate import hidden_members


def without_abs(stage: Stage) -> Stage:
    """Replace |a| by t, with t >= a and t >= -a, wherever a smaller |a| is never worse."""
    unknowns = {variable.name for variable in stage.decisions}
    roots = [*(row.body for row in stage.constraints), stage.cost]
    if not any(term.op == "abs" and term.symbols & unknowns for term in walk(roots)):
        return stage
    spans = stage.domain.ranges(roots)
    pushes = [_push(row) for row in stage.constraints]
    pressure = _pressure(roots, [*pushes, 1], spans)
    late = {variable.name for variable in (*stage.recourse, *stage.next_states)}
    late |= hidden_members(stage)
    actions, recourse = list(stage.actions), list(stage.recourse)
    added: list[Constraint] = []
    forms: dict[Term, Polynomial | None] = {}

    def visit(term: Term, args: list[Term]) -> Term:
        if term.op != "abs" or term.symbols.isdisjoint(unknowns):
            return rebuild(term, args)
        if side := sign_of(spans[term.args[0]]):
            return side * args[0]
        if pressure[term] != 1 or degree(polynomials(term.args, unknowns, forms)[0]) > 1:
            return rebuild(term, args)
        count = len(added) // 2
        _, largest = spans[term]
        size = Variable(lower=0, upper=largest, **internal("abs", count))
        (recourse if term.symbols & late or not stage.actions else actions).append(size)
        for family, sign in (("abs_above", 1), ("abs_below", -1)):
            body = symbol(size.name) - sign * args[0]
            added.append(Constraint(body=body, lower=0, **internal(family, count)))
        return symbol(size.name)

    *bodies, cost = fold(roots, visit)
    rows = [replace(row, body=body) for row, body in zip(stage.constraints, bodies, strict=True)]
    return replace(
        stage, actions=(*actions,), recourse=(*recourse,), constraints=(*rows, *added), cost=cost
    )


def _push(row: Constraint) -> int:
    """1 if a smaller body is never worse, -1 if a larger one is not, and 0 if it has two sides."""
    if math.isfinite(row.lower) == math.isfinite(row.upper):
        return 0
    return 1 if math.isfinite(row.upper) else -1


def _pressure(
    roots: list[Term], pushes: list[int], spans: Mapping[Term, Interval]
) -> dict[Term, int]:
    """For each node, 1 if smaller is never worse, -1 if larger is never worse, else 0."""
    pressure: dict[Term, int] = {}

    def push(term: Term, direction: int) -> None:
        pressure[term] = direction if pressure.get(term, direction) == direction else 0

    for root, direction in zip(roots, pushes, strict=True):
        push(root, direction)
    partial = partly_defined(roots)
    for term in reversed(walk(roots)):
        for position, arg in enumerate(term.args):
            direction = pressure[term] * outer_rule(term, position, spans).direction
            # The rewriting must not change where the term is defined.
            is_guarded = term.op == "if" and arg in partial
            if is_guarded or _may_leave_domain(term, direction, spans[arg]):
                direction = 0
            push(arg, direction)
    return pressure


def _may_leave_domain(term: Term, direction: int, argument: Interval) -> bool:
    return term.op in PARTIAL_OPERATIONS and term.op != "/" and direction > 0 > argument[0]
