"""Files of format 2 still open. They were saved once for these models, and are never made anew."""

import math
from pathlib import Path

import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_dp as dp

FILES = Path(__file__).parents[1] / "files"


def store():
    """One unit is needed in each stage, and costs 3 when none is in stock."""
    m = pyo.ConcreteModel()
    m.x = dp.State(bounds=(0, 2))
    m.y = dp.NextState(m.x)
    m.used = pyo.Var(bounds=(0, 1))
    m.move = pyo.Constraint(expr=m.y == m.x - m.used)
    m.cost = pyo.Objective(expr=3 * dp.maximum(1 - m.used, 0))
    return m


def machine():
    """It fails with a chance of 1/4 when sound, and then costs 10 for one stage."""
    m = pyo.ConcreteModel()
    m.x = dp.State(within=pyo.Binary)
    m.y = dp.NextState(m.x, clip=True)
    m.loss = pyo.Param([0, 1], initialize={0: 0, 1: 10})
    chance = 0.25 * (1 - m.x)
    m.shock = dp.Noise(outcomes=[0, 5], probabilities=[1 - chance, chance])
    m.move = pyo.Constraint(expr=m.y == m.shock)
    m.cost = pyo.Objective(expr=m.loss[m.x])
    return m


SOLVED = {
    "discounts": (store, {"horizon": 3, "grid": 3, "discount": [0.5, 0.2, 1]}),
    "cuts": (store, {"horizon": 3, "method": "cuts", "start": {"x": 1}}),
    "start": (store, {"horizon": 3, "grid": 3, "start": {"x": 1}}),
    "average": (machine, {"horizon": math.inf}),
}


def opened(kind):
    build, _ = SOLVED[kind]
    return dp.load(FILES / f"format-2-{kind}.npz", build())


@pytest.mark.parametrize(
    ("kind", "method", "value"),
    [("discounts", "convex", 3 * (0.5 + 0.1)), ("cuts", "cuts", 6), ("start", "convex", 6)],
)
def test_finite_horizons(kind, method, value):
    solution = opened(kind)
    assert solution.method == method
    assert solution.value({"x": 1}) == approx(value)


def test_an_average_with_lookups_a_clip_and_dependent_probabilities():
    solution = opened("average")
    assert solution.gain == approx(10 / 5)
    assert solution.value({"x": 1}) - solution.value({"x": 0}) == approx(10 - 2)
