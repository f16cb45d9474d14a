"""What is a year's lease of a gas store worth? Fit a chain to daily prices, and try it on the next.

    python examples/gas_store.py daily.csv

The file has dates in its first column and prices in its second, as the Henry Hub spot prices of the
US Energy Information Administration or of FRED do. The store is synthetic. Each year's policy knows
only the years before it, and then meets the prices that really came.
"""

import sys

import pandas as pd
import pyomo.environ as pyo

import pyomo_dp as dp

CAPACITY, INJECTION, WITHDRAWAL = 1000, 25, 50  # in thousands of MMBtu; the last two per day
FEE = 0.02  # per MMBtu, in or out
LEVELS, YEARS_TO_FIT, YEARS_TO_TRY = 15, 10, 5
GRID = CAPACITY // INJECTION + 1  # with whole days of pumping between nodes, the values are exact


def store(price: pyo.Param) -> pyo.ConcreteModel:
    """It begins empty, and gas that is left at the end is lost."""
    m = pyo.ConcreteModel()
    m.gas = dp.State(bounds=(0, CAPACITY))
    m.next_gas = dp.NextState(m.gas)
    m.price = price
    m.buy = pyo.Var(bounds=(0, INJECTION))
    m.sell = pyo.Var(bounds=(0, WITHDRAWAL))
    m.balance = pyo.Constraint(expr=m.next_gas == m.gas + m.buy - m.sell)
    profit = (m.price - FEE) * m.sell - (m.price + FEE) * m.buy
    m.profit = pyo.Objective(expr=profit, sense=pyo.maximize)
    return m


def lease(past: pd.Series, coming: pd.Series) -> tuple[float, float]:
    """What the policy expects, and what it earns."""
    # Weekends and holidays are no gaps. Empty prices and longer closures are, and are skipped.
    chain = dp.fit_chain(past, LEVELS, missing="skip")
    price = dp.Noise(outcomes=chain.outcomes, transition=chain.transition, observed=True)
    solution = dp.solve(store(price), horizon=len(coming), grid=GRID)
    start = {"gas": 0, "price": past.dropna().iloc[-1]}  # it stands for the nearest outcome
    run = solution.simulate(start, noise={"price": coming.to_numpy()})
    return solution.value(start), run["cumulative"].iloc[-1]


def with_hindsight(coming: pd.Series) -> float:
    stages = dp.Stages(store(pyo.Param(mutable=True)), {"price": coming})
    return dp.solve(stages, grid=GRID).value({"gas": 0})


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    table = dp.read_table(sys.argv[1], index=True, dates=True, missing="keep", missing_values=".")
    prices = table.iloc[:, 0].sort_index()
    years = prices.index.year

    print("The lease, in thousands:\nyear   expected   earned   with hindsight")
    # The last year may not be over.
    for year in years.unique()[1:-1][-YEARS_TO_TRY:]:
        past = prices[(year - YEARS_TO_FIT <= years) & (years < year)]
        coming = prices[years == year].dropna()
        expected, earned = lease(past, coming)
        print(f"{year}{expected:11.0f}{earned:9.0f}{with_hindsight(coming):17.0f}")
