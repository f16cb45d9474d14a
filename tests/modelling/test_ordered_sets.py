"""SOS constraints and Piecewise, against interpolation and brute force."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from oracles import optimum_of
from pytest import approx

import pyomo_dp as dp

CURVES = {
    "short": ([0, 1, 2, 4], [0, 3, 1, 2]),
    "long": ([0, 0.5, 1, 1.5, 2, 2.5, 3, 4], [0, 2, 3, 0.5, 1, 4, 1.5, 2]),
}


def store(upper=4):
    m = pyo.ConcreteModel()
    m.x = dp.State(bounds=(0, upper))
    m.y = dp.NextState(m.x)
    return m


def every_way(m, x):
    """The value of one stage by the default route, a named solver and each exported model."""
    solution = dp.solve(m, horizon=1, grid=3, workers=1)
    named = dp.solve(m, horizon=1, grid=2, workers=1, solver="highs")
    local = pyo.TransformationFactory("dp.local").create_using(m, state={"x": x}, grid=2, values=0)
    assert not list(local.component_data_objects(pyo.SOSConstraint, active=True))
    models = solution.subproblem({"x": x}), dp.extensive(m, {"x": x}, horizon=1), local
    return [solution.value({"x": x}), named.value({"x": x}), *map(optimum_of, models)]


@pytest.mark.parametrize("curve", CURVES)
@pytest.mark.parametrize("spare", [0, 1])
def test_a_default_piecewise_is_its_interpolation(curve, spare):
    points, heights = CURVES[curve]
    m = store()
    m.u, m.price = pyo.Var(bounds=(0, 4)), pyo.Var()
    m.curve = pyo.Piecewise(m.price, m.u, pw_pts=points, f_rule=heights, pw_constr_type="EQ")
    m.move = pyo.Constraint(expr=m.y == m.u - m.x)
    m.other = pyo.Var(bounds=(0, 1))
    m.cost = pyo.Objective(expr=m.price + 0.3 * abs(m.u - 2.9) + spare * m.other)
    tries = np.linspace(0.7, 4, 33001)
    least = (np.interp(tries, points, heights) + 0.3 * np.abs(tries - 2.9)).min()
    assert every_way(m, 0.7) == approx([least] * 5, abs=1e-5)


@pytest.mark.long
@pytest.mark.parametrize("curve", CURVES)
@pytest.mark.parametrize("argument", ["x", "y"])
def test_a_piecewise_of_a_state_or_a_next_state_follows_its_timing(curve, argument):
    points, heights = CURVES[curve]
    m = store()
    m.w, m.u, m.price = dp.Noise(outcomes=[0, 1.25]), pyo.Var(bounds=(0, 1)), dp.Recourse()
    options = {"pw_pts": points, "f_rule": heights, "pw_constr_type": "EQ"}
    m.curve = pyo.Piecewise(m.price, m.component(argument), **options)
    m.move = pyo.Constraint(expr=m.y == m.x + m.u + m.w)
    m.gain = pyo.Objective(expr=m.price, sense=pyo.maximize)
    after = 0.7 + np.add.outer(np.linspace(0, 1, 101), [0, 1.25])
    most = np.interp(after if argument == "y" else [[0.7]], points, heights).mean(axis=1).max()
    assert every_way(m, 0.7) == approx([most] * 5, abs=1e-5)
    run = dp.solve(m, horizon=1, grid=3, workers=1).simulate({"x": 0.7}, runs=4, seed=0)
    assert run.price.tolist() == approx(np.interp(run[argument], points, heights), abs=1e-6)


def test_a_piecewise_may_have_steps():
    m = store()
    m.price = pyo.Var()
    steps = {"pw_pts": [0, 1, 1, 4], "f_rule": [0, 0, 5, 8], "pw_constr_type": "EQ"}
    m.curve = pyo.Piecewise(m.price, m.x, **steps)
    m.move = pyo.Constraint(expr=m.y == m.x)
    m.cost = pyo.Objective(expr=m.price)
    assert every_way(m, 2) == approx([6] * 5)


@pytest.mark.parametrize(
    "level", [2, *(pytest.param(own, marks=pytest.mark.long) for own in (1, 3))]
)
@pytest.mark.parametrize("domain", [pyo.Reals, pyo.Integers])
def test_only_neighbours_in_the_order_of_the_weights_are_nonzero(level, domain):
    rng = np.random.default_rng(level)
    prices, weights = rng.normal(size=5), rng.permutation(5)
    m = store()
    m.v = pyo.Var(range(5), bounds=(-1, 2), within=domain)
    m.few = pyo.SOSConstraint(var=m.v, sos=level, weights=dict(enumerate(weights + 1.0)))
    m.move = pyo.Constraint(expr=m.y == m.x)
    m.cost = pyo.Objective(expr=sum(prices[k] * m.v[k] for k in m.v))
    best = np.minimum(-prices, 2 * prices)[np.argsort(weights)]
    least = min(best[k : k + level].sum() for k in range(6 - level))
    assert every_way(m, 1) == approx([least] * 5, abs=1e-5)
    action = dp.solve(m, horizon=1, grid=2, workers=1).policy({"x": 1})
    assert list(action) == [f"v[{k}]" for k in range(5)]
    assert prices @ list(action.values()) == approx(least)


def battery(limit):
    m = store(2)
    m.price, m.rate = (pyo.Param(mutable=True, initialize=1) for _ in range(2))
    m.w = dp.Noise(outcomes=[0.5, 1.5])
    m.flow = pyo.Var(["in", "out"], bounds=(0, m.rate if limit else None))
    m.either = pyo.SOSConstraint(var=m.flow, sos=1)
    m.move = pyo.Constraint(expr=m.y == m.x + 0.5 * m.flow["in"] - m.flow["out"])
    m.cost = pyo.Objective(expr=m.w * m.price * (m.flow["in"] - m.flow["out"]))
    return m


def test_an_ordered_set_follows_the_bounds_of_each_stage():
    data = {"price": [-1, -2, 3, -4], "rate": [1, 2, 1, 4]}
    solution = dp.solve(dp.Stages(battery(limit=True), data), grid=5, workers=1)
    levels, values = np.linspace(0, 2, 5), np.zeros(5)
    for price, rate in reversed(list(zip(*data.values(), strict=True))):
        totals = np.full((5, 5), np.inf)
        for i, j in itertools.product(range(5), repeat=2):
            bought = (levels[j] - levels[i]) * (2 if j > i else 1)
            totals[i, j] = price * bought + values[j] if abs(bought) <= rate else np.inf
        values = totals.min(axis=1)
    assert [solution.value({"x": x}) for x in levels] == approx(values)
    run = solution.simulate({"x": 2}, runs=2, seed=0)
    assert (run["flow[in]"] * run["flow[out]"]).tolist() == approx([0] * 8)


def test_members_without_limits_are_named():
    with pytest.raises(dp.ModelError, match=r"SOSConstraint.*'flow\[in\]'.*finite bounds"):
        dp.solve(battery(limit=False), horizon=1, grid=3)


def test_an_ordered_set_across_stages_is_refused():
    m = pyo.ConcreteModel()
    m.first, m.second = battery(limit=True), battery(limit=True)
    m.across = pyo.SOSConstraint(rule=lambda m: [m.first.flow["in"], m.second.flow["in"]], sos=1)
    with pytest.raises(dp.ModelError, match="'across' involves"):
        dp.solve([m.first, m.second], grid=3)
