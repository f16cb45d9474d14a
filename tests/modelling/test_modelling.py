"""Pyomo's features mean what they mean in Pyomo."""

import gc
import io
import math
import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from problems import block, hydro_thermal, needs, shop, staged, stock
from pyomo.gdp import Disjunction
from pytest import approx

import pyomo_dp as dp


def value(m, x=5, **options):
    return dp.solve(m, **{"horizon": 1, "grid": 11} | options).value({"x": x})


def printed(m):
    stream = io.StringIO()
    m.pprint(stream)
    return stream.getvalue()


def test_the_model_is_unchanged_and_the_solution_does_not_follow_it():
    m = shop()
    m.fee = pyo.Param(initialize=1, mutable=True)
    m.cost.expr += m.fee
    before = printed(m)
    solution = dp.solve(m, horizon=1, grid=11)
    solution.simulate({"stock": 0}), solution.subproblem({"stock": 0})
    assert printed(m) == before
    m.fee = 100
    # Order 20: 40 + 0.3 * (1 - 50) + 0.7 * -100, and the fee.
    assert solution.value({"stock": 0}) == approx(-43.7)
    assert dp.solve(m.clone(), horizon=1, grid=11).value({"stock": 0}) == approx(55.3)


def test_components_are_plain_vars_and_params():
    m = shop()
    assert (m.stock.ctype, m.sold.ctype, m.demand.ctype) == (pyo.Var, pyo.Var, pyo.Param)
    assert m.next_stock.bounds == (0, 100)
    m.stock.fix(0)
    m.demand = 25
    pyo.SolverFactory("highs").solve(m)
    assert m.order.value == approx(25)


def test_sub_blocks_expressions_fixed_vars_and_deactivation():
    m = block()
    m.plant = pyo.Block(["a", "b"])
    for name, price in (("a", 1), ("b", 3)):
        m.plant[name].power = pyo.Var(bounds=(0, 4))
        m.plant[name].fuel = pyo.Expression(expr=price * m.plant[name].power)
    m.bought, m.spare = pyo.Var(), pyo.Var(bounds=(2, 3))
    m.bought.fix(1)
    m.need = pyo.Constraint(expr=(7, sum(p.power for p in m.plant.values()) + m.bought, 9))
    m.ban = pyo.Constraint(expr=m.plant["a"].power <= 0)
    m.ban.deactivate()
    m.off = pyo.Block()
    m.off.ban = pyo.Constraint(expr=m.plant["b"].power <= 0)
    m.off.deactivate()
    m.alias = pyo.Reference(m.plant[:].power)
    m.cost = pyo.Objective(expr=sum(p.fuel for p in m.plant.values()) + 10 * m.bought)
    solution = dp.solve(m, horizon=1, grid=2)
    assert solution.value({"x": 0}) == approx(20)
    assert solution.policy({"x": 0}) == approx(
        {"bought": 1, "spare": 2, "plant[a].power": 4, "plant[b].power": 2}
    )
    assert solution.simulate({"x": 0})["plant[b].fuel"].item() == approx(6)


def test_noise_and_state_in_bounds_and_coefficients():
    m = block((1, 4))
    m.w = dp.Noise(outcomes=[1, 3], observed=True)
    m.u = pyo.Var(within=pyo.NonNegativeReals, bounds=(m.w - 2, 2 * m.w))
    m.v = pyo.Var()
    m.band = pyo.Constraint(expr=pyo.inequality(-pyo.sqrt(m.x), m.v, m.x))
    m.cost = pyo.Objective(expr=m.w**2 * m.u + pyo.log(m.x) * m.v)
    assert value(m, 4, method="convex") == approx(9 / 2 - 2 * math.log(4))


def test_timing():
    def newsvendor(observed, kind):
        m = block()
        m.w, m.u = dp.Noise(outcomes=[0, 4], probabilities=[0.25, 0.75], observed=observed), kind()
        m.cost = pyo.Objective(expr=abs(m.u - m.w))
        return value(m)

    assert newsvendor(False, pyo.Var) == approx(1)
    assert newsvendor(True, pyo.Var) == approx(0)
    assert newsvendor(False, dp.Recourse) == approx(0)


