"""Small models whose feasible states are known in closed form. Their data is synthetic."""

import math

import pyomo.environ as pyo
from problems import block, staged, stock

import pyomo_dp as dp

STEP, TARGET = 0.851, 48
GROWTH, SHOCK = 0.00025, 0.0029


def price_of(t):
    return (30 + 20 * math.sin(t / 4)) * 3.7 / 4


def car(stages=48, exactly=False, within=pyo.Reals, extra=lambda u: 0):
    """A stage adds up to STEP, so with k stages left it is feasible from TARGET - k * STEP up."""

    def quarter(b, t):
        stock(b, (0, 60))
        b.u = pyo.Var(bounds=(0, 1), within=within)
        b.balance = pyo.Constraint(expr=b.y == b.x + STEP * b.u)
        if t == stages:
            b.target = pyo.Constraint(expr=b.y == TARGET if exactly else b.y >= TARGET)
        b.cost = pyo.Objective(expr=price_of(t - 1) * b.u + extra(b.u))

    return staged(stages, quarter)


def cheapest_charge(start, stages=48):
    """Fill the cheapest stages first."""
    needed, total = (TARGET - start) / STEP, 0
    for price in sorted(map(price_of, range(stages))):
        share = min(max(needed, 0), 1)
        needed, total = needed - share, total + share * price
    return total


def sale(bounds=(6.5, 7.5)):
    """Sell one unit at a price that drifts up, so it is best to hold to the end."""
    m = pyo.ConcreteModel()
    m.held, m.price = dp.State(bounds=(0, 1)), dp.State(bounds=bounds)
    m.next_held, m.next_price = dp.NextState(m.held), dp.NextState(m.price)
    m.shock = dp.Noise(outcomes=[-1, 1], observed=True)
    m.sell = pyo.Var(within=pyo.NonNegativeReals)
    m.move = pyo.Constraint(expr=m.next_price == m.price * pyo.exp(GROWTH + SHOCK * m.shock))
    m.balance = pyo.Constraint(expr=m.next_held == m.held - m.sell)
    m.revenue = pyo.Objective(expr=m.next_price * m.sell, sense=pyo.maximize)
    return m


def mean_growth(stages):
    return (math.exp(GROWTH) * math.cosh(SHOCK)) ** stages


def debt(rate=1.25, within=pyo.Reals):
    """Payments of at most 2 keep up with the interest on at most 2 / (rate - 1)."""
    m = block((0, 30))
    m.u = pyo.Var(bounds=(0, 2), within=within)
    m.interest = pyo.Constraint(expr=m.y == rate * m.x - m.u)
    m.cost = pyo.Objective(expr=m.u)
    return m
