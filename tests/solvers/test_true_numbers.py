"""Small models with answers by hand, on which unchecked solvers give wrong numbers."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from problems import block, needs
from pytest import approx

import pyomo_dp as dp

CURVED = [None, "highs", "ipopt"]


def check(solution, state, best, rel=1e-6):
    """The value is the optimum, and the bounds hold that."""
    lower, upper = solution.bounds(state)
    assert solution.value(state) == approx(best, rel=rel, abs=0)
    assert lower - 1e-7 * abs(best) <= best <= upper + 1e-7 * abs(best)
    return lower, upper


def steered(top, limit=5):
    m = block((0, top))
    m.u = pyo.Var(bounds=(0, limit))
    m.move = pyo.Constraint(expr=m.y == m.x + m.u)
    return m


def still(bounds=(0, 2)):
    m = block(bounds)
    m.stay = pyo.Constraint(expr=m.y == m.x)
    return m


@pytest.mark.parametrize(
    "options", [{}, {"solver": "piqp"}, {"solver": "scip"}, {"method": "local"}]
)
@pytest.mark.parametrize("top", [1e7, 1e12])
def test_next_values_far_beyond_those_that_matter(top, options):
    m = steered(top)
    m.cost = pyo.Objective(expr=-4 * m.u)
    solution = dp.solve(m, horizon=1, terminal=m.y**2, grid=[0.0, 1, 2, 3, 4, 5, top], **options)
    assert solution.value({"x": 0}) == approx(-4)
    assert solution.policy({"x": 0})["u"] == approx(2)
    if "solver" not in options:
        check(solution, {"x": 0}, -4)


@pytest.mark.parametrize("by_kernel", [True, False])
def test_next_values_that_grow_exponentially(use_kernel, by_kernel):
    use_kernel(by_kernel)
    m = steered(60)
    m.cost = pyo.Objective(expr=-4 * m.u)
    frame = dp.solve(m, horizon=1, terminal=pyo.exp(m.y), grid=61).to_frame()
    best = [math.e - 4, *np.exp(np.arange(1, 61))]
    assert frame.value.tolist() == approx(best, rel=1e-9)


@pytest.mark.parametrize("solver", CURVED)
@pytest.mark.parametrize("limit", [5, None])
@pytest.mark.parametrize("centre", [5e6, 1e9])
def test_a_square_far_from_zero(centre, limit, solver):
    m = steered(2 * centre)
    m.u.bounds = (limit and -limit, limit)
    m.cost = pyo.Objective(expr=m.u**2 + (m.y - centre) ** 2)
    solution, state = dp.solve(m, horizon=1, grid=3, solver=solver), {"x": centre + 2}
    assert solution.value(state) == approx(2, rel=1e-6)
    assert solution.policy(state)["u"] == approx(-1, abs=1e-6)
    assert solution.bounds(state) == approx((2, 2), rel=1e-5)


@pytest.mark.parametrize("solver", [None, "scip", needs("cyipopt")])
@pytest.mark.parametrize("top", [50, 1e6])
def test_a_steep_constraint_holds(top, solver):
    m = still((1, 2))
    m.a = pyo.Var(bounds=(25, top))
    m.limit = pyo.Constraint(expr=pyo.exp(30 - m.a) <= m.x)
    m.cost = pyo.Objective(expr=m.a)
    solution = dp.solve(m, horizon=1, grid=2, solver=solver)
    assert solution.value({"x": 1}) == approx(30, rel=1e-7)
    assert math.exp(30 - solution.policy({"x": 1})["a"]) <= 1 + 1e-7


def saving(bounds, least, power):
    m = block(bounds)
    m.c = pyo.Var(bounds=(least, None))
    m.eat = pyo.Constraint(expr=m.y == m.x - m.c)
    m.joy = pyo.Objective(expr=m.c**power / power, sense=pyo.maximize)
    return {"stages": m, "terminal": m.y**power / power}


@pytest.mark.parametrize("unit", [1, 1e4])
def test_utilities_that_are_tiny(unit):
    solution = dp.solve(**saving((50 * unit, 1000 * unit), unit, -4), horizon=2, grid=20)
    check(solution, {"x": 600 * unit}, 3 * (200 * unit) ** -4 / -4)
    assert solution.policy({"x": 600 * unit})["c"] == approx(200 * unit, rel=1e-6)


def test_bounds_where_utility_has_a_pole():
    check(dp.solve(**saving((0, 10), 0, -2), horizon=1, grid=11), {"x": 4}, -0.25)


@pytest.mark.parametrize("options", [{"grid": 3}, {"grid": 4}, {"tolerance": 1e-4}])
@pytest.mark.parametrize("unit", [1e-10, 1e8])
def test_a_feasible_state_in_extreme_units(unit, options):
    m, state = block((0, 12 * unit)), {"x": 3.5 * unit}
    m.inflow, m.taken = dp.Noise(outcomes=[3 * unit, 4 * unit], observed=True), pyo.Var()
    m.move = pyo.Constraint(expr=m.y == m.x + m.taken)
    m.must = pyo.Constraint(expr=m.taken >= m.inflow)
    m.cost = pyo.Objective(expr=0.01 * m.taken)
    start = state if "tolerance" in options else None
    check(dp.solve(m, horizon=2, start=start, **options), state, 0.07 * unit)


@pytest.mark.parametrize("solver", [None, "piqp", "ipopt"])
def test_a_small_need_beside_a_wide_bound(solver):
    m = still((0, 1e9))
    m.own, m.bought = pyo.Var(bounds=(0, 1e9)), pyo.Var(bounds=(0, None))
    m.have = pyo.Constraint(expr=m.own <= m.x)
    m.need = pyo.Constraint(expr=m.own + m.bought >= 0.001)
    m.cost = pyo.Objective(expr=m.bought)
    check(dp.solve(m, horizon=1, grid=2, solver=solver), {"x": 0}, 0.001)
    m.bought.setub(0.0009)
    assert dp.solve(m, horizon=1, grid=2, solver=solver).value({"x": 0}) == math.inf


@pytest.mark.parametrize("solver", CURVED)
def test_an_optimum_of_zero(solver):
    m = block((-1, 1))
    m.u = pyo.Var(bounds=(-2, 2))
    m.move = pyo.Constraint(expr=m.y == m.x + m.u)
    m.cost = pyo.Objective(expr=(m.y - 0.5) ** 2)
    lower, upper = dp.solve(m, horizon=3, grid=5, solver=solver).bounds({"x": 0.1})
    assert -1e-12 <= lower <= 0 <= upper <= 1e-12


@pytest.mark.parametrize(
    ("branch", "best"),
    [
        (lambda u: -pyo.log(u), 1 + math.log(2)),
        (lambda u: -2 * pyo.sqrt(u), -0.5),
        (lambda u: -pyo.log(pyo.sqrt(u)), 0.5 + math.log(2)),
    ],
)
def test_a_branch_that_is_not_taken_binds_nothing(branch, best):
    m = still()
    m.u, m.w = pyo.Var(bounds=(-1, 1)), dp.Noise(outcomes=[0, 1], observed=True)
    m.cost = pyo.Objective(expr=pyo.Expr_if(m.w >= 1, branch(m.u), m.u**2) + 2 * m.u)
    solution = dp.solve(m, horizon=1, grid=2)
    check(solution, {"x": 1}, (best - 1) / 2)
    assert solution.policy({"x": 1}, noise={"w": 0})["u"] == approx(-1, abs=1e-6)


def test_a_start_inside_the_domain_of_every_term():
    m = still((0.5, 3))
    m.u = pyo.Var(bounds=(-1, 0.5))
    m.cost = pyo.Objective(expr=pyo.log10(m.u + 3) ** -1 + 0.3 * m.u)
    check(dp.solve(m, horizon=1, grid=3), {"x": 1}, 1 / math.log10(3.5) + 0.15)


def test_the_slope_where_a_domain_binds():
    """u = x is best, at which the power has no slope, so all of it is the domain's dual."""
    m = still((0, 2))
    m.u = pyo.Var(bounds=(0, 3))
    m.cost = pyo.Objective(expr=(m.x - m.u) ** 1.5 - m.u)
    solution = dp.solve(m, horizon=2, grid=3)
    assert solution.marginal({"x": 1})["x"] == approx(-2, abs=1e-4)
    check(solution, {"x": 1.5}, -3)


