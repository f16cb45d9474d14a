"""A bounding tree, to price every node without visiting them.

Points have coordinates and, last, a height. Each box of the tree holds its points between two
parallel planes, which bounds any affine function over them. The bound is exact where the heights
are flat and tight where they are smooth; the search is exact whatever they are.

With slopes s, every point (x, h) of a box has  lowest <= h - s . x <= highest.  So a . x + b h is
at least the least of (a + b s) . x over the box, plus b times one of those two intercepts.
"""

from typing import NamedTuple

import numpy as np

from ..common.arrays import Floats, Ints
from . import compiled, inner

_LEAF_SIZE = 12
_ROUNDING = 1e-15
DEPTH = 512


class Forest(NamedTuple):
    points: Floats  # in tree order
    rows: Ints  # where each stood before
    places: Ints  # the inverse of `rows`
    roots: Ints  # each tree's first box
    links: Ints  # per box: first point, end, first of two children (0 in a leaf), split axis
    # Per box: lower corner, upper corner, slopes, lowest and highest intercept, and the split.
    boxes: Floats


def plant(points: Floats, offsets: Ints) -> Forest:
    """A tree for each run of rows between consecutive offsets."""
    capacity = len(points) + 2 * len(offsets)
    links = np.zeros((capacity, 4), dtype=np.int64)
    boxes = np.empty((capacity, 3 * points.shape[1]))
    roots = np.arange(len(offsets) - 1)
    links[roots, 0], links[roots, 1] = offsets[:-1], offsets[1:]
    rows, extent = np.arange(len(points)), np.ptp(points, axis=0) if len(points) else points.sum(0)
    count = _grow(points, rows, links, boxes, len(roots), np.where(extent > 0, extent, 1))
    return Forest(
        points[rows], rows, np.argsort(rows), roots, links[:count].copy(), boxes[:count].copy()
    )


@compiled
def _grow(
    points: Floats, rows: Ints, links: Ints, boxes: Floats, count: int, extent: Floats
) -> int:
    dimension = points.shape[1] - 1
    box, heights = 0, np.empty(len(rows))
    while box < count:
        first, end = links[box, 0], links[box, 1]
        _enclose(points, rows[first:end], boxes[box], heights[first:end])
        axis, widest = 0, 0.0
        for d in range(dimension):
            width = (boxes[box, dimension + d] - boxes[box, d]) / extent[d]
            if width > widest:
                axis, widest = d, width
        if end - first > _LEAF_SIZE and widest > 1e-12 and count + 2 <= len(links):
            split = (boxes[box, axis] + boxes[box, dimension + axis]) / 2
            middle = first
            for i in range(first, end):
                if points[rows[i], axis] <= split:
                    rows[i], rows[middle] = rows[middle], rows[i]
                    middle += 1
            if middle < end:
                links[box, 2], links[box, 3], boxes[box, -1] = count, axis, split
                links[count, 0], links[count, 1] = first, middle
                links[count + 1, 0], links[count + 1, 1] = middle, end
                count += 2
        box += 1
    return count


@inner
def _enclose(points: Floats, rows: Ints, box: Floats, heights: Floats) -> None:
    dimension = points.shape[1] - 1
    slopes = box[2 * dimension : 3 * dimension]
    for i in range(len(rows)):
        heights[i] = points[rows[i], dimension]
    for d in range(dimension):
        box[d], box[dimension + d], slopes[d] = np.inf, -np.inf, 0.0
    # Least squares, an axis at a time. Any slopes are valid; good ones prune more.
    for _ in range(3):
        for d in range(dimension):
            mean = level = spread = covariance = 0.0
            for i in range(len(rows)):
                x = points[rows[i], d]
                box[d], box[dimension + d] = min(box[d], x), max(box[dimension + d], x)
                mean += x / len(rows)
                level += heights[i] / len(rows)
            for i in range(len(rows)):
                spread += (points[rows[i], d] - mean) ** 2
                covariance += (points[rows[i], d] - mean) * (heights[i] - level)
            if box[dimension + d] - box[d] > 1e-6 * abs(mean) and spread > 0:
                slopes[d] += covariance / spread
                for i in range(len(rows)):
                    heights[i] -= covariance / spread * points[rows[i], d]
    box[3 * dimension], box[3 * dimension + 1] = np.inf, -np.inf
    for height in heights:
        box[3 * dimension] = min(box[3 * dimension], height)
        box[3 * dimension + 1] = max(box[3 * dimension + 1], height)
    # Beside a penalty the slopes are huge, and their rounding would hide the points at its foot.
    rise = 0.0
    for d in range(dimension):
        rise += abs(slopes[d]) * max(abs(box[d]), abs(box[dimension + d]))
    box[3 * dimension] -= _ROUNDING * rise
    box[3 * dimension + 1] += _ROUNDING * rise


