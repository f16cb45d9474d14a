"""What a Solution answers, on problems small enough to work out by hand."""

import itertools
import math

import numpy as np
import pandas as pd
import problems
import pyomo.environ as pyo
import pytest
from problems import block, needs, shop, staged, stock
from pytest import approx

import pyomo_dp as dp


@pytest.fixture(scope="module")
def hydro():
    return dp.solve(problems.hydro_thermal().stage, grid=5)


def draining():
    """Three units must leave at each stage, or four in a dry one."""

    def rule(b, t):
        stock(b, (0, 12))
        b.need = dp.Noise(outcomes=[3, 4], observed=True)
        b.out, b.other = pyo.Var(bounds=(0, 9)), pyo.Var()
        b.water = pyo.Constraint(expr=b.y == b.x - b.out)
        b.supply = pyo.Constraint(expr=b.out >= b.need)
        b.unrelated = pyo.Constraint(expr=b.other == b.out)

    return dp.solve(staged(2, rule).stage, grid=13)


def test_the_last_stage_in_closed_form(hydro):
    state = {"x": 70}
    assert hydro.value(state, stage=3) == approx(150 * (80 + 30 + 0) / 3)
    assert hydro.marginal(state, stage=3) == approx({"x": -100})
    assert hydro.policy(state, 3, noise={"r": 12.5}) == approx({"h": 82.5, "s": 0, "g": 67.5})
    assert hydro.duals(state, 3) == approx({"water": -100, "power": 100})
    assert hydro.duals(state, 3, noise={"r": 0}) == approx({"water": -150, "power": 150})


@pytest.mark.long
@pytest.mark.parametrize("solver", [None, "piqp", "ipopt", "scip", needs("glpk")])
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_slopes_at_the_bounds_are_one_sided(solver, sense):
    m = block((0, 4))
    m.stay = pyo.Constraint(expr=m.y == m.x)
    m.cost = pyo.Objective(expr=3 * m.x, sense=sense)
    solution = dp.solve(m, horizon=2, grid=5, solver=solver)
    assert [solution.marginal({"x": x})["x"] for x in (0, 1.5, 4)] == approx([6, 6, 6], abs=1e-4)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_duals_have_pyomos_signs(sense):
    m = block()
    m.u, m.v = pyo.Var(), pyo.Var()
    m.floor, m.cap = pyo.Constraint(expr=m.u >= 2), pyo.Constraint(expr=m.v - m.x <= 1)
    m.goal = pyo.Objective(expr=int(sense) * (3 * m.u - 5 * m.v), sense=sense)
    ours = dp.solve(m, horizon=1, grid=2).duals({"x": 4})
    m.x.fix(4)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    pyo.SolverFactory("highs").solve(m)
    assert ours == approx({"floor": m.dual[m.floor], "cap": m.dual[m.cap]})


