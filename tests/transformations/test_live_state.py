"""A transformed model follows its fixed States."""

import itertools
import math

import pyomo.environ as pyo
import pytest
from oracles import optimum_of
from problems import block, needs, shop, with_climate
from pytest import approx

import pyomo_dp as dp

CONVEX, LOCAL = (pyo.TransformationFactory(f"dp.{name}") for name in ("convex", "local"))


def awkward():
    """The state is in a row, a coefficient, an abs, a curve and a condition of its own."""
    m = block()
    m.u = pyo.Var(bounds=(-2, 2))
    m.move = pyo.Constraint(expr=m.y == m.x + m.u)
    m.floor = pyo.Constraint(expr=m.x >= 1)
    m.gain = pyo.Objective(
        expr=(m.x - 5) * m.u - 3 * abs(m.x + m.u - 6) + pyo.sqrt(m.x), sense=pyo.maximize
    )
    return m


def by_hand(x, values):
    """The objective bends only at whole next states, which are the nodes."""
    if not 1 <= x <= 10:
        return -math.inf
    return max(
        (x - 5) * (y - x) - 3 * abs(y - 6) + math.sqrt(x) + values[y]
        for y in range(max(x - 2, 0), min(x + 2, 10) + 1)
    )


def solved(solver, program):
    if hasattr(solver, "has_instance"):
        solver.set_instance(program)
    results = solver.solve(program, load_solutions=False)
    if "infeasible" in str(results.solver.termination_condition):
        return -math.inf
    pyo.assert_optimal_termination(results)
    program.solutions.load_from(results)
    return pyo.value(program.dp.objective)


INTERFACES = (
    "highs appsi_highs scip_direct scip_persistent cbc gurobi appsi_gurobi gurobi_persistent "
    "gurobi_persistent_v2 cplex_persistent xpress_persistent"
)


@pytest.mark.parametrize("name", [needs(name) for name in INTERFACES.split()])
@pytest.mark.parametrize("transformation", [CONVEX, LOCAL], ids=["convex", "local"])
def test_fixing_anew_gives_the_new_value(transformation, name):
    values = [-((y - 4) ** 2) / 4 if transformation is CONVEX else 7 * y % 5 for y in range(11)]
    m, solver = awkward(), pyo.SolverFactory(name)
    m.x.fix(2)
    program = transformation.create_using(m, grid=11, values=values)
    for x in (2, 10, 0, 5, 11, 2):
        program.x.fix(x)
        assert solved(solver, program) == approx(by_hand(x, values), abs=1e-6)


@pytest.mark.parametrize(
    "name", [needs(f"{vendor}_persistent") for vendor in ("gurobi", "cplex", "xpress")]
)
def test_update_var_moves_a_state_that_was_free_at_set_instance(name):
    m, solver = shop(), pyo.SolverFactory(name)
    m.stock.fix(0)
    program = CONVEX.create_using(m, grid=21, values=m.stock**2)
    program.stock.unfix()
    solver.set_instance(program)
    for stock in (15, 90, 0):
        program.stock.fix(stock)
        solver.update_var(program.stock)
        pyo.assert_optimal_termination(solver.solve())
        fresh = CONVEX.create_using(m, grid=21, values=m.stock**2, state={"stock": stock})
        assert pyo.value(program.dp.objective) == approx(optimum_of(fresh))


def test_a_block_of_a_model_with_its_markov_outcome_by_name():
    m = with_climate()
    stage = m.stage[3]
    stage.x.fix(200)
    options = {"grid": 3, "values": [[90, 30, 0], [80, 8, 8]]}
    program = CONVEX.create_using(stage, state={"climate": "dry"}, **options)
    for x in (200, 20, 120):
        program.x.fix(x)
        fresh = CONVEX.create_using(stage, state={"x": x, "climate": "dry"}, **options)
        assert optimum_of(program) == approx(optimum_of(fresh))


def test_indexed_integer_and_periodic_states_in_place():
    def model():
        m = pyo.ConcreteModel()
        m.count = dp.State(["a"], bounds=(0, 4), within=pyo.Integers)
        m.angle = dp.State(bounds=(0, 6), periodic=True)
        m.next_count, m.next_angle = dp.NextState(m.count), dp.NextState(m.angle)
        m.u = pyo.Var(within=pyo.Binary)
        m.add = pyo.Constraint(expr=m.next_count["a"] == m.count["a"] + m.u)
        m.turn = pyo.Constraint(expr=m.next_angle == m.angle + 2 * m.u + 1)
        return m

    m = model()
    m.count.fix(0)
    m.angle.fix(0)
    LOCAL.apply_to(m, grid={"angle": 7}, values=(m.angle - 3) ** 2 - m.count["a"])
    for count, angle in itertools.product((0, 4), (0, 2, 5)):
        m.count.fix(count)
        m.angle.fix(angle)
        steps = (0, 1) if count < 4 else (0,)
        best = min(((angle + 2 * u + 1) % 6 - 3) ** 2 - count - u for u in steps)
        assert optimum_of(m) == approx(best)


@pytest.mark.parametrize("name", [needs("scip_direct")])
def test_scip_takes_a_scalar_next_state_and_recourse(name):
    m = block()
    m.u = dp.Recourse(bounds=(-2, 2))
    m.move = pyo.Constraint(expr=m.y == m.x + m.u)
    program = LOCAL.create_using(m, grid=11, values=pyo.sin(m.x), state={"x": 4})
    assert solved(pyo.SolverFactory(name), program) == approx(math.sin(5))
