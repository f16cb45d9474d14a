"""Backward induction over a finite horizon: the paper's Algorithm 1."""

from collections.abc import Sequence

import numpy as np

from ..backends.futures import NodeValues
from ..common.errors import InfeasibleError
from ..execution.run import Run
from ..grids import Nodes
from .bellman import Extra, Sweep
from .failures import NoFeasibleNode
from .problem import Problem
from .reach import open_edges, restriction
from .solved import Solved


def backward_induction(problem: Problem, nodes: Sequence[Nodes], run: Run) -> Solved:
    """`nodes` has an entry for each stage, and a last one for the terminal cost."""
    tables, notes = {len(problem): terminal_table(problem, nodes[-1])}, []
    for about, arrays in run.checkpoint.records if run.checkpoint else ():
        tables[about["stage"]] = NodeValues(nodes[about["stage"]], arrays["values"])
        notes.append(about["note"])
        run.tally.counts["resumed stages"] += 1
        run.tally.gap = max(run.tally.gap, about["gap"])
    remaining = range(min(tables))
    run.show_progress(sum(len(nodes[t]) for t in remaining))
    for t in reversed(remaining):
        run.say(f"stage {problem.labels[t]}")
        # A copy, so that whatever is built to search the values goes when the stage is done.
        future = NodeValues(tables[t + 1].nodes, tables[t + 1].values)
        sweep, note = step(problem, t, nodes[t], future, run)
        tables[t] = NodeValues(nodes[t], np.ascontiguousarray(sweep.values.T))
        if t:
            check_some_feasible(t, tables[t], future)
        notes.append(note)
        if run.checkpoint:
            about = {"stage": t, "note": note, "gap": sweep.tally.gap}
            run.checkpoint.append(about, {"values": tables[t].values})
    notes = [note for note in notes if note][-1:]
    return Solved(problem, [tables[t] for t in sorted(tables)], notes=notes)


def step(
    problem: Problem,
    t: int,
    nodes: Nodes,
    future: NodeValues,
    run: Run,
    extra: Extra = Extra.NOTHING,
) -> tuple[Sweep, str]:
    """One stage at the nodes, and a note if the next grid's edge is in the way."""
    edges = open_edges(problem, t, nodes, future.nodes)
    if edges.any() and problem.method == "convex":
        extra |= Extra.PATHS
    sweep = run.sweep(problem.operators[t], nodes, future, problem.labels[t], extra)
    return sweep, restriction(problem, t, edges, future.nodes, sweep)


def terminal_table(problem: Problem, nodes: Nodes) -> NodeValues:
    assert problem.terminal
    size = 1 << 18
    parts = [
        problem.terminal.values(nodes.points(start, start + size))
        for start in range(0, len(nodes), size)
    ]
    values = np.ascontiguousarray(np.hstack(parts))
    if not np.isfinite(values).any():
        raise InfeasibleError("The terminal term is undefined or infeasible at every node.")
    return NodeValues(nodes, values)


def check_some_feasible(t: int, table: NodeValues, future: NodeValues) -> None:
    if not np.isfinite(table.values).any():
        raise NoFeasibleNode(t, table, future)
