"""Grids and actions are read alike in any units."""

import numpy as np
import pyomo.environ as pyo
import pytest
from problems import block
from pytest import approx

import pyomo_dp as dp


def still(lower, upper):
    m = block((lower, upper))
    m.stay = pyo.Constraint(expr=m.y == m.x)
    return m


def test_points_near_a_large_bound_stay_where_they_are():
    points = 1e9 + np.array([0, 5e-4, 5, 10])
    solution = dp.solve(still(1e9, 1e9 + 10), horizon=1, grid=points)
    assert solution.to_frame().x.tolist() == points.tolist()
    with pytest.raises(dp.ModelError, match="outside its bounds"):
        dp.solve(still(1e9, 1e9 + 10), horizon=1, grid=points + 5e-4)


def test_a_tiny_action_beyond_its_bound_is_no_choice():
    m = still(0, 1)
    m.u = pyo.Var(bounds=(0, 1e-13))
    m.cost = pyo.Objective(expr=-1e13 * m.u)
    solution = dp.solve(m, horizon=1, grid=2, actions={"u": [0, 5e-14, 5e-13]})
    assert solution.value({"x": 0}) == approx(-0.5)


def test_a_growing_grid_far_from_zero_gains_no_step_by_rounding():
    m = still(1e9, 1e9 + 10)
    grid = dp.growing_grid(m, {"x": (1e9 + 0.1, 1e9 + 0.7)}, spacing=0.1, horizon=2)
    assert [len(grid(t)["x"]) for t in range(3)] == [7, 7, 7]
    assert dp.check_inclusion(m, grid, horizon=2).included.all()
