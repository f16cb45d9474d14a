"""The joint outcomes of a stage's Noise components."""

from __future__ import annotations

import copy
import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from ..common import limits
from ..common.arrays import Floats, Ints
from ..common.errors import ModelError, readable
from ..modelling.laws import Law

_ALMOST_IMPOSSIBLE = 1e-30


class Pick(NamedTuple):
    """Which of a dependent Noise's probabilities a joint outcome has."""

    law: str
    row: int
    outcome: int


Picks = tuple[tuple[Pick, ...], ...]  # for each of several joint outcomes


class Outcomes:
    """The product of the supports, and its law after each memory.

    A memory is one combination of previous outcomes of the Markov components, numbered in C
    order. A stage without Markov noise has the single memory 0.

    Attributes
    ----------
    index : (outcomes, laws), each component's own outcome
    values : (outcomes, members)
    probabilities : (memories, outcomes), nominal where a law is dependent
    signal : (outcomes,), equal for the outcomes that the actions cannot tell apart
    chances : equal where all is the same but the `values`
    """

    def __init__(self, laws: Sequence[Law], all_seen: bool = False) -> None:
        self.laws = tuple(laws)
        self.position = {law.name: position for position, law in enumerate(laws)}
        self.markov = tuple(law for law in laws if law.markov)
        self.memory_shape = tuple(len(law.table) for law in self.markov)
        self.members = tuple(member for law in laws for member in law.members)
        self.seen = tuple(law for law in laws if law.observed or all_seen)
        self.is_seen = np.array([law in self.seen for law in laws for _ in law.members], dtype=bool)
        self.drawing_order = self._parents_first()
        self._check_size()

        count = math.prod(len(law) for law in laws)
        self.index = np.indices([len(law) for law in laws]).reshape(len(laws), count).T
        self.values = self._values()
        self.signal = self.combine(self.index, self.seen)
        self.probabilities = self._likelihood(np.arange(math.prod(self.memory_shape))[:, None])
        self.chances: Hashable = all_seen, _chances(laws)

    def with_supports(self, laws: Sequence[Law]) -> Outcomes | None:
        """The outcomes of other laws, if those differ from its own in their values alone."""
        if _chances(laws) != _chances(self.laws):
            return None
        other, twins = copy.copy(self), dict(zip(self.laws, laws, strict=True))
        other.laws, other.markov = tuple(laws), tuple(twins[law] for law in self.markov)
        other.seen = tuple(twins[law] for law in self.seen)
        other.drawing_order = [twins[law] for law in self.drawing_order]
        other.values = other._values()
        return other

    def combine(self, index: Ints, laws: Sequence[Law]) -> Ints:
        """One number per row of `index`, from the outcomes of the components of these names."""
        combined = np.zeros(len(index), dtype=np.int64)
        for law in laws:
            position = self.position[law.name]
            combined = combined * len(self.laws[position]) + index[:, position]
        return combined

    def columns(self, law: Law) -> slice:
        first = self.members.index(law.members[0])
        return slice(first, first + len(law.members))

    def table_rows(self, law: Law, memory: Ints, index: Ints) -> Ints:
        """Which row of the component's table applies, for each memory and row of `index`."""
        if law.markov:
            return np.asarray(np.unravel_index(memory, self.memory_shape)[self.markov.index(law)])
        if law.given:
            return index[:, self.position[law.given]]
        return np.zeros(len(index), dtype=np.int64)

    def picks(self, outcomes: Ints, seen: bool, hidden: bool) -> Picks:
        """Of the dependent noise that is seen, or hidden, or both. Empty if there is none."""
        by_law = []
        for law in self.drawing_order:
            if law.is_dependent and (seen if law in self.seen else hidden):
                index = self.index[outcomes]
                rows, own = self.table_rows(law, outcomes, index), index[:, self.position[law.name]]
                pairs = zip(rows.tolist(), own.tolist(), strict=True)
                by_law.append([Pick(law.name, *pair) for pair in pairs])
        return tuple(zip(*by_law, strict=True))

    def conditional(self, memory: int, signal: int) -> tuple[Ints, Floats]:
        """The outcomes that remain possible once the signal is seen, and their probabilities."""
        outcomes = np.flatnonzero(self.signal == signal)
        chances = self.probabilities[memory, outcomes]
        if not chances.any():
            # A user's own path may show what the model holds impossible.
            chances = self._likelihood(np.array([[memory]]), _ALMOST_IMPOSSIBLE)[0, outcomes]
        return outcomes[chances > 0], chances[chances > 0] / chances.sum()

    def describe(self, values: Floats, laws: Sequence[Law] | None = None) -> str:
        parts = []
        for law in self.laws if laws is None else laws:
            for member, value in zip(law.members, values[self.columns(law)], strict=True):
                shown = law.labels[int(value)] if law.labels else readable(value)
                parts.append(f"{member}={shown}")
        return ", ".join(parts)

    def _values(self) -> Floats:
        columns = [law.outcomes[self.index[:, i]] for i, law in enumerate(self.laws)]
        return np.concatenate([np.empty((len(self.index), 0)), *columns], axis=1)

    def _likelihood(self, memories: Ints, least: float = 0.0) -> Floats:
        """(memories, outcomes), from a column of memories."""
        chances = np.ones((len(memories), len(self.index)))
        for position, law in enumerate(self.laws):
            factor = law.table[self.table_rows(law, memories, self.index), self.index[:, position]]
            chances *= np.maximum(factor, least) if law in self.seen else factor
        return chances

    def _parents_first(self) -> list[Law]:
        ordered: dict[str, Law] = {}
        while len(ordered) < len(self.laws):
            waiting = [law for law in self.laws if law.name not in ordered]
            law = next((w for w in waiting if w.given is None or w.given in ordered), None)
            if law is None:
                raise ModelError(
                    f"Noise '{waiting[0].name}' is given '{waiting[0].given}', which is not a "
                    "Noise of the same stage."
                )
            if law.given and len(law.table) != len(ordered[law.given]):
                raise ModelError(
                    f"The probabilities of '{law.name}' have {len(law.table)} rows, and need one "
                    f"for each of the {len(ordered[law.given])} outcomes of '{law.given}'."
                )
            ordered[law.name] = law
        return list(ordered.values())

    def _check_size(self) -> None:
        sizes = " x ".join(f"{len(law)} ({law.name})" for law in self.laws)
        advice = f"They are {sizes}. Sample them jointly, as the rows of one indexed Noise."
        count = math.prod(len(law) for law in self.laws)
        limits.check(count, limits.OUTCOMES, "Joint outcomes of the noise", advice)
        pairs = count * math.prod(self.memory_shape)
        limits.check(pairs, limits.PROBABILITIES, "Joint transition probabilities", advice)


def _chances(laws: Sequence[Law]) -> Hashable:
    return tuple((law.timing, law.table.shape, law.table.tobytes()) for law in laws)
