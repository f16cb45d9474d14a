"""Each model against an answer found without the package."""

import math
from functools import cache

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_dp as dp
from models import (
    battery_arbitrage,
    battery_commitment,
    brazil,
    cascade,
    growth,
    lot_sizing,
    reservoir,
    river,
)


class Tree:
    """A linear program in plain Pyomo, grown a scenario at a time."""

    def __init__(self):
        self.m = pyo.ConcreteModel()
        self.m.variables, self.m.rows = pyo.VarList(), pyo.ConstraintList()
        self.require = self.m.rows.add

    def new(self, upper=None, lower=0):
        variable = self.m.variables.add()
        variable.bounds = lower, upper
        return variable

    def least(self, cost):
        self.m.cost = pyo.Objective(expr=cost)
        pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(self.m))
        return pyo.value(cost)


def test_lot_sizing_equals_a_direct_recursion():
    data, stocks = lot_sizing, range(-lot_sizing.MOST_OWED, 41)

    @cache
    def after_ordering(t, level):
        return sum(
            p * (max(data.HOLDING_COST * y, -data.BACKORDER_COST * y) + value(t + 1, y))
            for p, y in zip(data.CHANCES, level - np.array(data.DEMANDS), strict=True)
        )

    def value(t, x):
        if x not in stocks or t == 12:
            return 0 if x in stocks else math.inf
        return min(
            data.FIXED_COST * (level > x) + data.UNIT_COST * (level - x) + after_ordering(t, level)
            for level in range(x, 41)
        )

    frame = dp.solve(**data.build()).to_frame(stage=0)
    assert frame["value"].tolist() == pytest.approx([value(0, x) for x in stocks], rel=1e-9)
    ordering = frame.query("order > 0")
    assert (ordering["stock"] + ordering["order"]).nunique() == 1


def test_battery_commitment_equals_a_recursion_over_whole_charges():
    """The data is whole, so from a whole charge some best plan keeps it whole."""
    data = battery_commitment

    def plans(t, charge, running, demand):
        for on, output in [(0, 0), *((1, k) for k in range(3, 7))]:
            generator = data.START_COST * (on > running) + data.RUNNING_COST * on
            for discharge in range(-4, 5):
                unserved = demand - output - discharge
                if unserved >= 0 and 0 <= charge - discharge <= data.CAPACITY:
                    now = generator + data.FUEL_COST * output + data.UNSERVED_COST * unserved
                    yield now + value(t + 1, charge - discharge, on)

    @cache
    def value(t, charge, running):
        outcomes = zip(data.CHANCES, data.DEMANDS, strict=True)
        return 0 if t == 4 else sum(p * min(plans(t, charge, running, d)) for p, d in outcomes)

    frame = dp.solve(**data.build(horizon=4)).to_frame(stage=0, actions=False)
    expected = [value(0, *node) for node in frame[["charge", "running"]].to_numpy()]
    assert frame["value"].tolist() == pytest.approx(expected, abs=1e-6)


def test_battery_arbitrage_equals_a_recursion_over_whole_charges():
    chain, efficiency = battery_arbitrage.prices(), battery_arbitrage.EFFICIENCY
    change = np.arange(5) - np.arange(5)[:, None]
    sold = np.where(change < 0, -change * efficiency, -change / efficiency)
    profit = np.where(abs(change) <= 1, chain.outcomes[:, None, None] * sold, -np.inf)
    values = np.zeros((7, 5))
    for _ in range(24):
        values = chain.transition @ (profit + values[:, None]).max(axis=2)

    solution = dp.solve(**battery_arbitrage.build())
    found = [[solution.value({"charge": x, "price": p}) for x in range(5)] for p in chain.outcomes]
    assert np.array(found) == pytest.approx(values, rel=1e-8)


@pytest.mark.long
def test_cascade_equals_a_scenario_tree_with_nested_cvar():
    data, tree, tail, weight = cascade, Tree(), 0.25, 0.5

    def value(t, volumes):
        if t == 3:
            return 0
        threshold = tree.new(lower=None)
        total = weight * threshold
        for p, inflows in zip(data.CHANCES, data.INFLOWS, strict=True):
            after, hydro, from_above = [], 0, 0
            for dam, volume, inflow in zip(data.DAMS, volumes, inflows, strict=True):
                release, spill = tree.new(data.TURBINE[dam]), tree.new()
                after.append(tree.new(data.CAPACITY[dam]))
                tree.require(after[-1] == volume + inflow + from_above - release - spill)
                hydro, from_above = hydro + data.ENERGY[dam] * release, release + spill
            thermal, short, excess = tree.new(data.THERMAL_LIMIT), tree.new(), tree.new()
            tree.require(hydro + thermal + short == data.DEMAND)
            cost = data.THERMAL_COST * thermal + data.SHORTFALL_COST * short + value(t + 1, after)
            tree.require(excess >= cost - threshold)
            total = total + p * ((1 - weight) * cost + weight * excess / tail)
        return total

    optimum, start = tree.least(value(0, [30, 20])), {"volume": [30, 20]}
    arguments = data.build(horizon=3, tail=tail, weight=weight)
    lower, upper = dp.solve(**arguments).bounds(start)
    assert lower <= optimum <= upper
    refined = dp.solve(**arguments, tolerance=1e-7, start=start)
    assert refined.value(start) == pytest.approx(optimum, rel=1e-6)


