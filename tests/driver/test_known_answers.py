"""Values that were obtained without this package."""

import math

import numpy as np
import problems
import pyomo.environ as pyo
import pytest
from problems import long, needs
from pytest import approx

import pyomo_dp as dp
from models import brazil, dubins, epidemic, linear_convex

SOLVERS = [None, "highs", "piqp", "ipopt", "scip", *map(needs, ("cyipopt", "glpk", "cbc"))]


def test_linear_convex():
    solution = dp.solve(**linear_convex.build(21), workers=1)
    values = [solution.value({"x": x}) for x in ((0, 0), (1, 1), (0.4, -0.6))]
    assert values == approx([0.793079, 8.944851, 3.148337], abs=1e-6)


def epidemic_values(solution):
    return [solution.value({"infected": x}) for x in (0.1, 0.5, 0.9)]


@pytest.fixture(scope="module")
def local_epidemic():
    return dp.solve(**epidemic.build(), actions={"treatment": 1001})


@pytest.fixture(scope="module")
def convex_epidemic():
    return dp.solve(**epidemic.build(), method="convex")


def test_epidemic_by_the_convex_method(convex_epidemic):
    assert epidemic_values(convex_epidemic) == approx([1.159447, 5.240745, 8.823351], abs=1e-5)
    assert "no estimate of the optimum" in " ".join(str(convex_epidemic).split())
    assert convex_epidemic.bounds({"infected": 0.5}) == (-math.inf, math.inf)


def test_epidemic_by_enumeration(local_epidemic):
    assert epidemic_values(local_epidemic) == approx([4.405838, 10.447010, 13.449905], abs=1e-6)


def test_epidemic_by_the_walk_is_no_worse_than_1001_actions(local_epidemic):
    searched = dp.solve(**epidemic.build())
    saving = local_epidemic.to_frame(actions=False).value - searched.to_frame(actions=False).value
    assert saving.between(-1e-10, 1e-6).all()
    assert "by walk" in " ".join(str(searched).split())


def test_epidemic_policy_errors(convex_epidemic, local_epidemic):
    frame = convex_epidemic.evaluate_policy()
    first = frame[frame.stage == 0].policy_value.to_numpy()
    assert first[[10, 50, 90]] == approx([4.7103, 10.4475, 13.4499], abs=1e-3)
    best = local_epidemic.to_frame(actions=False).value
    errors = 100 * (frame.policy_value / best - 1)[frame.infected > 0]
    figures = errors.max(), errors.mean(), np.sqrt((errors**2).mean())
    assert figures == approx((9.85, 0.42, 1.34), abs=0.01)
    bound = convex_epidemic.error_bound()
    assert bound.value == math.inf
    assert bound.policy >= (frame.policy_value - best)[frame.stage == 0].max()


def test_dubins():
    solution = dp.solve(**dubins.build())
    values = [solution.value({"x": 0, "y": -0.5, "heading": k * math.pi / 2}) for k in range(4)]
    assert values == approx([0.00586180, 0.00789301, 0.00250887, 0.00235624], abs=1e-8)


@pytest.mark.long
def test_dubins_table():
    grids = {n: dubins.build(5, n, n)["grid"] for n in (21, 41, 81, 161)}
    arguments = dubins.build(5)
    del arguments["grid"]
    table = dp.convergence(grids=grids, **arguments)
    assert table.mean_error[:3].tolist() == approx([0.0084, 0.0028, 0.0008], abs=5e-5)
    assert table.max_error[:3].tolist() == approx([0.0122, 0.0038, 0.0016], abs=5e-5)


@pytest.mark.parametrize("solver", [None, pytest.param("highs", marks=pytest.mark.long)])
def test_brazil_on_a_grid(brazil_folder, solver):
    arguments = brazil.build(brazil_folder, months=3)
    solution = dp.solve(**brazil.on_a_grid(arguments, 3), solver=solver, workers=1)
    assert solution.value(arguments["start"]) == approx(1_048_684.024, abs=1e-3)


@pytest.mark.long
@pytest.mark.parametrize(
    ("months", "points", "value"), [(3, 5, 802_155.778), (12, 3, 56_710_092.82)]
)
def test_brazil_on_larger_grids(brazil_folder, months, points, value):
    arguments = brazil.build(brazil_folder, months)
    solution = dp.solve(**brazil.on_a_grid(arguments, points))
    assert solution.value(arguments["start"]) == approx(value, rel=1e-9)


