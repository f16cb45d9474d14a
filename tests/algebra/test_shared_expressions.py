"""Expressions that are deep, or that use their parts many times."""

import functools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from problems import block
from pytest import approx

import pyomo_dp as dp
from pyomo_dp.algebra import pyomo_terms
from pyomo_dp.algebra.derivative import derivatives
from pyomo_dp.algebra.digest import digests
from pyomo_dp.algebra.evaluation import evaluate
from pyomo_dp.algebra.polynomial import polynomials
from pyomo_dp.algebra.term import number, symbol, walk


def reader():
    return pyomo_terms.Reader(
        lambda v: symbol(v.name) if v.is_variable_type() else number(v.value), look_up=None
    )


def random_recipe(rng, m):
    """A function that builds expression k, given a function that builds the earlier ones."""
    operations = [
        lambda a, b: a + b,
        lambda a, b: a - 2 * b + a,
        lambda a, b: a * b,
        lambda a, b: pyo.sin(a),
        lambda a, b: m.one * a,
        lambda a, b: a**m.one,
        lambda a, b: pyo.Expr_if(a <= b, a, b),
        None,  # a named Expression
    ]
    kinds, back = rng.integers(len(operations), size=10), rng.geometric(0.5, (10, 2))

    def step(earlier, k):
        if k < 0:
            return m.x[k % 2]
        if operations[kinds[k]] is not None:
            return operations[kinds[k]](*(earlier(k - int(steps)) for steps in back[k]))
        if k not in m.named:
            m.named[k] = earlier(k - 1)
        return m.named[k]

    return step


@pytest.mark.parametrize("worth_keeping", [0, 16])
def test_sharing_a_part_does_not_change_a_digest(monkeypatch, worth_keeping):
    def read(seed, wrap):
        m = pyo.ConcreteModel()
        m.x, m.named = pyo.Var([0, 1]), pyo.Expression(pyo.Any)
        m.one = pyo.Param(initialize=1, mutable=True)
        step, own = random_recipe(np.random.default_rng(seed), m), reader()
        build = wrap(lambda k: step(build, k))
        last, before = own(build(9)), own(build(8))
        return digests([last, before, last - before])

    monkeypatch.setattr(pyomo_terms, "_WORTH_KEEPING", worth_keeping)
    for seed in range(60):
        assert read(seed, functools.cache) == read(seed, lambda written_out: written_out), seed


def chain(step, first, count):
    return functools.reduce(lambda e, _: step(e), range(count), first)


@pytest.mark.parametrize(
    "step",
    [
        lambda e, sin: 0.5 * sin(e) + 0.51 * e,
        lambda e, sin: 0.5 * e + 0.501 * e,
        lambda e, sin: e + 0.01 * sin(e),
        lambda e, sin: e * (1 + 0.001 * sin(e)),
    ],
)
def test_a_part_that_is_used_twice_at_each_step(monkeypatch, step):
    monkeypatch.setattr(pyomo_terms, "_VAST", 10_000)
    m = pyo.ConcreteModel()
    m.u = pyo.Var()
    term = reader()(chain(lambda e: step(e, pyo.sin), pyo.sin(m.u), 300))
    [slope] = derivatives([term], "u")
    assert sum(len(node.args) for node in walk([term, slope])) < 100 * 300
    assert len(str(term)) < 1000

    # A small imaginary step gives the derivative to full precision.
    expected = chain(lambda e: step(e, np.sin), np.sin(0.3 + 1e-30j), 300)
    found = evaluate([term, slope], {"u": 0.3}, 1)[0]
    assert found == approx([expected.real, expected.imag * 1e30], rel=1e-9, abs=0)


def test_a_vast_expression_that_is_linear_in_the_action_stays_so():
    m = pyo.ConcreteModel()
    m.x, m.u = pyo.Var(), pyo.Var()
    [form] = polynomials([reader()(chain(lambda e: e + m.x * e, m.u, 200))], {"u"})
    assert evaluate([form["u",]], {"x": 0.01}, 1)[0, 0] == approx(1.01**200)
    assert form.keys() == {("u",)}


@pytest.mark.parametrize("actions", [{"u": 3}, None])
def test_a_stage_with_a_vast_cost_is_solved(actions):
    m = block()
    m.u = pyo.Var(bounds=(0, 2))
    m.move = pyo.Constraint(expr=m.y == 0.5 * m.x + m.u)
    m.gain = pyo.Objective(
        expr=chain(lambda e: 0.5 * pyo.sin(e) + 0.5 * e, m.u, 100), sense=pyo.maximize
    )
    solution = dp.solve(m, horizon=1, grid=2, actions=actions)
    assert solution.value({"x": 1}) == approx(chain(lambda e: 0.5 * math.sin(e) + 0.5 * e, 2, 100))
    assert len(str(solution)) < 3000
