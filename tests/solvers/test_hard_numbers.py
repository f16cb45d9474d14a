"""Penalties, wide bounds, edges and undefined points, where solvers are easily misled."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from problems import block, shop, staged, stock
from pytest import approx

import pyomo_dp as dp


def dam(penalty, money=1):
    """From 12 no shortfall is ever worth having, so its price changes nothing."""
    m = block((0, 20))
    m.r = dp.Noise(outcomes=[1, 3, 6], observed=True)
    m.h, m.n, m.g = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, 6))
    m.water = pyo.Constraint(expr=m.y <= m.x + m.r - m.h)
    m.power = pyo.Constraint(expr=m.h + m.g + m.n == 8)
    m.cost = pyo.Objective(expr=money * (m.g + 0.1 * m.g**2 + penalty * m.n))
    return m


@pytest.mark.parametrize("penalty", [1e4, 1e7])
def test_a_penalty_that_is_never_paid(penalty):
    start = {"x": 12}
    mild = dp.solve(dam(10), horizon=3, grid=21)
    best = dp.solve(dam(10), horizon=3, tolerance=1e-6, start=start).value(start)
    harsh = dp.solve(dam(penalty), horizon=3, grid=21)
    assert harsh.value(start) == approx(mild.value(start), rel=1e-7)
    for solution in (harsh, dp.solve(dam(penalty), horizon=3, tolerance=1e-3, start=start)):
        lower, upper = solution.bounds(start)
        assert lower <= best <= upper


def test_tiny_costs_are_as_good_as_any():
    tiny, plain = (dp.solve(dam(10, money), horizon=2, grid=5) for money in (1e-12, 1))
    assert tiny.value({"x": 7}) == approx(1e-12 * plain.value({"x": 7}), rel=1e-7, abs=0)


def test_bounds_far_beyond_the_nodes_that_matter():
    m = block((-1e6, 1e6))
    m.u, m.w = pyo.Var(), dp.Noise(outcomes=[-1, 1])
    m.move = pyo.Constraint(expr=m.y == m.x + m.u + m.w)
    m.cost = pyo.Objective(expr=m.u**2 + m.x**2)
    solution = dp.solve(m, horizon=2, terminal=m.y**2, grid=[-1e6, *np.linspace(-3, 3, 25), 1e6])
    # Riccati gives 4.1, and each stage's chords add at most its curvature times (0.25 / 2) ** 2.
    assert 4.1 <= solution.value({"x": 1}) <= 4.1 + (1 + 1.5) / 64


def test_the_gap_closes_against_narrower_bounds_ahead():
    def rule(b, t):
        stock(b, (4, 6) if t == 2 else (0, 10))
        b.cost = pyo.Objective(expr=1 + b.x)

    with pytest.warns(dp.ModelWarning, match="mentions y|is held to"):
        solution = dp.solve(staged(3, rule).stage, tolerance=1e-6, start={"x": 0})
    assert solution.bounds({"x": 0}) == approx((1 + 5 + 5, 1 + 5 + 5))


def test_the_gap_closes_where_the_terminal_term_is_undefined_in_part():
    m = block()
    m.cost = pyo.Objective(expr=2 * m.y)
    solution = dp.solve(m, horizon=1, terminal=-pyo.log(m.y - 4), tolerance=1e-5, start={"x": 0})
    assert solution.bounds({"x": 0}) == approx((9 + math.log(2),) * 2, rel=1e-5)


def test_the_slope_on_the_edge_of_the_feasible_states():
    m = block()
    m.use = pyo.Constraint(expr=m.y == m.x - 3)
    m.u = pyo.Var()
    m.need = pyo.Constraint(expr=m.u >= 1 - m.y)
    m.cost = pyo.Objective(expr=pyo.exp(m.u))
    assert dp.solve(m, horizon=1, grid=11).marginal({"x": 3})["x"] == approx(-math.e, rel=1e-3)


def test_a_rare_outcome_is_met_as_well_as_any():
    m = shop()
    m.del_component(m.market)
    m.rare = dp.Noise(outcomes=[10, 30], probabilities=[1 - 1e-11, 1e-11])
    m.market = pyo.Constraint(expr=m.sold <= m.rare)
    m.cost.expr += m.order**2
    runs = dp.solve(m, horizon=1, grid=3).simulate({"stock": 50}, noise={"rare": [30]}, seed=0)
    assert runs.sold.item() == approx(30)


def test_a_search_that_finds_nothing_asks_a_solver():
    m = block((0, 4))
    m.u = pyo.Var(bounds=(-2.7, 3.1))
    m.move = pyo.Constraint(expr=m.y == m.x + m.u)
    m.cost = pyo.Objective(expr=pyo.cos(m.u))
    target = block((0, 4))
    target.arrive = pyo.Constraint(expr=target.x == 3)
    solution = dp.solve([m, target], grid=5)
    assert solution.to_frame(0).value.tolist() == approx(
        np.cos(3 - np.arange(5)).tolist(), abs=1e-6
    )
    assert solution.policy({"x": 0.5})["u"] == approx(2.5)


@pytest.mark.parametrize("solver", [None, "scip"])
@pytest.mark.parametrize(
    ("cost", "best"),
    [
        (lambda m: pyo.log(m.u + 1), 0),
        (lambda m: m.u**2 / m.u + 2 * m.u**2, 1),
        (lambda m: m.u**2 / m.x, math.inf),
    ],
)
def test_undefined_points_are_infeasible_for_scip_too(solver, cost, best):
    m = block((0, 1), within=pyo.Binary)
    m.u = pyo.Var(within=pyo.Integers, bounds=(-1, 2))
    m.cost = pyo.Objective(expr=cost(m))
    assert dp.solve(m, horizon=1, solver=solver).value({"x": 0}) == approx(best, abs=1e-6)


@pytest.mark.parametrize("solver", [None, "highs"])
def test_the_hours_wrap_at_midnight(solver):
    m = block((0, 24), within=pyo.Integers, periodic=True)
    m.tick = pyo.Constraint(expr=m.y == m.x + 1)
    m.cost = pyo.Objective(expr=-m.x)
    solution = dp.solve(m, horizon=2, solver=solver)
    assert [solution.value({"x": hour}) for hour in (23, 24)] == approx([-23, -1])


@pytest.mark.parametrize("solver", ["scip", "ipopt"])
@pytest.mark.parametrize(("unit", "power"), [(1, 2), (1e-6, 2), (1e5, 4)])
def test_a_row_with_no_slope_at_the_middle_of_the_bounds(solver, unit, power):
    """By symmetry the optimum is at v = 0, and so on the rim at u = -1."""
    m = block()
    m.u, m.v = pyo.Var(bounds=(-2 * unit, 2 * unit)), pyo.Var(bounds=(-2 * unit, 2 * unit))
    m.disc = pyo.Constraint(expr=m.u**power + m.v**power <= unit**power)
    m.stay = pyo.Constraint(expr=m.y == m.x)
    m.cost = pyo.Objective(expr=m.x + pyo.exp((m.u + m.v) / unit) + pyo.exp((m.u - m.v) / unit))
    solution = dp.solve(m, horizon=1, grid=2, solver=solver)
    assert solution.value({"x": 0}) == approx(2 / math.e)
