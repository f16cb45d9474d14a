"""`tolerance=` against scenario trees, with few states and with many."""

import math
import os

import numpy as np
import problems
import pyomo.environ as pyo
import pytest
from oracles import RandomModel, optimum_of
from pytest import approx

import pyomo_dp as dp
from models import river
from pyomo_dp.common import stopping
from pyomo_dp.recursion.bounds import pace, refine

SEEDS = int(os.environ.get("PYOMO_DP_CERTIFICATE_SEEDS", "9"))
RISKS = None, dp.CVaR(0.3), None, dp.CVaR(0.5, 0.5), dp.CVaR(0)


def certify(tolerance, **arguments):
    return dp.solve(**{"workers": 1} | arguments, tolerance=tolerance)


def check_holds(solution, start, optimum, accuracy=1e-7):
    """After every pass, and at the end."""
    room, history = accuracy * max(abs(optimum), 1), solution.history
    assert history.lower.max() - room <= optimum <= history.upper.min() + room
    lower, upper = solution.bounds(start)
    assert lower - room <= optimum <= upper + room
    assert (lower, upper) == approx(tuple(history.iloc[-1][["lower", "upper"]]), abs=room)


def check_against_its_tree(model, tolerance, accuracy=1e-7, **options):
    start, elsewhere = model.start(), model.start()
    arguments = model.arguments() | options | {"start": start}
    if math.isinf(optimum := model.optimum(start)):
        with pytest.raises(dp.InfeasibleError):
            certify(tolerance, **arguments)
        return
    solution = certify(tolerance, **arguments)
    assert solution.gap <= tolerance
    check_holds(solution, start, optimum, accuracy)
    lower, upper = solution.bounds(elsewhere)
    assert lower - 10 * accuracy <= model.optimum(elsewhere) <= upper + 10 * accuracy


