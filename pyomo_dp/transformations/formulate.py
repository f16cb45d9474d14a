r"""Copy a stage for each outcome, with the state and the noise left symbolic.

    minimise   sum_s p_s * (cost_s + discount * cost_to_go_s)

There is a *leaf* s for each outcome, with its own recourse, next state and cost to go, and a
*branch* for each set of leaves that share their actions. Under CVaR the sum gives way to
Rockafellar and Uryasev's `threshold + sum_s share_s * max(0, total_s - threshold)`.

Where probabilities depend on the state or the actions, p_s is a nominal one times a likelihood
ratio. A leaf that may then be impossible says where, or has a switch if the stage has one.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..algebra.intervals import Interval, allowance
from ..algebra.term import (
    ONE,
    ZERO,
    Term,
    add,
    call,
    number,
    partly_defined,
    substitute,
    symbol,
    total,
)
from ..common import limits
from ..common.arrays import Floats
from ..modelling.risk import CVaR
from ..stage.dependence import dependence
from ..stage.model import Constraint, Stage, Variable, internal, substituted
from ..stage.outcomes import Pick, Picks
from .program import Leaf, Program, scoped

THRESHOLD = Variable(**internal("risk_threshold"))
SWITCH = Variable(lower=0, upper=1, integer=True, **internal("is_possible"))
_FUTURE = Variable(**internal("cost_to_go"))
EXCESS = Variable(lower=0, **internal("risk_excess"))
_PROBABILITY, _TAIL_SHARE = "probability", "tail share"
_WORTH_SHARING = 4  # terms in the actions, in a row that every leaf repeats


@dataclass(frozen=True)
class Layout:
    """How many leaves each branch has, which decisions are given as parameters, and which of the
    dependent probabilities each leaf has."""

    leaves: tuple[int, ...] = (1,)
    given: tuple[str, ...] = ()
    picks: Picks = ()


def leaf_parameters(noise: Floats, probabilities: Floats, shares: Floats | None) -> Floats:
    """The leaves' part of the parameters, from arrays that end in (leaves, members), (leaves,)."""
    extras = [probabilities] if shares is None else [probabilities, shares]
    blocks = [noise, *(np.broadcast_to(e, noise.shape[:-1])[..., None] for e in extras)]
    return np.concatenate(blocks, axis=-1).reshape(*noise.shape[:-2], -1)


def leaf_parameter_names(stage: Stage, leaf: int, risk: CVaR | None) -> list[str]:
    """In the order of `leaf_parameters`."""
    extras = [_PROBABILITY, _TAIL_SHARE] if risk else [_PROBABILITY]
    return [_of_leaf(name, leaf).name for name in (*stage.outcomes.members, *extras)]


def _of_leaf(name: str, leaf: int) -> Term:
    """A leaf's own parameter."""
    return symbol(f"#{name}@{leaf}")


def early_and_late(
    rows: Sequence[Constraint], late: Set[str]
) -> tuple[list[Constraint], list[Constraint]]:
    """The rows that have none of these symbols, and the others."""
    return (
        [row for row in rows if row.body.symbols.isdisjoint(late)],
        [row for row in rows if not row.body.symbols.isdisjoint(late)],
    )


def formulate(stage: Stage, layout: Layout, discount: float, risk: CVaR | None) -> Program:
    """Copy the stage for each branch and leaf of the layout."""
    _check_copies(stage, layout)
    if not stage.probabilities:
        layout = replace(layout, picks=())
    copier = _Copier(stage, layout, discount, risk)
    for branch_scope, leaf_scopes in _scopes(layout):
        copier.add_branch(branch_scope, leaf_scopes)
    return copier.program()


