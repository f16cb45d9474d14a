"""Dependent probabilities in the form that a solver takes.

Each probability in the actions gets a variable, which multiplies its leaf's total. A leaf that may
be impossible gets a binary *switch*, which can be 0 only where its probability is. Its rows are
multiplied by that, and its logarithms and the like get harmless arguments, so it binds nothing.
"""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from ..algebra.intervals import WITHIN_ONE, Interval, harmless_argument, restricted_position
from ..algebra.term import PARTIAL_OPERATIONS, Term, fold, number, rebuild, symbol
from ..common.arrays import Floats
from ..modelling.probabilities import EXCESS, SHORTFALL
from ..stage.dependence import Conditional, dependence
from ..stage.model import Constraint, Stage, Variable, internal, with_symbols
from .cases import Case
from .formulate import SWITCH, Layout

_SWITCHED: WeakKeyDictionary[Stage, Stage] = WeakKeyDictionary()


def switched(stage: Stage) -> Stage:
    """The same stage. `formulate` ties each leaf's switch to its probability."""
    if stage not in _SWITCHED:
        relaxed = _with_switch(stage) if dependence(stage).may_vanish else stage
        _SWITCHED[stage] = _with_variables(relaxed)
    return _SWITCHED[stage]


def at_state(
    stage: Stage, case: Case, state: Floats, live: Collection[str] = ()
) -> tuple[Stage, Case]:
    """For the program of one state: without the leaves that are impossible there. The states that
    are `live` stay symbols."""
    pairs = zip(stage.state_names, state.tolist(), strict=True)
    known = {name: number(value) for name, value in pairs if name not in live}
    written, stage = stage, replace(stage, probabilities=with_symbols(stage.probabilities, known))
    found, picks = dependence(stage), case.layout.picks
    noise = stage.outcomes.values[case.outcomes]
    inputs = dict(zip(stage.outcomes.members, noise.T[:, None], strict=True))
    # Up to the first noise that is still open, each leaf's probability is a number.
    count = 0
    while count < len(picks[0]) and found.by_name[picks[0][count].law].symbols <= inputs.keys():
        count += 1
    settled = tuple(own[:count] for own in picks)
    ratios = found.ratios(settled, inputs, 1)
    if len(faulty := np.flatnonzero(ratios.faulty)):
        leaf = faulty[0]
        inputs |= zip(stage.state_names, state[:, None, None], strict=True)
        raise dependence(written).refusal(settled[leaf], inputs, 0, leaf, None)
    return switched(stage), _only(case, np.flatnonzero(ratios.values).tolist())


def _only(case: Case, kept: list[int]) -> Case:
    branches = np.repeat(np.arange(len(case.layout.leaves)), case.layout.leaves)[kept]
    sizes = tuple(np.unique(branches, return_counts=True)[1].tolist())
    layout = Layout(sizes, case.layout.given, tuple(case.layout.picks[leaf] for leaf in kept))
    tables = tuple(case.tables[leaf] for leaf in kept)
    return Case(layout, case.outcomes[kept], case.probabilities[kept], tables, case.risk)


def _with_variables(stage: Stage) -> Stage:
    hidden, chosen = stage.hidden_noise, {action.name for action in stage.actions}
    actions, recourse, rows = list(stage.actions), list(stage.recourse), list(stage.constraints)
    probabilities = dict(stage.probabilities)
    for name, conditional in dependence(stage).by_name.items():
        if not conditional.symbols.isdisjoint(chosen):
            variables, chances, defining = _chances(conditional)
            (actions if conditional.symbols.isdisjoint(hidden) else recourse).extend(variables)
            rows += defining
            probabilities[name] = tuple(chances)
    return replace(
        stage,
        actions=tuple(actions),
        recourse=tuple(recourse),
        constraints=tuple(rows),
        probabilities=probabilities,
    )


