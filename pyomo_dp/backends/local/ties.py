"""Put a solver's decisions on the side of each condition that its binaries chose."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...algebra.evaluation import Formulas
from ...algebra.term import substitute
from ...common.arrays import Floats, Ints
from ...transformations.lifting import TieBreak
from ..base import Answers, Backend, Want
from ..futures import Future


def settled(backend: Backend, ties: Sequence[TieBreak]) -> Backend:
    return _Settled(backend, ties) if ties else backend


class _Settled(Backend):
    """Otherwise an order of 1e-17, for which a solver paid no fixed cost, would pay it in a
    simulation."""

    def __init__(self, inner: Backend, ties: Sequence[TieBreak]) -> None:
        super().__init__(inner.program)
        self._inner = inner
        self._moves = [
            (leaf.symbols[tie.name].name, Formulas(substitute([tie.value], leaf.symbols)))
            for tie in ties
            for leaf in self.program.leaves
        ]

    def solve(
        self, parameters: Floats, future: Future, tables: Ints, want: Want = Want.VALUES
    ) -> Answers:
        answers = self._inner.solve(parameters, future, tables, want)
        if answers.variables.size:
            inputs = self.program.inputs(parameters, answers.variables)  # which are views
            for name, formula in self._moves:
                np.copyto(inputs[name], formula(inputs)[0])
        return answers

    def _solve(self, parameters: Floats, future: Future, tables: Ints, answers: Answers) -> None:
        raise NotImplementedError
