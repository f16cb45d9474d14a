"""Solve an endless problem on its grids, with nodes on the edge of the states that can last."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ...backends.futures import NodeValues
from ...common.arrays import Floats
from ...execution.checkpoint import Record
from ...execution.run import Run
from ...grids import Grid, asked_grid
from ..bellman import Extra
from ..edges.follow import Edges
from ..edges.lasting import lasting_tables
from ..problem import Problem
from ..solved import Solved
from ..storage import own_nodes
from .cycle import Cycle, InfeasibleNodes
from .discounted import fixed_point


def solve_endless(problem: Problem, grids: Sequence[Grid], run: Run) -> Solved:
    """On the grids; and if some node is infeasible, with nodes on the edge too."""
    on_nodes: Callable[..., Solved] = fixed_point
    if problem.is_average:
        from .average import long_run_average as on_nodes  # it loads SciPy
    try:
        return on_nodes(problem, grids, run, all_feasible=True)
    except InfeasibleNodes:
        tables = lasting_tables(Edges(problem, run), grids)
    start = tables[0].values
    if run.checkpoint and run.checkpoint.records:
        start = _resumed(problem, tables, run.checkpoint.records[-1], run)
    return on_nodes(problem, [table.nodes for table in tables], run, start=start)


def _resumed(problem: Problem, tables: Sequence[NodeValues], record: Record, run: Run) -> Floats:
    """A checkpoint has the values of one grid's own nodes. Any guess will do for the others."""
    t, known = record.about["stage"], record.arrays["values"]
    nodes, grid = tables[t].nodes, asked_grid(tables[t].nodes)
    assert grid is not None
    guess = known[np.isfinite(known)].max() if np.isfinite(known).any() else 0.0
    values = np.full(tables[t].values.shape, guess)
    values[:, own_nodes(grid, nodes)] = np.where(np.isfinite(known), known, guess)
    cycle = Cycle(problem, [table.nodes for table in tables], run, all_feasible=False)
    run.tally.counts["resumed stages"] += 1
    return cycle.sweep(t, values + tables[t].values, Extra.NOTHING)
