"""Nodes on the edge of the feasible states, against closed forms."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from charging import STEP, TARGET, car, cheapest_charge, debt, mean_growth, sale
from oracles import optimum_of
from problems import block, shop, staged, stock
from pytest import approx

import pyomo_dp as dp


def feasible_nodes(solution, stage):
    frame = solution.to_frame(stage, actions=False)
    return frame[np.isfinite(frame.value)]


def test_a_car_that_can_be_charged_in_time():
    solution = dp.solve(car().stage, grid=101)
    best = cheapest_charge(15)
    assert best == approx(931.4358, abs=1e-4)
    assert best <= solution.value({"x": 15}) <= 1.002 * best
    assert solution.simulate({"x": 15}).y.iloc[-1] == approx(TARGET)
    edge = TARGET - 48 * STEP
    assert solution.value({"x": edge}) == approx(cheapest_charge(edge))
    assert solution.value({"x": edge - 1e-4}) == math.inf
    assert solution.to_frame(actions=False).groupby("stage").size().max() == 102


def test_a_price_as_a_state():
    solution = dp.solve(sale(), horizon=10, grid=11)
    # The rest is the cells' own error, on a value that is the product of the states.
    assert solution.value({"held": 1, "price": 7}) == approx(7 * mean_growth(10), rel=2e-3)
    prices = feasible_nodes(solution, 0).price
    assert (prices.min(), prices.max()) == approx((6.5 / math.exp(-0.0265), 7.5 / math.exp(0.0315)))


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ({}, {}),
        ({}, {"method": "local"}),
        ({}, {"actions": {"u": 3}}),
        ({}, {"tolerance": 1e-3, "start": {"x": 47}}),
        ({"within": pyo.Binary}, {}),
        ({"within": pyo.Binary}, {"solver": "highs"}),
        ({"extra": lambda u: u**2}, {}),
        ({"extra": lambda u: pyo.cos(3 * u)}, {}),
    ],
)
def test_every_route_follows_the_edge(model, options):
    solution = dp.solve(car(3, **model).stage, grid=6, **options)
    edge = {"x": TARGET - 3 * STEP}
    assert solution.simulate(edge).u.tolist() == approx([1, 1, 1], abs=1e-6)
    assert solution.value({"x": edge["x"] - 1e-3}) == math.inf


def test_a_fixed_final_level_between_the_nodes():
    solution = dp.solve(car(4, exactly=True).stage, grid=4)
    assert feasible_nodes(solution, 1).x.tolist() == approx([TARGET - 4 * STEP, TARGET])
    assert solution.simulate({"x": 46}).y.iloc[-1] == approx(TARGET)


def test_on_and_off_to_a_fixed_level_leaves_single_points():
    solution = dp.solve(car(3, exactly=True, within=pyo.Binary).stage, grid=4)
    assert solution.simulate({"x": TARGET - 2 * STEP}).u.sum() == 2
    with pytest.warns(dp.ModelWarning, match="due to the grid"):
        assert solution.value({"x": TARGET - 1.5 * STEP}) == math.inf
        assert feasible_nodes(solution, 1).x.tolist() == approx(TARGET - STEP * np.arange(4)[::-1])


@pytest.mark.parametrize("solver", [None, "highs"])
def test_a_gap_between_two_feasible_nodes(solver):
    m = block()
    m.on = pyo.Var(within=pyo.Binary)
    m.jump = pyo.Constraint(expr=m.y == m.x + 2.5 * m.on)
    m.window = pyo.Constraint(expr=(4.9, m.y, 5.4))
    solution = dp.solve(m, horizon=1, grid=5, solver=solver)
    nodes = feasible_nodes(solution, 0)
    assert nodes.x.tolist() == approx([2.4, 2.5, 2.9, 4.9, 5, 5.4])


def test_a_policy_that_rides_the_edge_stays_on_it():
    m = car(30, exactly=True)
    for t, b in m.stage.items():
        b.cost.expr = (100 - t) * b.u + b.u**2
    assert dp.solve(m.stage, grid=7).simulate({"x": 25}).y.iloc[-1] == approx(TARGET)


def pair(cost):
    m = pyo.ConcreteModel()
    m.x = dp.State([0, 1], bounds=(0, 1))
    m.y = dp.NextState(m.x)
    m.u = pyo.Var([0, 1], bounds=(-0.1, 0.1))
    m.move = pyo.Constraint([0, 1], rule=lambda m, i: m.y[i] == m.x[i] + m.u[i])
    m.cost = pyo.Objective(expr=cost(m))
    return m


def test_the_vertices_of_a_polytope_are_nodes():
    m = pair(lambda m: m.u[0])
    m.diamond = pyo.ConstraintList()
    for a, b in [(1, 1), (1, -1), (-1, 1), (-1, -1)]:
        m.diamond.add(a * (m.y[0] - 0.5) + b * (m.y[1] - 0.5) <= 0.15)
    nodes = feasible_nodes(dp.solve(m, horizon=1, grid=2), 0).filter(like="x[") - 0.5
    octagon = [
        (a * p, b * q) for a in (-1, 1) for b in (-1, 1) for p, q in [(0.25, 0.1), (0.1, 0.25)]
    ]
    assert sorted(map(tuple, nodes.round(9).to_numpy().tolist())) == sorted(octagon)


def test_the_value_converges_along_a_set_without_an_interior():
    m = pair(lambda m: m.x[0] ** 2)
    m.line = pyo.Constraint(expr=m.x[0] + m.x[1] == 0.93)
    values = [dp.solve(m, horizon=2, grid=n).value({"x": [0.55, 0.38]}) for n in (3, 21)]
    assert values[0] > values[1] == approx(0.55**2 + 0.45**2)


@pytest.mark.long
def test_a_curved_edge_is_followed_closely():
    m = pair(lambda m: m.u[0])
    terminal = -pyo.sqrt(0.01 - (m.y[0] - 0.5) ** 2 - (m.y[1] - 0.5) ** 2)
    solution = dp.solve(m, horizon=1, grid=2, terminal=terminal)
    reach = 0.1 + 0.1 / math.sqrt(2)
    assert solution.value({"x": 0.5 + reach - 1e-3}) < math.inf
    assert solution.value({"x": 0.5 + reach + 1e-3}) == math.inf


def test_each_previous_outcome_has_its_own_edge():
    m = block()
    m.need = dp.Noise(outcomes=[0.3, 1.1], transition=[[1, 0], [0.5, 0.5]])
    m.use = pyo.Constraint(expr=m.y == m.x - m.need)
    solution = dp.solve(m, horizon=3, grid=3)
    assert feasible_nodes(solution, 0).groupby("previous_need").x.min().tolist() == approx(
        [0.9, 3.3]
    )


def test_an_edge_for_each_value_of_an_integer_state():
    m = block()
    m.speed = dp.State(bounds=(1, 3), within=pyo.Integers)
    m.next_speed = dp.NextState(m.speed)
    m.keep = pyo.Constraint(expr=m.next_speed == m.speed)
    m.use = pyo.Constraint(expr=m.y == m.x - 0.37 * m.speed)
    nodes = feasible_nodes(dp.solve(m, horizon=4, grid=3), 0)
    assert nodes.groupby("speed").x.min().tolist() == approx([1.48, 2.96, 4.44])


def test_a_thinned_integer_state():
    m = block((0, 100), within=pyo.Integers)
    m.use = pyo.Constraint(expr=m.y == m.x - 7)
    assert feasible_nodes(dp.solve(m, horizon=3, grid={"x": 3}), 0).x.tolist() == [21, 50, 100]


def test_a_nonlinear_bound_on_one_of_two_states():
    m = pair(lambda m: m.u[0])
    m.move[1] = m.y[1] == 1.1 * m.x[1] ** 2
    solution = dp.solve(m, horizon=3, grid=3, actions={"u[0]": 3, "u[1]": [0.0]})
    edge = 1.1 ** (-7 / 8)
    assert solution.value({"x": [0.5, edge - 1e-7]}) < math.inf


def test_a_control_affine_stage_under_the_convex_method():
    m = block()
    m.u = pyo.Var(bounds=(0.5, 0.9))
    m.shrink = pyo.Constraint(expr=m.y == m.x * m.u)
    m.floor = pyo.Constraint(expr=m.y >= 3)
    solution = dp.solve(m, horizon=3, grid=3, method="convex")
    assert solution.value({"x": 3 / 0.9**3 + 1e-5}) == 0


def drifting():
    m = block()
    m.u = pyo.Var(bounds=(0, 0.3))
    m.move = pyo.Constraint(expr=m.y == m.x + m.u)
    return m


@pytest.mark.parametrize("method", ["convex", "local"])
@pytest.mark.parametrize("function", [pyo.sqrt, pyo.log])
def test_a_terminal_term_that_is_undefined_in_part(function, method):
    m = drifting()
    solution = dp.solve(m, horizon=2, grid=3, terminal=-function(m.y - 6.1), method=method)
    assert solution.value({"x": 5.501}) < math.inf
    assert solution.value({"x": 5.499}) == math.inf


def test_a_terminal_solution_that_is_infeasible_in_part():
    tail = dp.solve(car(2).stage, grid=4)
    m = block((0, 60))
    m.u = pyo.Var(bounds=(0, 1))
    m.move = pyo.Constraint(expr=m.y == m.x + m.u)
    solution = dp.solve(m, horizon=2, grid=3, terminal=tail)
    assert feasible_nodes(solution, 0).x.min() == approx(TARGET - 2 * STEP - 2)


def test_narrower_bounds_in_the_next_stage():
    def rule(b, t):
        stock(b, (6.1, 6.2) if t == 3 else (0, 10))
        b.u = pyo.Var(bounds=(0, 0.3))
        b.move = pyo.Constraint(expr=b.y == b.x + b.u)

    nodes = feasible_nodes(dp.solve(staged(3, rule).stage, grid=3), 1)
    assert nodes.x.tolist() == approx([5.5, 6.2])


@pytest.mark.long
@pytest.mark.parametrize(
    ("within", "options"),
    [(pyo.Reals, {}), (pyo.Reals, {"method": "local"}), (pyo.Integers, {})],
)
def test_the_most_debt_that_can_be_served_for_ever(within, options):
    solution = dp.solve(debt(1.3, within), horizon=math.inf, discount=0.9, grid=4, **options)
    assert solution.value({"x": 2 / 0.3 - 1e-5}) == approx(2 / 0.1, rel=1e-3)
    assert solution.value({"x": 2 / 0.3 + 1e-3}) == math.inf


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:Some states have an infinite value")
def test_the_added_nodes_stay_few_over_a_long_horizon():
    """With the vertices thinned, the four nodes at which the disc touches the square may go.

    Among so many edges the kernel also meets a singular basis, whose answer it must not believe.
    """
    m = pair(lambda m: m.x[0])
    turn = np.array([[math.cos(0.7), -math.sin(0.7)], [math.sin(0.7), math.cos(0.7)]])
    for i in (0, 1):
        m.move[i] = m.y[i] == 0.5 + sum(turn[i, j] * (m.x[j] - 0.5) for j in (0, 1))
    solution = dp.solve(m, horizon=150, grid=3)
    assert solution.to_frame(actions=False).groupby("stage").size().max() < 450
    # Each turn about the centre adds four edges, and just the inscribed disc stays in the square.
    assert solution.value({"x": 0.5 + 0.499 / math.sqrt(2)}) < math.inf


def test_without_an_infeasible_node_none_is_added():
    frame = dp.solve(shop(), horizon=3, grid=6).to_frame(actions=False)
    assert frame.stock.tolist() == 3 * [0, 20, 40, 60, 80, 100]


@pytest.mark.parametrize("method", ["convex", "local"])
def test_every_query_works_with_nodes_on_the_edge(method):
    m = car(3)
    solution, state = dp.solve(m.stage, grid=13, method=method), {"x": 46}
    value, best = solution.value(state), cheapest_charge(46, 3)
    assert optimum_of(solution.subproblem(state)) == approx(value)
    lower, upper = solution.bounds(state)
    assert lower <= best <= upper
    assert solution.marginal(state)["x"] < 0
    assert solution.error_bound().delta == 5
    frame = solution.evaluate_policy()
    assert (np.isfinite(frame.policy_value) == np.isfinite(frame.value)).all()
    assert frame[frame.stage == 1].x.is_monotonic_increasing
    study = dp.convergence(m.stage, [7, 13], method=method)
    assert (study.grid.tolist(), study.disputed.tolist()) == (["7", "13"], [0, 0])
