"""Proven bounds on the true optimum at one state."""

import math

from ..common.arrays import Floats
from ..recursion.bounds.cuts import check_order
from ..recursion.solved import Solved

# Bounds are widened by these shares of themselves, and of the size that counts as zero.
_OF_THE_VALUE, _OF_THE_RESOLUTION = 1e-9, 1e-4


def bounds(solved: Solved, t: int, state: Floats, memory: int) -> tuple[float, float]:
    problem, exact = solved.problem, solved.is_exact()
    if not problem.is_convex and not exact:
        return -math.inf, math.inf
    if math.isinf(solved.distance):  # as for most biases
        return -math.inf, math.inf
    sweep = solved.sweep(t, state[None])
    if exact and sweep.tally.gap:
        return -math.inf, math.inf
    upper = float(sweep.values[0, memory]) + solved.distance
    if exact:
        lower, resolution = upper - 2 * solved.distance, 0.0
    elif problem.is_average:
        lower, resolution = -math.inf, 0.0
    else:
        lower, resolution = _lower(solved, t, state, memory)
    check_order(lower, upper, resolution)
    # Where they cross within their accuracy, either may be the one that is off, by as much again.
    crossing = lower - upper if lower > upper else 0.0
    room = 2 * crossing + _OF_THE_RESOLUTION * resolution
    return _widened(lower - room, -1), _widened(upper + room, 1)


def _lower(solved: Solved, t: int, state: Floats, memory: int) -> tuple[float, float]:
    """The optimum over the next stage's cuts, and its resolution."""
    problem, cuts = solved.problem, solved.lower_cuts()[solved.problem.after(t)]
    if not all(map(len, cuts.planes)):
        return -math.inf, 0.0
    sweep = problem.convex_operators[t].apply(state[None], cuts, problem.labels[t])
    return float(sweep.values[0, memory]), sweep.tally.resolution


def _widened(bound: float, side: int) -> float:
    return bound + side * _OF_THE_VALUE * abs(bound) if math.isfinite(bound) else bound
