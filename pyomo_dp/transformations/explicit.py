"""Solve a program's equalities, so that all else follows from a few free variables."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

from ..algebra.intervals import Interval
from ..algebra.polynomial import degree, polynomials
from ..algebra.term import ZERO, Term, call, substitute, symbol
from ..stage.model import Constraint, Stage, Variable, is_internal, substituted
from .program import Program

_WHOLE_TURN = 1e-12  # of a turn: a state that falls short of one by less has made it


@dataclass(frozen=True)
class Explicit:
    """`formulas` gives each variable in terms of the `free` ones and the parameters. `checks` are
    all the constraints, integralities and bounds that remain; a bound has its variable's name."""

    free: tuple[Variable, ...]
    formulas: Mapping[str, Term]
    checks: tuple[Constraint, ...]


def make_explicit(program: Program, stage: Stage, listed: Collection[str]) -> Explicit | str:
    """The explicit form, or the name of a variable that only a solver can find."""
    ignored = {
        v.name for v in program.variables if is_internal(v.name) and v.family.startswith("risk_")
    }
    ignored |= {leaf.future for leaf in program.leaves}
    unknown = {v.name: v for v in program.variables if v.name not in ignored}
    wraps = {
        leaf.symbols[stage.turns[state.name]].name: leaf.symbols[after.name].name
        for leaf in program.leaves
        for state, after in zip(stage.states, stage.next_states, strict=True)
        if state.name in stage.turns
    }
    variables, reach = dict(unknown), stage.reach()
    rows = [row for row in program.rows if row.body.symbols.isdisjoint(ignored)]
    free: list[Variable] = []
    formulas: dict[str, Term] = {}
    newly_free = [variable for name, variable in unknown.items() if name in listed]
    while unknown:
        for variable in newly_free:
            free.append(unknown.pop(variable.name))
            formulas[variable.name] = symbol(variable.name)
        while True:
            unsolved = [row for row in rows if not _solve_row(row, unknown, formulas, wraps)]
            if len(unsolved) == len(rows):
                break
            rows = unsolved
        choice = _next_free(unknown.values(), reach, wraps, stage)
        if unknown and choice is None:
            return next((name for name in unknown if name not in wraps), next(iter(unknown)))
        newly_free = [] if choice is None else [choice]
        unknown |= {variable.name: variable for variable in newly_free}

    checks = substituted(rows, formulas)
    for name in variables.keys() - {variable.name for variable in free} - wraps.keys():
        variable, formula = variables[name], formulas[name]
        checks.append(Constraint(name, formula, variable.lower, variable.upper))
        if variable.integer:
            checks.append(
                Constraint(f"#whole[{name}]", formula - call("floor", formula + 0.5), 0, 0)
            )
    return Explicit(tuple(free), formulas, tuple(checks))


def _solve_row(
    row: Constraint,
    unknown: dict[str, Variable],
    formulas: dict[str, Term],
    wraps: Mapping[str, str],
) -> bool:
    """If the row gives one unknown, record the formula."""
    left = [name for name in row.body.symbols if name in unknown]
    turns = next((name for name in left if wraps.get(name) in left), None)
    left = [name for name in left if name != turns]
    if not row.is_equality or len(left) != 1 or left[0] in wraps:
        return False
    [name] = left
    if name in wraps.values() and turns is None:
        return False
    [form] = polynomials(substitute([row.body], {turns: ZERO} if turns else {}), {name})
    # A coefficient that can vanish would leave the unknown free, not undefined.
    if form is None or degree(form) != 1 or form[name,].symbols:
        return False
    [formula] = substitute([(row.lower - form.get((), ZERO)) / form[name,]], formulas)
    variable = unknown.pop(name)
    if turns:
        period = variable.upper - variable.lower
        formulas[turns] = call("floor", (formula - variable.lower) / period + _WHOLE_TURN)
        formula = formula - period * formulas[turns]
        del unknown[turns]
    formulas[name] = formula
    return True


def _next_free(
    unknown: Collection[Variable],
    reach: Mapping[str, Interval],
    wraps: Mapping[str, str],
    stage: Stage,
) -> Variable | None:
    """Integers before continuous variables, and then actions before the rest.

    A copy that belongs to one of several leaves has no entry in `reach`, and is never chosen.
    """
    actions = {variable.name for variable in stage.actions}
    bounded = [
        replace(variable, lower=min(reach[variable.name]), upper=max(reach[variable.name]))
        for variable in unknown
        if variable.name in reach and variable.name not in wraps
        if all(map(math.isfinite, reach[variable.name]))
    ]
    best = min(bounded, key=lambda v: (not v.integer, v.name not in actions), default=None)
    if best is None or reach[best.name] == best.bounds:
        return best
    # No value is feasible. Any one within the variable's own bounds will show that.
    own = next(variable for variable in unknown if variable.name == best.name)
    value = min(max(0.0, own.lower), own.upper)
    return replace(own, lower=value, upper=value)
