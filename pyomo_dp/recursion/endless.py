"""The fixed point of a cycle of stages, by policy iteration.

One sweep round the cycle, F, is monotone, and F(v + c) = F(v) + b c with b the cycle's discount.
So with d = F(v) - v, the fixed point lies between v + min(d) / (1 - b) and v + max(d) / (1 - b)
(MacQueen's bounds). That is the stopping test, however v was found.

The optimal weights of a sweep are sparse transition matrices, and solving the linear system that
they make gives the value of keeping that policy for ever: Newton's step on F(v) = v.
"""

from __future__ import annotations

import itertools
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

    from .policy_system import PolicySolver

_ACCURACY = 1e-8  # relative to the values
_ROUNDING = 1e-15  # of the largest value
_DEAR = 1e4  # times the smallest value
_PATIENCE = 12  # sweeps without a better bound
_WORTH_A_NOTE = 1e-5  # distance from the fixed point, relative to the values
_USUAL_SWEEPS, _FEWEST_LEFT = 8, 2  # for a forecast of the time
_TRACE = 0.1  # of the values' differences
_SAMPLE = 300  # nodes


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
    factor = problem.cycle_discount
    best, idle, resume_below = math.inf, 0, math.inf
    is_from_zero, lowest = not values.any(), math.inf
    for sweeps in itertools.count():
        run.expect(sum(map(len, nodes)) * max(_USUAL_SWEEPS - sweeps, _FEWEST_LEFT))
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
        if not stepping:
            values = new + factor * shift
            continue
        values = values + cycle.policy_step(feasible, change)
        if is_from_zero:
            values, is_from_zero = _curved(nodes[0], values, cycle.resolution), False
        # A policy may gain a node at a time, for long before the bound shows it.
        if (mean := values[feasible].mean()) < lowest - _WORTH_A_NOTE * largest:
            lowest, idle = mean, 0

    tables = [
        NodeValues(own, cycle.values[t] + shift * problem.discount_from(t))
        for t, own in enumerate(nodes)
    ]
    notes = [note for note in cycle.notes if note][:1]
    if distance > max(_WORTH_A_NOTE * scale, EPSILON * largest):
        notes.append(
            f"The values could be brought only within {distance:.3g} of their fixed point."
        )
    return Solved(problem, tables, distance=float(distance), notes=notes)


def _curved(nodes: Nodes, values: Floats, resolution: float) -> Floats:
    """The first policy's values, with a trace of a bowl round the node that is safest from costs.

    They are flat wherever no cost is yet in sight. Actions and weights tie there, and if a solver
    picks wasteful ones, each sweep sees only one stage further. In the bowl nothing ties.
    """
    worst = np.where(np.isfinite(values), values, -np.inf).max(axis=0)
    feasible = np.isfinite(worst)
    heights = worst - worst[feasible].min()
    raised, flat = heights > resolution, feasible & (heights <= resolution)
    if not raised.any() or flat.sum() < 2:
        return values
    widths = nodes.upper - nodes.lower
    points = (nodes.points() - nodes.lower) / np.where(widths > 0, widths, 1)
    cheap, dear = (own[:: 1 + len(own) // _SAMPLE] for own in (points[flat], points[raised]))
    centre = cheap[np.linalg.norm(cheap[:, None] - dear, axis=2).min(axis=1).argmax()]
    # A low quantile keeps a penalty from setting the depth.
    depth = _TRACE * np.quantile(heights[raised], 0.25)
    return values + depth * ((points - centre) ** 2).sum(axis=1)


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
        self._solver: PolicySolver | None = None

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
        from .policy_system import PolicySolver, PolicySystem

        problem = self.problem
        chances = [self._chances(t) for t in range(len(problem))]
        self._solver = self._solver or PolicySolver()
        correction = np.zeros(feasible.shape)
        correction[feasible] = self._solver.solve(
            PolicySystem(chances, problem.cycle_discount), change
        )
        return correction

    def _chances(self, t: int) -> csr_matrix:
        """From the feasible values of stage t to those of the next, both in their flat order."""
        memory, node = np.nonzero(np.isfinite(self.values[t]))
        matrix = self.transitions[t][node * len(self.values[t]) + memory]
        reached = np.isfinite(self.values[self.problem.after(t)]).ravel()
        if not reached.all():
            matrix = matrix[:, reached]
        # Weights add up to 1 only within a solver's tolerance, which may be more than the discount.
        matrix.data /= np.repeat(matrix @ np.ones(matrix.shape[1]), np.diff(matrix.indptr))
        return matrix