@pytest.mark.parametrize("solver", [needs("cplex_direct"), needs("gurobi_direct")])
def test_a_missing_dual_is_not_zero(solver):
    m = block((0, 20))
    m.u, m.loss = pyo.Var(bounds=(-1, 1)), pyo.Var(bounds=(0, 1000))
    m.round = pyo.Constraint(expr=m.u**2 + 0.1 * m.x**2 <= m.loss)
    m.move = pyo.Constraint(expr=m.y == m.x + m.u)
    m.cost = pyo.Objective(expr=m.loss + (m.x - 10) ** 2)
    solution = dp.solve(m, horizon=2, grid=5, solver=solver)
    for x in (4, 9, 14):
        u = np.clip((10 - 1.1 * x) / 2.1, -1, 1)
        best = u**2 + sum(0.1 * y**2 + (y - 10) ** 2 for y in (x, x + u))
        lower, upper = solution.bounds({"x": x})
        assert lower - 1e-6 <= best <= upper + 1e-6


@pytest.mark.parametrize("solver", [None, "scip"])
def test_a_huge_big_m_switches_nothing_on(solver):
    m = steered(10, limit=None)
    m.on, m.short = pyo.Var(within=pyo.Binary), pyo.Var(bounds=(0, None))
    m.extra = pyo.Var(bounds=(0, None))
    m.switch = pyo.Constraint(expr=m.u + m.extra <= 1e12 * m.on)
    m.need = pyo.Constraint(expr=m.extra + m.short >= 3)
    m.cost = pyo.Objective(expr=5 * m.on + 2 * m.short + 0.1 * m.extra)
    assert dp.solve(m, horizon=1, grid=3, solver=solver).value({"x": 0}) == approx(5.3)


