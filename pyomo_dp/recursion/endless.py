"""The fixed point of a cycle of stages, by policy iteration.

One sweep round the cycle, F, is monotone, and F(v + c) = F(v) + b c with b = discount ** stages.
So with d = F(v) - v, the fixed point lies between v + min(d) / (1 - b) and v + max(d) / (1 - b)
(MacQueen's bounds). That is the stopping test, however v was found.

The optimal weights of a sweep are sparse transition matrices, and solving the linear system that
they make gives the value of keeping that policy for ever: Newton's step on F(v) = v.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..backends.futures import NodeValues
from ..common.arrays import Floats, Mask
from ..execution.checkpoint import Record
from ..execution.run import Run
from ..grids import Grid, Nodes, asked_grid
from ..numerics.instance import EPSILON
from ..numerics.sizes import LEAST_MOVE
from .backward import step
from .bellman import Extra
from .edges.follow import Edges
from .edges.lasting import lasting_tables
from .failures import check_some_feasible
from .problem import Problem
from .solved import Solved
from .storage import own_nodes, to_record

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

_ACCURACY = 1e-8  # relative to the values
_ROUNDING = 1e-15  # of the largest value
_DEAR = 1e4  # times the smallest value
_PATIENCE = 12  # sweeps without a better bound
_WORTH_A_NOTE = 1e-5  # distance from the fixed point, relative to the values


class _InfeasibleNodes(Exception):
    """A sweep on the bare grids has met one."""


def solve_endless(problem: Problem, grids: Sequence[Grid], run: Run) -> Solved:
    """The fixed point on the grids; if some node is infeasible, with nodes on the edge too."""
    try:
        return fixed_point(problem, grids, run, all_feasible=True)
    except _InfeasibleNodes:
        tables = lasting_tables(Edges(problem, run), grids)
    start = tables[0].values
    for record in run.checkpoint.records[-1:] if run.checkpoint else ():
        start = _resumed(problem, tables, record, run)
    return fixed_point(problem, [table.nodes for table in tables], run, start=start)


def _resumed(problem: Problem, tables: Sequence[NodeValues], record: Record, run: Run) -> Floats:
    """A checkpoint has the values of one grid's own nodes. Any guess will do for the others."""
    t, known = record.about["stage"], record.arrays["values"]
    nodes, grid = tables[t].nodes, asked_grid(tables[t].nodes)
    assert grid is not None
    guess = known[np.isfinite(known)].max() if np.isfinite(known).any() else 0.0
    values = np.full(tables[t].values.shape, guess)
    values[:, own_nodes(grid, nodes)] = np.where(np.isfinite(known), known, guess)
    cycle = _Cycle(problem, [table.nodes for table in tables], run, all_feasible=False)
    run.tally.counts["resumed stages"] += 1
    return cycle.sweep(t, values + tables[t].values, Extra.NOTHING)


def fixed_point(
    problem: Problem,
    nodes: Sequence[Nodes],
    run: Run,
    policy_steps: bool = True,
    start: Floats | None = None,
    all_feasible: bool = False,
) -> Solved:
    """On these very nodes, from the first stage's values `start`, or else from a checkpoint's."""
    memories = len(problem.stages[0].outcomes.probabilities)
    values = np.zeros((memories, len(nodes[0]))) if start is None else start
    cycle = _Cycle(problem, nodes, run, all_feasible)
    for record in run.checkpoint.records[-1:] if run.checkpoint and start is None else ():
        cycle.check(record.arrays["values"])
        values = cycle.sweep(record.about["stage"], record.arrays["values"], Extra.NOTHING)
        run.tally.counts["resumed stages"] += 1
    factor = problem.discount ** len(problem)
    best, idle, resume_below = math.inf, 0, math.inf
    while True:
        stepping = policy_steps and best <= resume_below
        new = cycle.sweep(len(problem), values, Extra.TRANSITIONS if stepping else Extra.NOTHING)
        run.tally.counts["sweeps"] += 1
        feasible = np.isfinite(new)
        if (feasible != np.isfinite(values)).any():
            values = new
            continue
        change, scale = _measured(new[feasible], values[feasible], factor, cycle.resolution)
        distance = np.ptp(change) / 2 / (1 - factor)
        shift = (change.min() + change.max()) / 2 / (1 - factor)
        largest = np.abs(new[feasible] + factor * shift).max()
        scale = min(scale, largest)
        run.say(f"within {distance:.1e} of the fixed point")
        # Plain sweeps always contract, so if they stop gaining, the rest is the solver's rounding.
        best, idle = (distance, 0) if distance < best else (best, idle + 1)
        is_rounding = idle >= 2 and distance <= _ROUNDING * largest
        if distance <= _ACCURACY * scale or is_rounding or (idle >= _PATIENCE and not stepping):
            break
        if idle >= _PATIENCE:
            # Under risk, Newton's steps can cycle. Go on with plain sweeps until those are ahead.
            best, idle, resume_below = math.inf, 0, best / 2
        values = values + cycle.policy_step(feasible, change) if stepping else new + factor * shift

    tables = [
        NodeValues(own, cycle.values[t] + shift * problem.discount ** (len(problem) - t))
        for t, own in enumerate(nodes)
    ]
    notes = [note for note in cycle.notes if note][:1]
    if distance > max(_WORTH_A_NOTE * scale, EPSILON * largest):
        notes.append(
            f"The values could be brought only within {distance:.3g} of their fixed point."
        )
    return Solved(problem, tables, distance=float(distance), notes=notes)


