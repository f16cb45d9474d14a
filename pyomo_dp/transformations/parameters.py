"""The parts of a batch of programs' parameters, which has a row for each."""

from __future__ import annotations

import numpy as np

from ..common.arrays import Floats, Ints, Mask
from ..modelling.risk import CVaR
from ..stage.model import Stage
from .formulate import Layout


class Columns:
    """In order: the states, the given decisions, each leaf's own, and the stage's data."""

    def __init__(self, stage: Stage, layout: Layout, risk: CVaR | None) -> None:
        self._lead, self._data = (*stage.state_names, *layout.given), tuple(stage.data)
        self._members = stage.outcomes.members
        self._shape = sum(layout.leaves), len(self._members) + (2 if risk else 1)
        self._end = len(self._lead) + self._shape[0] * self._shape[1]

    def lead(self, parameters: Floats) -> Floats:
        """The states and the given decisions."""
        return parameters[:, : len(self._lead)]

    def noise(self, parameters: Floats) -> Floats:
        """(programs, leaves, members)"""
        return self._by_leaf(parameters)[..., : len(self._members)]

    def probabilities(self, parameters: Floats) -> Floats:
        """(programs, leaves), nominal where a law is dependent."""
        return self._by_leaf(parameters)[..., len(self._members)]

    def shares(self, parameters: Floats) -> Floats:
        return self._by_leaf(parameters)[..., -1]

    def data(self, parameters: Floats) -> Floats:
        return parameters[:, self._end :]

    def inputs(self, parameters: Floats) -> dict[str, Floats]:
        """By the stage's own names: (programs, leaves) for the noise, and else (programs, 1)."""
        found = dict(zip(self._lead, self.lead(parameters).T[..., None], strict=True))
        found |= zip(self._data, self.data(parameters).T[..., None], strict=True)
        return found | dict(
            zip(self._members, np.moveaxis(self.noise(parameters), -1, 0), strict=True)
        )

    def _by_leaf(self, parameters: Floats) -> Floats:
        return parameters[:, len(self._lead) : self._end].reshape(len(parameters), *self._shape)


def stand_ins(possible: Mask, layout: Layout) -> Ints:
    """(programs, leaves): for each leaf, the one whose noise it takes. That is itself if it is
    possible, and else a possible one, of its own branch if there is any. It then asks for nothing
    that the other does not."""
    sources = np.empty(possible.shape, dtype=np.int64)
    ends = np.cumsum(layout.leaves).tolist()
    for first, end in zip([0, *ends], ends, strict=False):
        own = possible[:, first:end]
        other = np.where(own.any(axis=1), first + own.argmax(axis=1), possible.argmax(axis=1))
        sources[:, first:end] = np.where(own, np.arange(first, end), other[:, None])
    return sources
