"""Minima, maxima, conditions, lookups and clipping on every route, against brute force."""

import os

import numpy as np
import pytest
from kinked import Kinked
from oracles import optimum_of

import pyomo_dp as dp

pytestmark = pytest.mark.filterwarnings("ignore:.*to the unobserved noise")
MANY = range(3, int(os.environ.get("PYOMO_DP_SEEDS", "6")))
SEEDS = [*range(3), *(pytest.param(seed, marks=pytest.mark.long) for seed in MANY)]
SOLVERS = [None, pytest.param("highs", marks=pytest.mark.long)]


def values(model, solution, stage):
    return np.array([model.sense * solution.value({"x": x}, stage=stage) for x in range(5)])


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("solver", SOLVERS)
def test_integer_models_agree_with_brute_force(seed, solver):
    money = 10.0 ** (seed % 3 * 9 - 9)
    model = Kinked(seed, whole=True, money=money)
    solution = dp.solve(model.block(), horizon=2, solver=solver, workers=1)
    last = [model.least(x, np.zeros(5)) for x in range(5)]
    first = [model.least(x, last) for x in range(5)]
    assert values(model, solution, 0) == pytest.approx(first, abs=1e-7 * money)
    assert model.achieved(solution, 2, last) == pytest.approx(first[2], abs=1e-7 * money)
    if money == 1:
        literal = optimum_of(solution.subproblem({"x": 2}))
        assert model.sense * literal == pytest.approx(first[2], abs=1e-5)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("solver", SOLVERS)
def test_continuous_models_achieve_their_value_and_no_trial_beats_it(seed, solver):
    model = Kinked(seed, whole=False)
    solution = dp.solve(model.block(), horizon=2, grid=5, solver=solver, workers=1)
    last = values(model, solution, 1)
    for x in (0, 1.7, 4):
        value = model.sense * solution.value({"x": x})
        assert value <= model.least(x, last) + 1e-6
        assert model.achieved(solution, x, last) == pytest.approx(value, abs=1e-6)
    run = solution.simulate({"x": 1.7}, runs=3, seed=0)
    assert run.y.between(0, 4).all()
    assert run.y[run.stage == 0].tolist() == pytest.approx(run.x[run.stage == 1].tolist())
