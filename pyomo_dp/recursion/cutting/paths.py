"""One step of many paths, under the policy that the next stage's cuts give."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np

from ...backends.base import Tally, Want
from ...backends.futures import Cuts, Future
from ...backends.route import Route
from ...common.arrays import Floats, Ints
from ...common.distinct import distinct_rows
from ...execution.run import Run
from ...execution.sweep import Extra, Sweep
from ...grids import Scatter
from ..bellman import Bellman


class OneLeaf:
    """An operator whose states have a last coordinate more: a leaf. It solves only that leaf's
    case, and its sweep has the case's value and the leaf's next state."""

    def __init__(self, operator: Bellman) -> None:
        self._operator = operator

    @property
    def route(self) -> Route:
        return self._operator.route

    @property
    def programs(self) -> object:
        return self._operator.programs

    def without_programs(self) -> OneLeaf:
        return OneLeaf(self._operator.without_programs())

    def attach(self, programs: Any) -> None:
        self._operator.attach(programs)

    @property
    def effort(self) -> float:
        return self.route.effort

    @property
    def width(self) -> int:
        return self._operator.width

    def apply(self, states: Floats, future: Future, label: Hashable, extra: Extra) -> Sweep:
        operator, leaves, states = self._operator, states[:, -1].astype(int), states[:, :-1]
        noise = operator.noise
        sweep = Sweep(np.empty((len(states), 1)), Tally())
        sweep.next_states = np.empty((len(states), 1, states.shape[1]))
        for group in operator.cases.groups_by_table:
            places = np.full(len(operator.leaf_tables), -1)
            places[group.leaves.ravel()] = np.arange(group.leaves.size)
            if not len(rows := np.flatnonzero(places[leaves] >= 0)):
                continue
            member, leaf = np.divmod(places[leaves[rows]], group.leaves.shape[1])
            first, which = distinct_rows(np.column_stack([states[rows], member]))
            parameters = np.hstack([states[rows[first]], group.parameters(noise)[member[first]]])
            program, answers = operator.run(group.first, parameters, future, Want.VARIABLES, label)
            columns = np.array(
                [[program.columns[term.name] for term in own.point[:-1]] for own in program.leaves]
            )
            sweep.values[rows, 0] = answers.values[which]
            sweep.next_states[rows, 0] = answers.variables[which[:, None], columns[leaf]]
            sweep.tally.add(answers.tally)
        return sweep


def draw(chances: Floats, generator: np.random.Generator) -> Ints:
    """A column for each row. Together the draws are spread evenly, which wastes none."""
    reach, count = np.cumsum(chances, axis=1), len(chances)
    levels = (generator.permutation(count) + generator.random(count)) / count
    return (reach > reach[:, -1:] * levels[:, None]).argmax(axis=1)


def next_states(
    operator: OneLeaf, states: Floats, leaves: Ints, future: Cuts, run: Run, label: Hashable
) -> Floats:
    """NaN where the leaf's case is infeasible."""
    sweep = run.sweep(operator, Scatter(np.column_stack([states, leaves])), future, label)
    return np.where(np.isfinite(sweep.values), sweep.next_states[:, 0], np.nan)
