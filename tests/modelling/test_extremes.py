"""dp.minimum, dp.maximum, clipping, and Expr_if on decisions."""

import math
import os

import numpy as np
import pyomo.environ as pyo
import pytest
from oracles import optimum_of
from pyomo.util.check_units import assert_units_consistent
from pytest import approx

import pyomo_dp as dp

DEMANDS = [1.0, 4.0, 8.0]
MANY = range(2, int(os.environ.get("PYOMO_DP_SEEDS", "10")))
SEEDS = [*range(2), *(pytest.param(seed, marks=pytest.mark.long) for seed in MANY)]


def shop(lowest=0, demands=DEMANDS, **options):
    m = pyo.ConcreteModel()
    m.x = dp.State(bounds=(lowest, 12))
    m.y = dp.NextState(m.x, **options)
    m.u = pyo.Var(within=pyo.NonNegativeReals)
    m.w = dp.Noise(outcomes=demands)
    return m


def lost_sales(form, demands=DEMANDS):
    m = shop(demands=demands, clip=form == "clip")
    left, held = m.x + m.u - m.w, m.y
    if form == "clip":
        m.u.setub(12)
        m.move, held = pyo.Constraint(expr=m.y == left), dp.maximum(m.y, 0)
    elif form == "maximum":
        m.move = pyo.Constraint(expr=m.y == dp.maximum(left, 0))
    else:
        m.move = pyo.Constraint(expr=m.y == m.x + m.u - dp.minimum(m.x + m.u, m.w))
    m.cost = pyo.Objective(expr=2 * m.u + held + 9 * dp.maximum(-left, 0))
    return m


def lost_sales_by_hand(demands, horizon):
    """With whole demands, an order up to a whole level is optimal."""
    left, values = np.subtract.outer(np.arange(13), demands).astype(int), np.zeros(13)
    for _ in range(horizon):
        held = np.maximum(left, 0)
        totals = 2 * np.arange(13) + (held + 9 * (held - left) + values[held]).mean(axis=1)
        values = np.array([totals[x:].min() - 2 * x for x in range(13)])
    return values


def integers_in(model):
    return [own.name for own in model.component_data_objects(pyo.Var) if own.is_integer()]


def test_they_take_numbers_iterables_and_indexed_components():
    m = pyo.ConcreteModel()
    m.v = pyo.Var([1, 2, 3], initialize={1: 5, 2: -2, 3: 7})
    assert (dp.minimum(3, 1.5), dp.maximum([3, 1.5])) == (1.5, 3)
    assert pyo.value(dp.minimum(m.v)) == -2
    assert pyo.value(dp.maximum(2 * m.v[k] for k in m.v)) == 14
    for wrong in (), (m.v, 0), (m.v[1], math.nan), (m.v[1], "none"):
        with pytest.raises(dp.ModelError):
            dp.minimum(*wrong)


def test_units_carry_over():
    pytest.importorskip("pint")
    m, unit = pyo.ConcreteModel(), pyo.units.kWh
    m.x = dp.State(bounds=(0, 4), within=pyo.Integers, units=unit)
    m.y = dp.NextState(m.x)
    m.w = dp.Noise(outcomes=[0, 1], observed=True)
    m.use = pyo.Param([0, 1], initialize={0: 1, 1: 2}, units=unit)
    m.move = pyo.Constraint(expr=m.y == dp.maximum(m.x - m.use[m.w], 0))
    assert_units_consistent(m)
    assert dp.solve(m, horizon=1, terminal=m.y).value({"x": 2}) == approx(0.5)


@pytest.mark.parametrize(
    "options",
    [{"grid": 25}, {"grid": 25, "solver": "highs"}, {"tolerance": 1e-7}, {"method": "cuts"}],
)
@pytest.mark.parametrize("sense", [1, -1])
def test_convex_uses_stay_linear_programs(options, sense):
    def arguments(by_rows):
        m = shop(lowest=-12)
        m.move = pyo.Constraint(expr=m.y == m.x + m.u - m.w)
        arms, limits = [m.y, -9 * m.y, 3 * m.y - 8], [9 - m.x, 6]
        if by_rows:
            m.paid, m.rows = dp.Recourse(), pyo.ConstraintList()
            for row in [m.paid >= arm for arm in arms] + [m.u <= limit for limit in limits]:
                m.rows.add(row)
        else:
            m.paid = pyo.Expression(expr=dp.maximum(arms))
            m.rows = pyo.Constraint(expr=m.u <= dp.minimum(limits))
        m.cost = pyo.Objective(expr=sense * (m.paid + m.u), sense=sense)
        terminal = -sense * (2 * m.y - abs(m.y) if by_rows else dp.minimum(m.y, 3 * m.y))
        return {"stages": m, "horizon": 2, "terminal": terminal, "start": {"x": 3}}

    expected = optimum_of(dp.extensive(**arguments(by_rows=True)))
    tree = dp.extensive(**arguments(by_rows=False))
    assert (integers_in(tree), optimum_of(tree)) == ([], approx(expected))
    given = arguments(by_rows=False)
    if "grid" in options:
        del given["start"]
    solution = dp.solve(**given, **options, workers=1)
    assert solution.method != "local"
    assert solution.value({"x": 3}) == approx(expected)
    assert integers_in(solution.subproblem({"x": 3})) == []


