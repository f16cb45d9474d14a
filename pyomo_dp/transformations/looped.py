"""A program with many leaves that is never written out, for a back end that loops over them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..algebra.term import ZERO, Formulas, Term
from ..common.arrays import Floats
from ..modelling.risk import CVaR
from ..stage.model import Stage
from .formulate import Layout, leaf_parameter_names
from .program import Program, scoped
from .split import Split


@dataclass(frozen=True, eq=False, kw_only=True)
class LoopedProgram(Program):
    """It has the parameters of `formulate`'s program for one branch, and no rows. Its variables
    are the `chosen` actions, and then the `late` variables of each leaf in turn. Late variables
    that follow from `formulas` in the `links` are left out, and computed if they are asked for."""

    stage: Stage
    layout: Layout
    chosen: tuple[str, ...]
    late: tuple[str, ...]
    links: Mapping[str, Term]
    formulas: Mapping[str, Term]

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
        for step in (self.links, self.formulas):
            inputs |= zip(step, Formulas(list(step.values()))(inputs), strict=True)
        found = np.empty((*shape, len(terms)))
        for position, values in enumerate(Formulas(terms)(inputs)):
            found[..., position] = values
        if self.chosen:
            found[np.isnan(variables[:, 0])] = np.nan
        return found

    def _by_leaf(self, parameters: Floats) -> Floats:
        first = len(self.states) + len(self.layout.given)
        [leaves], last = self.layout.leaves, parameters.shape[1] - len(self.stage.data)
        return parameters[:, first:last].reshape(len(parameters), leaves, (last - first) // leaves)


def looped(stage: Stage, split: Split, layout: Layout, risk: CVaR | None) -> LoopedProgram:
    [leaves] = layout.leaves
    chosen = [action for action in stage.actions if action.name not in layout.given]
    # Without an action, only the late variables can show that a program is infeasible.
    formulas = split.formulas if chosen else None
    late = [] if formulas else [*stage.recourse, *stage.next_states]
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
        links=split.links,
        formulas=formulas or {},
    )
