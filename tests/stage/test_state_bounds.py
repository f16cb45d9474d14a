"""The bounds of States and NextStates, as they are read."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_dp as dp
from pyomo_dp.stage.sequence import read_stages


def lone_state(**options):
    m = pyo.ConcreteModel()
    m.x = dp.State(**options)
    m.next_x = dp.NextState(m.x)
    m.move = pyo.Constraint(expr=m.next_x == m.x + 1)
    return m


@pytest.mark.parametrize("domain", [pyo.NonNegativeReals, pyo.NonNegativeIntegers])
def test_a_missing_bound_is_infinite_only_where_that_is_allowed(domain):
    m = lone_state(within=domain)
    [stage] = read_stages(m, 1, allow_unbounded_states=True).stages
    assert stage.states[0].bounds == stage.next_states[0].bounds == (0, math.inf)
    assert stage.terminal_states == stage.states
    with pytest.raises(dp.ModelError, match=r"needs finite bounds.*start= with grid="):
        read_stages(m, 1)


def test_a_periodic_state_always_needs_both_bounds():
    with pytest.raises(dp.ModelError, match="Periodic State 'x' needs finite bounds"):
        read_stages(lone_state(bounds=(0, None), periodic=True), 1, allow_unbounded_states=True)


def store(rooms, prices, state=None, after=lambda b: None, **options):
    """Demand is 2 in each stage. `options` are the NextState's."""

    def stage(b, t):
        b.stock = dp.State(bounds=rooms[t], **state or {})
        b.next_stock = dp.NextState(b.stock, **options)
        b.buy = pyo.Var(bounds=(0, 10))
        b.balance = pyo.Constraint(expr=b.next_stock == b.stock + b.buy - 2)
        b.cost = pyo.Objective(expr=prices[t] * b.buy)
        after(b)

    m = pyo.ConcreteModel()
    m.stage = pyo.Block(range(len(rooms)), rule=stage)
    return m.stage


ENLARGED = [(0, 2), (0, 10), (0, 10)], [1, 10, 10]


@pytest.mark.parametrize("method", ["auto", "local"])
@pytest.mark.parametrize(
    "options",
    [
        {"bounds": (0, 10)},
        {"bounds": (None, 10)},
        {"bounds": (-math.inf, 50)},
        {"bounds": lambda b: (0, 10)},
        {"after": lambda b: b.next_stock.setub(10)},
        {"bounds": (0, 10), "state": {"within": pyo.NonNegativeIntegers}},
    ],
)
def test_a_store_that_is_enlarged_can_be_filled(options, method):
    solution = dp.solve(store(*ENLARGED, **options), grid=11, method=method)
    assert solution.value({"stock": 0}) == approx(6)
    assert solution.simulate({"stock": 0}).next_stock.tolist() == approx([4, 2, 0], abs=1e-6)


def test_a_floor_on_entering_the_first_stage_alone():
    stages = store([(4, 10), (0, 10), (0, 10)], [10, 1, 1], bounds=(0, 10))
    assert dp.solve(stages, grid=11).value({"stock": 4}) == approx(2)


def test_a_bound_in_a_param_follows_it():
    def room(b):
        b.room = pyo.Param(initialize=10, mutable=True)
        b.next_stock.setub(b.room)

    stages = store(*ENLARGED, after=room)
    assert dp.solve(stages, grid=11).value({"stock": 0}) == approx(6)
    stages[0].room = 3
    assert dp.solve(stages, grid=11).value({"stock": 0}) == approx(5 + 10)


def test_a_bound_in_noise_replaces_the_states():
    def room(b):
        b.room = dp.Noise(outcomes=[1, 4], observed=True)
        b.next_stock.setub(b.room)

    stages = store([(0, 2), (0, 10)], [1, 10], after=room)
    stages[1].balance.set_value(stages[1].next_stock == stages[1].stock + stages[1].buy - 4)
    # With room for 1, buy 3 and then 3; with room for 4, buy 6 at once.
    assert dp.solve(stages, grid=11).value({"stock": 0}) == approx((33 + 6) / 2)


