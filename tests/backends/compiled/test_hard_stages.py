"""Terms and trees that are hard on the kernel, with answers in closed form."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from problems import block
from pytest import approx

import pyomo_dp as dp


def by_kernel(m, **options):
    solution = dp.solve(m, **{"horizon": 1, "grid": 3, "workers": 1} | options)
    counts = solution._solved.tally.counts
    assert counts["compiled"] and not counts["handed back"]
    return solution


def one_shot(cost, **bounds):
    m = block((0, 1))
    m.stay = pyo.Constraint(expr=m.y == m.x)
    for name, own in bounds.items():
        m.add_component(name, pyo.Var(bounds=own))
    m.cost = pyo.Objective(expr=cost(m))
    return m


@pytest.mark.parametrize(
    ("cost", "least"), [(lambda u: 3 * u - u**3, -2), (lambda u: (-u) ** 1.5 + 1.5 * u, -0.5)]
)
def test_powers_of_a_negative_variable(cost, least):
    solution = by_kernel(one_shot(lambda m: cost(m.u), u=(-2, 0)))
    assert solution.value({"x": 0}) == approx(least, rel=1e-12)
    assert solution.policy({"x": 0})["u"] == approx(-1)


def test_a_factor_whose_power_overflows():
    solution = by_kernel(one_shot(lambda m: (1e-9 * m.u) ** -40 + 4e-8 * m.u, u=(1, 1e10)))
    assert solution.value({"x": 0}) == approx(41)


@pytest.mark.parametrize("penalty", [1, 1e9, 1e14])
def test_a_dear_square_does_not_drown_the_others(penalty):
    m = one_shot(lambda m: penalty * (m.u - m.z) ** 2 + (0.7 * m.u) * m.u - m.u, u=(0, 2), z=(0, 2))
    assert by_kernel(m).value({"x": 0}) == approx(-1 / 2.8, rel=1e-10)


@pytest.mark.parametrize("shift", [0, 2e5, 3e6])
def test_a_product_far_from_zero(shift):
    m = one_shot(lambda m: (m.u - shift - 2.25) * (m.u - shift - 2.75), u=(shift, shift + 10))
    assert by_kernel(m).value({"x": 0}) == approx(-1 / 16, rel=1e-8)


def test_revenue_as_price_times_quantity():
    m = one_shot(lambda m: -m.u * (2 + m.x - m.u - 0.5 * m.z) - m.z * (2 - m.z), u=(0, 9), z=(0, 9))
    [u, z] = np.linalg.solve([[2, 0.5], [0.5, 2]], [3, 2])
    assert by_kernel(m, method="convex").policy({"x": 1}) == approx({"u": u, "z": z})


def test_a_root_at_an_empty_plate():
    m = block((0, 8))
    m.eaten = pyo.Var(bounds=(0, None))
    m.left = pyo.Constraint(expr=m.y == m.x - m.eaten)
    m.joy = pyo.Objective(expr=pyo.sqrt(m.eaten), sense=pyo.maximize)
    solution = by_kernel(m, horizon=2, grid=9)
    assert [solution.value({"x": x}) for x in (0, 2, 8)] == approx([0, 2, 4])


def test_a_regulator_with_two_controls_and_noise():
    m = pyo.ConcreteModel()
    m.x = dp.State([0, 1], bounds=(-2, 2))
    m.y, m.u, m.w = (
        dp.NextState(m.x),
        pyo.Var([0, 1], bounds=(-1, 1)),
        dp.Noise(outcomes=[-0.1, 0.1]),
    )
    x, y, u = (np.array(list(own.values())) for own in (m.x, m.y, m.u))
    after = np.array([[0.85, 0.1], [-0.1, 0.8]]) @ x + np.array([[0.2, 0.05], [0, 0.3]]) @ u
    m.move = pyo.Constraint([0, 1], rule=lambda m, i: y[i] == after[i] + m.w)
    m.cost = pyo.Objective(expr=x @ x + 0.5 * x[0] * x[1] + 0.2 * (u @ u) + 0.1 * u[0] * u[1])
    solution, state = by_kernel(m, horizon=2, grid=21), {"x": [1.3, -0.7]}
    by_solver = dp.solve(m, horizon=2, grid=21, solver="piqp", workers=1)
    assert solution.value(state) == approx(by_solver.value(state), rel=1e-7)


def test_a_continuous_order_with_a_fixed_cost_and_a_dozen_outcomes(use_kernel):
    use_kernel(True)
    demands, m = np.arange(5.0, 41, 3), block((0, 150))
    m.order, m.orders = pyo.Var(bounds=(0, 150)), pyo.Var(within=pyo.Binary)
    m.demand, m.sold = dp.Noise(outcomes=demands), dp.Recourse(bounds=(0, None))
    m.placed = pyo.Constraint(expr=m.order <= 150 * m.orders)
    m.fits = pyo.Constraint(expr=m.x + m.order <= 150)
    m.market = pyo.Constraint(expr=m.sold <= m.demand)
    m.count = pyo.Constraint(expr=m.y == m.x + m.order - m.sold)
    m.cost = pyo.Objective(expr=60 * m.orders + 2 * m.order + 0.3 * m.y + 8 * (m.demand - m.sold))
    # With whole demands and a node at each integer, some optimum is at whole numbers.
    stock, value = np.arange(151), np.zeros(151)
    sold, order = stock[:, None] - stock, stock - stock[:, None]
    for _ in range(7):
        each = [
            np.where((sold >= 0) & (sold <= d), 8 * (d - sold) + 0.3 * stock + value, np.inf)
            for d in demands
        ]
        buying = np.select([order > 0, order == 0], [60 + 2 * order, 0], np.inf)
        value = (buying + np.min(each, axis=2).mean(axis=0)).min(axis=1)
    solution = by_kernel(m, horizon=7, grid=151)
    assert solution.to_frame(0, actions=False).value.to_numpy() == approx(value, rel=1e-9)


def test_programs_that_are_too_hard_go_to_a_solver(monkeypatch, use_kernel):
    from pyomo_dp.backends.compiled import arrays

    use_kernel(True)
    monkeypatch.setattr(arrays, "_MOST_WORK", 0)
    monkeypatch.setattr(arrays, "_DEPTH", 4)
    sizes, m = np.random.default_rng(0).integers(20, 60, 16), block((0, 10))
    m.take = pyo.Var(range(16), within=pyo.Binary)
    load = sizes @ np.array(list(m.take.values()))
    m.stay, m.room = pyo.Constraint(expr=m.y == m.x), pyo.Constraint(expr=load <= 50.5 + m.x)
    m.worth = pyo.Objective(expr=load, sense=pyo.maximize)
    solution = dp.solve(m, horizon=1, grid=11)
    loads = ((np.arange(2**16)[:, None] >> np.arange(16)) & 1) @ sizes
    best = [loads[loads <= 50.5 + x].max() for x in range(11)]
    assert solution._solved.tally.counts["handed back"]
    assert solution.to_frame(actions=False).value.tolist() == approx(best)


def test_a_stage_does_not_inherit_the_edge_of_a_later_ones_cost():
    def stage(b, t):
        b.x = dp.State(bounds=(0, 4))
        b.y = dp.NextState(b.x)
        b.low = pyo.Constraint(expr=b.x >= (1.2 if t else 0))
        b.cost = pyo.Objective(expr=0 * b.y - pyo.log(b.x - poles[t]) if t else 100 * b.y)
        b.move = pyo.Constraint(expr=b.y >= 0)

    poles, m = [None, -1, 1.8, 1.8, 1.8], pyo.ConcreteModel()
    m.stage = pyo.Block(range(len(poles)), rule=stage)
    expected = 120 - math.log(2.2) - 3 * math.log(4 - 1.8)
    assert dp.solve(m.stage, grid=5).value({"x": 2}) == approx(expected)


def test_a_fresh_start_may_walk_across_a_large_hull(use_kernel):
    use_kernel(True)
    m = pyo.ConcreteModel()
    m.x = dp.State([0, 1], bounds=(0, 1))
    m.y = dp.NextState(m.x)
    m.stay = pyo.Constraint([0, 1], rule=lambda m, i: m.y[i] == m.x[i])

    def grid(t):
        return {"x[0]": 1001 if t else 2, "x[1]": 3 if t else 2}

    solution = by_kernel(m, grid=grid, terminal=m.y[0] ** 2 + m.y[1] ** 2)
    assert solution.to_frame(0, actions=False).value.tolist() == approx([0, 1, 1, 2])


@pytest.mark.parametrize("states", [1, 2])
def test_a_climb_that_passes_many_small_actions(use_kernel, states):
    rng, each = np.random.default_rng(states), range(states)
    pushes, prices = rng.uniform(0, 0.02, (states, 150)), rng.uniform(-0.02, 0.02, 150)
    m = pyo.ConcreteModel()
    m.x = dp.State(each, bounds=(-2, 2))
    m.y = dp.NextState(m.x)
    m.u = pyo.Var(range(150), bounds=(-1, 1))
    m.move = pyo.Constraint(
        each, rule=lambda m, i: m.y[i] == m.x[i] + pushes[i] @ list(m.u.values())
    )
    m.cost = pyo.Objective(expr=prices @ list(m.u.values()))
    terminal = sum(y**2 for y in m.y.values())
    arguments = {"horizon": 1, "grid": 41 if states == 1 else 5, "terminal": terminal, "workers": 1}
    expected = dp.solve(m, **arguments, solver="highs").to_frame(actions=False).value
    use_kernel(True)
    solution = dp.solve(m, **arguments)
    assert (
        solution._solved.tally.counts["handed back"]
        == 0
        < solution._solved.tally.counts["compiled"]
    )
    assert solution.to_frame(actions=False).value.tolist() == approx(expected.tolist())
