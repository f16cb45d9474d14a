"""dp.extensive with kinks, conditions, lookups and ordered sets, against plain recursions."""

import functools
import math
import os

import numpy as np
import pyomo.environ as pyo
import pytest
from oracles import optimum_of
from problems import block, long, staged

import pyomo_dp as dp

SEEDS = int(os.environ.get("PYOMO_DP_SEEDS", 30))
TOP, MOST, DEMANDS, CHANCES = 4, 2, [0, 1, 3], [0.2, 0.5, 0.3]


def optimum(*arguments, **options):
    """The tree must be one that an LP file can hold."""
    tree = dp.extensive(*arguments, **options)
    rows = tree.component_data_objects(pyo.Constraint, active=True)
    for body in (tree.objective.expr, *(row.body for row in rows)):
        assert body.polynomial_degree() in (0, 1), body
    return optimum_of(tree)


def objective(m, cost, sense):
    m.goal = pyo.Objective(expr=sense * cost, sense=pyo.minimize if sense > 0 else pyo.maximize)


class Numbers:
    """What the costs below are written with: here for numbers, and in `Terms` for Pyomo."""

    minimum, maximum = min, max

    def __init__(self, table):
        self.table = table

    @staticmethod
    def choice(test, yes, no):
        return yes if test else no


class Terms(Numbers):
    minimum, maximum, choice = map(staticmethod, (dp.minimum, dp.maximum, pyo.Expr_if))


COSTS = [
    lambda f, x, u, d: f.minimum(x + u, d),
    lambda f, x, u, d: f.maximum(x - 1, u, d - x),
    lambda f, x, u, d: f.choice(u >= 1, 2, 0),
    lambda f, x, u, d: f.choice(x == 2, u, d),
    lambda f, x, u, d: f.choice(x + u < d, 3, x),
    lambda f, x, u, d: f.table[x, u],
    lambda f, x, u, d: f.table[d, u],
    lambda f, x, u, d: f.table[f.minimum(x + d, TOP), 0],
    lambda f, x, u, d: f.table[x, 1] * u,
    lambda f, x, u, d: abs(x - d),
]
ENDINGS = [
    lambda f, y: f.table[y, 2],
    lambda f, y: f.minimum(y, 2),
    lambda f, y: f.choice(y >= 3, 1, -y),
]


@pytest.mark.parametrize("seed", [*range(5), *long(*range(5, SEEDS))])
def test_random_stores(seed):
    rng, sense, observed = np.random.default_rng(seed), (-1) ** seed, seed % 3 == 0
    table = {(i, j): rng.uniform(-2, 2) for i in range(TOP + 1) for j in range(MOST + 1)}
    costs = [COSTS[k % len(COSTS)] for k in (2 * seed, 2 * seed + 1, rng.integers(len(COSTS)))]
    weights, ending = rng.uniform(-2, 2, 3).tolist(), ENDINGS[seed % 3]
    discounts, start = rng.uniform(0.5, 1, 2).tolist(), int(rng.integers(TOP + 1))

    def cost(*point):
        return sum(weight * own(*point) for weight, own in zip(weights, costs, strict=True))

    f = Numbers(table)

    @functools.cache
    def value(t, x):
        if t == 2:
            return ending(f, x)

        def total(u, d):
            return cost(f, x, u, d) + discounts[t] * value(t + 1, min(max(x + u - d, 0), TOP))

        totals = np.array([[total(u, d) for d in DEMANDS] for u in range(MOST + 1)])
        return totals.min(axis=0) @ CHANCES if observed else (totals @ CHANCES).min()

    m = pyo.ConcreteModel()
    m.x = dp.State(bounds=(0, TOP), within=pyo.Integers)
    m.y = dp.NextState(m.x, clip=True)
    m.u = pyo.Var(bounds=(0, MOST), within=pyo.Integers)
    m.d = dp.Noise(outcomes=DEMANDS, probabilities=CHANCES, observed=observed)
    m.table = pyo.Param(list(table), initialize=table)
    m.law = pyo.Constraint(expr=m.y == m.x + m.u - m.d)
    objective(m, cost(Terms(m.table), m.x, m.u, m.d), sense)
    terminal = sense * ending(Terms(m.table), m.y)
    found = optimum(m, {"x": start}, horizon=2, discount=discounts, terminal=terminal)
    assert found == pytest.approx(sense * value(0, start), abs=1e-6)


