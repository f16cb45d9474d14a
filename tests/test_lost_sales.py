"""The lost-sales inventory, against relative value iteration."""

import numpy as np
import pytest
from scipy import stats

import pyomo_dp as dp
from models import lost_sales


def test_lead_time_three_has_the_known_cost():
    assert dp.solve(**lost_sales.build(), workers=1).gain == pytest.approx(6.53137, abs=5e-6)


def test_lead_time_one_equals_relative_value_iteration():
    stock, order, demand = np.ogrid[:31, :13, :60]
    chances = stats.poisson(5).pmf(demand.ravel())
    left = np.maximum(stock - demand, 0)
    cost = left + 19 * np.maximum(demand - stock, 0)
    values = np.zeros(31)
    for _ in range(300):
        values = ((cost + (values - values[0])[np.minimum(left + order, 30)]) @ chances).min(axis=1)

    solution = dp.solve(**lost_sales.build(lead_time=1, penalty=19), workers=1)
    assert solution.gain == pytest.approx(values[0], rel=1e-7)
    bias = np.array([solution.value({"stock": x}) for x in range(31)])
    assert bias - bias[0] == pytest.approx(values - values[0], abs=1e-6)