@pytest.mark.parametrize("seed", [*range(2), *problems.long(*range(2, SEEDS))])
def test_the_bounds_hold_the_optimum_and_meet(seed):
    """With both timings and senses, Markov noise, risk and infeasible states."""
    states = (5, 1, 3, 10, 2, 7)[seed % 6]
    horizon = 2 if states > 3 else 3
    model = RandomModel(seed, None, seed % 4 > 1, RISKS[seed % 5], horizon, states)
    if states > 2 and model.slack < 1:
        model.slack = states / 4  # or hardly any start would be feasible
    check_against_its_tree(model, 1e-4, method=("auto", "cuts")[(seed + 1) // 2 % 2])


@pytest.mark.long
@pytest.mark.parametrize(("curve", "states"), [("quadratic", 5), ("smooth", 2)])
@pytest.mark.parametrize("seed", range(SEEDS // 9))
def test_curved_stages(seed, curve, states):
    model = RandomModel(seed, curve, seed % 2, states=states)
    model.slack = 5
    check_against_its_tree(model, 1e-2, accuracy=1e-4)


@pytest.mark.parametrize("dams", [12, *problems.long(30, 70)])
def test_many_states_need_no_corners(dams):
    arguments = river.build(dams, weeks=3, outcomes=2)
    solution = certify(1e-6, **arguments)
    assert solution.gap <= 1e-6
    assert solution.history.nodes.max() < 20 * dams
    check_holds(solution, arguments["start"], optimum_of(dp.extensive(**arguments)))


def tanks(count, drifting=0, unit=1.0, origin=0.0):
    """Each is filled for a demand. So many more states drift, whatever is done, and add to it."""
    m, each = pyo.ConcreteModel(), range(count + drifting)
    m.x = dp.State(each, bounds=(origin, origin + 4 * unit))
    m.y = dp.NextState(m.x)
    m.buy, m.rush = (pyo.Var(range(count), bounds=(0, most * unit)) for most in (1, 9))
    m.w = dp.Noise(outcomes=[0, 2 * unit])
    m.late = dp.Recourse(range(count), bounds=(0, None))
    extra = sum(m.x[i] - origin for i in each[count:]) / 10

    @m.Constraint(each)
    def move(m, i):
        if i >= count:
            return m.y[i] - origin == (m.x[i] - origin) / (2 + i / 10) + m.w
        return m.y[i] == m.x[i] + m.buy[i] + m.rush[i] + m.late[i] - m.w - extra

    paid = sum((1 + i) * (m.buy[i] + 2 * m.rush[i] + 5 * m.late[i]) for i in range(count))
    m.cost = pyo.Objective(expr=paid / unit)
    return {"stages": m, "start": {"x": [origin + unit] * len(each)}}


@pytest.mark.long
@pytest.mark.parametrize(("unit", "origin"), [(1, 0), (1e-8, 0), (1e3, 1e9)])
def test_states_that_no_action_moves(unit, origin):
    optimum = optimum_of(dp.extensive(**tanks(9, 2), horizon=3))
    arguments = tanks(9, 2, unit, origin)
    solution = certify(1e-4, **arguments, horizon=3)
    assert solution.gap <= 1e-4
    check_holds(solution, arguments["start"], optimum, 1e-6)


@pytest.mark.long
def test_an_endless_horizon_with_many_states():
    """The tanks share only their noise, so the optimum is a multiple of one tank's."""
    endless = {"horizon": math.inf, "discount": 0.5}
    one = dp.solve(tanks(1)["stages"], **endless, grid=5).value({"x": [1]})
    arguments = tanks(5)
    solution = certify(1e-3, **arguments, **endless)
    assert solution.gap <= 1e-3
    check_holds(solution, arguments["start"], (1 + 2 + 3 + 4 + 5) * one, 1e-6)


def stop_at(monkeypatch, step):
    """As a time limit would, on any machine."""
    original = getattr(refine._Refinement, step)

    def stopped(*_):
        monkeypatch.setattr(refine._Refinement, step, original)
        raise stopping.Stopped

    monkeypatch.setattr(refine._Refinement, step, stopped)


def test_a_stop_before_any_node_leaves_one_side_and_the_cuts_policy(monkeypatch, tmp_path):
    arguments = river.build(dams=12, weeks=3, outcomes=2) | {"checkpoint": tmp_path / "run"}
    start, optimum = arguments["start"], optimum_of(dp.extensive(**river.build(12, 3, 2)))
    stop_at(monkeypatch, "_round")
    with pytest.warns(dp.ModelWarning, match=r"time limit at a gap of inf.*comes from the cuts"):
        stopped = certify(1e-6, **arguments)
    stopped.save(tmp_path / "saved.npz")
    for solution in stopped, dp.load(tmp_path / "saved.npz", arguments["stages"]):
        assert solution.method == "cuts"
        assert solution.bounds(start) == approx((solution.value(start), math.inf))
        assert solution.value(start) <= optimum * (1 + 1e-9)
        assert len(solution.simulate(start, runs=2, seed=0)) == 6

    resumed = certify(1e-6, **arguments)
    assert resumed.method == "convex"
    assert resumed.history.lower[: len(stopped.history)].tolist() == stopped.history.lower.tolist()
    assert resumed.bounds(start) == approx((optimum, optimum), rel=1e-6)


def test_a_stop_before_any_bound_claims_none(monkeypatch):
    stop_at(monkeypatch, "_round")
    with pytest.warns(dp.ModelWarning, match="time limit at a gap of inf"):
        solution = certify(1e-6, stages=problems.hydro_thermal().stage)
    lower, upper = solution.bounds({"x": 200})
    assert lower <= 8333.34 < upper == math.inf
    assert solution.history.iloc[-1][["lower", "upper"]].tolist() == [-math.inf, math.inf]


@pytest.mark.long
def test_a_tolerance_out_of_reach_is_given_up_unless_cuts_are_named(monkeypatch):
    monkeypatch.setattr(pace, "_FAIR_TRIAL", 0)
    monkeypatch.setattr(pace, "_OUT_OF_REACH", 0)
    arguments = river.build(dams=12, weeks=8, outcomes=3)
    with pytest.warns(dp.ModelWarning, match="lack of progress"):
        given_up = certify(1e-4, **arguments)
    assert np.isfinite(given_up.bounds(arguments["start"])).all()
    assert certify(0.9 * given_up.gap, **arguments, method="cuts").gap < given_up.gap
