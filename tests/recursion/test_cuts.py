"""`method="cuts"` against scenario trees and known answers."""

import math
import os

import numpy as np
import problems
import pyomo.environ as pyo
import pytest
from oracles import RandomModel, optimum_of
from pytest import approx
from rescaled import Rescaled

import pyomo_dp as dp
from models import river
from pyomo_dp.backends.convex import warm
from pyomo_dp.backends.futures import Cuts
from pyomo_dp.execution.sweep import Extra
from pyomo_dp.recursion.cutting.collection import Collection
from pyomo_dp.recursion.cutting.paths import OneLeaf

SEEDS = int(os.environ.get("PYOMO_DP_CUT_SEEDS", "7"))
RISKS = None, dp.CVaR(0.3), None, dp.CVaR(0.5, 0.5), dp.CVaR(0)


def seeds(quick):
    return [*range(quick), *problems.long(*range(quick, SEEDS))]


def by_cuts(stages, start, **options):
    return dp.solve(stages, start=start, method="cuts", **{"workers": 1} | options)


def bounds_by_pass(solution, sense):
    """As costs."""
    return sense * solution.history["lower" if sense > 0 else "upper"].to_numpy()


def check_against_its_tree(model, accuracy):
    start, sense = model.start(), model.sense
    optimum = sense * model.optimum(start)
    if optimum == math.inf:
        with pytest.raises(dp.InfeasibleError):
            by_cuts(start=start, **model.arguments())
        return
    solution = by_cuts(start=start, **model.arguments())
    bounds = bounds_by_pass(solution, sense)
    assert bounds.max() <= optimum + accuracy / 10
    assert bounds == approx(np.maximum.accumulate(bounds), abs=accuracy / 10)
    assert sense * solution.value(start) == approx(optimum, abs=accuracy)
    if model.risk is None:
        assert sense * solution.simulate_value(start, 20, 0).mean == approx(optimum, abs=accuracy)
    elsewhere = model.start()
    assert sense * solution.value(elsewhere) <= sense * model.optimum(elsewhere) + accuracy / 10


@pytest.mark.parametrize("seed", seeds(3))
def test_bounds_never_pass_the_optimum_and_reach_it(seed):
    """With both timings and senses, Markov noise, risk and infeasible states."""
    states = (2, 10, 1, 5, 7, 3)[seed % 6]
    model = RandomModel(seed, None, seed % 4 > 1, RISKS[seed % 5], horizon=3, states=states)
    if states > 2 and model.slack < 1:
        model.slack = states / 4  # or hardly any start would be feasible
    check_against_its_tree(model, 1e-5)