class _Copier:
    """What is *early* in the stage goes to each branch, and what is *late* to each leaf."""

    def __init__(self, stage: Stage, layout: Layout, discount: float, risk: CVaR | None) -> None:
        self._hidden, late = stage.hidden_noise, stage.late_symbols | {_FUTURE.name}
        self._weighing = _Weighing(stage, risk) if layout.picks else None
        if max(layout.leaves) > 1:
            stage = _with_shared_sums(stage)
        self._stage, self._layout, self._risk = stage, layout, risk

        self._early = [own for own in stage.actions if own.name not in layout.given]
        recourse = [own for own in stage.recourse if own != SWITCH]
        self._late = [*recourse, *stage.next_states, _FUTURE]
        self._early_rows, self._late_rows = early_and_late(stage.constraints, late)
        late_cost = total((w, part) for w, part in stage.cost.parts() if part.symbols & late)
        if risk:
            # The constant of a term such as y - 1e9 must stay in y's row, or it cancels late.
            chosen = late | {variable.name for variable in stage.actions}
            known = [(w, part) for w, part in stage.cost.parts() if part.symbols.isdisjoint(chosen)]
            late_cost += total(known, stage.cost.number)
        self._early_cost = stage.cost - late_cost
        self._late_total = late_cost + discount * symbol(_FUTURE.name)

        self._variables: list[Variable] = []
        self._rows: list[Constraint] = []
        self._leaves: list[Leaf] = []
        self._branches: list[_Branch] = []

    def add_branch(self, scope: str, leaf_scopes: Sequence[str]) -> None:
        """It has the observed noise of its first leaf."""
        first = len(self._leaves)
        names = {member: _of_leaf(member, first) for member in self._stage.outcomes.members}
        names = self._copy(scope, self._early, self._early_rows, names)
        [cost] = substitute([self._early_cost], names)
        outcomes = [self._add_leaf(own, names, cost) for own in leaf_scopes]
        self._branches.append(_Branch(cost, outcomes))

    def _add_leaf(self, scope: str, of_branch: Mapping[str, Term], branch_cost: Term) -> _Outcome:
        position, first_row, weighing = len(self._leaves), len(self._rows), self._weighing
        picks = self._layout.picks[position] if weighing else ()
        has_switch = weighing is not None and weighing.needs_switch(picks)
        hidden = {member: _of_leaf(member, position) for member in self._hidden}
        variables = [*self._late, SWITCH] if has_switch else self._late
        names = {**of_branch, **hidden, SWITCH.name: ONE}
        names = self._copy(scope, variables, self._late_rows, names)

        [rest] = substitute([self._late_total], names)
        is_certain = weighing is None and self._layout.leaves == (1,)
        chance = ONE if is_certain else _of_leaf(_PROBABILITY, position)
        outcome = _Outcome(scope, rest, chance, _of_leaf(_TAIL_SHARE, position))
        if weighing:
            outcome = weighing.weighed(outcome, picks, names)
            if has_switch:
                self._rows.append(weighing.switch_row(scope, picks, names))
        if outcome.possible:
            # Rows with a variable stay as they are, so that they can be solved for it.
            chosen = {variable.name for variable in self._variables}
            self._rows[first_row:] = [
                row if row.body.symbols & chosen else where_possible(row, outcome.possible)
                for row in self._rows[first_row:]
            ]
        future = names[_FUTURE.name]
        leaf = Leaf(
            scope=scope,
            symbols=names,
            point=(*(names[after.name] for after in self._stage.next_states), future),
            total=branch_cost + outcome.rest,
            probability=outcome.probability,
            future=future.name,
            possible=outcome.possible,
        )
        self._leaves.append(leaf)
        return outcome

    def _copy(
        self,
        scope: str,
        variables: Sequence[Variable],
        rows: Sequence[Constraint],
        names: dict[str, Term],
    ) -> dict[str, Term]:
        """`names` has the copy of each symbol so far. Returns those, and the variables' own."""
        copies = {own.name: scoped(own, scope) for own in variables}
        names = names | {name: symbol(copy.name) for name, copy in copies.items()}
        self._variables += copies.values()
        self._rows += [scoped(row, scope) for row in substituted(rows, names)]
        return names

    def program(self) -> Program:
        stage, given, risk = self._stage, self._layout.given, self._risk
        variables, rows, leaves = self._variables, self._rows, self._leaves
        objective, threshold = _mean(self._branches), ZERO
        if risk:
            threshold, tail = _tail(self._branches, THRESHOLD.name in given, variables, rows)
            objective = (1 - risk.weight) * objective + risk.weight * (threshold + tail)

        box, by_leaf = dict(stage.domain.box), []
        for position in range(len(leaves)):
            by_leaf += leaf_parameter_names(stage, position, risk)
            box |= {_of_leaf(own, position).name: box[own] for own in stage.outcomes.members}
        unknowns = {variable.name for variable in variables}
        free = [row for row in rows if not row.body.symbols.isdisjoint(unknowns)]
        conditions = [_allowing(row, box) for row in rows if row.body.symbols.isdisjoint(unknowns)]
        optional = {leaf.scope for leaf in leaves if leaf.possible}
        needed = [row.body for row in free if row.scope not in optional]
        conditions += _definedness([objective, *needed], unknowns)
        return Program(
            variables=tuple(variables),
            rows=tuple(free),
            objective=objective,
            parameters=(*stage.state_names, *given, *by_leaf, *stage.data),
            conditions=tuple(conditions),
            leaves=tuple(leaves),
            states=stage.state_names,
            threshold=threshold,
        )


