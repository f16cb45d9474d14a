"""dp.extensive, against published answers, sums by hand, and the tests' own scenario tree."""

import math
import os
import pickle

import highspy
import pandas as pd
import problems
import pyomo.environ as pyo
import pytest
from oracles import RandomModel, optimum_of
from problems import block, long, needs, shop, staged, stock

import pyomo_dp as dp
from models import brazil

SEEDS = int(os.environ.get("PYOMO_DP_SEEDS", 40))
RISKS = [None, dp.CVaR(0.3), dp.CVaR(0.5, 0.4), dp.CVaR(0)]


def optimum(*arguments, **options):
    return optimum_of(dp.extensive(*arguments, **options))


def is_linear(model):
    rows = model.component_data_objects(pyo.Constraint, active=True)
    bodies = [model.objective.expr, *(row.body for row in rows)]
    return all(body.polynomial_degree() in (0, 1) for body in bodies)


def is_continuous(model):
    return all(variable.is_continuous() for variable in model.component_data_objects(pyo.Var))


@pytest.mark.parametrize(
    ("build", "start", "answer"),
    [
        (problems.hydro_thermal, {"x": 200}, 8333.333333),
        (problems.with_climate, {"x": 200}, 8072.916667),
        (problems.air_conditioners, {"x": 0}, 62500),
        (lambda: problems.commitment(early=False), {"x": 6}, 400),
        (lambda: problems.commitment(early=True), {"x": 6}, 410),
    ],
)
def test_published_answers(build, start, answer):
    m = build()
    assert optimum(m.stage, start) == pytest.approx(answer, rel=1e-9)


def test_a_fixed_action():
    m = problems.commitment(early=True)
    m.stage[1].g.fix(0)
    assert optimum(m.stage, {"x": 6}) == pytest.approx(650)


@pytest.mark.parametrize("explicit", [False, *long(True)])
def test_puterman(explicit):
    m = problems.fixed_cost(explicit)
    found = [optimum(m, {"x": x}, horizon=3) for x in range(4)]
    assert found == pytest.approx([67 / 16, 129 / 16, 194 / 16, 227 / 16])


def from_a_file(model, path):
    model.write(path)
    highs = highspy.Highs()
    highs.silent()
    assert highs.readModel(str(path)) != highspy.HighsStatus.kError
    highs.setOptionValue("dual_feasibility_tolerance", 1e-10)
    highs.run()
    assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return highs.getObjectiveValue()


@pytest.mark.long
def test_a_tree_of_111110_nodes(tmp_path):
    m = problems.seasonal_stock()
    found = from_a_file(dp.extensive(m.stage, {"x": 0.5}), tmp_path / "stock.lp")
    assert found == pytest.approx(-1.471074918, abs=1e-8)


@pytest.mark.long
@pytest.mark.skipif(not os.environ.get("PYOMO_DP_HUGE"), reason="set PYOMO_DP_HUGE; takes minutes")
def test_three_brazilian_months(brazil_folder, tmp_path):
    given = brazil.build(brazil_folder, months=3)
    tree = dp.extensive(given["stages"], given["start"], discount=given["discount"])
    assert 767_743.2 <= from_a_file(tree, tmp_path / "brazil.lp") <= 767_743.9


def check_random_model(seed, curve=None):
    model = RandomModel(seed, curve, markov=seed % 3 > 0, risk=RISKS[seed % 4])
    start = model.start()
    tree = dp.extensive(start=start, **model.arguments())
    assert is_continuous(tree)
    assert is_linear(tree) == (curve is None)
    assert optimum_of(tree) == pytest.approx(model.optimum(start), abs=1e-4 if curve else 1e-7)


@pytest.mark.parametrize("seed", [*range(8), *long(*range(8, SEEDS))])
def test_random_models(seed):
    check_random_model(seed)


@pytest.mark.parametrize("curve", long("quadratic", "smooth"))
def test_random_curved_models(curve):
    check_random_model(1, curve)


