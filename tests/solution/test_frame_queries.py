"""`value`, `policy` and `marginal` for a DataFrame with a row per state."""

import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from oracles import RandomModel, optimum_of
from problems import block, hydro_thermal, shop, with_climate
from pytest import approx

import pyomo_dp as dp
from pyomo_dp.recursion.bellman import Bellman


@pytest.fixture(scope="module")
def hydro():
    return dp.solve(hydro_thermal().stage, grid=5)


@pytest.fixture(scope="module")
def climate():
    return dp.solve(with_climate().stage, grid=9)


def test_the_last_stage_has_a_closed_form(hydro):
    states = pd.DataFrame({"x": [10, 70.5, 200, 10]}, index=list("abca"))
    lacking = np.maximum(150 - states.x.to_numpy()[:, None] - [0, 50, 100], 0)
    expected = pd.Series(150 * lacking.mean(axis=1), states.index, name="value")
    pd.testing.assert_series_equal(hydro.value(states, stage=3), expected)
    slopes = pd.DataFrame({"x": -150 * (lacking > 0).mean(axis=1)}, states.index)
    pd.testing.assert_frame_equal(hydro.marginal(states, stage=3), slopes)
    noise = pd.DataFrame({"r": [0, 12.5, 50, 300]}, states.index)
    actions = hydro.policy(states, stage=3, noise=noise)
    assert (list(actions), list(actions.index)) == (["h", "s", "g"], list("abca"))
    assert actions.g.tolist() == approx([140, 67, 0, 0])
    assert hydro.policy(states, 3, {"r": 20}).g.tolist() == approx([120, 59.5, 0, 120])


@pytest.mark.parametrize("seed", range(4))
def test_rows_agree_with_literal_programs_and_single_queries(seed):
    model = RandomModel(seed, markov=True, risk=dp.CVaR(0.5) if seed == 3 else None, states=2)
    model.slack, rng = 5, model.rng
    solution = dp.solve(**model.arguments(), grid=4)
    states = pd.DataFrame(rng.uniform(-1, 1, (4, 2)), columns=["x[0]", "x[1]"])
    for name, support, markov in zip(
        ("seen", "hidden"), model.support, model.is_markov, strict=True
    ):
        if markov:
            states[name] = rng.choice(support, 4)
    noise = pd.DataFrame({"seen": [model.support[0][-1], *rng.uniform(-0.5, 0.5, 3)]})
    values, slopes = solution.value(states), solution.marginal(states)
    actions = solution.policy(states, noise=noise)
    for row, state in enumerate(states.to_dict("records")):
        assert values[row] == approx(optimum_of(solution.subproblem(state)), abs=1e-6)
        assert slopes.loc[row].to_dict() == approx(solution.marginal(state), abs=1e-5)
        single = solution.policy(state, noise=noise.loc[row].to_dict())
        assert actions.loc[row].to_dict() == approx(single, abs=1e-5)


def test_rows_are_solved_together(hydro, monkeypatch):
    calls, backend = [], Bellman.backend
    monkeypatch.setattr(Bellman, "backend", lambda *all_: calls.append(0) or backend(*all_))
    states = pd.DataFrame({"x": np.linspace(0, 200, 50)})
    hydro.value(states), hydro.marginal(states), hydro.policy(states, noise={"r": 0})
    assert 3 <= len(calls) <= 4


def test_the_table_of_nodes_can_be_passed_back(climate):
    nodes = climate.to_frame().sample(frac=1, random_state=0)
    assert climate.value(nodes).tolist() == approx(nodes.value.tolist())
    last = nodes[nodes.stage == 3]
    assert climate.policy(nodes, noise=nodes).g[last.index].tolist() == approx(last.g.tolist())
    indexed = nodes.set_index(["stage", "x"])
    assert climate.value(indexed).tolist() == approx(nodes.value.tolist())
    with pytest.raises(dp.ModelError, match=r"In row \d+ .*but stage=3 is asked"):
        climate.value(nodes, stage=3)


def test_a_simulation_can_be_passed_back():
    solution = dp.solve(shop(), horizon=3, grid=11)
    runs = solution.simulate({"stock": 0}, runs=5, seed=0)
    assert solution.policy(runs, noise=runs).order.tolist() == approx(runs.order.tolist())
    with pytest.raises(dp.ModelError, match="'demand' is not observed"):
        solution.policy(runs, noise=runs[["demand"]])


def test_a_simulations_markov_outcome_is_not_taken_for_the_previous_one(climate):
    runs = climate.simulate({"x": 100}, runs=6, seed=0)
    later = runs[runs.stage == 3]
    assert climate.policy(runs, noise=runs).g[later.index].tolist() == approx(later.g.tolist())
    with pytest.raises(dp.ModelError, match=r"previous_climate.*shift"):
        climate.value(later)
    runs["previous_climate"] = runs.groupby("run")["climate"].shift()
    expected = [
        climate.value({"x": row.x, "climate": row.previous_climate}, 3)
        for row in runs[runs.stage == 3].itertuples()
    ]
    assert climate.value(runs[runs.stage == 3]).tolist() == approx(expected)


def test_states_that_are_named_like_a_tables_own_columns():
    m = pyo.ConcreteModel()
    m.stage = dp.State(bounds=(0, 4))
    m.after = dp.NextState(m.stage)
    m.cost = pyo.Objective(expr=2 * m.stage + m.after)
    solution = dp.solve(m, horizon=2, grid=3)
    assert solution.value(solution.to_frame()).tolist() == approx([0, 4, 8] * 2)
    assert solution.value(pd.DataFrame({"stage": [1, 3]})).tolist() == approx([2, 6])


