"""Proven bounds on the true optimum at one state."""

import math

from ..common.arrays import Floats
from ..recursion.bounds.cuts import check_order
from ..recursion.solved import Solved

_SOLVER_TOLERANCE = 1e-9  # relative; bounds are widened by it


def bounds(solved: Solved, t: int, state: Floats, memory: int) -> tuple[float, float]:
    problem, exact = solved.problem, solved.is_exact()
    if not problem.is_convex and not exact:
        return -math.inf, math.inf
    sweep = solved.sweep(t, state[None])
    if exact and sweep.tally.gap:
        return -math.inf, math.inf
    upper = float(sweep.values[0, memory]) + solved.distance
    lower = upper - 2 * solved.distance if exact else float(solved.lower(t, state[None])[0, memory])
    check_order(lower, upper, solved.tables[t].largest)
    return _widened(min(lower, upper), -1), _widened(upper, 1)


def _widened(bound: float, side: int) -> float:
    return bound + side * _SOLVER_TOLERANCE * abs(bound) if math.isfinite(bound) else bound
