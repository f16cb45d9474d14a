"""Notice where a grid that is narrower than the States' bounds restricts the optimum."""

import numpy as np

from ..common.arrays import Floats, Mask
from ..grids import Nodes
from .bellman import Sweep
from .problem import Problem


def reachable_box(problem: Problem, t: int, lower: Floats, upper: Floats) -> Floats:
    """(2, states): bounds on the feasible next states of those in a box, by interval arithmetic."""
    stage = problem.stages[t]
    reach = stage.reach(lower, upper)
    box = np.array([reach[after.name] for after in stage.next_states]).T
    following = problem.stages[min(problem.after(t), len(problem) - 1)]
    return np.clip(box, *np.array([state.bounds for state in following.states]).T)


def open_edges(problem: Problem, t: int, nodes: Nodes, following: Nodes) -> Mask:
    """(2, states): the lower and upper edges of the next nodes that a next state may cross."""
    edges = np.array([following.lower, following.upper])
    stage = problem.stages[min(problem.after(t), len(problem) - 1)]
    if (edges == np.array([state.bounds for state in stage.states]).T).all():
        return np.zeros(edges.shape, dtype=bool)
    beyond = (reachable_box(problem, t, nodes.lower, nodes.upper) - edges) * [[-1], [1]]
    return beyond > 1e-9 * (edges[1] - edges[0])


def restriction(problem: Problem, t: int, edges: Mask, following: Nodes, sweep: Sweep) -> str:
    """What to tell the user, if anything.

    A convex program whose optimum keeps off the edge would not gain by crossing it. Nothing of
    the kind holds for the others.
    """
    ends, verb = np.array([following.lower, following.upper]), "may restrict"
    if edges.any() and problem.method == "convex" and np.isfinite(sweep.values).all():
        distance = np.abs(sweep.next_states[:, :, None] - ends).min(axis=(0, 1))
        edges, verb = edges & (distance <= 1e-6 * (ends[1] - ends[0])), "restricts"
    if not edges.any():
        return ""
    side, axis = np.argwhere(edges)[0]
    return (
        f"The grid after stage {problem.labels[t]!r} is narrower than the bounds of "
        f"'{problem.stages[t].state_names[axis]}', and its edge at {ends[side, axis]:g} {verb} the "
        "optimum. Widen it, or build the grids with dp.growing_grid."
    )
