"""A shop's stock, and a household's savings. All data are synthetic."""

import math
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import stats

import pyomo_dp as dp
from pyomo_dp.common.arrays import Floats

from .task import Task, one_block_each

RICHEST, PATIENCE = 40, 0.96
EARNINGS = dp.discretise_ar1(7, persistence=0.9, sigma=0.15, mean=0)
PAY = np.exp(EARNINGS.outcomes)


def inventory(weeks: int = 52) -> Task:
    """Whole units, a fixed cost per order, and sales that are chosen once demand is known."""
    shelf, fixed, unit, holding, lost = 200, 80, 2, 0.2, 8
    demands = np.arange(5, 35)
    chances = stats.poisson.pmf(demands, 20)
    chances /= chances.sum()
    m = pyo.ConcreteModel()
    m.stock = dp.State(bounds=(0, shelf), within=pyo.Integers)
    m.left = dp.NextState(m.stock)
    m.order, m.orders = pyo.Var(bounds=(0, shelf), within=pyo.Integers), pyo.Var(within=pyo.Binary)
    m.demand = dp.Noise(outcomes=demands, probabilities=chances)
    m.sales = dp.Recourse(bounds=(0, None))
    m.fits = pyo.Constraint(expr=m.stock + m.order <= shelf)
    m.is_placed = pyo.Constraint(expr=m.order <= shelf * m.orders)
    m.is_wanted = pyo.Constraint(expr=m.sales <= m.demand)
    m.count = pyo.Constraint(expr=m.left == m.stock + m.order - m.sales)
    buying = fixed * m.orders + unit * m.order
    m.cost = pyo.Objective(expr=buying + holding * m.left + lost * (m.demand - m.sales))

    def by_hand() -> float:
        levels = np.arange(shelf + 1)
        surplus = np.subtract.outer(levels, demands)
        selling = np.maximum(holding * surplus, -lost * surplus) @ chances
        orders = -np.subtract.outer(levels, levels)
        buying = np.select([orders > 0, orders == 0], [fixed + unit * orders, 0], np.inf)
        left, cost = surplus.clip(0), np.zeros(len(levels))
        for _ in range(weeks):
            cost = np.min(buying + selling + cost[left] @ chances, axis=1)
        return float(cost[0])

    return Task({"stages": m, "horizon": weeks}, {"stock": 0}, by_hand, 1e-6)


def _wealth(nodes: int) -> Floats:
    return RICHEST * np.linspace(0, 1, nodes) ** 2


def _spend_or_save(cash: Floats, savings: Floats, later: Floats) -> Floats:
    """The endogenous grid method: along each segment of `later`, spending is constant."""
    spending = 1 / np.sqrt((np.diff(later) / np.diff(savings)).clip(1e-12))
    ends = np.repeat(savings, 2)[1:-1]
    saved = np.interp(cash, np.maximum.accumulate(ends + np.repeat(spending, 2)), ends)
    return np.interp(saved, savings, later) - 1 / (cash - saved)


def _write_household(b: Any) -> None:
    b.wealth = dp.State(bounds=(0, RICHEST))
    b.next_wealth = dp.NextState(b.wealth)
    b.pay = dp.Noise(outcomes=PAY, transition=EARNINGS.transition, observed=True)
    b.spent = pyo.Var(bounds=(1e-3, None))
    b.utility = pyo.Objective(expr=-1 / b.spent, sense=pyo.maximize)


def savings(nodes: int = 200) -> Task:
    """For ever, at 3% interest."""
    m, wealth = pyo.ConcreteModel(), _wealth(nodes)
    _write_household(m)
    m.budget = pyo.Constraint(expr=m.next_wealth == 1.03 * m.wealth + m.pay - m.spent)

    def by_hand() -> float:
        utility, change = np.zeros((len(PAY), nodes)), np.inf
        while change >= 1e-8:
            rows = zip(PAY, PATIENCE * utility, strict=True)
            best = [_spend_or_save(1.03 * wealth + pay, wealth, later) for pay, later in rows]
            new = EARNINGS.transition @ best
            utility, change = new, np.abs(new - utility).max()
        return float(utility[3, 0])

    arguments = {"stages": m, "horizon": math.inf, "discount": PATIENCE, "grid": wealth}
    return Task(arguments, {"wealth": 0, "pay": 1.0}, by_hand, 1e-6)


def life_cycle(years: int = 60, nodes: int = 200) -> Task:
    """Forty years of work and then a pension, with a bond and a stock to save in."""
    age, wealth, safe = np.arange(years), _wealth(nodes), 1.02
    wages = np.where(age < 40, 1 + age * (0.03 - 0.0005 * age), 0.8)
    shocks, chances = np.polynomial.hermite_e.hermegauss(5)
    returns, chances = 1.06 + 0.16 * shocks, chances / chances.sum()

    def year(b: Any, t: int) -> None:
        _write_household(b)
        b.risky = dp.Noise(outcomes=returns, probabilities=chances)
        b.bonds, b.stocks = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
        b.budget = pyo.Constraint(expr=b.spent + b.bonds + b.stocks == b.wealth + wages[t] * b.pay)
        b.grow = pyo.Constraint(expr=b.next_wealth == safe * b.bonds + b.risky * b.stocks)

    def by_hand() -> float:
        """It tries 21 shares of stock."""
        after = np.multiply.outer(wealth, safe + np.outer(np.linspace(0, 1, 21), returns - safe))
        barred = np.where((after > RICHEST).any(axis=2), -np.inf, 0)
        allowed = np.isfinite(barred).any(axis=1)
        utility = np.zeros((len(PAY), nodes))
        for wage in reversed(wages):
            best = []
            for pay, own in zip(PAY, utility, strict=True):
                later = PATIENCE * np.max(np.interp(after, wealth, own) @ chances + barred, axis=1)
                best.append(_spend_or_save(wealth + wage * pay, wealth[allowed], later[allowed]))
            utility = EARNINGS.transition @ best
        return float(utility[3, 0])

    arguments = {"stages": one_block_each(years, year), "discount": PATIENCE, "grid": wealth}
    return Task(arguments, {"wealth": 0, "pay": 1.0}, by_hand, 1e-3)
