"""Probabilities that depend on the state or the actions."""

import math
import os
from functools import partial
from inspect import getsource
from itertools import product

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from dependent_models import STATES, RandomDependent, cvar
from pytest import approx

import pyomo_dp as dp
from pyomo_dp.cli import main
from pyomo_dp.solvers import scip

RISK = dp.CVaR(0.4, 0.6)
KINDS = {
    "mean": {},
    "cvar": {"risk": RISK, "seen": False},
    "worst": {"risk": dp.CVaR(0), "seen": False},
    "recourse": {"recourse": True},
    "recourse and cvar": {"recourse": True, "risk": RISK, "seen": False},
    "continuous action": {"recourse": True, "spare": True},
    "state alone": {"recourse": True, "spare": True, "by_action": False},
    "coupled": {"risk": RISK, "by_action": False},
    "coupled by action": {"risk": RISK},
    "coupled worst": {"risk": dp.CVaR(0), "recourse": True},
}
SEEDS = int(os.environ.get("PYOMO_DP_SEEDS", "6"))


def optimum(model):
    pyo.assert_optimal_termination(pyo.SolverFactory("scip_direct").solve(model))
    return pyo.value(next(model.component_data_objects(pyo.Objective, active=True)))


def machine(probabilities=None, sense=pyo.minimize, unit=1.0, **options):
    """It fails with chance 0.3, or 0.1 if serviced, so a stage costs 1 + 0.1 * 10."""
    m = pyo.ConcreteModel()
    m.down = dp.State(within=pyo.Binary)
    m.next_down = dp.NextState(m.down)
    m.service = pyo.Var(within=pyo.Binary)
    m.base = pyo.Param(initialize=0.3, mutable=True)
    chance = m.base - 0.2 * m.service
    m.fails = dp.Noise(
        outcomes=[0, 1],
        **(probabilities(m) if probabilities else {"probabilities": [1 - chance, chance]}),
        **options,
    )
    m.law = pyo.Constraint(expr=m.next_down == m.fails)
    m.cost = pyo.Objective(expr=sense * unit * (m.service + 10 * m.next_down), sense=sense)
    return m


def agrees(kind, seed):
    model = RandomDependent(seed, **KINDS[kind])
    solution = model.solve()
    for x in range(STATES):
        for before in (0, 1):
            assert solution.value(model.state(x, before)) == approx(model.value(x, before))


@pytest.mark.parametrize("kind", KINDS)
def test_against_plain_recursion(kind):
    agrees(kind, 0)


@pytest.mark.long
@pytest.mark.parametrize("kind", KINDS)
def test_against_plain_recursion_on_many_seeds(kind):
    for seed in range(1, SEEDS):
        agrees(kind, seed)


@pytest.mark.parametrize("rows", [list, np.array, pd.DataFrame, lambda own: dict(enumerate(own))])
def test_a_row_for_each_value_of_an_action(rows):
    m = machine(lambda m: {"probabilities": rows([[0.7, 0.3], [0.9, 0.1]]), "given": m.service})
    solution = dp.solve(m, horizon=1)
    assert solution.value({"down": 0}) == approx(2)
    assert solution.policy({"down": 0}) == {"service": 1}


@pytest.mark.parametrize(("sense", "unit"), [(pyo.minimize, 1e-10), (pyo.maximize, 1e10)])
def test_the_whole_interface(sense, unit, tmp_path):
    m, start, each = machine(sense=sense, unit=unit), {"down": 0}, 2 * sense * unit
    dp.solve(m, horizon=3, checkpoint=tmp_path / "checkpoint").save(tmp_path / "saved")
    resumed = dp.solve(m, horizon=3, checkpoint=tmp_path / "checkpoint")
    solution = dp.load(tmp_path / "saved", m)
    assert resumed.value(start) / each == solution.value(start) / each == approx(3)
    assert solution.method == "local"
    runs = solution.simulate(start, runs=3000, seed=0)
    assert runs.fails.mean() == approx(0.1, abs=0.015)
    assert (solution.evaluate_policy().policy_value / each).tolist() == approx([3, 3, 2, 2, 1, 1])
    assert dp.solve(m, horizon=math.inf).gain / each == approx(1)
    assert dp.solve(m, horizon=math.inf, discount=0.9).value(start) / each == approx(10)
    m.base = 0.4
    with pytest.raises(dp.ModelError, match="probabilities of 'fails'"):
        dp.load(tmp_path / "saved", m)


