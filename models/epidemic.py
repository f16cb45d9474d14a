"""The paper's epidemic (section 5.2): control-affine, with a value that is not convex."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

import pyomo_dp as dp

INFECTIVITY = np.random.default_rng(0).uniform(1, 2, 10)
STEP, PRICE, HORIZON = 0.1, 0.1, 20


def build(points: int = 101) -> dict[str, Any]:
    m = pyo.ConcreteModel()
    m.infected = dp.State(bounds=(0, 1))
    m.next_infected = dp.NextState(m.infected)
    m.treatment = pyo.Var(bounds=(0, 1))
    m.infectivity = dp.Noise(outcomes=INFECTIVITY)
    growth = m.infectivity * (1 - m.infected) * m.infected - m.infected * m.treatment
    m.spread = pyo.Constraint(expr=m.next_infected == m.infected + STEP * growth)
    m.cost = pyo.Objective(expr=m.infected + PRICE * m.treatment**2)
    return {"stages": m, "horizon": HORIZON, "grid": points}