@pytest.mark.parametrize("x", [0, *long(1, 2, 3)])
def test_puterman_as_the_book_writes_it(x):
    m = pyo.ConcreteModel()
    m.x = dp.State(bounds=(0, 3), within=pyo.Integers)
    m.y = dp.NextState(m.x)
    m.u = pyo.Var(within=pyo.NonNegativeIntegers)
    m.d = dp.Noise(outcomes=[0, 1, 2], probabilities=[0.25, 0.5, 0.25])
    m.room = pyo.Constraint(expr=m.u <= 3 - m.x)
    m.law = pyo.Constraint(expr=m.y == dp.maximum(m.x + m.u - m.d, 0))
    ordering = pyo.Expr_if(m.u > 0, 4 + 2 * m.u, 0)
    objective(m, ordering + m.x + m.u - 8 * dp.minimum(m.x + m.u, m.d), -1)
    assert optimum(m, {"x": x}, horizon=3) == pytest.approx([67, 129, 194, 227][x] / 16)


@pytest.mark.parametrize("sense", [1, -1])
def test_convex_kinks_need_no_binaries_and_no_bounds(sense):
    """Each stage buys up to 2, since the demand is 1 or 2 and a shortage costs 10."""
    m = block((None, None))
    m.u, m.d = pyo.Var(bounds=(0, None)), dp.Noise(outcomes=[1, 2])
    m.law = pyo.Constraint(expr=m.y == m.x + m.u - m.d)
    objective(m, m.u + dp.maximum(-10 * m.y, 0), sense)
    tree = dp.extensive(m, {"x": 0}, horizon=2)
    assert all(own.is_continuous() for own in tree.component_data_objects(pyo.Var))
    assert optimum_of(tree) == pytest.approx(sense * (2 + 1.5))


def test_a_fixed_cost_takes_its_big_m_from_the_reach():
    """One order of 3, and 2 + 1 to hold."""
    m = block((0, None))
    m.u = pyo.Var(bounds=(0, 9))
    m.law = pyo.Constraint(expr=m.y == m.x + m.u - 1)
    objective(m, pyo.Expr_if(m.u > 0, 10, 0) + m.y - dp.maximum(m.x - 5, 0), 1)
    assert optimum(m, {"x": 0}, horizon=3) == pytest.approx(13)


def test_clipping_is_to_the_next_stages_bounds():
    def rule(b, t):
        b.x = dp.State(bounds=(0, 2 if t == 2 else 9))
        b.y = dp.NextState(b.x, bounds=(0, 9), clip=True)
        b.law = pyo.Constraint(expr=b.y == b.x + 4)
        b.cost = pyo.Objective(expr=b.x)

    m = staged(3, rule)
    assert optimum(m.stage, {"x": 1}, terminal=m.stage[3].y) == pytest.approx(1 + 2 + 6 + 9)


@pytest.mark.parametrize("pieces", [3, *long(9)])
@pytest.mark.parametrize("argument", ["x", "u", "y"])
def test_a_default_piecewise(pieces, argument):
    """The curve is concave, so the best paths keep to its ends."""
    m, points = block((0, 9)), np.linspace(0, 9, pieces + 1).tolist()
    m.u, m.z = pyo.Var(bounds=(0, 9)), pyo.Var()
    m.law = pyo.Constraint(expr=m.y == m.u)
    curve = {"pw_pts": points, "f_rule": np.sqrt(points).tolist(), "pw_constr_type": "EQ"}
    m.curve = pyo.Piecewise(m.z, m.component(argument), **curve)
    m.least = pyo.Constraint(expr=m.u >= 3)
    objective(m, m.z, 1)
    answer = (3 if argument == "x" else math.sqrt(3)) + math.sqrt(3)
    assert optimum(m, {"x": 9}, horizon=2) == pytest.approx(answer)


