"""Two car parks, with cars moved between them overnight (Sutton and Barto, example 4.2).

Requests and returns are Poisson, cut off at `count` values each: by default 14,641 joint outcomes.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from numpy.typing import NDArray
from scipy import stats

import pyomo_dp as dp

RENT, MOVING_FEE, DISCOUNT = 10, 2, 0.9


def chances(mean: float, count: int) -> NDArray[np.float64]:
    own = stats.poisson.pmf(np.arange(count), mean)
    return np.asarray(own / own.sum())


def build(
    spaces: int = 20,
    most_moved: int = 5,
    requests: Sequence[float] = (3, 4),
    returns: Sequence[float] = (3, 2),
    count: int = 11,
) -> dict[str, Any]:
    m = pyo.ConcreteModel()
    m.cars = dp.State([0, 1], bounds=(0, spaces), within=pyo.Integers)
    m.next_cars = dp.NextState(m.cars)
    m.move = pyo.Var(bounds=(-most_moved, most_moved), within=pyo.Integers)
    m.ask0, m.ask1, m.back0, m.back1 = (
        dp.Noise(outcomes=range(count), probabilities=chances(mean, count))
        for mean in (*requests, *returns)
    )
    m.rows, rented = pyo.ConstraintList(), 0
    for park, (moved_in, ask, back) in enumerate(
        [(-m.move, m.ask0, m.back0), (m.move, m.ask1, m.back1)]
    ):
        morning = dp.minimum(m.cars[park] + moved_in, spaces)
        out = dp.minimum(morning, ask)
        m.rows.add(m.cars[park] + moved_in >= 0)
        m.rows.add(m.next_cars[park] == dp.minimum(morning - out + back, spaces))
        rented += out
    m.profit = pyo.Objective(expr=RENT * rented - MOVING_FEE * abs(m.move), sense=pyo.maximize)
    return {"stages": m, "horizon": float("inf"), "discount": DISCOUNT}
