"""Follow the policy for one stage, for many runs at once."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from functools import cache, cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ..algebra.term import Term, symbol
from ..backends.base import Answers, Want
from ..backends.futures import Future
from ..common.arrays import Floats, Ints, Mask
from ..common.distinct import distinct_rows
from ..modelling.risk import CVaR, tail_shares
from ..recursion.bellman import Bellman, Shared
from ..recursion.programs import Programs
from ..stage.model import Constraint, Stage
from ..transformations.cases import Case, Cases
from ..transformations.formulate import THRESHOLD, Layout, leaf_parameters
from ..transformations.program import Program
from .situations import Situations

_RARE = 1e-4  # the probability below which an outcome's recourse is lost in a solver's tolerance
_MANY_OUTCOMES = 1000  # unobserved ones; a second, small program then costs less than their leaves
# With so many runs, programs that take fewer seconds than this are not searched for repeats.
_MANY_RUNS, _QUICKER_THAN_SORTING = 5000, 2e-5
# Where a risk ties observed outcomes together: the least chance that one counts with, and the
# least weight of the mean.
_LEAST_CHANCE, _TRACE_OF_THE_MEAN = 1e-6, 1e-5
_NUMBERS_AT_ONCE = 4_000_000
_SHARP_VARIABLES = Want.VARIABLES | Want.SHARP


class Faced(NamedTuple):
    """The program after one memory and observed outcome."""

    case: Case
    leaves: Floats  # a row of parameters for each, whose first columns are left for the noise
    is_possible: bool  # whether that outcome has any chance after that memory


class _Batch(NamedTuple):
    """Runs that one back end takes together, their parameters, and their leaves' outcomes."""

    rows: Ints
    case: Case
    parameters: Floats
    outcomes: Ints


# Thousands of stages may have their cases and programs in common, and then these too.
_FACED: WeakKeyDictionary[Cases, dict[int, Faced]] = WeakKeyDictionary()
_REACTIONS: WeakKeyDictionary[Programs, Programs] = WeakKeyDictionary()


