"""Params that are looked up by a State, an action or a Noise."""

import math
import subprocess
import sys

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from oracles import optimum_of
from pytest import approx

import pyomo_dp as dp

SOLVERS = pytest.mark.parametrize("solver", [None, "highs"])


def counter(upper=3):
    m = pyo.ConcreteModel()
    m.s = dp.State(bounds=(0, upper), within=pyo.Integers)
    m.n = dp.NextState(m.s)
    m.a = pyo.Var(bounds=(0, 2), within=pyo.Integers)
    return m


def param(table, **options):
    entries = table if isinstance(table, dict) else dict(np.ndenumerate(table))
    entries = {
        key[0] if np.size(key) == 1 == np.ndim(key) else key: v for key, v in entries.items()
    }
    return pyo.Param(list(entries), initialize=entries, **options)


def values(solution, count=4):
    return [solution.value({"s": s}) for s in range(count)]


@SOLVERS
@pytest.mark.parametrize("observed", [False, True])
def test_an_mdp_in_tables_agrees_with_numpy(solver, observed, tmp_path):
    rng = np.random.default_rng(observed)
    after, gains, last = rng.integers(0, 4, (4, 3, 2)), rng.random((4, 3)), rng.random(4)
    m = counter()
    m.w = dp.Noise(outcomes=[0, 1], probabilities=[0.3, 0.7], observed=observed)
    m.after, m.gains, m.last = param(after), param(gains, mutable=True), param(last)
    m.move = pyo.Constraint(expr=m.n == m.after[m.s, m.a, m.w])
    m.gain = pyo.Objective(expr=m.gains[m.s, m.a], sense=pyo.maximize)
    expected = last
    for _ in range(2):
        totals = gains[..., None] + expected[after]
        expected = (
            totals.max(axis=1) @ [0.3, 0.7] if observed else (totals @ [0.3, 0.7]).max(axis=1)
        )
    solution = dp.solve(m, horizon=2, terminal=m.last[m.n], solver=solver, workers=1)
    solution.save(tmp_path / "saved.npz")
    assert values(solution) == approx(expected)
    assert values(dp.load(tmp_path / "saved.npz", m)) == approx(expected)
    tree = dp.extensive(m, {"s": 1}, horizon=2, terminal=m.last[m.n])
    assert optimum_of(tree) == approx(expected[1])
    m.gains[1, 1] = 9
    with pytest.raises(dp.ModelError):
        dp.load(tmp_path / "saved.npz", m)


def test_a_lookup_by_noise_leaves_a_model_convex():
    m = pyo.ConcreteModel()
    m.x = dp.State(bounds=(0, 2))
    m.y = dp.NextState(m.x)
    m.sky = dp.Noise(outcomes=["dry", "wet"], observed=True)
    m.price = param({"dry": 4, "wet": 1})
    m.cost = pyo.Objective(expr=m.price[m.sky] * dp.maximum(1 + m.y - m.x, 0))
    solution = dp.solve(m, horizon=1, grid=3)
    assert (solution.method, solution.value({"x": 0.5})) == ("convex", approx(1.25))


def test_entries_follow_the_data_of_each_stage():
    m = counter()
    m.price, m.shift = param([1.0, 2, 3], mutable=True), pyo.Param(mutable=True, initialize=0)
    m.rent = param(np.arange(6.0) ** 2)
    m.move = pyo.Constraint(expr=m.n == m.s)
    m.cost = pyo.Objective(expr=m.price[m.a] + m.rent[m.s + m.shift])
    stages = dp.Stages(m, {"price[1]": [2, -1, 0.5], "shift": [0, 1, 2]})
    expected = [0.5 + s**2 + (s + 1) ** 2 + (s + 2) ** 2 for s in range(4)]
    assert values(dp.solve(stages, workers=1)) == approx(expected)
    with pytest.raises(dp.ModelError, match=r"rent\[6\] has no finite value, and stage 2 "):
        dp.solve(dp.Stages(m, {"shift": [0, 1, 3]}), workers=1)


def triangle(without=()):
    """Only what is in stock can be sold, and the table has only those pairs."""
    m = counter()
    pairs = [(s, a) for s in range(4) for a in range(min(s, 2) + 1) if (s, a) not in without]
    m.gains = param({(s, a): math.sqrt(a) + s for s, a in pairs})
    m.move = pyo.Constraint(expr=m.n == m.s - m.a)
    m.gain = pyo.Objective(expr=m.gains[m.s, m.a], sense=pyo.maximize)
    return m


@SOLVERS
def test_entries_are_needed_only_where_feasible(solver):
    solution = dp.solve(triangle(), horizon=1, solver=solver, workers=1)
    assert values(solution) == approx([0, 2, 2 + 2**0.5, 3 + 2**0.5])
    with pytest.raises(dp.ModelError, match=r"gains\[2,1\] has no finite value.* s=2, a=1"):
        dp.solve(triangle(without=[(2, 1)]), horizon=1, solver=solver, workers=1)