def test_periodic_and_integer_states_are_read_as_in_a_single_query():
    m = block((0, 24), within=pyo.Integers, periodic=True)
    m.move, m.cost = pyo.Constraint(expr=m.y == m.x + 1), pyo.Objective(expr=m.x)
    solution = dp.solve(m, horizon=1)
    hours = pd.DataFrame({"x": [24, -1, 50, 3 + 1e-12, -1e-13]})
    assert solution.value(hours).tolist() == [0, 23, 2, 3, 0]
    with pytest.raises(dp.ModelError, match=r"In row 1 .*is integer, and cannot be 2\.5"):
        solution.value(pd.DataFrame({"x": [1, 2.5]}))


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_infeasible_rows_are_infinite_and_nan(sense):
    m = block()
    m.u, m.fee = pyo.Var(bounds=(3, 3)), pyo.Var()
    m.fee.fix(1)
    m.move = pyo.Constraint(expr=m.y == m.x - m.u)
    m.goal = pyo.Objective(expr=2 * m.x + m.fee, sense=sense)
    solution, states = dp.solve(m, horizon=1, grid=3), pd.DataFrame({"x": [1, 5]})
    assert solution.value(states).tolist() == approx([sense * math.inf, 11])
    np.testing.assert_allclose(solution.policy(states), [[np.nan, np.nan], [3, 1]])
    np.testing.assert_allclose(solution.marginal(states), [[np.nan], [2]])


@pytest.mark.parametrize("query", ["value", "policy", "marginal"])
def test_one_warning_where_the_grid_may_be_to_blame(query):
    m = block()
    m.u = pyo.Var(bounds=(0, 1))
    m.move, m.cost = pyo.Constraint(expr=m.y == m.x), pyo.Objective(expr=m.u)
    solution = dp.solve(m, horizon=1, grid=[0, 5])
    with pytest.warns(dp.ModelWarning) as single:
        solution.value({"x": 7})
    with pytest.warns(dp.ModelWarning) as caught:
        found = getattr(solution, query)(pd.DataFrame({"x": [1, 7, 8]}))
    assert [str(own.message) for own in caught] == [str(single[0].message)]
    assert np.isfinite(found).to_numpy().ravel().tolist() == [True, False, False]


def test_an_empty_frame_gives_an_empty_result(hydro):
    none = pd.DataFrame({"x": []}, index=pd.Index([], name="day"))
    assert hydro.value(none).index.name == "day"
    assert hydro.value(none).dtype == float
    assert hydro.policy(none, noise=none.rename(columns={"x": "r"})).shape == (0, 3)
    assert hydro.marginal(none).shape == (0, 1)


def test_noise_goes_by_its_index(hydro):
    states = pd.DataFrame({"x": [0, 100]}, index=["a", "b"])
    noise = pd.DataFrame({"r": [10, 20]}, index=["b", "a"])
    assert hydro.policy(states, 3, noise).g.tolist() == approx([130, 40])


def frame(index="ab", **columns):
    return pd.DataFrame(columns, index=list(index))


GOOD = frame(x=[0, 1])


@pytest.mark.parametrize(
    ("states", "noise", "message"),
    [
        (frame(x=[0, 201]), {"r": 0}, "In row 'b' of the states: x=201 is outside its bounds"),
        (frame(x=[0, np.nan]), {"r": 0}, "In row 'b' of the states: 'x' is NaN"),
        (frame(x=pd.array([None, 1], "Int64")), {"r": 0}, "In row 'a' of the states: 'x' is NaN"),
        (frame(x=[0, np.inf]), {"r": 0}, "In row 'b' .*must be finite"),
        (frame(x=[0, "full"]), {"r": 0}, "In row 'b' .*must be a number"),
        (frame(x=pd.to_datetime(["2020", "2021"])), {"r": 0}, "In row 'a' .*must be"),
        (frame(y=[0, 1]), {"r": 0}, "needs a column for x"),
        (frame(x=[0, 1], Stage=[1, 2]), {"r": 0}, "no column 'Stage'. Did you mean 'stage'"),
        (frame(x=[0, 1], stage=[1, 9]), {"r": 0}, "In row 'b' .*no stage 9"),
        (pd.concat([GOOD, GOOD], axis=1), {"r": 0}, "the column 'x' twice"),
        (GOOD, None, "depend on the observed noise"),
        (GOOD, GOOD, "depend on the observed noise"),
        (GOOD, frame(r=[0, np.nan]), "In row 'b' of the noise: 'r' is NaN"),
        (GOOD, frame("ac", r=[0, 0]), "noise has no row 'b'"),
        (GOOD, frame("abc", r=[0, 0, 0]), "states has no row 'c'"),
        (GOOD, frame("aab", r=[0, 0, 0]), "cannot be matched"),
        (GOOD, {"r": [0, 1]}, "one value for each member"),
        ({"x": 0}, frame(r=[0, 1]), "Give each Noise by name"),
    ],
)
def test_bad_tables_are_refused(hydro, states, noise, message):
    with pytest.raises(dp.ModelError, match=message):
        hydro.policy(states, noise=noise)


def test_a_previous_outcome_is_checked_by_row(climate):
    with pytest.raises(dp.ModelError, match=r"In row 'b' .*no 'climate' outcome 'damp'"):
        climate.value(frame(x=[0, 1], climate=["wet", "damp"]), stage=2)
    with pytest.raises(dp.ModelError, match="needs its previous outcome"):
        climate.value(GOOD, stage=2)


def test_a_row_beyond_the_reach_of_a_start_is_named():
    solution = dp.solve(shop(), horizon=2, grid=3, start={"stock": 0})
    with pytest.raises(dp.ModelError, match=r"In row 'b' .*covers only what start= can reach"):
        solution.value(frame(stock=[5, 90]), stage=1)
