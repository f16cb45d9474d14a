"""The least, over the actions, of the early cost plus the value of the post-decision state."""

from __future__ import annotations

import numpy as np

from ....common.arrays import Floats, Ints
from ....common.distinct import distinct_rows
from ....transformations.looped import LoopedProgram
from ...base import Answers, Backend, Failure, Want
from ...futures import Future
from .outcomes import LateStage, Support, by_support, for_each_row
from .pairs import Pairs

_PAIRS_AT_ONCE = 1 << 18


class OutcomeLoop(Backend):
    program: LoopedProgram

    needs_points = False

    def __init__(self, program: LoopedProgram, pairs: Pairs, late: LateStage) -> None:
        super().__init__(program)
        self.pairs, self.late = pairs, late
        self._late_columns = [late.inner.program.columns[name] for name in program.late]

    def _solve(self, parameters: Floats, future: Future, tables: Ints, answers: Answers) -> None:
        height = max(1, _PAIRS_AT_ONCE // self.pairs.count)
        for rows, support in by_support(self.program, parameters, tables):
            chances = self.program.probabilities(parameters)[rows]
            first, law_of = distinct_rows(chances)
            for top in range(0, len(rows), height):
                part = slice(top, top + height)
                self._choose(
                    parameters, rows[part], support, chances[first], law_of[part], future, answers
                )

    def _choose(
        self,
        parameters: Floats,
        rows: Ints,
        support: Support,
        laws: Floats,
        law_of: Ints,
        future: Future,
        answers: Answers,
    ) -> None:
        known = {name: own[rows] for name, own in self.program.known(parameters).items()}
        posts, leads_to = self.pairs.table(known, len(rows))
        ahead = np.full((len(laws), len(posts) + 1), np.inf)  # the last is for infeasible pairs
        try:
            ahead[:, :-1] = self.late.values(posts, support, laws, future, answers.tally)
        except Failure as failure:
            row = rows[(leads_to == failure.row).any(axis=1).argmax()]
            raise Failure(int(row), failure.result) from None
        totals = ahead[0][leads_to] if len(laws) == 1 else ahead[law_of[:, None], leads_to]
        with np.errstate(invalid="ignore"):
            totals += self.pairs.costs(known)
        totals[~np.isfinite(totals)] = np.inf
        picks, places = totals.argmin(axis=1), np.arange(len(rows))
        answers.values[rows] = totals[places, picks]
        feasible = np.isfinite(answers.values[rows])
        if answers.want is Want.VALUES or not feasible.any():
            return
        if answers.variables.size:
            actions = self.pairs.actions(self.program.actions, known, picks)
            answers.variables[rows[feasible], : actions.shape[1]] = actions[feasible]
        want = answers.want if self._late_columns else answers.want & ~Want.VARIABLES
        if want & (Want.VARIABLES | Want.WEIGHTS):
            reached, post_of = np.unique(leads_to[places, picks][feasible], return_inverse=True)
            self._fill_in(answers, want, rows[feasible], posts[reached], post_of, support, future)

    def _fill_in(
        self,
        answers: Answers,
        want: Want,
        rows: Ints,
        posts: Floats,
        post_of: Ints,
        support: Support,
        future: Future,
    ) -> None:
        """The leaves' variables and weights. Each of the rows has chosen one of the posts."""
        columns = self._late_columns if Want.VARIABLES in want else []
        try:
            found = self.late.details(posts, support, columns, future, want, answers.tally)
        except Failure as failure:
            raise Failure(int(rows[(post_of == failure.row).argmax()]), failure.result) from None
        if columns:
            late = found.variables.reshape(len(posts), -1)
            answers.variables[rows, len(self.program.actions) :] = late[post_of]
        answers.weights += [for_each_row(part, rows, post_of) for part in found.weights]
