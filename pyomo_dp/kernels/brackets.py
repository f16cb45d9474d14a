"""Close in on the minima of many functions of one variable, one trial of each at a time.

A trial gives how far the constraints are missed, and a cost. A smaller miss is better whatever the
cost, so a bracket moves towards feasible points however few they are. A bracket is its best point
and two on either side. The next trial is where these put the minimum: at the vertex of a parabola,
at a kink between two lines, or at a constraint. Golden sections take over when that fails.
"""

from typing import NamedTuple

import numpy as np

from ..common.arrays import Floats, Ints
from . import compiled, inner, spliced

STARTS = 3  # local minima of the lattice that are refined
_GOLDEN = 0.381966
# No step is less than this share of the longer side. A shorter one could be misled by rounding, or
# by the envelope's flat spot on a face, into giving up that side.
_LEAST_STEP = 0.01
_SMOOTH = 0.25  # the curvature beside the best point, over that at it, is less at a kink
_PATIENCE = 3  # trials that may pass before the bracket has halved
_FEWEST_TRIALS, _MOST_TRIALS = 2, 500
# A bracket ends at this share of the range. A wide range may be a formality, and then the share is
# of the point itself. An infeasible one goes on, since a single point may be feasible.
_NARROW, _WIDE_RANGE, _SMALL_POINT, _FURTHER = 1e-10, 1e3, 1e-3, 1e-6
_ROUNDING, _NEAR_LEAST_MISS = 4e-16, 1e-3
_FLAT = 1e-12  # of the cost: a dip no deeper than this is rounding
_HOPELESS = 8  # times what a convex function could gain, behind the best of its group
_AT, _MISS, _COST = range(3)


class Brackets(NamedTuple):
    points: Floats  # (brackets, 5, at and miss and cost), in order; past a bound they repeat it
    progress: Floats  # (brackets, 3): trials, trials since it last halved, and its width then
    line: Ints  # the function that each belongs to
    live: Ints  # those that go on, in order
    trials: Floats  # where to try each of the live ones


@compiled
def new_brackets(lines: int) -> Brackets:
    size = STARTS * lines
    return Brackets(
        points=np.empty((size, 5, 3)),
        progress=np.empty((size, 3)),
        line=np.empty(size, np.int64),
        live=np.empty(size, np.int64),
        trials=np.empty(size),
    )


@compiled
def begin(
    brackets: Brackets, lattice: Floats, misses: Floats, costs: Floats, most: int, best: Floats
) -> int:
    """Bracket the best local minima of each line, and return how many there are.

    `misses` and `costs` hold the lattice of one line after another. `best` is (lines, 3), and
    keeps each line's best point. That is at NaN for a line with more than `most` local minima,
    which is passed over.
    """
    count, last = 0, len(lattice) - 1
    for line in range(len(best)):
        miss, cost = misses[line * len(lattice) :], costs[line * len(lattice) :]
        first, found, minima = count, brackets.live, 0
        for i in range(last + 1):
            if miss[i] == np.inf or (miss[i] == 0 and cost[i] == np.inf):
                continue
            if i > 0 and not _is_better(miss[i], cost[i], miss[i - 1], cost[i - 1]):
                continue
            if i < last and _is_better(miss[i + 1], cost[i + 1], miss[i], cost[i]):
                continue
            if max(cost[max(i - 1, 0)], cost[min(i + 1, last)]) - cost[i] > _FLAT * abs(cost[i]):
                minima += 1
            place, count = count, min(count + 1, first + STARTS)
            while place > first:
                other = found[place - 1]
                if not _is_better(miss[i], cost[i], miss[other], cost[other]):
                    break
                if place < count:
                    found[place] = other
                place -= 1
            if place < count:
                found[place] = i
        best[line, _AT], best[line, _MISS], best[line, _COST] = lattice[0], np.inf, np.inf
        if minima > most:
            best[line, _AT], count = np.nan, first
        for bracket in range(first, count):
            points, centre = brackets.points[bracket], found[bracket]
            for k in range(5):
                i = centre + k - 2
                points[k, _AT] = lattice[min(max(i, 0), last)]
                points[k, _MISS] = miss[i] if 0 <= i <= last else np.inf
                points[k, _COST] = cost[i] if 0 <= i <= last else np.inf
            progress = brackets.progress[bracket]
            progress[0], progress[1], progress[2] = 0.0, 0.0, points[3, _AT] - points[1, _AT]
            brackets.line[bracket], found[bracket] = line, bracket
            _keep(best[line], lattice[centre], miss[centre], cost[centre])
    return count


@compiled
def accept(brackets: Brackets, count: int, misses: Floats, costs: Floats, best: Floats) -> None:
    """Take in the results of the live brackets' trials."""
    for k in range(count):
        bracket, at, miss, cost = brackets.live[k], brackets.trials[k], misses[k], costs[k]
        points, progress = brackets.points[bracket], brackets.progress[bracket]
        side = 1 if at > points[2, _AT] else -1
        if _is_better(miss, cost, points[2, _MISS], points[2, _COST]):
            place = 2
            for c in range(3):
                points[2 - 2 * side, c], points[2 - side, c] = points[2 - side, c], points[2, c]
            _keep(best[brackets.line[bracket]], at, miss, cost)
        else:
            place = 2 + side
            for c in range(3):
                points[2 + 2 * side, c] = points[2 + side, c]
        points[place, _AT], points[place, _MISS], points[place, _COST] = at, miss, cost
        progress[0], progress[1] = progress[0] + 1, progress[1] + 1
        if points[3, _AT] - points[1, _AT] <= progress[2] / 2:
            progress[1], progress[2] = 0.0, points[3, _AT] - points[1, _AT]


