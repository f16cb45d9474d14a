"""Slopes for a solution whose grids cover only what a start can reach.

A slope is about the states nearby. From the start itself those lead beyond the grids, whose edges
would then pass for constraints. So slopes come from a second solve, on grids with a margin.
"""

import numpy as np

from ..execution.run import Run
from ..grids import Grid, product_grid
from ..recursion.backward import backward_induction
from ..recursion.endless import solve_endless
from ..recursion.solved import Solved
from ..recursion.start import with_margins


def for_slopes(solved: Solved) -> Solved:
    problem, start = solved.problem, solved.start
    if start is None:
        return solved
    grids = []
    boxes = with_margins(start.written, problem.endless, start.state)
    for table, box in zip(solved.tables, boxes, strict=True):
        grid = product_grid(table.nodes)
        assert grid is not None
        grids.append(Grid(tuple(map(np.union1d, grid.axes, box.T))))
    if problem.endless:
        return solve_endless(problem, grids, Run())
    return backward_induction(problem, grids, Run())
