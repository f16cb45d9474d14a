"""What following the policy costs from each node."""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from ..backends.futures import NodeValues
from ..common.arrays import Floats
from ..execution.run import Run
from ..execution.sweep import Extra, Sweep
from ..grids import Scatter, product_grid
from ..modelling.risk import measure
from ..recursion.bounds.cuts import bare_operator
from ..recursion.reach import states_at
from ..recursion.solved import Solved

_POLICY_ACCURACY = 1e-9  # relative, of an endless policy's own cost


def policy_values(solved: Solved) -> list[Floats]:
    """The cost of following the policy from each node, interpolated within cells."""
    problem = solved.problem
    costs = [table.values for table in solved.tables]
    sweeps = [
        solved.sweep(t, solved.tables[t].nodes.points(), Extra.PATHS) for t in range(len(problem))
    ]
    factor = problem.cycle_discount
    for cycles in itertools.count(1):
        before = costs[0]
        for t in reversed(range(len(problem))):
            costs[t] = _follow(solved, t, sweeps[t], costs[problem.after(t)])
        if not problem.endless or factor ** (cycles - 1) <= _POLICY_ACCURACY:
            break
        if np.allclose(costs[0], before, rtol=_POLICY_ACCURACY * abs(1 - factor), atol=0):
            break
    return costs


def _follow(solved: Solved, t: int, sweep: Sweep, ahead: Floats) -> Floats:
    from ..kernels.envelope import interpolate

    problem, nodes = solved.problem, solved.future(t).nodes
    operator, later = problem.operators[t], np.full(sweep.costs.shape, np.inf)
    for table in np.unique(operator.leaf_tables).tolist():
        own = (operator.leaf_tables == table) & np.isfinite(sweep.next_states).all(axis=2)
        points = np.clip(sweep.next_states[own], nodes.lower, nodes.upper)
        found = np.full(len(points), np.inf)
        if (grid := product_grid(nodes)) is not None:
            found, _, _ = interpolate(grid, ahead[table, : len(grid)], points, weights=False)
        # The convex method may go where the cell has infeasible corners, or there are no cells.
        if (rest := np.isinf(found)).any():
            following = replace(operator.stage, states=states_at(problem, problem.after(t)))
            envelope = bare_operator(following, stays=True)
            future = NodeValues(nodes, ahead[[table]])
            found[rest] = Run().sweep(envelope, Scatter(points[rest]), future, t).values[:, 0]
        later[own] = found
    later[np.isfinite(later)] *= operator.discount
    totals = np.nan_to_num(sweep.costs) + later
    ratios = sweep.ratios if operator.weigher else 1.0
    return np.array([measure(operator.risk, totals, own * ratios) for own in operator.leaf_chances])