@pytest.mark.parametrize("total", ["direct", "variable", "risk"])
@pytest.mark.parametrize("options", [{}, {"solver": "piqp"}, {"method": "local"}])
def test_a_penalty_is_not_paid_on_rounding(options, total):
    """From 0.3 the need of 0.1 + 0.2 is just met."""
    m = block((0, 0.6))
    m.short, m.w = dp.Recourse(bounds=(0, None)), dp.Noise(outcomes=[1, 3])
    m.use = pyo.Constraint(expr=m.y == m.x - (0.1 + 0.2) + m.short)
    cost = m.w * (1 + m.y) + 1e12 * m.short
    if total == "variable":
        m.total = dp.Recourse(bounds=(0, None))
        m.adds_up, cost = pyo.Constraint(expr=m.total == cost), m.total
    m.cost = pyo.Objective(expr=cost)
    risk = dp.CVaR(0.5) if total == "risk" else None
    solution = dp.solve(m, horizon=1, grid=[0, 0.3, 0.6], risk=risk, **options)
    price = 3 if risk else 2
    values = solution.to_frame(actions=False).value.tolist()
    assert values == approx([3e11, price, 1.3 * price], rel=1e-6)


def test_a_gap_is_not_closed_by_a_penalty_elsewhere():
    m = block((0, 10))
    m.u, m.short = pyo.Var(bounds=(-1, 1)), pyo.Var(bounds=(0, None))
    m.move = pyo.Constraint(expr=m.y == m.x + m.u)
    m.floor = pyo.Constraint(expr=m.y + m.short >= 3)
    m.cost = pyo.Objective(expr=m.u**2 + 1e12 * m.short)
    start = {"x": 7}
    solution = dp.solve(m, horizon=2, terminal=(m.y - 5.5) ** 2, tolerance=1e-4, start=start)
    assert solution.bounds(start) == approx((0.75, 0.75), rel=1.1e-4)


@pytest.mark.parametrize(
    ("solver", "curve"),
    [
        ("highs", "square"),
        ("piqp", "square"),
        ("ipopt", "exp"),
        ("scip", "square"),
        ("scip", "exp"),
    ],
)
def test_every_solver_finishes_a_program_with_many_weights(solver, curve):
    m = block((0, 1))
    m.u, m.w = pyo.Var(bounds=(0, 1)), dp.Noise(outcomes=np.linspace(1, 2, 10))
    m.move = pyo.Constraint(expr=m.y == m.x + 0.1 * (m.w * (1 - m.x) * m.x - m.x * m.u))
    price = 0.1 * m.u**2 if curve == "square" else 0.02 * pyo.exp(m.u)
    m.cost = pyo.Objective(expr=m.x + price)
    solution = dp.solve(m, horizon=2, grid=11, method="convex", solver=solver)
    # The last stage does nothing and costs x, so the first is a problem in u alone.
    u = 0.25 if curve == "square" else math.log(2.5)
    paid = 0.1 * u**2 if curve == "square" else 0.02 * math.exp(u) + 0.02
    assert solution.value({"x": 0.5}) == approx(1.0375 - 0.05 * u + paid, rel=1e-7)


@pytest.mark.parametrize("unit", [1e-10, 1e10])
def test_enumeration_in_extreme_units(unit):
    m = block((0, 4 * unit))
    m.n = pyo.Var(within=pyo.Integers, bounds=(0, 9))
    m.move = pyo.Constraint(expr=m.y == m.x + 0.1 * unit * m.n)
    m.limit = pyo.Constraint(expr=0.1 * unit * m.n <= 0.3 * unit)
    m.cost = pyo.Objective(expr=-m.n)
    assert dp.solve(m, horizon=2, grid=5).value({"x": 0}) == approx(-6)


