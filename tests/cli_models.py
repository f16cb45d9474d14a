"""Model files for the command line: known answers from SDDP.jl and Puterman, or closed forms."""

import json
from pathlib import Path

import pytest

IMPORTS = "import pyomo.environ as pyo\nimport pyomo_dp as dp\n"

HYDRO = """
m = pyo.AbstractModel()
m.fuel = pyo.Param()
def month(b, t):
    b.volume = dp.State(bounds=(0, 200))
    b.next_volume = dp.NextState(b.volume)
    b.inflow = dp.Noise(outcomes=[0, 50, 100], observed=True)
    b.hydro, b.spill, b.thermal = (pyo.Var(bounds=(0, None)) for _ in range(3))
    b.water = pyo.Constraint(expr=b.next_volume == b.volume + b.inflow - b.hydro - b.spill)
    b.power = pyo.Constraint(expr=b.hydro + b.thermal == 150)
    b.cost = pyo.Objective(expr=b.model().fuel * t * b.thermal)
m.month = pyo.Block([1, 2, 3], rule=month)
"""
HYDRO_VALUE = 25000 / 3
SOLVE_HYDRO = "hydro.py hydro.dat --grid 5"

ENDLESS = """
m = pyo.ConcreteModel()
m.x = dp.State(bounds=(5, 15))
m.y = dp.NextState(m.x)
m.w = dp.Noise(["r", "d"], outcomes=[(0, 7.5), (5, 5), (10, 2.5)], observed=True)
m.h, m.s, m.g = (pyo.Var(bounds=(0, None)) for _ in range(3))
m.water = pyo.Constraint(expr=m.y == m.x + m.w["r"] - m.h - m.s)
m.power = pyo.Constraint(expr=m.h + m.g == m.w["d"])
m.cost = pyo.Objective(expr=m.g + 10 * m.s)
"""

INVENTORY = """
def build(horizon=3):
    m = pyo.ConcreteModel()
    m.x = dp.State(bounds=(0, 3), within=pyo.Integers)
    m.y = dp.NextState(m.x)
    m.u = pyo.Var(bounds=(0, 3), within=pyo.Integers)
    m.orders = pyo.Var(within=pyo.Binary)
    m.d = dp.Noise(outcomes=[0, 1, 2], probabilities=[0.25, 0.5, 0.25])
    m.sold = dp.Recourse(bounds=(0, 2), within=pyo.Integers)
    m.room = pyo.Constraint(expr=m.x + m.u <= 3)
    m.setup = pyo.Constraint(expr=m.u <= 3 * m.orders)
    m.market = pyo.Constraint(expr=m.sold <= m.d)
    m.balance = pyo.Constraint(expr=m.y == m.x + m.u - m.sold)
    reward = 8 * m.sold - m.x - 3 * m.u - 4 * m.orders
    m.reward = pyo.Objective(expr=reward, sense=pyo.maximize)
    return {"stages": m, "horizon": horizon}
"""

# The state stays as it is, and each stage costs x + w.
STILL = """
m = pyo.ConcreteModel()
m.x = dp.State(bounds=(0, 4))
m.y = dp.NextState(m.x)
m.w = dp.Noise(outcomes=[0, 2])
m.stay = pyo.Constraint(expr=m.y == m.x)
m.cost = pyo.Objective(expr=m.x + m.w)
"""
TERMINAL = "m.terminal = pyo.Expression(expr=10 * m.y)\n"
SOLVE_STILL = "solve still.py --horizon 2 --grid 5 --state x=1"

# Each stage costs the sum of the squares of a state that stays as it is.
SQUARES = """
m = pyo.ConcreteModel()
m.x = dp.State([("a", 1), ("a", 2)], bounds=(0, 4))
m.y = dp.NextState(m.x)
m.stay = pyo.Constraint(m.x.index_set(), rule=lambda m, *i: m.y[i] == m.x[i])
m.cost = pyo.Objective(expr=sum(x**2 for x in m.x.values()))
"""


def write(name, *parts):
    Path(name).write_text(IMPORTS + "".join(parts))


def strict_json(text):
    return json.loads(text, parse_constant=lambda literal: pytest.fail(f"{literal} is not JSON"))
