"""The compiled re-solver, and the other LP paths, against HiGHS started cold."""

import os
from collections import Counter

import numpy as np
import pyomo.environ as pyo
import pytest
from oracles import optimum_of
from pytest import approx
from random_lps import RandomLP

import pyomo_dp as dp
from pyomo_dp.backends.compiled import kernel
from pyomo_dp.backends.hull import extreme_points
from pyomo_dp.kernels import tree


def test_awkward_lps_agree_with_cold_highs():
    counts = Counter()
    # HiGHS's absolute tolerances misjudge feasibility in the last three.
    for seed in (*range(int(os.environ.get("PYOMO_DP_LP_SEEDS", 40))), 1923, 2380, 2637):
        lp = RandomLP(seed)
        values, own = lp.solved()
        assert values == approx(lp.expected(), rel=1e-8, abs=1e-8), seed
        counts += own
    assert counts["compiled"] > 20 * counts["handed back"]


@pytest.mark.long
@pytest.mark.parametrize("solver", ["highs", "piqp", "ipopt"])
def test_so_do_the_named_solvers_and_without_the_resolver(solver):
    for seed in (0, 2, 3, 14, 23, 34, 38, 47, 48, 59):
        lp = RandomLP(seed)
        values, counts = lp.solved(solver)
        assert values == approx(lp.expected(), rel=1e-7, abs=1e-7), seed
        assert not counts["compiled"]


@pytest.mark.long
@pytest.mark.parametrize("damage", ["entries", "worth", "bounds"])
def test_answers_do_not_depend_on_what_the_last_batch_left(monkeypatch, damage):
    rng, solve_batch = np.random.default_rng(0), kernel.solve_batch

    def after_damage(program, *rest):
        basis = program.basis
        if damage == "entries":
            basis.inverse[:] = rng.normal(size=basis.inverse.shape)
        if damage == "worth":
            basis.columns["worth"] = rng.normal(size=len(basis.columns))
        if damage == "bounds":
            basis.columns["side"], basis.columns["z"] = -1, np.nan
        return solve_batch(program, *rest)

    monkeypatch.setattr(kernel, "solve_batch", after_damage)
    for seed in range(10):
        lp = RandomLP(seed)
        assert lp.solved()[0] == approx(lp.expected(), rel=1e-8, abs=1e-8), seed


@pytest.mark.parametrize("dimension", [1, 2, 4])
@pytest.mark.parametrize("surface", ["flat", "bowl", "rough"])
def test_the_tree_finds_what_a_scan_finds(dimension, surface):
    rng = np.random.default_rng(dimension)
    points = rng.random((3000, dimension)).round(2)
    heights = {"flat": points.sum(1), "bowl": (points**2).sum(1), "rough": rng.random(3000)}
    points = np.column_stack([points, heights[surface]])
    forest = tree.plant(points, np.array([0, 1000, 3000]))
    directions, trees = rng.normal(size=(200, dimension + 1)), rng.integers(0, 2, 200)
    found = tree.lowest(forest, trees, directions, np.zeros(200, dtype=np.int64))
    scanned = np.where((np.arange(3000) >= 1000) == trees[:, None], directions @ points.T, np.inf)
    assert scanned[np.arange(200), found] == approx(scanned.min(axis=1), abs=1e-12)


@pytest.mark.parametrize("rank", [1, 2, 3])
def test_extreme_points_span_the_same_hull(rank):
    rng = np.random.default_rng(rank)
    points = rng.random((200, rank)) @ rng.normal(size=(rank, 3))
    directions, corners = rng.normal(size=(3, 100)), extreme_points(points)
    assert (points[corners] @ directions).max(0) == approx((points @ directions).max(0))
    assert len(corners) < 80


@pytest.mark.long
def test_dropping_the_nodes_inside_flat_faces_changes_no_value():
    m = pyo.ConcreteModel()
    m.x = dp.State([0, 1], bounds=(0, 1))
    m.y = dp.NextState(m.x)
    m.stay = pyo.Constraint([0, 1], rule=lambda m, i: m.y[i] == m.x[i])
    kinks = abs(m.y[0] - 0.37 * m.y[1] - 0.2) + abs(m.y[1] - 0.41)
    solution = dp.solve(m, horizon=1, grid=lambda t: 81 if t else 3, terminal=kinks)
    assert len(solution._solved.future(0).points) < 81**2 / 10
    for state in ([0.351, 0.413], [0.2, 0.001], [0.9, 0.407]):
        assert solution.value({"x": state}) == approx(
            optimum_of(solution.subproblem({"x": state})), abs=1e-9
        )
