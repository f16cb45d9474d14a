"""A battery trades at a price that has a memory. What does it lose by ignoring that memory?

Two policies meet the same simulated prices. One knows their Markov chain, and the other takes
each hour as a fresh draw from the same long-run distribution. The data is synthetic.
"""

import numpy as np
import pyomo.environ as pyo

import pyomo_dp as dp

HOURS, CAPACITY, EFFICIENCY = 48, 4, 0.9
CHAIN = dp.discretise_ar1(7, persistence=0.8, sigma=11, mean=50)


def battery(price: dp.Noise) -> dp.Solution:
    m = pyo.ConcreteModel()
    m.charge = dp.State(bounds=(0, CAPACITY))
    m.next_charge = dp.NextState(m.charge)
    m.price = price
    m.store = pyo.Var(bounds=(0, 1))
    m.draw = pyo.Var(bounds=(0, 1))
    m.storage = pyo.Constraint(expr=m.next_charge == m.charge + m.store - m.draw)
    sold = EFFICIENCY * m.draw - m.store / EFFICIENCY
    m.profit = pyo.Objective(expr=m.price * sold, sense=pyo.maximize)
    return dp.solve(m, horizon=HOURS, grid=CAPACITY + 1)


if __name__ == "__main__":
    long_run = np.linalg.matrix_power(CHAIN.transition, 1000)[0]
    aware = battery(dp.Noise(outcomes=CHAIN.outcomes, transition=CHAIN.transition, observed=True))
    naive = battery(dp.Noise(outcomes=CHAIN.outcomes, probabilities=long_run, observed=True))

    print("What one more MWh is worth with 2.5 in the battery, by the last hour's price:\n")
    print("last price   with memory   without")
    without = naive.marginal({"charge": 2.5})["charge"]
    for price in CHAIN.outcomes:
        worth = aware.marginal({"charge": 2.5, "price": price})["charge"]
        print(f"{price:10.1f}{worth:14.1f}{without:10.1f}")

    start = {"charge": 0, "price": 50}
    runs = aware.simulate(start, runs=2000, seed=0)
    same_prices = naive.simulate({"charge": 0}, noise=runs[["run", "stage", "price"]])
    print(f"\nProfit over {HOURS} hours   promised   earned on average")
    for name, promised, frame in (
        ("with memory", aware.value(start), runs),
        ("without", naive.value({"charge": 0}), same_prices),
    ):
        earned = frame.groupby("run")["cumulative"].last().mean()
        print(f"{name:20}{promised:11.0f}{earned:20.0f}")
