"""Seeded models with terminal targets and exogenous states, and their scenario trees.

The tree is one plain Pyomo model, which shares only the rows with the stages.
"""

import math

import numpy as np
import pyomo.environ as pyo

import pyomo_dp as dp

# Convex: linear, quadratic. For the local method: a product in the objective, whole-number
# actions, a switch with a least output, and that switch as a state.
KINDS = ("linear", "quadratic", "bilinear", "steps", "switch", "commitment")


def least(tree):
    """With tolerances so tight that a state on the edge is truly feasible."""
    tolerances = {"mip_feasibility_tolerance": 1e-10, "primal_feasibility_tolerance": 1e-10}
    options = {"mip_rel_gap": 0, **tolerances}
    results = pyo.SolverFactory("highs").solve(tree, load_solutions=False, options=options)
    ending = results.solver.termination_condition
    if ending == pyo.TerminationCondition.infeasible:
        return math.inf
    assert ending == pyo.TerminationCondition.optimal
    tree.solutions.load_from(results)
    return pyo.value(tree.goal)


class Target:
    """States live in [0, 10]; the stages see them as shift + scale * state."""

    def __init__(self, seed, kind, states=1, scale=1.0, shift=0.0):
        self.rng = rng = np.random.default_rng(seed)
        self.kind, self.n, self.scale, self.shift = kind, states, scale, shift
        self.horizon = int(rng.integers(2, 4 if states > 2 else 5))
        self.points = int(rng.integers(2, 5 if states > 2 else 9))
        self.a = np.diag(rng.uniform(0.85, 1.15, states))
        self.a += rng.uniform(-0.2, 0.2, (states, states)) * (rng.random((states, states)) < 0.5)
        self.b = rng.uniform(0.5, 1.5, (states, 2)) * rng.choice([-1, 1], (states, 2))
        self.drift = 5 - self.a @ np.full(states, 5) - self.b @ [0.5, 0.5]
        self.exposure = rng.uniform(0.3, 1, states)
        if states > 1 and rng.random() < 0.6:  # the last state is exogenous
            self.b[-1], self.a[-1, :-1], self.drift[-1] = 0, 0, 5 - 5 * self.a[-1, -1]
        self.target = rng.choice(["floor", "window", "level"])
        self.level, self.width = rng.uniform(3, 7), rng.uniform(0.3, 2)
        self.weights = np.eye(states)[0] if rng.random() < 0.5 else rng.dirichlet([3] * states)
        self.observed = bool(rng.random() < 0.6 or self.target == "level")
        self.noise = np.sort(rng.uniform(-0.25, 0.25, rng.integers(1, 3)))
        if self.target == "level" and kind == "steps":
            self.noise = self.noise[:1]
        self.markov = len(self.noise) == 2 and rng.random() < 0.5
        self.law = np.array([[0.5, 0.5], [0, 1]]) if self.markov else np.ones((1, len(self.noise)))
        self.law = self.law / self.law.sum(axis=1, keepdims=True)
        self.prices = rng.uniform(-1, 1, (self.horizon, 2))

    def rows(self, t, x, u, on, was_on, y, noise):
        for i in range(self.n):
            moved = sum(self.a[i, j] * x[j] for j in range(self.n)) + self.drift[i]
            yield (
                y[i] == moved + self.b[i, 0] * u[0] + self.b[i, 1] * u[1] + self.exposure[i] * noise
            )
        if self.kind in ("switch", "commitment"):
            yield u[0] >= 0.7 * on
            yield u[0] <= on
            yield u[1] <= 0.4
        if self.kind == "commitment":
            yield u[0] <= 0.8 + was_on
        if t == self.horizon - 1:
            reached = sum(weight * y[i] for i, weight in enumerate(self.weights))
            yield reached == self.level if self.target == "level" else reached >= self.level
            if self.target == "window":
                yield reached <= self.level + self.width

    def cost(self, t, x, u):
        cost = self.prices[t, 0] * u[0] + self.prices[t, 1] * u[1] + 0.1 * x[0]
        if self.kind == "quadratic":
            return cost + u[0] ** 2 + u[1] ** 2
        return cost + x[self.n - 1] * u[0] if self.kind == "bilinear" else cost

    @property
    def _actions(self):
        return pyo.Binary if self.kind == "steps" else pyo.UnitInterval

    def stages(self):
        def stage(b, t):
            b.x = dp.State(range(self.n), bounds=(self.shift, self.shift + 10 * self.scale))
            b.y = dp.NextState(b.x)
            b.u = pyo.Var([0, 1], within=self._actions)
            law = {"transition": self.law} if self.markov else {}
            b.w = dp.Noise(outcomes=self.noise, observed=self.observed, **law)
            on = was_on = 0
            if self.kind == "switch":
                on = b.on = pyo.Var(within=pyo.Binary)
            if self.kind == "commitment":
                was_on, on = b.running, b.on = (
                    dp.State(within=pyo.Binary),
                    pyo.Var(within=pyo.Binary),
                )
                b.next_running = dp.NextState(b.running)
                b.keep = pyo.Constraint(expr=b.next_running == on)
            x, y = ([(v[i] - self.shift) / self.scale for i in v] for v in (b.x, b.y))
            b.rows = pyo.ConstraintList()
            for row in self.rows(t, x, b.u, on, was_on, y, b.w):
                b.rows.add(row)
            b.cost = pyo.Objective(expr=self.cost(t, x, b.u))

        self.model = pyo.ConcreteModel()
        self.model.stage = pyo.Block(range(self.horizon), rule=stage)
        return self.model.stage

    def named(self, point, previous):
        state = {"x": [self.shift + self.scale * float(own) for own in point]}
        if self.kind == "commitment":
            state["running"] = 0
        if self.markov:
            state["w"] = self.noise[previous]
        return state

    def tree(self, previous):
        """With the first state `x` free, and `total` the expected cost."""
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(self.n), bounds=(0, 10))
        m.v, m.rows = pyo.VarList(), pyo.ConstraintList()

        def new(domain, upper=1):
            variable = m.v.add()
            variable.domain, variable.bounds = domain, (0, upper)
            return variable

        def total(t, x, was_on, before):
            if t == self.horizon:
                return 0
            chances, found, u = self.law[before if self.markov else 0], 0, None
            for outcome in np.flatnonzero(chances):
                if u is None or self.observed:
                    u, on = [new(self._actions), new(self._actions)], new(pyo.Binary)
                y = [new(pyo.Reals, 10) for _ in range(self.n)]
                for row in self.rows(t, x, u, on, was_on, y, self.noise[outcome]):
                    m.rows.add(row)
                found += chances[outcome] * (self.cost(t, x, u) + total(t + 1, y, on, outcome))
            return found

        m.total = pyo.Expression(expr=total(0, m.x, 0, previous))
        m.goal = pyo.Objective(expr=m.x[0])
        return m

    def feasible_states(self, tree, count):
        """The furthest in some directions, and the nearest to some points: all on the edge, unless
        such a point is feasible itself."""
        tree.gap = pyo.Var(range(self.n), bounds=(0, None))
        found = []
        for number in range(count):
            tree.del_component("near")
            if number % 2:
                aim, tree.near = self.rng.uniform(0, 10, self.n), pyo.ConstraintList()
                for i in range(self.n):
                    tree.near.add(tree.gap[i] >= tree.x[i] - aim[i])
                    tree.near.add(tree.gap[i] >= aim[i] - tree.x[i])
                tree.goal.expr = sum(tree.gap.values())
            else:
                tree.goal.expr = sum(self.rng.normal() * own for own in tree.x.values())
            if math.isinf(least(tree)):
                break
            found.append([own.value for own in tree.x.values()])
        tree.del_component("near")
        return np.clip(found, 0, 10)

    def optimum(self, tree, point, feasibility_only=False):
        for own, value in zip(tree.x.values(), point, strict=True):
            own.bounds = value, value
        tree.goal.expr = tree.x[0] if feasibility_only else tree.total
        found = least(tree)
        for own in tree.x.values():
            own.bounds = 0, 10
        return found