def test_an_action_must_suit_every_possible_outcome():
    m = block()
    m.w, m.u = dp.Noise(outcomes=[1, 3, 9], probabilities=[0.999, 0.001, 0]), pyo.Var()
    m.cover = pyo.Constraint(expr=m.u >= m.w)
    m.cost = pyo.Objective(expr=m.u)
    with pytest.warns(dp.ModelWarning, match=r"'cover' ties u.*dp\.Recourse"):
        assert value(m) == approx(3)


def test_a_next_state_may_be_free_narrowed_or_fixed():
    m = block()
    assert value(m, terminal=-m.y) == approx(-10)
    m.x.setub(20)
    assert value(m, terminal=-m.x) == approx(-20)
    m.y.setub(7)
    assert value(m, terminal=-m.y) == approx(-7)
    m.y.fix(3)
    assert value(m, terminal=-m.y) == approx(-3)


def test_discount_sense_and_stages_without_an_objective():
    blocks = [block() for _ in range(3)]
    for b in blocks:
        b.stay = pyo.Constraint(expr=b.y == b.x)
    blocks[1].gain = pyo.Objective(expr=blocks[1].x, sense=pyo.maximize)
    solution = dp.solve(blocks, grid=2, discount=0.5, terminal=8 * blocks[2].y)
    assert solution.value({"x": 4}) == approx(0.5 * 4 + 0.125 * 32)
    assert solution.value({"x": 4}, stage=1) == approx(4 + 0.25 * 32)


def test_states_in_another_order_and_with_other_bounds():
    def rule(b, t):
        for name in ("a", "b")[:: 1 if t == 1 else -1]:
            b.add_component(name, dp.State(bounds=(0, 10 / t)))
            b.add_component(f"next_{name}", dp.NextState(b.component(name)))
        b.cost = pyo.Objective(expr=b.b - 2 * b.a)

    with pytest.warns(dp.ModelWarning, match="mentions next_a, next_b"):
        solution = dp.solve(staged(2, rule).stage, grid=3)
    assert solution.value({"a": 0, "b": 0}) == approx(-10)


def test_stages_outlive_their_model():
    stages = hydro_thermal().stage
    gc.collect()
    assert dp.solve(stages, grid=5).value({"x": 200}) == approx(8333.333333)


def test_an_abstract_model():
    m = pyo.AbstractModel()
    m.lakes, m.years = pyo.Set(), pyo.Set()
    m.size, m.rain = pyo.Param(m.lakes), pyo.Param(m.years, m.lakes)
    m.level = dp.State(m.lakes, bounds=lambda m, i: (0, m.size[i]))
    m.after = dp.NextState(m.level)
    m.w = dp.Noise(m.lakes, outcomes=m.rain, observed=True)
    m.fill = pyo.Constraint(m.lakes, rule=lambda m, i: m.after[i] <= m.level[i] + m.w[i])
    m.gain = pyo.Objective(rule=lambda m: m.after["n"] + 10 * m.after["s"], sense=pyo.maximize)
    with pytest.raises(dp.ModelError, match="create_instance"):
        dp.solve(m, horizon=1, grid=2)
    rain = {(1, "n"): 1, (1, "s"): 2, (2, "n"): 3, (2, "s"): 8}
    data = {
        "lakes": {None: ["n", "s"]},
        "years": {None: [1, 2]},
        "size": {"n": 9, "s": 5},
        "rain": rain,
    }
    solution = dp.solve(m.create_instance({None: data}), horizon=1, grid=2)
    assert solution.value({"level": 0}) == approx(2 + 10 * 3.5)
    assert solution.value({"level": [1, 0]}) == solution.value({"level[s]": 0, "level": 1})


def test_a_data_frame_of_outcomes_goes_by_label():
    m = block()
    m.w = dp.Noise(["a", "b"], outcomes=pd.DataFrame({"b": [10, 30], "a": [1, 3]}))
    m.cost = pyo.Objective(expr=m.w["a"] ** 2 + m.w["b"])
    assert value(m) == approx(25)


