"""The long-run average and the time to absorption."""

import math
import os

import numpy as np
import pyomo.environ as pyo
import pytest
from problems import block, shop, staged, stock
from pytest import approx
from random_mdps import gain_and_bias, gains_by_lp, least_bias, random_process, unrolled

import pyomo_dp as dp

SEEDS = int(os.environ.get("PYOMO_DP_AVERAGE_SEEDS", 300))


def check_seed(seed):
    """Whether the process had one gain."""
    rng = np.random.default_rng(seed)
    stages, states = (1, rng.integers(2, 7)) if seed % 3 else (2, 3)
    processes = [random_process(rng, states) for _ in range(stages)]
    sense, unit = rng.choice([1, -1]), 10.0 ** rng.integers(-10, 11)
    blocks = [own._replace(costs=unit * own.costs).block(sense) for own in processes]
    costs, matrix = unrolled(processes)
    gains = gains_by_lp(costs, matrix)
    if np.ptp(gains) > 1e-9:
        with pytest.raises(dp.ModelError, match="differs between states"):
            dp.solve(blocks, horizon=math.inf, workers=1)
        return False
    solution = dp.solve(blocks, horizon=math.inf, workers=1)
    assert sense * solution.gain / unit == approx(gains[0], abs=1e-9)
    places = [({"x": x}, t) for t in range(stages) for x in range(states)]
    biases = least_bias(costs, matrix, gains[0])
    assert [sense * solution.value(*own) / unit for own in places] == approx(biases, abs=1e-8)
    chosen = np.arange(len(places)), [solution.policy(*own)["a"] for own in places]
    own_gains, own_biases = gain_and_bias(costs[chosen], matrix[chosen])
    assert (own_gains, own_biases) == (approx(gains, abs=1e-9), approx(biases, abs=1e-8))
    return True


def test_random_processes_agree_with_the_linear_program_and_all_policies():
    assert {check_seed(seed) for seed in range(25)} == {True, False}


@pytest.mark.long
def test_many_random_processes():
    assert sum(check_seed(seed) for seed in range(25, SEEDS)) > SEEDS / 3


def steps_to_go(chance, steps=5):
    m = block((0, steps), within=pyo.Integers)
    m.passed = dp.Noise(outcomes=[0, 1], probabilities=[1 - chance, chance])
    m.law = pyo.Constraint(expr=m.y == pyo.Expr_if(m.x >= 1, m.x - m.passed, 0))
    m.cost = pyo.Objective(expr=pyo.Expr_if(m.x >= 1, 1, 0))
    return m


@pytest.mark.parametrize(("chance", "steps"), [(0.5, 5), (2.0**-24, 5), (0.5, 20_000)])
def test_the_time_to_absorption_is_proven(chance, steps):
    solution = dp.solve(steps_to_go(chance, steps), horizon=math.inf, workers=1)
    assert solution.gain == 0
    assert solution.value({"x": steps}) == approx(steps / chance, rel=1e-9)
    assert solution.value({"x": 0}) == approx(0, abs=1e-12)
    lower, upper = solution.bounds({"x": steps})
    assert (
        (1 - 1e-6) * steps / chance < lower <= steps / chance <= upper < steps / chance * (1 + 1e-6)
    )


def test_a_periodic_chain_and_its_cycle_of_stages_have_one_bias():
    """Costs of 1 and 3 alternate, so less the gain they add up to -1, 0, -1, 0 and so on."""
    m = block((0, 1), within=pyo.Integers)
    m.law = pyo.Constraint(expr=m.y == 1 - m.x)
    m.cost = pyo.Objective(expr=1 + 2 * m.x)
    chain = dp.solve(m, horizon=math.inf)
    assert (chain.gain, chain.value({"x": 0}), chain.value({"x": 1})) == approx((2, -0.5, 0.5))

    def half(b, t):
        stock(b)
        b.cost = pyo.Objective(expr=2 * t - 1 + b.y)

    cycle = dp.solve(staged(2, half).stage, horizon=math.inf, grid=2)
    values = [cycle.value({"x": 3}, stage) for stage in (1, 2)]
    assert [cycle.gain, *values] == approx([2, -0.5, 0.5])


def asset(within):
    """One offer a stage, and waiting is free: so wait for the best, but not for ever."""
    m = block((0, 1), within=within)
    m.offer = dp.Noise(outcomes=[10, 20, 30], observed=True)
    m.sold = pyo.Var(bounds=(0, 1), within=within)
    m.law = pyo.Constraint(expr=m.y == m.x - m.sold)
    m.income = pyo.Objective(expr=m.offer * m.sold, sense=pyo.maximize)
    return m


@pytest.mark.parametrize("route", ["enumeration", "kernel", "highs", "cells"])
def test_a_reward_is_not_put_off_for_ever(route, use_kernel, tmp_path):
    use_kernel(route != "highs")
    m = asset(pyo.Integers if route == "enumeration" else pyo.Reals)
    method = "local" if route == "cells" else "auto"
    dp.solve(m, horizon=math.inf, grid=2, method=method).save(tmp_path / "saved")
    solution = dp.load(tmp_path / "saved", m)
    assert (solution.gain, solution.value({"x": 1})) == approx((0, 30))
    sold = [solution.policy({"x": 1}, noise={"offer": offer})["sold"] for offer in (10, 20, 30)]
    assert sold == approx([0, 0, 1])
    assert solution.to_frame().query("x == 1")["sold"].tolist() == approx([0, 0, 1])
    assert solution.simulate_value({"x": 1}, 50, seed=0, periods=60).mean == approx(30)


