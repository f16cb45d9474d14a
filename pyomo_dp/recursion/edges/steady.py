"""Over a long horizon the feasible states settle, and the edge of one stage is that of the next."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...backends.futures import NodeValues
from ...common.arrays import Floats, Mask
from ...grids import Grid, GridWithPoints, rounding
from .step import Step, ValueFunction
from .ticks import grid_of, on_axes

_UNMOVED = 1e-11  # of an axis; the vertices of a settled polytope vary by 1e-12
_SORTING_STEP = 1e4  # times that: points are sorted so coarsely that rounding keeps their order


class Followed(NamedTuple):
    """A table on its bare grid, and then with its edge."""

    step: Step
    bare: NodeValues
    table: NodeValues

    def again(self, step: Step, bare: NodeValues, values: ValueFunction) -> NodeValues | None:
        """The same nodes for another table, if all that decides its edge is the same."""
        if not (_are_alike(step, self.step) and _match(bare, self.bare)):
            return None
        if not _match(step.future, self.step.future):
            return None
        nodes = self.table.nodes
        if isinstance(nodes, GridWithPoints):
            own = GridWithPoints(grid_of(bare), nodes.added)
            table = NodeValues(own, np.hstack([bare.values, values(nodes.added).T]))
        else:
            table = on_axes(bare, grid_of(self.table).axes, values)
        return table if _match(table, self.table) else None


def _are_alike(step: Step, other: Step) -> bool:
    """In all but their costs."""
    one, two = step.stage, other.stage
    if step.actions.keys() != other.actions.keys() or one.outcomes is not two.outcomes:
        return False
    if (step.remembered, one.turns) != (other.remembered, two.turns):
        return False
    if one.probabilities != two.probabilities:
        return False
    if not all(np.array_equal(own, other.actions[name]) for name, own in step.actions.items()):
        return False
    has_same_variables = one.states == two.states and one.decisions == two.decisions
    return has_same_variables and one.constraints == two.constraints


def _match(table: NodeValues, other: NodeValues) -> bool:
    """Whether they have the same nodes, and the same feasible ones."""
    if type(table.nodes) is not type(other.nodes) or table.values.shape != other.values.shape:
        return False
    near = rounding(table.nodes.lower, table.nodes.upper, _UNMOVED)
    (own, is_feasible), (others, was_feasible) = _in_order(table, near), _in_order(other, near)
    if not np.array_equal(is_feasible, was_feasible):
        return False
    pairs = zip(own, others, near, strict=True)
    return all(a.shape == b.shape and (np.abs(a - b) <= most).all() for a, b, most in pairs)


def _in_order(table: NodeValues, near: Floats) -> tuple[Sequence[Floats], Mask]:
    """The coordinates by axis, and which nodes are feasible. Added points come in any order."""
    nodes, is_feasible = table.nodes, np.isfinite(table.values)
    if isinstance(nodes, Grid):
        return nodes.axes, is_feasible
    points = nodes.points()
    order = np.lexsort((points / np.where(near > 0, _SORTING_STEP * near, 1)).round().T)
    return list(points[order].T), is_feasible[:, order]