def test_an_ordered_set():
    m = block((0, 9))
    m.u, m.price = pyo.Var([0, 1], bounds=(0, 2)), dp.Noise(outcomes=[1, 5], observed=True)
    m.one = pyo.SOSConstraint(var=m.u, sos=1)
    m.law = pyo.Constraint(expr=m.y == m.x - m.u[0] - m.u[1])
    objective(m, -m.price * m.u[0] - 2 * m.u[1], -1)
    assert optimum(m, {"x": 9}, horizon=2) == pytest.approx(2 * 2 * 3.5)


def test_a_jump_that_has_no_rows_gives_a_warning():
    m = block()
    m.u = pyo.Var(bounds=(0, 5))
    m.law = pyo.Constraint(expr=m.y == m.u)
    objective(m, m.u + pyo.Expr_if(m.x <= 2, 10, 0), 1)
    assert optimum(m, {"x": 2}, horizon=1) == pytest.approx(10)
    with pytest.warns(dp.ModelWarning, match="keeps an Expr_if.*an optimum need not exist"):
        dp.extensive(m, {"x": 2}, horizon=2)


def counter(entries):
    m = block((0, 3), within=pyo.Integers)
    m.u = pyo.Var(within=pyo.Binary)
    m.table = pyo.Param(range(4), initialize=entries)
    m.law = pyo.Constraint(expr=m.y == m.x + m.u)
    objective(m, m.table[m.x], 1)
    return m


def test_a_missing_entry_is_no_silent_constraint():
    m = counter({0: 5, 1: 3, 3: 0})
    assert optimum(m, {"x": 0}, horizon=2) == pytest.approx(8)
    with pytest.raises(dp.ModelError, match=r"table\[2\] has no finite value"):
        dp.extensive(m, {"x": 0}, horizon=3)
    with pytest.raises(dp.ModelError, match=r"table\[2\] has no finite value"):
        dp.extensive(m, {"x": 0}, horizon=2, terminal=m.table[m.y])
    m.not_there = pyo.Constraint(expr=m.y <= 1)
    assert optimum(m, {"x": 0}, horizon=3) == pytest.approx(11)


def test_numbers_that_are_no_probabilities_are_no_silent_constraint():
    m = block((0, 1), within=pyo.Integers)
    m.u = pyo.Var(bounds=(0, 3), within=pyo.Integers)
    m.w = dp.Noise(outcomes=[0, 1], probabilities=[1 - 0.4 * m.u, 0.4 * m.u])
    m.law = pyo.Constraint(expr=m.y == m.w)
    objective(m, -m.y, 1)
    with pytest.raises(dp.ModelError, match=r"must not be negative.* u=3"):
        dp.extensive(m, {"x": 0}, horizon=1)
    m.limit = pyo.Constraint(expr=m.u <= 2)
    assert optimum_of(dp.extensive(m, {"x": 0}, horizon=1)) == pytest.approx(-0.8)


def test_a_check_that_cannot_be_made_gives_a_warning():
    m = counter({0: 5, 1: 3, 3: 0})
    m.far = dp.State()
    m.next_far, m.jump = dp.NextState(m.far), pyo.Var()
    m.move = pyo.Constraint(expr=m.next_far == m.jump)
    with pytest.warns(dp.ModelWarning, match="could not be checked.*'far'"):
        dp.extensive(m, {"x": 0, "far": 0}, horizon=2)


def test_a_kink_without_a_limit_is_refused():
    m = block((0, None))
    m.u = pyo.Var(bounds=(0, None))
    m.law = pyo.Constraint(expr=m.y == m.x + m.u)
    objective(m, dp.minimum(m.x, 2) + m.u, 1)
    with pytest.raises(dp.ModelError, match=r"minimum\(x, 2\).*Give 'u', 'x' finite bounds"):
        dp.extensive(m, {"x": 0}, horizon=2)
