"""Convexity is claimed only where it is proven."""

import numpy as np
import pyomo.environ as pyo
import pytest
from problems import block
from pyomo.environ import exp, log, sqrt

import pyomo_dp as dp
from pyomo_dp.algebra.curvature import Domain, shapes
from pyomo_dp.algebra.derivative import derivatives
from pyomo_dp.algebra.evaluation import evaluate
from pyomo_dp.algebra.intervals import ranges
from pyomo_dp.algebra.term import COMPARISONS, EXTREMES, FUNCTIONS, call, number, symbol
from pyomo_dp.driver.arguments import read_problem

CONVEX, AFFINE, GENERAL = "linear-convex", "control-affine", "general"


def classified(cost=None, row=None, terminal=None, sense=pyo.minimize):
    m = block((1, 2))
    m.u, m.v, m.p = pyo.Var(), pyo.Var(), pyo.Var(bounds=(0, 5))
    m.w = dp.Noise(outcomes=[-1, 2], observed=True)
    if cost:
        m.cost = pyo.Objective(expr=cost(m), sense=sense)
    if row:
        m.row = pyo.Constraint(expr=row(m))
    return read_problem(m, 1, terminal and terminal(m)).classification


@pytest.mark.parametrize(
    ("cost", "kind"),
    [
        (lambda m: abs(m.x - m.u) + 3 * m.v**2 + m.w * m.u, CONVEX),
        (lambda m: m.u * m.u - 2 * m.u * m.x + m.x**2 + abs(m.v), CONVEX),
        (lambda m: (m.u - m.v) * (2 * m.u - 2 * m.v + 1), CONVEX),
        (lambda m: exp(m.u**2) - log(m.x - m.u) - sqrt(m.p), CONVEX),
        (lambda m: m.p**3 + m.p**1.5 - m.p**0.4 + 1 / m.x + 2**m.u + m.u**4, CONVEX),
        (lambda m: (m.w**2 - m.w) * m.u**2, CONVEX),
        (lambda m: abs(m.u) ** 2 + pyo.Expr_if(m.w > 0, m.v**2, m.v), CONVEX),
        (lambda m: m.x * m.u**2, AFFINE),
        (lambda m: m.x * m.u + pyo.sin(m.x), AFFINE),
        (lambda m: m.u**2 + m.x**2 - 2.001 * m.u * m.x, AFFINE),
        (lambda m: pyo.Expr_if(m.x > 1.5, m.u, -m.u), AFFINE),
        (lambda m: m.w * m.u**2, GENERAL),
        (lambda m: (m.x - 1.5) * m.u**2, GENERAL),
        (lambda m: 1e9 * m.u**2 + m.u * m.v - 1e-9 * m.v**2, GENERAL),
        (lambda m: m.u**3, GENERAL),
        (lambda m: 1 / m.u, GENERAL),
        (lambda m: abs(abs(m.u) - 1), GENERAL),
        (lambda m: (m.u**2 - 1) ** 2, GENERAL),
        (lambda m: (m.u**2 - 1) ** 1.5, GENERAL),
        (lambda m: exp(-(m.u**2)), GENERAL),
        (lambda m: pyo.Expr_if(m.u > 0, 1, 0), GENERAL),
    ],
)
def test_objectives(cost, kind):
    assert classified(cost).kind == kind
    assert classified(lambda m: -cost(m), sense=pyo.maximize).kind == kind


@pytest.mark.parametrize(
    ("row", "kind"),
    [
        (lambda m: m.y == pyo.sin(m.w) * m.x + m.u, CONVEX),
        (lambda m: m.y <= sqrt(m.x - m.u), CONVEX),
        (lambda m: pyo.inequality(m.x**2, m.u, log(m.x) + 5), CONVEX),
        (lambda m: m.y == m.x**2 + m.x * m.u, AFFINE),
        (lambda m: m.u <= m.x**2, AFFINE),
        (lambda m: m.y == sqrt(m.x - m.u), GENERAL),
        (lambda m: m.u**2 >= 1, GENERAL),
        (lambda m: (1, abs(m.u), 2), GENERAL),
    ],
)
def test_constraints(row, kind):
    assert classified(row=row).kind == kind


def test_the_smallest_offending_term_is_named():
    found = classified(lambda m: m.v**2 + exp(m.p + pyo.sin(m.u)))
    assert found.reason.startswith("sin(u) keeps objective 'cost' from being proven convex")
    assert classified(row=lambda m: m.y == m.v + m.x * m.u).reason.startswith(
        "x*u keeps constraint 'row'"
    )
    assert "terminal term" in classified(terminal=lambda m: -(m.y**2)).reason


def random_term(rng, depth):
    if not depth:
        return rng.normal() * symbol(rng.choice(["a", "b"])) + rng.normal()
    ops = [op for op in FUNCTIONS if op not in (*COMPARISONS, "if")] + ["+", "**", "*", "abs"] * 4
    op, inner = rng.choice(ops), random_term(rng, depth - 1)
    if op == "**":
        return inner ** number(rng.choice([-2, -1, -0.5, 0.5, 1.5, 2, 2, 3, 4]))
    if op in (*"+*/", *EXTREMES):
        other = random_term(rng, rng.integers(depth))
        return inner + rng.normal() * other if op == "+" else call(op, inner, other)
    return rng.normal() * call(op, inner)


def test_proofs_intervals_and_slopes_hold_at_random_points():
    rng, proven = np.random.default_rng(0), 0
    for _ in range(1500):
        term = random_term(rng, rng.integers(1, 4))
        box = {name: tuple(np.sort(rng.uniform(-2, 2, 2)).tolist()) for name in "ab"}
        ends = {name: rng.uniform(*box[name], (2, 40)) for name in box}

        def at(points, root=term):
            return evaluate([root], points, 40)[:, 0]

        first, last = (at({name: own[side] for name, own in ends.items()}) for side in (0, 1))
        centre = {name: own.mean(axis=0) for name, own in ends.items()}
        middle, defined = at(centre), (np.abs(first) < 1e100) & (np.abs(last) < 1e100)
        slack = 1e-9 * (1 + np.abs(first) + np.abs(last))
        low, high = ranges([term], box)[term]
        assert ((low - slack <= first) & (first <= high + slack))[defined].all(), term

        [shape] = shapes([term], {"a", "b"}, Domain(box, {}))
        for culprit, sign in zip(shape, (1, -1), strict=True):
            if culprit is None:
                proven += defined.any()
                assert (sign * (middle - (first + last) / 2) <= slack)[defined].all(), term
                rise = sum(
                    at(centre, derivatives([term], n)[0]) * (ends[n][0] - centre[n]) for n in "ab"
                )
                assert (sign * (middle + rise - first) <= slack + 1e-9 * abs(rise))[
                    defined
                ].all(), term
    assert proven > 300
