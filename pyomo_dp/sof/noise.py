"""The laws of a stage: which node comes, and then which of its realizations."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..common import limits
from ..common.arrays import Floats
from .graph import Layer, Stages


class Realized(NamedTuple):
    """`outcomes` has a column for each of the `names`, and `table` a row for each node."""

    names: list[str]
    outcomes: Floats
    table: Floats


def realized(layer: Layer) -> Realized:
    """A random variable that a node lacks is not used there, and takes a value of another's."""
    spare = {
        name: value for node in layer.nodes for name, value in node.realizations.supports[0].items()
    }
    columns: dict[tuple[float, ...], int] = {}
    entries = [
        (row, columns.setdefault(tuple((spare | support).values()), len(columns)), chance)
        for row, node in enumerate(layer.nodes)
        for support, chance in zip(*node.realizations, strict=True)
    ]
    count = len(layer.nodes) * len(columns)
    what = f"Nodes times distinct realizations in the stage of node {layer.nodes[0].name!r}"
    limits.check(count, limits.OUTCOMES, what, "Use fewer.")
    table = np.zeros((len(layer.nodes), len(columns)))
    for row, column, chance in entries:
        table[row, column] += chance
    return Realized(list(spare), np.array(list(columns)), table)


def transitions(stages: Stages) -> tuple[list[Floats], int | None]:
    """For each stage, the chances of its nodes: one row, or a row for each node before. And the
    node before the first stage, where that matters.

    A cycle is entered as if from the node of its last stage that has the root's successors. If
    there is none, that stage gets one more, which never comes.
    """
    tables, before = [layer.arrivals for layer in stages.layers], None
    if stages.entry is not None:
        alike = np.isclose(tables[0], stages.entry, rtol=1e-12, atol=0).all(axis=1)
        before = int(alike.argmax()) if alike.any() else len(tables[0])
        if not alike.any():
            tables[0] = np.vstack([tables[0], stages.entry])
            tables[-1] = np.column_stack([tables[-1], np.zeros(len(tables[-1]))])
    tables = [own[:1] if have_one_row(own) else own for own in tables]
    return tables, before if len(tables[0]) > 1 else None


def have_one_row(table: Sequence[Floats] | Floats) -> bool:
    return bool((np.asarray(table) == table[0]).all())
