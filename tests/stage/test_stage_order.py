"""Stages run in an order that the user gave."""

import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_dp as dp

MONTHS = ["jan", "feb", "mar", "apr"]


def calendar(index):
    """Each stage uses one unit, and is dearer than those that were built before it."""

    def stage(b, *_):
        b.stock = dp.State(bounds=(0, 4))
        b.next_stock = dp.NextState(b.stock)
        b.buy = pyo.Var(bounds=(0, 4))
        b.balance = pyo.Constraint(expr=b.next_stock == b.stock + b.buy - 1)
        b.cost = pyo.Objective(expr=len(b.parent_component()) * b.buy)

    m = pyo.ConcreteModel()
    m.loose = pyo.Set(initialize=MONTHS, ordered=False)
    m.frozen = pyo.Set(initialize=set(MONTHS))
    m.copied = pyo.Set(initialize=m.frozen)
    m.listed = pyo.Set(initialize=MONTHS)
    m.alphabetical = pyo.Set(initialize=set(MONTHS), ordered=pyo.Set.SortedOrder)
    m.stage = pyo.Block(index(m), rule=stage)
    return m.stage


@pytest.mark.parametrize(
    "index",
    [
        lambda m: set(MONTHS),
        lambda m: frozenset(MONTHS),
        lambda m: dict.fromkeys(MONTHS).keys(),
        lambda m: m.loose,
        lambda m: m.frozen,
        lambda m: m.copied,
        lambda m: m.frozen - {"jan"},
        lambda m: m.listed * m.loose,
        lambda m: m.frozen * m.listed,
        lambda m: {1, 8, 16},
    ],
)
def test_an_arbitrary_order_is_refused(index):
    with pytest.raises(dp.ModelError, match="'stage' is indexed by a set or dict"):
        dp.solve(calendar(index), grid=5)


@pytest.mark.parametrize(
    ("index", "labels"),
    [
        (lambda m: {3, 2, 1, 0}, [0, 1, 2, 3]),
        (lambda m: {"only"}, ["only"]),
        (lambda m: [3, 1, 2], [3, 1, 2]),
        (lambda m: m.listed - {"feb"}, ["jan", "mar", "apr"]),
        (lambda m: m.alphabetical, sorted(MONTHS)),
        (
            lambda m: pyo.Set(initialize=["b", "a"]) * {0, 1},
            [("b", 0), ("b", 1), ("a", 0), ("a", 1)],
        ),
    ],
)
def test_a_given_or_increasing_order_is_kept(index, labels):
    solution = dp.solve(calendar(index), grid=5)
    assert list(solution.stages) == labels
    assert solution.value({"stock": 0}) == approx(len(labels))


def test_noise_that_goes_by_position_along_a_set_is_told():
    m = pyo.ConcreteModel()
    m.lakes = pyo.Set(initialize=["north", "south"], ordered=False)
    with pytest.warns(dp.ModelWarning, match="'rain' is indexed by a set without an order"):
        m.rain = dp.Noise(m.lakes, outcomes=[[1, 2]])
    with pytest.warns(dp.ModelWarning, match="outcomes of 'hit' are a set without an order"):
        m.hit = dp.Noise(outcomes=m.lakes, probabilities=[0.1, 0.9])
    m.either = dp.Noise(outcomes=m.lakes)
