"""Which states take whole numbers only. A grid of all of those is exact."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence

from .subproblem import Subproblem

_SMALL_GRID = 10_000  # nodes; beyond it, states that are not declared integer keep their `grid=`


def whole_states(subproblems: Sequence[Subproblem], start: Mapping[str, float]) -> set[str]:
    """`subproblems` are those that another follows."""
    candidates = {state for state, value in start.items() if value.is_integer()}
    if not any(variable.integer for own in subproblems for variable in own.variables.values()):
        return set()  # an integer State would make a convex model lose its class
    declared = {
        state
        for state in candidates
        if all(own.variables[own.leaving[state]].integer for own in subproblems)
    }
    while lost := {s for own in subproblems for s in fractional_after(own, candidates)}:
        candidates -= lost
    widths = (
        max(v.upper - v.lower for v in (own.variables[own.leaving[state]] for own in subproblems))
        for state in candidates
    )
    return candidates if math.prod(1 + width for width in widths) <= _SMALL_GRID else declared


def fractional_after(own: Subproblem, states: Collection[str]) -> set[str]:
    """Those of these states that may leave with a fraction, although all enter without."""
    whole = {name for name, variable in own.variables.items() if variable.integer}
    whole |= {own.entering[state] for state in states}
    equalities = [
        row.body.parts()
        for row in own.rows
        if row.is_equality
        and float(row.lower - row.body.number).is_integer()
        and all(part.name and weight.is_integer() for weight, part in row.body.parts())
    ]
    count = -1
    while count < (count := len(whole)):
        for parts in equalities:
            unknown = [(weight, part.name) for weight, part in parts if part.name not in whole]
            if len(unknown) == 1 and abs(unknown[0][0]) == 1:
                whole.add(unknown[0][1])
    return {state for state in states if own.leaving[state] not in whole}
