"""Seeded random models with minima, maxima, conditions, lookups and clipping.

Each formula is written once, and run on Pyomo's components and on NumPy's numbers.
"""

import functools
import itertools
import operator

import numpy as np
import pyomo.environ as pyo

import pyomo_dp as dp


class Numbers:
    minimum = staticmethod(lambda *args: functools.reduce(np.minimum, args))
    maximum = staticmethod(lambda *args: functools.reduce(np.maximum, args))
    where = staticmethod(np.where)

    def __init__(self, tables):
        self.tables = tables

    def entry(self, k, first, second):
        return self.tables[k][np.asarray(first, dtype=int), np.asarray(second, dtype=int)]


class Components:
    minimum, maximum = staticmethod(dp.minimum), staticmethod(dp.maximum)
    where = staticmethod(pyo.Expr_if)

    def __init__(self, model):
        self.model = model

    def entry(self, k, first, second):
        return self.model.component(f"table{k}")[first, second]


class Kinked:
    """A state in [0, 4], an action `a` in [0, 3], a binary `b` and a noise `w` in {0, 1, 2}.

    With `whole`, all are integers. Otherwise only `b` is, and nothing jumps in `x` or `a`.
    """

    def __init__(self, seed, whole, money=1.0):
        self.rng = rng = np.random.default_rng(seed)
        self.whole, self.money = whole, money
        self.sense, self.observed = int(rng.choice([1, -1])), bool(rng.integers(2))
        self.tables = [rng.integers(-3, 4, (8, 3)).astype(float) for _ in range(2)]
        self.chances = rng.dirichlet(np.ones(3))
        self.cost, self.move, self.limit = self._tree(3), self._tree(1), self._tree(1)
        self.prices = rng.normal(size=3)

    def _affine(self):
        weights = self.rng.integers(-2, 3, 5).tolist()
        weights[1] = weights[1] or 3
        return lambda _, *v: sum(map(operator.mul, weights, (*v, 1)))

    def _tree(self, depth):
        if not depth:
            return self._affine()
        kind = self.rng.choice(["minimum", "maximum", "sum", "where", "entry"])
        parts = [self._tree(self.rng.integers(depth)) for _ in range(self.rng.integers(2, 4))]
        first, second, k = self._tree(depth - 1), parts[0], int(self.rng.integers(2))
        if kind == "sum":
            return lambda *v: first(*v) - second(*v)
        if kind == "entry":
            if not self.whole:
                return lambda f, x, a, b, w: f.entry(k, w + 2 * b, w) + first(f, x, a, b, w)
            return lambda f, x, a, b, w: f.entry(k, x + a, (w, b)[k]) + first(f, x, a, b, w)
        if kind == "where":
            compare = self.rng.choice([operator.le, operator.lt, operator.eq])

            def where(f, x, a, b, w):
                v = f, x, a, b, w
                test = compare(parts[1](*v), 1) if self.whole else compare(b + w, 1)
                return f.where(test, first(*v), second(*v))

            return where
        return lambda f, *v: getattr(f, kind)(*(part(f, *v) for part in (first, *parts[1:])))

    def _terms(self, f, x, a, b, w):
        """The next state before clipping, a term that must not be positive, and the cost."""
        after = x + self.move(f, x, a, b, w)
        cost = self.cost(f, x, a, b, w) + self.prices[0] * a + self.prices[1] * b
        return after, f.minimum(self.limit(f, x, a, b, w), a), self.money * cost

    def block(self):
        m = pyo.ConcreteModel()
        domain = pyo.Integers if self.whole else pyo.Reals
        m.x = dp.State(bounds=(0, 4), within=domain)
        m.y = dp.NextState(m.x, clip=True)
        m.a = pyo.Var(bounds=(0, 3), within=domain)
        m.b = pyo.Var(within=pyo.Binary)
        m.w = dp.Noise(outcomes=[0, 1, 2], probabilities=self.chances, observed=self.observed)
        for k, table in enumerate(self.tables):
            entries = dict(np.ndenumerate(table))
            m.add_component(f"table{k}", pyo.Param(list(entries), initialize=entries, mutable=k))
        after, limit, cost = self._terms(Components(m), m.x, m.a, m.b, m.w)
        m.move = pyo.Constraint(expr=m.y == after)
        m.limit = pyo.Constraint(expr=limit <= 0 * m.y)
        cost += self.money * self.prices[2] * m.y
        m.cost = pyo.Objective(expr=self.sense * cost, sense=self.sense)
        return m

    def totals(self, x, a, b, w, following):
        """The cost and the cost to go, which is interpolated between the whole states."""
        after, limit, cost = self._terms(Numbers(self.tables), x, a, b, w)
        cost = cost + self.money * self.prices[2] * after
        return np.where(limit <= 1e-7, cost + np.interp(after, range(5), following), np.inf)

    def least(self, x, following):
        """By trying each action; or very many, if `a` is continuous."""
        tries = np.linspace(0, 3, 4 if self.whole else 2521)
        a, b = np.array(list(itertools.product(tries, (0, 1)))).T
        totals = np.array([self.totals(x, a, b, w, following) for w in range(3)])
        if self.observed:
            return self.chances @ totals.min(axis=1)
        return (self.chances @ totals).min()

    def achieved(self, solution, x, following):
        """What the solution's policy costs."""
        found = 0.0
        for w, chance in enumerate(self.chances):
            action = solution.policy({"x": x}, noise={"w": w} if self.observed else None)
            found += chance * self.totals(x, action["a"], action["b"], w, following)
        return found