def test_a_disjunction_once_it_is_transformed():
    m = block()
    m.u = pyo.Var(bounds=(0, 10))
    m.either = Disjunction(expr=[[m.u <= 1], [m.u >= 6]])
    m.cost = pyo.Objective(expr=abs(m.u - m.x))
    with pytest.raises(dp.ModelError, match=r"gdp\.bigm"):
        value(m)
    pyo.TransformationFactory("gdp.bigm").apply_to(m)
    assert value(m, 4, grid=2) == approx(2)


@pytest.mark.parametrize(
    "solver", [None, "highs", "piqp", "ipopt", "scip", needs("glpk"), needs("cbc")]
)
def test_infeasible_nodes_are_normal_and_unbounded_stages_are_reported(solver):
    m = block()
    m.u = pyo.Var(bounds=(0, None))
    m.use = pyo.Constraint(expr=m.y == m.x - 3)
    m.cost = pyo.Objective(expr=m.x - m.u, sense=pyo.maximize)
    solution = dp.solve(m, horizon=2, grid=11, solver=solver)
    assert solution.value({"x": 5.9}) == -math.inf
    assert solution.value({"x": 6}) == approx(9)
    m.cost.expr = m.x + m.u
    with pytest.raises(dp.UnboundedError, match=r"Stage 1 is unbounded at x=\d"):
        dp.solve(m, horizon=2, grid=11, solver=solver)


@pytest.mark.parametrize("cost", [lambda m: m.v**2 - m.u, lambda m: m.v - pyo.log(m.u)])
def test_unbounded_curved_stages(cost):
    m = block()
    m.u, m.v = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, 1))
    m.cost = pyo.Objective(expr=cost(m))
    with pytest.raises(dp.UnboundedError):
        value(m, grid=2)


@pytest.mark.parametrize("solver", [None, needs("cyipopt", pytest.mark.long)])
def test_cake_eating_at_an_empty_plate(solver):
    m = block((0, 1))
    m.c = pyo.Var(bounds=(0, None))
    m.eat = pyo.Constraint(expr=m.y == m.x - m.c)
    m.joy = pyo.Objective(expr=pyo.sqrt(m.c), sense=pyo.maximize)
    solution = dp.solve(m, horizon=2, grid=11, solver=solver)
    assert solution.to_frame().value[0] == approx(0, abs=1e-8)
    assert solution.value({"x": 0.8}) == approx(2 * math.sqrt(0.4), abs=1e-7)
    lower, upper = solution.bounds({"x": 0.33})
    assert lower <= 2 * math.sqrt(0.165) <= upper
    m.joy.expr = pyo.log(m.c)
    solution = dp.solve(m, horizon=2, grid=11, solver=solver)
    assert solution.value({"x": 0}) == -math.inf
    assert -math.inf < solution.value({"x": 0.1}) <= 2 * math.log(0.05)
    assert solution.value({"x": 0.8}) == approx(2 * math.log(0.4), abs=1e-7)


def test_a_coefficient_that_is_undefined_makes_its_node_infeasible():
    m = block((0, 2))
    m.u = pyo.Var(bounds=(1, 2))
    m.cost = pyo.Objective(expr=m.u / m.x)
    solution = dp.solve(m, horizon=1, grid=3, method="convex")
    assert solution.to_frame().value.tolist() == approx([math.inf, 1, 0.5])
    assert "undefined" in str(solution.diagnose({"x": 0}))


@pytest.mark.long
@pytest.mark.parametrize("solver", [None, "highs", "ipopt", pyo.SolverFactory("highs")])
def test_cheap_quadratic_control_is_near_riccati(solver):
    m = block((-2, 2))
    m.u, m.w = pyo.Var(), dp.Noise(outcomes=[-0.1, 0.1])
    m.move = pyo.Constraint(expr=m.y == m.x + m.u + m.w)
    m.cost = pyo.Objective(expr=m.x**2 + 0.5 * m.u**2)
    solution = dp.solve(
        m, horizon=1, grid=lambda t: 201 if t else 21, terminal=m.y**2, solver=solver
    )
    exact = 1 + 1 / 3 + 0.01
    assert exact - 1e-8 <= solution.value({"x": 1}) <= exact + 0.02**2 / 4
    assert solution.policy({"x": 1})["u"] == approx(-2 / 3, abs=0.01)
    assert solution.marginal({"x": 1})["x"] == approx(8 / 3, abs=0.02)


