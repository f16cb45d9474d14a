"""A solver's back end, for a program whose leaves have switches."""

from __future__ import annotations

import numpy as np

from ...common.arrays import Floats, Ints
from ...common.errors import ModelError
from ..base import Answers, Backend
from ..futures import Future, NodeValues


class WithSwitches(Backend):
    """A leaf that is switched off still takes some next state, so there must be one."""

    needs_points = False

    def __init__(self, inner: Backend) -> None:
        super().__init__(inner.program)
        self._inner = inner

    def _solve(self, parameters: Floats, future: Future, tables: Ints, answers: Answers) -> None:
        assert isinstance(future, NodeValues)
        has_nodes = np.asarray(np.isfinite(future.values).any(axis=1))[tables]
        if has_nodes.any() and not has_nodes.all():
            raise ModelError(
                "After some outcome of the Markov noise no state is feasible, and its probability "
                "depends on an action that a solver chooses. List that action in actions=."
            )
        found = self._inner.solve(parameters, future, tables, answers.want)
        answers.take(np.arange(len(parameters)), found)
