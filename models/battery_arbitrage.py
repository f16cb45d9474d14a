"""A battery that buys and sells at a price which follows a Markov chain. The data is synthetic."""

from typing import Any

import pyomo.environ as pyo

import pyomo_dp as dp

CAPACITY, POWER = 4.0, 1.0
EFFICIENCY = 0.9  # each way
MEAN_PRICE, PERSISTENCE, SIGMA = 50.0, 0.7, 12.0


def prices(levels: int = 7) -> dp.Chain:
    return dp.discretise_ar1(levels, persistence=PERSISTENCE, sigma=SIGMA, mean=MEAN_PRICE)


def build(horizon: int = 24, points: int = 41, levels: int = 7) -> dict[str, Any]:
    """A query names the previous hour's price, which is one of `prices(levels).outcomes`."""
    chain = prices(levels)
    m = pyo.ConcreteModel()
    m.charge = dp.State(bounds=(0, CAPACITY))
    m.next_charge = dp.NextState(m.charge)
    m.price = dp.Noise(outcomes=chain.outcomes, transition=chain.transition, observed=True)
    m.stored = pyo.Var(bounds=(0, POWER))
    m.drawn = pyo.Var(bounds=(0, POWER))
    m.storage = pyo.Constraint(expr=m.next_charge == m.charge + m.stored - m.drawn)
    m.sold = pyo.Expression(expr=EFFICIENCY * m.drawn - m.stored / EFFICIENCY)
    m.profit = pyo.Objective(expr=m.price * m.sold, sense=pyo.maximize)
    return {"stages": m, "horizon": horizon, "grid": points}
