"""dp.convex and dp.local, and their exports as other libraries read them."""

import gc

import highspy
import numpy as np
import pyomo.environ as pyo
import pyscipopt
import pytest
from oracles import optimum_of
from problems import block, hydro_thermal, shop, with_climate
from pytest import approx

import pyomo_dp as dp

CONVEX, LOCAL = (pyo.TransformationFactory(f"dp.{name}") for name in ("convex", "local"))
NAMED = {"symbolic_solver_labels": True}


def read_back(path):
    if path.suffix == ".nl":
        model = pyscipopt.Model()
        model.hideOutput()
        model.readProblem(str(path))
        model.optimize()
        assert model.getStatus() == "optimal"
        return model.getObjVal(), " ".join(v.name for v in model.getVars())
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(str(path))
    highs.run()
    assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return highs.getObjectiveValue(), " ".join(highs.getLp().col_names_)


def test_the_program_of_the_design():
    m = shop()
    program = CONVEX.create_using(m, grid=21, values=m.stock**2, state={"stock": 15})
    pyo.SolverFactory("highs").solve(program)
    [objective] = program.component_data_objects(pyo.Objective, active=True)
    # Order nothing: 5 are left with chance 0.3, and otherwise all 15 are sold.
    assert pyo.value(objective) == approx(0.3 * (0.5 - 50 + 25) + 0.7 * -75)
    assert program.order.value == approx(0)
    assert m.cost.active
    assert not m.stock.fixed


def test_apply_to_with_a_fixed_state_and_an_array():
    m = block()
    m.stay = pyo.Constraint(expr=m.y == m.x)
    m.x.fix(4)
    local = m.clone()
    CONVEX.apply_to(m, grid=3, values=[0, 10, 5])
    LOCAL.apply_to(local, grid=3, values=[0, 10, 5])
    assert (optimum_of(m), optimum_of(local)) == approx((2, 8))


def test_options_are_declared_and_checked():
    assert (
        list(CONVEX.CONFIG) == list(LOCAL.CONFIG) == ["grid", "values", "state", "discount", "risk"]
    )
    given = {"grid": 3, "state": {"x": 1}}
    for options, message in [
        ({"value": 1}, "mean 'values'"),
        ({"values": [1, 2]}, "shape"),
        ({"values": [1, np.nan, 2]}, "NaN"),
    ]:
        m = block()
        with pytest.raises(dp.ModelError, match=message):
            CONVEX.apply_to(m, **given | options)
        assert m.component("dp") is None


@pytest.mark.parametrize("suffix", [".lp", ".mps", ".nl"])
@pytest.mark.parametrize("transformation", [CONVEX, LOCAL])
def test_exports_read_back_with_their_names(tmp_path, transformation, suffix):
    m = shop()
    m.cost.expr = -(m.cost.expr + abs(m.order - 12) + abs(m.stock - 20))
    m.cost.sense = pyo.maximize
    program = transformation.create_using(
        m, grid=11, values=5 * pyo.sin(m.stock), state={"stock": 15}
    )
    program.write(str(tmp_path / f"node{suffix}"), io_options=NAMED)
    value, names = read_back(tmp_path / f"node{suffix}")
    assert value == approx(optimum_of(program))
    assert all(name in names for name in ("order", "sold", "next_stock", "weight"))


@pytest.mark.parametrize("suffix", [".lp", ".nl"])
def test_a_quadratic_subproblem_keeps_its_names_unasked(tmp_path, suffix):
    m = shop()
    m.cost.expr += 0.1 * m.order**2
    solution = dp.solve(m, horizon=2, grid=5)
    solution.subproblem({"stock": 3}).write(tmp_path / f"node{suffix}")
    value, names = read_back(tmp_path / f"node{suffix}")
    assert value == approx(solution.value({"stock": 3}), abs=1e-5)
    assert "order" in names


def test_risk_is_visible_in_the_export(tmp_path):
    solution = dp.solve(hydro_thermal().stage, grid=5, risk=dp.CVaR(0.5))
    solution.subproblem({"x": 120}).write(tmp_path / "node.lp")
    value, names = read_back(tmp_path / "node.lp")
    assert value == approx(solution.value({"x": 120}))
    assert "risk_threshold" in names


def test_one_stage_of_an_indexed_block_with_values_by_markov_outcome():
    stage = with_climate().stage[3]
    program = CONVEX.create_using(
        stage, grid=2, values=[[0, 0], [8, 8]], state={"x": 200, "climate": "wet"}
    )
    assert optimum_of(program) == approx(0.25 * 8)


def test_the_local_program_has_only_the_cells_in_reach():
    m = block((0, 100))
    m.u = pyo.Var(bounds=(-2, 2))
    m.move = pyo.Constraint(expr=m.y == m.x + m.u)
    program = LOCAL.create_using(m, grid=101, values=pyo.sin(m.x), state={"x": 50.5})
    assert list(program.dp.weight) == [48, 49, 50, 51, 52, 53]
    assert len(program.dp.cell) == 3
    assert optimum_of(program) == approx(np.sin(49))


def test_a_long_sum_of_actions_is_written_once():
    m = block()
    m.u, m.w = pyo.Var(range(50), bounds=(0, 1)), dp.Noise(outcomes=range(5))
    m.move = pyo.Constraint(expr=m.y == m.x + m.w + sum(m.u.values()) / 50)
    program = CONVEX.create_using(m, grid=2, values=-m.x, state={"x": 1})
    assert (
        sum(
            "u[7]" in str(row.body)
            for row in program.component_data_objects(pyo.Constraint, active=True)
        )
        == 1
    )
    assert optimum_of(program) == approx(-4)


def test_a_condition_on_the_state_alone_makes_the_program_infeasible():
    m = block()
    m.floor = pyo.Constraint(expr=m.x >= 3)
    assert optimum_of(CONVEX.create_using(m, grid=2, state={"x": 2})) == np.inf
    assert optimum_of(CONVEX.create_using(m, grid=2, state={"x": 3})) == 0


def test_a_transformed_copy_is_whole_and_writes_its_names(tmp_path):
    m = shop()
    m.name, m.note = "corner shop", {"about": m.stock}
    m.part = pyo.Block([1, 2], rule=lambda b, i: b.add_component("size", pyo.Param(initialize=i)))
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    options = {"grid": 5, "values": m.stock, "state": {"stock": 3}}
    copy = pyo.TransformationFactory("dp.convex").create_using(m, **options)
    gc.collect()
    assert (copy.name, copy.part[2].size.value) == (m.name, 2)
    assert copy.note["about"] is copy.stock is copy.next_stock.get_state_var()
    assert all(own.model() is copy for own in copy.component_data_objects())
    assert not m.stock.fixed
    copy.write(tmp_path / "node.lp")
    assert "weights_sum" in (tmp_path / "node.lp").read_text()

    results = pyo.SolverFactory("appsi_highs").solve(copy, load_solutions=False)
    copy.solutions.load_from(results)
    pyo.TransformationFactory("dp.convex").apply_to(m, **options)
    pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(m))
    assert pyo.value(copy.dp.objective) == approx(pyo.value(m.dp.objective))
