"""`start=` with `grid=`: grids that cover only what can be reached."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from charging import STEP, car, cheapest_charge, mean_growth, sale
from problems import block, shop
from pytest import approx

import pyomo_dp as dp

AT_SEVEN = {"held": 1, "price": 7}


def ranges(solution, name):
    grouped = solution.to_frame(actions=False).groupby("stage")[name]
    return np.column_stack([grouped.min(), grouped.max()])


def walk(pull=1.0, **kind):
    """x moves by 1 either way, and has no bounds."""
    m = block((None, None), **kind)
    m.w = dp.Noise(outcomes=[-1, 1])
    m.move = pyo.Constraint(expr=m.y == pull * m.x + m.w)
    m.cost = pyo.Objective(expr=m.x**2 if kind else 3 * m.x)
    return m


@pytest.mark.parametrize("bounds", [(6.5, 7.5), (0, None), (None, None)])
def test_a_price_needs_no_bounds(bounds):
    solution = dp.solve(sale(bounds), horizon=10, grid=11, start=AT_SEVEN)
    # On a product of the states, a cell errs by at most a quarter of its area.
    areas = 0.1 * np.ptp(ranges(solution, "price"), axis=1) / 10
    assert solution.value(AT_SEVEN) == approx(7 * mean_growth(10), abs=areas.sum() / 4)
    assert ranges(solution, "price") == approx(7 * np.exp(np.outer(range(10), [-0.00265, 0.00315])))


def test_the_grids_begin_at_the_start_and_still_follow_the_edge():
    solution = dp.solve(car(6).stage, grid=21, start={"x": 44})
    assert ranges(solution, "x")[:, 1] == approx(44 + STEP * np.arange(6))
    lower, upper = solution.bounds({"x": 44})
    assert lower <= cheapest_charge(44, 6) <= upper < math.inf


def test_points_of_ones_own_are_kept_within_the_reach():
    solution = dp.solve(walk(), horizon=3, grid=[-5.0, -0.5, 1.0, 1.5], start={"x": 0})
    assert solution.to_frame(2, actions=False).x.tolist() == [-2, -0.5, 1, 1.5, 2]


def test_an_integer_state_without_bounds_is_exact():
    solution = dp.solve(walk(within=pyo.Integers), horizon=4, start={"x": 2})
    assert solution.bounds({"x": 2}) == approx((4 * 4 + 0 + 1 + 2 + 3,) * 2)


def test_an_endless_reach_is_the_limit_of_the_finite_ones():
    solution = dp.solve(walk(0.8), horizon=math.inf, discount=0.5, grid=3, start={"x": 1})
    assert ranges(solution, "x")[0] == approx([-5, 5], rel=1e-4)
    assert solution.value({"x": 1}) == approx(3 / (1 - 0.4))
    assert solution.marginal({"x": 1})["x"] == approx(3 / (1 - 0.4))


def test_a_reach_without_a_limit_is_refused_by_name():
    with pytest.raises(dp.ModelError, match="no limit was found to 'x' in an endless"):
        dp.solve(walk(), horizon=math.inf, discount=0.5, grid=3, start={"x": 1})
    m = walk()
    m.u = pyo.Var()
    m.move.set_value(m.y == m.x + m.u + m.w)
    with pytest.raises(dp.ModelError, match="no limit was found to 'x' after stage 0"):
        dp.solve(m, horizon=2, grid=3, start={"x": 1})


def test_a_limit_that_only_several_constraints_set():
    m = walk()
    m.u, m.v = pyo.Var(), pyo.Var()
    m.move.set_value(m.y == m.x + m.u - m.v + m.w)
    m.close = pyo.Constraint(expr=(-2, m.u - m.v, 0.5))
    solution = dp.solve(m, horizon=2, grid=3, start={"x": 1})
    assert ranges(solution, "x")[1] == approx([-2, 2.5])
    assert solution.value({"x": 1}) == approx(3 - 3)


def test_slopes_at_the_start_do_not_take_the_grids_edge_for_a_constraint():
    m = walk()
    m.u = pyo.Var(bounds=(None, 0))
    m.move.set_value(m.y == m.x + m.u + m.w)
    m.limit = pyo.Constraint(expr=m.u >= -2)
    solution = dp.solve(m, horizon=3, grid=3, start={"x": 1})
    assert solution.marginal({"x": 1})["x"] == approx(9)
    assert solution.duals({"x": 1})["limit"] == approx(6)


@pytest.mark.parametrize("query", ["value", "policy", "marginal", "bounds", "simulate"])
def test_a_state_beyond_the_reach_is_refused(query):
    solution = dp.solve(walk(), horizon=3, grid=3, start={"x": 0})
    assert solution.value({"x": 0.5}, stage=1) == approx(3)
    with pytest.raises(dp.ModelError, match=r"x=70 is outside the grid of stage 1.*\[-1, 1\]"):
        getattr(solution, query)({"x": 70}, stage=1)


def test_noise_beyond_the_outcomes_is_told():
    solution = dp.solve(shop(), horizon=1, grid=5, start={"stock": 50})
    with pytest.warns(dp.ModelWarning, match="beyond the range of the outcomes"):
        solution.simulate({"stock": 50}, noise={"demand": [45]})


def test_an_infeasible_start_names_the_stage():
    with pytest.raises(dp.InfeasibleError, match=r"start is infeasible.*stage 3 .*'target'"):
        dp.solve(car(3).stage, grid=5, start={"x": 40})


def test_such_a_solution_is_no_terminal_term_for_other_states():
    m = shop()
    tail = dp.solve(m, horizon=1, grid=3, start={"stock": 50})
    with pytest.raises(dp.ModelError, match="terminal Solution covers only"):
        dp.solve(m, horizon=1, grid=3, terminal=tail)


def test_saving_keeps_the_start(tmp_path):
    dp.solve(walk(), horizon=3, grid=3, start={"x": 2}).save(tmp_path / "saved")
    loaded = dp.load(tmp_path / "saved", walk())
    assert (loaded.value({"x": 2}), loaded.marginal({"x": 2})["x"]) == approx((18, 9))
    with pytest.raises(dp.ModelError, match="outside the grid"):
        loaded.value({"x": 3})
    bounded = walk()
    bounded.x.setlb(-100)
    with pytest.raises(dp.ModelError, match="another model"):
        dp.load(tmp_path / "saved", bounded)


def test_a_checkpoint_belongs_to_its_start(tmp_path):
    options = {"horizon": 3, "grid": 3, "checkpoint": tmp_path / "run"}
    dp.solve(walk(), start={"x": 2}, **options)
    again = dp.solve(walk(), start={"x": 2}, **options)
    assert "3 stages from the checkpoint" in " ".join(str(again).split())
    with pytest.raises(dp.ModelError, match=r"another problem.*start"):
        dp.solve(walk(), start={"x": 3}, **options)
