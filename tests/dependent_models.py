"""Seeded random models whose probabilities depend on the state and the action, and their values
by plain recursion over every outcome."""

import functools
import itertools
import math

import numpy as np
import pyomo.environ as pyo

import pyomo_dp as dp

STATES, ACTIONS = 4, 3


def cvar(risk, totals, chances):
    """Of costs, from the definition."""
    pairs = sorted(((t, p) for t, p in zip(totals, chances, strict=True) if p > 0), reverse=True)
    mean = sum(total * chance for total, chance in pairs)
    if risk is None or math.isinf(mean):
        return mean
    left, tail = risk.tail, 0.0
    for total, chance in pairs:
        tail, left = tail + min(chance, left) * total, left - min(chance, left)
    worst = tail / risk.tail if risk.tail else pairs[0][0]
    return (1 - risk.weight) * mean + risk.weight * worst


def sparse_rows(rng, *shape):
    table = rng.integers(0, 3, shape).astype(float)
    table[table.sum(axis=-1) == 0, 1] = 1
    return table / table.sum(axis=-1, keepdims=True)


class RandomDependent:
    """The state moves by an unobserved `step`, which may lead out of bounds or to a logarithm of
    zero where it is possible. An observed `price` depends on the state, a `shock` on the step and a
    Markov `mood`. With `recourse`, a shortfall is bought in; with `spare`, a continuous action can
    buy it ahead."""

    def __init__(self, seed, risk=None, seen=True, recourse=False, spare=False, by_action=True):
        rng = np.random.default_rng(seed)
        self.risk, self.seen, self.recourse, self.spare = risk, seen, recourse, spare
        self.sense, self.discount, self.horizon = int(rng.choice([1, -1])), 0.9, 2
        self.costs = rng.uniform(0, 3, (STATES, ACTIONS)).round(2)
        self.step = sparse_rows(rng, STATES, ACTIONS, 3)
        self.step[:, 0] = [0, 1, 0] if rng.random() < 0.7 else self.step[:, 0]
        if not by_action:
            self.step[:] = self.step[:, [1]]
            self.step[0, :], self.step[-1, :] = [0, 0.5, 0.5], [0.25, 0.75, 0]
        self.by_action, self.form = by_action, int(rng.integers(2))
        self.mood = sparse_rows(rng, 2, 2) if seen else np.array([[1.0, 0], [1, 0]])

    def block(self):
        m = pyo.ConcreteModel()
        m.x = dp.State(bounds=(0, STATES - 1), within=pyo.Integers)
        m.y = dp.NextState(m.x)
        m.a = pyo.Var(bounds=(0, ACTIONS - 1), within=pyo.Integers)
        m.c = pyo.Param(range(STATES), range(ACTIONS), initialize=dict(np.ndenumerate(self.costs)))
        price, mood = 1, 0
        if self.seen:
            high = m.x / (STATES - 1)
            price = m.price = dp.Noise(
                outcomes=[1, 2], probabilities=[1 - high, high], observed=True
            )
            mood = m.mood = dp.Noise(outcomes=[0, 1], transition=self.mood, observed=True)
        if not self.by_action:
            m.step = dp.Noise(outcomes=[-1, 0, 1], probabilities=self.step[:, 0], given=m.x)
        elif self.form:
            m.step = dp.Noise(outcomes=[-1, 0, 1], probabilities=self.step, given=(m.x, m.a))
        else:
            m.p = pyo.Param(
                *map(range, self.step.shape), initialize=dict(np.ndenumerate(self.step))
            )
            m.step = dp.Noise(
                outcomes=[-1, 0, 1], probabilities=[m.p[m.x, m.a, k] for k in range(3)]
            )
        large = self.shock(m.x, mood)
        rows = [[1, 0], [1 - large, large], [0.5, 0.5]]
        m.shock = dp.Noise(outcomes=[0, 2], probabilities=rows, given=m.step)
        m.move = pyo.Constraint(expr=m.y == m.x + m.step)
        cost = price * m.c[m.x, m.a] - pyo.log(m.x + m.step + 1) + m.shock * m.a
        if self.recourse:
            m.short = dp.Recourse(within=pyo.NonNegativeReals)
            m.ahead = pyo.Var(bounds=(0, 2)) if self.spare else pyo.Param(initialize=0)
            m.cover = pyo.Constraint(expr=m.short + m.ahead >= m.shock - m.a)
            cost += 3 * m.short + 0.7 * m.ahead
        m.total = pyo.Objective(expr=self.sense * cost, sense=self.sense)
        return m

    @staticmethod
    def shock(x, mood):
        return 0.1 * x + 0.7 * mood

    def solve(self, **options):
        options = {"horizon": self.horizon, "workers": 1} | options
        return dp.solve(self.block(), discount=self.discount, risk=self.risk, **options)

    def state(self, x, before):
        return {"x": x, "mood": before} if self.seen else {"x": x}

    def value(self, x, before):
        return self.sense * self._cost(0, x, before)

    @functools.cache  # noqa: B019
    def _cost(self, t, x, before):
        if t == self.horizon:
            return 0.0
        high = x / (STATES - 1) if self.seen else 0
        branches = [
            (chance, price, mood)
            for (price, first), mood in itertools.product([(1, 1 - high), (2, high)], (0, 1))
            if (chance := first * self.mood[before, mood]) > 0
        ]
        choices = list(itertools.product(range(ACTIONS), (0, 1, 2) if self.spare else (0,)))
        laws = [[self._leaves(t, x, *own[1:], *choice) for choice in choices] for own in branches]
        if self.risk is None:
            pairs = zip(branches, laws, strict=True)
            return sum(own[0] * min(cvar(None, *law) for law in each) for own, each in pairs)
        best = math.inf
        for chosen in itertools.product(*laws):
            totals = [total for law in chosen for total in law[0]]
            chances = [b[0] * p for b, law in zip(branches, chosen, strict=True) for p in law[1]]
            best = min(best, cvar(self.risk, totals, chances))
        return best

    def _leaves(self, t, x, price, mood, a, ahead):
        totals, chances = [], []
        for step, first in zip((-1, 0, 1), self.step[x, a], strict=True):
            large = (0, self.shock(x, mood), 0.5)[step + 1]
            for shock, second in ((0, 1 - large), (2, large)):
                total = math.inf
                if 0 <= x + step < STATES:
                    total = price * self.costs[x, a] - math.log(x + step + 1) + shock * a
                    total += 3 * max(shock - a - ahead, 0) + 0.7 * ahead if self.recourse else 0
                    total += self.discount * self._cost(t + 1, x + step, mood)
                totals.append(total)
                chances.append(round(first * second, 14))
        return totals, chances