@pytest.mark.parametrize("curve", ["quadratic", *problems.long("smooth")])
@pytest.mark.parametrize("seed", [0, *problems.long(*range(1, SEEDS // 6))])
def test_curved_stages(seed, curve):
    check_against_its_tree(RandomModel(seed, curve, seed % 2, states=2 + seed % 3), 1e-3)


@pytest.mark.parametrize("seed", seeds(2))
def test_any_units(seed):
    model = Rescaled(seed, ("LP", "QP")[seed % 2])
    units = model.random_units()
    arguments, start = model.arguments(units) | {"grid": None}, model.state(units)
    value = model.sense * by_cuts(start=start, **arguments).value(start) / units.money
    assert value == approx(model.optimum(), rel=2e-5)


@pytest.mark.parametrize("solver", [None, "highs"])
def test_a_river_of_ten_dams(solver, monkeypatch):
    for name in ("_ENTRIES_AT_ONCE", "_IDLE_ENTRIES", "_PROGRAMS_UNTIL_IDLE"):
        monkeypatch.setattr(warm, name, 0)  # so that cuts come and go
    arguments = river.build(dams=10, weeks=3, outcomes=2)
    optimum = optimum_of(dp.extensive(**arguments))
    solution = by_cuts(**arguments, solver=solver)
    assert solution.history.lower.max() <= optimum * (1 + 1e-9)
    assert solution.value(arguments["start"]) == approx(optimum, rel=1e-7)


@pytest.mark.long
def test_stages_too_large_for_the_kernel():
    arguments = river.build(dams=125, weeks=2, outcomes=2)
    solution = by_cuts(**arguments)
    assert "too large for the compiled re-solver" in solution.summary()
    optimum = optimum_of(dp.extensive(**arguments))
    assert solution.value(arguments["start"]) == approx(optimum, rel=1e-7)


@pytest.mark.parametrize(
    ("stages", "start", "options", "expected"),
    [
        (problems.hydro_thermal, {"x": 200}, {}, 8333.333333),
        (problems.with_climate, {"x": 200}, {}, 8072.916667),
        (lambda: problems.commitment(early=False), {"x": 6}, {}, 400),
        (lambda: problems.commitment(early=True), {"x": 6}, {}, 410),
    ],
)
def test_known_answers(stages, start, options, expected):
    assert by_cuts(stages().stage, start, **options).value(start) == approx(expected, rel=1e-8)


@pytest.mark.long
def test_an_endless_horizon():
    solution = by_cuts(problems.endless_hydro(), {"x": 10}, horizon=math.inf, discount=0.9)
    assert solution.history.lower.max() <= 119.166667
    assert solution.value({"x": 10}) == approx(119.166667, rel=1e-6)


def test_an_endless_cycle_with_a_discount_for_each_stage():
    """Buy cheap in the first stage for the second, which needs 3."""

    def rule(b, t):
        problems.stock(b)
        b.buy = pyo.Var(bounds=(0, 10))
        b.balance = pyo.Constraint(expr=b.y == b.x + b.buy - (0, 3)[t - 1])
        b.cost = pyo.Objective(expr=(1, 5)[t - 1] * b.buy - 7)

    stages = problems.staged(2, rule).stage
    solution = by_cuts(stages, {"x": 0}, horizon=math.inf, discount=[0.9, 0.5])
    assert solution.value({"x": 0}) == approx((3 - 7 - 0.9 * 7) / (1 - 0.45))
    assert solution.policy({"x": 0})["buy"] == approx(3)
    simulated = solution.simulate_value({"x": 0}, 2)
    assert simulated.lower <= (3 - 7 - 0.9 * 7) / (1 - 0.45) <= simulated.upper


def test_a_discount_for_each_stage():
    arguments = river.build(dams=4, weeks=3, outcomes=2) | {"discount": [0.5, 1.2, 0.8]}
    optimum = optimum_of(dp.extensive(**arguments))
    assert by_cuts(**arguments).value(arguments["start"]) == approx(optimum, rel=1e-7)


def test_a_convex_minimum_and_maximum():
    m = problems.block((-20, 20))
    m.order = pyo.Var(bounds=(0, 6))
    m.demand = dp.Noise(outcomes=[2, 7])
    m.balance = pyo.Constraint(expr=m.y == m.x + m.order - m.demand)
    profit = 3 * dp.minimum(m.order, 4) - 2 * m.order - dp.maximum(m.y, -4 * m.y)
    m.profit = pyo.Objective(expr=profit, sense=pyo.maximize)
    optimum = optimum_of(dp.extensive(m, {"x": 1}, horizon=3))
    assert by_cuts(m, {"x": 1}, horizon=3).value({"x": 1}) == approx(optimum)


def saving_up(need):
    """The last stage takes `need`, and each adds at most 2, at a falling price."""

    def rule(b, t):
        problems.stock(b)
        b.add = pyo.Var(bounds=(0, 2))
        b.balance = pyo.Constraint(expr=b.y == b.x + b.add - (need if t == 4 else 0))
        b.cost = pyo.Objective(expr=(5 - t) * b.add)

    return problems.staged(4, rule).stage


def test_the_policy_keeps_clear_of_infeasible_states():
    solution = by_cuts(saving_up(7), {"x": 0})
    assert solution.value({"x": 0}) == approx(4 * 1 + 2 * (3 + 2 + 1))
    assert solution.simulate({"x": 0})["add"].tolist() == approx([1, 2, 2, 2])
    assert solution.value({"x": 0}, stage=2) == math.inf
    with pytest.raises(dp.InfeasibleError):
        by_cuts(saving_up(9), {"x": 0})


def test_states_without_bounds():
    m = problems.block((None, None))
    m.u = pyo.Var(bounds=(-1, 1))
    m.w = dp.Noise(outcomes=[-0.5, 0.5])
    m.move = pyo.Constraint(expr=m.y == m.x + m.u + m.w)
    m.cost = pyo.Objective(expr=abs(m.y) + 0.3 * abs(m.u))
    solution = by_cuts(m, {"x": 2}, horizon=3)
    assert solution.value({"x": 2}) == approx(optimum_of(dp.extensive(m, {"x": 2}, horizon=3)))
    with pytest.raises(dp.ModelError, match="outside what start= can reach"):
        solution.value({"x": 50}, stage=1)


@pytest.mark.parametrize(
    ("stages", "options", "message"),
    [
        (problems.endless_hydro, {"start": None}, "needs start="),
        (problems.endless_hydro, {"grid": 5}, "has no grid"),
        (problems.endless_hydro, {"horizon": math.inf}, "only with a discount below 1"),
        (lambda: problems.fixed_cost(False), {"start": {"x": 0}}, "linear-convex"),
    ],
)
def test_what_is_refused(stages, options, message):
    with pytest.raises(dp.ModelError, match=message):
        by_cuts(stages(), **{"start": {"x": 10}, "horizon": 2} | options)


def test_a_workers_copy_follows_its_own_stages_outcomes():
    """The weeks share one template, and differ in their inflows."""
    arguments = river.build(dams=2, weeks=4, outcomes=2)
    solved = by_cuts(**arguments)._solved
    operator = OneLeaf(solved.problem.operators[2])
    copy = operator.without_programs()
    copy.attach(operator.programs)
    step = np.append(solved.origin[0], 1)[None], solved.future(2), 2, Extra.NOTHING
    assert copy.apply(*step).next_states == approx(operator.apply(*step).next_states)


def test_dropping_cuts_never_lowers_the_bound_where_they_were_made():
    rng, nothing = np.random.default_rng(0), np.empty((0, 4))
    collection, made = Collection(Cuts((nothing,), (nothing,))), []
    for lift in np.linspace(0, 2, 20):
        states = rng.normal(size=(5, 3))
        planes = np.column_stack([2 * states, lift - (states**2).sum(axis=1)])
        collection.add(states, planes[:, None])
        made.append(planes)
    states, planes = collection.states, np.vstack(made)
    assert collection.cuts.size(0) < len(planes)
    highest = (states @ planes[:, :-1].T + planes[:, -1]).max(axis=1)
    assert collection.cuts.at(0, states) == approx(highest)
