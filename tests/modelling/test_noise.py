"""Markov and sampled noise, risk, and endless horizons."""

import itertools
import math

import numpy as np
import problems
import pyomo.environ as pyo
import pytest
from oracles import RandomModel
from problems import block, shop, staged, stock
from pytest import approx
from quantecon.markov import DiscreteDP
from scipy import stats

import pyomo_dp as dp


def paying(**noise):
    m = block((0, 1))
    m.w = dp.Noise(**noise)
    m.cost = pyo.Objective(expr=m.w)
    return m


@pytest.mark.parametrize("observed", [True, False])
def test_a_value_for_each_previous_outcome(observed):
    chain, prices = np.array([[0.9, 0.1, 0], [0, 0.5, 0.5], [0.2, 0, 0.8]]), np.array([1, 2, 7])
    m = paying(outcomes=prices, transition=chain, observed=observed)
    solution = dp.solve(m, horizon=2, grid=2)
    expected = chain @ prices + chain @ chain @ prices
    assert [solution.value({"x": 0, "w": w}) for w in prices] == approx(expected.tolist())
    assert solution.to_frame(0).groupby("previous_w").value.mean().tolist() == approx(
        expected.tolist()
    )
    runs = solution.simulate({"x": 0, "w": 2}, runs=3000, seed=0).pivot(
        index="run", columns="stage", values="w"
    )
    assert set(zip(runs[0], runs[1], strict=True)) == {(2, 2), (2, 7), (7, 1), (7, 7)}
    assert runs.sum(axis=1).mean() == approx(expected[1], abs=0.3)
    with pytest.raises(dp.ModelError, match="previous outcome: one of 1"):
        solution.value({"x": 0})
    measured = [solution.value({"x": 0, "w": w}) for w in (0, 4.4, 4.6, 99)]
    assert measured == approx(expected[[0, 1, 2, 2]].tolist())


def test_observed_markov_noise_is_solved_once_per_outcome():
    m = paying(
        outcomes=range(4),
        transition=np.random.default_rng(0).dirichlet(np.ones(4), 4),
        observed=True,
    )
    m.u = pyo.Var(bounds=(0, m.w))
    assert "8 programs by HiGHS" in str(dp.solve(m, horizon=1, grid=2))


def test_supports_that_change_by_stage():
    laws = {
        1: {"outcomes": [0, 1]},
        2: {"outcomes": [10, 20, 30], "transition": [[1, 0, 0], [0, 0.5, 0.5]]},
    }

    def rule(b, t):
        stock(b).w = dp.Noise(**laws[t])
        b.cost = pyo.Objective(expr=b.w)

    solution = dp.solve(staged(2, rule).stage, grid=2)
    assert solution.value({"x": 0}) == approx(0.5 + (10 + 25) / 2)
    assert solution.value({"x": 0, "w": 1}, stage=2) == approx(25)


def test_an_observed_signal_of_hidden_noise():
    m = block()
    m.rain = dp.Noise(outcomes=[0, 1], probabilities=[0.7, 0.3])
    m.forecast = dp.Noise(
        outcomes=["fair", "foul"],
        probabilities=[[0.9, 0.1], [0.2, 0.8]],
        given=m.rain,
        observed=True,
    )
    m.u = pyo.Var()
    m.cost = pyo.Objective(expr=(m.u - m.rain) ** 2)
    solution = dp.solve(m, horizon=1, grid=2)
    assert solution.policy({"x": 0}, noise={"forecast": "foul"})["u"] == approx(
        0.24 / 0.31, abs=1e-7
    )
    assert set(solution.simulate({"x": 0}, 50, seed=0).forecast) == {"fair", "foul"}


def test_sampling():
    def mean(**options):
        return dp.solve(
            paying(outcomes=stats.expon(scale=2), samples=256, **options), horizon=1, grid=2
        ).value({"x": 0})

    assert mean(seed=3) == approx(
        stats.expon(scale=2).rvs(256, random_state=np.random.default_rng(3)).mean()
    )
    assert mean(seed=3) != mean(seed=4)
    assert mean(sampling="quantile") == approx(
        np.mean(-2 * np.log(1 - (np.arange(256) + 0.5) / 256))
    )
    assert mean(sampling="sobol") == approx(2, abs=0.02)


