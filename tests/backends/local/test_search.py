"""The search over one or two continuous actions, and its proofs that a state is infeasible."""

import math
import os

import numpy as np
import pyomo.environ as pyo
import pytest
from oracles import optimum_of
from problems import block
from pytest import approx

import pyomo_dp as dp
from pyomo_dp.algebra.enclosures import Enclosures, Span
from pyomo_dp.algebra.evaluation import evaluate
from pyomo_dp.algebra.term import EXTREMES, FUNCTIONS, call, symbol
from pyomo_dp.backends import routes
from pyomo_dp.backends.compiled.routes import CompiledCells
from pyomo_dp.backends.local.refutation import FeasibleCells
from pyomo_dp.grids import Grid
from pyomo_dp.kernels.envelope import interpolate

SEEDS = int(os.environ.get("PYOMO_DP_SEARCH_SEEDS", 30))


@pytest.fixture(autouse=True)
def without_the_kernel(monkeypatch):
    """It would prove the optimum of those that are convex."""
    others = tuple(route for route in routes.ROUTES if route is not CompiledCells)
    monkeypatch.setattr(routes, "ROUTES", others)


def text(solution):
    return " ".join(str(solution).split())


def two_actions(cost, rows=lambda u, v, x: []):
    m = block((0, 1))
    m.u, m.v = pyo.Var(bounds=(-2, 2)), pyo.Var(bounds=(-2, 2))
    m.rows = pyo.ConstraintList()
    for row in [m.y == m.x, *rows(m.u, m.v, m.x)]:
        m.rows.add(row)
    m.cost = pyo.Objective(expr=cost(m.u, m.v))
    return m


ROOT = math.sqrt(0.5)
HARD = {
    "a curved valley": (lambda u, v: 1e4 * (v - u**2) ** 2 + (u - 1.1) ** 2, None, 0),
    "a slanted ridge": (lambda u, v: 50 * abs(v - 0.37 * u - 0.1) + (u - 1.3) ** 2, None, 0),
    "a curved ridge": (lambda u, v: 50 * abs(v - pyo.sin(2 * u)) + abs(u - 0.7), None, 0),
    "a circle": (lambda u, v: u + v, lambda u, v, x: [u**2 + v**2 <= 1], -2 * ROOT),
    "a sharp vertex": (
        lambda u, v: -u,
        lambda u, v, x: [v >= 0.3 * u + 0.011, v <= 0.299 * u + 0.012],
        -1,
    ),
    "a small disc": (
        lambda u, v: v,
        lambda u, v, x: [(u - 0.123) ** 2 + (v - 0.456) ** 2 <= 1e-6],
        0.455,
    ),
    "a jump": (lambda u, v: pyo.Expr_if(u + 0.3 * v >= 0.77, 0, 9) + u + v**2, None, 0.7475),
}


@pytest.mark.parametrize("name", HARD)
def test_valleys_ridges_and_constraints(name):
    cost, rows, least = HARD[name]
    m = two_actions(cost, rows) if rows else two_actions(cost)
    m.cost.expr += 0 if name != "a sharp vertex" else (m.v - 0.311) ** 4
    solution = dp.solve(m, horizon=1, grid=2, method="local")
    assert "2 programs by search" in text(solution) and "by SCIP" not in text(solution)
    # A row may be missed by 1e-9, which at the vertex moves u by 2e-6.
    assert solution.value({"x": 0.5}) == approx(least, abs=3e-6 if rows else 1e-7)


def test_a_rough_cost_is_looked_at_more_closely():
    def cost(u, x, sin):
        return u**2 + 0.3 * sin(110 * u + 7 * x)

    m = block((0, 1))
    m.u = pyo.Var(bounds=(-1, 1))
    m.stay = pyo.Constraint(expr=m.y == m.x)
    m.cost = pyo.Objective(expr=cost(m.u, m.x, pyo.sin))
    frame = dp.solve(m, horizon=1, grid=21).to_frame(stage=0, actions=False)
    least = cost(np.linspace(-0.1, 0.1, 20001)[:, None], frame.x.to_numpy(), np.sin).min(axis=0)
    assert frame.value.tolist() == approx(least, abs=0.01)


def check_a_convex_miqp(seed):
    rng, m = np.random.default_rng(seed), block((0, 4))
    m.u, m.on = pyo.Var([0, 1], bounds=(-2, 2)), pyo.Var(within=pyo.Binary)
    m.w = dp.Noise(outcomes=rng.uniform(-0.5, 0.5, 1 + seed % 3))
    u, m.rows = np.array([m.u[0], m.u[1]]), pyo.ConstraintList()
    m.rows.add(m.y == m.x + rng.normal(size=2) @ u + m.w)
    for _ in range(3):
        m.rows.add(rng.normal(size=2) @ u <= rng.uniform(-0.5, 1) + rng.normal() * m.on)
    valley = 30 * (rng.normal(size=2) @ u - rng.normal() * m.on) ** 2
    m.cost = pyo.Objective(expr=valley + rng.normal(size=2) @ u + 0.3 * m.on)
    risk = dp.CVaR(0.4, 0.7) if seed % 2 else None
    solution = dp.solve(m, horizon=1, grid=5, terminal=(m.y - 1.7) ** 2, risk=risk)
    assert "programs by search" in text(solution)
    state = {"x": rng.uniform(0, 4)}
    assert solution.value(state) == approx(optimum_of(solution.subproblem(state)), abs=2e-5)


@pytest.mark.parametrize("seed", range(4))
def test_convex_miqps(seed):
    check_a_convex_miqp(seed)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:No node of the first stage is feasible")
@pytest.mark.parametrize("seed", range(4, SEEDS))
def test_many_convex_miqps(seed):
    check_a_convex_miqp(seed)


