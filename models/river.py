"""A river with tributaries and any number of dams, week by week. The data is synthetic.

Snow melts in spring and demand peaks in winter, when the thermal plants alone cannot meet it. The
water covers two thirds of a year's demand, and most of it comes when it is least needed. All that
leaves a dam reaches the next one down within the week.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo

import pyomo_dp as dp

HYDRO_SHARE = 2 / 3  # of the mean demand, if no water is spilled
PLANT_COSTS = (10.0, 20.0, 35.0, 60.0, 100.0, 180.0)
PLANT_SHARE = 0.1  # each plant's limit, of the mean demand
SHORTFALL_COST, FINAL_ENERGY_VALUE = 1000.0, 60.0
WETTEST_WEEK = 20


@dataclass
class River:
    """Arrays have an entry per dam. Dam 0 is at the mouth."""

    above: list[list[int]]  # the dams that flow straight into each
    capacity: np.ndarray
    turbine: np.ndarray
    energy: np.ndarray  # per unit of water through the dam's own turbine
    energy_to_sea: np.ndarray  # and through all from there down
    inflows: np.ndarray  # (weeks, outcomes, dams)
    demand: np.ndarray  # (weeks,)
    plant_limit: float

    @property
    def first_volume(self) -> np.ndarray:
        return self.capacity / 2


def draw(dams: int, weeks: int, outcomes: int, seed: int) -> River:
    rng = np.random.default_rng(seed)
    below = {dam: int(rng.integers(max(dam - 4, 0), dam)) for dam in range(1, dams)}
    catchment, energy = rng.uniform(5, 15, dams), rng.uniform(0.5, 1.5, dams)
    mean_flow, energy_to_sea = catchment.copy(), energy.copy()
    for dam in reversed(below):
        mean_flow[below[dam]] += mean_flow[dam]
    for dam in below:
        energy_to_sea[dam] += energy_to_sea[below[dam]]
    capacity = catchment * rng.uniform(6, 24, dams) + mean_flow * rng.uniform(0.5, 2, dams)
    turbine = mean_flow * rng.uniform(1.3, 1.9, dams)

    week = np.arange(weeks)
    melt = WETTEST_WEEK + rng.uniform(-5, 5, dams)
    season = 1 + 0.8 * np.cos(2 * np.pi * (week[:, None] - melt) / 52)
    # Part of the weather is common to the whole basin.
    common, local = rng.normal(size=(weeks, outcomes, 1)), rng.normal(size=(weeks, outcomes, dams))
    weather = np.exp(0.6 * common + 0.4 * local)
    weather /= weather.mean(axis=1, keepdims=True)
    mean_demand = float(energy @ mean_flow) / HYDRO_SHARE
    return River(
        above=[[other for other in below if below[other] == dam] for dam in range(dams)],
        capacity=capacity,
        turbine=turbine,
        energy=energy,
        energy_to_sea=energy_to_sea,
        inflows=catchment * season[:, None] * weather,
        demand=mean_demand * (1 + 0.25 * np.cos(2 * np.pi * week / 52)),
        plant_limit=PLANT_SHARE * mean_demand,
    )


def build(dams: int = 30, weeks: int = 52, outcomes: int = 20, seed: int = 0) -> dict[str, Any]:
    """Add `method="cuts"`, or a `tolerance`."""
    river, each, plants = draw(dams, weeks, outcomes, seed), range(dams), range(len(PLANT_COSTS))

    def week(b: Any, t: int) -> None:
        b.volume = dp.State(each, bounds=lambda _, dam: (0, river.capacity[dam]))
        b.next_volume = dp.NextState(b.volume)
        b.inflow = dp.Noise(each, outcomes=river.inflows[t], observed=True)
        b.release = pyo.Var(each, bounds=lambda _, dam: (0, river.turbine[dam]))
        b.spill = pyo.Var(each, within=pyo.NonNegativeReals)
        b.thermal = pyo.Var(plants, bounds=(0, river.plant_limit))
        b.shortfall = pyo.Var(within=pyo.NonNegativeReals)

        @b.Constraint(each)
        def water(b: Any, dam: int) -> Any:
            from_above = sum(b.release[other] + b.spill[other] for other in river.above[dam])
            gain = b.inflow[dam] + from_above - b.release[dam] - b.spill[dam]
            return b.next_volume[dam] == b.volume[dam] + gain

        hydro = sum(river.energy[dam] * b.release[dam] for dam in each)
        supply = hydro + sum(b.thermal.values()) + b.shortfall
        b.power = pyo.Constraint(expr=supply == river.demand[t])
        fuel = sum(PLANT_COSTS[plant] * b.thermal[plant] for plant in plants)
        b.cost = pyo.Objective(expr=fuel + SHORTFALL_COST * b.shortfall)

    m = pyo.ConcreteModel()
    m.week = pyo.Block(range(weeks), rule=week)
    left = m.week[weeks - 1].next_volume
    used = sum(river.energy_to_sea[dam] * (river.first_volume[dam] - left[dam]) for dam in each)
    return {
        "stages": m.week,
        "terminal": FINAL_ENERGY_VALUE * used,
        "start": {"volume": river.first_volume.tolist()},
    }
