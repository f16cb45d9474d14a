"""Marginals and duals along a simulation."""

import math

import numpy as np
import pandas as pd
import problems
import pyomo.environ as pyo
import pytest
from oracles import RandomModel
from problems import block, staged, stock

import pyomo_dp as dp


def test_the_last_month_by_hand():
    m = problems.hydro_thermal()
    solution = dp.solve(m.stage, grid=21)
    paths = {"r": [[0], [50], [100], [85]]}
    runs = solution.simulate({"x": 70}, stage=3, noise=paths, marginals=True, duals=True)
    assert runs["dual[power]"].tolist() == pytest.approx([150, 150, 0, 0])
    assert runs["dual[water]"].tolist() == pytest.approx([-150, -150, 0, 0])
    assert runs["marginal[x]"].tolist() == pytest.approx([-100] * 4)
    assert list(runs)[-4:] == ["marginal[x]", "dual[water]", "dual[power]", "cumulative"]


@pytest.mark.parametrize("options", [{"grid": 21}, {"grid": 21, "start": {"x": 133}}])
def test_columns_are_those_of_single_queries(options):
    m = problems.with_climate()
    solution = dp.solve(m.stage, discount=0.9, **options)
    plain = solution.simulate({"x": 133}, runs=6, seed=1)
    runs = solution.simulate({"x": 133}, runs=6, seed=1, marginals=True, duals=m.stage[1].power)
    pd.testing.assert_frame_equal(runs[list(plain)], plain)
    runs["before"] = runs.groupby("run").climate.shift()
    for row in runs.to_dict("records"):
        state = {"x": row["x"]} | ({"climate": row["before"]} if row["stage"] > 1 else {})
        noise = {name: row[name] for name in ("climate", "w[r]", "w[f]")}
        assert row["marginal[x]"] == pytest.approx(solution.marginal(state, row["stage"])["x"])
        duals = solution.duals(state, row["stage"], noise)
        assert row["dual[power]"] == pytest.approx(duals["power"])


@pytest.mark.parametrize(
    ("sense", "options"),
    [
        (1, {"method": "cuts", "start": {"x": 1}}),
        (-1, {"method": "cuts", "start": {"x": 1}, "workers": 2}),
        (-1, {"tolerance": 1e-6, "start": {"x": 1}, "grid": 11}),
        (1, {"tolerance": 1e-6, "start": {"x": 1}, "method": "cuts"}),
        (1, {"grid": 11, "workers": 2}),
        (-1, {"grid": 11, "solver": "highs"}),
    ],
)
def test_every_way_to_solve_and_a_saved_solution(tmp_path, sense, options):
    """Water is always short, and is kept for the second stage, where fuel costs 0.9 * 4."""

    def rule(b, t):
        stock(b)
        b.r = dp.Noise(outcomes=[0.5, 2.25], observed=True)
        b.h, b.g = (pyo.Var(bounds=(0, None)) for _ in range(2))
        b.water = pyo.Constraint(expr=b.y == b.x + b.r - b.h)
        b.power = pyo.Constraint(expr=b.h + b.g == 12)
        direction = pyo.minimize if sense > 0 else pyo.maximize
        b.cost = pyo.Objective(expr=sense * 2 * t * b.g, sense=direction)

    m = staged(2, rule)
    solution = dp.solve(m.stage, discount=0.9, **options)
    solution.save(tmp_path / "saved.npz")
    for own in (solution, dp.load(tmp_path / "saved.npz", m.stage)):
        runs = own.simulate({"x": 1}, runs=3, seed=0, marginals=True, duals=True)
        prices = sense * runs[["marginal[x]", "dual[water]", "dual[power]"]].to_numpy()
        assert prices == pytest.approx(np.tile([[-3.6, -3.6, 2], [-4, -4, 4]], (3, 1)))


def market(sense, chances=(0.5, 0.3, 0.2)):
    """At most 4 are bought ahead at 1. Then a shortage costs 10, and a surplus earns 0.5."""
    m = block((0, 1))
    m.ahead = pyo.Var(within=pyo.NonNegativeReals)
    m.demand = dp.Noise(outcomes=[2, 6, 8], probabilities=chances)
    m.short, m.over = (dp.Recourse(within=pyo.NonNegativeReals) for _ in range(2))
    m.keep = pyo.Constraint(expr=m.y == m.x)
    m.limit = pyo.Constraint(expr=m.ahead <= 4)
    m.power = pyo.Constraint(expr=m.ahead + m.short - m.over == m.demand)
    cost = m.ahead + 10 * m.short - 0.5 * m.over
    m.goal = pyo.Objective(expr=sense * cost, sense=pyo.minimize if sense > 0 else pyo.maximize)
    return m


