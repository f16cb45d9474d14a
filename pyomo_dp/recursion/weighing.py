"""What the Bellman operator needs of probabilities that depend on the state or the actions: their
values, and the check that they are probabilities wherever that matters."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from ..algebra.intervals import Interval
from ..algebra.term import symbol
from ..backends.base import Answers, Failure
from ..backends.dependent.routes import values_of
from ..common.arrays import Floats, Ints, Mask, product
from ..common.stopping import Stopped
from ..stage.dependence import dependence
from ..stage.model import Variable
from ..stage.outcomes import Outcomes
from ..transformations.cases import Case, Cases
from ..transformations.formulate import Layout, leaf_parameters
from ..transformations.parameters import Columns, stand_ins
from ..transformations.program import Program
from .programs import Programs, anywhere

_LEAVES_AT_ONCE = 1 << 17
_TRIALS = 1000  # of the actions at one state, where they cannot all be tried
_MOST_POINTS = 33  # along one such action
_MOST_REMEMBERED = 1_000_000  # states


class Weigher:
    """For one stage: `programs` may be shared, and `outcomes` and `data` are its own."""

    def __init__(self, programs: Programs, cases: Cases, outcomes: Outcomes, data: Floats) -> None:
        self._programs, self._cases, self._outcomes, self._data = programs, cases, outcomes, data
        self._stage, self._dependence = programs.stage, dependence(programs.stage)
        self._trials = _trials_of(programs)

    def inputs(self, states: Floats, noise: Floats) -> dict[str, Floats]:
        """For `Dependence`. `noise` ends in an axis of members."""
        found = dict(zip(self._stage.state_names, states.T[..., None], strict=True))
        found |= zip(self._stage.data, self._data[:, None, None], strict=True)
        return found | dict(zip(self._outcomes.members, np.moveaxis(noise, -1, 0), strict=True))

    def mix(
        self, states: Floats, values: Floats, label: Hashable, cases: Cases | None = None
    ) -> Floats:
        """(states, memories, cases): the chance of each case, whose `values` are (states, cases).
        Where there are no probabilities the state is infeasible, and they are nominal."""
        cases = cases or self._cases
        nominal, picks = cases.mix, cases.picks
        inputs = self.inputs(states, self._noise_of(cases)[None])
        ratios = self._dependence.ratios(picks, inputs, len(states))
        can_follow = nominal > 0
        faulty = ratios.faulty[:, None] & can_follow
        is_faulty, is_feasible = faulty.any(axis=2, keepdims=True), np.isfinite(values)[:, None]
        if is_faulty.any():
            is_undefined = np.isnan(ratios.values)[:, None] & can_follow
            binds = (np.abs(ratios.values) > 0)[:, None] & can_follow
            may_happen = np.asarray((is_feasible | ~binds).all(axis=2))
            may_happen &= (is_feasible & is_undefined).any(axis=2) | ~is_undefined.any(axis=2)
            if len(faults := np.argwhere(faulty & may_happen[..., None])):
                state, _, case = faults[0]
                raise self._dependence.refusal(picks[case], inputs, state, case, label)
        return nominal * np.where(is_faulty, 1.0, ratios.values[:, None])

    def possible(self, state: Floats, cases: Cases) -> Mask:
        """Which of some cases of the stage can happen at a state, after some memory."""
        return self._seen_ratios(state[None], cases)[0] != 0

    def can_be_seen(self, states: Floats, outcomes: Ints) -> Mask:
        """Whether each joint outcome's observed noise is possible at the state in its row."""
        distinct, which = np.unique(outcomes, return_inverse=True)
        found = np.ones(len(states), dtype=bool)
        for position, picks in enumerate(self._outcomes.picks(distinct, seen=True, hidden=False)):
            rows = which == position
            inputs = self.inputs(
                states[rows], self._outcomes.values[distinct[position]][None, None]
            )
            found[rows] = (
                self._dependence.ratios((picks,), inputs, int(rows.sum())).values[:, 0] != 0
            )
        return found

    def ratios_of_the_seen(self, states: Floats, values: Floats) -> Floats:
        """(states, leaves of all cases): the observed noise's part in their likelihood ratios.
        `values` are by memory."""
        ratios = np.nan_to_num(self._seen_ratios(states, self._cases))
        ratios[np.isinf(values).all(axis=1)] = 1
        return ratios.repeat([len(case.outcomes) for case in self._cases.all], axis=1)

    def ratios(
        self, case: Case, program: Program, parameters: Floats, answers: Answers, label: Hashable
    ) -> Floats:
        """(programs, leaves): the likelihood ratios under the chosen actions, which are checked.
        They are 1 where none is feasible."""
        inputs = Columns(self._stage, case.layout, case.risk).inputs(parameters)
        picks, variables = case.layout.picks, answers.variables
        is_feasible = np.isfinite(answers.values)
        for action in self._dependence.actions:
            if action.name in program.columns:
                own = variables[:, [program.columns[action.name]]]
            else:
                own = program.per_leaf([symbol(action.name)], parameters, variables)[..., 0]
            inputs[action.name] = np.clip(own.round() if action.integer else own, *action.bounds)
        ratios = self._dependence.ratios(picks, inputs, len(parameters))
        if len(faults := np.argwhere(ratios.faulty & is_feasible[:, None])):
            row, leaf = faults[0]
            raise self._dependence.refusal(picks[leaf], inputs, row, leaf, label)
        return np.where(is_feasible[:, None], ratios.values, 1.0)

    @property
    def checks_every_action(self) -> bool:
        """Whether `check` leaves no doubt about the action that is chosen."""
        return self._dependence.is_proven or self._trials.is_exhaustive

    def check(self, states: Floats, label: Hashable) -> None:
        """Refuse the first feasible action at these states that gives no probabilities."""
        if self._dependence.is_proven or not self._cases.largest.layout.picks:
            return
        done = self._trials.done.setdefault(self._numbers, set())
        keys = np.ascontiguousarray(states).view(f"V{8 * states.shape[1]}").ravel().tolist()
        if done.issuperset(keys):
            return
        states = states[[key not in done for key in keys]]
        cases, choices = self._branches, self._trials.choices
        can_happen = self._seen_ratios(states, cases) != 0
        if self._cases.coupled and cases.picks:
            self._check_the_seen(states, label)
        for position, case in enumerate(cases.all):
            if not case.layout.picks:
                continue
            own = states[can_happen[:, position]]
            height = max(1, _LEAVES_AT_ONCE // (len(case.outcomes) * len(choices)))
            for top in range(0, len(own), height):
                part = own[top : top + height]
                pairs = part.repeat(len(choices), axis=0), np.tile(choices, (len(part), 1))
                self._check_pairs(case, *pairs, label)
        if sum(map(len, self._trials.done.values())) > _MOST_REMEMBERED:
            self._trials.done.clear()
        done.update(keys)

    def _check_the_seen(self, states: Floats, label: Hashable) -> None:
        """Where a risk ties the cases together, no mix of theirs is ever asked for."""
        cases = self._branches
        inputs = self.inputs(states, self._noise_of(cases)[None])
        states = states[
            self._dependence.ratios(cases.picks, inputs, len(states)).faulty.any(axis=1)
        ]
        choices = self._trials.choices
        lead = np.hstack([states.repeat(len(choices), axis=0), np.tile(choices, (len(states), 1))])
        values = np.empty((len(states), len(cases.all)))
        for position, case in enumerate(cases.all):
            every = np.ones((len(lead), len(case.outcomes)), dtype=bool)
            feasible = self._is_feasible(case, lead, every).reshape(len(states), len(choices))
            values[:, position] = np.where(feasible.any(axis=1), 0.0, np.inf)
        self.mix(states, values, label, cases)

    def _check_pairs(self, case: Case, states: Floats, choices: Floats, label: Hashable) -> None:
        picks = case.layout.picks
        inputs = self.inputs(states, self._outcomes.values[case.outcomes][None])
        inputs |= zip(self._trials.names, choices.T[..., None], strict=True)
        if self._dependence.are_valid(picks, inputs):
            return
        ratios = self._dependence.ratios(picks, inputs, len(states))
        rows = np.flatnonzero(ratios.faulty.any(axis=1))
        lead = np.hstack([states, choices])
        if len(faults := rows[self._may_happen(case, lead[rows], ratios.values[rows])]):
            row = faults[0]
            leaf = int(ratios.faulty[row].argmax())
            raise self._dependence.refusal(picks[leaf], inputs, row, leaf, label)

    def _may_happen(self, case: Case, lead: Floats, ratios: Floats) -> Mask:
        """Whether the stage's constraints can hold for every outcome that has a probability, even
        a negative one, and for one of those that have none."""
        binds, is_undefined = np.abs(ratios) > 0, np.isnan(ratios)
        found = np.zeros(len(lead), dtype=bool)
        rows = np.flatnonzero(~is_undefined.any(axis=1))
        found[rows] = self._is_feasible(case, lead[rows], binds[rows])
        for leaf in np.flatnonzero(is_undefined.any(axis=0)):
            rows = np.flatnonzero(is_undefined[:, leaf] & ~found)
            with_leaf = binds[rows] | (np.arange(binds.shape[1]) == leaf)
            found[rows] = self._is_feasible(case, lead[rows], with_leaf)
        return found

    def _is_feasible(self, case: Case, lead: Floats, binds: Mask) -> Mask:
        if not len(lead):
            return np.zeros(0, dtype=bool)
        layout = Layout(case.layout.leaves, self._trials.names)
        noise = self._outcomes.values[case.outcomes][stand_ins(binds, layout)]
        leaves = leaf_parameters(noise, case.probabilities, None)
        parameters = np.hstack([lead, leaves, np.tile(self._data, (len(lead), 1))])
        future, tables = anywhere(self._stage, 1), np.zeros_like(case.outcomes)
        try:
            answers = self._programs.backend(layout, None, None).solve(parameters, future, tables)
        except Failure as failure:  # unbounded, or at least not shown to be infeasible
            return np.arange(len(lead)) == failure.row
        except (KeyboardInterrupt, Stopped):
            self._programs.forget()
            raise
        return np.isfinite(answers.values)

    def _seen_ratios(self, states: Floats, cases: Cases) -> Floats:
        if not cases.picks:
            return np.ones((len(states), len(cases.all)))
        inputs = self.inputs(states, self._noise_of(cases)[None])
        return self._dependence.ratios(cases.picks, inputs, len(states)).values

    def _noise_of(self, cases: Cases) -> Floats:
        """That of each case's first leaf, which has the observed noise of all its leaves."""
        return self._outcomes.values[[case.outcomes[0] for case in cases.all]]

    @cached_property
    def _branches(self) -> Cases:
        return Cases(self._outcomes, (), None) if self._cases.coupled else self._cases

    @cached_property
    def _numbers(self) -> Hashable:
        """All of the stage's own that bear on the check."""
        rows = self._stage.constraints
        used = self._dependence.symbols.union(*(row.body.symbols for row in rows))
        data = self._data[[name in used for name in self._stage.data]]
        return data.tobytes(), self._outcomes.values.tobytes(), self._outcomes.chances


class _Trials:
    """The values of the actions at which probabilities are checked, a row for each combination,
    and the states at which that is `done`."""

    def __init__(self, programs: Programs) -> None:
        stage, listed = programs.stage, programs.route.actions
        actions, reach = dependence(stage).actions, stage.reach()
        self.names = tuple(action.name for action in actions)
        self.done: dict[Hashable, set[bytes]] = {}
        every = values_of(actions, stage, listed)
        self.is_exhaustive = (
            every is not None
            and np.prod([*map(len, every.values())], dtype=float) <= _LEAVES_AT_ONCE
        )
        if every is None or not self.is_exhaustive:
            points = int(np.clip(_TRIALS ** (1 / len(actions)), 1, _MOST_POINTS))
            every = {own.name: _sample(own, reach[own.name], listed, points) for own in actions}
        self.choices = product(list(every.values())).T


def _sample(action: Variable, reach: Interval, listed: Mapping[str, Floats], count: int) -> Floats:
    """At most so many of an action's values, evenly spread."""
    if action.name in listed:
        values = listed[action.name]
        values = values[np.linspace(0, len(values) - 1, count, dtype=int)]
    else:
        ends = [end for end in reach if np.isfinite(end)] or [0.0]
        values = np.linspace(ends[0], ends[-1], count)
    return np.unique(np.clip(values.round() if action.integer else values, *action.bounds))


_ALL_TRIALS: WeakKeyDictionary[Programs, _Trials] = WeakKeyDictionary()


def _trials_of(programs: Programs) -> _Trials:
    if programs not in _ALL_TRIALS:
        _ALL_TRIALS[programs] = _Trials(programs)
    return _ALL_TRIALS[programs]
