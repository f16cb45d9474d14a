"""Awkward LP stages, and their values from HiGHS started cold on the full program."""

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import linprog

import pyomo_dp as dp
from pyomo_dp.backends.futures import Cuts, NodeValues
from pyomo_dp.driver.arguments import read_problem
from pyomo_dp.grids import Grid
from pyomo_dp.recursion.bellman import Bellman
from pyomo_dp.recursion.operators import route_for


class RandomLP:
    """Whole-number data make it degenerate. It has a redundant row, a free variable, infeasible
    nodes and states, values that need not be convex, and units from 1e-4 to 1e7."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.n = n = int(rng.integers(1, 4))
        count, rows = int(rng.integers(2, 7)), int(rng.integers(1, 4))
        whole = rng.random() < 0.5

        def numbers(*shape):
            values = rng.integers(-2, 3, shape) / 2 if whole else rng.uniform(-1, 1, shape)
            return values * (rng.random(shape) < 0.75)

        self.b, self.g, self.h = numbers(n, count), numbers(rows, count), numbers(rows, n)
        self.limit, self.cost = numbers(rows) + 0.5, numbers(count)
        self.noise = numbers(int(rng.integers(1, 4)), n) / 2
        self.upper = np.where(rng.random(count) < 0.3, np.inf, 1.0)
        self.cost = np.where(np.isinf(self.upper), np.abs(self.cost), self.cost)
        self.hidden, self.has_cuts = rng.random() < 0.4, rng.random() < 0.3
        self.unit, self.money = 10.0 ** rng.integers(-4, 8, 2)
        self.units = np.clip(self.unit * 10.0 ** rng.integers(-2, 3, count), 1e-4, 1e7)

        self.grid = Grid((np.linspace(0, 1, [41, 9, 5][n - 1]),) * n)
        self.nodes = self.grid.points()
        self.planes = np.column_stack([3 * numbers(40, n), numbers(40)])
        self.values = (self.nodes @ self.planes[:5, :-1].T + self.planes[:5, -1]).max(axis=1)
        if rng.random() < 0.5:
            self.values += (self.nodes**2).sum(axis=1) + rng.choice([0, 0.2]) * numbers(
                len(self.nodes)
            )
        if rng.random() < 0.4:
            self.values[self.nodes @ numbers(n) > 0.3] = np.inf
        self.states = np.vstack([self.nodes[rng.choice(len(self.nodes), 8)], rng.random((8, n))])

    def stage(self):
        m, unit = pyo.ConcreteModel(), self.unit
        m.x = dp.State(range(self.n), bounds=(0, unit))
        m.y = dp.NextState(m.x)
        m.u = pyo.Var(range(len(self.cost)), bounds=lambda _, k: (0, self.upper[k] * self.units[k]))
        m.free = pyo.Var()
        m.w = dp.Noise(range(self.n), outcomes=self.noise * unit, observed=not self.hidden)
        u, x = np.array([m.u[k] / self.units[k] for k in m.u]), np.array(list(m.x.values()))
        m.rows = pyo.ConstraintList()
        for i in m.x:
            m.rows.add(m.y[i] == m.x[i] + unit * (self.b[i] @ u) + m.w[i])
        m.rows.add(2 * m.y[0] == 2 * m.x[0] + 2 * unit * (self.b[0] @ u) + 2 * m.w[0])
        m.rows.add(m.free == unit * (self.cost @ u))
        for g, h, limit in zip(self.g, self.h, self.limit, strict=True):
            m.rows.add(unit * (g @ u) + h @ x + 0 * m.free <= unit * limit)
        m.cost = pyo.Objective(expr=self.money / unit * m.free)
        return m

    def solved(self, solver=None):
        """Values in the plain units, and how they were found."""
        [stage] = read_problem(self.stage(), 1).stages
        operator = Bellman(
            stage, (), None, 1.0, route_for(stage, "convex", None, solver, nodes=1e9)
        )
        future = NodeValues(
            Grid(tuple(a * self.unit for a in self.grid.axes)), self.values[None] * self.money
        )
        if self.has_cuts:
            planes = self.planes * self.money / np.append(np.full(self.n, self.unit), 1)
            future = Cuts((planes,), (planes[:0],))
        sweep = operator.apply(self.states * self.unit, future, 0)
        return sweep.values[:, 0] / self.money, sweep.tally.counts

    def expected(self):
        groups = [self.noise] if self.hidden else [w[None] for w in self.noise]
        return np.array([np.mean([self._cold(x, noise) for noise in groups]) for x in self.states])

    def _cold(self, x, noise):
        """Columns: the actions, then for each outcome its weights, or its next state and value."""
        n, count, leaves = self.n, len(self.cost), len(noise)
        finite = np.isfinite(self.values)
        if self.has_cuts:
            own, cost, bounds = np.eye(n, n + 1), np.eye(n + 1)[-1], [(0, 1)] * n + [(None, None)]
            actions, target = -self.b, x + noise
        else:
            own = np.vstack([self.nodes[finite].T, np.ones(finite.sum())])
            cost, bounds = self.values[finite], [(0, None)] * finite.sum()
            actions = np.vstack([-self.b, np.zeros(count)])
            target = np.column_stack([x + noise, np.ones(leaves)])
        equal = np.hstack([np.tile(actions, (leaves, 1)), np.kron(np.eye(leaves), own)])
        below = np.hstack([self.g, np.zeros((len(self.g), leaves * len(cost)))])
        limit = self.limit - self.h @ x
        if self.has_cuts:
            cuts = np.kron(np.eye(leaves), np.column_stack([self.planes[:, :-1], -np.ones(40)]))
            below = np.vstack([below, np.hstack([np.zeros((len(cuts), count)), cuts])])
            limit = np.append(limit, np.tile(-self.planes[:, -1], leaves))
        costs = np.append(self.cost, np.tile(cost, leaves) / leaves)
        bounds = [(0, upper) for upper in self.upper] + bounds * leaves
        result = linprog(costs, below, limit, equal, target.ravel(), bounds, method="highs-ds")
        assert result.status in (0, 2)
        return result.fun if result.status == 0 else np.inf