@pytest.mark.parametrize("suffix", ["lp", "mps"])
def test_files_have_names_and_the_optimum(tmp_path, suffix):
    m, path = problems.fixed_cost(explicit=False), tmp_path / f"tree.{suffix}"
    assert from_a_file(dp.extensive(m, {"x": 0}, horizon=3), path) == pytest.approx(67 / 16)
    assert "sold" in path.read_text()
    assert "balance" in path.read_text()


def test_a_nonlinear_tree_is_written_to_nl(tmp_path):
    model = RandomModel(1, "smooth")
    dp.extensive(start=model.start(), **model.arguments()).write(tmp_path / "tree.nl")
    assert "\no44" in (tmp_path / "tree.nl").read_text()  # exp


@pytest.mark.parametrize("solver", [needs("glpk"), needs("cbc"), needs("scip_direct")])
def test_other_solvers(solver):
    m = problems.air_conditioners()
    tree = dp.extensive(m.stage, {"x": 0})
    pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(tree))
    assert pyo.value(tree.objective) == pytest.approx(62500)


def test_names_and_indices():
    m = problems.with_climate()
    tree = dp.extensive(m.stage, {"x": 200})
    optimum_of(tree)
    second, third = tree.stage[2], tree.stage[3]
    assert [len(tree.stage[t].parent) for t in (1, 2, 3)] == [3, 18, 108]
    assert sum(third.probability.values()) == pytest.approx(1)
    assert (second.climate[5], second.w[5, "r"], second.w[5, "f"]) == ("dry", 100, 0.75)
    assert second.probability[5] == pytest.approx(1 / 6 * 0.25 / 6)
    for n, parent in third.parent.items():
        assert pyo.value(third.x[parent]) == second.y[parent].value
        assert pyo.value(third.cost[n]) == pytest.approx(150 * third.w[n, "f"] * third.g[n].value)
    [goal] = tree.component_data_objects(pyo.Objective, active=True)
    assert goal is tree.objective
    for copy in (tree.clone(), pickle.loads(pickle.dumps(tree))):
        assert optimum_of(copy) == pytest.approx(8072.916667)


def test_actions_are_shared_by_the_nodes_of_a_branch():
    m = shop()
    m.price = dp.Noise(outcomes=[2, 3], observed=True)
    m.cost.expr += m.price * m.order
    second = dp.extensive(m, {"stock": 0}, horizon=2).stage[1]
    assert (len(second.stock), len(second.order), len(second.sold)) == (6, 12, 36)
    for n, branch in second.branch.items():
        assert branch == 2 * second.parent[n] + (second.price[n] == 3)


def test_the_users_names_win():
    m = block()
    m.parent, m.total = pyo.Var(bounds=(1, 2)), dp.Recourse(bounds=(0, 9))
    m.branch = dp.Noise(outcomes=[1, 3])
    m.plant = pyo.Block(["a"])
    m.plant["a"].power = pyo.Var([(1, "x"), (2, "y")], bounds=(1, 2))
    m.probability = pyo.Constraint(expr=pyo.inequality(m.branch, m.total, 2 * m.branch))
    m.keep = pyo.Constraint(expr=m.y == m.x)
    m.cost = pyo.Objective(expr=m.parent + m.total + sum(m.plant["a"].power.values()))
    tree = dp.extensive(m, {"x": 0}, horizon=1, risk=dp.CVaR(0.5))
    assert optimum_of(tree) == pytest.approx(1 + 3 + 2)
    own = tree.stage[0]
    assert (own.parent[0].value, own.total[1].value, own.branch[1], own.parent_[1]) == (1, 3, 3, 0)
    assert own.plant_a_power[0, 2, "y"].value == 1


def gamble(sense):
    """Each stage loses 0 or 4."""
    m = block()
    m.loss = dp.Noise(outcomes=[0, 4], probabilities=[0.75, 0.25])
    m.keep = pyo.Constraint(expr=m.y == m.x)
    m.cost = pyo.Objective(expr=sense * m.loss, sense=pyo.minimize if sense > 0 else pyo.maximize)
    return m