@pytest.mark.long
def test_growth_reaches_the_closed_form():
    solution = dp.solve(**growth.build())
    for output, value in {0.1: -30.766713, 1: -27.028750, 2: -25.903511}.items():
        assert solution.value({"output": output}) == pytest.approx(value, abs=1e-3)
        consumption = solution.policy({"output": output})["consumption"]
        assert consumption == pytest.approx(0.616 * output, rel=1e-2)


@pytest.mark.long
@pytest.mark.parametrize("volume", [0, 100, 1000])
def test_reservoir_equals_a_scenario_tree_built_from_its_constants(volume):
    data, tree, inflows = reservoir, Tree(), reservoir.inflows(3, 4)

    def value(week, volume):
        if week == 4:
            return data.FINAL_WATER_VALUE * (data.CAPACITY - volume)
        total = 0
        for inflow in inflows[week]:
            after, release, short = tree.new(data.CAPACITY), tree.new(data.TURBINE), tree.new()
            thermal = [tree.new(limit) for limit in data.PLANT_LIMITS]
            tree.require(after <= volume + inflow - release)
            tree.require(release + sum(thermal) + short == data.DEMAND[week])
            fuel = sum(cost * g for cost, g in zip(data.PLANT_COSTS, thermal, strict=True))
            total = total + (fuel + data.SHORTFALL_COST * short + value(week + 1, after)) / 3
        return total

    optimum, start = tree.least(value(0, volume)), {"volume": volume}
    arguments = data.build(outcomes=3, weeks=4)
    lower, upper = dp.solve(**arguments).bounds(start)
    assert lower <= optimum <= upper
    refined = dp.solve(**arguments, tolerance=1e-7, start=start)
    assert refined.value(start) == pytest.approx(optimum, rel=1e-6)


def test_river_equals_a_scenario_tree_built_from_its_data():
    data, tree = river.draw(dams=4, weeks=3, outcomes=3, seed=1), Tree()

    def value(week, volumes):
        if week == 3:
            used = zip(data.energy_to_sea, data.capacity / 2, volumes, strict=True)
            return river.FINAL_ENERGY_VALUE * sum(e * (first - last) for e, first, last in used)
        total = 0
        for inflows in data.inflows[week]:
            after, release = map(tree.new, data.capacity), list(map(tree.new, data.turbine))
            after, out = list(after), [tree.new() + own for own in release]
            for dam, above in enumerate(data.above):
                arrives = inflows[dam] + sum(out[other] for other in above)
                tree.require(after[dam] + out[dam] == volumes[dam] + arrives)
            bought = [*(tree.new(data.plant_limit) for _ in river.PLANT_COSTS), tree.new()]
            tree.require(np.dot(data.energy, release) + sum(bought) == data.demand[week])
            cost = np.dot([*river.PLANT_COSTS, river.SHORTFALL_COST], bought)
            total = total + (cost + value(week + 1, after)) / 3
        return total

    arguments = river.build(dams=4, weeks=3, outcomes=3, seed=1)
    solution = dp.solve(**arguments, tolerance=1e-7)
    optimum = tree.least(value(0, data.capacity / 2))
    assert solution.value(arguments["start"]) == pytest.approx(optimum, rel=1e-6)


@pytest.mark.long
def test_autoregressive_brazil_equals_a_tree_of_its_inflows(brazil_folder):
    """The tree has no states for the inflows: it works them out along each path."""

    def table(name):
        return pd.read_csv(brazil_folder / f"{name}.csv", index_col=0)

    hydro, deficit = table("hydro"), table("deficit")
    plants = [table(f"thermal_{i}") for i in range(4)]
    names = "gamma", "exp_mu", "demand", "exchange", "exchange_cost"
    gamma, usual, demand, limit, toll = (table(name).to_numpy() for name in names)
    tree, shocks = Tree(), brazil.shocks(brazil_folder, months=4, samples=2, seed=0)

    def value(t, stored, inflow):
        flow = np.array([[tree.new(most) for most in row] for row in limit])
        imports, cost, after = flow.sum(axis=0) - flow.sum(axis=1), (toll * flow).sum(), []
        tree.require(imports[4] == 0)
        for i in range(4):
            made, spill = tree.new(hydro.UB[f"hydro_{i}"]), tree.new()
            after.append(tree.new(hydro.UB[f"StoredEnergy_{i}"]))
            thermal = list(map(tree.new, plants[i].UB, plants[i].LB))
            short = list(map(tree.new, deficit.DEPTH * demand[t, i]))
            tree.require(after[i] == stored[i] + inflow[i] - made - spill)
            tree.require(made + sum(thermal) + sum(short) + imports[i] == demand[t, i])
            cost += np.dot(plants[i].OBJ, thermal) + np.dot(deficit.OBJ, short) + 0.001 * spill
        if t == 3:
            return cost
        mean = usual[t + 1] * (1 - gamma[t + 1] + gamma[t + 1] * inflow / usual[t])
        return cost + 0.9906 * sum(value(t + 1, after, e * mean) for e in shocks[t + 2]) / 2

    # From little water, so that the inflows matter within four months.
    arguments = brazil.autoregressive(brazil_folder, months=4, samples=2)
    start = arguments["start"] | {"stored": [2000.0, 500.0, 500.0, 500.0]}
    optimum = tree.least(value(0, start["stored"], hydro.INITIAL.to_numpy()[4:8]))
    solution = dp.solve(**arguments | {"start": start}, tolerance=1e-7, workers=1)
    assert solution.value(start) == pytest.approx(optimum, rel=1e-6)