def test_the_tree_needs_the_entries_that_its_start_can_reach():
    m = triangle(without=[(2, 1)])
    assert optimum_of(dp.extensive(m, {"s": 1}, horizon=2)) == approx(3)
    with pytest.raises(dp.ModelError, match=r"gains\[2,1\] has no finite value"):
        dp.extensive(m, {"s": 3}, horizon=2)


@SOLVERS
def test_a_branch_that_is_not_taken_needs_no_entry(solver):
    m = counter()
    m.fee = param({1: 5, 2: -7})
    m.move = pyo.Constraint(expr=m.n == m.s - m.a)
    m.cost = pyo.Objective(expr=pyo.Expr_if(m.a >= 1, m.fee[m.a], 1))
    assert values(dp.solve(m, horizon=1, solver=solver, workers=1)) == approx([1, 1, -7, -7])


def test_an_impossible_outcome_needs_no_entry():
    m = counter()
    m.w = dp.Noise(outcomes=[0, 1], probabilities=[1 - m.s / 3, m.s / 3])
    m.fee = param(np.arange(4.0))
    m.move = pyo.Constraint(expr=m.n == m.s)
    m.cost = pyo.Objective(expr=m.fee[m.s - m.w] + m.a)
    assert values(dp.solve(m, horizon=1, workers=1)) == approx(np.arange(4) * 2 / 3)
    m.cost.expr = m.fee[m.s + m.w] + m.a
    with pytest.raises(dp.ModelError, match=r"fee\[4\] has no finite value"):
        dp.solve(m, horizon=1, workers=1)


@pytest.mark.parametrize("gap", [None, math.inf, math.nan])
def test_a_key_that_a_constraint_misses_is_named(gap):
    m = counter()
    m.w = dp.Noise(outcomes=[0, 1])
    m.step = param({0: 1, 1: 2, 2: 3} | ({} if gap is None else {3: gap}))
    m.move = pyo.Constraint(expr=m.n == m.step[m.a + m.w])
    with pytest.raises(dp.ModelError, match=r"step\[3\] has no finite value.* a=2, .*w=1"):
        dp.solve(m, horizon=2, workers=1)


@SOLVERS
def test_a_missing_key_is_named_beside_continuous_decisions(solver):
    m = counter()
    m.u, m.size = pyo.Var([0, 1], bounds=(0, 2)), param({0: 0, 2: 2.5})
    m.room = pyo.Constraint(expr=m.u[0] + m.u[1] <= m.size[m.a])
    m.move = pyo.Constraint(expr=m.n == m.s)
    with pytest.raises(dp.ModelError, match=r"size\[1\] has no finite value"):
        dp.solve(m, horizon=1, solver=solver, workers=1)


def test_a_missing_key_is_named_at_a_state_that_the_grid_leaves_out():
    with pytest.raises(dp.ModelError, match=r"gains\[2,1\] has no finite value"):
        dp.solve(triangle(without=[(2, 1)]), horizon=1, grid={"s": 2})


def toll(index, fees, sense=pyo.minimize):
    """The level falls by a half in each stage. To pay its fee is cheaper than not to."""
    m = pyo.ConcreteModel()
    m.x = dp.State(bounds=(0, 4))
    m.y = dp.NextState(m.x, clip=True)
    m.pay, m.w = pyo.Var(within=pyo.Binary), dp.Noise(outcomes=[0, 0.125])
    m.fee = param(dict.fromkeys(fees, 1))
    m.move = pyo.Constraint(expr=m.y == m.x - 0.5)
    cost = pyo.Expr_if(m.pay == 1, m.fee[index(m)], 10)
    m.cost = pyo.Objective(expr=int(sense) * cost, sense=sense)
    return m


def test_a_key_that_is_missed_between_the_nodes_is_named():
    with pytest.raises(dp.ModelError, match=r"fee\[3\] has no finite value.* x=3, pay=1"):
        dp.solve(toll(lambda m: pyo.floor(m.x), [0, 1, 2, 4]), horizon=2, grid=3)
    sparse = toll(lambda m: 2 * pyo.floor(m.x), [0, 2, 4, 6, 8])
    assert dp.solve(sparse, horizon=2, grid=3).value({"x": 3.5}) == approx(2)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_a_key_that_only_a_query_misses_is_named(sense, tmp_path):
    m = toll(lambda m: pyo.floor(m.x + m.w), [0, 1, 2, 4], sense)
    dp.solve(m, horizon=2, grid=3).save(tmp_path / "saved.npz")
    solution = dp.load(tmp_path / "saved.npz", m)
    assert solution.value({"x": 2.5}) == approx(2 * int(sense))
    for query in (
        lambda: solution.value({"x": 3.5}),
        lambda: solution.policy({"x": 3.5}),
        lambda: solution.policy(pd.DataFrame({"x": [1, 3.5]})),
        lambda: solution.marginal({"x": 1.5}),
        lambda: solution.simulate({"x": 4}),
        lambda: dp.solve(m, horizon=1, grid={"x": [0, 4]}, terminal=solution).value({"x": 3.5}),
    ):
        with pytest.raises(dp.ModelError, match=r"fee\[3\] has no finite value"):
            query()