class Decider:
    """Gives the stage's decisions, a column each and NaN where none is feasible."""

    def __init__(self, operator: Bellman) -> None:
        self.operator, self.stage, self.outcomes = operator, operator.stage, operator.stage.outcomes
        self._faced = _FACED.setdefault(operator.cases, {})
        self._signals = int(self.outcomes.signal[-1]) + 1
        self._actions = [variable.name for variable in self.stage.actions]

    def act(self, situations: Situations, future: Future, label: Hashable) -> Floats:
        """The actions alone."""
        actions = np.empty((len(situations.states), len(self._actions)))
        for rows, case, parameters, _ in self.batches(situations, future, label):
            program, answers = self.run(self.operator, case, parameters, future, label)
            actions[rows] = answers.variables[:, [program.columns[name] for name in self._actions]]
            actions[rows[np.isinf(answers.values)]] = np.nan
        return self._snapped(actions)

    def act_once(
        self,
        state: Sequence[float],
        faced: Faced,
        seen: Sequence[float],
        future: Future,
        label: Hashable,
    ) -> list[float] | None:
        """As `act`, for one run whose outcomes no risk ties together; None if it is infeasible.
        `seen` has the values of the observed noise."""
        case, outcomes = faced.case, self.outcomes
        leaves = faced.leaves.copy()
        noise = leaves[:, : len(outcomes.members)]
        if len(seen) == len(outcomes.members):
            noise[:] = seen
        else:
            noise[:] = outcomes.values[case.outcomes]
            noise[:, outcomes.is_seen] = seen
        parameters = np.concatenate((state, leaves.ravel()))[None]
        program, answers = self.operator.run(case, parameters, future, _SHARP_VARIABLES, label)
        if answers.values.item() == np.inf:
            return None
        actions = []
        for action in self.stage.actions:
            value = answers.variables.item(program.columns[action.name])
            if math.isnan(value):
                return None
            value = round(value) if action.integer else value
            if not action.lower <= value <= action.upper:
                value = action.lower if value < action.lower else action.upper
            actions.append(value + 0.0)
        return actions

    def decide(self, situations: Situations, future: Future, label: Hashable) -> Floats:
        """All the decisions. The recourse answers the noise that came."""
        terms = _symbols(tuple(variable.name for variable in self.stage.decisions))
        if len(self.outcomes.index) >= _MANY_OUTCOMES * self._signals:
            return self._act_and_react(situations, terms, future, label)
        decisions = np.empty((len(situations.states), len(terms)))
        again = np.zeros(len(decisions), dtype=bool)
        realised = self.outcomes.combine(situations.index, self.outcomes.laws)
        for rows, case, parameters, outcomes in self.batches(situations, future, label):
            program, answers = self.run(self.operator, case, parameters, future, label)
            matches = outcomes == realised[rows, None]
            leaves = self.operator.per_leaf(program, terms, parameters, answers.variables)
            decisions[rows] = leaves[np.arange(len(rows)), matches.argmax(axis=1)]
            decisions[rows[np.isinf(answers.values)]] = np.nan
            stands = matches.any(axis=1) & situations.exact[rows]
            careless = self.is_careless(case, situations.memories[rows], realised[rows])
            again[rows] = np.isfinite(answers.values) & (~stands | careless)
            decisions[rows[~stands], len(self._actions) :] = np.nan
        if again.any():
            rows = np.flatnonzero(again)
            found = self._react(situations[rows], decisions[rows], terms, future, label)
            decisions[rows] = np.where(np.isnan(found), decisions[rows], found)
        return self._snapped(decisions)

    def react(
        self, situations: Situations, decisions: Floats, future: Future, label: Hashable
    ) -> Floats:
        """All the decisions, from ones whose actions are settled."""
        terms = _symbols(tuple(variable.name for variable in self.stage.decisions))
        found = self._react(situations, decisions, terms, future, label)
        found[:, : len(self._actions)] = decisions[:, : len(self._actions)]
        return self._snapped(found)

    def is_careless(self, case: Case, memories: Ints, realised: Ints) -> Mask:
        """A program hardly cares how well a rare outcome is met, or one outside a risk's tail."""
        rare = self.outcomes.probabilities[memories, realised] < _RARE
        return (rare & (len(case.outcomes) > 1)) | bool(case.risk)

    def _act_and_react(
        self, situations: Situations, terms: Sequence[Term], future: Future, label: Hashable
    ) -> Floats:
        """The actions once for all runs that see the same, and then only the outcome that came."""
        signals = self.outcomes.combine(situations.index, self.outcomes.seen)
        seen = situations.noise[:, self.outcomes.is_seen]
        known = np.column_stack([situations.states, situations.memories, signals, seen])
        first, which = distinct_rows(known)
        decisions = np.full((len(known), len(terms)), np.nan)
        decisions[:, : len(self._actions)] = self.act(situations[first], future, label)[which]
        rows = np.flatnonzero(~np.isnan(decisions[:, 0]))
        found = self._react(situations[rows], decisions[rows], terms, future, label)
        decisions[rows] = np.where(np.isnan(found), decisions[rows], found)
        return self._snapped(decisions)

    def faced(self, memory: int, signal: int) -> Faced:
        key = memory * self._signals + signal
        if key not in self._faced:
            cases, risk, outcomes = self.operator.cases, self.operator.risk, self.outcomes
            case = cases.branch(*outcomes.conditional(memory, signal))
            chance = outcomes.probabilities[memory, case.outcomes].sum()
            shares = tail_shares(case.risk, case.probabilities) if case.risk else None
            if cases.coupled and risk:
                # Given the best threshold the observed outcomes part again. A trace of the mean
                # keeps the actions sensible in those that stay out of the tail.
                is_nominal = self.operator.weigher is not None
                least = _LEAST_CHANCE if is_nominal else max(chance, _LEAST_CHANCE)
                shares = tail_shares(risk, least * case.probabilities) / least
                layout = replace(case.layout, given=(THRESHOLD.name,))
                weight = min(risk.weight, 1 - _TRACE_OF_THE_MEAN)
                case = replace(case, layout=layout, risk=CVaR(risk.tail, weight))
            blank = np.zeros((len(case.outcomes), len(outcomes.members)))
            leaves = leaf_parameters(blank, case.probabilities, shares).reshape(len(blank), -1)
            self._faced[key] = Faced(case, leaves, bool(chance))
        return self._faced[key]

    def batches(self, situations: Situations, future: Future, label: Hashable) -> Iterator[_Batch]:
        outcomes, signals = self.outcomes, self._signals
        keys = situations.memories * signals + outcomes.combine(situations.index, outcomes.seen)
        first, which = distinct_rows(keys[:, None].astype(float))
        found = [self.faced(*divmod(key, signals)) for key in keys[first].tolist()]
        lead = situations.states
        if self.operator.cases.coupled:
            lead = np.column_stack([lead, self._thresholds(situations, future, label)])
        groups: dict[Hashable, list[int]] = {}
        for position, faced in enumerate(found):
            groups.setdefault((faced.case.layout, faced.case.tables), []).append(position)
        width = len(outcomes.members)
        for positions in groups.values():
            case = found[positions[0]].case
            leaf_outcomes = np.array([found[position].case.outcomes for position in positions])
            blanks = np.array([found[position].leaves for position in positions])
            places = np.full(len(found), -1)
            places[positions] = np.arange(len(positions))
            [own] = np.nonzero(places[which] >= 0)
            height = 1 + _NUMBERS_AT_ONCE // (
                len(case.outcomes) * (len(self.stage.decisions) + width)
            )
            for top in range(0, len(own), height):
                rows = own[top : top + height]
                pick = places[which[rows]]
                leaves, listed = blanks[pick], leaf_outcomes[pick]
                leaves[..., :width] = np.where(
                    outcomes.is_seen, situations.noise[rows, None], outcomes.values[listed]
                )
                parameters = np.concatenate([lead[rows], leaves.reshape(len(rows), -1)], axis=1)
                yield _Batch(rows, case, parameters, listed)

    def _thresholds(self, situations: Situations, future: Future, label: Hashable) -> Floats:
        thresholds = np.empty(len(situations.states))
        for memory in np.unique(situations.memories).tolist():
            rows, case = situations.memories == memory, self.operator.cases.all[memory]
            rest = case.parameters(self.outcomes.values[case.outcomes])
            parameters = np.hstack([situations.states[rows], np.tile(rest, (rows.sum(), 1))])
            program, answers = self.run(self.operator, case, parameters, future, label)
            level = self.operator.threshold(program, parameters, answers.variables)
            thresholds[rows] = np.nan_to_num(level)
        return thresholds

    @cached_property
    def reactor(self) -> Bellman:
        """The stage without the rows that the actions alone have met already."""
        programs = self.operator.programs
        if programs not in _REACTIONS:
            # Those rows may be all that limits an action, and big-Ms need the limits.
            stage, reach = programs.stage, programs.stage.reach()
            actions = tuple(action.within(*sorted(reach[action.name])) for action in stage.actions)
            stage = replace(stage, constraints=late_rows(stage), actions=actions)
            _REACTIONS[programs] = Programs(stage, programs.discount, programs.route)
        return with_programs(self.operator, _REACTIONS[programs])

    def reactions(
        self, situations: Situations, decisions: Floats
    ) -> Iterator[tuple[Ints, Case, Floats]]:
        """Runs, and the reactor's program of the noise that came, with the actions given."""
        given = tuple(self._actions)
        noise = leaf_parameters(situations.noise[:, None], np.ones(1), None)
        parameters = np.hstack(
            [situations.states, self._snapped(decisions)[:, : len(given)], noise]
        )
        tables = self.outcomes.combine(situations.index, self.operator.remembered)
        for table in np.unique(tables).tolist():
            rows = np.flatnonzero(tables == table)
            case = Case(Layout((1,), given), rows[:0], np.ones(1), (table,), None)
            yield rows, case, parameters[rows]

    def _react(
        self,
        situations: Situations,
        decisions: Floats,
        terms: Sequence[Term],
        future: Future,
        label: Hashable,
    ) -> Floats:
        found = np.full(decisions.shape, np.nan)
        for rows, case, parameters in self.reactions(situations, decisions):
            program, answers = self.run(self.reactor, case, parameters, future, label)
            found[rows] = self.reactor.per_leaf(program, terms, parameters, answers.variables)[:, 0]
        return found

    @staticmethod
    def run(
        operator: Bellman,
        case: Case,
        parameters: Floats,
        future: Future,
        label: Hashable,
        want: Want = _SHARP_VARIABLES,
    ) -> tuple[Program, Answers]:
        runs = len(parameters)
        if runs == 1 or (operator.route.effort < _QUICKER_THAN_SORTING and runs > _MANY_RUNS):
            return operator.run(case, parameters, future, want, label)
        # Runs often meet, above all at the start and on integer states.
        first, which = distinct_rows(parameters)
        program, answers = operator.run(case, parameters[first], future, want, label)
        answers.values, answers.variables = answers.values[which], answers.variables[which]
        answers.duals = answers.duals[which]
        return program, answers

    def _snapped(self, decisions: Floats) -> Floats:
        """Undo a solver's tolerance: 2.9999999 of an integer, or -1e-12 of a stock. There may be
        columns for the actions alone."""
        variables = self.stage.decisions[: decisions.shape[1]]
        if any(whole := [variable.integer for variable in variables]):
            decisions = np.where(whole, decisions.round(), decisions)
        decisions = np.maximum(decisions, [variable.lower for variable in variables])
        return np.minimum(decisions, [variable.upper for variable in variables]) + 0.0


def actions_ignore_memory(operator: Bellman) -> bool:
    """Once a Markov outcome is seen, the one before it tells the actions nothing more, unless a
    risk ties the observed outcomes together."""
    markov = operator.stage.outcomes.markov
    return not operator.cases.coupled and all(law.observed for law in markov)


def late_rows(stage: Stage) -> tuple[Constraint, ...]:
    """Those that are met after the unobserved noise."""
    late = stage.late_symbols
    return tuple(row for row in stage.constraints if row.body.symbols & late)


def with_programs(operator: Bellman, programs: Programs) -> Bellman:
    """The operator, by a variant of its programs that takes the same data."""
    shared = Shared(programs, operator.cases, operator.data)
    return Bellman(
        operator.stage,
        operator.remembered,
        operator.risk,
        operator.discount,
        programs.route,
        shared=shared,
    )


@cache
def _symbols(names: tuple[str, ...]) -> tuple[Term, ...]:
    """The very same terms for every stage, so that a shared program copies them only once."""
    return tuple(map(symbol, names))
