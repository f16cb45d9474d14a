"""The nodes that a refinement begins with."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..backends.futures import NodeValues
from ..common import stopping
from ..execution.run import Run
from ..grids import Grid, Nodes
from ..recursion.backward import backward_induction
from ..recursion.edges.follow import Edges
from ..recursion.edges.lasting import lasting_tables
from ..recursion.failures import NoFeasibleNode
from ..recursion.problem import Problem
from ..recursion.reach import states_at, whole_box

_MOST_STATES_WITH_AN_EDGE = 4  # beyond these, a refinement's own cuts find what it needs sooner


def refinement_nodes(problem: Problem, grids: Sequence[Grid], run: Run) -> Sequence[Nodes]:
    """The first nodes of a refinement: the grids, with the edge of the feasible states."""
    is_resumed = bool(run.checkpoint and run.checkpoint.records)
    if is_resumed or len(states_at(problem, 0)) > _MOST_STATES_WITH_AN_EDGE:
        return grids
    # A refinement's clock waits for its first bounds.
    run = run.inner()
    run.time_limit = math.inf
    with stopping.overtime():
        return _with_edges(problem, grids, run)


def _with_edges(problem: Problem, grids: Sequence[Grid], run: Run) -> Sequence[Nodes]:
    if _corners_are_feasible(problem, run):
        return grids
    try:
        if problem.endless:
            return [table.nodes for table in lasting_tables(Edges(problem, run), grids)]
        return [table.nodes for table in backward_induction(problem, grids, run).tables]
    except NoFeasibleNode:
        return grids  # its cuts will tell whether that is so, and why


def _corners_are_feasible(problem: Problem, run: Run) -> bool:
    """If they are, so is every state of a linear-convex problem."""
    if problem.terminal:
        corners = whole_box(problem, len(problem)).points()
        if np.isinf(problem.terminal.values(corners)).any():
            return False
    distinct = {
        (operator, states_at(problem, problem.after(t))): t
        for t, operator in enumerate(problem.operators)
    }
    for t in distinct.values():
        operator, ahead = problem.operators[t], whole_box(problem, problem.after(t))
        future = NodeValues(ahead, np.zeros((operator.leaf_tables.max() + 1, len(ahead))))
        sweep = run.sweep(operator, whole_box(problem, t), future, problem.labels[t])
        if np.isinf(sweep.values).any():
            return False
    return True