@pytest.mark.parametrize("risk", [RISK, dp.CVaR(0.5), dp.CVaR(0)])
def test_the_policy_attains_a_risk_over_observed_noise_too(risk):
    m = machine()
    m.price = dp.Noise(outcomes=[0.5, 30], probabilities=[0.8, 0.2], observed=True)
    m.cost.expr = m.price * m.service + 10 * m.next_down

    def attained(services):
        pairs = list(zip((0.5, 30), (0.8, 0.2), services, strict=True))
        totals = [price * s + loss for price, _, s in pairs for loss in (0, 10)]
        return cvar(risk, totals, [p * q for _, p, s in pairs for q in (0.7 + s / 5, 0.3 - s / 5)])

    best, start = min(map(attained, [(0, 0), (0, 1), (1, 0), (1, 1)])), {"down": 0}
    solution = dp.solve(m, horizon=math.inf, discount=0.5, risk=risk)
    services = [solution.policy(start, noise={"price": w})["service"] for w in (0.5, 30)]
    assert solution.value(start) == approx(2 * best)
    assert attained(services) == approx(best)
    assert solution.evaluate_policy().policy_value.tolist() == approx([2 * best] * 2)
    run = solution.simulate(start, seed=0, periods=30)
    assert run.service.tolist() == [services[w > 1] for w in run.price]


def test_stage_data_in_the_probabilities():
    stages = dp.Stages(machine(), {"base": [0.3, 0.5, 0.2, 0.9]})
    assert dp.solve(stages).value({"down": 0}) == approx(2 + 4 + 1 + 8)
    assert optimum(dp.extensive(stages, {"down": 0})) == approx(15)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize(
    ("risk", "each"), [(None, 2), (dp.CVaR(0.5), 1 + 10 * 0.1 / 0.5), (dp.CVaR(0), 10)]
)
def test_as_plain_pyomo(sense, risk, each):
    m, options = machine(sense=sense), {"horizon": 2, "risk": risk, "discount": 0.5}
    solution, expected = dp.solve(m, **options), approx(1.5 * sense * each, rel=1e-5)
    assert solution.value({"down": 0}) == expected
    assert optimum(solution.subproblem({"down": 0})) == expected
    assert optimum(dp.extensive(m, {"down": 0}, **options)) == expected


@pytest.mark.parametrize(("kind", "horizon"), [("mean", 1), ("worst", 2), ("recourse", 1)])
def test_the_tree_against_plain_recursion(kind, horizon):
    model = RandomDependent(1, **KINDS[kind])
    model.horizon, start = horizon, model.state(2, 0)
    tree = dp.extensive(model.block(), start, horizon=horizon, discount=0.9, risk=model.risk)
    assert optimum(tree) == approx(model.value(2, 0), rel=1e-5)
    assert sum(map(pyo.value, tree.stage[horizon - 1].probability.values())) == approx(1)


@pytest.mark.parametrize("observed", [True, False])
def test_an_impossible_outcome_binds_nothing(observed):
    """Nobody leaves an empty queue, which would take it out of bounds."""
    m = pyo.ConcreteModel()
    m.queue = dp.State(bounds=(0, 2), within=pyo.Integers)
    m.next_queue = dp.NextState(m.queue)
    m.fee = pyo.Var(bounds=(0, 1))
    m.leaves = dp.Noise(
        outcomes=[0, 1], probabilities=[1 - m.queue / 2, m.queue / 2], observed=observed
    )
    m.move = pyo.Constraint(expr=m.next_queue == m.queue - m.leaves)
    m.present = pyo.Constraint(expr=m.leaves <= m.queue)
    m.cost = pyo.Objective(expr=m.queue + m.fee)
    solution = dp.solve(m, horizon=3)
    for queue, expected in enumerate([0, 1.75, 3.5]):
        assert solution.value({"queue": queue}) == approx(expected)
        assert optimum(dp.extensive(m, {"queue": queue}, horizon=3)) == approx(expected, abs=1e-5)


def test_a_continuous_effort():
    """The cost e**2 + 1 - e is least at a half."""
    m = pyo.ConcreteModel()
    m.won = dp.State(within=pyo.Binary)
    m.next_won = dp.NextState(m.won)
    m.effort = pyo.Var(bounds=(0, 1))
    m.wins = dp.Noise(outcomes=[0, 1], probabilities=[1 - m.effort, m.effort])
    m.law = pyo.Constraint(expr=m.next_won == m.wins)
    m.cost = pyo.Objective(expr=m.effort**2 + 1 - m.next_won)
    for solver in (None, "scip"):
        solution = dp.solve(m, horizon=2, solver=solver)
        assert solution.value({"won": 0}) == approx(1.5, rel=1e-5)
        assert solution.policy({"won": 0})["effort"] == approx(0.5, abs=2e-3)


