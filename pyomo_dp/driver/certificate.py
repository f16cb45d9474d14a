"""`tolerance=`: the refinement, and which of its two policies the solution gets."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from ..common import stopping
from ..common.arrays import Floats
from ..execution.run import Run
from ..grids import Grid
from ..recursion.bounds.anchors import MOST_STATES_WITH_CORNERS
from ..recursion.bounds.refine import Pass, refine
from ..recursion.cutting.solved import SolvedByCuts
from ..recursion.problem import Problem
from ..recursion.solved import Solved
from .cuts import solve_by_cuts

# With many states, a wide gap is nearly all in the upper bound. Its policy then pays that much to
# keep within the nodes' hull, while that of the cuts is close to the lower bound.
_WIDE = 0.05


def certified(
    problem: Problem,
    grids: Sequence[Grid] | None,
    run: Run,
    tolerance: float,
    start: tuple[Floats, int] | None,
) -> Solved:
    """`grids` are the first nodes, if any were asked for."""
    solved = refine(problem, grids, run, tolerance, start)
    last = Pass(*solved.history[-1])
    if last.lower == -math.inf and problem.by_cuts:
        raise stopping.Stopped
    if problem.by_cuts or start is None or last.lower == -math.inf:
        return solved
    is_wide = len(start[0]) > MOST_STATES_WITH_CORNERS and last.gap > max(tolerance, _WIDE)
    if last.upper < math.inf and not is_wide:
        return solved
    side = "a lower" if problem.sense > 0 else "an upper"
    solved.notes[-1] += (
        " The nodes are too few for a good policy, so it comes from the cuts, and value() is "
        f"{side} bound, as with method='cuts'."
    )
    solved.problem = replace(problem, asked_method="cuts")
    if not stopping.seconds_left():  # nothing was kept back for a simulation
        return SolvedByCuts.of(solved, origin=start, has_tolerance=True)
    return solve_by_cuts(solved.problem, run, start, None, lambda: solved)
