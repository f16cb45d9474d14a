"""A weekly hydro-thermal system with one reservoir: a linear program at each state.

The data is synthetic. Water is counted in the GWh that it can generate, and costs in thousands.
"""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from numpy.typing import NDArray

import pyomo_dp as dp

CAPACITY, TURBINE = 1000.0, 90.0
START = {"volume": 500.0}
PLANT_LIMITS, PLANT_COSTS = (30.0, 25.0, 20.0), (20.0, 45.0, 90.0)
SHORTFALL_COST = 500.0
# What water is worth after the last week, so that the year does not end on an empty reservoir.
FINAL_WATER_VALUE = 45.0

WEEKS_A_YEAR = 52
_SEASON = np.cos(2 * np.pi * np.arange(WEEKS_A_YEAR) / WEEKS_A_YEAR)  # 1 in midwinter
# By week of the year: week w has entry w % WEEKS_A_YEAR.
DEMAND = 100 + 20 * _SEASON
MEAN_INFLOW = 55 - 40 * _SEASON
INFLOW_SPREAD, SEED = 0.5, 0


def inflows(outcomes: int = 50, weeks: int = 52) -> NDArray[np.float64]:
    """(weeks, outcomes): equally likely lognormal inflows."""
    shocks = np.random.default_rng(SEED).standard_normal((weeks, outcomes))
    means = MEAN_INFLOW[np.arange(weeks) % WEEKS_A_YEAR]
    return means[:, None] * np.exp(INFLOW_SPREAD * shocks - INFLOW_SPREAD**2 / 2)


def build(points: int = 101, outcomes: int = 50, weeks: int = 52) -> dict[str, Any]:
    table, plants = inflows(outcomes, weeks), range(len(PLANT_COSTS))

    def week(b: Any, w: int) -> None:
        b.volume = dp.State(bounds=(0, CAPACITY))
        b.next_volume = dp.NextState(b.volume)
        b.inflow = dp.Noise(outcomes=table[w], observed=True)
        b.release = pyo.Var(bounds=(0, TURBINE))
        b.spill = pyo.Var(within=pyo.NonNegativeReals)
        b.thermal = pyo.Var(plants, bounds=lambda _, plant: (0, PLANT_LIMITS[plant]))
        b.shortfall = pyo.Var(within=pyo.NonNegativeReals)
        b.water = pyo.Constraint(expr=b.next_volume == b.volume + b.inflow - b.release - b.spill)
        supply = b.release + sum(b.thermal.values()) + b.shortfall
        b.power = pyo.Constraint(expr=supply == DEMAND[w % WEEKS_A_YEAR])
        fuel = sum(PLANT_COSTS[plant] * b.thermal[plant] for plant in plants)
        b.cost = pyo.Objective(expr=fuel + SHORTFALL_COST * b.shortfall)

    m = pyo.ConcreteModel()
    m.week = pyo.Block(range(weeks), rule=week)
    missing = CAPACITY - m.week[weeks - 1].next_volume
    return {"stages": m.week, "grid": points, "terminal": FINAL_WATER_VALUE * missing}