def test_a_global_solver_does_not_stall_where_nothing_is_left_to_pay(monkeypatch):
    endings, report = [], scip._report

    def noted(model, variables):
        endings.append(model.getStatus())
        return report(model, variables)

    monkeypatch.setattr(scip, "_report", noted)
    m = pyo.ConcreteModel()
    m.open = dp.State(within=pyo.Binary)
    m.still_open = dp.NextState(m.open)
    m.effort = pyo.Var(bounds=(0, 1))
    m.done = dp.Noise(outcomes=[0, 1], probabilities=[1 - m.effort, m.effort])
    m.law = pyo.Constraint(expr=m.still_open == m.open * (1 - m.done))
    m.cost = pyo.Objective(expr=m.open + 4 * m.effort**2)
    options = {"limits/totalnodes": 300}
    solution = dp.solve(m, horizon=math.inf, solver="scip", solver_options=options, workers=1)
    assert solution.value({"open": 1}) == approx(4)  # the least (1 + 4 e²) / e
    assert set(endings) <= {"optimal", "gaplimit"}


def test_it_is_never_called_convex():
    m = pyo.ConcreteModel()
    m.x = dp.State(bounds=(0, 1))
    m.y = dp.NextState(m.x)
    m.w = dp.Noise(outcomes=[0, 1], probabilities=[1 - m.x, m.x])
    m.keep = pyo.Constraint(expr=m.y == m.x)
    m.cost = pyo.Objective(expr=m.w - m.x * m.w)
    solution = dp.solve(m, horizon=1, grid=3)
    assert solution.method == "local"
    assert solution.value({"x": 0.25}) == approx(0.25 * 0.75)
    for options in ({"tolerance": 1e-3}, {"method": "cuts", "start": {"x": 0}}):
        with pytest.raises(dp.ModelError, match="probabilities of 'w'"):
            dp.solve(m, horizon=1, **options)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda wrong: [1 + wrong, -wrong], "must not be negative"),
        (lambda wrong: [0.5, 0.5 - wrong], "must sum to 1, and sum to 0.75"),
    ],
)
def test_a_fault_is_named_where_it_is_feasible(fault, message):
    m = machine(lambda m: {"probabilities": fault(0.25 * m.down * m.service)})
    for call in (dp.solve, partial(dp.extensive, start={"down": 0})):
        with pytest.raises(dp.ModelError, match=f"'fails'.*{message}.* at down=1, service=1"):
            call(m, horizon=2)
        seen = machine(lambda m: {"probabilities": fault(0.25 * m.down)}, observed=True)
        with pytest.raises(dp.ModelError, match=f"'fails'.*{message}.* at down=1"):
            call(seen, horizon=2)
    m.rule = pyo.Constraint(expr=m.down + m.service <= 1)
    assert dp.solve(m, horizon=1).policy({"down": 1}) == {"service": 0}


def test_only_what_is_settled_may_enter():
    with pytest.raises(dp.ModelError, match="'service', which is chosen after"):
        dp.solve(machine(observed=True), horizon=1)
    late = machine(lambda m: {"probabilities": [1 - m.next_down, m.next_down]})
    with pytest.raises(dp.ModelError, match="'next_down', which is settled only after"):
        dp.solve(late, horizon=1)


def test_the_command_line(tmp_path, capsys):
    model, saved = tmp_path / "machine.py", tmp_path / "saved.npz"
    model.write_text(f"import pyomo.environ as pyo\nimport pyomo_dp as dp\n{getsource(machine)}")
    model.write_text(model.read_text() + "model = machine()\n")
    state = ["--state", "down=0"]
    assert main(["solve", str(model), "--horizon", "7", *state, "--output", str(saved)]) == 0
    assert "14" in capsys.readouterr().out.split()
    runs = tmp_path / "runs.csv"
    options = ["--solution", str(saved), *state, "--runs", "300", "--seed", "0"]
    assert main(["simulate", str(model), *options, "--output", str(runs)]) == 0
    assert pd.read_csv(runs).fails.mean() == approx(0.1, abs=0.03)


@pytest.mark.parametrize("workers", [1, 2])
def test_blocks_that_differ_in_their_probabilities(workers):
    def stage(t):
        def probabilities(m):
            chance = 0.3 + t / 10 - 0.2 * m.service
            return {"probabilities": [1 - chance, chance]}

        return machine(probabilities)

    solution = dp.solve(list(map(stage, range(6))), workers=workers)
    assert solution.value({"down": 0}) == approx(2 + 3 + 4 + 5 + 6 + 7)


@pytest.mark.parametrize("order", [list, reversed])
def test_a_param_over_sets_in_any_order(order):
    def given(m):
        sets, rows = ([1, 0], ["b", "a"], [1, 0]), {"a": [[0.7, 0.3], [0.9, 0.1]], "b": np.eye(2)}
        entries = {(a, site, k): rows[site][a][k] for a, site, k in order(list(product(*sets)))}
        m.p = pyo.Param(*sets, initialize=entries)
        return {"probabilities": [m.p[m.service, "a", k] for k in (0, 1)]}

    assert dp.solve(machine(given), horizon=1).value({"down": 0}) == approx(2)
