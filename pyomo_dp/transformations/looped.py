"""A program with many leaves that is never written out, for a back end that loops over them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..algebra.evaluation import Formulas
from ..algebra.term import ZERO, Term
from ..common.arrays import Floats
from ..modelling.risk import CVaR
from ..stage.model import Stage
from .formulate import Layout, leaf_parameter_names
from .parameters import Columns
from .program import Program, scoped
from .split import Late


@dataclass(frozen=True, eq=False, kw_only=True)
class LoopedProgram(Program):
    """It has the parameters of `formulate`'s program for one branch, and no rows. Its variables
    are the `actions`, and then the `late` variables of each leaf in turn. Late variables that
    follow from `formulas` in the `links` are left out, and computed if they are asked for."""

    stage: Stage
    leaf_count: int
    parts: Columns  # of its parameters
    actions: tuple[str, ...]
    late: tuple[str, ...]
    links: Mapping[str, Term]
    formulas: Mapping[str, Term]

    def known(self, parameters: Floats) -> dict[str, Floats]:
        """What the actions see, by the stage's names for it."""
        outcomes = self.stage.outcomes
        columns = dict(zip(self.states, parameters.T, strict=False))
        for place in np.flatnonzero(outcomes.is_seen):
            columns[outcomes.members[place]] = parameters[:, len(self.states) + place]
        return columns | dict(zip(self.stage.data, self.data(parameters).T, strict=True))

    def data(self, parameters: Floats) -> Floats:
        return self.parts.data(parameters)

    def noise(self, parameters: Floats) -> Floats:
        """(programs, leaves, members)"""
        return self.parts.noise(parameters)

    def probabilities(self, parameters: Floats) -> Floats:
        return self.parts.probabilities(parameters)

    def per_leaf(self, terms: Sequence[Term], parameters: Floats, variables: Floats) -> Floats:
        shape = len(parameters), self.leaf_count
        shared = self.known(parameters) | dict(zip(self.actions, variables.T, strict=False))
        inputs = {name: column[:, None] for name, column in shared.items()}
        noise = self.noise(parameters)
        late = variables[:, len(self.actions) :].reshape(*shape, len(self.late))
        inputs |= zip(self.stage.outcomes.members, np.moveaxis(noise, -1, 0), strict=True)
        inputs |= zip(self.late, np.moveaxis(late, -1, 0), strict=True)
        for step in (self.links, self.formulas):
            inputs |= zip(step, Formulas(list(step.values()))(inputs), strict=True)
        found = np.empty((*shape, len(terms)))
        for position, values in enumerate(Formulas(terms)(inputs)):
            found[..., position] = values
        found[np.isnan(variables[:, 0])] = np.nan  # where the program is infeasible
        return found


def looped(stage: Stage, after: Late, leaves: int, risk: CVaR | None) -> LoopedProgram:
    formulas = after.explicit.formulas if after.explicit else {}
    late = [] if formulas else [*stage.recourse, *stage.next_states]
    copies = [scoped(variable, f"outcome[{leaf}]") for leaf in range(leaves) for variable in late]
    by_leaf = [name for leaf in range(leaves) for name in leaf_parameter_names(stage, leaf, risk)]
    return LoopedProgram(
        variables=(*stage.actions, *copies),
        rows=(),
        objective=ZERO,
        parameters=(*stage.state_names, *by_leaf, *stage.data),
        states=stage.state_names,
        stage=stage,
        leaf_count=leaves,
        parts=Columns(stage, Layout((leaves,)), risk),
        actions=tuple(action.name for action in stage.actions),
        late=tuple(variable.name for variable in late),
        links=after.links,
        formulas=formulas,
    )