def test_a_shop_earns_its_best_day_for_ever(tmp_path):
    """By hand: hold 30, sell 19 at a margin of 3, and keep 11 at 0.1."""
    options = {"horizon": math.inf, "grid": 11, "checkpoint": tmp_path / "kept"}
    solution = dp.solve(shop(), **options)
    assert solution.gain == approx(-3 * 19 + 0.1 * 11)
    # Stock below 30 is worth its price, and the mean stock is 11.
    assert solution.value({"stock": 16}) == approx(-2 * 5)
    assert solution.marginal({"stock": 16}) == approx({"stock": -2})
    assert solution.policy({"stock": 16})["order"] == approx(14)
    assert "-55.9 per stage" in solution.summary()
    literal = solution.subproblem({"stock": 16})
    pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(literal))
    [objective] = literal.component_data_objects(pyo.Objective, active=True)
    assert pyo.value(objective) == approx(-10)
    resumed = dp.solve(shop(), **options)
    assert "from the checkpoint" in resumed.summary()
    assert resumed.value({"stock": 16}) == approx(-10)
    week = dp.solve(shop(), horizon=7, grid=11, terminal=solution)
    assert week.bounds({"stock": 16}) == approx((7 * solution.gain - 10,) * 2)


def test_a_regulator_has_the_gain_of_its_riccati_equation():
    m = block((-3, 3))
    m.u = pyo.Var()
    m.w = dp.Noise(outcomes=[-0.5, 0.5])
    m.law = pyo.Constraint(expr=m.y == m.x + m.u + m.w)
    m.cost = pyo.Objective(expr=m.x**2 + m.u**2)
    solution, golden = dp.solve(m, horizon=math.inf, grid=301, workers=1), (1 + 5**0.5) / 2
    # Interpolation adds at most a quarter of a cell's square to a parabola.
    assert golden / 4 <= solution.gain <= golden / 4 + golden * 0.02**2 / 4
    assert solution.value({"x": 2}) - solution.value({"x": 0}) == approx(4 * golden, abs=1e-3)
    assert solution.policy({"x": 2})["u"] == approx(-2 / golden, abs=0.02)


@pytest.mark.long
@pytest.mark.parametrize("risk", [None, dp.CVaR(0.4, 0.5), dp.CVaR(0)])
def test_the_average_is_the_limit_of_discounts(risk):
    """With Markov noise, a cycle, and nodes that are infeasible."""

    def season(b, t):
        stock(b)
        b.inflow = dp.Noise(outcomes=[1, 3 * t], transition=[[0.7, 0.3], [0.4, 0.6]], observed=True)
        b.used, b.spilled = pyo.Var(bounds=(0.5, 4)), pyo.Var(bounds=(0, None))
        b.law = pyo.Constraint(expr=b.y == b.x + b.inflow - b.used - b.spilled)
        b.reserve = pyo.Constraint(expr=b.x >= 1.3)
        b.income = pyo.Objective(expr=(4 - t) * b.used - 0.1 * b.y, sense=pyo.maximize)

    options = {"horizon": math.inf, "grid": 11, "risk": risk, "workers": 1}
    average = dp.solve(staged(2, season).stage, **options)
    near = dp.solve(staged(2, season).stage, discount=1 - 1e-5, **options)
    for state in ({"x": 1.3, "inflow": 1}, {"x": 7.5, "inflow": 6}):
        assert near.value(state) - average.gain * 1e5 == approx(average.value(state), abs=2e-3)
    assert average.value({"x": 1, "inflow": 1}) == -math.inf


def test_under_risk_an_action_may_make_outcomes_tie():
    """The order makes the dearest shortage cost as much as the dearest surplus."""
    m = block((-10, 20))
    m.order = pyo.Var(bounds=(0, 30))
    m.demand = dp.Noise(outcomes=[2, 5, 8])
    m.law = pyo.Constraint(expr=m.y == m.x + m.order - m.demand)
    m.cost = pyo.Objective(expr=dp.maximum(m.y, -4 * m.y))
    solution = dp.solve(m, horizon=math.inf, grid=31, risk=dp.CVaR(0.3))
    assert (solution.gain, solution.policy({"x": 0})["order"]) == approx((4.8, 6.8))
    assert "only their differences" in " ".join(solution.summary().split())


def test_gains_that_differ_give_no_number():
    m = block((0, 2), within=pyo.Integers)
    m.law = pyo.Constraint(expr=m.y == m.x)
    m.income = pyo.Objective(expr=m.x, sense=pyo.maximize)
    with pytest.raises(
        dp.ModelError, match=r"differs between states.*worse from x=0 than from x=2"
    ):
        dp.solve(m, horizon=math.inf)
    assert dp.solve(m, horizon=math.inf, start={"x": 1}).gain == approx(1)


def test_what_needs_a_discount_is_refused_by_name():
    with pytest.raises(dp.ModelError, match="tolerance= does not go with the long-run average"):
        dp.solve(shop(), horizon=math.inf, tolerance=0.01)
    with pytest.raises(dp.ModelError, match="discount below 1 over the whole cycle, or none"):
        dp.solve([shop(), shop()], horizon=math.inf, grid=2, discount=[0.5, 2])
    solution = dp.solve(shop(), horizon=math.inf, grid=11)
    assert solution.bounds({"stock": 0}) == (-math.inf, math.inf)
    for call in (solution.error_bound, solution.evaluate_policy):
        with pytest.raises(dp.ModelError, match="does not go with the long-run average"):
            call()
    with pytest.raises(dp.ModelError, match="Give periods="):
        solution.simulate({"stock": 0})
    assert dp.solve(shop(), horizon=2, grid=2).gain is None