def _measured(new: Floats, old: Floats, factor: float, resolution: float) -> tuple[Floats, float]:
    """The change in a sweep, and the scale to judge it by if that is not the largest value.

    Beside a node that pays a penalty of 1e12, the others would look settled from the start. They
    are judged by their own size then, and the dear nodes' rounding is not counted as change.
    """
    change, sizes = new - old, np.abs(new)
    smallest = sizes[sizes > max(resolution, _ROUNDING * sizes.max())].min(initial=math.inf)
    # Values that fade away to zero are still judged by the stage's own costs.
    smallest = max(smallest, 1e-3 * resolution / LEAST_MOVE)
    if sizes.max() <= _DEAR * smallest:
        return change, math.inf
    settled = _ACCURACY * (1 - factor) * sizes
    return change - np.clip(change, -settled, settled), 10 * smallest


class _Cycle:
    def __init__(
        self, problem: Problem, nodes: Sequence[Nodes], run: Run, all_feasible: bool
    ) -> None:
        self.problem, self.nodes, self.run, self.all_feasible = problem, nodes, run, all_feasible
        self.values: dict[int, Floats] = {}
        self.transitions: dict[int, csr_matrix] = {}
        self.notes, self.resolution = [""] * len(problem), 0.0

    def check(self, values: Floats) -> None:
        if self.all_feasible and not np.isfinite(values).all():
            raise _InfeasibleNodes

    def sweep(self, end: int, values: Floats, extra: Extra) -> Floats:
        """From the values of stage `end` back to those of the first."""
        problem, run = self.problem, self.run
        for t in reversed(range(end)):
            future = NodeValues(self.nodes[problem.after(t)], values)
            sweep, self.notes[t] = step(problem, t, self.nodes[t], future, run, extra)
            values = self.values[t] = np.ascontiguousarray(sweep.values.T)
            self.transitions[t], self.resolution = sweep.transitions, sweep.tally.resolution
            self.check(values)
            check_some_feasible(t, NodeValues(self.nodes[t], values), future)
            if run.checkpoint:
                grid, table = asked_grid(self.nodes[t]), NodeValues(self.nodes[t], values)
                assert grid is not None
                run.checkpoint.replace({"stage": t}, to_record(grid, table, with_edge=False))
        return values

    def policy_step(self, feasible: Mask, change: Floats) -> Floats:
        """What to add to the values to get those of the last sweep's policy."""
        from scipy.sparse import linalg

        def lost_in_a_cycle(vector: Floats) -> Floats:
            carried = vector
            for t in reversed(range(len(self.problem))):
                by_state = (self.transitions[t] @ carried).reshape(len(self.nodes[t]), -1)
                carried = self.problem.discount * by_state.T.ravel()
            return vector - np.where(feasible.ravel(), carried, 0)

        target = np.zeros(feasible.size)
        target[feasible.ravel()] = change
        system = linalg.LinearOperator((target.size,) * 2, lost_in_a_cycle, dtype=float)
        # Its status does not matter: the next sweep measures how good the step was.
        correction, _ = linalg.gmres(system, target, rtol=1e-10, restart=40, maxiter=50)
        return correction.reshape(feasible.shape)