@pytest.mark.parametrize("form", ["clip", "maximum", "minimum"])
def test_lost_sales_are_walked_however_they_are_written(form):
    demands = np.arange(40) % 9 + 0.0
    solution = dp.solve(lost_sales(form, demands), horizon=3, grid=13, workers=1)
    assert "walk, compiled" in solution.summary()
    values = [solution.value({"x": x}) for x in range(13)]
    assert values == approx(lost_sales_by_hand(demands, 3))
    run = solution.simulate({"x": 3}, runs=5, seed=0)
    assert run.y.tolist() == approx(np.maximum(run.x + run.u - run.w, 0))


@pytest.mark.parametrize("form", ["clip", "maximum", "minimum"])
def test_lost_sales_have_exact_programs_for_solvers(form):
    m, start = lost_sales(form), {"x": 3}
    solution = dp.solve(m, horizon=2, grid=13, workers=1)
    models = solution.subproblem(start), dp.extensive(m, start, horizon=2)
    assert [*map(optimum_of, models)] == approx([lost_sales_by_hand(DEMANDS, 2)[3]] * 2)
    local = pyo.TransformationFactory("dp.local").create_using(m, state=start, grid=2, values=0)
    assert optimum_of(local) == approx(lost_sales_by_hand(DEMANDS, 1)[3])


@pytest.mark.parametrize("seed", SEEDS)
def test_a_walk_through_kinks_agrees_with_the_literal_program(seed):
    rng = np.random.default_rng(seed)
    m = pyo.ConcreteModel()
    m.x = dp.State([0, 1], bounds=(0, 2))
    m.y = dp.NextState(m.x, clip=True)
    m.u = pyo.Var(bounds=(-2, 2))
    m.w = dp.Noise(outcomes=[-0.5, 0.7], transition=rng.dirichlet([2, 2], 2))

    def affine():
        return sum(rng.normal() * own for own in (m.x[0], m.x[1], m.u, m.w, 1))

    m.first = pyo.Constraint(expr=m.y[0] == m.x[0] + dp.minimum(affine(), affine()))
    m.second = pyo.Constraint(expr=m.y[1] == 1 + affine())
    m.cost = pyo.Objective(expr=dp.maximum(dp.minimum(affine(), affine()), affine()) + m.y[0])
    solution = dp.solve(m, horizon=2, grid=3, workers=1)
    assert "walk, compiled" in solution.summary()
    state = {"x": list(rng.uniform(0, 2, 2)), "w": 0.7}
    assert solution.value(state) == approx(optimum_of(solution.subproblem(state)), abs=1e-6)


@pytest.mark.parametrize(
    ("unit", "shift", "penalty"), [(1e-10, 0, 1e3), (1e10, 0, 1e3), (1, 1e9, 1e3), (1, 0, 1e12)]
)
def test_clipping_holds_in_any_units(unit, shift, penalty):
    m = pyo.ConcreteModel()
    m.x = dp.State(bounds=(shift, shift + 12 * unit))
    m.y = dp.NextState(m.x, clip=True)
    m.u, m.w = pyo.Var(bounds=(0, 12 * unit)), dp.Noise(outcomes=unit * np.array(DEMANDS))
    m.move = pyo.Constraint(expr=m.y == m.x + m.u - m.w)
    left, beyond = (m.y - shift) / unit, dp.minimum(m.u / unit - 8, 1)
    cost = 2 * m.u / unit + dp.maximum(left, -9 * left) + penalty * dp.maximum(beyond, 0)
    m.cost = pyo.Objective(expr=cost)
    value = dp.solve(m, horizon=2, grid=13, workers=1).value({"x": shift + 3 * unit})
    assert value == approx(lost_sales_by_hand(DEMANDS, 2)[3])


