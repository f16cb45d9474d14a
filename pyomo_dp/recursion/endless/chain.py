"""What one policy earns for ever without a discount. It may have any number of closed classes of
nodes, and they may be periodic.

With P the chances round the cycle and c its expected cost, a gain g and relative values h solve
h + g = c + P h. Within a closed class g is one number, and h is free up to a constant. So the h of
one node, the class's anchor, is made to stand for g, and that leaves one regular linear system.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ...common.arrays import Floats, Ints
from .policy_system import PolicySolver, PolicySystem

TRANSIENT = -1

ByStage = list[Floats]


class Split(NamedTuple):
    """The least long-run average of some costs per stage, each node's `excess` over that, and its
    `relative` value, which is right but for a constant in each closed class."""

    least: float
    excess: ByStage
    relative: ByStage

    def centred(self, values: ByStage) -> ByStage:
        """The values, if they are these costs, less their own long-run average."""
        return [own - self.least - above for own, above in zip(values, self.excess, strict=True)]


class Chain:
    """`chances[t]` leads from the nodes of stage t to those of the next, round the cycle."""

    def __init__(self, chances: Sequence[sparse.csr_matrix], solver: PolicySolver) -> None:
        self.chances, self._solver = chances, solver
        self.classes = _closed_classes(chances)
        numbers, first = np.unique(self.classes[0], return_index=True)
        self._anchors = first[numbers != TRANSIENT]

    @cached_property
    def _to_anchors(self) -> sparse.csr_matrix:
        """A 1 from each node of the last stage to the anchor that it is sure to reach."""
        classes = self.classes[-1] if len(self._anchors) > 1 else np.zeros_like(self.classes[-1])
        rows = np.flatnonzero(classes != TRANSIENT)
        places = rows, self._anchors[classes[rows]]
        return sparse.csr_matrix((np.ones(len(rows)), places), self.chances[-1].shape)

    @cached_property
    def _system(self) -> PolicySystem:
        *earlier, last = self.chances
        return PolicySystem([*earlier, last - self._to_anchors], 1.0, self._anchors)

    def split(self, costs: ByStage, tolerance: float = 0.0) -> Split:
        """Classes whose averages are within the tolerance of the least count as having it."""
        stages = len(self.chances)
        first = self._solver.exactly(self._system, self._totals(costs, 0.0)[0])
        least = float(first[self._anchors].min()) / stages
        above = first / stages - least
        above[above <= tolerance] = 0
        excess = [np.zeros(len(own)) for own in costs]
        if above[self._anchors].any():
            excess = self._excess(above)
        rest = [own - least - more for own, more in zip(costs, excess, strict=True)]
        if len(self._anchors) > 1:
            first = self._solver.exactly(self._system, self._totals(rest, 0.0)[0])
        first -= first[self._anchors[0]]
        return Split(least, excess, [first, *self._totals(rest, first)[1:]])

    def _excess(self, at_anchors: Floats) -> ByStage:
        """A transient node has the mean over the classes that it may end in."""
        target = self._to_anchors @ at_anchors
        for matrix in reversed(self.chances[:-1]):
            target = matrix @ target
        first = self._solver.exactly(self._system, target).clip(0)
        nothing = [np.zeros(matrix.shape[0]) for matrix in self.chances]
        return [first, *self._totals(nothing, first)[1:]]

    def _totals(self, costs: ByStage, end: Floats | float) -> ByStage:
        """From each stage to the end of the cycle, where `end` is added."""
        totals = [np.broadcast_to(end, len(costs[0]))]
        for matrix, own in zip(reversed(self.chances), reversed(costs), strict=True):
            totals.append(own + matrix @ totals[-1])
        return totals[:0:-1]


def _closed_classes(chances: Sequence[sparse.csr_matrix]) -> list[Ints]:
    """For each stage, the number of each node's class."""
    sizes = [matrix.shape[0] for matrix in chances]
    blocks = sparse.block_diag(chances, format="coo")
    origins, ends = blocks.row, (blocks.col + sizes[0]) % sum(sizes)
    links = sparse.csr_matrix((blocks.data, (origins, ends)), blocks.shape)
    count, components = csgraph.connected_components(links, connection="strong")
    is_closed = np.ones(count, dtype=bool)
    is_closed[components[origins[components[origins] != components[ends]]]] = False
    numbers = np.where(is_closed, np.cumsum(is_closed) - 1, TRANSIENT)
    return np.split(numbers[components], np.cumsum(sizes)[:-1])
