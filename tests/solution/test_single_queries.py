"""Plain queries take a shortcut, and noise that was never seen is proven for a box at a time."""

import math
import os
from types import MappingProxyType

import numpy as np
import pyomo.environ as pyo
import pytest
from oracles import RandomModel, optimum_of
from problems import block, fixed_cost, staged, stock, with_climate
from pytest import approx

import pyomo_dp as dp
from pyomo_dp.recursion.programs import Programs
from pyomo_dp.solution import solution as public

SEEDS = int(os.environ.get("PYOMO_DP_QUERY_SEEDS", 40))


def check_against_the_literal_program(seed):
    """With the actions of every observed outcome fixed, the full program loses nothing."""
    model = RandomModel(seed, markov=seed % 2, risk=dp.CVaR(0.4, 0.5) if seed % 3 == 2 else None)
    model.slack = 5
    solution, state = dp.solve(**model.arguments(), grid=4), model.start()
    program = solution.subproblem(state)
    optimum = optimum_of(program)
    assert solution.value(state) == approx(optimum, abs=1e-6)
    seen = model.support[0][model.laws[0][-1] > 0]
    for branch, outcome in enumerate(seen):
        scope = program
        if len(seen) > 1:
            scope = (getattr(program, "observed", None) or program.outcome)[branch]
        actions = solution.policy(state, noise={"seen": outcome})
        assert list(actions) == [f"u[{k}]" for k in range(4)]
        for k, value in enumerate(actions.values()):
            scope.u[k].bounds = value - 1e-9, value + 1e-9
    assert optimum_of(program) == approx(optimum, abs=1e-4 if model.risk else 1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_actions_are_optimal_in_the_literal_program(seed):
    check_against_the_literal_program(seed)


@pytest.mark.long
def test_actions_are_optimal_in_many_literal_programs():
    for seed in range(4, 4 + SEEDS):
        check_against_the_literal_program(seed)


def test_the_shortcut_is_taken_and_agrees_with_the_general_path(monkeypatch):
    solution = dp.solve(with_climate().stage, grid=5)
    state, noise = {"x": 60, "climate": "dry"}, {"climate": "wet", "w": [20.5, np.float32(1)]}
    # Only a true dict is plain.
    value = solution.value(MappingProxyType(state), stage=3)
    actions = solution.policy(MappingProxyType(state), stage=3, noise=noise)
    assert (actions["h"], actions["g"]) == approx((80.5, 69.5))
    monkeypatch.delattr(public, "read_state")
    assert solution.value(state, stage=3) == approx(value)
    assert solution.policy(state, stage=3, noise=noise) == approx(actions)


def test_integer_and_fixed_actions_keep_their_types_and_order():
    m = fixed_cost(explicit=True)
    m.toll, m.tip = pyo.Var(), pyo.Var(bounds=(1, 2))
    m.toll.fix(0.5)
    m.reward.expr -= m.toll + m.tip
    actions = dp.solve(m, horizon=3, actions={"tip": [1, 2]}).policy({"x": 0})
    assert list(actions.items()) == [("u", 3), ("toll", 0.5), ("tip", 1.0)]
    assert list(map(type, actions.values())) == [int, float, float]


@pytest.mark.parametrize(
    ("state", "noise", "message"),
    [
        ({"x": math.nan}, {}, "must be finite"),
        ({"x": 201}, {}, "outside its bounds"),
        ({"z": 1}, {}, "no State 'z'"),
        ({"climate": "damp"}, {}, "no 'climate' outcome 'damp'"),
        ({}, {"w[r]": math.inf}, "must be finite"),
        ({}, {"climate": 0}, "no 'climate' outcome 0"),
        ({}, {"rain": 0}, "no Noise 'rain'"),
    ],
)
def test_what_is_not_plain_is_still_refused(state, noise, message):
    solution = dp.solve(with_climate().stage, grid=2)
    good_state, good_noise = {"x": 60, "climate": "dry"}, {"climate": "wet", "w[r]": 0, "w[f]": 1.5}
    with pytest.raises(dp.ModelError, match=message):
        solution.policy(good_state | state, stage=2, noise=good_noise | noise)


@pytest.fixture
def built(monkeypatch):
    """The programs that have been made."""
    made, make = [], Programs.__init__
    monkeypatch.setattr(Programs, "__init__", lambda *all_: made.append(make(*all_)))
    return made


def test_new_noise_in_every_call_and_stage_needs_few_new_programs(built):
    def rule(b, t):
        stock(b)
        b.u, b.w = pyo.Var(bounds=(-50, 50)), dp.Noise(outcomes=[t, t + 1], observed=True)
        b.cost = pyo.Objective(expr=(1 + t) * abs(b.u - b.w) + b.y)

    m, rng = staged(20, rule), np.random.default_rng(0)
    solution = dp.solve(m.stage, grid=2)
    built.clear()
    for t, w in zip(rng.integers(1, 21, 100), rng.normal(0, 40, 100), strict=True):
        assert solution.policy({"x": 1}, t, {"w": w})["u"] == approx(np.clip(w, -50, 50))
    assert 1 <= len(built) <= 12


@pytest.mark.parametrize("expanded", [False, True])
def test_convexity_at_the_outcomes_is_not_taken_to_hold_between_them(expanded):
    m = block()
    m.u, m.w = pyo.Var(bounds=(-1, 2)), dp.Noise(outcomes=[0, 3], observed=True)
    cost = (m.w - 1) * (m.w - 2) * m.u**2
    if expanded:
        cost = m.w * (m.w * m.u**2) - 3 * m.w * m.u**2 + 2 * m.u**2
    m.cost = pyo.Objective(expr=cost - m.u)
    solution = dp.solve(m, horizon=1, grid=2, method="convex")
    assert solution.policy({"x": 0}, noise={"w": 0.5})["u"] == approx(2 / 3, abs=1e-5)
    with pytest.raises(dp.ModelError, match="no longer convex"):
        solution.policy({"x": 0}, noise={"w": 1.5})


def test_a_sign_at_the_outcomes_is_not_taken_to_hold_between_them():
    m = block()
    m.u, m.w = pyo.Var(bounds=(0, 2)), dp.Noise(outcomes=[-2, 2], observed=True)
    m.cost = pyo.Objective(expr=abs(m.u + m.w**2 - 1))
    solution = dp.solve(m, horizon=1, grid=2)
    for w in (1.5, 0.5, 0):
        assert solution.policy({"x": 0}, noise={"w": w})["u"] == approx(max(0, 1 - w**2))


def test_enumerated_actions_reach_as_far_as_new_noise_allows():
    m = block((0, 1), within=pyo.Integers)
    m.u = pyo.Var(within=pyo.NonNegativeIntegers)
    m.w = dp.Noise(outcomes=[1, 2], observed=True)
    m.stay, m.cap = pyo.Constraint(expr=m.y == m.x), pyo.Constraint(expr=m.u <= m.w)
    m.cost = pyo.Objective(expr=-m.u)
    solution = dp.solve(m, horizon=1)
    for w in (1.5, 3, 4.2, 40, 0.3, 7):
        assert solution.policy({"x": 0}, noise={"w": w}) == {"u": math.floor(w)}
