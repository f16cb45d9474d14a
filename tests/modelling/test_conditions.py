"""Comparisons that are joined by and, or and not, in an Expr_if."""

import itertools
import pickle

import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_dp as dp

CONDITIONS = {
    "and": (lambda x, u: pyo.land(x >= 1, u == 2), lambda x, u: x >= 1 and u == 2),
    "and, of decisions": (lambda x, u: (u > x) & (u <= 2), lambda x, u: x < u <= 2),
    "or": (lambda x, u: (x == 0) | (u <= x), lambda x, u: x == 0 or u <= x),
    "not": (lambda x, u: pyo.lnot(u == x), lambda x, u: u != x),
    "nested": (
        lambda x, u: pyo.lnot(pyo.lor(u <= 0, pyo.land(x == 1, u <= 2))),
        lambda x, u: not (u <= 0 or (x == 1 and u <= 2)),
    ),
}


@pytest.mark.parametrize(("written", "holds"), CONDITIONS.values(), ids=CONDITIONS)
def test_joined_comparisons(written, holds):
    m = pyo.ConcreteModel()
    m.x = dp.State(bounds=(0, 3), within=pyo.Integers)
    m.y = dp.NextState(m.x)
    m.u = pyo.Var(bounds=(0, 3), within=pyo.Integers)
    m.law = pyo.Constraint(expr=m.y == m.u)
    m.cost = pyo.Objective(expr=(m.u - m.x / 4) + pyo.Expr_if(written(m.x, m.u), -5, 0))

    def cost(x, u):
        return u - x / 4 - 5 * holds(x, u)

    paths = list(itertools.product(range(4), repeat=2))
    expected = [min(cost(x, u) + cost(u, v) for u, v in paths) for x in range(4)]
    for solver in (None, "highs"):
        solution = dp.solve(m, horizon=2, solver=solver, workers=1)
        assert [solution.value({"x": x}) for x in range(4)] == approx(expected)
    tree = dp.extensive(m, {"x": 1}, horizon=2)
    pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(tree))
    assert pyo.value(tree.objective) == approx(expected[1])


def test_a_noise_is_compared_with_its_words(tmp_path):
    words = ["wet", "dry", "dry", "wet", "snow"]

    def day(b, t):
        b.x = dp.State(bounds=(0, 1))
        b.y = dp.NextState(b.x)
        b.stay = pyo.Constraint(expr=b.y == b.x)
        b.sky = dp.Noise(outcomes=["wet", "dry", "snow"], probabilities=[0.2, 0.7, 0.1])
        met, missed = b.sky == words[t], b.sky != words[t]
        b.cost = pyo.Objective(expr=pyo.Expr_if(met, 10**t, 0) + pyo.Expr_if(missed, b.x, 0))

    m = pyo.ConcreteModel()
    m.day = pyo.Block(range(5))
    for t in m.day:
        day(m.day[t], t)
    expected = 0.2 + 7 + 70 + 200 + 1000 + (0.8 + 0.3 + 0.3 + 0.8 + 0.9)
    dp.solve(m.day, grid=2).save(tmp_path / "days.npz")
    solution = dp.load(tmp_path / "days.npz", pickle.loads(pickle.dumps(m.clone())).day)
    assert solution.value({"x": 1}) == approx(expected)
    assert solution.simulate({"x": 1}, noise={"sky": words}).cumulative.iloc[-1] == approx(11111)
    tree = dp.extensive(m.day, {"x": 1})
    pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(tree))
    assert pyo.value(tree.objective) == approx(expected)
    with pytest.raises(dp.ModelError, match="rain"):
        pyo.Expr_if(m.day[0].sky == "rain", 1, 0)


def test_a_word_that_is_looked_up_is_not_silently_unequal():
    m = pyo.ConcreteModel()
    m.hour = dp.State(within=pyo.Binary)
    m.tariff = pyo.Param([0, 1], initialize=["night", "peak"], within=pyo.Any)
    with pytest.raises(dp.ModelError, match="the word 'peak'"):
        pyo.Expr_if(m.tariff[m.hour] == "peak", 3, 1)
