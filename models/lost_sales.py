"""An inventory with a lead time, in which demand that is not met is lost.

The orders on their way are States, and the cost is the long-run average of a period. The data
is synthetic.
"""

import math
from typing import Any

import pyomo.environ as pyo
from scipy import stats

import pyomo_dp as dp


def build(
    lead_time: int = 3,
    penalty: float = 9,
    holding_cost: float = 1,
    mean_demand: float = 5,
    capacity: int = 30,
    largest_order: int = 12,
) -> dict[str, Any]:
    m = pyo.ConcreteModel()
    m.stock = dp.State(bounds=(0, capacity), within=pyo.Integers)
    m.next_stock = dp.NextState(m.stock, clip=True)  # what does not fit is thrown away
    m.order = pyo.Var(bounds=(0, largest_order), within=pyo.Integers)
    m.demand = dp.Noise(outcomes=stats.poisson(mean_demand))

    arriving = m.order
    if lead_time > 1:
        m.due_in = pyo.RangeSet(lead_time - 1)
        m.due = dp.State(m.due_in, bounds=(0, largest_order), within=pyo.Integers)
        m.next_due = dp.NextState(m.due)
        m.pipeline = pyo.Constraint(
            m.due_in,
            rule=lambda m, k: m.next_due[k] == (m.due[k + 1] if k + 1 in m.due_in else m.order),
        )
        arriving = m.due[1]

    m.left = pyo.Expression(expr=dp.maximum(m.stock - m.demand, 0))
    m.lost = pyo.Expression(expr=dp.maximum(m.demand - m.stock, 0))
    m.balance = pyo.Constraint(expr=m.next_stock == m.left + arriving)
    m.cost = pyo.Objective(expr=holding_cost * m.left + penalty * m.lost)
    return {"stages": m, "horizon": math.inf}
