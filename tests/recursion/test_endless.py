"""Endless horizons near a discount of 1, and the linear systems of their policies."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from problems import block, staged, stock
from pytest import approx
from scipy import sparse

import pyomo_dp as dp
from models import reservoir
from pyomo_dp.recursion.endless import policy_system
from pyomo_dp.recursion.endless.policy_system import PolicySolver, PolicySystem

METHODS = PolicySolver().methods


def sweeps(solution):
    return solution._solved.tally.counts["sweeps"]


def hand_of_a_clock(b, hours, price=1):
    stock(b, (0, hours), within=pyo.Integers, periodic=True)
    b.move = pyo.Constraint(expr=b.y == b.x + 1)
    b.cost = pyo.Objective(expr=price * b.x)
    return b


@pytest.mark.parametrize(("hours", "discount"), [(168, 0.9999), (168, 1 - 1e-7), (5000, 0.99999)])
def test_a_long_orbit_takes_a_few_sweeps(hours, discount):
    m = hand_of_a_clock(pyo.ConcreteModel(), hours)
    solution = dp.solve(m, horizon=math.inf, discount=discount)
    expected = sum(k * discount**k for k in range(hours)) / (1 - discount**hours)
    assert solution.value({"x": 0}) == approx(expected, rel=1e-8)
    assert sweeps(solution) <= 4


@pytest.mark.parametrize("hours", [11, 2000])
def test_a_cycle_of_stages_near_a_discount_of_one(hours):
    m, discount = staged(3, lambda b, t: hand_of_a_clock(b, hours, price=t) and None), 0.9999
    solution = dp.solve(m.stage, horizon=math.inf, discount=discount)
    steps = np.arange(3 * hours)
    expected = (1 + steps % 3) * (steps % hours) @ discount**steps / (1 - discount ** len(steps))
    assert solution.value({"x": 0}) == approx(expected, rel=1e-8)
    assert sweeps(solution) <= 4


def test_a_policy_that_gains_a_node_a_sweep_keeps_its_steps():
    """Resting costs 1, except at the far end, and a step towards that costs 2."""
    m, discount = block((0, 40), within=pyo.Integers), 0.9999
    m.u = pyo.Var(within=pyo.Binary)
    m.move = pyo.Constraint(expr=m.y == m.x + m.u)
    m.cost = pyo.Objective(expr=pyo.Expr_if(m.x <= 39, 1, 0) + m.u)
    solution = dp.solve(m, horizon=math.inf, discount=discount)
    assert solution.value({"x": 0}) == approx(2 * (1 - discount**40) / (1 - discount))
    assert sweeps(solution) <= 43


@pytest.mark.parametrize("solver", [None, "highs"])
def test_ties_on_flat_values_do_not_hold_up_a_reservoir(solver):
    model = reservoir.build(weeks=27)["stages"].model()
    solution = dp.solve(
        model.week[26], horizon=math.inf, discount=0.99, grid=41, solver=solver, workers=1
    )
    assert sweeps(solution) <= 5


def random_system(seed, factor):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(1, 40, rng.integers(1, 4))
    chances = []
    for rows, columns in zip(sizes, np.roll(sizes, -1), strict=True):
        matrix = np.zeros((rows, columns))
        for _ in range(rng.integers(2, 5)):
            matrix[np.arange(rows), rng.integers(columns, size=rows)] += rng.uniform(0.1, 1, rows)
        chances.append(matrix / matrix.sum(axis=1, keepdims=True))
    product = np.linalg.multi_dot([np.eye(sizes[0]), *chances])
    target = rng.normal(size=sizes[0]) * 10.0 ** rng.integers(-10, 11)
    expected = np.linalg.solve(np.eye(sizes[0]) - factor * product, target)
    return PolicySystem(list(map(sparse.csr_matrix, chances)), factor), target, expected


@pytest.mark.parametrize("method", [*METHODS, None])
def test_each_method_solves_random_cycles(method):
    for seed in range(25):
        system, target, expected = random_system(seed, 0.9999 if method else 0.95)
        solver = PolicySolver()
        solver.methods = [method] if method else []
        assert solver.solve(system, target) == approx(expected, abs=1e-6 * abs(expected).max())
        assert solver.methods == ([method] if method else [])


def test_a_method_that_has_failed_is_not_tried_again():
    """All nodes may fall back to the first, which rules out a narrow order; else they go round."""
    nodes, factor = np.arange(8000), 0.9999
    onwards = sparse.csr_matrix((np.ones(8000), (nodes, (nodes + 1) % 8000)))
    back = sparse.csr_matrix((np.ones(8000), (nodes, 0 * nodes)), onwards.shape)
    chances, target = (1 - 1e-4) * onwards + 1e-4 * back, np.random.default_rng(0).normal(size=8000)
    solver = PolicySolver()
    found = solver.solve(PolicySystem([chances], factor), target)
    assert found - factor * (chances @ found) == approx(target, abs=1e-8)
    assert set(METHODS) - set(solver.methods) == {policy_system.by_iteration}


def test_a_grid_in_three_dimensions_is_not_factorised():
    line = sparse.diags([0.25, 0.5, 0.25], [-1, 0, 1], (24, 24), format="lil")
    line[0, 0] = line[-1, -1] = 0.75
    chances = sparse.kron(sparse.kron(line, line), line, format="csr")
    system, target = PolicySystem([chances], 0.9999), np.random.default_rng(0).normal(size=24**3)
    assert policy_system.by_dense_factors(system, target) is None
    assert policy_system.by_sparse_factors(system, target) is None
    found = policy_system.by_iteration(system, target)
    assert found - 0.9999 * (chances @ found) == approx(target, abs=1e-7)
