"""Synthetic Markov decision processes as Pyomo blocks, and their averages by other means."""

import itertools
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import linprog

import pyomo_dp as dp


class Process(NamedTuple):
    """`costs` is by state and action, and `moves` by those and an outcome."""

    costs: np.ndarray
    moves: np.ndarray
    chances: np.ndarray

    @property
    def matrix(self):
        """By state, action and next state."""
        return np.einsum("sakn,k->san", np.eye(len(self.costs))[self.moves], self.chances)

    def block(self, sense=pyo.minimize):
        states, actions, outcomes = self.moves.shape
        m = pyo.ConcreteModel()
        m.x = dp.State(bounds=(0, states - 1), within=pyo.Integers)
        m.y = dp.NextState(m.x)
        m.a = pyo.Var(bounds=(0, actions - 1), within=pyo.Integers)
        m.k = dp.Noise(outcomes=range(outcomes), probabilities=self.chances)

        def looked_up(table, *index):
            if not index:
                return float(table)
            first, *rest = index
            return sum(
                pyo.Expr_if(first == i, looked_up(own, *rest), 0) for i, own in enumerate(table)
            )

        m.move = pyo.Constraint(expr=m.y == looked_up(self.moves, m.x, m.a, m.k))
        m.cost = pyo.Objective(expr=sense * looked_up(self.costs, m.x, m.a), sense=sense)
        return m


def random_process(rng, states):
    """Few outcomes and whole costs make for ties, periods and several closed classes."""
    actions, outcomes = rng.integers(2, 4), rng.integers(1, 3)
    moves = rng.integers(states, size=(states, actions, outcomes))
    stays = rng.random((states, actions)) < 0.2
    moves[stays] = np.nonzero(stays)[0][:, None]
    costs = (
        rng.integers(-2, 3, (states, actions))
        if rng.random() < 0.7
        else rng.normal(size=stays.shape)
    )
    return Process(costs.astype(float), moves, [np.ones(1), np.array([0.25, 0.75])][outcomes - 1])


def unrolled(processes):
    """The costs and matrix of a cycle, with the stage as a part of the state."""
    states, count = len(processes[0].costs), len(processes)
    actions = max(own.costs.shape[1] for own in processes)
    costs, matrix = (
        np.zeros((count, states, actions)),
        np.zeros((count, states, actions, count, states)),
    )
    for t, own in enumerate(processes):
        repeated = np.arange(actions) % own.costs.shape[1]
        costs[t], matrix[t, :, :, (t + 1) % count] = own.costs[:, repeated], own.matrix[:, repeated]
    return costs.reshape(-1, actions), matrix.reshape(count * states, actions, -1)


def gains_by_lp(costs, matrix):
    """Each state's, by the linear program for several classes (Puterman 1994, section 9.3)."""
    states, actions = costs.shape
    own = np.eye(states).repeat(actions, axis=0)
    step = own - matrix.reshape(-1, states)
    rows = np.block([[step, 0 * step], [own, step]])
    sides = np.append(np.zeros(costs.size), costs)
    found = linprog(np.append(-np.ones(states), np.zeros(states)), rows, sides, bounds=(None, None))
    assert found.status == 0
    return found.x[:states]


def gain_and_bias(costs, matrix):
    """Of one policy, by its limiting matrix."""
    identity = np.eye(len(costs))
    limit = (identity + matrix) / 2
    for _ in range(20):
        limit = limit @ limit
        limit /= limit.sum(axis=1, keepdims=True)
    return limit @ costs, np.linalg.solve(identity - matrix + limit, costs - limit @ costs)


def least_bias(costs, matrix, gain):
    """Over all the policies that have this gain."""
    states, best = np.arange(len(costs)), np.inf
    for policy in itertools.product(range(costs.shape[1]), repeat=len(costs)):
        gains, biases = gain_and_bias(costs[states, policy], matrix[states, policy])
        if gains.max() < gain + 1e-9:
            best = np.minimum(best, biases)
    return best
