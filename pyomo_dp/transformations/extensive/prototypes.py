"""A stage as the tree needs it: its States are variables there, and its kinks are lifted."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from ...algebra.intervals import Interval, tighten
from ...algebra.polynomial import degree, polynomials
from ...algebra.term import Term, symbol
from ...stage.model import Constraint, Stage, Variable
from ..formulate import early_and_late
from ..switched import switched
from .linear import in_linear_form

# Of a turn. MILP solvers take a number within 1e-5 of a whole one for that.
_SEAM = 1e-4


@dataclass(frozen=True, eq=False)
class Prototype:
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


def prototypes(stages: Sequence[Stage], start: Sequence[float]) -> Iterator[Prototype]:
    """For each stage, of which the last is the terminal term."""
    ranges = tuple((value, value) for value in start)
    # Big-Ms and global solvers need narrow ranges, and a linear program needs none.
    narrows = not all(map(_is_linear, dict.fromkeys(stages)))
    known: dict[object, tuple[Prototype, tuple[Interval, ...]]] = {}
    for t, stage in enumerate(stages):
        following = stages[t + 1].states if t + 1 < len(stages) else ()
        if (key := (stage, following, ranges, t == 0)) not in known:
            own = _off_the_seam(_leading_into(_from(stage, ranges), following))
            box = _reach(own) if narrows else dict(own.domain.box)
            own = _with_chance_variables(own)
            known[key] = _prototype(own, box, t == 0), tuple(box[v.name] for v in own.next_states)
        prototype, ranges = known[key]
        yield prototype


def _is_linear(stage: Stage) -> bool:
    names = {*stage.state_names, *(variable.name for variable in stage.decisions)}
    forms = polynomials(stage.roots, names)
    return max(map(degree, forms)) <= 1 and not stage.probabilities


def _from(stage: Stage, ranges: Sequence[Interval]) -> Stage:
    pairs = zip(stage.states, ranges, strict=True)
    return replace(stage, states=tuple(state.between(*ends) for state, ends in pairs))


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
            after[position] = own.between(own.lower - shift, own.upper - shift)
    return replace(stage, next_states=tuple(after))


def _with_chance_variables(stage: Stage) -> Stage:
    """As `switched`, with the States taken for actions."""
    if not stage.probabilities:
        return stage
    laws = stage.laws
    if any(law.is_dependent and law in stage.outcomes.seen for law in laws):
        # A whole branch may be impossible, so rows in its observed noise need the switch too.
        laws = tuple(replace(law, observed=False) for law in laws)
    own = switched(replace(stage, states=(), actions=(*stage.states, *stage.actions), laws=laws))
    actions = own.actions[len(stage.states) :]
    return replace(own, states=stage.states, actions=actions, laws=stage.laws)


def _reach(stage: Stage) -> dict[str, Interval]:
    """The stage's own box if it has no feasible point, which is for the solver to report."""
    rows = [(row.body, row.bounds) for row in stage.constraints]
    whole = [v.name for v in (*stage.states, *stage.decisions) if v.integer]
    box = tighten(rows, stage.domain.box, whole)
    is_empty = any(low > high or low == math.inf or high == -math.inf for low, high in box.values())
    return dict(stage.domain.box) if is_empty else box


def _prototype(stage: Stage, box: dict[str, Interval], is_first: bool) -> Prototype:
    if is_first:
        plain = in_linear_form(stage)
    else:
        plain = in_linear_form(replace(stage, states=(), actions=(*stage.states, *stage.actions)))
    early = tuple(v for v in plain.actions if v.name not in stage.state_names)
    late = (*plain.recourse, *plain.next_states)
    late_symbols = stage.hidden_noise | plain.late_decisions
    early_rows, late_rows = early_and_late(plain.constraints, late_symbols)
    box = {**plain.domain.box, **box}
    return Prototype(stage, early, late, tuple(early_rows), tuple(late_rows), plain.cost, box)
