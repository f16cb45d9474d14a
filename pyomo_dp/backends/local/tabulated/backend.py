"""Tabulate the value of the post-decision state, and leave the actions to the early stage."""

from __future__ import annotations

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ....algebra.evaluation import Formulas
from ....common.arrays import Floats, Ints
from ....common.distinct import distinct_rows
from ....common.rounding import last_places
from ....grids import Grid
from ....transformations.funnel import Funnel
from ....transformations.looped import LoopedProgram
from ...base import Answers, Backend, Tally, Want, Weights
from ...futures import Future, NodeValues
from ..post_decision.outcomes import LateStage, Support, by_support, for_each_row
from .breakpoints import Breakpoints

_KEPT_NODES = 1 << 21  # in all the tables that wait for another batch or query
_SAME_VALUE = 1e-12
_ONLY_TABLE = np.zeros(1, dtype=np.int64)


class _Setting(NamedTuple):
    """All that a table rests on but the future. `known` has the links that no action moves."""

    support: Support
    law: Floats
    known: Floats

    @property
    def key(self) -> tuple[bytes, ...]:
        return tuple(own.tobytes() for own in (*self.support, self.law, self.known))

    def posts(self, link: Floats) -> Floats:
        return np.column_stack([np.tile(self.known, (len(link), 1)), link])


class ThroughATable(Backend):
    program: LoopedProgram

    needs_points = False

    def __init__(
        self, program: LoopedProgram, funnel: Funnel, early: Backend, late: LateStage
    ) -> None:
        super().__init__(program)
        self._funnel, self._early, self._late = funnel, early, late
        self._breakpoints = Breakpoints(funnel)
        self._known_links = Formulas(list(funnel.late.links.values())[:-1])
        self._actions = [early.program.columns[name] for name in program.actions]
        self._tables: WeakKeyDictionary[Future, dict[tuple[bytes, ...], NodeValues]]
        self._tables, self._kept = WeakKeyDictionary(), 0

    def _solve(self, parameters: Floats, future: Future, tables: Ints, answers: Answers) -> None:
        seen, count = self.program.known(parameters), len(parameters)
        laws, links = self.program.probabilities(parameters), self._known_links.table(seen, count)
        data = [seen[name] for name in self._funnel.early.data]
        # The early program's parameters: its idle state, the probability of its leaf, and its data.
        early = np.column_stack([np.zeros(count), np.ones(count), *data])
        for alike, support in by_support(self.program, parameters, tables):
            first, kinds = distinct_rows(np.hstack([laws[alike], links[alike]]))
            for kind, row in enumerate(alike[first]):
                setting, rows = _Setting(support, laws[row], links[row]), alike[kinds == kind]
                self._choose(rows, early[rows], setting, future, answers)

    def _choose(
        self, rows: Ints, parameters: Floats, setting: _Setting, future: Future, answers: Answers
    ) -> None:
        table = self._table(setting, future, answers.tally)
        if np.isinf(table.values).all():
            return
        want = answers.want & ~Want.DUALS
        found = self._early.solve_rows(rows, parameters, table, _ONLY_TABLE, want)
        chosen, found.weights = found.weights, []
        answers.take(rows, found, self._actions)
        for part in chosen:
            for weights in self._on_the_next_nodes(part, table, setting, future, answers.tally):
                answers.weights.append(weights._replace(row=rows[weights.row]))

    def _table(self, setting: _Setting, future: Future, tally: Tally) -> NodeValues:
        if self._kept > _KEPT_NODES:
            self._tables, self._kept = WeakKeyDictionary(), 0
        known, key = self._tables.setdefault(future, {}), setting.key
        if key not in known:
            known[key] = self._tabulated(setting, future, tally)
            self._kept += len(known[key].nodes)
        return known[key]

    def _tabulated(self, setting: _Setting, future: Future, tally: Tally) -> NodeValues:
        assert isinstance(future, NodeValues) and isinstance(future.nodes, Grid)
        support, late, leaves = setting.support, self._funnel.late.stage, len(setting.law)
        names = [*late.state_names, *late.outcomes.members, "#probability", *late.data]
        columns = np.hstack([support.parameters, np.tile(setting.known, (leaves, 1))]).T
        at = self._breakpoints.find(dict(zip(names, columns, strict=False)), leaves, future.nodes)
        [values] = self._late.values(setting.posts(at), support, setting.law[None], future, tally)
        # Outcomes often share a breakpoint, but for rounding. The two ends of such a run suffice.
        is_repeat = np.diff(at) <= 2 * last_places(at[1:])
        is_repeat &= np.isclose(values[1:], values[:-1], rtol=_SAME_VALUE, atol=0)
        kept = np.concatenate([[True], ~(is_repeat[:-1] & is_repeat[1:]), [True]])
        return NodeValues(Grid((at[kept],)), values[None, kept])

    def _on_the_next_nodes(
        self, chosen: Weights, table: NodeValues, setting: _Setting, future: Future, tally: Tally
    ) -> list[Weights]:
        """Between breakpoints the leaves' weights are linear too. So they are a mix of those at the
        breakpoints that the early stage chose."""
        nodes, post_of = np.unique(chosen.node, return_inverse=True)
        posts = setting.posts(table.nodes.points()[nodes, 0])
        details = self._late.details(posts, setting.support, [], future, Want.WEIGHTS, tally)
        parts = (for_each_row(own, np.arange(len(post_of)), post_of) for own in details.weights)
        return [
            own._replace(row=chosen.row[own.row], weight=own.weight * chosen.weight[own.row])
            for own in parts
        ]