def test_savings_and_a_risky_share_are_as_good_as_a_bond_and_a_stock():
    def solved(as_share):
        m = block((0, 40))
        m.gain = dp.Noise(outcomes=[0.8, 1.06, 1.32], probabilities=[1 / 6, 2 / 3, 1 / 6])
        m.a, m.b = pyo.Var(bounds=(0, 41)), pyo.Var(bounds=(0, 1 if as_share else 41))
        bond, stock = (m.a * (1 - m.b), m.a * m.b) if as_share else (m.a, m.b)
        m.eaten = pyo.Var(bounds=(1e-3, None))
        m.budget = pyo.Constraint(expr=m.eaten == m.x + 1 - (m.a if as_share else m.a + m.b))
        m.growth = pyo.Constraint(expr=m.y == 1.02 * bond + m.gain * stock)
        m.utility = pyo.Objective(expr=-(m.eaten**-1), sense=pyo.maximize)
        return dp.solve(m, horizon=2, grid=40 * np.linspace(0, 1, 12) ** 2, terminal=-9 / (1 + m.y))

    searched, convex = solved(True), solved(False)
    assert "programs by search" in text(searched) and "search" not in text(convex)
    assert searched.to_frame().value.tolist() == approx(convex.to_frame().value.tolist(), rel=1e-6)


@pytest.mark.filterwarnings("ignore:Some states have an infinite value")
@pytest.mark.parametrize("count", [1, 2])
def test_infeasible_states_need_no_solver(count):
    m = block((0, 10))
    m.u = pyo.Var(range(count), bounds=(0, 1))
    push = sum(pyo.sin(u) for u in m.u.values()) / count
    m.move = pyo.Constraint(expr=m.y == m.x + push)
    m.cost = pyo.Objective(expr=push - pyo.log(8.5 - m.x - m.u[0]))
    terminal = pyo.sqrt(abs(m.y - 5) - 1.5)  # nodes 4 to 6 are infeasible
    solution = dp.solve(m, horizon=1, grid=11, terminal=terminal)
    assert "by SCIP" not in text(solution)
    frame = solution.to_frame(stage=0, actions=False)
    infeasible = frame.x[np.isinf(frame.value)]
    assert [x for x in infeasible if x == round(x)] == [4, 5, 9, 10]


def test_a_single_feasible_point_that_nothing_leads_to():
    m = block((0, 4))
    m.u = pyo.Var(bounds=(0.5, 1.9))
    m.move = pyo.Constraint(expr=m.y == m.u**2)
    m.cost = pyo.Objective(expr=m.u)
    terminal = pyo.sqrt(pyo.cos(math.pi * m.y) - 1)  # only the even nodes
    solution = dp.solve(m, horizon=1, grid=5, terminal=terminal)
    assert solution.value({"x": 0}) == approx(math.sqrt(2), abs=1e-4)


@pytest.mark.parametrize("op", FUNCTIONS)
def test_an_enclosure_holds_every_defined_value(op):
    rng, size = np.random.default_rng(0), 2000
    is_unary = op.isidentifier() and op not in EXTREMES
    names = "abc" if op == "if" else "a" if is_unary else "ab"
    term = 1 - 2 * call(op, *map(symbol, names))
    low = np.round(rng.normal(0, 2, (3, size)) * 2) / 2
    high = low + rng.choice([0, 0, 0.01, 0.5, 1, 4], (3, size))
    box = dict(zip(names, map(Span, low, high), strict=False))
    [span] = Enclosures([term], set(names))(box, np.empty((0, size)))
    for share in (0, 0.25, 0.5, 1, rng.random((3, size)), rng.integers(2, size=(3, size))):
        point = dict(zip(names, low + share * (high - low), strict=False))
        value = evaluate([term], point, size)[:, 0]
        slack = 1e-12 * np.abs(value)
        assert (
            np.isnan(value) | ((span.low - slack <= value) & (value <= span.high + slack))
        ).all()
    is_point = (low == high).all(axis=0) & np.isfinite(value)
    assert span.low[is_point] == approx(value[is_point])
    assert span.high[is_point] == approx(value[is_point])


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_no_box_with_a_feasible_point_is_refuted(dimension):
    rng = np.random.default_rng(dimension)
    grid = Grid(tuple(np.array([0, 1, 1.5, 3, 4, 4.5, 6]) for _ in range(dimension)))
    values = np.where(rng.random(len(grid)) < 0.4, np.inf, 0.0)
    shape = 3000, dimension
    points = np.where(
        rng.random(shape) < 0.5, rng.integers(25, size=shape) / 4, 7 * rng.random(shape)
    )
    feasible = np.isfinite(interpolate(grid, values, points, weights=False)[0])
    cells, (below, above) = FeasibleCells(grid, values), rng.random((2, *shape)) ** 3
    assert cells.may_meet((points - below).T, (points + above).T)[feasible].all()
    if dimension < 3:
        assert cells.may_meet(points.T, points.T).tolist() == feasible.tolist()


@pytest.mark.parametrize("bounds", [(0, 1e6), (0, 1e20), (-1e9, 1e9)])
def test_a_formal_bound_does_not_hide_the_optimum(bounds):
    """The revenue is flat but for prices near 1, where it peaks."""
    m = block((0, 1))
    m.stay = pyo.Constraint(expr=m.y == m.x)
    m.price = pyo.Var(bounds=bounds)
    m.cost = pyo.Objective(expr=m.x - m.price * pyo.exp(-(m.price**2) / 2))
    solution = dp.solve(m, horizon=1, grid=2)
    assert "search" in text(solution)
    assert solution.value({"x": 0}) == approx(-math.exp(-0.5))
