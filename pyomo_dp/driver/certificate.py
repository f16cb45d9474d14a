"""`tolerance=`: the refinement, and which of its two policies the solution gets."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from ..common import stopping
from ..common.arrays import Floats
from ..common.errors import ModelError
from ..execution.run import Run
from ..grids import Grid
from ..recursion.bounds.anchors import MOST_STATES_WITH_CORNERS
from ..recursion.bounds.refine import refine
from ..recursion.cutting.solved import SolvedByCuts
from ..recursion.problem import Problem
from ..recursion.solved import Solved
from .cuts import solve_by_cuts

# With many states, a wide gap is nearly all in the upper bound. Its policy then pays that much to
# keep within the nodes' hull, while that of the cuts is close to the lower bound.
_WIDE = 0.05
_MOST_WITHOUT_A_START = 2  # states, over whose whole domain the gap can be found


def check_refinable(problem: Problem, has_start: bool) -> None:
    if problem.is_average:
        raise ModelError(
            "tolerance= does not go with the long-run average. Give grid=, or a discount below 1."
        )
    if not problem.is_convex:
        raise ModelError(
            "tolerance= needs a linear-convex model, since only then is there a lower bound; this "
            f"one is {problem.classification}. Give grid= instead."
        )
    if problem.method != "convex":
        raise ModelError("tolerance= goes with the convex method. Leave out method= and actions=.")
    if not has_start and len(problem.stages[0].states) > _MOST_WITHOUT_A_START:
        raise ModelError(
            "With more than two states, tolerance= needs start=, the state to certify."
        )


def certified(
    problem: Problem,
    grids: Sequence[Grid] | None,
    run: Run,
    tolerance: float,
    start: tuple[Floats, int] | None,
) -> Solved:
    """`grids` are the first nodes, if any were asked for."""
    solved = refine(problem, grids, run, tolerance, start)
    last = solved.last_pass
    if last.lower == -math.inf and problem.by_cuts:
        raise stopping.Stopped
    if problem.by_cuts or start is None or last.lower == -math.inf:
        return solved
    is_wide = len(start[0]) > MOST_STATES_WITH_CORNERS and last.gap > max(tolerance, _WIDE)
    if last.upper < math.inf and not is_wide:
        return solved
    side = "a lower" if problem.sense > 0 else "an upper"
    note = (
        "The nodes are too few for a good policy, so it comes from the cuts, and value() is "
        f"{side} bound, as with method='cuts'."
    )
    # It goes on from the note that the tolerance was not reached, if there is one.
    solved.notes[-1:] = [" ".join([*solved.notes[-1:], note])]
    solved.problem = replace(problem, asked_method="cuts")
    if not stopping.seconds_left():  # nothing was kept back for a simulation
        return SolvedByCuts.of(solved, origin=start, has_tolerance=True)
    return solve_by_cuts(solved.problem, run, start, None, lambda: solved)
