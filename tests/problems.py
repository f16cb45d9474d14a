"""Small problems with published answers: A to F from SDDP.jl's examples, G from Puterman."""

import math

import pyomo.environ as pyo
import pytest
from pyomo.environ import NonNegativeIntegers, NonNegativeReals

import pyomo_dp as dp


def long(*cases):
    """Cases that take seconds each, and run with `pytest -m long`."""
    return [pytest.param(case, marks=pytest.mark.long) for case in cases]


def needs(solver, *marks):
    """A parameter that is skipped, visibly, where the solver is not installed."""
    if solver == "cyipopt":
        from importlib.util import find_spec

        there = find_spec("cyipopt") is not None
    else:
        there = pyo.SolverFactory(solver).available(exception_flag=False)
    return pytest.param(
        solver, marks=[pytest.mark.skipif(not there, reason=f"needs {solver}"), *marks]
    )


def staged(count, rule):
    m = pyo.ConcreteModel()
    m.stage = pyo.Block(range(1, count + 1), rule=rule)
    return m


def stock(b, bounds=(0, 10), **options):
    b.x = dp.State(bounds=bounds, **options)
    b.y = dp.NextState(b.x)
    return b


def block(bounds=(0, 10), **options):
    return stock(pyo.ConcreteModel(), bounds, **options)


def shop():
    m = pyo.ConcreteModel()
    m.stock = dp.State(bounds=(0, 100))
    m.next_stock = dp.NextState(m.stock)
    m.order = pyo.Var(bounds=(0, 40))
    m.demand = dp.Noise(outcomes=[10, 20, 30], probabilities=[0.3, 0.5, 0.2])
    m.sold = dp.Recourse(within=NonNegativeReals)
    m.market = pyo.Constraint(expr=m.sold <= m.demand)
    m.balance = pyo.Constraint(expr=m.next_stock == m.stock + m.order - m.sold)
    m.cost = pyo.Objective(expr=2 * m.order + 0.1 * m.next_stock - 5 * m.sold)
    return m


def _dam(b, bounds, inflow, demand):
    stock(b, bounds)
    b.h, b.s, b.g = (pyo.Var(within=NonNegativeReals) for _ in range(3))
    b.water = pyo.Constraint(expr=b.y == b.x + inflow - b.h - b.s)
    b.power = pyo.Constraint(expr=b.h + b.g == demand)


def hydro_thermal():
    """A: 8333.333333 from 200."""

    def rule(b, t):
        b.r = dp.Noise(outcomes=[0, 50, 100], observed=True)
        _dam(b, (0, 200), b.r, 150)
        b.cost = pyo.Objective(expr=50 * t * b.g)

    return staged(3, rule)


def with_climate():
    """B: 8072.916667 from 200."""

    def rule(b, t):
        transition = [[1, 0]] if t == 1 else [[0.75, 0.25], [0.25, 0.75]]
        b.climate = dp.Noise(outcomes=["wet", "dry"], transition=transition, observed=True)
        b.w = dp.Noise(
            ["r", "f"],
            outcomes=[(0, 1.5), (50, 1), (100, 0.75)],
            probabilities=[(1 / 6, 1 / 3, 1 / 2), (1 / 2, 1 / 3, 1 / 6)],
            given=b.climate,
            observed=True,
        )
        _dam(b, (0, 200), b.w["r"], 150)
        b.cost = pyo.Objective(expr=50 * t * b.w["f"] * b.g)

    return staged(3, rule)


def air_conditioners():
    """C: 62500 from 0."""

    def rule(b, t):
        stock(b, (0, 100), within=NonNegativeIntegers)
        b.d = dp.Noise(outcomes=[100] if t == 1 else [100, 300], observed=True)
        b.a = pyo.Var(within=NonNegativeIntegers, bounds=(0, 200))
        b.b = pyo.Var(within=NonNegativeIntegers)
        b.balance = pyo.Constraint(expr=b.y == b.x + b.a + b.b - b.d)
        b.cost = pyo.Objective(expr=100 * b.a + 300 * b.b + 50 * b.y)

    return staged(3, rule)


def seasonal_stock():
    """D: -1.471074918 from 0.5, on 31 nodes."""

    def rule(b, t):
        stock(b, (0, 1))
        b.u = pyo.Var(bounds=(0, 0.5))
        b.w = dp.Noise(outcomes=[k / 30 for k in range(10)], observed=True)
        b.balance = pyo.Constraint(expr=b.y == b.x - b.u + b.w)
        b.cost = pyo.Objective(expr=(math.sin(3 * t) - 1) * b.u)

    return staged(5, rule)


def commitment(early):
    """E: from 6, 400; with g chosen early, 410; and with the first g then fixed to 0, 650."""

    def rule(b, t):
        stock(b, (0, 8))
        b.r = dp.Noise(outcomes=[2, 3])
        b.g = (pyo.Var if early else dp.Recourse)(within=NonNegativeReals)
        b.h, b.n = dp.Recourse(within=NonNegativeReals), dp.Recourse(within=NonNegativeReals)
        b.water = pyo.Constraint(expr=b.y == b.x + b.r - b.h)
        b.power = pyo.Constraint(expr=b.g + b.h + b.n == 9)
        b.cost = pyo.Objective(expr=20 * b.g + 500 * b.n)

    return staged(4, rule)


def endless_hydro():
    """F: 119.166667 from 10, at discount 0.9."""
    m = pyo.ConcreteModel()
    m.w = dp.Noise(["r", "d"], outcomes=[(0, 7.5), (5, 5), (10, 2.5)], observed=True)
    _dam(m, (5, 15), m.w["r"], m.w["d"])
    m.cost = pyo.Objective(expr=m.g + 10 * m.s)
    return m


def fixed_cost(explicit):
    """G: 67/16, 129/16, 194/16 and 227/16 over 3 stages; by formulas, or as a MILP."""
    m = block((0, 3), within=NonNegativeIntegers)
    m.u = pyo.Var(within=NonNegativeIntegers)
    m.d = dp.Noise(outcomes=[0, 1, 2], probabilities=[0.25, 0.5, 0.25])
    m.room = pyo.Constraint(expr=m.u <= 3 - m.x)
    held = m.x + m.u
    if explicit:
        sold, ordered = pyo.Expr_if(held <= m.d, held, m.d), pyo.Expr_if(m.u > 0, 1, 0)
    else:
        sold = m.sold = dp.Recourse(bounds=(0, m.d))
        ordered = m.ordered = pyo.Var(within=pyo.Binary)
        m.setup = pyo.Constraint(expr=m.u <= 3 * ordered)
    m.balance = pyo.Constraint(expr=m.y == held - sold)
    m.reward = pyo.Objective(expr=8 * sold - held - 4 * ordered - 2 * m.u, sense=pyo.maximize)
    return m
