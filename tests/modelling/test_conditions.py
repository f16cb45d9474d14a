"""Comparisons that are joined by and, or and not, in an Expr_if."""

import itertools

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
