"""Markov decision processes, against QuantEcon's DiscreteDP and the linear program."""

import itertools
import math
import os

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.optimize import linprog

import pyomo_dp as dp
from benchmarks import mdp
from models import machine_replacement as machine

SEEDS = int(os.environ.get("PYOMO_DP_SEEDS", "20"))


def least_average(costs, chances):
    """By the linear program in the shares of time of each state and action."""
    states, actions = costs.shape
    balance = np.repeat(np.eye(states), actions, axis=1) - chances.reshape(-1, states).T
    rows = np.vstack([balance, np.ones(costs.size)])
    result = linprog(costs.ravel(), A_eq=rows, b_eq=np.eye(states + 1)[-1])
    assert result.success
    return result.fun


@pytest.mark.long  # QuantEcon compiles for some seconds
@pytest.mark.parametrize("seed", range(SEEDS))
def test_random_processes_against_quantecon(seed):
    markov = pytest.importorskip("quantecon.markov")
    rng = np.random.default_rng(seed)
    sizes, discount = rng.integers(2, [40, 6, 6]), rng.choice([0.5, 0.9, 0.999])
    tables = mdp.random_tables(*sizes.tolist(), seed)
    tables.chance[tables.chance < 0.15] = 0
    tables.chance[:] /= tables.chance.sum(axis=-1, keepdims=True)
    m, theirs = mdp.block(tables), mdp.discrete_dp(tables, discount)
    states = pd.DataFrame({"state": range(sizes[0])})
    solution, expected = dp.solve(m, horizon=math.inf, discount=discount), theirs.solve()
    assert solution.value(states).tolist() == approx(expected.v, rel=1e-7)
    assert solution.policy(states).action.tolist() == expected.sigma.tolist()
    values, _ = markov.backward_induction(theirs, 4)
    assert dp.solve(m, horizon=4, discount=discount).value(states).tolist() == approx(values[0])


@pytest.mark.parametrize("seed", range(3))
def test_random_averages_against_the_linear_program(seed):
    tables = mdp.random_tables(12, 3, 4, seed)
    tables.successor[..., 0] = 0  # so that there is one gain
    chances = np.einsum("sak,sakn->san", tables.chance, np.eye(12)[tables.successor])
    solution = dp.solve(mdp.block(tables), horizon=math.inf)
    assert solution.gain == approx(-least_average(-tables.reward, chances))


def test_machine_replacement():
    count = len(machine.RUNNING)
    costs, chances = np.zeros((count, 4)), np.zeros((count, 4, count))
    for wear, service, replace in itertools.product(range(count), (0, 1), (0, 1)):
        grade, pair = 0 if replace else wear, (wear, 2 * replace + service)
        breaks = machine.BREAKDOWN[grade]
        wears = machine.WEAR_IF_SERVICED if service else machine.WEAR
        costs[pair] = machine.RUNNING[grade] + breaks * machine.EMERGENCY
        costs[pair] += service * machine.SERVICE + replace * machine.REPLACEMENT
        chances[pair][0] += breaks
        chances[pair][grade] += (1 - breaks) * (1 - wears)
        chances[pair][min(grade + 1, count - 1)] += (1 - breaks) * wears
    values = np.zeros(count)
    for _ in range(1000):
        values = (totals := costs + 0.95 * chances @ values).min(axis=1)
    solution, states = dp.solve(**machine.build()), pd.DataFrame({"wear": range(count)})
    assert solution.value(states).tolist() == approx(values)
    policy = solution.policy(states)
    assert (2 * policy["replace"] + policy["service"]).tolist() == totals.argmin(axis=1).tolist()
    assert dp.solve(**machine.build(discount=1)).gain == approx(least_average(costs, chances))
