"""Try each combination of some actions, for which the probabilities are then mere numbers."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...common.arrays import Floats, Ints, product
from ...stage.dependence import dependence
from ...transformations.parameters import Columns
from ...transformations.program import Program
from ..base import Answers, Backend, Want
from ..futures import Future
from ..route import Formulation

LEAVES_AT_ONCE = 1 << 17


class Trials(NamedTuple):
    """Programs with values for the swept actions, and the leaves' probabilities under those.

    `rows` are for a Failure to name. `choices` may have an axis of leaves.
    """

    rows: Ints
    parameters: Floats
    choices: Floats
    chances: Floats


class ChanceSweep(Backend):
    """`swept` lists the values of those actions. Where they give no probabilities, they count as
    infeasible; the operator has made sure that they are."""

    needs_points = False

    def __init__(
        self, program: Program, formulation: Formulation, swept: Mapping[str, Floats]
    ) -> None:
        # What a leaf asks holds only where it is possible.
        super().__init__(replace(program, conditions=()))
        self.stage, self.layout, self.risk = formulation.stage, formulation.layout, formulation.risk
        self.columns = Columns(self.stage, self.layout, self.risk)
        self.swept, self._choices = list(swept), product(list(swept.values())).T

    def shares_of_a_branch(self, parameters: Floats, chances: Floats) -> Floats:
        """It is one of several that share a tail, so its own probabilities cap no share."""
        assert self.risk is not None
        if self.risk.tail:
            return chances / self.risk.tail
        return np.where(chances > 0, self.columns.shares(parameters), 0.0)

    def _solve(self, parameters: Floats, future: Future, tables: Ints, answers: Answers) -> None:
        rows, count = np.arange(len(parameters)), len(self._choices)
        best = np.zeros(len(rows), dtype=np.int64)
        if count > 1:
            width = max(1, min(count, LEAVES_AT_ONCE // len(tables)))
            height = max(1, LEAVES_AT_ONCE // len(tables) // width)
            for own in np.split(rows, range(height, len(rows), height)):
                for picks in np.split(np.arange(count), range(width, count, width)):
                    pairs = own.repeat(len(picks)), np.tile(picks, len(own))
                    found = self._attempt(parameters, *pairs, future, tables, Want.VALUES)
                    answers.tally.add(found.tally)
                    values = found.values.reshape(len(own), len(picks))
                    is_better = values.min(axis=1) < answers.values[own]
                    best[own[is_better]] = picks[values.argmin(axis=1)[is_better]]
                    answers.values[own] = np.minimum(answers.values[own], values.min(axis=1))
            rows = rows[np.isfinite(answers.values)]
        if len(rows) and (count == 1 or answers.want is not Want.VALUES):
            found = self._attempt(parameters, rows, best[rows], future, tables, answers.want)
            answers.take(rows, found)

    def _attempt(
        self, parameters: Floats, rows: Ints, picks: Ints, future: Future, tables: Ints, want: Want
    ) -> Answers:
        """An answer for each pair of a row and a choice."""
        own, choices = parameters[rows], self._choices[picks]
        chances = self.columns.probabilities(own)
        is_valid = np.ones(len(rows), dtype=bool)
        if self.layout.picks:
            inputs = self.columns.inputs(own)
            inputs |= zip(self.swept, choices.T[..., None], strict=True)
            ratios = dependence(self.stage).ratios(self.layout.picks, inputs, len(rows))
            chances = chances * ratios.values
            is_valid &= ~ratios.faulty.any(axis=1)
        answers = Answers(self.program, len(rows), want)
        # A diagnosis asks about a few outcomes, and all of those may be impossible.
        answers.values[is_valid & ~chances.any(axis=1)] = 0.0
        if len(kept := np.flatnonzero(is_valid & chances.any(axis=1))):
            trials = Trials(rows[kept], own[kept], choices[kept], chances[kept])
            answers.take(kept, self._weighed(trials, future, tables, want))
        if answers.variables.size:
            columns = [self.program.columns[name] for name in self.swept]
            feasible = np.flatnonzero(np.isfinite(answers.values))
            answers.variables[feasible[:, None], columns] = choices[feasible]
        return answers

    @abstractmethod
    def _weighed(self, trials: Trials, future: Future, tables: Ints, want: Want) -> Answers:
        """An answer for each trial."""
