"""A battery, a gas store and a microgrid. All data are synthetic."""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import stats

import pyomo_dp as dp
from pyomo_dp.common.arrays import Floats

from .task import Task, one_block_each

EFFICIENCY = 0.95
CAPACITY, POWER = 100, 25  # of the battery


def _hourly_prices(hours: int, may_be_negative: bool) -> Floats:
    hour = np.arange(hours)
    daily, yearly = np.sin(np.pi * (hour / 12 - 1)), np.cos(np.pi * hour / 4380)
    prices = 60 + 20 * daily + 8 * yearly + np.random.default_rng(0).normal(0, 8, hours)
    return prices - 45 if may_be_negative else prices.clip(21)


def _write_battery(b: Any, price: Any, one_way: bool) -> None:
    b.energy = dp.State(bounds=(0, CAPACITY))
    b.next_energy = dp.NextState(b.energy)
    b.bought, b.sold = pyo.Var(bounds=(0, POWER)), pyo.Var(bounds=(0, POWER))
    stored = EFFICIENCY * b.bought - b.sold / EFFICIENCY
    b.store = pyo.Constraint(expr=b.next_energy == b.energy + stored)
    if one_way:
        b.is_buying = pyo.Var(within=pyo.Binary)
        b.may_buy = pyo.Constraint(expr=b.bought <= POWER * b.is_buying)
        b.may_sell = pyo.Constraint(expr=b.sold <= POWER * (1 - b.is_buying))
    b.income = pyo.Objective(expr=price * (b.sold - b.bought), sense=pyo.maximize)


