r"""Weigh the objectives of the nodes.

The mean is one flat sum. Where a stage has a risk measure, each of its nodes gets a variable for
its `total`, the objective from there on, and the parent's value is Rockafellar and Uryasev's

    (1 - weight) * sum_n p_n * total_n + weight * (threshold + sum_n share_n * excess_n)

A total has only an inequality, which keeps a convex cost convex. Nodes whose probabilities are
expressions have totals too, so that no product has more than one stage's probabilities in it.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from pyomo.core.expr import ProductExpression, SumExpression

from ...algebra.intervals import Interval
from ...common.arrays import Floats, Ints
from ...modelling.risk import CVaR
from ...stage.model import Variable, internal
from ..formulate import EXCESS, THRESHOLD
from .chances import Chances
from .components import Column, own_naming
from .copies import Copies
from .tree import Step

_TOTAL = Variable(**internal("total"))


class _Totals(NamedTuple):
    """A level's variables, and the first of the sums that they stand for."""

    copies: Copies
    variables: Column
    first: int


class Objective:
    """Takes the levels in order. Each node of the last one so far adds to one of `_sums`, with
    one of `_weights`. The first sum is the objective, and the others are totals."""

    def __init__(self, sense: int) -> None:
        self._sense = sense
        self._sums: list[list[Any]] = [[]]
        self._owners, self._weights = np.zeros(1, np.int64), np.ones(1)
        self._totals: list[_Totals] = []

    def add(
        self, copies: Copies, chances: Chances, costs: Column, step: Step, span: Interval
    ) -> None:
        """`span` holds the cost from this level on."""
        level = copies.level
        if (step.risk or step.stage.probabilities) and len(level) > len(self._owners):
            self._nest(copies, chances, step.risk, span)
        else:
            self._owners = self._owners[level.parent]
            self._weights = self._weights[level.parent] * chances.values
        self._add(np.arange(len(level)), 1.0, costs)
        self._weights = step.discount * self._weights

    def finish(self) -> Any:
        """Adds the totals' rows, and returns the objective's expression."""
        for copies, variables, first in self._totals:
            sums = map(_sum, self._sums[first : first + len(variables)])
            pairs = zip(variables, sums, strict=True)
            rows = [total >= own if self._sense > 0 else total <= own for total, own in pairs]
            copies.components.constraints([own_naming("total_bound")], [rows])
        return _sum(self._sums[0])

    def _nest(self, copies: Copies, chances: Chances, risk: CVaR | None, span: Interval) -> None:
        level, components, sense = copies.level, copies.components, self._sense
        parents = len(self._owners)
        bounds = sorted(sense * end for end in span)
        [totals] = components.variables([_TOTAL.within(*bounds)], len(level)).values()
        self._add(level.parent, (1 - (risk.weight if risk else 0)) * chances.values, totals)
        if risk:
            excess = EXCESS.within(0, span[1] - span[0])
            [excesses] = components.variables([excess], len(level)).values()
            [thresholds] = components.variables([THRESHOLD.within(*bounds)], parents).values()
            triples = zip(excesses, totals, thresholds[level.parent], strict=True)
            rows = [over >= sense * total - sense * edge for over, total, edge in triples]
            components.constraints([own_naming("risk_tail")], [rows])
            self._add(np.arange(parents), risk.weight, thresholds)
            self._add(level.parent, sense * risk.weight * chances.tail_shares(risk), excesses)

        self._totals.append(_Totals(copies, totals, len(self._sums)))
        self._owners, self._weights = len(self._sums) + np.arange(len(level)), np.ones(len(level))
        self._sums += [[] for _ in range(len(level))]

    def _add(self, nodes: Ints, factors: Floats | Column | float, parts: Column) -> None:
        owners, weights = self._owners[nodes].tolist(), (factors * self._weights[nodes]).tolist()
        for owner, weight, part in zip(owners, weights, parts, strict=True):
            if not isinstance(weight, float | int):
                self._sums[owner].append(weight * part)
            elif weight:
                self._sums[owner].append(part if weight == 1 else ProductExpression((weight, part)))


def _sum(parts: list[Any]) -> Any:
    return SumExpression(parts) if parts else 0