@inner
def lowest_ratio(
    forest: Forest,
    root: int,
    top: Floats,
    bottom: Floats,
    below: float,
    near: int,
    stack: Ints,
    limits: Floats,
) -> tuple[int, float]:
    """The point with the least top(p) / bottom(p) where bottom(p) > 0, if that is under `below`.

    `top` and `bottom` are affine, with their constants last. The search starts by the point
    `near`, and keeps between the two rows of `limits`, unless that has no columns. Returns the
    point, or -1, and the ratio.
    """
    points, links, boxes = forest.points, forest.links, forest.boxes
    n = points.shape[1] - 1
    best, depth, is_limited = -1, 1, limits.shape[1] > 0
    stack[0] = root
    while depth:
        depth -= 1
        box = stack[depth]
        tilt = top[n] - below * bottom[n]
        intercept = boxes[box, 3 * n + 1] if tilt < 0 else boxes[box, 3 * n]
        bound = top[n + 1] - below * bottom[n + 1] + tilt * intercept
        for d in range(n):
            slope = top[d] - below * bottom[d] + tilt * boxes[box, 2 * n + d]
            low, high = boxes[box, d], boxes[box, n + d]
            if is_limited:
                low, high = max(low, limits[0, d]), min(high, limits[1, d])
            bound += min(slope * low, slope * high) if low <= high else np.inf
        if bound >= 0:
            continue
        child = links[box, 2]
        if child and depth + 2 <= len(stack):
            # The child that holds `near` goes on top.
            if points[near, links[box, 3]] > boxes[box, 3 * n + 2]:
                stack[depth], stack[depth + 1] = child, child + 1
            else:
                stack[depth], stack[depth + 1] = child + 1, child
            depth += 2
            continue
        for i in range(links[box, 0], links[box, 1]):
            numerator, denominator = top[n + 1], bottom[n + 1]
            for d in range(n + 1):
                numerator += top[d] * points[i, d]
                denominator += bottom[d] * points[i, d]
            if numerator < below * denominator and denominator > 0:
                is_within = True
                for d in range(limits.shape[1]):
                    is_within &= limits[0, d] <= points[i, d] <= limits[1, d]
                if is_within:
                    best, below = i, numerator / denominator
    return best, below


@compiled
def lowest(forest: Forest, trees: Ints, directions: Floats, near: Ints) -> Ints:
    """For each tree and direction, the point that lies lowest along it. Updates `near` to those."""
    width = directions.shape[1]
    top, bottom, stack = np.zeros(width + 1), np.zeros(width + 1), np.empty(DEPTH, np.int64)
    bottom[width] = 1.0
    found, anywhere = np.empty(len(trees), np.int64), np.empty((2, 0))
    for k in range(len(trees)):
        root = forest.roots[trees[k]]
        if not forest.links[root, 0] <= near[k] < forest.links[root, 1]:
            near[k] = forest.links[root, 0]
        below = size = 0.0
        for d in range(width):
            top[d] = directions[k, d]
            below += top[d] * forest.points[near[k], d]
            size += abs(top[d] * forest.points[near[k], d])
        # The margin lets a flat region, where all points tie, be pruned whole.
        below -= 1e-14 * size
        best, _ = lowest_ratio(forest, root, top, bottom, below, near[k], stack, anywhere)
        if best >= 0:
            near[k] = best
        found[k] = forest.rows[near[k]]
    return found
