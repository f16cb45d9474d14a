"""Every kind of term with the solvers that go through Pyomo, against the literal program."""

import pyomo.environ as pyo
import pytest
from oracles import optimum_of
from problems import block, needs
from pytest import approx

import pyomo_dp as dp

NAMES = ["gurobi", "cplex_persistent", "xpress", "scip_direct", "glpk"]
SOLVERS = [needs(name, pytest.mark.long) for name in NAMES]


def lost_sales():
    m = block((0, 6))
    m.u, m.d = pyo.Var(bounds=(0, 4)), dp.Noise(outcomes=[1, 3])
    m.move = pyo.Constraint(expr=m.y == dp.minimum(dp.maximum(m.x + m.u - m.d, 0), 6))
    setup = pyo.Expr_if(m.u > 0, 1.5, 0)
    m.cost = pyo.Objective(expr=setup + m.u + 0.2 * m.y - 4 * dp.minimum(m.x + m.u, m.d))
    return m


def looked_up():
    m = block((0, 6))
    m.u = pyo.Var(within=pyo.Integers, bounds=(0, 3))
    m.price = pyo.Param(range(4), initialize=dict(enumerate([0, 4, 5, 9])))
    m.move = pyo.Constraint(expr=m.y == 0.5 * m.x + m.u)
    m.cost = pyo.Objective(expr=m.price[m.u] - 2 * m.x)
    return m


def ordered_set():
    m = block((0, 6))
    m.u = pyo.Var(range(3), bounds=(0, 1))
    m.one = pyo.SOSConstraint(var=m.u, sos=1)
    m.move = pyo.Constraint(expr=m.y == 0.5 * m.x + m.u[0] + 2 * m.u[1] + 3 * m.u[2])
    m.cost = pyo.Objective(expr=m.u[0] + 1.2 * m.u[1] + 2.5 * m.u[2] - m.x)
    return m


def chances_by_state():
    m = block((0, 6))
    m.u = pyo.Var(bounds=(0, 2))
    m.d = dp.Noise(outcomes=[0, 1], probabilities=[1 - m.x / 8, m.x / 8])
    m.move = pyo.Constraint(expr=m.y == (1 - m.d) * (0.5 * m.x + m.u))
    m.cost = pyo.Objective(expr=0.7 * m.u - m.x)
    return m


def chances_by_action():
    m = block((0, 6))
    m.guard = pyo.Var(within=pyo.Binary)
    m.d = dp.Noise(outcomes=[0, 1], probabilities=[0.5 + 0.4 * m.guard, 0.5 - 0.4 * m.guard])
    m.u = pyo.Var(bounds=(0, 2))
    m.move = pyo.Constraint(expr=m.y == (1 - m.d) * (0.5 * m.x + m.u))
    m.cost = pyo.Objective(expr=m.guard + 0.6 * m.u - m.x)
    return m


@pytest.mark.parametrize(
    "make", [lost_sales, looked_up, ordered_set, chances_by_state, chances_by_action]
)
@pytest.mark.parametrize("solver", SOLVERS)
def test_the_value_is_that_of_the_literal_program(solver, make):
    solution = dp.solve(make(), horizon=2, grid=4, solver=solver, workers=1)
    assert solver in str(solution)
    assert solution.value({"x": 2.5}) == approx(optimum_of(solution.subproblem({"x": 2.5})))
    default = dp.solve(make(), horizon=2, grid=4, method="local", workers=1)
    assert solution.value({"x": 2}) == approx(default.value({"x": 2}))


@pytest.mark.parametrize("is_integer", [False, True])
@pytest.mark.parametrize("solver", SOLVERS[:3])
def test_a_concave_cost_is_solved_globally_or_not_passed_off_as_such(solver, is_integer):
    m = block((0, 1))
    m.u = pyo.Var(range(3), bounds=(-1, 2), within=pyo.Integers if is_integer else pyo.Reals)
    m.stay = pyo.Constraint(expr=m.y == m.x)
    m.cost = pyo.Objective(expr=sum(0.8 * u - u**2 for u in m.u.values()))
    try:
        solution = dp.solve(m, horizon=1, grid=2, solver=solver, workers=1)
    except dp.SolverError as error:
        assert "convex" in str(error)
    else:
        assert solution.value({"x": 0}) == approx(3 * (1.6 - 4))