def test_enumeration_on_a_node_beside_a_penalty():
    m = block((0, 1))
    m.n = pyo.Var(within=pyo.Integers, bounds=(0, 3))
    m.move = pyo.Constraint(expr=m.y == m.x - 0.1 * m.n)
    m.cost = pyo.Objective(expr=-m.n)
    terminal = pyo.Expr_if(m.y <= 0.35, 1e12, 0)
    assert dp.solve(m, horizon=1, grid=11, terminal=terminal).value({"x": 0.7}) == approx(-3)


@pytest.mark.long
@pytest.mark.parametrize("options", [{}, {"method": "local"}])
def test_a_fixed_point_is_not_judged_by_its_dearest_node(options):
    """Staying at zero costs 2 in each period."""
    m = block((-4, 4))
    m.u = pyo.Var(bounds=(-2, 2))
    m.move = pyo.Constraint(expr=m.y == m.x + m.u)
    m.cost = pyo.Objective(expr=pyo.exp(8 * m.x) + pyo.exp(-8 * m.x))
    solution = dp.solve(m, horizon=math.inf, discount=0.9, grid=5, **options)
    assert solution.value({"x": 0}) == approx(20)


def test_an_endless_optimum_of_zero_meets_its_tolerance():
    m = block((-4, 4))
    m.u = pyo.Var(bounds=(-2, 2))
    m.move = pyo.Constraint(expr=m.y == m.x + m.u)
    m.cost = pyo.Objective(expr=m.u**2 + m.y**2)
    solution = dp.solve(m, horizon=math.inf, discount=0.9, tolerance=1e-6, start={"x": 0})
    assert solution.gap == 0
    assert solution.bounds({"x": 0}) == approx((0, 0), abs=1e-6)


def test_a_shifted_state_in_the_cost_under_risk():
    def value(shift):
        m = block((shift, shift + 10))
        m.u, m.w = pyo.Var(bounds=(0, 4)), dp.Noise(outcomes=[1, 2, 3.5])
        m.sold = dp.Recourse(bounds=(0, None))
        m.demand = pyo.Constraint(expr=m.sold <= m.w)
        m.move = pyo.Constraint(expr=m.y == m.x + m.u - m.sold)
        stock = m.y - shift
        m.cost = pyo.Objective(
            expr=pyo.exp(0.4 * m.u) + 0.3 * stock - pyo.log(1 + stock) + 5 * (m.w - m.sold)
        )
        return dp.solve(m, horizon=1, grid=3, risk=dp.CVaR(0.4, 0.5)).value({"x": shift + 1.25})

    assert value(-1e9) == approx(value(0))


def test_utility_that_falls_by_fifty_orders():
    """Six is eaten in three equal parts."""
    m = block((0, 12))
    m.u = pyo.Var(bounds=(0, 12))
    m.move = pyo.Constraint(expr=m.y == m.x - m.u)
    m.cost = pyo.Objective(expr=pyo.exp(-10 * m.u))
    solution = dp.solve(m, horizon=2, terminal=pyo.exp(-10 * m.y), grid=13)
    check(solution, {"x": 6}, 3 * math.exp(-20))


@pytest.mark.parametrize("solver", [None, "scip"])
@pytest.mark.parametrize("constant", [1e9, -1e15])
def test_a_constant_hides_no_endless_gain(constant, solver):
    m = still()
    m.u = pyo.Var(bounds=(1, None))
    m.cost = pyo.Objective(expr=constant - pyo.log(m.u))
    with pytest.raises(dp.UnboundedError):
        dp.solve(m, horizon=1, grid=2, solver=solver)


def test_a_gain_that_levels_out_is_not_endless():
    m = still()
    m.u = pyo.Var(bounds=(1, None))
    m.cost = pyo.Objective(expr=1e9 + 1 / m.u)
    assert dp.solve(m, horizon=1, grid=2).value({"x": 0}) == approx(1e9, rel=1e-7)


@pytest.mark.parametrize("method", ["convex", "local"])
def test_room_for_rounding_takes_nothing_off_a_penalty_that_is_paid(method):
    shift, missing = 2.0**30, 2.0**-10  # so that no number here is rounded
    m = block((shift, shift + 8))
    m.short = pyo.Var(bounds=(0, None))
    m.move = pyo.Constraint(expr=m.y == m.x + m.short)
    m.floor = pyo.Constraint(expr=m.y >= shift + missing)
    m.cost = pyo.Objective(expr=1e12 * m.short)
    solution = dp.solve(m, horizon=1, grid=3, method=method)
    assert solution.value({"x": shift}) == approx(1e12 * missing, rel=1e-7)
