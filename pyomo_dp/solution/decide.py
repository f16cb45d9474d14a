"""Follow the policy for one stage, for many runs at once."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..algebra.term import symbol
from ..backends.base import Answers, Want
from ..backends.futures import Future
from ..common.arrays import Floats, Ints, Mask
from ..modelling.risk import CVaR, tail_shares
from ..recursion.bellman import Bellman
from ..transformations.cases import Case
from ..transformations.formulate import THRESHOLD, Layout, leaf_parameters
from ..transformations.program import Program

_RARE = 1e-4
_QUICKER_THAN_SORTING, _MANY_RUNS = 2e-5, 5000  # seconds for a program, and a count
_NUMBERS_AT_ONCE = 4_000_000


@dataclass(frozen=True)
class Situations:
    """A row per run. `index` is each Noise's nearest outcome, `exact` whether the unobserved
    noise is that very outcome."""

    states: Floats
    memories: Ints
    noise: Floats
    index: Ints
    exact: Mask

    def __getitem__(self, rows: Ints) -> Situations:
        return Situations(*(array[rows] for array in vars(self).values()))


class _Faced(NamedTuple):
    """The program after one memory and observed outcome, and its leaves' tail shares."""

    case: Case
    shares: Floats | None


class Decider:
    """Gives the stage's `decisions`, a column each and NaN where none is feasible."""

    def __init__(self, operator: Bellman) -> None:
        self.operator, self.stage, self.outcomes = operator, operator.stage, operator.stage.outcomes
        self._terms = [symbol(variable.name) for variable in self.stage.decisions]
        self._cases: dict[int, _Faced] = {}
        self._signals = int(self.outcomes.signal.max()) + 1

    def decide(
        self, situations: Situations, future: Future, label: Hashable, react: bool = True
    ) -> Floats:
        """With `react`, the recourse answers the noise that came; otherwise only actions count."""
        decisions = np.full((len(situations.states), len(self._terms)), np.nan)
        again = np.zeros(len(decisions), dtype=bool)
        realised = self.outcomes.combine(situations.index, self.outcomes.laws)
        for rows, case, parameters, outcomes in self._batches(situations, future, label):
            program, answers = self._run(self.operator, case, parameters, future, label)
            matches = outcomes == realised[rows, None]
            leaves = self.operator.per_leaf(program, self._terms, parameters, answers.variables)
            decisions[rows] = leaves[np.arange(len(rows)), matches.argmax(axis=1)]
            decisions[rows[np.isinf(answers.values)]] = np.nan
            stands = matches.any(axis=1) & situations.exact[rows]
            # The program hardly cares how well a rare outcome is met, or one outside a risk's tail.
            rare = self.outcomes.probabilities[situations.memories[rows], realised[rows]] < _RARE
            careless = (rare & (outcomes.shape[1] > 1)) | bool(case.risk)
            again[rows] = np.isfinite(answers.values) & (~stands | careless)
            decisions[rows[~stands & react], len(self.stage.actions) :] = np.nan
        if react and again.any():
            rows = np.flatnonzero(again)
            found = self._react(situations[rows], decisions[rows], future, label)
            decisions[rows] = np.where(np.isnan(found), decisions[rows], found)
        return self._snapped(decisions)

    def _batches(
        self, situations: Situations, future: Future, label: Hashable
    ) -> Iterator[tuple[Ints, Case, Floats, Ints]]:
        """Rows that one back end takes together, their parameters, and their leaves' outcomes."""
        outcomes = self.outcomes
        keys = situations.memories * self._signals + outcomes.combine(
            situations.index, outcomes.seen
        )
        distinct, which = np.unique(keys, return_inverse=True)
        found = [self._case(key) for key in distinct.tolist()]
        lead = situations.states
        if self.operator.cases.coupled:
            lead = np.column_stack([lead, self._thresholds(situations, future, label)])
        groups: dict[Hashable, list[int]] = {}
        for position, (case, _) in enumerate(found):
            groups.setdefault((case.layout, case.tables), []).append(position)
        for positions in groups.values():
            members = [found[position] for position in positions]
            case = members[0].case
            leaves = np.array([member.case.outcomes for member in members])
            chances = np.array([member.case.probabilities for member in members])
            shares = np.array([member.shares for member in members]) if case.risk else None
            own = np.flatnonzero(np.isin(which, positions))
            size = len(own) * leaves.shape[1] * (len(self._terms) + len(outcomes.members))
            for rows in np.array_split(own, 1 + size // _NUMBERS_AT_ONCE):
                pick = np.searchsorted(positions, which[rows])
                noise = np.where(
                    outcomes.is_seen, situations.noise[rows, None], outcomes.values[leaves[pick]]
                )
                rest = leaf_parameters(
                    noise, chances[pick], None if shares is None else shares[pick]
                )
                yield rows, case, np.hstack([lead[rows], rest]), leaves[pick]

    def _case(self, key: int) -> _Faced:
        if key not in self._cases:
            memory, signal = divmod(key, self._signals)
            cases, risk = self.operator.cases, self.operator.risk
            case = cases.branch(*self.outcomes.conditional(memory, signal))
            shares = tail_shares(case.risk, case.probabilities) if case.risk else None
            if cases.coupled and risk:
                # Given the best threshold the observed outcomes part again. A trace of the mean
                # keeps the actions sensible in those that stay out of the tail.
                chance = max(self.outcomes.probabilities[memory, case.outcomes].sum(), 1e-6)
                shares = tail_shares(risk, chance * case.probabilities) / chance
                layout = replace(case.layout, given=(THRESHOLD.name,))
                case = replace(
                    case, layout=layout, risk=CVaR(risk.tail, min(risk.weight, 1 - 1e-5))
                )
            self._cases[key] = _Faced(case, shares)
        return self._cases[key]

    def _thresholds(self, situations: Situations, future: Future, label: Hashable) -> Floats:
        thresholds = np.empty(len(situations.states))
        for memory in np.unique(situations.memories).tolist():
            rows, case = situations.memories == memory, self.operator.cases.all[memory]
            rest = case.parameters(self.outcomes.values[case.outcomes])
            parameters = np.hstack([situations.states[rows], np.tile(rest, (rows.sum(), 1))])
            program, answers = self._run(self.operator, case, parameters, future, label)
            level = self.operator.threshold(program, parameters, answers.variables)
            thresholds[rows] = np.nan_to_num(level)
        return thresholds

    @cached_property
    def _reactor(self) -> Bellman:
        """The stage without the rows that the actions alone have met already."""
        stage = self.stage
        late = {variable.name for variable in (*stage.recourse, *stage.next_states)}
        late |= {
            name
            for name, seen in zip(self.outcomes.members, self.outcomes.is_seen, strict=True)
            if not seen
        }
        rows = tuple(row for row in stage.constraints if row.body.symbols & late)
        return self.operator.for_stage(replace(stage, constraints=rows))

    def _react(
        self, situations: Situations, decisions: Floats, future: Future, label: Hashable
    ) -> Floats:
        given = tuple(variable.name for variable in self.stage.actions)
        noise = leaf_parameters(situations.noise[:, None], np.ones(1), None)
        parameters = np.hstack(
            [situations.states, self._snapped(decisions)[:, : len(given)], noise]
        )
        tables = self.outcomes.combine(situations.index, self.operator.remembered)
        found = np.full(decisions.shape, np.nan)
        for table in np.unique(tables).tolist():
            rows = np.flatnonzero(tables == table)
            case = Case(Layout((1,), given), rows[:0], np.ones(1), (table,), None)
            program, answers = self._run(self._reactor, case, parameters[rows], future, label)
            leaves = self._reactor.per_leaf(
                program, self._terms, parameters[rows], answers.variables
            )
            found[rows] = leaves[:, 0]
        return found

    @staticmethod
    def _run(
        operator: Bellman, case: Case, parameters: Floats, future: Future, label: Hashable
    ) -> tuple[Program, Answers]:
        if operator.route.effort < _QUICKER_THAN_SORTING and len(parameters) > _MANY_RUNS:
            return operator.run(case, parameters, future, Want.VARIABLES | Want.SHARP, label)
        # Runs often meet, above all at the start and on integer states.
        distinct, which = np.unique(parameters, axis=0, return_inverse=True)
        program, answers = operator.run(case, distinct, future, Want.VARIABLES | Want.SHARP, label)
        answers.values, answers.variables = answers.values[which], answers.variables[which]
        return program, answers

    def _snapped(self, decisions: Floats) -> Floats:
        """Undo a solver's tolerance: 2.9999999 of an integer, or -1e-12 of a stock."""
        lower, upper = np.array([variable.bounds for variable in self.stage.decisions]).T
        whole = [variable.integer for variable in self.stage.decisions]
        return np.clip(np.where(whole, decisions.round(), decisions), lower, upper) + 0.0
