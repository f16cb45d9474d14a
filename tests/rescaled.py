"""Seeded models that can be written in any units, with shifted states and with a penalty."""

from dataclasses import dataclass, replace

import numpy as np
import pyomo.environ as pyo
from oracles import optimum_of

import pyomo_dp as dp

KINDS = ("LP", "QP", "NLP", "MILP")
RANGE, ACTIONS, LARGEST_ACTION = 10.0, 3, 1.5


@dataclass(frozen=True)
class Units:
    """A user's number is its shift plus its unit times the plain one."""

    state: np.ndarray
    shift: np.ndarray
    actions: np.ndarray  # and last the shortfall's
    rows: np.ndarray
    money: float
    penalty: float
    no_limit: float | None = None  # a bound that is a formality, in plain units


class Rescaled:
    """One or two stocks, three actions, two outcomes and two stages. A soft floor under the first
    stock is out of reach from its lowest nodes, so those pay the penalty."""

    def __init__(self, seed, kind):
        self.rng = rng = np.random.default_rng(seed)
        self.kind, self.n = kind, int(rng.choice([1, 1, 2]))
        n = self.n
        self.sense, self.observed = int(rng.choice([1, -1])), bool(rng.random() < 0.5)
        self.points = np.linspace(0, RANGE, [9, 3][n - 1])
        self.keep = rng.choice([1, 0.9], n)
        self.push = rng.uniform(0.3, 1, (n, ACTIONS)) * rng.choice([1, -1], (n, ACTIONS))
        self.push[0, :2] = np.abs(self.push[0, :2]) * [1, -1]
        self.price, self.bend = rng.uniform(-1, 1, ACTIONS), rng.uniform(0.2, 1, ACTIONS)
        self.share, self.limit = rng.uniform(0.2, 1, ACTIONS), rng.uniform(1, 3)
        self.noise, self.target = rng.uniform(-1, 0, 2), rng.uniform(2, 8, n)
        self.floor = rng.choice([2.5, rng.uniform(1.5, 3.5)])
        self.start = rng.uniform(5.5, 9.5, n)
        self.risk = dp.CVaR(0.6, 0.5) if kind == "LP" and rng.random() < 0.3 else None
        self.plain = Units(np.ones(n), np.zeros(n), np.ones(ACTIONS + 1), np.ones(n + 4), 1.0, 1e5)

    def random_units(self):
        rng, plain = self.rng, self.plain

        def factors(count):
            return 10 ** (rng.uniform(-10, 10, count) * rng.choice([0, 1, 1, 1], count))

        state = factors(self.n)
        shift = state * 10 ** rng.uniform(0, 9, self.n) * rng.choice([0, 1, -1], self.n)
        penalty = rng.choice([plain.penalty, 1e12, 10 ** rng.uniform(5, 12)])
        sizes = factors(ACTIONS + 1), factors(len(plain.rows)), factors(1)[0]
        no_limit = 10 ** rng.uniform(6, 20) if rng.random() < 0.3 else None
        return Units(state, shift, *sizes, penalty, no_limit)

    def with_penalty(self, penalty):
        return replace(self.plain, penalty=penalty)

    def state(self, units):
        return {"x": list(units.shift + units.state * self.start)}

    def arguments(self, units):
        m, states = pyo.ConcreteModel(), range(self.n)
        ends = units.shift, units.shift + RANGE * units.state
        m.x = dp.State(states, bounds=lambda _, i: (ends[0][i], ends[1][i]))
        m.y = dp.NextState(m.x)
        limits = [units.no_limit, LARGEST_ACTION, LARGEST_ACTION, units.no_limit]
        limits = [limit and limit * unit for limit, unit in zip(limits, units.actions, strict=True)]
        m.u = pyo.Var(range(ACTIONS), bounds=lambda _, k: (0, limits[k]))
        m.short = dp.Recourse(bounds=(0, limits[-1]))
        m.w = dp.Noise(outcomes=self.noise, observed=self.observed)
        x, y = ([(v[i] - units.shift[i]) / units.state[i] for i in states] for v in (m.x, m.y))
        u = [m.u[k] / units.actions[k] for k in range(ACTIONS)]
        short = m.short / units.actions[-1]
        on = None
        if self.kind == "MILP":
            on = m.on = pyo.Var(within=pyo.Binary)
        m.rows = pyo.ConstraintList()
        for unit, body in zip(units.rows, self.rows(x, u, short, y, m.w, on), strict=False):
            m.rows.add(unit * body <= 0)
        cost = self.cost(u, y, on, abs) + units.penalty * short
        sense = pyo.minimize if self.sense > 0 else pyo.maximize
        m.goal = pyo.Objective(expr=self.sense * units.money * cost, sense=sense)
        m.move = pyo.Constraint(
            states, rule=lambda _, i: units.rows[-1 - i] * self.balance(i, x, u, short, y, m.w) == 0
        )
        grid = {f"x[{i}]": units.shift[i] + units.state[i] * self.points for i in states}
        terminal = self.sense * units.money * self.terminal(y)
        return {"stages": m, "horizon": 2, "terminal": terminal, "risk": self.risk, "grid": grid}

    def optimum(self):
        """The start's, as a cost: from the scenario tree in plain units, with no shortfall."""
        m = pyo.ConcreteModel()
        m.v, m.c = pyo.VarList(), pyo.ConstraintList()

        def new(lower=None, upper=None):
            variable = m.v.add()
            variable.bounds = lower, upper
            return variable

        def size(expression):
            bound = new(0)
            m.c.add(bound >= expression)
            m.c.add(bound >= -expression)
            return bound

        def value(t, x):
            if t == 2:
                return self.terminal(x)
            totals, u = [], None
            for w in self.noise:
                if u is None or self.observed:
                    u = [new(0, LARGEST_ACTION) for _ in range(ACTIONS)]
                y = [new(0, RANGE) for _ in range(self.n)]
                for body in self.rows(x, u, 0, y, w, None):
                    m.c.add(body <= 0)
                for i in range(self.n):
                    m.c.add(self.balance(i, x, u, 0, y, w) == 0)
                totals.append(self.cost(u, y, None, size) + value(t + 1, y))
            if self.risk is None:
                return sum(totals) / 2
            tail = threshold = new()
            for total in totals:
                excess = new(0)
                m.c.add(excess >= total - threshold)
                tail = tail + excess / 2 / self.risk.tail
            return (1 - self.risk.weight) * sum(totals) / 2 + self.risk.weight * tail

        m.goal = pyo.Objective(expr=value(0, self.start))
        return optimum_of(m)

    def balance(self, i, x, u, short, y, w):
        """Zero. A shortfall makes up the first stock, and the second has no noise."""
        pushed = sum(self.push[i, k] * u[k] for k in range(ACTIONS))
        kept = self.keep[i] * x[i] + (1 - self.keep[i]) * RANGE / 2
        return y[i] - kept - pushed - (0 if i else w + short)

    def rows(self, x, u, short, y, w, on):
        """Each at most zero."""
        yield sum(self.share[k] * u[k] for k in range(ACTIONS)) - self.limit - 0.05 * x[0]
        yield self.floor - y[0]
        if self.kind == "NLP":
            yield pyo.exp(u[1] - u[2]) - 2 - 0.1 * x[0]
        if self.kind == "MILP":
            yield u[1] - LARGEST_ACTION * on
        yield u[0] - 1

    def cost(self, u, y, on, size):
        cost = 5 + sum(self.price[k] * u[k] for k in range(ACTIONS))
        if self.kind in ("LP", "MILP"):
            cost += 0.4 * size(y[0] - self.target[0])
        else:
            cost += sum(self.bend[k] * u[k] ** 2 for k in range(ACTIONS))
            cost += 0.1 * (y[0] - self.target[0]) ** 2
        if self.kind == "NLP":
            cost += pyo.exp(u[0] - 1) - pyo.log(u[2] + 0.1 * y[-1] + 0.5)
        return cost + 0.3 * on if self.kind == "MILP" else cost

    def terminal(self, y):
        return sum(0.13 * (y[i] - 0.7 * self.target[i]) ** 2 for i in range(self.n))
