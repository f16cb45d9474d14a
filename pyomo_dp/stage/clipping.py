"""Let next states be moved to their nearest bound, in place of being infeasible.

What the constraints give becomes a recourse of its own, which they and the cost see. One more row
sets the next state to that value, held between the bounds.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from ..algebra.intervals import Interval
from ..algebra.term import EXTREMES, Term, call, number, substitute, symbol
from ..common.errors import ModelError, in_full
from .family import Family, Member
from .model import Constraint, Stage, Variable, data_name, internal, substituted

_ROW, _UNCLIPPED = "#clip[", "#unclipped["


def with_clipping(stage: Stage, clipped: Collection[str]) -> Stage:
    """Clip these NextStates to their own bounds, those that depend on the noise among them."""
    for after in stage.next_states:
        if after.name in clipped:
            stage = _clipped(stage, after)
    return stage


def _clipped(stage: Stage, after: Variable) -> Stage:
    own = Variable(integer=after.integer, **internal("unclipped", after.name))
    value, renamed = symbol(own.name), {after.name: symbol(own.name)}
    rows = substituted(stage.constraints, renamed)
    for side, op in (("ub", "minimum"), ("lb", "maximum")):
        for position, row in enumerate(stage.constraints):
            if row.name == f"{after.name}.{side}":
                value = call(op, value, symbol(after.name) - row.body)
                rows[position] = row
    body = symbol(after.name) - _held(value, *map(number, after.bounds))
    rows.append(Constraint(body=body, lower=0, upper=0, **internal("clip", after.name)))
    cost, *reports = substitute([stage.cost, *stage.reports.values()], renamed)
    return replace(
        stage,
        recourse=(*stage.recourse, own),
        constraints=tuple(rows),
        cost=cost,
        reports=dict(zip(stage.reports, reports, strict=True)) | {after.name: symbol(after.name)},
    )


def _held(value: Term, lower: Term, upper: Term) -> Term:
    return call("maximum", call("minimum", value, upper), lower)


def clipped_by(term: Term) -> str:
    """What to call a minimum or a maximum that is there to clip; else ""."""
    while term.op in EXTREMES:
        term = term.args[0]
    is_clip = term.name.startswith(_UNCLIPPED)
    return f"clipping '{term.name.removeprefix(_UNCLIPPED)[:-1]}'" if is_clip else ""


def _as_read(stage: Stage) -> Stage:
    """For a member, its family's stage with symbols. That spares making its own terms."""
    return stage.family.symbolic if isinstance(stage, Member) else stage


def _rows(stage: Stage) -> dict[str, int]:
    """The position of each clipped NextState's row."""
    rows = enumerate(_as_read(stage).constraints)
    return {row.name[len(_ROW) : -1]: k for k, row in rows if row.name.startswith(_ROW)}


def before_clipping(stage: Stage, name: str) -> str:
    """The variable that the constraints give for this NextState."""
    own = f"{_UNCLIPPED}{name}]"
    return own if any(variable.name == own for variable in stage.recourse) else name


def is_given_by_nothing(stage: Stage, name: str) -> bool:
    """Whether no constraint or cost of the user's mentions this NextState."""
    if (own := before_clipping(stage, name)) == name:
        return name not in stage.mentioned
    mentions = sum(own in term.symbols for term in _as_read(stage).roots)
    return mentions == 1  # the row that clips it


def clips(stage: Stage) -> bool:
    return any(variable.name.startswith(_UNCLIPPED) for variable in stage.recourse)


def clipped_into(stages: Sequence[Stage], last: Stage | None) -> list[Stage]:
    """The stages, clipped to the bounds of the following one's States as well as their own. `last`
    follows the last of them."""
    if not any(map(clips, dict.fromkeys(stages))):
        return list(stages)
    groups: dict[Family | Stage, list[int]] = defaultdict(list)
    for t, stage in enumerate(stages):
        if clips(stage):
            groups[stage.family if isinstance(stage, Member) else stage].append(t)
    found, following = list(stages), [*stages[1:], last]
    for owner, times in groups.items():
        rows = _rows(stages[times[0]])
        pairs = dict.fromkeys((stages[t], following[t]) for t in times)
        cases = {pair: (pair[0], _limits(*pair, rows)) for pair in pairs}
        distinct = list(dict.fromkeys(cases.values()))
        if isinstance(owner, Family):
            changed = _members(owner, rows, distinct)
        else:
            changed = [_with_numbers(owner, rows, limits) for _, limits in distinct]
        by_case = dict(zip(distinct, changed, strict=True))
        for t in times:
            found[t] = by_case[cases[stages[t], following[t]]]
    return found