def test_every_path_averages_to_the_value():
    m = shop()
    solution = dp.solve(m, horizon=3, grid=11, discount=0.9, terminal=-m.next_stock + 7)
    paths = np.array(list(itertools.product([10, 20, 30], repeat=3)))
    chances = np.array([0.3, 0.5, 0.2])[paths // 10 - 1].prod(axis=1)
    runs = solution.simulate({"stock": 10}, noise={"demand": paths})
    assert set(runs) == {
        "run",
        "stage",
        "stock",
        "next_stock",
        "order",
        "demand",
        "sold",
        "cost",
        "cumulative",
    }
    assert runs.next_stock.tolist() == approx((runs.stock + runs.order - runs.sold).tolist())
    assert runs[runs.stage == 2].cumulative.to_numpy() @ chances == approx(
        solution.value({"stock": 10})
    )
    assert runs.cumulative[1] == approx(runs.cost[0] + 0.9 * runs.cost[1])


def test_simulation_is_seeded_and_follows_the_law():
    solution = dp.solve(shop(), horizon=2, grid=11)
    runs = solution.simulate({"stock": 0}, runs=4000, seed=1)
    pd.testing.assert_frame_equal(runs, solution.simulate({"stock": 0}, runs=4000, seed=1))
    assert runs.demand.value_counts(normalize=True).sort_index().tolist() == approx(
        [0.3, 0.5, 0.2], abs=0.02
    )
    estimate = solution.simulate_value({"stock": 0}, 4000, seed=1, confidence=0.99)
    assert estimate.lower < solution.value({"stock": 0}) < estimate.upper
    error = runs[runs.stage == 1].cumulative.sem()
    assert estimate.upper - estimate.mean == approx(2.577 * error, rel=1e-3)


def test_recourse_answers_values_that_were_never_seen():
    solution = dp.solve(shop(), horizon=1, grid=11)
    runs = solution.simulate({"stock": 0}, noise={"demand": [[3.5], [77]]})
    assert runs.order.tolist() == approx([20, 20])
    assert runs.sold.tolist() == approx([3.5, 20])
    with pytest.raises(dp.InfeasibleError, match=r"In run 0, .*no feasible recourse.*demand=-1"):
        solution.simulate({"stock": 0}, noise={"demand": [-1]})


def test_unseen_noise_that_breaks_convexity_is_refused():
    m = block()
    m.u, m.w = pyo.Var(bounds=(-1, 2)), dp.Noise(outcomes=[1, 2], observed=True)
    m.cost = pyo.Objective(expr=m.w * abs(m.u))
    with pytest.raises(dp.ModelError, match="no longer convex"):
        dp.solve(m, horizon=1, grid=2).policy({"x": 0}, noise={"w": -1})


def test_paths_from_a_table(hydro, tmp_path):
    (tmp_path / "paths.csv").write_text(
        "Run;Stage;R\ndry;3;0\ndry;1;0,5\ndry;2;0\nwet;1;99\nwet;2;99\nwet;3;99\n"
    )
    runs = hydro.simulate({"x": 200}, noise=tmp_path / "paths.csv")
    assert runs.run.tolist() == ["dry"] * 3 + ["wet"] * 3
    assert runs.r.tolist() == [0.5, 0, 0, 99, 99, 99]
    pd.testing.assert_frame_equal(hydro.simulate({"x": 200}, noise=runs), runs)
    with pytest.raises(dp.ModelError, match="0 rows for run wet and stage 3"):
        hydro.simulate({"x": 200}, noise=runs[:-1])
    with pytest.raises(dp.ModelError, match="no Noise 'rain'"):
        hydro.simulate({"x": 200}, noise=runs.rename(columns={"r": "rain"}))


def test_the_table_of_nodes(hydro):
    frame = hydro.to_frame()
    assert list(frame) == ["stage", "x", "value", "r", "h", "s", "g"]
    last = frame[frame.stage == 3]
    assert len(frame) == 3 * 5 * 3
    assert last.g.tolist() == approx(np.maximum(150 - last.x - last.r, 0).tolist())
    assert last.value.tolist() == approx((150 * last.groupby("x").g.transform("mean")).tolist())


def test_a_component_named_like_a_column_keeps_both():
    m = block()
    m.value, m.run = pyo.Var(bounds=(2, 2)), pyo.Var(bounds=(3, 3))
    solution = dp.solve(m, horizon=1, grid=2)
    assert solution.to_frame().loc[0, ["value", "value_"]].tolist() == [0, 2]
    assert solution.simulate({"x": 0}).loc[0, ["run", "run_"]].tolist() == [0, 3]


def test_infeasible_states_are_explained():
    solution = draining()
    assert solution.value({"x": 7.5}) == math.inf
    assert solution.bounds({"x": 7.5}) == (math.inf, math.inf)
    assert solution.diagnose({"x": 8}) is None
    found = solution.diagnose({"x": 7.5})
    assert (found.stage, found.outcomes, found.constraints) == (1, ("need=4",), ("water", "supply"))
    assert found.needs_future
    assert not solution.diagnose({"x": 1}, stage=2).needs_future
    message = r"(?s)stage 1 has no feasible action at x=7.5 when need=4.*x in \[8, 12\].*subproblem"
    with pytest.raises(dp.InfeasibleError, match=message):
        solution.policy({"x": 7.5}, noise={"need": 4})
    with pytest.raises(dp.InfeasibleError, match=message):
        solution.marginal({"x": 7.5})
    assert solution.to_frame(stage=1).out.isna().sum() == 2 * 8


def test_outcomes_that_conflict_only_together():
    m = block((0, 1))
    m.u, m.w = pyo.Var(), dp.Noise(outcomes=[0, 0.5, 3])
    m.move = pyo.Constraint(expr=m.y == m.u + m.w * m.x)
    solution = dp.solve(m, horizon=1, grid=3)
    assert solution.diagnose({"x": 0.36}).outcomes == ("w=0", "w=3")


def test_a_stage_with_no_feasible_node():
    m = block()
    m.never = pyo.Constraint(expr=m.y >= 11 + m.x)
    with pytest.raises(dp.InfeasibleError, match=r"No node of stage 1.*'never'"):
        dp.solve(m, horizon=2, grid=3)
    with pytest.warns(dp.ModelWarning, match="No node of the first stage"):
        assert dp.solve(m, horizon=1, grid=3).value({"x": 0}) == math.inf


def test_the_summary():
    m = shop()
    m.add_component("<b>", pyo.Var(bounds=(0, 1)))
    solution = dp.solve(m, horizon=2, grid=11)
    text = " ".join(str(solution).split())
    for part in (
        "linear-convex",
        "LP by HiGHS",
        "unobserved demand",
        "recourse sold",
        "nodes 11",
        "an upper bound",
        "handed back",
    ):
        assert part in text
    assert "&lt;b&gt;" in solution._repr_html_()
    assert "<b>" not in solution._repr_html_()


def test_progress_shows_only_when_wanted(capfd):
    dp.solve(shop(), horizon=2, grid=11)
    assert capfd.readouterr() == ("", "")
    dp.solve(shop(), horizon=2, grid=11, progress=True)
    assert "100%" in capfd.readouterr().err
    dp.solve(shop(), horizon=2, tolerance=1e-6, start={"stock": 0}, progress=True)
    assert "gap" in capfd.readouterr().err
