"""No state that the scenario tree finds feasible is infinite without a warning; and with one
continuous state, or flat edges under the convex method, none is infinite at all."""

import math
import warnings

import numpy as np
import pytest
from targets import KINDS, Target

import pyomo_dp as dp

CONVEX = ("linear", "quadratic")
FAMILIES = [
    *((kind, 1) for kind in KINDS),
    ("linear", 2), ("linear", 3), ("quadratic", 2), ("bilinear", 2), ("steps", 2),
]  # fmt: skip
QUICK_FAMILIES = [("linear", 2), ("quadratic", 1), ("steps", 1), ("commitment", 1), ("steps", 2)]


def check(model, from_start=False, inset=0.0):
    """`inset` moves the states on the edge in, by that share of the way to the others."""
    must_be_finite = model.kind in CONVEX or model.n == 1
    previous = int(model.rng.integers(2)) if model.markov else 0
    tree = model.tree(previous)
    feasible = model.feasible_states(tree, 2 if from_start else 6)
    if len(feasible):
        feasible += inset * (feasible.mean(axis=0) - feasible)
    options = {"grid": model.points}
    if from_start and len(feasible):
        feasible = feasible[1:]
        options["start"] = model.named(feasible[0], previous)
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always", dp.ModelWarning)
        try:
            solution = dp.solve(model.stages(), **options)
        except dp.InfeasibleError as error:
            assert not len(feasible) or (not must_be_finite and "due to the grid" in str(error))
            return
        for point in feasible:
            notes.clear()
            state = model.named(point, previous)
            value = solution.value(state)
            if math.isinf(value):
                assert not must_be_finite
                assert "due to the grid" in str(notes[0].message)
            elif must_be_finite:
                check_policy(model, solution, state)
                if model.kind == "linear":
                    assert value >= model.optimum(tree, point) - 1e-5
        if model.kind in CONVEX and "start" not in options:
            check_random_states(model, tree, solution, previous, notes)


def check_policy(model, solution, state):
    runs = solution.simulate(state, runs=8, seed=0)
    last = runs[runs.stage == model.horizon - 1].filter(like="y[").to_numpy()
    assert ((last - model.shift) / model.scale @ model.weights >= model.level - 1e-5).all()


def check_random_states(model, tree, solution, previous, notes):
    """Flat edges are exact, so each verdict is the tree's, and needs no warning."""
    notes.clear()
    for point in model.rng.uniform(0, 10, (3, model.n)):
        expected = model.optimum(tree, point, feasibility_only=True)
        assert math.isinf(solution.value(model.named(point, previous))) == math.isinf(expected)
    assert not notes


@pytest.mark.parametrize(("kind", "states"), QUICK_FAMILIES)
def test_feasible_states_are_finite(kind, states):
    check(Target(2, kind, states))


@pytest.mark.parametrize(("kind", "states"), [("linear", 2), ("switch", 1)])
def test_a_feasible_start_is_finite(kind, states):
    check(Target(1, kind, states), from_start=True)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(100, 108))
@pytest.mark.parametrize(("kind", "states"), FAMILIES)
def test_on_many_seeds(kind, states, seed):
    check(Target(seed, kind, states), from_start=seed % 3 == 0)


UNITS = [{"scale": 1e-10}, {"scale": 1e10}, {"shift": 1e9}]


@pytest.mark.parametrize("units", UNITS)
@pytest.mark.parametrize(
    ("kind", "states"),
    [("linear", 1), ("steps", 1), pytest.param("linear", 2, marks=pytest.mark.long)],
)
def test_the_edge_is_the_same_in_any_units(kind, states, units):
    """The nodes are the same ones, to what is left of the digits at a shift of 1e9."""
    found = []
    for own in ({}, units):
        model = Target(2, kind, states, **own)
        table = dp.solve(model.stages(), grid=model.points)._solved.tables[0]
        feasible = table.nodes.points()[np.isfinite(table.values).any(axis=0)]
        found.append((feasible - model.shift) / model.scale)
    for some, others in (found, found[::-1]):
        assert np.abs(some[:, None] - others).max(axis=2).min(axis=1).max() < 1e-4
