"""A stage as the tree needs it: its States are variables there, and solvers take no abs."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from ...algebra.intervals import Interval, tighten
from ...algebra.polynomial import degree, polynomials
from ...algebra.term import Term, symbol
from ...stage.model import Constraint, Stage, Variable
from ..formulate import hidden_members
from .chances import with_chance_variables
from .linear import in_linear_form

# Of a turn. MILP solvers take a number within 1e-5 of a whole one for that.
_SEAM = 1e-4


@dataclass(frozen=True, eq=False)
class Pattern:
    """What is copied. The early variables and rows go to each branch, the late ones to each node.

    `box` holds every value that a symbol can take on a path from the start.
    """

    stage: Stage
    early: tuple[Variable, ...]
    late: tuple[Variable, ...]
    early_rows: tuple[Constraint, ...]
    late_rows: tuple[Constraint, ...]
    cost: Term
    box: dict[str, Interval]


def patterns(stages: Sequence[Stage], start: Sequence[float]) -> Iterator[Pattern]:
    """For each stage, of which the last is the terminal term."""
    ranges = tuple((value, value) for value in start)
    # Big-Ms and global solvers need narrow ranges, and a linear program needs none.
    narrows = not all(map(_is_linear, dict.fromkeys(stages)))
    known: dict[object, tuple[Pattern, tuple[Interval, ...]]] = {}
    for t, stage in enumerate(stages):
        following = stages[t + 1].states if t + 1 < len(stages) else ()
        if (key := (stage, following, ranges, t == 0)) not in known:
            own = _off_the_seam(_leading_into(_from(stage, ranges), following))
            box = _reach(own) if narrows else dict(own.domain.box)
            own = with_chance_variables(own)
            known[key] = _pattern(own, box, t == 0), tuple(box[v.name] for v in own.next_states)
        pattern, ranges = known[key]
        yield pattern


def _is_linear(stage: Stage) -> bool:
    names = {*stage.state_names, *(variable.name for variable in stage.decisions)}
    forms = polynomials([stage.cost, *(row.body for row in stage.constraints)], names)
    return max(map(degree, forms)) <= 1 and not stage.probabilities


def _from(stage: Stage, ranges: Sequence[Interval]) -> Stage:
    pairs = zip(stage.states, ranges, strict=True)
    return replace(stage, states=tuple(replace(v, lower=a, upper=b) for v, (a, b) in pairs))


def _leading_into(stage: Stage, following: Sequence[Variable]) -> Stage:
    """The next stage's bounds hold for the NextStates. Where the two have no value in common, a
    row says so, since some solvers take crossed bounds for an error."""
    after, rows = [], []
    for own, state in zip(stage.next_states, following, strict=True):
        both = own.within(*state.bounds)
        after.append(both if both.lower <= both.upper else own)
        if both.lower > both.upper:
            name, family = f"{own.name}.bounds", f"{own.family}.bounds"
            rows.append(Constraint(name, symbol(own.name), *state.bounds, family, own.index))
    return replace(stage, next_states=tuple(after), constraints=(*stage.constraints, *rows))


def _off_the_seam(stage: Stage) -> Stage:
    """A periodic state that lands on its upper bound is at its lower one. Where a continuous
    decision steers it, both are limits of what can be had; elsewhere the range moves down a
    little, to leave the upper bound out."""
    after = list(stage.next_states)
    steering = {v.name for v in (*stage.actions, *stage.recourse) if not v.integer}
    for position, (name, own) in enumerate(zip(stage.state_names, after, strict=False)):
        if name not in stage.turns or own.integer:
            continue
        giving = [row for row in stage.constraints if stage.turns[name] in row.body.symbols]
        if all(steering.isdisjoint(row.body.symbols) for row in giving):
            shift = _SEAM * (own.upper - own.lower)
            after[position] = replace(own, lower=own.lower - shift, upper=own.upper - shift)
    return replace(stage, next_states=tuple(after))


def _reach(stage: Stage) -> dict[str, Interval]:
    """The stage's own box if it has no feasible point, which is for the solver to report."""
    rows = [(row.body, row.bounds) for row in stage.constraints]
    whole = [v.name for v in (*stage.states, *stage.decisions) if v.integer]
    box = tighten(rows, stage.domain.box, whole)
    is_empty = any(low > high or low == math.inf or high == -math.inf for low, high in box.values())
    return dict(stage.domain.box) if is_empty else box


def _pattern(stage: Stage, box: dict[str, Interval], is_first: bool) -> Pattern:
    if is_first:
        plain = in_linear_form(stage)
    else:
        plain = in_linear_form(replace(stage, states=(), actions=(*stage.states, *stage.actions)))
    early = tuple(v for v in plain.actions if v.name not in stage.state_names)
    late = (*plain.recourse, *plain.next_states)
    varying = hidden_members(stage) | {variable.name for variable in late}
    return Pattern(
        stage,
        early,
        late,
        tuple(row for row in plain.constraints if varying.isdisjoint(row.body.symbols)),
        tuple(row for row in plain.constraints if not varying.isdisjoint(row.body.symbols)),
        plain.cost,
        {**plain.domain.box, **box},
    )