@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize(
    ("chances", "risk", "limit"),
    [
        ((0.5, 0.3, 0.2), None, -4.25),
        ((1e-9, 0.5, 0.5 - 1e-9), None, -9),
        ((0.5, 0.3, 0.2), dp.CVaR(0.2), -9),
    ],
)
def test_the_price_of_the_outcome_that_came(sense, chances, risk, limit):
    solution = dp.solve(market(sense, chances), horizon=1, grid=2, risk=risk)
    paths = {"demand": [[2], [6], [8], [3.5], [4.5]]}
    runs = solution.simulate({"x": 0}, noise=paths, duals=["power", "limit"])
    assert (sense * runs["dual[power]"]).tolist() == pytest.approx([0.5, 10, 10, 0.5, 10])
    assert (sense * runs["dual[limit]"]).tolist() == pytest.approx([limit] * 5)


@pytest.mark.parametrize("seed", range(3))
def test_the_mean_over_the_outcomes_is_the_dual(seed):
    model = RandomModel(seed, states=1)
    model.slack = 5
    solution, state = dp.solve(**model.arguments(), grid=5), model.start()
    seen, hidden = (own.reshape(-1, 1) for own in np.meshgrid(*model.support, indexing="ij"))
    noise = {"seen": seen, "hidden": hidden}
    runs = solution.simulate(state, noise=noise, periods=1, duals="rows")
    chances = np.outer(*model.laws).ravel()
    for name, dual in solution.duals(state).items():
        assert chances @ runs[f"dual[{name}]"] == pytest.approx(dual, abs=1e-8)


def test_indexed_names_stages_from_a_table_and_an_endless_horizon():
    m = pyo.ConcreteModel()
    m.level = dp.State(["a", "b"], bounds=(0, 1))
    m.next_level = dp.NextState(m.level)
    m.price = pyo.Param(mutable=True, initialize=0)
    m.buy = pyo.Var(["a", "b"])
    m.use = pyo.Constraint(
        ["a", "b"], rule=lambda m, i: m.buy[i] + m.level[i] - m.next_level[i] == 2
    )
    m.cost = pyo.Objective(expr=m.price * (m.buy["a"] + 2 * m.buy["b"]))
    solution = dp.solve(dp.Stages(m, {"price": [1, 3]}), horizon=math.inf, discount=0.9, grid=2)
    runs = solution.simulate({"level": 0}, periods=3, marginals=True, duals=["use"])
    assert runs["marginal[level[b]]"].tolist() == pytest.approx([-2, -6, -2])
    assert runs["dual[use[a]]"].tolist() == pytest.approx([1, 3, 1])
    assert solution.marginal(runs)["level[a]"].tolist() == pytest.approx([-1, -3, -1])


def test_a_stage_without_the_constraint_has_nan():
    def rule(b, t):
        stock(b)
        b.cost = pyo.Objective(expr=b.y - 0.5 * b.x)
        if t == 2:
            b.end = pyo.Constraint(expr=b.y >= 3)

    m = staged(2, rule)
    runs = dp.solve(m.stage, grid=2).simulate({"x": 0}, duals=["end"])
    assert runs["dual[end]"].tolist() == pytest.approx([math.nan, 1], nan_ok=True)


def test_the_local_method_has_marginals_and_no_duals():
    solution = dp.solve(problems.fixed_cost(explicit=True), horizon=3)
    runs = solution.simulate({"x": 1}, periods=1, marginals=True)
    assert runs["marginal[x]"].tolist() == pytest.approx([(194 - 67) / 32])
    with pytest.raises(dp.ModelError, match="have no duals"):
        solution.simulate({"x": 1}, duals=["balance"])


def test_refusals():
    m = market(1)
    m.fee = dp.Noise(outcomes=[0, 1], observed=True)
    m.goal.expr += m.fee * m.ahead
    solution = dp.solve(m, horizon=1, grid=2, risk=dp.CVaR(0.5))
    for options, message in (
        ({"duals": ["powr"]}, "Did you mean 'power'"),
        ({"duals": 3}, "list of constraints"),
        ({"marginals": ["x"]}, "True or False"),
        ({"duals": ["limit"]}, "risk ties the observed outcomes"),
    ):
        with pytest.raises(dp.ModelError, match=message):
            solution.simulate({"x": 0}, **options)
    runs = solution.simulate({"x": 0}, noise={"demand": [[2], [8]], "fee": 0}, duals=["power"])
    assert runs["dual[power]"].tolist() == pytest.approx([0.5, 10])
