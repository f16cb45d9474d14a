"""What follows the last stage."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ..algebra.derivative import derivatives
from ..algebra.digest import digests
from ..algebra.evaluation import evaluate
from ..algebra.term import Term, walk
from ..backends.futures import Cuts
from ..common.arrays import Floats
from ..modelling.laws import Law
from ..numerics.instance import EPSILON
from ..stage.classify import Classification, classify_terminal
from ..stage.model import Stage

_STEPS_INSIDE = (1e-6, 1e-3, 1)  # shares of the way from an edge to the middle


def box_walls(lower: Floats, upper: Floats) -> Floats:
    """The upper sides, then the lower."""
    axes = np.eye(len(lower))
    return np.vstack([np.column_stack([axes, -upper]), np.column_stack([-axes, lower])])


def planes_through(states: Floats, values: Floats, slopes: Floats) -> Floats:
    """Rows of (slope, intercept). Each is lowered by its rounding, so that it stays a bound."""
    with np.errstate(invalid="ignore"):
        terms = slopes * states
        rounding = EPSILON * (np.abs(values) + np.abs(terms).sum(axis=1))
        return np.column_stack([slopes, values - terms.sum(axis=1) - rounding])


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

    def landmarks(self) -> Floats | None:
        """States that a refinement should have as nodes from the start."""
        return None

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

    def _tangents(self, term: Term, states: Floats) -> Floats:
        slopes = [derivatives([term], name)[0] for name in self.stage.state_names]
        table = self._at([*slopes, term], states)
        return planes_through(states, table[:, -1], table[:, :-1])

    def cuts(self, states: Floats) -> Cuts:
        # A step inside gives a tangent where the edge has none, as for sqrt(x) at 0.
        smooth = np.isfinite(self._tangents(self.cost, states)).all(axis=1)
        middle = np.array([sum(state.bounds) / 2 for state in self.stage.terminal_states])
        centre, edges = states[smooth].mean(axis=0) if smooth.any() else middle, states[~smooth]
        inside = [edges + step * (centre - edges) for step in _STEPS_INSIDE]
        planes = self._tangents(self.cost, np.vstack([states, *inside]))
        # In a convex term, what is under a log or a root is concave, and must not be negative.
        walls = [
            self._tangents(-term.args[0], edges[self._at([term.args[0]], edges)[:, 0] <= 0])
            for term in walk([self.cost])
            if term.op in ("log", "log10", "sqrt")
            or (term.op == "**" and term.args[1].op == "number" and term.args[1].number % 1)
        ]
        return Cuts((_tidy(planes),), (_tidy(np.vstack([planes[:0], *walls])),))

    def classification(self) -> Classification:
        return classify_terminal(self.cost, self.stage)

    def fingerprint(self) -> str:
        return digests([self.cost])[0]


def _tidy(rows: Floats) -> Floats:
    return np.unique(rows[np.isfinite(rows).all(axis=1)], axis=0)