def _check_copies(stage: Stage, layout: Layout) -> None:
    hidden = [law for law in stage.laws if law not in stage.outcomes.seen]
    sizes = " x ".join(f"{len(law)} ({law.name})" for law in hidden)
    advice = (
        f"They are {sizes}, and this program needs a copy of the stage for each. Sample them "
        "jointly, as the rows of one indexed Noise. More are solved only where every action is a "
        "bounded integer or is listed in actions=, and no solver is named."
    )
    limits.check(max(layout.leaves), limits.COPIES_OF_A_STAGE, "Joint unobserved outcomes", advice)


def _allowing(row: Constraint, box: Mapping[str, Interval]) -> Constraint:
    slack = allowance(row.body, row.bounds, box)
    return replace(row, lower=row.lower - slack, upper=row.upper + slack)


class _Outcome(NamedTuple):
    scope: str
    rest: Term  # of its total, beyond its branch's cost
    probability: Term
    tail_share: Term
    possible: Term | None = None


class _Weighing:
    """Gives leaves their true probabilities."""

    def __init__(self, stage: Stage, risk: CVaR | None) -> None:
        self._dependence, self._risk = dependence(stage), risk
        self._has_switch = SWITCH in stage.recourse

    def needs_switch(self, picks: Sequence[Pick]) -> bool:
        return self._has_switch and self._dependence.likelihood(picks).possible is not None

    def weighed(self, leaf: _Outcome, picks: Sequence[Pick], own: Mapping[str, Term]) -> _Outcome:
        ratio, possible = self._dependence.likelihood(picks)
        # All ratios may hold the sum of all the probabilities, which a copy would cease to share.
        renamed = {name: new for name, new in own.items() if new.name != name}
        ratio, is_possible = substitute([ratio, possible or ONE], renamed)
        chance = leaf.probability * ratio
        if self._risk and self._risk.tail:
            share = chance / self._risk.tail
        else:
            share = leaf.tail_share * (own[SWITCH.name] if self._has_switch else is_possible)
        if possible is None or self._has_switch:
            return _Outcome(leaf.scope, leaf.rest, chance, share)
        rest = call("if", is_possible, leaf.rest, ZERO)
        return _Outcome(leaf.scope, rest, chance, share, is_possible)

    def switch_row(self, scope: str, picks: Sequence[Pick], own: Mapping[str, Term]) -> Constraint:
        """The row that keeps a leaf's switch on wherever it is possible."""
        [presence] = substitute([self._dependence.presence(picks)], own)
        body = own[SWITCH.name] - presence
        return scoped(Constraint(body=body, lower=0, **internal("if_possible")), scope)


