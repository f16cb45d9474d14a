"""Once all the actions are given, the outcomes part: each that is possible is a small program."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from ...common.arrays import Floats, Ints
from ...modelling.risk import measure
from ...transformations.formulate import THRESHOLD, Layout, leaf_parameters
from ..base import Answers, Backend, Want
from ..futures import Future
from ..route import Formulation
from .sweep import ChanceSweep, Trials


class ByOutcome(ChanceSweep):
    def __init__(
        self,
        formulation: Formulation,
        swept: Mapping[str, Floats],
        build: Callable[[Formulation], Backend],
    ) -> None:
        super().__init__(formulation.as_written(), formulation, swept)
        given = [name for name in self.layout.given if name != THRESHOLD.name]
        self._lead = len(self.stage.states) + len(given)
        alone = Layout((1,), (*given, *swept))
        self._inner = build(replace(formulation, layout=alone, risk=None))
        late = [own.name for own in (*self.stage.recourse, *self.stage.next_states)]
        self._late_columns = [self._inner.program.columns[name] for name in late]
        self._leaf_columns = np.array(
            [
                [self.program.columns[leaf.symbols[name].name] for name in late]
                for leaf in self.program.leaves
            ]
        )

    def _each(self, trials: Trials, future: Future, tables: Ints, want: Want) -> Answers:
        """An answer for each leaf that has a chance."""
        rows, parameters, choices, chances = trials
        row, leaf = np.nonzero(chances)
        noise = leaf_parameters(self.columns.noise(parameters)[row, leaf, None], np.ones(1), None)
        lead, data = parameters[:, : self._lead], self.columns.data(parameters)
        chosen = choices[row, leaf] if choices.ndim == 3 else choices[row]
        alone = np.hstack([lead[row], chosen, noise, data[row]])
        own_tables = tables[leaf, None] if np.ptp(tables) else tables[:1]
        return self._inner.solve_rows(rows[row], alone, future, own_tables, want)

    def _weighed(self, trials: Trials, future: Future, tables: Ints, want: Want) -> Answers:
        chances = trials.chances
        row, leaf = np.nonzero(chances)
        found = self._each(trials, future, tables, want)
        totals = np.zeros(chances.shape)
        totals[row, leaf] = found.values
        answers = Answers(self.program, len(chances), want)
        answers.values, answers.tally = measure(self.risk, totals, chances), found.tally
        is_feasible = np.isfinite(answers.values)[row]
        if answers.variables.size:
            late = found.variables[is_feasible][:, self._late_columns]
            answers.variables[row[is_feasible, None], self._leaf_columns[leaf[is_feasible]]] = late
        for part in found.weights:
            weights = part.weight * is_feasible[part.row]
            answers.record_weights(row[part.row], leaf[part.row], part.node, weights)
        return answers
