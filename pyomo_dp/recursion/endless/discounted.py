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

import numpy as np

from ...backends.futures import NodeValues
from ...common.arrays import Floats
from ...execution.run import Run
from ...grids import Nodes
from ...numerics.instance import EPSILON
from ...numerics.sizes import LEAST_MOVE
from ..bellman import Extra
from ..problem import Problem
from ..solved import Solved
from .cycle import Cycle

_ACCURACY = 1e-8  # relative to the values
_ROUNDING = 1e-15  # of the largest value
_DEAR = 1e4  # times the smallest value
_FADED = 1e-3  # of the stage's own costs: no value is judged by a smaller size
_PATIENCE = 12  # sweeps without a better bound
_WORTH_A_NOTE = 1e-5  # distance from the fixed point, relative to the values
_USUAL_SWEEPS, _FEWEST_LEFT = 8, 2  # for a forecast of the time
_TRACE = 0.1  # of the values' differences
_SAMPLE = 300  # nodes


def fixed_point(
    problem: Problem,
    nodes: Sequence[Nodes],
    run: Run,
    policy_steps: bool = True,
    start: Floats | None = None,
    all_feasible: bool = False,
) -> Solved:
    """On these very nodes, from the first stage's values `start`, or else from a checkpoint's."""
    from .policy_system import PolicySolver, PolicySystem

    cycle, solver = Cycle(problem, nodes, run, all_feasible), PolicySolver()
    values = cycle.first_values(start)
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
        system = PolicySystem([cycle.chances(t) for t in range(len(problem))], factor)
        values = values.copy()
        values[feasible] += solver.solve(system, change)
        if is_from_zero:
            values, is_from_zero = _curved(nodes[0], values, cycle.resolution), False
        # A policy may gain a node at a time, for long before the bound shows it.
        if (mean := values[feasible].mean()) < lowest - _WORTH_A_NOTE * largest:
            lowest, idle = mean, 0

    tables = [
        NodeValues(own, cycle.values[t] + shift * problem.discount_from(t))
        for t, own in enumerate(nodes)
    ]
    notes = cycle.notes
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
    smallest = max(smallest, _FADED * resolution / LEAST_MOVE)
    if sizes.max() <= _DEAR * smallest:
        return change, math.inf
    settled = _ACCURACY * (1 - factor) * sizes
    return change - np.clip(change, -settled, settled), 10 * smallest
