"""What follows the last stage."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ..algebra.derivative import derivatives
from ..algebra.digest import digests
from ..algebra.term import Term, evaluate
from ..arrays import Floats
from ..backends.futures import Cuts
from ..laws import Law
from ..stage.classify import Classification, classify_terminal
from ..stage.model import Stage


class Terminal(ABC):
    """A cost of the last next state. `remembered` is the Markov noise that it also depends on."""

    remembered: tuple[Law, ...] = ()

    @abstractmethod
    def values(self, states: Floats) -> Floats:
        """(memories, states); infinite where it is undefined."""

    @abstractmethod
    def cuts(self, states: Floats) -> Cuts:
        """Planes below it, touching it at these states where they can. For a convex one only."""

    @abstractmethod
    def classification(self) -> Classification: ...

    @abstractmethod
    def fingerprint(self) -> str: ...

    def is_exact(self) -> bool:
        return True


@dataclass(frozen=True, eq=False)
class TerminalTerm(Terminal):
    cost: Term
    stage: Stage

    def _at(self, terms: list[Term], states: Floats) -> Floats:
        return evaluate(
            terms, dict(zip(self.stage.state_names, states.T, strict=True)), len(states)
        )

    def values(self, states: Floats) -> Floats:
        values = self._at([self.cost], states).T
        return np.where(np.isfinite(values), values, np.inf)

    def cuts(self, states: Floats) -> Cuts:
        terms = [*(derivatives([self.cost], name)[0] for name in self.stage.state_names), self.cost]
        # A step inside gives a tangent where the edge has none, as for sqrt(x) at 0.
        centre = np.array([sum(state.bounds) / 2 for state in self.stage.states])
        edges = states[~np.isfinite(self._at(terms, states)).all(axis=1)]
        states = np.vstack([states, centre, edges + 1e-6 * (centre - edges)])
        planes = self._at(terms, states)
        planes[:, -1] -= (planes[:, :-1] * states).sum(axis=1)
        planes = np.unique(planes[np.isfinite(planes).all(axis=1)], axis=0)
        return Cuts((planes,), (planes[:0],))

    def classification(self) -> Classification:
        return classify_terminal(self.cost, self.stage)

    def fingerprint(self) -> str:
        return digests([self.cost])[0]
