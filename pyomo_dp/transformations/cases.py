"""Split a state's program into the smallest programs that can be solved apart.

The actions see the observed noise, so there is a program for each observed outcome: a *case*.
Memories whose cases have the same law share them. Only a risk measure over observed and
unobserved noise together ties the outcomes into one program.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..common.arrays import Floats, Ints
from ..modelling.laws import Law
from ..modelling.risk import CVaR, tail_shares
from ..stage.outcomes import Outcomes
from .formulate import Layout, leaf_parameters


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


class Cases:
    """`mix[memory, case]` is the chance of each case, and `risk` acts on their values."""

    def __init__(self, outcomes: Outcomes, remembered: Sequence[Law], risk: CVaR | None) -> None:
        self.outcomes, self.risk = outcomes, risk
        self._tables = outcomes.combine(outcomes.index, remembered)
        found: dict[bytes, int] = {}
        self.all: list[Case] = []
        entries = []
        self.coupled = False
        for memory, chances in enumerate(outcomes.probabilities):
            branches = self._branches(memory)
            self.coupled |= bool(risk and 1 < len(branches) < np.count_nonzero(chances))
            for leaves in branches:
                case = self.branch(leaves, chances[leaves] / chances[leaves].sum())
                key = leaves.tobytes() + case.probabilities.round(14).tobytes()
                if found.setdefault(key, len(self.all)) == len(self.all):
                    self.all.append(case)
                entries.append((memory, found[key], chances[leaves].sum()))
        if self.coupled:
            self.all = [self.whole(memory) for memory in range(len(outcomes.probabilities))]
            entries = [(memory, memory, 1.0) for memory in range(len(self.all))]
        self.mix = np.zeros((len(outcomes.probabilities), len(self.all)))
        for memory, position, chance in entries:
            self.mix[memory, position] = chance

    def branch(self, leaves: Ints, probabilities: Floats) -> Case:
        """The program of one observed outcome."""
        risk = self.risk if len(leaves) > 1 else None
        return self._case((len(leaves),), leaves, probabilities, risk)

    def whole(self, memory: int) -> Case:
        """The one program that holds every outcome: the paper's."""
        branches = self._branches(memory)
        leaves = np.concatenate(branches)
        chances = self.outcomes.probabilities[memory, leaves]
        return self._case(tuple(map(len, branches)), leaves, chances, self.risk)

    def _case(
        self, sizes: tuple[int, ...], leaves: Ints, chances: Floats, risk: CVaR | None
    ) -> Case:
        return Case(Layout(sizes), leaves, chances, tuple(self._tables[leaves].tolist()), risk)

    def _branches(self, memory: int) -> list[Ints]:
        possible = np.flatnonzero(self.outcomes.probabilities[memory])
        signal = self.outcomes.signal[possible]
        order = np.argsort(signal, kind="stable")
        return np.split(possible[order], np.flatnonzero(np.diff(signal[order])) + 1)
