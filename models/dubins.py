"""The paper's Dubins car (section 5.3), which must reach y = 0 with heading pi.

The paper's terminal cost has a misprint; this is the one that reproduces its table.
"""

import math
from typing import Any

import numpy as np
import pyomo.environ as pyo

import pyomo_dp as dp

SPEEDS, STEERING, LENGTH = [-0.1, 0.0], [-1.0, 0.0, 1.0], 0.5


def build(horizon: int = 20, points: int = 51, angles: int = 41) -> dict[str, Any]:
    """`points` is per axis of the last domain, which grows 0.1 a stage from [-0.5, 0.5]."""
    edge = 0.5 + 0.1 * horizon
    m = pyo.ConcreteModel()
    m.x = dp.State(bounds=(-edge, edge))
    m.y = dp.State(bounds=(-edge, edge))
    m.heading = dp.State(bounds=(0, 2 * math.pi), periodic=True)
    m.next_x = dp.NextState(m.x)
    m.next_y = dp.NextState(m.y)
    m.next_heading = dp.NextState(m.heading)
    m.speed = pyo.Var(bounds=(-0.1, 0))
    m.steering = pyo.Var(bounds=(-1, 1))
    m.east = pyo.Constraint(expr=m.next_x == m.x + m.speed * pyo.cos(m.heading))
    m.north = pyo.Constraint(expr=m.next_y == m.y + m.speed * pyo.sin(m.heading))
    m.turn = pyo.Constraint(
        expr=m.next_heading == m.heading + m.speed * pyo.tan(m.steering) / LENGTH
    )

    def grid(t: int) -> dict[str, Any]:
        reach = 0.5 + 0.1 * t
        axis = np.linspace(-reach, reach, round(reach / edge * (points - 1)) + 1)
        return {"x": axis, "y": axis, "heading": angles}

    return {
        "stages": m,
        "horizon": horizon,
        "grid": grid,
        "actions": {"speed": SPEEDS, "steering": STEERING},
        "terminal": m.next_y**2 + (m.next_heading - math.pi) ** 2,
    }
