r"""Copy a stage for each outcome, with the state and the noise left symbolic.

    minimise   sum_s p_s * (cost_s + discount * cost_to_go_s)

There is a *leaf* s for each outcome, with its own recourse, next state and cost to go, and a
*branch* for each set of leaves that share their actions. Under CVaR the sum gives way to
Rockafellar and Uryasev's `threshold + sum_s share_s * max(0, total_s - threshold)`.

Where probabilities depend on the state or the actions, p_s is a nominal one times a likelihood
ratio. A leaf that may then be impossible says where, or has a switch if the stage has one.
"""

from collections.abc import Mapping, Sequence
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
_EXCESS = Variable(lower=0, **internal("risk_excess"))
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


def hidden_members(stage: Stage) -> set[str]:
    """The noise that the actions do not see."""
    return {m for law in stage.laws if law not in stage.outcomes.seen for m in law.members}


def leaf_parameter_names(stage: Stage, leaf: int, risk: CVaR | None) -> list[str]:
    """In the order of `leaf_parameters`."""
    names = [*stage.outcomes.members, "probability", *(["tail share"] if risk else [])]
    return [f"#{name}@{leaf}" for name in names]


def formulate(stage: Stage, layout: Layout, discount: float, risk: CVaR | None) -> Program:
    """Copy the stage for each branch and leaf of the layout."""
    _check_copies(stage, layout)
    hidden = hidden_members(stage)
    if not stage.probabilities:
        layout = replace(layout, picks=())
    weighing = _Weighing(stage, risk) if layout.picks else None
    if max(layout.leaves) > 1:
        stage = _with_shared_sums(stage, hidden)
    early = [variable for variable in stage.actions if variable.name not in layout.given]
    late = [*stage.recourse, *stage.next_states, _FUTURE]
    varying = hidden | {variable.name for variable in late}
    late = [variable for variable in late if variable != SWITCH]
    early_rows = [row for row in stage.constraints if row.body.symbols.isdisjoint(varying)]
    late_rows = [row for row in stage.constraints if not row.body.symbols.isdisjoint(varying)]
    late_cost = total(part for part in stage.cost.parts() if part[1].symbols & varying)
    if risk:
        # The constant of a term such as y - 1e9 must stay in one row with y, or it cancels late.
        chosen = varying | {variable.name for variable in stage.actions}
        known = [part for part in stage.cost.parts() if part[1].symbols.isdisjoint(chosen)]
        late_cost += total(known, stage.cost.number)
    early_cost = stage.cost - late_cost
    late_total = late_cost + discount * symbol(_FUTURE.name)

    variables: list[Variable] = []
    rows: list[Constraint] = []
    parameters = [*stage.state_names, *layout.given]
    noise: dict[str, str] = {}  # the member that each leaf's parameter is a copy of
    leaves: list[Leaf] = []
    branches: list[_Branch] = []

    def copy(
        scope: str, own: list[Variable], own_rows: list[Constraint], names: dict[str, Term]
    ) -> None:
        names |= {v.name: symbol(scoped(v, scope).name) for v in own}
        variables.extend(scoped(variable, scope) for variable in own)
        rows.extend(scoped(row, scope) for row in substituted(own_rows, names))

    for branch_scope, leaf_scopes in _scopes(layout):
        names = {m: symbol(f"#{m}@{len(leaves)}") for m in stage.outcomes.members}
        copy(branch_scope, early, early_rows, names)
        branches.append(_Branch(substitute([early_cost], names)[0], []))
        for scope in leaf_scopes:
            tag = f"@{len(leaves)}"
            own = names | {member: symbol(f"#{member}{tag}") for member in hidden}
            picks = layout.picks[len(leaves)] if weighing else ()
            has_switch = weighing is not None and weighing.needs_switch(picks)
            own[SWITCH.name], first = ONE, len(rows)
            copy(scope, [*late, SWITCH] if has_switch else late, late_rows, own)
            copies = {f"#{member}{tag}": member for member in stage.outcomes.members}
            noise |= copies
            probability, share = f"#probability{tag}", f"#tail share{tag}"
            parameters += leaf_parameter_names(stage, len(leaves), risk)
            [rest] = substitute([late_total], own)
            chance = symbol(probability) if weighing or layout.leaves != (1,) else ONE
            outcome = _Outcome(scope, rest, chance, symbol(share))
            if weighing:
                outcome = weighing.weighed(outcome, picks, own)
                rows += [weighing.tie(scope, picks, own)] if has_switch else []
            if outcome.possible:
                # Rows with a variable stay as they are, so that they can be solved for it.
                chosen = {variable.name for variable in variables}
                rows[first:] = [
                    row if row.body.symbols & chosen else where_possible(row, outcome.possible)
                    for row in rows[first:]
                ]
            branches[-1].leaves.append(outcome)
            point = tuple(own[variable.name] for variable in (*stage.next_states, _FUTURE))
            whole = branches[-1].cost + outcome.rest
            leaves.append(
                Leaf(
                    scope, own, point, whole, outcome.probability, point[-1].name, outcome.possible
                )
            )

    objective, threshold = _mean(branches), ZERO
    if risk:
        threshold, tail = _tail(branches, THRESHOLD.name in layout.given, variables, rows)
        objective = (1 - risk.weight) * objective + risk.weight * (threshold + tail)
    unknowns = {variable.name for variable in variables}
    free = [row for row in rows if not row.body.symbols.isdisjoint(unknowns)]
    box = dict(stage.domain.box)
    box |= {name: box[member] for name, member in noise.items()}
    conditions = [_allowing(row, box) for row in rows if row.body.symbols.isdisjoint(unknowns)]
    optional = {leaf.scope for leaf in leaves if leaf.possible}
    needed = [row.body for row in free if row.scope not in optional]
    conditions += _definedness([objective, *needed], unknowns)
    return Program(
        tuple(variables), tuple(free), objective, (*parameters, *stage.data), tuple(conditions),
        tuple(leaves), stage.state_names, threshold,
    )  # fmt: skip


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

    def tie(self, scope: str, picks: Sequence[Pick], own: Mapping[str, Term]) -> Constraint:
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
        for scope, rest, _, share, _ in branch.leaves:
            variables.append(scoped(_EXCESS, scope))
            excess = symbol(variables[-1].name)
            body = excess + symbol(THRESHOLD.name) - rest - (branch.cost - outside)
            rows.append(scoped(Constraint(body=body, lower=0, **internal("risk_tail")), scope))
            tail.append(share * excess)
    return outside + symbol(THRESHOLD.name), add(tail)


def _with_shared_sums(stage: Stage, hidden: set[str]) -> Stage:
    """Give a long sum of actions a variable, so that it is written once and not once per leaf."""
    actions = {variable.name for variable in stage.actions}
    varying = hidden | {variable.name for variable in (*stage.recourse, *stage.next_states)}
    sums: list[Variable] = []
    rows = []
    for row in stage.constraints:
        shared = total(part for part in row.body.parts() if part[1].name in actions)
        if len(shared.args) >= _WORTH_SHARING and row.body.symbols & varying:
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
