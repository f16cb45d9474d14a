"""Probabilities that depend on the States or the actions, which are both variables in the tree.

Each node has its probability given its parent as an expression. One that may be impossible has a
switch, as in `switched`. When that is off, the node may take a sibling's next state, so the tree
beneath it binds nothing either.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...algebra.curvature import Domain
from ...algebra.intervals import Interval
from ...algebra.term import ONE, Term, symbol
from ...modelling.risk import CVaR, tail_shares
from ...stage.dependence import dependence
from ...stage.model import Stage
from ..formulate import SWITCH
from ..switched import switched
from .components import Column, own_naming

if TYPE_CHECKING:
    from .copies import Copies
    from .patterns import Pattern
    from .tree import Step

_ANYTHING = -math.inf, math.inf


class Chances(NamedTuple):
    """For each node, given its parent: numbers, or expressions. So are `switches`, if any."""

    values: Column
    switches: Column | None = None

    def tail_shares(self, risk: CVaR) -> Column:
        if self.switches is None:
            return tail_shares(risk, self.values)
        return self.values / risk.tail if risk.tail else self.switches


def with_chance_variables(stage: Stage) -> Stage:
    if not stage.probabilities:
        return stage
    laws = stage.laws
    if any(law.is_dependent and law in stage.outcomes.seen for law in laws):
        # A whole branch may be impossible, so rows in its observed noise need the switch too.
        laws = tuple(replace(law, observed=False) for law in laws)
    own = switched(replace(stage, states=(), actions=(*stage.states, *stage.actions), laws=laws))
    actions = own.actions[len(stage.states) :]
    return replace(own, states=stage.states, actions=actions, laws=stage.laws)


def add_chances(copies: Copies) -> Chances:
    """Adds the rows that keep a switch on wherever its node is possible."""
    stage, level = copies.pattern.stage, copies.level
    if not stage.probabilities:
        return Chances(level.chance)
    found, nodes = dependence(stage), np.arange(len(level))
    has_switch = SWITCH in stage.recourse
    switch = symbol(SWITCH.name) if has_switch else ONE
    values, ties = np.empty((2, len(level)), object)
    for outcome in np.unique(level.outcome):
        own = nodes[level.outcome == outcome]
        [picks] = stage.outcomes.picks(outcome[None], seen=True, hidden=True)
        terms: list[Term] = [found.likelihood(picks).ratio, switch - found.presence(picks)]
        [(_, (ratio, slack))] = copies.by_outcome(terms, own)
        values[own] = level.chance[own] * copies.written(ratio, own)
        if has_switch:
            ties[own] = [body >= 0 for body in copies.written(slack, own)]
    copies.components.constraints([own_naming("if_possible")], [ties])
    return Chances(values, copies.written(switch, nodes))


def cost_ranges(patterns: Sequence[Pattern], steps: Sequence[Step]) -> list[Interval]:
    """For each stage, bounds on the cost from there on. A global solver needs them for whatever a
    probability multiplies, and other trees need none."""
    if not any(pattern.stage.probabilities for pattern in patterns):
        return [_ANYTHING] * len(patterns)
    found = [(0.0, 0.0)]
    for pattern, step in reversed(list(zip(patterns, steps, strict=False))):
        low, high = Domain(pattern.box, {}).ranges([pattern.cost])[pattern.cost]
        if not (low <= high and low < math.inf and high > -math.inf):  # it is nowhere defined
            low, high = _ANYTHING
        found.append((low + step.discount * found[-1][0], high + step.discount * found[-1][1]))
    return found[:0:-1]