@pytest.mark.parametrize("mutable", [False, True])
def test_a_fixed_var_is_an_index_too(mutable):
    m = counter()
    m.fee, m.rent = param([3.0, 5], mutable=mutable), param(np.eye(2), mutable=mutable)
    m.cost = pyo.Objective(expr=m.fee[m.a] + m.rent[m.a, 1])
    m.a.fix(1)
    assert values(dp.solve(m, horizon=1)) == approx([6] * 4)
    m.a.fix(2)
    with pytest.raises(dp.ModelError, match=r"there is no fee\[2\]"):
        dp.solve(m, horizon=1)


def test_a_var_is_looked_up_by_a_noise_or_a_state(caplog):
    m = counter(upper=1)
    m.w = dp.Noise(outcomes=[0, 1], probabilities=[0.25, 0.75])
    m.v = pyo.Var([0, 1], bounds=lambda _, k: (1 + 4 * k, 9))
    m.cost = pyo.Objective(expr=m.v[m.w] + m.v[m.s])
    assert values(dp.solve(m, horizon=1), 2) == approx([4 + 1, 4 + 5])
    assert not caplog.records


@pytest.mark.parametrize("index", [lambda m: m.s, lambda m: m.w, lambda m: 3 - m.s])
def test_other_components_are_refused_with_a_way_out(index):
    m = counter()
    m.w, m.part = dp.Noise(outcomes=[2]), pyo.Block(range(4))
    m.wear = pyo.Expression(range(4), rule=lambda m, k: k * (1 + m.a))
    for component in (m.wear, m.part):
        with pytest.raises(dp.ModelError, match=rf"'{component.name}' cannot be .*pyo.Expr_if"):
            component[index(m)]
    m.cost = pyo.Objective(expr=sum(pyo.Expr_if(index(m) == k, m.wear[k], 0) for k in m.wear))
    m.s.value = 1
    assert dp.solve(m, horizon=1).value({"s": 1}) == approx(pyo.value(index(m)))


def test_a_key_that_the_terminal_term_misses_is_named_if_it_can_be_reached():
    m = counter()
    m.worth = param([3.0, 2, 1])
    m.move = pyo.Constraint(expr=m.n == m.a)
    assert values(dp.solve(m, horizon=1, terminal=m.worth[m.n])) == approx([1] * 4)
    m.move.set_value(m.n == m.a + 1)
    with pytest.raises(dp.ModelError, match=r"worth\[3\] has no finite value"):
        dp.solve(m, horizon=1, terminal=m.worth[m.n])


@pytest.mark.parametrize("options", [{"grid": 3}, {"method": "cuts", "start": {"x": 0}}])
def test_an_outcome_without_an_entry_is_named(options):
    m = pyo.ConcreteModel()
    m.x = dp.State(bounds=(0, 2))
    m.y = dp.NextState(m.x)
    m.w, m.price = dp.Noise(outcomes=[0.5, 1.5]), param({0.5: 4, 1: 1})
    m.cost = pyo.Objective(expr=m.price[m.w] * m.y)
    with pytest.raises(dp.ModelError, match=r"price\[1.5\] has no finite value"):
        dp.solve(m, horizon=2, **options)


def test_a_continuous_index_is_refused_unless_it_is_rounded_or_listed():
    m = counter()
    m.u, m.fee = pyo.Var(bounds=(0, 2)), param([3.0, 1, 2])
    m.move = pyo.Constraint(expr=m.n == m.s)
    m.cost = pyo.Objective(expr=m.fee[m.u])
    with pytest.raises(dp.ModelError, match="'u' is continuous"):
        dp.solve(m, horizon=1)
    assert values(dp.solve(m, horizon=1, actions={"u": [0.0, 2.0]})) == approx([2] * 4)


@pytest.mark.long
def test_a_noise_may_index_a_param_before_any_state_is_made():
    code = (
        "import pyomo.environ as pyo, pyomo_dp as dp\n"
        "m = pyo.ConcreteModel()\n"
        "m.w = dp.Noise(outcomes=[1, 0])\n"
        "m.price = pyo.Param([0, 1], initialize={0: 3, 1: 7})\n"
        "print(pyo.value(m.price[m.w]))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "7\n"
