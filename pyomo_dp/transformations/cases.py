"""Split a state's program into the smallest programs that can be solved apart.

The actions see the observed noise, so there is a program for each observed outcome: a *case*.
Memories whose cases have the same law share them. Only a risk measure over observed and
unobserved noise together ties the outcomes into one program.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..common.arrays import Floats, Ints
from ..modelling.laws import Law
from ..modelling.risk import CVaR, tail_shares
from ..stage.outcomes import Outcomes, Picks
from .formulate import Layout, leaf_parameters

_SAME_DIGITS = 14  # memories whose conditional laws agree in so many share a case


@dataclass(frozen=True, eq=False)
class Case:
    layout: Layout
    outcomes: Ints  # the joint outcome of each leaf
    probabilities: Floats
    tables: tuple[int, ...]  # the next stage's memory, for each leaf
    risk: CVaR | None  # what acts inside the program

    def parameters(self, noise: Floats) -> Floats:
        shares = tail_shares(self.risk, self.probabilities) if self.risk else None
        return leaf_parameters(noise, self.probabilities, shares)


class _Remembered(NamedTuple):
    noise: Floats
    parameters: Floats


@dataclass(eq=False)
class Group:
    """Cases of one layout, which a back end solves in one batch. The arrays have a row for each
    case, and all but `positions` a column for each of its leaves."""

    first: Case
    positions: Ints  # among all cases
    leaves: Ints  # their places among the leaves of all cases
    outcomes: Ints
    probabilities: Floats
    tables: Ints
    _last: _Remembered | None = None  # stage after stage has the same noise

    @cached_property
    def has_one_table(self) -> bool:
        """Whether each leaf has the same table in every case."""
        return bool((self.tables == self.tables[0]).all())

    def parameters(self, noise: Floats) -> Floats:
        """A row for each case. `noise` has a row for each joint outcome."""
        last, risk = self._last, self.first.risk
        if last is None or last.noise is not noise:
            shares = tail_shares(risk, self.probabilities) if risk else None
            found = leaf_parameters(noise[self.outcomes], self.probabilities, shares)
            last = self._last = _Remembered(noise, found)
        return last.parameters


class Cases:
    """`mix[memory, case]` is the chance of each case, and `risk` acts on their values.

    They depend on the probabilities alone, so stages whose outcomes differ may share them. Where a
    law is dependent those are nominal: `picks` has its part in the mix, and a layout the rest.
    """

    def __init__(self, outcomes: Outcomes, remembered: Sequence[Law], risk: CVaR | None) -> None:
        self.risk, self._probabilities, self._signal = risk, outcomes.probabilities, outcomes.signal
        self._picks = outcomes.picks
        self._tables = outcomes.combine(outcomes.index, remembered)
        # (signals, outcomes that share one), and the chances of those after each memory.
        by_signal = np.argsort(self._signal, kind="stable").reshape(self._signal.max() + 1, -1)
        chances = self._probabilities[:, by_signal]
        signal_chances = chances.sum(axis=2)
        branches = np.count_nonzero(signal_chances, axis=1)
        leaves = np.count_nonzero(self._probabilities, axis=1)
        self.coupled = bool(risk and ((branches > 1) & (branches < leaves)).any())
        self.all: list[Case]
        if self.coupled:
            self.all = [self.whole(memory) for memory in range(len(chances))]
            self.mix = np.eye(len(chances))
        elif by_signal.shape[1] == 1:
            self._take_single_outcomes(by_signal, signal_chances)
        else:
            self._take_branches(by_signal, chances, signal_chances)

    def _take_single_outcomes(self, by_signal: Ints, signal_chances: Floats) -> None:
        possible = signal_chances > 0
        signals = np.flatnonzero(possible.any(axis=0))
        signals = signals[np.argsort(possible.argmax(axis=0)[signals], kind="stable")]
        certain = np.ones(1)
        self.all = [self.branch(leaves, certain) for leaves in by_signal[signals]]
        self.mix = signal_chances[:, signals]

    def _take_branches(self, by_signal: Ints, chances: Floats, signal_chances: Floats) -> None:
        memories, signals = np.nonzero(signal_chances)
        totals = signal_chances[memories, signals]
        laws = chances[memories, signals] / totals[:, None]
        possible = laws > 0
        keys = np.column_stack([signals, np.where(possible, laws.round(_SAME_DIGITS), -1)])
        found: dict[bytes, int] = {}
        self.all, positions = [], []
        for row, key in enumerate(keys):
            positions.append(found.setdefault(key.tobytes(), len(found)))
            if len(found) > len(self.all):
                own = possible[row]
                self.all.append(self.branch(by_signal[signals[row], own], laws[row, own]))
        self.mix = np.zeros((len(chances), len(self.all)))
        self.mix[memories, positions] = totals

    @cached_property
    def picks(self) -> Picks:
        firsts = np.array([case.outcomes[0] for case in self.all])
        return self._picks(firsts, seen=not self.coupled, hidden=False)

    @cached_property
    def largest(self) -> Case:
        return max(self.all, key=lambda case: (len(case.layout.leaves), len(case.outcomes)))

    @cached_property
    def groups(self) -> list[Group]:
        return self._grouped([case.layout for case in self.all])

    @cached_property
    def groups_by_table(self) -> list[Group]:
        return self._grouped([(case.layout, case.tables) for case in self.all])

    @cached_property
    def leaf_tables(self) -> Ints:
        """For the leaves of all cases."""
        return self._tables[np.concatenate([case.outcomes for case in self.all])]

    @cached_property
    def leaf_chances(self) -> Floats:
        """(memories, leaves of all cases)"""
        mix = np.repeat(self.mix, [len(case.outcomes) for case in self.all], axis=1)
        return mix * np.concatenate([case.probabilities for case in self.all])

    def _grouped(self, keys: Sequence[Hashable]) -> list[Group]:
        alike: dict[Hashable, list[int]] = {}
        for position, key in enumerate(keys):
            alike.setdefault(key, []).append(position)
        starts = np.cumsum([0, *(len(case.outcomes) for case in self.all)])
        groups = []
        for positions in alike.values():
            members = [self.all[position] for position in positions]
            outcomes = np.array([case.outcomes for case in members])
            chances = np.array([case.probabilities for case in members])
            leaves = starts[positions, None] + np.arange(outcomes.shape[1])
            tables = self._tables[outcomes]
            groups.append(Group(members[0], np.array(positions), leaves, outcomes, chances, tables))
        return groups

    def branch(self, leaves: Ints, probabilities: Floats) -> Case:
        """The program of one observed outcome."""
        risk = self.risk if len(leaves) > 1 else None
        layout = Layout((len(leaves),), picks=self._picks(leaves, seen=False, hidden=True))
        return self._case(layout, leaves, probabilities, risk)

    def whole(self, memory: int) -> Case:
        """The one program that holds every outcome: the paper's."""
        branches = self._branches(memory)
        leaves = np.concatenate(branches)
        chances = self._probabilities[memory, leaves]
        picks = self._picks(leaves, seen=True, hidden=True)
        return self._case(Layout(tuple(map(len, branches)), (), picks), leaves, chances, self.risk)

    def _case(self, layout: Layout, leaves: Ints, chances: Floats, risk: CVaR | None) -> Case:
        return Case(layout, leaves, chances, tuple(self._tables[leaves].tolist()), risk)

    def _branches(self, memory: int) -> list[Ints]:
        possible = np.flatnonzero(self._probabilities[memory])
        signal = self._signal[possible]
        order = np.argsort(signal, kind="stable")
        return np.split(possible[order], np.flatnonzero(np.diff(signal[order])) + 1)