@compiled
def propose(brackets: Brackets, count: int, span: float, groups: Ints, records: Floats) -> int:
    """Drop the brackets that are done, choose the others' trials, and return how many those are.

    Of the lines in one of the `groups` only the best matters, and `records` keeps its cost.
    """
    kept = 0
    for k in range(count):
        bracket = brackets.live[k]
        points, progress = brackets.points[bracket], brackets.progress[bracket]
        group, at, is_feasible = (
            groups[brackets.line[bracket]],
            points[2, _AT],
            points[2, _MISS] == 0,
        )
        records[group] = min(records[group], points[2, _COST])
        scale = span if span < _WIDE_RANGE else min(span, max(abs(at), _SMALL_POINT))
        narrow = _NARROW * scale * (1.0 if is_feasible else _FURTHER) + 2 * _ROUNDING * abs(at)
        if points[3, _AT] - points[1, _AT] <= narrow or progress[0] >= _MOST_TRIALS:
            continue
        slopes = _slope(points, 0), _slope(points, 1), _slope(points, 2), _slope(points, 3)
        if progress[0] >= _FEWEST_TRIALS:
            height, gain = _height(points, 2), _possible_gain(points, slopes)
            if gain <= (_ROUNDING if is_feasible else _NEAR_LEAST_MISS) * abs(height):
                continue
            if is_feasible and height - _HOPELESS * gain > records[group]:
                continue
        trial = _next_trial(points, slopes, progress[1] < _PATIENCE)
        if points[1, _AT] < trial < points[3, _AT] and trial != at:
            brackets.live[kept], brackets.trials[kept], kept = bracket, trial, kept + 1
    return kept


@inner
def _is_better(miss: float, cost: float, other_miss: float, other_cost: float) -> bool:
    return miss < other_miss or (miss == other_miss and cost < other_cost)


@inner
def _keep(best: Floats, at: float, miss: float, cost: float) -> None:
    if _is_better(miss, cost, best[_MISS], best[_COST]):
        best[_AT], best[_MISS], best[_COST] = at, miss, cost


@spliced
def _height(points: Floats, k: int) -> float:
    """What is being minimised: the miss, until the best point has none."""
    return points[k, _COST] if points[2, _MISS] == 0 else points[k, _MISS]


@spliced
def _slope(points: Floats, k: int) -> float:
    """From point k to the next, or NaN."""
    slope = (_height(points, k + 1) - _height(points, k)) / (points[k + 1, _AT] - points[k, _AT])
    return slope if abs(slope) < np.inf else np.nan


@spliced
def _possible_gain(points: Floats, slopes: tuple[float, float, float, float]) -> float:
    """How far a convex function through the points could go below the best one."""
    far_left, left, right, far_right = slopes
    before, after = points[2, _AT] - points[1, _AT], points[3, _AT] - points[2, _AT]
    on_the_left = before * _smaller(abs(right), abs(left - far_left)) if before else 0.0
    on_the_right = after * _smaller(abs(left), abs(far_right - right)) if after else 0.0
    return max(on_the_left, on_the_right)


@inner
def _smaller(a: float, b: float) -> float:
    """Where NaN counts as infinite."""
    return min(a if a < np.inf else np.inf, b if b < np.inf else np.inf)


@spliced
def _next_trial(points: Floats, slopes: tuple[float, float, float, float], trusts: bool) -> float:
    at = points[2, _AT]
    before, after = at - points[1, _AT], points[3, _AT] - at
    longer = after if after > before else -before
    step = _predicted_step(points, slopes) if trusts else np.nan
    if not -before < step < after:
        return at + _GOLDEN * longer
    return at + (step if abs(step) > _LEAST_STEP * abs(longer) else _LEAST_STEP * longer)


@spliced
def _predicted_step(points: Floats, slopes: tuple[float, float, float, float]) -> float:
    """From the best point to the minimum, or NaN if the points do not tell."""
    far_left, left, right, far_right = slopes
    at = points[2, _AT]
    before, after = at - points[1, _AT], points[3, _AT] - at
    if before == 0 or after == 0:
        return _LEAST_STEP * (after - before)
    if np.isnan(left) or np.isnan(right):
        side = 1 if np.isnan(right) and not (np.isnan(left) and before > after) else -1
        near, far = points[2 + side], points[2 + 2 * side]
        if not 0 < near[_MISS] < far[_MISS] < np.inf:
            return (near[_AT] - at) / 2
        edge = near[_AT] - near[_MISS] * (far[_AT] - near[_AT]) / (far[_MISS] - near[_MISS])
        # Just short of it, so that the trial is feasible.
        return (1 - _LEAST_STEP) * side * max(side * (edge - at), 0.0)
    bend = (right - left) / (before + after)
    bend_before = abs(left - far_left) / (at - points[0, _AT])
    bend_after = abs(far_right - right) / (points[4, _AT] - at)
    if not _smaller(bend_before, bend_after) < _SMOOTH * bend:
        return -(left / bend + before) / 2
    if bend_before < bend_after or np.isnan(bend_after):
        return after * (far_right - right) / (far_right - left)
    return -before * (left - far_left) / (right - far_left)