def test_a_terminal_solution_must_allow_what_is_clipped_to():
    def rising(room, **options):
        m = pyo.ConcreteModel()
        m.x = dp.State(bounds=(0, room))
        m.y = dp.NextState(m.x, clip=True, **options)
        m.rise = pyo.Constraint(expr=m.y == m.x + 3)
        m.cost = pyo.Objective(expr=m.x)
        return m

    later = dp.solve(rising(5), horizon=1, grid=11)
    with pytest.raises(dp.ModelError, match=r"NextState bounds=\(0, 5\)"):
        dp.solve(rising(10), horizon=1, grid=11, terminal=later)
    solution = dp.solve(rising(10, bounds=(0, 5)), horizon=1, grid=11, terminal=later)
    assert solution.value({"x": 4}) == approx(4 + 5)


@pytest.mark.filterwarnings("ignore:.*is held to")
def test_each_stage_is_clipped_to_its_own_bounds_where_only_some_are_finite():
    m = pyo.ConcreteModel()
    m.lower, m.upper = (pyo.Param(mutable=True, initialize=end) for end in (0, 9))
    m.x = dp.State(bounds=(m.lower, m.upper))
    m.y = dp.NextState(m.x, clip=True)
    m.fall = pyo.Constraint(expr=m.y == m.x - 10)
    m.cost = pyo.Objective(expr=m.x)
    stages = dp.Stages(m, {"lower": [3, 2, 1, 1], "upper": [math.inf] * 3 + [9]})
    solution = dp.solve(stages, grid=11, start={"x": 4})
    assert solution.value({"x": 4}) == approx(4 + 3 + 2 + 1)


@pytest.mark.parametrize("solver", [None, "highs"])
def test_a_next_state_is_clipped_to_the_next_stages_bounds(solver):
    m = pyo.ConcreteModel()
    m.room, m.price = (pyo.Param(mutable=True, initialize=5) for _ in range(2))
    m.x = dp.State(bounds=(0, m.room), within=pyo.Integers)
    m.y = dp.NextState(m.x, clip=True, bounds=(0, 9))
    m.u, m.w = pyo.Var(bounds=(0, 3), within=pyo.Integers), dp.Noise(outcomes=[0, 4])
    m.move = pyo.Constraint(expr=m.y == m.x - m.u + m.w)
    m.stored = pyo.Constraint(expr=m.u <= m.x)
    m.gain = pyo.Objective(expr=m.price * m.u, sense=pyo.maximize)
    rooms, prices, values = [5, 2, 6, 3], [1, 2, 1.5, 7], np.zeros(10)
    for room, price in zip(rooms[::-1], prices[::-1], strict=True):
        ahead = [np.take(values, [x, x + 4], mode="clip").mean() for x in range(room + 1)]
        values = [
            max(price * u + ahead[x - u] for u in range(min(x, 3) + 1)) for x in range(room + 1)
        ]
    stages = dp.Stages(m, {"room": rooms, "price": prices})
    assert dp.solve(stages, solver=solver, workers=1).value({"x": 3}) == approx(values[3])
    assert optimum_of(dp.extensive(stages, {"x": 3})) == approx(values[3])


@pytest.mark.long
def test_lost_sales_under_risk_are_searched_to_the_optimum():
    m = lost_sales("clip", np.linspace(0, 9, 16))
    solution = dp.solve(m, horizon=2, grid=5, risk=dp.CVaR(0.3), workers=1)
    assert "search, compiled" in solution.summary()
    assert solution.value({"x": 3}) == approx(optimum_of(solution.subproblem({"x": 3})))


def test_a_variable_that_binaries_need_bounded_is_named():
    m = lost_sales("clip")
    m.u.setub(None)
    with pytest.raises(dp.ModelError, match=r"clipping 'y'.*Give 'u' finite bounds"):
        dp.solve(m, horizon=1, grid=3)


@pytest.mark.parametrize("solver", [None, "highs"])
@pytest.mark.parametrize("sense", [1, -1])
def test_a_fixed_cost_is_paid_only_for_an_order(solver, sense):
    m = shop(demands=[3.0])
    m.move = pyo.Constraint(expr=m.y == m.x + m.u - m.w)
    m.cost = pyo.Objective(expr=sense * (pyo.Expr_if(m.u > 0, 10, 0) + m.y), sense=sense)
    solution = dp.solve(m, horizon=2, grid=5, solver=solver, workers=1)
    assert solution.value({"x": 0}) == approx(sense * 13)
    run = solution.simulate({"x": 0}, runs=1)
    assert (run.u.tolist(), run.cost.tolist()) == (approx([6, 0]), approx([13 * sense, 0]))


def test_a_jump_that_leaves_no_optimum_is_refused_to_a_solver():
    m = shop(demands=[0.0])
    m.move = pyo.Constraint(expr=m.y == m.x + m.u)
    m.cost = pyo.Objective(expr=pyo.Expr_if(m.u <= 1, 10, 0) + m.u)
    with pytest.raises(dp.ModelError, match="an optimum need not exist"):
        dp.solve(m, horizon=1, grid=3, solver="highs")
