"""The kinks of a maximum of cuts, for a certificate over a whole domain."""

import numpy as np

from ...common.arrays import Floats
from ...common.errors import ModelError, SolverError
from ...common.interruptible import interruptible
from ...stage.model import Stage

_OPTIMAL, _INFEASIBLE = 0, 2  # linprog's statuses
_LEAST_RADIUS = 1e-9  # of the largest ball within the feasible states, in the unit box


def kinks(planes: Floats, walls: Floats, stage: Stage) -> Floats:
    """The vertices of the regions on which one plane is highest, within the walls and bounds."""
    from scipy.optimize import linprog
    from scipy.spatial import HalfspaceIntersection

    lower, upper = np.array([state.bounds for state in stage.states]).T
    count = len(lower)

    def in_unit_box(rows: Floats) -> Floats:
        return np.column_stack([rows[:, :-1] * (upper - lower), rows[:, -1] + rows[:, :-1] @ lower])

    box = np.vstack(
        [
            np.column_stack([-np.eye(count), np.zeros(count)]),
            np.column_stack([np.eye(count), -np.ones(count)]),
        ]
    )
    sides, planes = np.vstack([box, in_unit_box(walls)]), in_unit_box(planes)
    norms = np.linalg.norm(sides[:, :-1], axis=1)
    ball = linprog(-np.eye(count + 1)[-1], np.column_stack([sides[:, :-1], norms]), -sides[:, -1])
    if ball.status == _INFEASIBLE:
        return np.empty((0, count))
    if ball.status != _OPTIMAL:
        raise SolverError(f"The feasible states could not be measured: {ball.message}")
    if ball.x[-1] < _LEAST_RADIUS:
        raise ModelError("The feasible states have no inside, so a tolerance needs start=.")
    centre = ball.x[:-1]
    floor = (planes[:, :-1] @ centre + planes[:, -1]).max()
    rise = (np.maximum(planes[:, :-1], 0).sum(axis=1) + planes[:, -1]).max() - floor
    planes = (planes - np.append(np.zeros(count), floor)) / max(rise, 1e-6 * abs(floor), 1e-300)
    lid = np.append(np.zeros(count), [1, -2])
    halfspaces = np.vstack(
        [np.insert(sides, count, 0, axis=1), np.insert(planes, count, -1, axis=1), lid]
    )
    corners = interruptible(
        lambda: HalfspaceIntersection(halfspaces, np.append(centre, 1), qhull_options="Q12")
    ).intersections
    return lower + (upper - lower) * np.unique(np.clip(corners[:, :-1], 0, 1).round(13), axis=0)