def where_possible(row: Constraint, possible: Term) -> Constraint:
    """The row that holds wherever that term is zero."""
    inside = number(min(max(0.0, row.lower), row.upper))
    return replace(row, body=call("if", possible, row.body, inside))


@dataclass(frozen=True)
class _Branch:
    cost: Term  # the part that its leaves have in common
    leaves: list[_Outcome]


def _scopes(layout: Layout) -> list[tuple[str, list[str]]]:
    if layout.leaves == (1,) and not layout.picks:
        return [("", [""])]
    names = iter(f"outcome[{leaf}]" for leaf in range(sum(layout.leaves)))
    groups = [[next(names) for _ in range(count)] for count in layout.leaves]
    if len(groups) == 1:
        return [("", groups[0])]
    if max(layout.leaves) == 1:
        return [(group[0], group) for group in groups]
    return [(f"observed[{branch}]", group) for branch, group in enumerate(groups)]


def _mean(branches: list[_Branch]) -> Term:
    parts = [leaf.probability * leaf.rest for branch in branches for leaf in branch.leaves]
    for branch in branches:
        chance = add(leaf.probability for leaf in branch.leaves) if len(branches) > 1 else ONE
        parts.append(chance * branch.cost)
    return add(parts)


def _tail(
    branches: list[_Branch],
    threshold_given: bool,
    variables: list[Variable],
    rows: list[Constraint],
) -> tuple[Term, Term]:
    """The threshold, and the tail's mean excess over it. Adds their variables and rows."""
    # A cost that all leaves share can stay outside the rows, which keeps a QP a QP.
    outside = branches[0].cost if len(branches) == 1 and not threshold_given else ZERO
    if not threshold_given:
        variables.append(THRESHOLD)
    tail = []
    for branch in branches:
        for leaf in branch.leaves:
            scope = leaf.scope
            variables.append(scoped(EXCESS, scope))
            excess = symbol(variables[-1].name)
            body = excess + symbol(THRESHOLD.name) - leaf.rest - (branch.cost - outside)
            rows.append(scoped(Constraint(body=body, lower=0, **internal("risk_tail")), scope))
            tail.append(leaf.tail_share * excess)
    return outside + symbol(THRESHOLD.name), add(tail)


def _with_shared_sums(stage: Stage) -> Stage:
    """Give a long sum of actions a variable, so that it is written once and not once per leaf."""
    actions, late = {variable.name for variable in stage.actions}, stage.late_symbols
    sums: list[Variable] = []
    rows = []
    for row in stage.constraints:
        shared = total((w, part) for w, part in row.body.parts() if part.name in actions)
        if len(shared.args) >= _WORTH_SHARING and row.body.symbols & late:
            sums.append(Variable(**internal("shared", len(sums))))
            difference = symbol(sums[-1].name) - shared
            naming = internal("shared_sum", sums[-1].index)
            rows.append(Constraint(body=difference, lower=0, upper=0, **naming))
            row = replace(row, body=row.body + difference)
        rows.append(row)
    return replace(stage, actions=(*stage.actions, *sums), constraints=tuple(rows))


def _definedness(roots: list[Term], unknowns: set[str]) -> list[Constraint]:
    """Conditions that fail where a coefficient is undefined, as 1/x is at x = 0."""
    found: list[Term] = []
    stack, seen, partial = list(roots), set(), partly_defined(roots)
    while stack:
        term = stack.pop()
        if term in seen or term not in partial:
            continue
        seen.add(term)
        if not term.symbols.isdisjoint(unknowns):
            stack += term.args[:1] if term.op == "if" else term.args
        else:
            found.append(term)
    return [Constraint(body=term, **internal("is_defined", i)) for i, term in enumerate(found)]