def battery(
    hours: int = 8760, one_way: bool = False, table: bool = False, nodes: int = 101
) -> Task:
    """With `one_way`, prices go negative and a binary forbids burning energy. With `table`, it is
    one block and a `dp.Stages`."""
    prices = _hourly_prices(hours, one_way)
    if table:
        block = pyo.ConcreteModel()
        block.price = pyo.Param(mutable=True, initialize=0)
        _write_battery(block, block.price, one_way)
        stages = dp.Stages(block, {"price": prices})
    else:
        stages = one_block_each(hours, lambda b, t: _write_battery(b, prices[t], one_way))

    def by_hand() -> float:
        levels, step = np.linspace(0, CAPACITY, nodes, retstep=True)
        most_in, most_out = EFFICIENCY * POWER, POWER / EFFICIENCY
        moves = step * np.arange(-(most_out // step), most_in // step + 1)
        after = (levels[:, None] + np.append(moves, [most_in, -most_out])).clip(0, CAPACITY)
        drawn = levels[:, None] - after
        delivered = np.minimum(drawn * EFFICIENCY, drawn / EFFICIENCY)
        worth = np.zeros(nodes)
        for price in reversed(prices):
            worth = np.max(price * delivered + np.interp(after, levels, worth), axis=1)
        return float(worth[nodes // 2])

    return Task({"stages": stages, "grid": nodes}, {"energy": CAPACITY / 2}, by_hand, 1e-6)


def gas(days: int = 365, in_steps: bool = False) -> Task:
    """A store that must end half full, under a 25-state price. Its rates depend on its volume,
    linearly or `in_steps`."""
    chain = dp.discretise_ar1(25, persistence=0.97, sigma=0.04, mean=0)
    shocks, fee = np.exp(chain.outcomes), 0.02
    forward = 30 + 6 * np.cos(2 * np.pi * (np.arange(days) - 290) / 365)
    rates_in, rates_out = (15, 11, 7), (9, 16, 24)

    def rate(volume: Any, rates: tuple[int, ...], choose: Any) -> Any:
        if in_steps:
            return choose(volume <= 300, rates[0], choose(volume <= 700, *rates[1:]))
        return rates[0] + (rates[2] - rates[0]) * volume / 1000

    def day(b: Any, t: int) -> None:
        b.gas = dp.State(bounds=(0, 1000))
        b.next_gas = dp.NextState(b.gas, bounds=(0 if t < days - 1 else 500, 1000))
        b.shock = dp.Noise(outcomes=shocks, transition=chain.transition, observed=True)
        b.put, b.taken = pyo.Var(bounds=(0, 15)), pyo.Var(bounds=(0, 24))
        b.rate_in = pyo.Constraint(expr=b.put <= rate(b.gas, rates_in, pyo.Expr_if))
        b.rate_out = pyo.Constraint(expr=b.taken <= rate(b.gas, rates_out, pyo.Expr_if))
        b.store = pyo.Constraint(expr=b.next_gas == b.gas + b.put - b.taken)
        trade = forward[t] * b.shock * (b.taken - b.put)
        b.income = pyo.Objective(expr=trade - fee * (b.put + b.taken), sense=pyo.maximize)

    def by_hand() -> float:
        """It loses part of a cell a day at the edge of the feasible states."""
        volumes = np.linspace(0, 1000, 101)[:, None]
        limits = -rate(volumes, rates_out, np.where), rate(volumes, rates_in, np.where)
        after = (volumes + np.arange(-30.0, 30, 10).clip(*limits)).clip(0, 1000)
        put, cell = after - volumes, (after / 10 + 1e-9).astype(int).clip(max=99)
        share, hopeless = (after / 10 - cell).round(9), -1e30
        worth = np.where(volumes.T >= 500, np.zeros((len(shocks), 1)), hopeless)
        for price in reversed(forward):
            later = (1 - share) * worth[:, cell] + share * worth[:, cell + 1]
            now = -price * np.multiply.outer(shocks, put) - fee * np.abs(put)
            worth = chain.transition @ np.max(now + later, axis=2)
            worth[:, (worth < -1e12).any(axis=0)] = hopeless
        return float(worth[12, 50])

    arguments = {"stages": one_block_each(days, day), "grid": 101}
    return Task(arguments, {"gas": 500, "shock": 1.0}, by_hand, 0.03)


def microgrid(quarters: int = 96) -> Task:
    """A battery, and a diesel with a cost to start and a least load."""
    hour = np.arange(quarters) / 4
    sun = 100 * np.sin(np.pi * (hour - 6) / 12).clip(0)
    misses = 15 * stats.norm.ppf(np.linspace(0.05, 0.95, 10))
    needs = (60 + 25 * np.sin(np.pi * (hour - 13) / 12) - sun)[:, None] + misses
    fuel, idling, blackout, starting = 0.3 / 4, 8 / 4, 5 / 4, 15

    def quarter(b: Any, t: int) -> None:
        b.energy, b.ran = dp.State(bounds=(0, 200)), dp.State(within=pyo.Binary)
        b.next_energy, b.runs = dp.NextState(b.energy), dp.NextState(b.ran)
        b.need = dp.Noise(outcomes=needs[t], observed=True)
        b.starts, b.made = pyo.Var(within=pyo.Binary), pyo.Var(bounds=(0, 100))
        b.put, b.taken = pyo.Var(bounds=(0, 60)), pyo.Var(bounds=(0, 60))
        b.unmet, b.wasted = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
        b.at_least = pyo.Constraint(expr=b.made >= 30 * b.runs)
        b.at_most = pyo.Constraint(expr=b.made <= 100 * b.runs)
        b.start = pyo.Constraint(expr=b.starts >= b.runs - b.ran)
        b.supply = pyo.Constraint(expr=b.made + b.taken + b.unmet == b.need + b.put + b.wasted)
        stored = (EFFICIENCY * b.put - b.taken / EFFICIENCY) / 4
        b.store = pyo.Constraint(expr=b.next_energy == b.energy + stored)
        running = fuel * b.made + idling * b.runs + starting * b.starts
        b.cost = pyo.Objective(expr=running + blackout * b.unmet)

    def by_hand() -> float:
        levels = np.linspace(0, 200, 51)
        if_off = if_on = np.zeros(len(levels))
        for need in reversed(needs):
            kinks = (np.array([0, 30, 100]) - need[:, None]).clip(-60, 60)
            puts = np.hstack([np.tile(np.linspace(-60, 60, 61), (len(need), 1)), kinks])[:, None]
            stored = np.minimum(puts * EFFICIENCY, puts / EFFICIENCY) / 4
            after = (levels[:, None] + stored).clip(0, 200)
            stored = 4 * (after - levels[:, None])
            asked = need[:, None, None] + np.maximum(stored / EFFICIENCY, stored * EFFICIENCY)
            made = asked.clip(30, 100)
            running = fuel * made + idling + blackout * (asked - made).clip(0)
            on = np.min(running + np.interp(after, levels, if_on), axis=2)
            off = np.min(blackout * asked.clip(0) + np.interp(after, levels, if_off), axis=2)
            if_off, if_on = (np.minimum(off, on + more).mean(axis=0) for more in (starting, 0))
        return float(if_off[5])

    arguments = {"stages": one_block_each(quarters, quarter), "grid": 51}
    return Task(arguments, {"energy": 20, "ran": 0}, by_hand, 2e-3)
