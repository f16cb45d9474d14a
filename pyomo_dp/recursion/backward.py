"""Backward induction over a finite horizon: the paper's Algorithm 1."""

from collections.abc import Sequence

import numpy as np

from ..backends.futures import NodeValues
from ..common.arrays import Floats
from ..execution.run import Run
from ..grids import Grid, GridWithPoints, Nodes, RefinedGrid, Scatter
from .bellman import Extra, Sweep
from .edges.follow import Edge, Edges
from .failures import check_some_feasible
from .problem import Problem
from .reach import open_edges, restriction, spans_the_states
from .solved import Solved, TerminalSolution
from .storage import from_record, to_record

_TERMINAL_NODES_AT_ONCE = 1 << 18


def backward_induction(problem: Problem, grids: Sequence[Grid], run: Run) -> Solved:
    """`grids` has an entry for each stage, and a last one for the terminal cost."""
    edges, last = Edges(problem, run), len(problem)
    table = NodeValues(grids[last], _terminal_values(problem, grids[last]))
    if not np.isfinite(table.values).all():
        table = edges.of_terminal(grids[last]).follow(table.values)
    check_some_feasible(last, table, table)
    tables, notes = [table], []
    has_added_nodes = _has_edge(table)
    if isinstance(problem.terminal, TerminalSolution):
        has_added_nodes |= any(map(_has_edge, problem.terminal.solved.tables))
    records = {own.about["stage"]: own for own in run.checkpoint.records} if run.checkpoint else {}
    run.show_progress(sum(len(grids[t]) for t in range(last) if t not in records))
    for t in reversed(range(last)):
        run.say(f"stage {problem.labels[t]}")
        # A copy, so that whatever is built to search the values goes when the stage is done.
        future = NodeValues(table.nodes, table.values)
        about, arrays = records.get(t, ({}, {}))
        kept = from_record(arrays)
        # A record of the grid alone rests on later grids alone, so it is stale once they grow.
        is_resumed = kept is not None or (bool(arrays) and not has_added_nodes)
        if kept is not None:
            table = kept
        elif is_resumed:
            table = _with_edge(t, edges.of_stage(t, grids[t], future), arrays["values"])
        else:
            table, note, gap = _solve_stage(problem, t, edges.of_stage(t, grids[t], future), run)
            about = {"stage": t, "note": note, "gap": gap}
        if t:
            check_some_feasible(t, table, future)
        has_added_nodes |= _has_edge(table)
        if is_resumed:
            run.tally.counts["resumed stages"] += 1
            run.tally.gap = max(run.tally.gap, about["gap"])
        elif run.checkpoint:
            run.checkpoint.append(about, to_record(grids[t], table, has_added_nodes))
        tables.append(table)
        notes.append(about["note"])
    return Solved(problem, tables[::-1], notes=[note for note in notes if note][-1:])


def _has_edge(table: NodeValues) -> bool:
    return isinstance(table.nodes, GridWithPoints | RefinedGrid)


def _solve_stage(problem: Problem, t: int, edge: Edge, run: Run) -> tuple[NodeValues, str, float]:
    """The stage's table, a note for the user, and the solver's gap."""
    grid, future, hopeless = edge.grid, edge.step.future, edge.hopeless()
    # The note on a narrow grid is about all the nodes.
    if hopeless is None or open_edges(problem, t, grid, future.nodes).any():
        sweep, note = step(problem, t, grid, future, run)
        values = np.ascontiguousarray(sweep.values.T)
    else:
        sweep, note = step(problem, t, Scatter(grid.points()[~hopeless]), future, run)
        values = np.full((sweep.values.shape[1], len(grid)), np.inf)
        values[:, ~hopeless] = sweep.values.T
    return _with_edge(t, edge, values), note, sweep.tally.gap


def _with_edge(t: int, edge: Edge, values: Floats) -> NodeValues:
    # No stage rests on the first one's nodes, and by an open edge they would only show huge values.
    if t == 0 and np.isinf(values).any() and np.isfinite(values).any() and edge.is_open:
        return NodeValues(edge.grid, values)
    return edge.follow(values)


def step(
    problem: Problem,
    t: int,
    nodes: Nodes,
    future: NodeValues,
    run: Run,
    extra: Extra = Extra.NOTHING,
) -> tuple[Sweep, str]:
    """One stage at the nodes, and a note if the next grid's edge is in the way."""
    operator, label = problem.operators[t], problem.labels[t]
    if spans_the_states(problem, problem.after(t), future.nodes):
        return run.sweep(operator, nodes, future, label, extra), ""
    edges = open_edges(problem, t, nodes, future.nodes)
    if edges.any() and problem.method == "convex":
        extra |= Extra.PATHS
    sweep = run.sweep(operator, nodes, future, label, extra)
    return sweep, restriction(problem, t, edges, future.nodes, sweep)


def _terminal_values(problem: Problem, grid: Grid) -> Floats:
    assert problem.terminal
    parts = [
        problem.terminal.values(grid.points(start, start + _TERMINAL_NODES_AT_ONCE))
        for start in range(0, len(grid), _TERMINAL_NODES_AT_ONCE)
    ]
    return np.ascontiguousarray(np.hstack(parts))
