"""Lot sizing with a fixed ordering cost and backorders. Every integer stock is a node.

The data is synthetic. By Scarf's theorem the policy orders up to a level S from below a level s.
"""

from typing import Any

import pyomo.environ as pyo

import pyomo_dp as dp

DEMANDS, CHANCES = (2, 4, 6, 8, 10), (0.1, 0.25, 0.3, 0.25, 0.1)
FIXED_COST, UNIT_COST, HOLDING_COST, BACKORDER_COST = 40.0, 2.0, 1.0, 9.0
MOST_OWED = 15


def build(horizon: int = 12, capacity: int = 40) -> dict[str, Any]:
    largest_order = capacity + MOST_OWED
    m = pyo.ConcreteModel()
    m.stock = dp.State(bounds=(-MOST_OWED, capacity), within=pyo.Integers)
    m.next_stock = dp.NextState(m.stock)
    m.order = pyo.Var(bounds=(0, largest_order), within=pyo.Integers)
    m.ordering = pyo.Var(within=pyo.Binary)
    m.demand = dp.Noise(outcomes=DEMANDS, probabilities=CHANCES)
    m.setup = pyo.Constraint(expr=m.order <= largest_order * m.ordering)
    m.room = pyo.Constraint(expr=m.stock + m.order <= capacity)
    m.balance = pyo.Constraint(expr=m.next_stock == m.stock + m.order - m.demand)
    m.held = pyo.Expression(expr=dp.maximum(m.next_stock, 0))
    m.owed = pyo.Expression(expr=dp.maximum(-m.next_stock, 0))
    purchase = FIXED_COST * m.ordering + UNIT_COST * m.order
    m.cost = pyo.Objective(expr=purchase + HOLDING_COST * m.held + BACKORDER_COST * m.owed)
    return {"stages": m, "horizon": horizon}
