"""Bounds for the states, which many files leave out."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..algebra.intervals import EVERYTHING, Interval, ranges, tighten
from ..algebra.term import Term, substitute, symbol
from ..common.arrays import Floats
from ..recursion.start import WIDEST_MARGIN, reach_from
from ..stage.model import substituted
from ..stage.sequence import read_stages
from .blocks import Plan, Ranges, blocks
from .merging import NODE, Merged, entering, leaving, random
from .noise import realized

_ROUNDS = 3  # of finding what is worth having, each of which may bound what follows


def state_ranges(plan: Plan, start: Mapping[str, float], endless: bool) -> list[Ranges]:
    """Those entering each stage, and those leaving the last. They are the file's own where it has
    them all, and otherwise hold what the start, and the states near it, can reach."""
    declared = _declared(plan, start, endless)
    if _are_finite(declared):
        return declared
    if not endless and _are_finite(declared[:-1]):
        return [*declared[:-1], _reached(plan, declared, _as_box(declared[0]), endless)[-1]]
    point = np.array([list(start.values())] * 2)
    found = _reached(plan, declared, point, endless)
    for _ in range(_ROUNDS):
        if endless or _are_finite(found[:-1]) or not _bound_the_useless(plan, found):
            break
        declared = _declared(plan, start, endless)
        found = _reached(plan, declared, point, endless)
    if not _are_finite(found[:-1]):
        return found
    # A slope at the start is about the states round it.
    width = np.ptp(np.vstack([_as_box(own) for own in found[:-1]]), axis=0)
    margin = np.where([state in plan.whole for state in start], 1, WIDEST_MARGIN * width)
    near = np.clip(point + margin * [[-1], [1]], *_as_box(declared[0]))
    wider = _reached(plan, declared, near, endless)
    return wider if _are_finite(wider[:-1]) else found


def _declared(plan: Plan, start: Mapping[str, float], endless: bool) -> list[Ranges]:
    after = [{s: stage.variables[leaving(s)].bounds for s in start} for stage in plan.stages]
    like = after[-1 if endless else 0]
    first = {s: (min(value, like[s][0]), max(value, like[s][1])) for s, value in start.items()}
    if len(after) == 1 and not endless and not _are_finite([first]):
        first = {state: (value, value) for state, value in start.items()}
    return [first, *after]


def _are_finite(all_ranges: Sequence[Ranges]) -> bool:
    return all(math.isfinite(high - low) for own in all_ranges for low, high in own.values())


def _as_box(own: Ranges) -> Floats:
    return np.array(list(own.values()), dtype=float).T


def _reached(plan: Plan, declared: list[Ranges], box: Floats, endless: bool) -> list[Ranges]:
    """From the states in a box. The Stages have their States in the order of the components."""
    open_ranges = dict.fromkeys(plan.states, EVERYTHING)
    written = blocks(plan, [open_ranges] * len(declared))
    stages = read_stages(written, math.inf if endless else None, allow_unbounded_states=True).stages
    _, families, _ = plan.common_names()
    order = [list(plan.states).index(str(key)) for own in families for key in own.indices]
    boxes = reach_from(stages, endless, box[:, order]).boxes
    boxes = [own[:, np.argsort(order)] for own in (*boxes, *boxes[:endless])]
    return [
        dict(zip(plan.states, map(tuple, np.clip(own, *_as_box(limits)).T.tolist()), strict=True))
        for own, limits in zip(boxes, declared, strict=True)
    ]


def _bound_the_useless(plan: Plan, found: Sequence[Ranges]) -> bool:
    """Bound each state beyond which more of it helps no constraint and no objective, as with a
    newsvendor's stock past the largest demand. Returns whether there was one."""
    has_changed = False
    for t in range(1, len(plan.stages)):
        for state, ends in found[t].items():
            for side in (side for side, end in zip((-1, 1), ends, strict=True) if math.isinf(end)):
                enough = max(
                    _enough(plan, t - 1, found[t - 1], leaving(state), side),
                    _enough(plan, t, found[t], entering(state), side),
                )
                if math.isfinite(enough):
                    enough = math.ceil(enough) if state in plan.whole else enough
                    limits = (-math.inf, enough) if side > 0 else (-enough, math.inf)
                    variables = plan.stages[t - 1].variables
                    variables[leaving(state)] = variables[leaving(state)].within(*limits)
                    has_changed = True
    return has_changed


def _enough(plan: Plan, t: int, before: Ranges, name: str, side: int) -> float:
    """A value of `side` times the variable, down to which any solution's can be cut at no loss."""
    stage = _untied(plan.stages[t], name)
    if any(name in ordered.members for ordered in stage.ordered_sets):
        return math.inf
    if not plan.sense * side * _coefficient(stage.objective, name) >= 0:
        return math.inf
    names, outcomes, _ = realized(plan.layers[t])
    box: dict[str, Interval] = {NODE: (0, len(plan.layers[t].nodes))}
    box |= {random(n): (own.min(), own.max()) for n, own in zip(names, outcomes.T, strict=True)}
    box |= {entering(state): ends for state, ends in before.items()}
    box |= {key: variable.bounds for key, variable in stage.variables.items()}
    box = tighten([(row.body, row.bounds) for row in stage.rows], box)
    enough = min(side * end for end in box[name])
    for row in (row for row in stage.rows if name in row.body.symbols):
        weight = _coefficient(row.body, name)
        if math.isnan(weight) or row.is_equality:
            return math.inf
        sign = 1 if row.lower == 0 else -1  # so that the row asks for at least zero
        if sign * side * weight > 0:
            rest = sign * (row.body - weight * symbol(name))
            enough = max(enough, -ranges([rest], box)[rest][0] / abs(weight))
    return enough


def _untied(stage: Merged, name: str) -> Merged:
    """With the leaving state in place of a continuous action that is tied to it."""
    for row in stage.rows:
        parts = row.body.parts()
        if not row.is_equality or row.body.number or [weight for weight, _ in parts] != [1, -1]:
            continue
        action = stage.variables.get(parts[1][1].name)
        if parts[0][1].name == name and name in stage.variables and action and not action.integer:
            if any(action.name in ordered.members for ordered in stage.ordered_sets):
                return stage
            names = {action.name: symbol(name)}
            return replace(
                stage,
                variables=stage.variables | {name: stage.variables[name].within(*action.bounds)},
                rows=substituted([own for own in stage.rows if own is not row], names),
                objective=substitute([stage.objective], names)[0],
            )
    return stage


def _coefficient(term: Term, name: str) -> float:
    """NaN unless the term is linear in the variable, with a number for its coefficient."""
    own = [(weight, part) for weight, part in term.parts() if name in part.symbols]
    return sum(weight if part.name else math.nan for weight, part in own)
