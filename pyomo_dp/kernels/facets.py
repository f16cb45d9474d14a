"""Walk the lower convex hull of a tree's points, to the facet above a position.

The facet above x solves  min sum w_i h_i  subject to  sum w_i x_i = x, sum w_i = 1, w >= 0.  The
dual simplex method drops a corner of negative weight, and the tree's ratio test gives the next.

This only proposes weights, which pricing then checks, so nothing depends on its being right.
"""

from typing import NamedTuple

import numpy as np

from ..common.arrays import Floats, Ints
from . import compiled
from .tree import DEPTH, Forest, lowest_ratio


class Walkers(NamedTuple):
    """Each stands on a facet. A corner of -1 is a stand-in that must end up with no weight."""

    corners: Ints  # (walkers, corners): points of the forest
    heights: Floats  # of those corners
    inverses: Floats  # from (position, 1) to the corners' weights
    bottoms: Ints  # each tree's lowest point


def walkers_on(forest: Forest, trees: Ints) -> Walkers:
    """They start on the level plane through the lowest point."""
    width = forest.points.shape[1]
    spans = forest.links[forest.roots[trees], :2]
    bottoms = np.array([first + forest.points[first:end, -1].argmin() for first, end in spans])
    corners = np.full((len(trees), width), -1)
    corners[:, -1] = bottoms
    inverses = np.tile(np.eye(width), (len(trees), 1, 1))
    inverses[:, :-1, -1] = -forest.points[bottoms, :-1]
    inverses[:, -1] = np.eye(width)[-1] - inverses[:, :-1].sum(axis=1)
    heights = np.repeat(forest.points[bottoms, -1:], width, axis=1)
    return Walkers(corners, heights, inverses, bottoms)


@compiled
def visit(forest: Forest, trees: Ints, walkers: Walkers, positions: Floats) -> Ints:
    """(walkers, positions, corners): each visits its positions by the dual simplex method."""
    count, stops, n = positions.shape
    found, stack = np.empty((count, stops, n + 1), np.int64), np.empty(DEPTH, np.int64)
    top, bottom, column = np.zeros(n + 2), np.zeros(n + 2), np.empty(n + 1)
    anywhere = np.empty((2, 0))
    for k in range(count):
        corners, heights, inverse = walkers.corners[k], walkers.heights[k], walkers.inverses[k]
        for stop in range(stops):
            for _ in range(2000):
                leaving, worst, sign, near = -1, 1e-9, 1.0, walkers.bottoms[k]
                for r in range(n + 1):
                    weight = inverse[r, n]
                    for d in range(n):
                        weight += inverse[r, d] * positions[k, stop, d]
                    near = corners[r] if corners[r] >= 0 else near
                    if abs(weight) > worst and (weight < 0 or corners[r] < 0):
                        leaving, worst, sign = r, abs(weight), np.sign(weight)
                if leaving < 0:
                    break
                for d in range(n + 1):
                    place = n + 1 if d == n else d  # the constant comes after the height
                    top[place], bottom[place] = 0.0, sign * inverse[leaving, d]
                    for r in range(n + 1):
                        top[place] -= heights[r] * inverse[r, d]
                top[n], top[n + 1], bottom[n + 1] = 1.0, top[n + 1] + 1e-12, bottom[n + 1] - 1e-7
                root = forest.roots[trees[k]]
                point, _ = lowest_ratio(forest, root, top, bottom, 1e100, near, stack, anywhere)
                if point < 0:
                    break
                for r in range(n + 1):
                    column[r] = inverse[r, n]
                    for d in range(n):
                        column[r] += inverse[r, d] * forest.points[point, d]
                for d in range(n + 1):
                    inverse[leaving, d] /= column[leaving]
                    for r in range(n + 1):
                        if r != leaving:
                            inverse[r, d] -= column[r] * inverse[leaving, d]
                corners[leaving], heights[leaving] = point, forest.points[point, n]
            for r in range(n + 1):
                corner = corners[r] if corners[r] >= 0 else walkers.bottoms[k]
                found[k, stop, r] = forest.rows[corner]
    return found
