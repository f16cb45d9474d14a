"""The kernel against the literal program, solved by plain Pyomo."""

import os
from collections import Counter

import numpy as np
import pytest
from oracles import optimum_of
from pytest import approx
from random_stages import KINDS, RandomStage

from pyomo_dp.backends import routes
from pyomo_dp.backends.compiled.routes import CompiledCells, CompiledConvex
from pyomo_dp.execution.sweep import Extra

SEEDS = int(os.environ.get("PYOMO_DP_STAGE_SEEDS", 60))


@pytest.fixture(autouse=True)
def only_the_kernel(monkeypatch, use_kernel):
    use_kernel(True)
    monkeypatch.setattr(routes, "ROUTES", (CompiledConvex, CompiledCells))


def check_seed(seed, kind):
    """One state against Pyomo, and all of them against each other. Returns how they were solved."""
    stage = RandomStage(seed, kind)
    solution, states, _ = stage.solution(rescaled=False)
    extra = Extra.TRANSITIONS | Extra.PATHS
    sweep = solution._solved.sweep(
        0, states, extra | Extra.SLOPES if stage.method == "convex" else extra
    )
    values, counts = sweep.values[:, 0], sweep.tally.counts
    literal = solution.subproblem(dict(zip(solution.states, states[-1], strict=True)))
    # SCIP is exact to about 1e-6.
    accuracy = 1e-8 if kind in ("LP", "MILP") else 5e-6
    assert values[-1] == approx(stage.sense * optimum_of(literal), rel=accuracy, abs=accuracy), seed

    feasible = np.isfinite(values)
    if stage.risk is None:
        later = sweep.transitions @ np.where(np.isfinite(stage.values), stage.values, 0)
        totals = sweep.costs @ solution._problem.operators[0].leaf_chances[0] + later
        assert totals[feasible] == approx(values[feasible], abs=1e-6), seed
    if stage.method == "convex":
        own, points, slopes = values[feasible], states[feasible], sweep.slopes[feasible, 0]
        tangents = own + ((points[:, None] - points) * slopes).sum(axis=2)
        assert (tangents <= own[:, None] + 1e-6).all(), seed

    rescaled, states, money = stage.solution(rescaled=True)
    sweep = rescaled._solved.sweep(0, states[::-1])
    assert sweep.values[::-1, 0] / money == approx(values, rel=1e-7, abs=1e-7), seed
    return counts + sweep.tally.counts


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "seeds", [range(12), pytest.param(range(100, 100 + SEEDS), marks=pytest.mark.long)]
)
def test_it_agrees_with_the_literal_program(kind, seeds):
    counts = sum((check_seed(seed, kind) for seed in seeds), Counter())
    assert counts["compiled"] > 30 * counts["handed back"]
