"""How much water to release each week of a year, and what the water that is kept is worth.

Snow melts in spring and demand peaks in winter. What the reservoir does not supply comes from
ever dearer thermal plants. The data is synthetic: energy is in GWh, and costs in thousands of
euros, so a cost per unit is in euros per MWh. The first run after installing is slower, since
it compiles the solver.

    python examples/hydro.py [PICTURE.png]
"""

import argparse
from statistics import NormalDist

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import pyomo_dp as dp

WEEKS = range(1, 53)
CAPACITY, TURBINE = 1500, 110
START = {"volume": 900}
PLANT_LIMIT = {"biomass": 20, "coal": 15, "gas": 15, "oil": 20}
PLANT_COST = {"biomass": 25, "coal": 45, "gas": 70, "oil": 110}
SHORTFALL_COST = 160
# Ten equally likely multiples of the week's mean inflow: the quantiles of a lognormal law.
WETNESS = np.exp([NormalDist(-0.18, 0.6).inv_cdf((k + 0.5) / 10) for k in range(10)])


def mean_inflow(week: int) -> float:
    melt, rains = np.exp(-(((week - 22) / 5) ** 2)), np.exp(-(((week - 40) / 6) ** 2))
    return float(15 + 190 * melt + 70 * rains)


def demand(week: int) -> float:
    return float(95 + 25 * np.cos(2 * np.pi * (week - 3) / 52))


def one_week(b: pyo.Block, week: int) -> None:
    b.volume = dp.State(bounds=(0, CAPACITY))
    b.next_volume = dp.NextState(b.volume)
    b.inflow = dp.Noise(outcomes=mean_inflow(week) * WETNESS, observed=True)

    b.release = pyo.Var(bounds=(0, TURBINE))
    b.spill = pyo.Var(within=pyo.NonNegativeReals)
    b.thermal = pyo.Var(list(PLANT_LIMIT), bounds=lambda _, plant: (0, PLANT_LIMIT[plant]))
    b.shortfall = pyo.Var(within=pyo.NonNegativeReals)

    b.water = pyo.Constraint(expr=b.next_volume == b.volume + b.inflow - b.release - b.spill)
    supply = b.release + sum(b.thermal.values()) + b.shortfall
    b.power = pyo.Constraint(expr=supply == demand(week))
    fuel = sum(cost * b.thermal[plant] for plant, cost in PLANT_COST.items())
    b.cost = pyo.Objective(expr=fuel + SHORTFALL_COST * b.shortfall)


def solve() -> dp.Solution:
    m = pyo.ConcreteModel()
    m.week = pyo.Block(WEEKS, rule=one_week)
    # Next year, water missing at the end costs 70 in gas, and a surplus saves 25 in biomass.
    missing = START["volume"] - m.week[WEEKS[-1]].next_volume
    return dp.solve(m.week, grid=76, terminal=dp.maximum(70 * missing, 25 * missing))


def report(solution: dp.Solution, runs: pd.DataFrame) -> None:
    lower, upper = solution.bounds(START)
    print(f"From {START['volume']} GWh in store, the year's least expected cost is proven to lie")
    print(f"between {lower:,.0f} and {upper:,.0f} thousand euros.")

    print(f"\nWeek 1, with a demand of {demand(1):.0f} GWh and an inflow of 15 GWh:")
    volumes = {f"{volume} GWh in store": {"volume": volume} for volume in (300, 900, 1400)}
    actions = {row: solution.policy(state, noise={"inflow": 15}) for row, state in volumes.items()}
    print(pd.DataFrame(actions).round(1).to_string())

    print("\nWater values, in euros per MWh:")
    values = {
        row: {f"week {w}": 0 - solution.marginal(state, stage=w)["volume"] for w in WEEKS[::10]}
        for row, state in volumes.items()
    }
    print(pd.DataFrame(values).round(1).to_string())

    years = runs.groupby("run").agg({"cumulative": "last", "spill": "sum"})
    low, high = years["cumulative"].quantile([0.05, 0.95])
    mean, error = years["cumulative"].agg(["mean", "sem"])
    print(f"\nIn {len(years)} simulated years the mean cost is {mean:,.0f} +/- {2 * error:,.0f}.")
    print(f"Nine in ten cost {low:,.0f} to {high:,.0f}, and ", end="")
    print(f"{(years['spill'] > 1e-6).mean():.0%} spill some water.")


def save_picture(solution: dp.Solution, runs: pd.DataFrame, path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11.5, 4), layout="constrained")
    left, right = figure.subplots(1, 2, gridspec_kw={"wspace": 0.06})
    dp.plot_marginal(solution, ax=left).set_title("Water value")
    left.collections[0].set_cmap("YlGnBu_r")
    # A water value is the cost that water saves: the slope, with its sign turned.
    scale = figure.axes[-1]
    scale.yaxis.set_major_formatter(lambda slope, _: f"{0 - slope:g}")
    scale.invert_yaxis()
    scale.set_ylabel("euros per MWh")
    dp.plot_simulation(runs, "volume", ax=right).set_title("Storage in simulated years")
    for ax in (left, right):
        ax.set(xlabel="week", ylabel="GWh in store", ylim=(0, CAPACITY))
    figure.savefig(path, dpi=120)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Run a reservoir for a year.")
    parser.add_argument("picture", nargs="?", help="where to save the water values and storage")
    picture = parser.parse_args().picture
    solution = solve()
    runs = solution.simulate(START, runs=500, seed=0)
    report(solution, runs)
    if picture:
        save_picture(solution, runs, picture)