def _chances(conditional: Conditional) -> tuple[list[Variable], list[Term], list[Constraint]]:
    """Variables, a term in them for each probability, and the rows that define them."""
    name, variables, chances, rows = conditional.law.name, [], [], []

    def define(variable: Variable, body: Term) -> None:
        variables.append(variable)
        naming = internal(f"{variable.family}_is", variable.index)
        rows.append(Constraint(body=body, lower=0, upper=0, **naming))

    for place, (row, total) in enumerate(zip(conditional.rows, conditional.totals, strict=True)):
        scale, least, most = number(1), 1.0, 1.0
        if total is not None:
            least, most = 1 - SHORTFALL, 1 + EXCESS
            own = Variable(lower=least, upper=most, **internal("chances", (name, place)))
            define(own, (scale := symbol(own.name)) - total)
        for outcome, term in enumerate(row):
            low, high = conditional.spans[term]
            ends = np.clip([low / most, high / least], 0, 1).tolist()
            own = Variable(
                lower=ends[0], upper=ends[1], **internal("chance", (name, place, outcome))
            )
            define(own, symbol(own.name) * scale - term)
            chances.append(symbol(own.name))
    return variables, chances, rows


def _with_switch(stage: Stage) -> Stage:
    late = stage.late_symbols
    *bodies, cost = _defined_when_off(stage, late)
    rows = []
    for row, body in zip(stage.constraints, bodies, strict=True):
        rows += [row] if row.body.symbols.isdisjoint(late) else _only_when_on(row, body)
    # The rows no longer bound the recourse, and a solver cannot tell that 0 times it is bounded.
    reach = stage.reach()
    is_empty = any(low > high for low, high in reach.values())
    recourse = [own if is_empty else own.within(*reach[own.name]) for own in stage.recourse]
    return replace(stage, recourse=(*recourse, SWITCH), constraints=tuple(rows), cost=cost)


def _only_when_on(row: Constraint, body: Term) -> list[Constraint]:
    """Each side of the row, with this body, times the switch."""
    switch, sides = symbol(SWITCH.name), []
    if row.is_equality:
        return [replace(row, body=switch * (body - row.lower), lower=0, upper=0)]
    if math.isfinite(row.lower):
        sides.append(replace(row, body=switch * (body - row.lower), lower=0, upper=math.inf))
    if math.isfinite(row.upper):
        sides.append(replace(row, body=switch * (body - row.upper), lower=-math.inf, upper=0))
    return sides


def _defined_when_off(stage: Stage, late: set[str]) -> list[Term]:
    """The stage's roots, with harmless arguments where the switch is off."""
    spans, switch = stage.domain.ranges(stage.roots), symbol(SWITCH.name)

    def when_off(argument: Term, harmless: float) -> Term:
        return switch * (argument - harmless) + harmless

    def visit(term: Term, args: list[Term]) -> Term:
        if term.symbols.isdisjoint(late):
            return term
        if term.op in PARTIAL_OPERATIONS:
            position = restricted_position(term)
            if not _suits_a_solver(term, spans[term.args[position]]):
                args[position] = when_off(args[position], harmless_argument(term))
        elif term.table is not None:
            keys = np.argwhere(~np.isnan(term.table.values))[:1].ravel().tolist()
            entry = [float(axis[place]) for axis, place in zip(term.table.axes, keys, strict=False)]
            args = list(map(when_off, args, entry)) or args
        return rebuild(term, args)

    return fold(stage.roots, visit)


def _suits_a_solver(term: Term, argument: Interval) -> bool:
    """Whether it is surely defined for an argument in this interval. This asks more than
    `may_be_undefined`, since a solver may write a power as exp(exponent * log(base))."""
    low, high = argument
    if term.op in WITHIN_ONE:
        return low > -1 and high < 1
    if term.op == "acosh":
        return low >= 1
    if term.op == "**" and term.args[1].op == "number":
        power = term.args[1].number
        if power >= 0:
            return power.is_integer() or low >= 0
    return low > 0 or (term.op == "sqrt" and low == 0) or (term.op == "/" and high < 0)
