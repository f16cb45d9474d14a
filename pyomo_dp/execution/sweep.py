"""What the workers know of an operator, and what they get from it."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from enum import Flag, auto
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from ..backends.base import Tally
from ..backends.futures import Future
from ..backends.route import Route
from ..common.arrays import Floats

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix


class Extra(Flag):
    """What a sweep finds beside the values."""

    NOTHING = 0
    SLOPES = auto()
    PATHS = auto()  # next states and costs
    TRANSITIONS = auto()
    SHARP = auto()  # slopes that are as accurate as the values, which may take a second solve


def _not_asked_for() -> Floats:
    return np.empty(0)


@dataclass
class Sweep:
    """The operator at a batch of states. Each array has a row per state, or is empty if its Extra
    was not asked for."""

    # (states, memories)
    values: Floats
    tally: Tally
    # (states, memories, n)
    slopes: Floats = field(default_factory=_not_asked_for)
    # (states, leaves, n), over the leaves of all cases
    next_states: Floats = field(default_factory=_not_asked_for)
    # (states, leaves)
    costs: Floats = field(default_factory=_not_asked_for)
    # (states, leaves): with paths, if probabilities depend on the state or the actions, the factor
    # on each leaf's nominal one
    ratios: Floats = field(default_factory=_not_asked_for)
    # From (state, memory) to the flattened next values; None if not asked for.
    transitions: csr_matrix = None

    @staticmethod
    def joined(parts: Sequence[Sweep]) -> Sweep:
        if len(parts) == 1:
            return parts[0]
        whole = Sweep(
            values=np.concatenate([part.values for part in parts]),
            tally=Tally(),
            slopes=np.concatenate([part.slopes for part in parts]),
            next_states=np.concatenate([part.next_states for part in parts]),
            costs=np.concatenate([part.costs for part in parts]),
            ratios=np.concatenate([part.ratios for part in parts]),
        )
        for part in parts:
            whole.tally.add(part.tally)
        if parts[0].transitions is not None:
            from scipy import sparse

            whole.transitions = sparse.vstack([part.transitions for part in parts], format="csr")
        return whole


class Operator(Protocol):
    """A map from the next values to one stage's values. It must survive pickling."""

    @property
    def route(self) -> Route: ...

    @property
    def programs(self) -> object:
        """The bulk of it, which the operators of many stages may have in common."""

    def without_programs(self) -> Operator:
        """A copy that can be applied once they are attached again."""

    def attach(self, programs: Any) -> None: ...

    @property
    def effort(self) -> float:
        """A guess at the seconds per state."""

    @property
    def width(self) -> int:
        """About how many numbers each state needs while it is being solved."""

    def apply(self, states: Floats, future: Future, label: Hashable, extra: Extra) -> Sweep: ...
