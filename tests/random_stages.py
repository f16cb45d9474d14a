"""Seeded small stages with random next values: degenerate, infeasible in part, and in any units."""

import numpy as np
import pyomo.environ as pyo

import pyomo_dp as dp
from pyomo_dp.backends.futures import NodeValues
from pyomo_dp.driver.arguments import read_problem
from pyomo_dp.grids import Grid
from pyomo_dp.recursion.solved import Solved

KINDS = ("LP", "QP", "NLP", "curved rows", "MILP", "MIQP")
RANGE, ACTIONS = 8, 3
STATES = {"convex": ("c", "c", "cc", "ccc"), "local": ("c", "c", "cb", "cc", "i", "ci", "cbc")}


class RandomStage:
    """A state is continuous (c), binary (b) or integer (i). Half the seeds have round numbers and
    states on nodes, so that their programs are degenerate."""

    def __init__(self, seed, kind):
        self.rng = rng = np.random.default_rng([seed, KINDS.index(kind)])
        self.kind, self.method = kind, "local" if kind.startswith("MI") else "convex"
        self.types = rng.choice(STATES[self.method])
        self.n, self.is_round = len(self.types), rng.random() < 0.5
        self.sense, self.observed = rng.choice([1, -1]), rng.random() < 0.4
        self.noise = self.numbers(-1.5, 1.5, rng.integers(1, 4 if self.n == 1 else 3))
        self.risk = dp.CVaR(0.6, 0.5) if "LP" in kind and rng.random() < 0.2 else None
        self.push, self.price = self.numbers(-1, 1, (self.n, ACTIONS)), self.numbers(-2, 2, ACTIONS)
        self.share, self.limit = self.numbers(0, 1, ACTIONS), self.numbers(-0.5, 3)
        self.bend, self.target = rng.uniform(0.05, 1, ACTIONS), self.numbers(2, 6)
        self.has = dict(zip("abcdefgh", rng.random(8) < 0.5, strict=True))
        self.axes = [self.axis(own) for own in self.types]
        self.values = self.next_values()
        self.states = np.column_stack([self.coordinates(own, 12) for own in self.types])

    def numbers(self, low, high, shape=None):
        drawn = self.rng.uniform(low, high, shape)
        return np.round(2 * drawn) / 2 if self.is_round else drawn

    def axis(self, own):
        if own != "c":
            return (
                np.arange(2.0) if own == "b" else np.arange(0.0, RANGE + 1, self.rng.choice([1, 2]))
            )
        inner = self.numbers(0.5, RANGE - 0.5, [9, 3, 2][self.n - 1])
        return np.unique([0, *inner, RANGE])

    def coordinates(self, own, count):
        if own == "c":
            return self.numbers(0, RANGE, count)
        return self.rng.integers(0, 2 if own == "b" else RANGE + 1, count).astype(float)

    def next_values(self):
        points, rng = Grid(tuple(self.axes)).points(), self.rng
        values = rng.choice([0, 0.2]) * ((points - 4) ** 2).sum(axis=1)
        values += points @ self.numbers(-1, 1, self.n)
        values += rng.choice([0, 1]) * self.numbers(0, 3, len(points))
        values[rng.random(len(points)) < rng.choice([0, 0.25])] = np.inf
        return values

    def solution(self, rescaled):
        """One stage before those values; then the states, and a unit of cost, in its units."""
        rng, is_continuous = self.rng, np.array([own == "c" for own in self.types])
        spread = 8 * rescaled
        state = np.where(is_continuous, 10 ** rng.uniform(-spread, spread, self.n), 1)
        shift = is_continuous * state * rng.choice([0, rescaled], self.n) * 10 ** rng.uniform(0, 6)
        money, *units = 10 ** rng.uniform(-spread, spread, 30)
        problem = read_problem(
            self.model(state, shift, money, iter(units)), 1, method=self.method, risk=self.risk
        )
        grid = Grid(tuple(s + unit * a for s, unit, a in zip(shift, state, self.axes, strict=True)))
        table = NodeValues(grid, money * self.values[None])
        return dp.Solution(Solved(problem, [table, table])), shift + state * self.states, money

    def model(self, state, shift, money, units):
        m, has = pyo.ConcreteModel(), self.has
        x, y = [], []
        for i, own in enumerate(self.types):
            bounds = shift[i], shift[i] + state[i] * (1 if own == "b" else RANGE)
            here = dp.State(bounds=bounds, within=pyo.Reals if own == "c" else pyo.Integers)
            m.add_component(f"x{i}", here)
            m.add_component(f"y{i}", after := dp.NextState(here))
            x.append((here - shift[i]) / state[i])
            y.append((after - shift[i]) / state[i])
        sizes = [next(units) for _ in range(ACTIONS + 1)]
        m.u = pyo.Var(range(ACTIONS), bounds=lambda _, k: (0, 2 * sizes[k] if k else None))
        m.spill = dp.Recourse(bounds=(0, None if has["a"] else sizes[-1]))
        m.w = dp.Noise(outcomes=self.noise, observed=self.observed)
        u, spill = [m.u[k] / sizes[k] for k in range(ACTIONS)], m.spill / sizes[-1]
        below = [self.share @ u - self.limit - 0.25 * x[0], u[0] - 2]
        zero = []
        for i, own in enumerate(self.types):
            moved = self.push[i] @ u + (m.w - spill if i == 0 else 0)
            if i == 0 and has["b"] and not has["c"]:
                moved += 0.1 * m.w * u[1]
            if own == "b":
                below += [u[2] - 2 * y[i], 0.5 * y[i] - u[2]]
            else:
                zero.append(y[i] - x[i] - moved)
        cost = self.price @ u + 0.5 * spill + (0.3 * m.w * u[0] if has["c"] else 0)
        cost += self.curved_cost(x, u, y) + (0.5 * abs(y[0] - self.target) if has["d"] else 0)
        if self.kind == "curved rows":
            below.append(
                pyo.exp(u[1] - u[2]) - 1.5 - 0.1 * x[0] if has["e"] else u[1] ** 2 - u[2] - 0.2
            )
            below.append(
                u[0] - pyo.sqrt(u[2] + 0.1) if has["f"] else u[0] - 0.3 - pyo.log(1 + u[1])
            )
        if self.method == "local":
            m.on = pyo.Var(within=pyo.Binary)
            m.lots = pyo.Var(bounds=(0, 4), within=pyo.Integers)
            below += [u[1] - 2 * m.on, u[0] - 0.6 * m.lots]
            cost += 0.5 * m.on + 0.25 * m.lots + (0.1 * x[0] * u[2] if has["e"] else 0)
        m.rows = pyo.ConstraintList()
        for body in [*below, below[0]]:
            m.rows.add(next(units) * body <= 0)
        for body in [*zero, *zero[: int(has["g"] and not shift.any())]]:
            m.rows.add(next(units) * body == 0)
        sense = pyo.minimize if self.sense > 0 else pyo.maximize
        m.goal = pyo.Objective(expr=self.sense * money * cost, sense=sense)
        return m

    def curved_cost(self, x, u, y):
        has, cost = self.has, 0
        if self.kind in ("QP", "MIQP", "NLP"):
            cost += self.bend[0] * u[0] ** 2 + (0.1 * (y[0] - self.target) ** 2 if has["h"] else 0)
        if self.kind in ("QP", "MIQP") and has["f"]:
            cost += self.bend[1] * (u[1] * u[1] - u[1] * u[2] + u[2] * u[2])
        if self.kind == "NLP":
            cost += pyo.exp(u[1] - 1) if has["e"] else self.bend[1] / (0.2 + u[1])
            cost += (
                -pyo.log(u[2] + 0.1 * x[0] + 0.1) if has["f"] else u[2] ** 1.5 - pyo.sqrt(1 + u[0])
            )
        return cost
