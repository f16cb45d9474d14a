"""Models whose reading has changed since the files of format 1 in files/ were saved for them."""

import pandas as pd
import pyomo.environ as pyo
from problems import staged
from scipy import stats

import pyomo_dp as dp


def store(rooms, last_top):
    def stage(b, t):
        b.stock = dp.State(bounds=(0, rooms[t - 1]))
        b.next_stock = dp.NextState(b.stock, bounds=(0, 10 if t < 3 else last_top))
        b.buy = pyo.Var(bounds=(0, 10))
        b.balance = pyo.Constraint(expr=b.next_stock == b.stock + b.buy - 2)
        b.cost = pyo.Objective(expr=(1 if t == 1 else 10) * b.buy)

    return staged(3, stage).stage


def months(first_outcomes):
    """The second stage's rows say that 10 is followed by 20, and 20 by 30."""

    def stage(b, t):
        b.stock = dp.State(bounds=(0, 1))
        b.next_stock = dp.NextState(b.stock)
        if t == 1:
            table = pd.DataFrame([[1, 0], [0, 1]], index=[5, 10], columns=first_outcomes)
            b.inflow = dp.Noise(outcomes=first_outcomes, transition=table)
        else:
            table = pd.DataFrame([[1, 0], [0, 1]], index=[10, 20], columns=[20, 30])
            b.inflow = dp.Noise(outcomes=[20, 30], transition=table)
        b.cost = pyo.Objective(expr=b.inflow + b.next_stock)

    return staged(2, stage).stage


def shop(add_price, most=3):
    """Two stages, in each of which one unit is used, and bought at the mean price or in advance."""

    def stage(b, t):
        b.stock = dp.State(bounds=(0, 1))
        b.next_stock = dp.NextState(b.stock)
        b.buy = pyo.Var(bounds=(0, most), within=pyo.Reals if most == 3 else pyo.Integers)
        b.balance = pyo.Constraint(expr=b.next_stock == b.stock + b.buy - 1)
        b.cost = pyo.Objective(expr=t * add_price(b) * b.buy + b.stock / 2)

    return staged(2, stage).stage


def by_weather(b):
    b.sky = dp.Noise(outcomes=["wet", "dry"], probabilities=[0.25, 0.75])
    return pyo.Expr_if(b.sky == "wet", 9, 1)


def by_weather_with_a_rebate(b):
    """Only the dropped branch is not convex, and only that has the rebate."""
    b.sky, b.rebate = dp.Noise(outcomes=["wet", "dry"]), pyo.Var(bounds=(0, 1))
    return pyo.Expr_if(b.sky != "wet", 1, 9 - b.rebate)


def of_the_north(outcomes, **options):
    def add_price(b):
        b.price = dp.Noise(["north", "south"], outcomes=outcomes, **options)
        return b.price["north"]

    return add_price


def by_chances(b):
    chances = pd.Series({"5": 0.25, "1": 0.75})
    b.price = dp.Noise(outcomes=[1, 5], probabilities=chances)
    return b.price


SOUTH_FIRST = pd.Series({"south": 1, "north": 7})

MODELS = {
    "word": lambda: shop(by_weather),
    "rebate": lambda: shop(by_weather_with_a_rebate),
    "rows": lambda: shop(of_the_north([SOUTH_FIRST, 3 * SOUTH_FIRST])),
    "sampled": lambda: shop(of_the_north(stats.norm(SOUTH_FIRST, 1e-9), samples=2)),
    "chances": lambda: shop(by_chances),
    "large": lambda: shop(lambda b: 1, most=1.15 * 1e8),
    "plain": lambda: shop(lambda b: 1),
    "enlarged": lambda: store([2, 10, 10], last_top=10),
    "loose": lambda: store([2, 2, 2], last_top=2),
    "labelled": lambda: months([10, 20]),
    "reordered": lambda: months([20, 10]),
}
