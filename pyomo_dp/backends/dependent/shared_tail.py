"""Observed outcomes that a risk ties together, where every action can be tried.

Given the threshold at which the tail begins, each observed outcome takes its own best action. The
best threshold is the total of some action and outcome, so all those are tried.
"""

from __future__ import annotations

import numpy as np

from ...common.arrays import Floats, Ints
from ...modelling.risk import tail_shares
from ...stage.dependence import dependence
from ...transformations.formulate import THRESHOLD
from ..base import Answers, Want
from ..futures import Future
from .by_outcome import ByOutcome
from .sweep import LEAVES_AT_ONCE, Trials


class SharedTail(ByOutcome):
    """For all the branches; or for one, and then the threshold is given."""

    def _solve(self, parameters: Floats, future: Future, tables: Ints, answers: Answers) -> None:
        height = max(1, LEAVES_AT_ONCE // (len(self._choices) * len(tables)))
        for rows in np.split(np.arange(len(parameters)), range(height, len(parameters), height)):
            chances, totals = self._every_total(rows, parameters[rows], future, tables, answers)
            best = [self._best(*own) for own in zip(parameters[rows], chances, totals, strict=True)]
            values, thresholds, picks = map(np.array, zip(*best, strict=True))
            answers.values[rows] = values
            kept = np.flatnonzero(np.isfinite(values))
            if answers.want is not Want.VALUES and len(kept):
                chances = np.take_along_axis(chances[kept], picks[kept, None], axis=1)[:, 0]
                choices = self._choices[picks[kept]]
                trials = Trials(rows[kept], parameters[rows[kept]], choices, chances)
                found = self._weighed(trials, future, tables, answers.want)
                found.values = values[kept]
                self._fill_in(found, choices, thresholds[kept])
                answers.take(rows[kept], found)

    def _every_total(
        self, rows: Ints, parameters: Floats, future: Future, tables: Ints, answers: Answers
    ) -> tuple[Floats, Floats]:
        """Probabilities and totals, both (rows, choices, leaves)."""
        count = len(self._choices)
        own, choices = parameters.repeat(count, axis=0), np.tile(self._choices, (len(rows), 1))
        chances = self.columns.probabilities(own)
        faulty = np.zeros(chances.shape, dtype=bool)
        if self.layout.picks:
            inputs = self.columns.inputs(own)
            inputs |= zip(self.swept, choices.T[..., None], strict=True)
            ratios, faulty = dependence(self.stage).ratios(self.layout.picks, inputs, len(own))
            chances = np.where(faulty, 0.0, chances * ratios)
        trials = Trials(rows.repeat(count), own, choices, chances)
        found = self._each(trials, future, tables, Want.VALUES)
        answers.tally.add(found.tally)
        totals = np.where(faulty, np.inf, 0.0)
        totals[np.nonzero(chances)] = found.values
        return chances.reshape(len(rows), count, -1), totals.reshape(len(rows), count, -1)

    def _best(
        self, parameters: Floats, chances: Floats, totals: Floats
    ) -> tuple[float, float, Ints]:
        """For one row: the value, the threshold, and the choice that each leaf follows."""
        assert self.risk is not None
        firsts, weight = np.cumsum([0, *self.layout.leaves[:-1]]), self.risk.weight
        is_infeasible = np.logical_or.reduceat(np.isinf(totals), firsts, axis=1)
        totals = np.where(np.isinf(totals), 0.0, totals)
        if THRESHOLD.name in self.layout.given:
            thresholds = self.columns.lead(parameters[None])[:, -1]
            shares = self.shares_of_a_branch(parameters[None], chances)
        else:
            thresholds, shares = np.unique(totals), tail_shares(self.risk, chances)
        excess = np.maximum(totals - thresholds[:, None, None], 0)
        by_leaf = (1 - weight) * chances * totals + weight * shares * excess
        by_branch = np.where(is_infeasible, np.inf, np.add.reduceat(by_leaf, firsts, axis=2))
        values = weight * thresholds + by_branch.min(axis=1).sum(axis=1)
        best = values.argmin()
        picks = by_branch[best].argmin(axis=0).repeat(self.layout.leaves)
        return values[best], thresholds[best], picks

    def _fill_in(self, answers: Answers, choices: Floats, thresholds: Floats) -> None:
        """`choices` is (rows, leaves, actions)."""
        if not answers.variables.size:
            return
        columns = self.program.columns
        for leaf, own in zip(self.program.leaves, choices.swapaxes(0, 1), strict=True):
            answers.variables[:, [columns[leaf.symbols[name].name] for name in self.swept]] = own
        if THRESHOLD.name in columns:
            answers.variables[:, columns[THRESHOLD.name]] = thresholds
