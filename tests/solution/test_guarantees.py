"""The paper's bounds, growing domains, and convergence studies."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from problems import block
from pytest import approx

import pyomo_dp as dp
from models import dubins, linear_convex


def halving(bounds=(-1, 1)):
    """Over two stages the value is x**2 * (1 + 1/4 + 1/16)."""
    m = block(bounds)
    m.move = pyo.Constraint(expr=m.y == m.x / 2)
    m.cost = pyo.Objective(expr=m.x**2)
    return {"stages": m, "horizon": 2, "terminal": m.y**2}


@pytest.mark.parametrize(("method", "times"), [("convex", 1), ("local", 2)])
def test_the_papers_bound(method, times):
    solution = dp.solve(**halving(), grid=6, method=method)
    bound = solution.error_bound([2.5, 2])
    assert (bound.value, bound.policy, bound.delta) == approx((1.8, 1.8 * times, 0.4))
    assert not bound.is_estimate
    frame = solution.to_frame(0)
    assert (frame.value - frame.x**2 * 21 / 16).between(1e-3, bound.value).all()
    assert solution.error_bound(2, stage=1).value == approx(0.8)
    estimated = solution.error_bound()
    assert estimated.lipschitz[1] == approx(1.6)
    assert "an estimate" in str(estimated)


def test_the_bound_is_discounted_and_sums_for_ever():
    arguments = halving() | {"grid": 5, "discount": 0.5}
    assert dp.solve(**arguments).error_bound(4).value == approx(2 * (0.5 + 0.25))
    endless = dp.solve(**arguments | {"horizon": math.inf, "terminal": None})
    assert endless.error_bound(4).value == approx(2)


def test_the_bound_is_not_claimed_beyond_the_papers_assumptions():
    arguments = halving()
    arguments["stages"].floor = pyo.Constraint(expr=arguments["stages"].x >= -0.7)
    assert "infeasible" in dp.solve(**arguments, grid=5).error_bound(9).caveats[0]


@pytest.mark.long
def test_tolerance_needs_a_lower_bound():
    with pytest.raises(dp.ModelError, match=r"linear-convex.*periodic"):
        dp.solve(**dubins.build(1), tolerance=0.1)
    with pytest.raises(dp.SolverError, match="need duals"):
        dp.solve(**halving(), tolerance=0.1, solver="scip")


def test_the_papers_growing_domains():
    arguments = dubins.build(horizon=4)
    start, spacing = (
        {"x": (-0.5, 0.5), "y": (-0.5, 0.5)},
        {"x": 0.1, "y": 0.1, "heading": math.pi / 20},
    )
    grid = dp.growing_grid(arguments["stages"], start, spacing, horizon=4)
    for t in range(5):
        assert grid(t)["x"] == approx(np.linspace(-0.5 - 0.1 * t, 0.5 + 0.1 * t, 11 + 2 * t))
        assert grid(t)["heading"] == approx(np.linspace(0, 2 * math.pi, 41))
    arguments = linear_convex.build(actions=10)
    assert dp.check_inclusion(arguments["stages"], arguments["grid"], 5).included.all()


def test_growing_grids_stop_at_the_bounds_and_hold_the_optimum():
    m = block((0, 5.5))
    m.u, m.w = pyo.Var(bounds=(0, 1)), dp.Noise(outcomes=[0, 0.5])
    m.move = pyo.Constraint(expr=m.y == m.x + m.u + m.w)
    grid = dp.growing_grid(m, {"x": 1}, 1, horizon=3)
    assert [grid(t)["x"].tolist() for t in range(4)] == [
        [1],
        [1, 2, 3],
        [1, 2, 3, 4, 5],
        [1, 2, 3, 4, 5, 5.5],
    ]
    grid = dp.growing_grid(m, {"x": 1}, 0.5, horizon=3)
    assert dp.solve(m, horizon=3, grid=grid, terminal=-m.y).value({"x": 1}) == approx(-4.75)
    [row] = dp.check_inclusion(m, {"x": [1, 2]}, 1).itertuples()
    assert (row.reach_lower, row.reach_upper, row.included) == (1, 3.5, False)


@pytest.mark.long
def test_a_convergence_study():
    table = dp.convergence(grids=[4, 12, 36, 2001], **halving())
    assert table.nodes.tolist() == [8, 24, 72, 4002]
    coarse = dp.solve(**halving(), grid=4).to_frame(0)
    assert table.max_error[0] == approx((coarse.value - coarse.x**2 * 21 / 16).max(), abs=1e-6)
    assert table.order[1:3].tolist() == approx([2, 2], abs=0.1)