def check_clipped_into(stage: Stage, following: Stage) -> None:
    """For a stage that leads into a terminal Solution, whose bounds `clipped_into` never saw."""
    allowed, clipped = {state.name: state for state in following.states}, _rows(stage)
    for state, after in zip(stage.states, stage.next_states, strict=True):
        lower, upper = after.within(*allowed[state.name].bounds).bounds
        if after.name in clipped and (lower, upper) != after.bounds:
            raise ModelError(
                f"'{after.name}' is clipped to [{in_full(after.lower)}, {in_full(after.upper)}], "
                f"and the terminal Solution's '{state.name}' allows less. Give the last stage's "
                f"NextState bounds=({in_full(lower)}, {in_full(upper)})."
            )


def _limits(stage: Stage, following: Stage | None, names: Collection[str]) -> tuple[Interval, ...]:
    allowed = {state.name: state for state in following.states} if following else {}
    found = {}
    for state, after in zip(stage.states, stage.next_states, strict=True):
        both = after.within(*allowed[state.name].bounds) if state.name in allowed else after
        if after.name in names and both.lower > both.upper:
            raise ModelError(
                f"'{after.name}' is clipped to [{in_full(after.lower)}, {in_full(after.upper)}], "
                f"and the next stage's '{state.name}' allows none of that. Give the NextState "
                "bounds= of its own."
            )
        found[after.name] = both.bounds
    return tuple(found[name] for name in names)


def _with_numbers(stage: Stage, rows: dict[str, int], limits: Sequence[Interval]) -> Stage:
    # A member's rows hold the limits of its family's first stage, which need not be its own.
    if not isinstance(stage, Member) and tuple(limits) == _limits(stage, None, rows):
        return stage
    return _with_limits(stage, rows, [number(end) for ends in limits for end in ends])


def _with_limits(stage: Stage, rows: dict[str, int], ends: Sequence[Term]) -> Stage:
    """`ends` are a lower and an upper one for each row."""
    constraints = list(stage.constraints)
    for (name, position), lower, upper in zip(rows.items(), ends[::2], ends[1::2], strict=True):
        value = symbol(name) - constraints[position].body
        while value.op in EXTREMES and not value.args[1].symbols:
            value = value.args[0]
        body = symbol(name) - _held(value, lower, upper)
        constraints[position] = replace(constraints[position], body=body)
    return replace(stage, constraints=tuple(constraints))


def _members(
    family: Family, rows: dict[str, int], cases: Sequence[tuple[Stage, tuple[Interval, ...]]]
) -> list[Stage]:
    """In a family of their own, with data for the limits that vary."""
    ends = np.array([limits for _, limits in cases]).reshape(len(cases), -1)
    varies = (ends != ends[0]).any(axis=0)
    if np.isinf(ends[:, varies]).any():  # data must be finite, so each becomes a plain Stage
        return [_with_numbers(stage, rows, limits) for stage, limits in cases]
    data, terms = dict(family.symbolic.data), []
    for column, is_data in zip(ends.T, varies, strict=True):
        if is_data:
            name = data_name(len(data))
            data[name] = float(column.min()), float(column.max())
            terms.append(symbol(name))
        else:
            terms.append(number(column[0]))
    own = Family(replace(_with_limits(family.symbolic, rows, terms), data=data), family.sides)
    found: list[Stage] = []
    for (stage, _), numbers in zip(cases, ends[:, varies], strict=True):
        assert isinstance(stage, Member)
        found.append(stage.moved_to(own, np.concatenate([stage.numbers, numbers])))
    return found