def test_simulation_from_the_true_distribution():
    m = block()
    m.w = dp.Noise(
        [0, 1], outcomes=stats.multivariate_normal([0, 5], [[1, 0.9], [0.9, 1]]), samples=4
    )
    m.z = dp.Recourse()
    m.cost = pyo.Objective(expr=abs(m.z - m.w[1]))
    solution = dp.solve(m, horizon=1, grid=2)
    assert solution.simulate({"x": 0}, 500, seed=0)["w[0]"].nunique() == 4
    runs = solution.simulate({"x": 0}, 500, seed=0, draw="distribution")
    assert runs["w[0]"].nunique() == 500
    assert runs["w[0]"].corr(runs["w[1]"]) == approx(0.9, abs=0.03)
    assert runs.z.tolist() == approx(runs["w[1]"].tolist())


@pytest.mark.parametrize("options", [{}, {"method": "local"}, {"actions": {"u": 2}}])
@pytest.mark.parametrize("observed", [True, False])
@pytest.mark.parametrize(
    ("risk", "cost", "reward"),
    [
        (dp.CVaR(0.2), 3, 1),
        (dp.CVaR(0), 4, 1),
        (dp.CVaR(1), 1.7, 1.7),
        (dp.CVaR(0.2, 0.5), 2.35, 1.35),
    ],
)
def test_cvar_by_hand(options, observed, risk, cost, reward):
    m = paying(outcomes=[1, 2, 4, 99, -99], probabilities=[0.5, 0.4, 0.1, 0, 0], observed=observed)
    m.u = pyo.Var(bounds=(0, 0))
    m.cost.expr += m.u
    for sense, expected in ((pyo.minimize, cost), (pyo.maximize, reward)):
        m.cost.sense = sense
        solution = dp.solve(m, horizon=2, grid=2, risk={0: risk}, **options)
        assert solution.value({"x": 0}) == approx(expected + 1.7)


def test_risk_over_both_timings_by_the_local_method():
    model = RandomModel(3, markov=True, risk=dp.CVaR(0.3, 0.8), horizon=1, states=1)
    model.slack, state = 5, model.start()
    arguments = model.arguments() | {"grid": {"x": [-1, 0.1, 1]}, "method": "local"}
    assert dp.solve(**arguments).value(state) == approx(model.optimum(state), abs=1e-7)
    with pytest.raises(dp.ModelError, match="actions= cannot be combined with risk="):
        dp.solve(**arguments, actions={"u": 2})


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("solver", [None, "highs"])
def test_a_finite_chain_agrees_with_quantecon(seed, solver):
    rng = np.random.default_rng(seed)
    chain, demands, size = rng.dirichlet(np.ones(2), 2), np.array([0, 2]), 4
    price, holding = rng.uniform(1, 3), rng.uniform(0.1, 0.6)
    m = block((0, size - 1), within=pyo.Integers)
    m.u = pyo.Var(within=pyo.Integers, bounds=(0, 3))
    m.d = dp.Noise(outcomes=demands, transition=chain)
    m.move = pyo.Constraint(expr=m.y == m.x + m.u - m.d)
    m.gain = pyo.Objective(
        expr=5 * m.d - price * m.u - holding * m.x**2 + pyo.cos(3 * m.x), sense=pyo.maximize
    )

    rewards, moves = np.full((size, 2, 4), -np.inf), np.zeros((size, 2, 4, size, 2))
    moves[..., 0, 0] = 1
    for x, before, u in itertools.product(range(size), range(2), range(4)):
        if 2 <= x + u < size:
            rewards[x, before, u] = (
                5 * chain[before] @ demands - price * u - holding * x**2 + np.cos(3 * x)
            )
            moves[x, before, u] = 0
            moves[x, before, u, x + u - demands, [0, 1]] = chain[before]
    expected = DiscreteDP(rewards.reshape(-1, 4), moves.reshape(2 * size, 4, -1), 0.95).solve()

    solution = dp.solve(m, horizon=math.inf, discount=0.95, solver=solver)
    frame = solution.to_frame()
    assert frame.value.tolist() == approx(expected.v.tolist(), abs=1e-6)
    assert frame.u.tolist() == expected.sigma.tolist()
    assert solution.bounds({"x": 0, "d": 0}) == approx((expected.v[0],) * 2, abs=1e-5)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(6))
