"""A stage's noise in a simulation, whose probabilities may follow the state and the actions."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial

import numpy as np

from ..common.arrays import Floats, Ints
from ..modelling.laws import Law
from ..recursion.problem import Problem
from ..stage.dependence import dependence
from .situations import Situations, situations


def awaits_the_actions(problem: Problem, t: int) -> bool:
    """Whether some unobserved noise has dependent probabilities."""
    outcomes = problem.stages[t].outcomes
    return any(law.is_dependent and law not in outcomes.seen for law in outcomes.laws)


class Draws:
    """Such noise is drawn twice from the same random numbers: first with its nominal law, to fill
    its place, and then for good. All that the actions have seen comes out the same."""

    def __init__(
        self,
        problem: Problem,
        t: int,
        states: Floats,
        memories: Ints,
        given: Mapping[str, Floats | None],
        generator: np.random.Generator,
        from_distributions: bool,
    ) -> None:
        self._operator, self._label = problem.operators[t], problem.labels[t]
        self._states, self._generator = states, generator
        self._outcomes = problem.stages[t].outcomes
        self._situations = partial(
            situations, self._outcomes, states, memories, given, generator, from_distributions
        )
        self._start = generator.bit_generator.state if self._operator.weigher else {}

    def before_the_actions(self) -> Situations:
        return self._situations(partial(self._chances, None))

    def after(self, decisions: Floats) -> Situations:
        """`decisions` begin with the actions."""
        self._generator.bit_generator.state = self._start
        return self._situations(partial(self._chances, decisions))

    def _chances(
        self, decisions: Floats | None, law: Law, rows: Ints, noise: Floats
    ) -> Floats | None:
        weigher, stage = self._operator.weigher, self._operator.programs.stage
        assert weigher is not None
        inputs = weigher.inputs(self._states, noise[:, None])
        if decisions is not None:
            inputs |= zip((own.name for own in stage.actions), decisions.T[..., None], strict=False)
        elif law not in self._outcomes.seen:
            return None
        return dependence(stage).probabilities(law, rows, inputs, self._label)
