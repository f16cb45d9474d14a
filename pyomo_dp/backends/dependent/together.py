"""With numbers for its probabilities, a program is an ordinary one, for any other back end."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from ...common.arrays import Floats, Ints
from ...modelling.risk import tail_shares
from ...transformations.formulate import THRESHOLD, Layout, leaf_parameters
from ...transformations.parameters import stand_ins
from ..base import Answers, Backend, Want
from ..futures import Future
from ..local.explicit import take_by_name
from ..route import Formulation
from .sweep import ChanceSweep, Trials


class Together(ChanceSweep):
    def __init__(
        self,
        formulation: Formulation,
        swept: Mapping[str, Floats],
        build: Callable[[Formulation], Backend],
    ) -> None:
        layout = Layout(formulation.layout.leaves, (*formulation.layout.given, *swept))
        self._inner = build(replace(formulation, layout=layout))
        program = formulation.as_written() if swept else self._inner.program
        super().__init__(program, formulation, swept)

    def _weighed(self, trials: Trials, future: Future, tables: Ints, want: Want) -> Answers:
        rows, parameters, choices, chances = trials
        sources = stand_ins(chances > 0, self.layout)
        noise = np.take_along_axis(self.columns.noise(parameters), sources[..., None], axis=1)
        leaves = leaf_parameters(noise, chances, self._shares(parameters, chances))
        lead, data = self.columns.lead(parameters), self.columns.data(parameters)
        own_tables = tables[sources] if np.ptp(tables) else tables
        whole = np.hstack([lead, choices, leaves, data])
        found = self._inner.solve_rows(rows, whole, future, own_tables, want)
        answers = Answers(self.program, len(parameters), want)
        take_by_name(answers, np.arange(len(parameters)), found, self.program, self._inner.program)
        return answers

    def _shares(self, parameters: Floats, chances: Floats) -> Floats | None:
        if self.risk is None:
            return None
        if THRESHOLD.name not in self.layout.given:
            return tail_shares(self.risk, chances)
        return self.shares_of_a_branch(parameters, chances)