@pytest.mark.long
def test_brazil_certified(brazil_folder):
    arguments = brazil.build(brazil_folder, months=3, tolerance=1e-6)
    solution = dp.solve(**arguments)
    lower, upper = solution.bounds(arguments["start"])
    assert upper - lower <= 1e-6 * lower
    assert lower <= 767_743.9
    assert upper >= 767_743.2


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_hydro_thermal(solver):
    solution = dp.solve(problems.hydro_thermal().stage, grid=5, solver=solver)
    assert solution.value({"x": 200}) == approx(8333.333333, abs=1e-4)


@pytest.mark.parametrize("options", [{}, {"method": "local"}, {"solver": "piqp"}])
def test_b_with_a_climate(options):
    solution = dp.solve(problems.with_climate().stage, grid=5, **options)
    assert solution.value({"x": 200}) == approx(8072.916667, abs=1e-5)


@pytest.mark.parametrize("solver", [None, *long("highs")])
def test_c_air_conditioners(solver):
    solution = dp.solve(problems.air_conditioners().stage, solver=solver, workers=1)
    assert solution.value({"x": 0}) == approx(62500, abs=1e-6)
    assert solution.policy({"x": 0}) == {"a": 200, "b": 0}
    assert solution.bounds({"x": 0}) == approx((62500, 62500))


def test_d_stock():
    solution = dp.solve(problems.seasonal_stock().stage, grid=31)
    assert solution.value({"x": 0.5}) == approx(-1.471074918, abs=1e-9)


@pytest.mark.parametrize(("early", "forced", "value"), [(0, 0, 400), (1, 0, 410), (1, 1, 650)])
def test_e_commitment(early, forced, value):
    m = problems.commitment(early)
    if forced:
        m.stage[1].g.fix(0)
    assert dp.solve(m.stage, grid=9).value({"x": 6}) == approx(value, abs=1e-7)


@pytest.mark.long
@pytest.mark.parametrize("options", [{}, {"method": "local"}, {"solver": "piqp"}])
def test_f_endless_hydro(options):
    solution = dp.solve(problems.endless_hydro(), horizon=math.inf, discount=0.9, grid=5, **options)
    assert solution.value({"x": 10}) == approx(119.166667, abs=1e-6)
    lower, upper = solution.bounds({"x": 10})
    assert 100 < lower <= 715 / 6 <= upper


def test_f_certified():
    start = {"x": 10}
    solution = dp.solve(
        problems.endless_hydro(), horizon=math.inf, discount=0.9, tolerance=1e-6, start=start
    )
    assert solution.bounds(start) == approx((119.166667, 119.166667), rel=1e-6)


@pytest.mark.parametrize(
    ("explicit", "options"),
    [
        (True, {}),
        (False, {}),
        (False, {"solver": "scip"}),
        (False, {"actions": {"u": [0, 1, 2, 3]}}),
        pytest.param(False, {"solver": "glpk"}, marks=needs("glpk").marks),
        pytest.param(False, {"solver": "cbc"}, marks=needs("cbc").marks),
    ],
)
def test_g_fixed_ordering_cost(explicit, options):
    solution = dp.solve(problems.fixed_cost(explicit), horizon=3, **options)
    assert [16 * solution.value({"x": x}) for x in range(4)] == approx([67, 129, 194, 227])
    assert [solution.policy({"x": x})["u"] for x in range(4)] == [3, 0, 0, 0]


def test_h_growth_improves_with_the_grid():
    m = problems.block((0.1, 2))
    m.c = pyo.Var(within=pyo.NonNegativeReals, bounds=(0, 2))
    m.w = dp.Noise(outcomes=[-0.1, 0.1])
    m.harvest = pyo.Constraint(expr=m.y == (m.x - m.c) ** 0.4 * pyo.exp(m.w))
    m.utility = pyo.Objective(expr=pyo.log(m.c), sense=pyo.maximize)
    errors = []
    for points in (51, 151, 451):
        solution = dp.solve(m, horizon=math.inf, discount=0.96, grid=points)
        values = [solution.value({"x": x}) for x in (0.1, 1, 2)]
        errors.append(np.abs(np.subtract(values, [-30.766713, -27.028750, -25.903511])).max())
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < 1e-3
    assert solution.policy({"x": 1})["c"] == approx(0.616, abs=3e-3)
