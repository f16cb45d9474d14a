"""A battery and a generator that is on or off: one binary state and one continuous.

The data is synthetic. The generator costs something to start and has a least output, so it pays
to run it hard, store the surplus and switch it off.
"""

from typing import Any

import pyomo.environ as pyo

import pyomo_dp as dp

CAPACITY, POWER = 10.0, 4.0
LEAST_OUTPUT, MOST_OUTPUT = 3.0, 6.0
START_COST, RUNNING_COST, FUEL_COST, UNSERVED_COST = 6.0, 4.0, 1.0, 20.0
DEMANDS, CHANCES = (1.0, 2.0, 4.0), (0.3, 0.5, 0.2)


def build(horizon: int = 6, points: int = 11) -> dict[str, Any]:
    m = pyo.ConcreteModel()
    m.charge = dp.State(bounds=(0, CAPACITY))
    m.running = dp.State(within=pyo.Binary)
    m.next_charge, m.next_running = dp.NextState(m.charge), dp.NextState(m.running)
    m.demand = dp.Noise(outcomes=DEMANDS, probabilities=CHANCES, observed=True)
    m.on = pyo.Var(within=pyo.Binary)
    m.start = pyo.Var(bounds=(0, 1))
    m.output = pyo.Var(bounds=(0, MOST_OUTPUT))
    m.discharge = pyo.Var(bounds=(-POWER, POWER))
    m.unserved = pyo.Var(within=pyo.NonNegativeReals)
    m.switch = pyo.Constraint(expr=m.next_running == m.on)
    m.start_up = pyo.Constraint(expr=m.start >= m.on - m.running)
    m.least = pyo.Constraint(expr=m.output >= LEAST_OUTPUT * m.on)
    m.most = pyo.Constraint(expr=m.output <= MOST_OUTPUT * m.on)
    m.power = pyo.Constraint(expr=m.output + m.discharge + m.unserved == m.demand)
    m.storage = pyo.Constraint(expr=m.next_charge == m.charge - m.discharge)
    generator = START_COST * m.start + RUNNING_COST * m.on + FUEL_COST * m.output
    m.cost = pyo.Objective(expr=generator + UNSERVED_COST * m.unserved)
    return {"stages": m, "horizon": horizon, "grid": points}
