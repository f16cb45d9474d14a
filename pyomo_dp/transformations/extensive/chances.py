"""Probabilities that depend on the States or the actions, which are both variables in the tree.

Each node has its probability given its parent as an expression. One that may be impossible has a
switch, as in `switched`. When that is off, the node may take a sibling's next state, so the tree
beneath it binds nothing either.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...algebra.curvature import Domain
from ...algebra.intervals import EVERYTHING, Interval
from ...algebra.term import ONE, Term, symbol
from ...common.arrays import Floats
from ...modelling.risk import CVaR, tail_shares
from ...stage.dependence import dependence
from ..formulate import SWITCH
from .components import Column, own_naming
from .copies import Copies
from .prototypes import Prototype
from .tree import Step


class Chances(NamedTuple):
    """For each node, given its parent: numbers, or expressions. So are `switches`, if any."""

    values: Floats | Column
    switches: Column | None = None

    def tail_shares(self, risk: CVaR) -> Floats | Column:
        if self.switches is None:
            return tail_shares(risk, np.asarray(self.values, dtype=float))
        return self.values / risk.tail if risk.tail else self.switches


def add_chances(copies: Copies) -> Chances:
    """Adds the rows that keep a switch on wherever its node is possible."""
    stage, level = copies.prototype.stage, copies.level
    if not stage.probabilities:
        return Chances(level.chance)
    found, nodes = dependence(stage), np.arange(len(level))
    has_switch = SWITCH in stage.recourse
    switch = symbol(SWITCH.name) if has_switch else ONE
    values, switch_rows = np.empty((2, len(level)), object)
    for outcome in np.unique(level.outcome):
        own = nodes[level.outcome == outcome]
        [picks] = stage.outcomes.picks(outcome[None], seen=True, hidden=True)
        terms: list[Term] = [found.likelihood(picks).ratio, switch - found.presence(picks)]
        [(_, (ratio, slack))] = copies.by_outcome(terms, own)
        values[own] = level.chance[own] * copies.written(ratio, own)
        if has_switch:
            switch_rows[own] = [body >= 0 for body in copies.written(slack, own)]
    copies.components.constraints([own_naming("if_possible")], [switch_rows])
    return Chances(values, copies.written(switch, nodes))


def cost_ranges(prototypes: Sequence[Prototype], steps: Sequence[Step]) -> list[Interval]:
    """For each stage, bounds on the cost from there on. A global solver needs them for whatever a
    probability multiplies, and other trees need none."""
    if not any(prototype.stage.probabilities for prototype in prototypes):
        return [EVERYTHING] * len(prototypes)
    found, later_low, later_high = [], 0.0, 0.0
    for prototype, step in reversed(list(zip(prototypes, steps, strict=False))):
        low, high = Domain(prototype.box, {}).ranges([prototype.cost])[prototype.cost]
        if not (low <= high and low < math.inf and high > -math.inf):  # it is nowhere defined
            low, high = EVERYTHING
        later_low, later_high = low + step.discount * later_low, high + step.discount * later_high
        found.append((later_low, later_high))
    return found[::-1]
