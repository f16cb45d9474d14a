"""Models whose reading has changed since the files of format 1 in files/ were saved for them."""

import pandas as pd
import pyomo.environ as pyo
from problems import staged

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


MODELS = {
    "enlarged": lambda: store([2, 10, 10], last_top=10),
    "loose": lambda: store([2, 2, 2], last_top=2),
    "labelled": lambda: months([10, 20]),
    "reordered": lambda: months([20, 10]),
}
