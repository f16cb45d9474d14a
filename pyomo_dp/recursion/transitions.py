"""The Markov chain on the nodes that a policy gives, from its programs' weights."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..backends.futures import Future, NodeValues
from ..common.arrays import Floats, Ints
from ..transformations.cases import Group

if TYPE_CHECKING:
    from scipy import sparse

_WORTH_A_DENSE_SUM = 8  # entries of a dense matrix for each flow; sparse sums must sort


class Flows(NamedTuple):
    """For each positive weight: its state, case, next node and risk-adjusted probability."""

    state: Ints
    case: Ints
    node: Ints
    probability: Floats


def flows_of(
    group: Group, count: int, future: NodeValues, row: Ints, node: Ints, flow: Floats
) -> Flows:
    """From the rows of a batch, which has `count` states for each case of the group."""
    nodes = future.values.size
    if count * len(group.positions) * nodes <= _WORTH_A_DENSE_SUM * len(flow):
        sums: Floats = np.asarray(np.bincount(row * nodes + node, flow), float)
        places = np.flatnonzero(sums)
        (row, node), flow = np.divmod(places, nodes), sums[places]
    elif not flow.all():
        row, node, flow = row[flow > 0], node[flow > 0], flow[flow > 0]
    member, state = np.divmod(row, count)
    return Flows(state, group.positions[member], node, flow)


def transition_matrix(flows: list[Flows], shares: Floats, future: Future) -> sparse.csr_matrix:
    """A row for each state and memory. `shares` has the weight of each case in those."""
    from scipy import sparse

    assert isinstance(future, NodeValues)
    count, memories, cases = shares.shape
    state, case, node, flow = (np.concatenate(part) for part in zip(*flows, strict=True))
    by_case = sparse.csr_matrix(
        (flow, (state * cases + case, node)), (count * cases, future.values.size)
    )
    state, memory, case = np.nonzero(shares)
    places = state * memories + memory, state * cases + case
    return (
        sparse.csr_matrix((shares[state, memory, case], places), (count * memories, count * cases))
        @ by_case
    )