def test_a_narrow_grid_is_reported_only_where_it_restricts():
    m = stock(pyo.ConcreteModel())
    m.move = pyo.Constraint(expr=(-2, m.y - m.x, 2))
    options = {"horizon": 1, "grid": {"x": np.linspace(3, 7, 5)}}
    assert dp.solve(m, terminal=abs(m.y - 5), **options).value({"x": 4}) == approx(0)
    with pytest.warns(dp.ModelWarning, match="edge at 7 restricts the optimum"):
        solution = dp.solve(m, terminal=-m.y, **options)
    assert "narrower" in str(solution)
    solution = dp.solve(m, terminal=abs(m.y - 5), **options)
    with pytest.warns(dp.ModelWarning, match="narrower"):
        assert solution.value({"x": 0}) == math.inf


def test_a_next_states_own_domain_counts_and_a_pickle_keeps_the_link():
    m = pyo.ConcreteModel()
    m.x = dp.State(bounds=(-1.5, 10))
    m.y = dp.NextState(m.x, within=pyo.NonNegativeReals)
    assert value(m, terminal=m.y) == approx(0)
    m = pickle.loads(pickle.dumps(block((-1.5, 10))))
    m.x.setlb(-5.0)
    assert value(m, terminal=m.y) == approx(-5)


@pytest.mark.parametrize("helper", ["piecewise", "hull"])
def test_pyomos_helper_variables_take_the_timing_of_what_they_describe(helper):
    m = block()
    m.w, m.z, m.price = (
        dp.Noise(outcomes=[1, 3]),
        dp.Recourse(bounds=(0, 4)),
        dp.Recourse(bounds=(0, 9)),
    )
    m.meet = pyo.Constraint(expr=m.z >= m.w)
    if helper == "piecewise":
        options = {
            "pw_pts": [0, 2, 4],
            "f_rule": [0, 4, 6],
            "pw_repn": "CC",
            "pw_constr_type": "EQ",
        }
        m.curve = pyo.Piecewise(m.price, m.z, **options)
    else:
        m.tariff = Disjunction(expr=[[m.price >= 1.75 * m.z], [m.price >= 5]])
        pyo.TransformationFactory("gdp.hull").apply_to(m)
    m.cost = pyo.Objective(expr=m.price)
    assert value(m, grid=2) == approx(3.5)


def test_labelled_probabilities_and_paths_go_by_label():
    m = block()
    m.w = dp.Noise(
        outcomes=[0, 10], probabilities=pd.Series([10] * 9 + [0]).value_counts(normalize=True)
    )
    chain = pd.DataFrame([[0.9, 0.1], [0.4, 0.6]], [10, 0], [10, 0])
    m.v = dp.Noise(outcomes=[0, 10], transition=chain)
    m.cost = pyo.Objective(expr=m.w + 100 * m.v)
    solution = dp.solve(m, horizon=2, grid=2)
    assert solution.value({"x": 0, "v": 10}, stage=1) == approx(9 + 900)
    runs = solution.simulate({"x": 0, "v": 10}, noise={"w": pd.Series([7, 3], [1.0, 0.0])})
    assert runs.w.tolist() == [3, 7]


def test_an_expression_called_terminal_is_not_dropped_silently():
    m = block()
    m.terminal = pyo.Expression(expr=m.y + 1)
    with pytest.warns(dp.ModelWarning, match="'terminal' is not used"):
        assert value(m) == 0
    assert value(m, terminal=m.terminal) == approx(1)


def test_many_actions_whose_bounds_bind_at_some_states_only():
    m = block((-4, 4))
    m.u = pyo.Var(range(60), bounds=(-1, 1))
    targets = np.linspace(0, 1, 60)
    m.cost = pyo.Objective(expr=sum((m.u[k] - targets[k] * m.x) ** 2 for k in m.u))
    frame = dp.solve(m, horizon=1, grid=17).to_frame(actions=False)
    expected = (np.maximum(np.abs(np.outer(frame.x, targets)) - 1, 0) ** 2).sum(axis=1)
    assert frame.value.tolist() == approx(expected.tolist(), abs=1e-5)
