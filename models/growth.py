"""Stochastic growth with logarithmic utility, for ever, as in the QuantEcon lectures.

The shocks are synthetic. It is best to consume the share 1 - CAPITAL_SHARE * DISCOUNT of output.
"""

import math
from typing import Any

import numpy as np
import pyomo.environ as pyo

import pyomo_dp as dp

CAPITAL_SHARE, DISCOUNT, SHOCKS = 0.4, 0.96, (-0.1, 0.1)
LEAST, MOST = 0.1, 2.0


def build(points: int = 91) -> dict[str, Any]:
    m = pyo.ConcreteModel()
    m.output = dp.State(bounds=(LEAST, MOST))
    m.next_output = dp.NextState(m.output)
    m.consumption = pyo.Var(bounds=(0.01, MOST))
    m.investment = pyo.Var(bounds=(0.01, MOST))
    m.shock = dp.Noise(outcomes=SHOCKS)
    m.budget = pyo.Constraint(expr=m.consumption + m.investment == m.output)
    # More output is always better, so the inequality binds, and it keeps the model convex.
    harvest = m.investment**CAPITAL_SHARE * pyo.exp(m.shock)
    m.production = pyo.Constraint(expr=m.next_output <= harvest)
    m.utility = pyo.Objective(expr=pyo.log(m.consumption), sense=pyo.maximize)
    # The best next output is always in [0.24, 1]. The value is a logarithm, so equal ratios
    # between the nodes there spread its error evenly.
    grid = {"output": [LEAST, *np.geomspace(0.24, 1, points), MOST]}
    return {"stages": m, "horizon": math.inf, "discount": DISCOUNT, "grid": grid}
