"""Seeded convex models against the literal program and against their scenario tree."""

import math

import numpy as np
import pytest
from oracles import RandomModel, optimum_of
from problems import long, needs
from pytest import approx

import pyomo_dp as dp

RISKS = [None, dp.CVaR(0.3), dp.CVaR(0.2, 0.5), dp.CVaR(0, 0.7)]


def check_bracket(model, solution, state, slack=1e-7):
    best, (lower, upper) = model.optimum(state), solution.bounds(state)
    assert lower - slack <= best <= upper + slack
    assert solution.value(state) == approx(upper if model.sense > 0 else lower, rel=1e-8)
    return lower, upper


@pytest.mark.parametrize("seed", [*range(3), *long(*range(3, 16))])
def test_linear_models(seed):
    model = RandomModel(seed, markov=seed % 2, risk=RISKS[seed // 2 % 4])
    solution = dp.solve(**model.arguments(), grid=[41, 9][model.n - 1])
    for _ in range(2):
        state = model.start()
        assert solution.value(state) == approx(optimum_of(solution.subproblem(state)), abs=1e-7)
        check_bracket(model, solution, state)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("curve", ["quadratic", "smooth"])
def test_curved_models(curve, seed):
    model = RandomModel(100 + seed, curve, markov=seed == 1, risk=RISKS[2 * (seed == 2)])
    solution = dp.solve(**model.arguments(), grid=[13, 4][model.n - 1], workers=1)
    state = model.start()
    assert solution.value(state) == approx(optimum_of(solution.subproblem(state)), abs=5e-6)
    check_bracket(model, solution, state, slack=5e-6)


@pytest.mark.long
@pytest.mark.parametrize(
    ("curve", "solver"),
    [(None, name) for name in ("highs", "piqp", "ipopt", "scip")]
    + [("quadratic", name) for name in ("highs", "piqp", "ipopt")]
    + [pytest.param(None, name, marks=needs(name).marks) for name in ("glpk", "cbc")]
    + [pytest.param("smooth", "cyipopt", marks=needs("cyipopt").marks)],
)
def test_named_solvers_agree_with_the_literal_program(curve, solver):
    model = RandomModel(7, curve, horizon=1, states=2)
    solution = dp.solve(**model.arguments(), grid=lambda t: 15 if t else 2, solver=solver)
    state = model.start()
    assert solution.value(state) == approx(optimum_of(solution.subproblem(state)), abs=5e-6)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(12))
def test_the_gap_closes_with_the_tolerance(seed):
    model = RandomModel(200 + seed, markov=seed % 2, risk=RISKS[seed % 4], horizon=2 + (seed < 4))
    state = model.start(np.zeros(model.n))
    if math.isinf(model.optimum(state)):
        with pytest.raises(dp.InfeasibleError):
            dp.solve(**model.arguments(), tolerance=1e-6, start=state)
        return
    for tolerance in (0.3, 1e-6):
        solution = dp.solve(**model.arguments(), tolerance=tolerance, start=state)
        lower, upper = check_bracket(model, solution, state)
        assert solution.gap <= tolerance
        assert upper - lower <= (tolerance + 3e-9) * min(abs(lower), abs(upper))
    best = model.optimum(state)
    assert (solution.history.lower <= best + 1e-7).all()
    assert (solution.history.upper >= best - 1e-7).all()


@pytest.mark.long
@pytest.mark.parametrize("seed", range(3))
def test_the_gap_closes_under_a_curved_terminal_term(seed):
    model = RandomModel(300 + seed, "quadratic")
    state = model.start(np.zeros(model.n))
    solution = dp.solve(**model.arguments(), tolerance=1e-4, start=state)
    lower, upper = check_bracket(model, solution, state, slack=5e-6)
    assert upper - lower <= 1.01e-4 * min(abs(lower), abs(upper))


@pytest.mark.parametrize("seed", [0, 2, *long(1, 3, 4, 5)])
def test_a_tolerance_over_the_whole_domain(seed):
    model = RandomModel(400 + seed, markov=seed % 2, states=1 + seed // 3)
    solution = dp.solve(**model.arguments(), tolerance=1e-2)
    values = solution.to_frame(actions=False).value.abs()
    assert solution.gap <= 1e-2
    for _ in range(4):
        lower, upper = check_bracket(model, solution, model.start())
        assert lower == upper or upper - lower <= 1e-2 * values[np.isfinite(values)].max()


@pytest.mark.long
@pytest.mark.parametrize("seed", range(6))
def test_slopes_support_the_value(seed):
    model = RandomModel(500 + seed, markov=seed % 2, risk=RISKS[seed % 4])
    model.slack = 5
    solution = dp.solve(**model.arguments(), grid=9)
    state = model.start(np.full(model.n, 0.123))
    slopes = np.array(list(solution.marginal(state).values()))
    for step in model.rng.uniform(-1, 1, (6, model.n)) * [
        [0.5],
        [0.5],
        [0.1],
        [1e-2],
        [1e-3],
        [1e-3],
    ]:
        rise = solution.value(model.start(0.123 + step)) - solution.value(state)
        assert model.sense * (rise - slopes @ step) >= -1e-8


def risk_of(risk, costs, chances):
    if risk is None:
        return chances @ costs
    excess = np.maximum(costs - costs[:, None], 0) @ chances
    tail = (costs + excess / risk.tail).min() if risk.tail else costs.max()
    return (1 - risk.weight) * chances @ costs + risk.weight * tail


@pytest.mark.parametrize("seed", range(12))
def test_the_simulated_policy_attains_the_value(seed):
    """Over one stage with a terminal term that the grid holds exactly, path by path."""
    model = RandomModel(600 + seed, markov=seed % 2, risk=RISKS[seed % 4], horizon=1)
    model.slack = 5
    solution = dp.solve(**model.arguments(), grid={"x": [-1.0, 0.1, 1.0]})
    state = model.start()
    chances = np.outer(model.laws[0][-1], model.laws[1][-1])
    seen, hidden = np.nonzero(chances)
    paths = {"seen": model.support[0][seen, None], "hidden": model.support[1][hidden, None]}
    runs = solution.simulate(state, noise=paths)
    achieved = risk_of(model.risk, model.sense * runs.cumulative.to_numpy(), chances[seen, hidden])
    assert model.sense * achieved == approx(model.optimum(state), abs=1e-7)
    assert (runs.groupby("seen")["u[1]"].nunique() == 1).all()
