"""Slopes for a solution whose grids cover only what a start can reach.

A slope is about the states nearby. From the start itself those lead beyond the grids, whose edges
would then pass for constraints. So slopes come from a second solve, on grids with a margin.
"""

import numpy as np

from ..execution.run import Run
from ..grids import Grid, asked_grid
from ..recursion.backward import backward_induction
from ..recursion.endless import solve_endless
from ..recursion.solved import Solved
from ..recursion.start import WIDEST_MARGIN, with_margins


def for_slopes(solved: Solved) -> Solved:
    problem, start = solved.problem, solved.start
    if start is None:
        return solved
    asked = [grid for table in solved.tables if (grid := asked_grid(table.nodes)) is not None]
    # About a cell, which the local method's differences need, and which shrinks with the grid.
    shares = np.minimum(1 / np.max([grid.shape for grid in asked], axis=0), WIDEST_MARGIN)
    boxes = with_margins(start.written, problem.endless, start.state, shares)
    grids = [
        Grid(tuple(map(np.union1d, grid.axes, box.T)))
        for grid, box in zip(asked, boxes, strict=True)
    ]
    if problem.endless:
        return solve_endless(problem, grids, Run())
    return backward_induction(problem, grids, Run())
