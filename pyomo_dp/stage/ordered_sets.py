"""Special ordered sets: of some variables in a row, only a few neighbours may be other than zero.

An integer says where those neighbours begin, and a row for each member holds it at zero outside.
The weights of a Piecewise need neither, since they are functions of its argument.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from ..algebra.table import Table
from ..algebra.term import ONE, ZERO, Term, call, lookup, substitute, symbol
from ..common.errors import ModelError
from .model import Constraint, Stage, Variable, internal, substituted, with_symbols
from .terms import BlockTerms

_FIRST = "first_nonzero"
# A solver needs two binaries for each kink of a function, and one for each piece of the weights.
_MOST_POINTS = 6


class _Curve(NamedTuple):
    """`rows` name the one that ties the weights to the argument, and the one that adds them up."""

    argument: Term
    points: Sequence[float]
    rows: tuple[str, str]


class OrderedSet(NamedTuple):
    naming: dict[str, Any]
    members: list[Term]
    level: int
    curve: _Curve | None


def read_ordered_sets(terms: BlockTerms) -> list[OrderedSet]:
    found = []
    for own in terms.block.component_data_objects(pyo.SOSConstraint, active=True):
        what, items = f"SOSConstraint '{own.name}'", sorted(own.get_items(), key=lambda i: i[1])
        if own.level > 1 and len({weight for _, weight in items}) < len(items):
            raise ModelError(f"{what} has equal weights, so its members have no order.")
        if len(items) > own.level:
            members = [terms.read(member, what) for member, _ in items]
            found.append(OrderedSet(terms.naming(own), members, own.level, _curve(own, terms)))
    return found


def _curve(ordered: Any, terms: BlockTerms) -> _Curve | None:
    """If the set is that of a Piecewise without steps, and all is as Pyomo made it."""
    block = ordered.parent_block()
    if not isinstance(block.parent_component(), pyo.Piecewise) or ordered.level != 2:
        return None
    if ordered is not block.component("SOS2_sosconstraint"):
        return None
    points = [float(point) for point in block._domain_pts]
    tie, _, one, *_ = block.SOS2_constraint.values()
    are_free = all(w.bounds == (0, None) and w.is_continuous() for w in ordered.variables)
    is_intact = are_free and tie.active and one.active
    if not is_intact or any(w.fixed for w in ordered.variables) or len(set(points)) < len(points):
        return None
    argument = terms.read(block.referenced_variables()[0], f"Piecewise '{block.name}'")
    return _Curve(argument, points, (terms.name(tie), terms.name(one)))


def with_ordered_sets(stage: Stage, sets: Sequence[OrderedSet]) -> Stage:
    if not sets:
        return stage
    continuous = {variable.name for variable in stage.decisions if not variable.integer}
    equalities = sum(
        row.is_equality and not continuous.isdisjoint(row.body.symbols) for row in stage.constraints
    )
    # With one degree of freedom, the compiled routes need no binaries at all.
    freedom = len(continuous) - equalities - sum(len(own.members) - 2 for own in sets if own.curve)
    for own in sets:
        is_short = len(own.members) <= _MOST_POINTS
        is_discrete = own.curve is not None and continuous.isdisjoint(own.curve.argument.symbols)
        if own.curve and (is_short or is_discrete or freedom <= 1):
            stage = _without_weights(stage, own.members, own.curve)
        else:
            stage = _with_window(stage, own)
    return stage


def _with_window(stage: Stage, ordered: OrderedSet) -> Stage:
    """An integer for the first member that may be nonzero, and a row for each member."""
    starts = np.arange(len(ordered.members) - ordered.level + 1)
    naming = internal(_FIRST, ordered.naming["name"])
    first = Variable(lower=0, upper=float(starts[-1]), integer=True, **naming)
    rows, name, family = [], ordered.naming["name"], ordered.naming["family"]
    for position, member in enumerate(ordered.members):
        is_outside = (position < starts) | (position >= starts + ordered.level)
        if is_outside.any():
            gate = lookup(Table.counted("outside", is_outside.astype(float)), [symbol(first.name)])
            index = position if name == family else (ordered.naming["index"], position)
            rows.append(Constraint(f"{name}[{position}]", gate * member, 0, 0, family, index))
    used = frozenset().union(*(member.symbols for member in ordered.members))
    is_late = not used.isdisjoint(stage.late_decisions)
    role = "recourse" if is_late or not stage.actions else "actions"
    added: dict[str, Any] = {role: (*getattr(stage, role), first)}
    return replace(stage, constraints=(*stage.constraints, *rows), **added)


def gated(term: Term) -> tuple[Term, Term] | None:
    """If it is the body of a member's row: the gate, which is 1 where the member must be zero, and
    the member."""
    if term.op != "*" or (gate := term.args[0]).table is None:
        return None
    return (gate, term.args[1]) if gate.args[0].name.startswith(f"#{_FIRST}[") else None


def _without_weights(stage: Stage, weights: Sequence[Term], curve: _Curve) -> Stage:
    """Each weight becomes its hat function of the argument, written with maxima."""
    argument, points = curve.argument, curve.points
    beyond = [call("maximum", argument - point, ZERO) for point in points[1:-1]]
    pairs = itertools.pairwise([argument - points[0], *beyond, ZERO])
    covered = [(a - b) / width for (a, b), width in zip(pairs, np.diff(points), strict=True)]
    hats = [a - b for a, b in itertools.pairwise([ONE, *covered, ZERO])]
    formulas = {weight.name: hat for weight, hat in zip(weights, hats, strict=True)}

    # Other rows are known by their positions, so these two stay, and keep the argument in range.
    ends = dict(zip(curve.rows, [(points[0], math.inf), (-math.inf, points[-1])], strict=True))
    rows = substituted(stage.constraints, formulas)
    for position, row in enumerate(rows):
        if row.name in ends:
            lower, upper = ends[row.name]
            rows[position] = replace(row, body=argument, lower=lower, upper=upper)
    reports = {name: term for name, term in stage.reports.items() if name not in formulas}
    cost, *shown = substitute([stage.cost, *reports.values()], formulas)
    return replace(
        stage,
        actions=tuple(own for own in stage.actions if own.name not in formulas),
        recourse=tuple(own for own in stage.recourse if own.name not in formulas),
        action_names=tuple(name for name in stage.action_names if name not in formulas),
        constraints=tuple(rows),
        cost=cost,
        reports=dict(zip(reports, shown, strict=True)),
        probabilities=with_symbols(stage.probabilities, formulas),
    )