@pytest.mark.parametrize("sense", [1, -1])
def test_risk_and_discount_by_stage(sense):
    m = gamble(sense)
    risk = {0: dp.CVaR(0.5), 2: dp.CVaR(0, 0.5)}
    found = optimum(
        m, {"x": 3}, horizon=3, risk=risk, discount=[0.5, 0.2, 2], terminal=sense * abs(m.y - 5)
    )
    assert found == pytest.approx(sense * (2 + 0.5 * 1 + 0.1 * 2.5 + 0.2 * 2))


def test_stages_from_a_table():
    m = block((0, 1))
    m.price = pyo.Param(mutable=True, initialize=0)
    m.cost = pyo.Objective(expr=m.price * (m.y - m.x))
    hours = pd.date_range("2030-01-01", periods=4, freq="h")
    tree = dp.extensive(dp.Stages(m, pd.DataFrame({"price": [1, 5, 2, 4]}, hours)), {"x": 0})
    assert optimum_of(tree) == pytest.approx(-6)
    assert [tree.stage[hour].y[0].value for hour in hours] == [1, 0, 1, 0]


def test_a_long_horizon_without_noise():
    m = block((0, None))
    m.count = pyo.Constraint(expr=m.y == m.x + 1)
    m.cost = pyo.Objective(expr=m.x)
    assert optimum(m, {"x": 0}, horizon=100, risk=dp.CVaR(0.1)) == pytest.approx(99 * 100 / 2)


@pytest.mark.parametrize("within", [pyo.Integers, pyo.Reals])
def test_a_periodic_state_on_its_upper_bound_is_at_the_lower(within):
    m = block((0, 24), within=within, periodic=True)
    m.tick = pyo.Constraint(expr=m.y == m.x + 6)
    m.gain = pyo.Objective(expr=m.x, sense=pyo.maximize)
    assert optimum(m, {"x": 12}, horizon=4) == pytest.approx(12 + 18 + 0 + 6)


def test_a_periodic_state_takes_the_short_way_round():
    m = block((0, 360), periodic=True)
    m.turn = pyo.Var(bounds=(-30, 30))
    m.move = pyo.Constraint(expr=m.y == m.x + m.turn)
    m.cost = pyo.Objective(expr=abs(m.turn))
    assert optimum(m, {"x": 340}, horizon=2, terminal=2 * abs(m.y - 30)) == pytest.approx(50)


@pytest.mark.parametrize(("upper", "answer"), [(3, -3), (-1, math.inf)])
def test_the_next_stages_bounds_hold(upper, answer):
    def rule(b, t):
        stock(b, (0, 10) if t == 1 else (-5, upper))
        b.cost = pyo.Objective(expr=-b.y if t == 1 else 0 * b.y)
        b.some = pyo.Constraint(expr=b.y >= (0 if t == 1 else -5))

    m = staged(2, rule)
    assert optimum(m.stage, {"x": 0}) == answer


@pytest.mark.parametrize(("start", "answer"), [(0.3, 0), (0.2, math.inf), (1, math.inf)])
def test_rows_and_costs_without_a_variable(start, answer):
    m = block()
    m.w = dp.Noise(outcomes=[0.1, 0.2, 5], probabilities=[0.5, 0.5, 0])
    m.enough = pyo.Constraint(expr=m.x >= m.w + 0.1)
    m.cost = pyo.Objective(expr=m.y / (1 - m.x))
    assert optimum(m, {"x": start}, horizon=1) == answer


def test_refusals():
    m = shop()
    with pytest.raises(dp.ModelError, match=r"too large: up to stage 11 .* at most 11 stages"):
        dp.extensive(m, {"stock": 0}, horizon=1000)
    with pytest.raises(dp.ModelError, match="endless horizon"):
        dp.extensive(m, {"stock": 0}, horizon=math.inf, discount=0.9)
    with pytest.raises(dp.ModelError, match="no Solution as terminal"):
        dp.extensive(m, {"stock": 0}, horizon=1, terminal=dp.solve(m, horizon=1, grid=2))
    with pytest.raises(dp.ModelError, match="outside its bounds"):
        dp.extensive(m, {"stock": 101}, horizon=1)
    with pytest.raises(dp.ModelError, match="no stage 5"):
        dp.extensive(m, {"stock": 0}, horizon=2, risk={5: dp.CVaR(0.5)})
