"""Notice where a grid that is narrower than the States' bounds restricts the optimum."""

import numpy as np

from ..common.arrays import Floats, Mask
from ..common.errors import ModelError, readable
from ..grids import Grid, Nodes, rounding
from ..stage.model import Variable
from .bellman import Sweep
from .problem import Problem
from .start import bounds_of

_NOTE = "The grid after stage"
_ON_THE_EDGE = 1e-6  # of the grid's range: an optimum this near its edge is on it


def states_at(problem: Problem, t: int) -> tuple[Variable, ...]:
    """With the bounds of table t: a stage's, or after the last one the terminal term's."""
    return problem.stages[t].states if t < len(problem) else problem.stages[-1].terminal_states


def whole_box(problem: Problem, t: int) -> Grid:
    """The corners of those bounds."""
    return Grid(tuple(np.unique(state.bounds) for state in states_at(problem, t)))


def reachable_box(problem: Problem, t: int, lower: Floats, upper: Floats) -> Floats:
    """(2, states): bounds on the feasible next states of those in a box, by interval arithmetic."""
    stage = problem.stages[t]
    reach = stage.reach(lower, upper)
    box = np.array([reach[after.name] for after in stage.next_states]).T
    return np.clip(box, *bounds_of(states_at(problem, problem.after(t))))


def spans_the_states(problem: Problem, t: int, nodes: Nodes) -> bool:
    """Whether the nodes of table t reach all its bounds."""
    ends = zip(nodes.lower.tolist(), nodes.upper.tolist(), strict=True)
    return list(ends) == [state.bounds for state in states_at(problem, t)]


def open_edges(problem: Problem, t: int, nodes: Nodes, following: Nodes) -> Mask:
    """(2, states): the lower and upper edges of the next nodes that a next state may cross."""
    if spans_the_states(problem, problem.after(t), following):
        return np.zeros((2, len(problem.stages[t].states)), dtype=bool)
    edges = np.array([following.lower, following.upper])
    beyond = (reachable_box(problem, t, nodes.lower, nodes.upper) - edges) * [[-1], [1]]
    return beyond > rounding(following.lower, following.upper)


def restriction(problem: Problem, t: int, edges: Mask, following: Nodes, sweep: Sweep) -> str:
    """What to tell the user, if anything.

    A convex program whose optimum keeps off the edge would not gain by crossing it. Nothing of
    the kind holds for the others.
    """
    ends, verb = np.array([following.lower, following.upper]), "may restrict"
    if edges.any() and problem.method == "convex" and np.isfinite(sweep.values).all():
        distance = np.abs(sweep.next_states[:, :, None] - ends).min(axis=(0, 1))
        edges, verb = edges & (distance <= rounding(ends[0], ends[1], _ON_THE_EDGE)), "restricts"
    if not edges.any():
        return ""
    side, axis = np.argwhere(edges)[0]
    return (
        f"{_NOTE} {problem.labels[t]!r} is narrower than the bounds of "
        f"'{problem.stages[t].state_names[axis]}', and its edge at {readable(ends[side, axis])} "
        f"{verb} the optimum. Widen it, or let start= or dp.growing_grid build the grids."
    )


def is_restriction(note: str) -> bool:
    return note.startswith(_NOTE)


def check_within(problem: Problem, t: int, box: Floats, states: Floats) -> None:
    """Refuse states beyond a start's reach, since the later grids do not allow for them."""
    if outside := first_outside(box, states):
        axis, value = outside
        lower, upper = box[:, axis]
        raise ModelError(
            f"{problem.stages[t].state_names[axis]}={value:.15g} is outside the grid "
            f"of stage {problem.labels[t]!r}, which covers only what start= can reach: "
            f"[{lower:.15g}, {upper:.15g}]. Solve from another start, or without one."
        )


def first_outside(box: Floats, states: Floats) -> tuple[int, float] | None:
    """The axis and the value of a coordinate that is beyond the box by more than rounding."""
    (lower, upper), states = box, np.atleast_2d(states)
    noise = rounding(lower, upper)
    rows, axes = np.nonzero((states < lower - noise) | (states > upper + noise))
    return (int(axes[0]), float(states[rows[0], axes[0]])) if len(rows) else None
