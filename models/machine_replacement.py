"""A machine wears, and is kept, serviced or replaced. The data are synthetic.

The chance that it wears by a grade depends on whether it is serviced, and the chance that it breaks
down on its wear. A machine that breaks down is replaced at a higher price.
"""

import math
from typing import Any

import pyomo.environ as pyo

import pyomo_dp as dp

RUNNING = (1, 1.5, 2.5, 4, 6, 9)  # the cost of a period, by grade of wear
BREAKDOWN = (0, 0.01, 0.03, 0.08, 0.2, 0.5)  # its chance, by grade
WEAR, WEAR_IF_SERVICED = 0.5, 0.2
SERVICE, REPLACEMENT, EMERGENCY = 1.5, 20, 35


def build(discount: float = 0.95) -> dict[str, Any]:
    """With a discount of 1, it is the long-run average."""
    grades = range(len(RUNNING))
    m = pyo.ConcreteModel()
    m.running = pyo.Param(grades, initialize=dict(enumerate(RUNNING)))
    m.risk = pyo.Param(grades, initialize=dict(enumerate(BREAKDOWN)))
    m.wear = dp.State(bounds=(0, grades[-1]), within=pyo.Integers)
    m.next_wear = dp.NextState(m.wear, clip=True)
    m.service = pyo.Var(within=pyo.Binary)
    m.replace = pyo.Var(within=pyo.Binary)

    grade = (1 - m.replace) * m.wear
    m.breaks = dp.Noise(outcomes=[0, 1], probabilities=[1 - m.risk[grade], m.risk[grade]])
    m.wears = dp.Noise(
        outcomes=[0, 1],
        probabilities=[[1 - chance, chance] for chance in (WEAR, WEAR_IF_SERVICED)],
        given=m.service,
    )
    m.ageing = pyo.Constraint(expr=m.next_wear == (1 - m.breaks) * (grade + m.wears))
    m.cost = pyo.Objective(
        expr=m.running[grade] + SERVICE * m.service + REPLACEMENT * m.replace + EMERGENCY * m.breaks
    )
    return {"stages": m, "horizon": math.inf, "discount": discount}