@pytest.mark.parametrize(
    ("state", "options", "expected"),
    [
        ({"bounds": (1, 5)}, {"bounds": (None, 9)}, (1, 9)),
        ({"bounds": (1, 5)}, {"bounds": (-3, math.inf)}, (-3, 5)),
        ({"bounds": (1, 5)}, {"bounds": (7, 9)}, (7, 9)),
        ({"bounds": (1, 5)}, {"within": pyo.NonNegativeReals}, (1, 5)),
        ({"bounds": (1, 5), "within": pyo.NonNegativeReals}, {"bounds": (-3, 9)}, (0, 9)),
        ({"within": pyo.UnitInterval}, {"bounds": (-3, 9), "within": pyo.Reals}, (-3, 9)),
        ({"within": pyo.Binary}, {"bounds": (0, 9)}, (0, 1)),
        ({"bounds": (1, 5), "within": pyo.Integers}, {"bounds": (-0.5, 9.5)}, (0, 9)),
        ({"bounds": (0, 4), "periodic": True}, {"bounds": (-9, 9)}, (0, 4)),
    ],
)
def test_which_bounds_hold(state, options, expected):
    m = pyo.ConcreteModel()
    m.x = dp.State(**state)
    m.y = dp.NextState(m.x, **options)
    m.move = pyo.Constraint(expr=m.y == m.x + 1)
    [stage] = read_stages(m, 1).stages
    assert stage.next_states[0].bounds == expected
    ends = [*stage.states[0].bounds, *expected]
    assert stage.terminal_states[0].bounds == (min(ends), max(ends))


def test_a_transformation_lays_its_grid_over_the_wider_bounds():
    stage = store(*ENLARGED, bounds=(0, 10))[0]
    program = pyo.TransformationFactory("dp.convex").create_using(
        stage, grid=11, values=-3 * stage.next_stock, state={"stock": 0}
    )
    pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(program))
    assert pyo.value(program.objective) == approx(10 - 3 * 8)


@pytest.mark.parametrize("seed", range(8))
def test_random_bounds_agree_with_every_path(seed):
    rng = np.random.default_rng(seed)
    rooms = [(0, int(top)) for top in rng.integers(1, 8, 4)]
    tops, prices = rng.integers(1, 8, 4).tolist(), rng.uniform(1, 9, 4)
    stages = store(rooms, prices, after=lambda b: b.next_stock.setub(tops[b.index()] + 0.5))

    def best(t, stock):
        if t == 4:
            return 0
        top = min(tops[t] + 0.5, rooms[t + 1][1]) if t < 3 else tops[t]
        ends = np.arange(max(stock - 2, 0), top + 0.25, 0.5)
        return min((prices[t] * (y + 2 - stock) + best(t + 1, y) for y in ends), default=math.inf)

    solution = dp.solve(stages, grid=lambda t: {"stock": 2 * rooms[min(t, 3)][1] + 1})
    assert solution.value({"stock": 0}) == approx(best(0, 0))


def test_inherited_bounds_that_cut_off_the_next_range_are_told():
    with pytest.warns(dp.ModelWarning, match=r"'next_stock' of stage 0 is held to \[0, 2\]"):
        assert dp.solve(store(*ENLARGED), grid=11).value({"stock": 0}) == approx(24)
    with pytest.warns(dp.ModelWarning, match=r"stage 1 is held to \[0, 2\].*allows \[0, 10\]"):
        read_stages(store([(0, 10), (0, 2)], [1, 1], bounds=(0, None)), math.inf)


def test_bounds_that_are_meant_or_out_of_reach_are_not_told():
    for stages in (
        store(*ENLARGED, bounds=(0, 2)),
        store([(0, 10), (0, 2)], [1, 1]),
        store(*ENLARGED, after=lambda b: b.buy.setub(2)),
        store(*ENLARGED, after=lambda b: b.next_stock.fix(1)),
        store([(0, 0.3), (0, 0.1 + 0.2)], [1, 1]),
    ):
        assert len(read_stages(stages, None).stages) == len(stages)


def test_a_next_state_that_nothing_mentions_is_told():
    def forget(b):
        b.balance.deactivate()

    with pytest.warns(dp.ModelWarning, match="no objective of stage 0 mentions next_stock"):
        dp.solve(store([(0, 9)] * 2, [1, 1], after=forget, bounds=(0, 5)), grid=2)
    with pytest.warns(dp.ModelWarning, match="mentions next_stock"):
        read_stages(store([(0, 9)], [1], after=forget), math.inf)


def test_a_next_state_that_is_settled_or_comes_last_is_not_told():
    stages = store([(0, 9)] * 4, [1] * 4, after=lambda b: b.balance.deactivate())
    stages[0].next_stock.fix(3)
    stages[1].next_stock.bounds = 4, 4
    stages[2].cost.expr += stages[2].next_stock
    solution = dp.solve(stages, grid=10, terminal=-stages[3].next_stock)
    assert solution.value({"stock": 0}) == approx(-9)