def test_a_fixed_point_is_the_limit_of_long_horizons(seed):
    risk = [None, dp.CVaR(0.3), dp.CVaR(0.4, 0.5)][seed % 3]
    model = RandomModel(700 + seed, markov=seed % 2, risk=risk, states=1)
    model.slack, state = 5, model.start()
    arguments = model.arguments() | {"terminal": None, "discount": 0.6, "grid": 7}
    endless, long = (dp.solve(**arguments | {"horizon": horizon}) for horizon in (math.inf, 36))
    assert endless.value(state) == approx(long.value(state), abs=1e-6)
    finer = dp.solve(**arguments | {"horizon": math.inf, "grid": 41})
    (lower, upper), (finer_lower, finer_upper) = endless.bounds(state), finer.bounds(state)
    assert max(lower, finer_lower) <= min(upper, finer_upper)
    assert finer_upper - finer_lower <= upper - lower + 1e-7


def test_a_seasonal_cycle():
    def rule(b, t):
        stock(b, (0, 1))
        b.cost = pyo.Objective(expr=[1, 5][t - 1] * (b.y - b.x + 1))

    solution = dp.solve(staged(2, rule).stage, horizon=math.inf, discount=0.9, grid=2)
    # Buy two in the cheap season, and none in the dear one.
    assert solution.value({"x": 0}) == approx(2 / 0.19)
    assert solution.value({"x": 0}, stage=2) == approx(5 + 0.9 * 2 / 0.19)
    runs = solution.simulate({"x": 0})
    assert runs.stage[:3].tolist() == [1, 2, 1]
    assert runs.cumulative.iloc[-1] == approx(2 / 0.19, rel=1e-5)
    frame = solution.evaluate_policy()
    assert frame.policy_value.tolist() == approx(frame.value.tolist())


def test_states_that_cannot_last_for_ever_are_infeasible():
    m = block((0, 8))
    m.u = pyo.Var(bounds=(0, 2))
    m.move = pyo.Constraint(expr=m.y == 2 * m.x - m.u)
    m.cost = pyo.Objective(expr=m.x)
    solution = dp.solve(m, horizon=math.inf, discount=0.5, grid=9)
    assert solution.to_frame().value.tolist() == approx([0, 1, 4] + [math.inf] * 6)


def test_a_solution_as_the_terminal_term():
    m, start = shop(), {"stock": 12}
    tail = dp.solve(m, horizon=3, grid=11, discount=0.9)
    joined = dp.solve(m, horizon=1, grid=11, discount=0.9, terminal=tail)
    whole = dp.solve(m, horizon=4, grid=11, discount=0.9)
    assert joined.value(start) == approx(whole.value(start))
    assert joined.bounds(start) == approx(whole.bounds(start), rel=1e-2)
    run = joined.simulate(start, seed=0).iloc[0]
    assert run.cumulative == approx(run.cost + 0.9 * tail.value({"stock": run.next_stock}))
    with pytest.raises(dp.ModelError, match="same sense and States"):
        dp.solve(problems.endless_hydro(), horizon=1, grid=3, terminal=tail)


def test_an_endless_markov_solution_as_the_terminal_term():
    m = paying(outcomes=[1, 3], transition=[[0.9, 0.1], [0.3, 0.7]])
    endless = dp.solve(m, horizon=math.inf, grid=2, discount=0.8)
    joined = dp.solve(m, horizon=2, grid=2, discount=0.8, terminal=endless)
    chain = np.array([[0.9, 0.1], [0.3, 0.7]])
    expected = np.linalg.solve(np.eye(2) - 0.8 * chain, chain @ [1, 3])
    assert [joined.value({"x": 0, "w": w}) for w in (1, 3)] == approx(expected.tolist())
