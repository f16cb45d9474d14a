"""The walk's arrays."""

from typing import NamedTuple

import numpy as np

from ...common.arrays import Floats, Ints
from ..envelope import Cells, Simplex, room_for
from ..pieces import Tracer, most_bends

PARTS, MOST_CUTS = 16, 5  # into which a long stretch is cut, and how often


class Lines(NamedTuple):
    """The last axis has a lane for each program. A pair (a, b) stands for a + b * u."""

    cost: Floats  # (linear and square, lanes)
    checks: Floats  # (checks, pair, lanes)
    kinks: Floats  # (kinks, a pair and its factors where it is negative and positive, lanes)
    weights: Floats  # (leaves, lanes)
    points: Floats  # (leaves, axes, pair, lanes): the next states, before they wrap


class Limits(NamedTuple):
    lower: float
    upper: float
    checks: Floats  # (checks, 3): the two bounds, and by how much they may be missed
    periods: Floats  # (axes, 2): where a period begins, and its length or else 0


class Least(NamedTuple):
    """`rest` is the total less the polynomial, and is infinite if no action is feasible."""

    action: Floats
    rest: Floats
    turns: Floats  # (leaves, axes, lanes)


class Path(NamedTuple):
    """One lane, in t = u - origin."""

    starts: Floats  # (leaves, axes)
    rates: Floats  # (leaves, axes)
    weights: Floats
    tables: Ints
    kinks: Floats  # (kinks, 3): its t, and the slopes before and after


class Room(NamedTuple):
    path: Path
    turns: Floats  # (leaves, axes)
    lists: Floats  # (5, bends): two for merging, one leaf's own, its values, and the totals
    points: Floats  # (axes, bends)
    axes: Ints
    stretches: Floats  # (stack, 3): the two ends, and how often it has been cut
    slopes: Floats  # (parts, 2): the least and the greatest, or NaN if nothing there is feasible
    simplex: Simplex
    no_nodes: Ints
    no_weights: Floats


def new_room(cells: Cells, tracer: Tracer, leaves: int, kinks: int) -> Room:
    axes, size = len(cells.strides), leaves * most_bends(cells, tracer) + kinks
    path = Path(
        starts=np.empty((leaves, axes)),
        rates=np.empty((leaves, axes)),
        weights=np.empty(leaves),
        tables=np.empty(leaves, np.int64),
        kinks=np.empty((kinks, 3)),
    )
    return Room(
        path=path,
        turns=np.zeros((leaves, axes)),
        lists=np.empty((5, size)),
        points=np.empty((axes, size)),
        axes=np.arange(axes),
        stretches=np.empty((PARTS * MOST_CUTS + 1, 3)),
        slopes=np.empty((PARTS, 2)),
        simplex=room_for(axes, size),
        no_nodes=np.empty((0, 0), np.int64),
        no_weights=np.empty((0, 0)),
    )
