"""The few points of a table that stand for all the rest."""

from itertools import product

import numpy as np

from ..common.arrays import Floats, Ints, Mask
from ..common.interruptible import interruptible

_ROUNDING = 1e-12  # of a value, a length or a weight
_MOST_DIMENSIONS = 6  # in which Qhull is asked for a hull
_MANY_FLAT = 0.4  # of the second differences


def extreme_points(points: Floats) -> Ints:
    """Rows whose convex hull is that of all the rows."""
    count, dimension = points.shape
    if count <= 2**dimension:
        return np.arange(count)
    low, high = points.min(axis=0), points.max(axis=0)
    corners = np.flatnonzero(((points == low) | (points == high)).all(axis=1))
    box = set(product(*zip(low.tolist(), high.tolist(), strict=True)))
    if set(map(tuple, points[corners].tolist())) == box:
        return corners
    from scipy.spatial import QhullError

    # Qhull wants a hull with an inside, so work within the points' own span.
    centred = points - points.mean(axis=0)
    _, sizes, directions = np.linalg.svd(centred, full_matrices=False)
    flat = centred @ directions[sizes > _ROUNDING * sizes[0]].T
    if flat.shape[1] == 1:
        return np.array([flat.argmin(), flat.argmax()])
    try:
        return _hull_vertices(flat) if dimension <= _MOST_DIMENSIONS else np.arange(count)
    except QhullError:
        return np.arange(count)


def _hull_vertices(points: Floats, options: str | None = None) -> Ints:
    from scipy.spatial import ConvexHull

    hull = interruptible(lambda: ConvexHull(points, qhull_options=options))
    return hull.vertices.astype(np.int64)


def has_flat_faces(values: Floats) -> bool:
    """Whether, along a grid's last axis, many second differences are mere rounding."""
    with np.errstate(invalid="ignore"):
        bends = np.abs(np.diff(values, 2))
    flat = bends <= _ROUNDING * np.abs(values[..., 1:-1])
    return bool(flat.sum() > _MANY_FLAT * np.isfinite(bends).sum())


def bends_of_a_line(ticks: Floats, heights: Floats) -> Mask:
    """With one state: all but the points that the chord between those kept matches."""
    slopes, rounding = np.diff(heights) / np.diff(ticks), _ROUNDING * np.abs(heights)
    needed = np.ones(len(ticks), dtype=bool)
    needed[1:-1] = np.abs(np.diff(slopes)) * np.diff(ticks)[1:] > rounding[1:-1]
    return needed | (np.interp(ticks, ticks[needed], heights[needed]) - heights > rounding)


def needed_points(points: Floats, heights: Floats) -> Mask:
    """All but those that a mix of the others matches. `points` end in the scaled `heights`.

    An LP's value has wide flat faces, and pricing would search all along their edges. Qhull
    proposes the vertices; a point is dropped only once a mix of those is shown to match it.
    """
    from scipy.spatial import QhullError

    from ..kernels.facets import visit, walkers_on
    from ..kernels.tree import plant

    try:
        lid = np.append(points[:, :-1].mean(axis=0), 2)
        vertices = _hull_vertices(np.vstack([points, lid]), "Q12")
    except QhullError:
        return np.ones(len(points), dtype=bool)
    vertices, tree = vertices[vertices < len(points)], np.zeros(1, dtype=np.int64)
    forest = plant(points[vertices], np.array([0, len(vertices)]))
    positions = np.ascontiguousarray(points[None, :, :-1])
    corners = vertices[visit(forest, tree, walkers_on(forest, tree), positions)[0]]
    lifted = np.column_stack([points[:, :-1], np.ones(len(points))])
    simplices = lifted[corners].swapaxes(1, 2)
    flat = np.abs(np.linalg.det(simplices)) < _ROUNDING
    simplices[flat] = np.eye(points.shape[1])
    weights = np.linalg.solve(simplices, lifted[..., None])[..., 0]
    excess = (weights * heights[corners]).sum(axis=1) - heights
    rounding = _ROUNDING * np.abs(heights) + 1e-15 * np.abs(heights[corners]).max(axis=1)
    needed = flat | (weights < -_ROUNDING).any(axis=1) | (excess > rounding)
    needed[vertices] = True
    return needed
