"""A program with many leaves that is never written out, for a back end that loops over them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..algebra.term import ZERO, Formulas, Term
from ..common.arrays import Floats
from ..modelling.risk import CVaR
from ..stage.model import Stage
from .formulate import Layout, leaf_parameter_names
from .program import Program, scoped


@dataclass(frozen=True, eq=False, kw_only=True)
class LoopedProgram(Program):
    """It has the parameters of `formulate`'s program for one branch, and no rows. Its variables
    are the `chosen` actions, and then the `late` variables of each leaf in turn."""

    stage: Stage
    layout: Layout
    chosen: tuple[str, ...]
    late: tuple[str, ...]

    def known(self, parameters: Floats) -> dict[str, Floats]:
        """What the actions see, by the stage's names for it."""
        stage, outcomes = self.stage, self.stage.outcomes
        names = [*self.states, *self.layout.given]
        columns = dict(zip(names, parameters.T, strict=False))
        for place in np.flatnonzero(outcomes.is_seen):
            columns[outcomes.members[place]] = parameters[:, len(names) + place]
        return columns | dict(zip(stage.data, self.data(parameters).T, strict=True))

    def data(self, parameters: Floats) -> Floats:
        return parameters[:, parameters.shape[1] - len(self.stage.data) :]

    def noise(self, parameters: Floats) -> Floats:
        """(programs, leaves, members)"""
        return self._by_leaf(parameters)[..., : len(self.stage.outcomes.members)]

    def probabilities(self, parameters: Floats) -> Floats:
        if self.layout.leaves == (1,):
            return np.ones((len(parameters), 1))
        return self._by_leaf(parameters)[..., len(self.stage.outcomes.members)]

    def per_leaf(self, terms: Sequence[Term], parameters: Floats, variables: Floats) -> Floats:
        shape = len(parameters), self.layout.leaves[0]
        shared = self.known(parameters) | dict(zip(self.chosen, variables.T, strict=False))
        late = variables[:, len(self.chosen) :].reshape(*shape, len(self.late))
        inputs = {name: column[:, None] for name, column in shared.items()}
        for names, table in (
            (self.stage.outcomes.members, self.noise(parameters)),
            (self.late, late),
        ):
            inputs |= zip(names, np.moveaxis(table, -1, 0), strict=True)
        found = np.empty((*shape, len(terms)))
        for position, values in enumerate(Formulas(terms)(inputs)):
            found[..., position] = values
        return found

    def _by_leaf(self, parameters: Floats) -> Floats:
        first = len(self.states) + len(self.layout.given)
        [leaves], last = self.layout.leaves, parameters.shape[1] - len(self.stage.data)
        return parameters[:, first:last].reshape(len(parameters), leaves, (last - first) // leaves)


def looped(stage: Stage, layout: Layout, risk: CVaR | None) -> LoopedProgram:
    [leaves] = layout.leaves
    chosen = [action for action in stage.actions if action.name not in layout.given]
    late = [*stage.recourse, *stage.next_states]
    copies = [scoped(variable, f"outcome[{leaf}]") for leaf in range(leaves) for variable in late]
    by_leaf = [name for leaf in range(leaves) for name in leaf_parameter_names(stage, leaf, risk)]
    return LoopedProgram(
        variables=(*chosen, *copies),
        rows=(),
        objective=ZERO,
        parameters=(*stage.state_names, *layout.given, *by_leaf, *stage.data),
        states=stage.state_names,
        stage=stage,
        layout=layout,
        chosen=tuple(action.name for action in chosen),
        late=tuple(variable.name for variable in late),
    )
