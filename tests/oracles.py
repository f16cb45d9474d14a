"""Seeded random models, and their optimum from one Pyomo model of the whole scenario tree."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo

import pyomo_dp as dp

NONNEGATIVE = pyo.NonNegativeReals


class RandomModel:
    """Convex, with an observed and an unobserved noise, each maybe Markov, and maybe no slack."""

    def __init__(self, seed, curve=None, markov=False, risk=None, horizon=2, states=None):
        self.rng = rng = np.random.default_rng(seed)
        self.n = n = states or int(rng.integers(1, 3))
        self.curve, self.horizon, self.risk = curve, horizon, risk
        self.sense = int(rng.choice([1, -1]))
        self.discount = float(rng.choice([1, 0.9]))
        self.a = np.eye(n) * 0.8 + rng.uniform(-0.15, 0.15, (n, n))
        self.b = rng.uniform(-0.6, 0.6, (n, 4))
        self.prices = rng.uniform(-1, 1, 4)
        self.target = rng.uniform(-0.5, 0.5, n)
        self.slack = float(rng.choice([0.02, 5]))
        self.support = [rng.uniform(-0.5, 0.5, rng.integers(1 + markov, 4)) for _ in range(2)]
        self.is_markov = [bool(markov and which) for which in rng.permutation([1, rng.integers(2)])]
        self.laws = [
            self._law(len(s), own) for s, own in zip(self.support, self.is_markov, strict=True)
        ]

    def _law(self, size, markov):
        table = self.rng.uniform(0.1, 1, (size if markov else 1, size))
        if size == 3:
            table[-1, 0] = 0
        return table / table.sum(axis=1, keepdims=True)

    def start(self, point=None):
        point = self.rng.uniform(-0.9, 0.9, self.n) if point is None else point
        own = zip(("seen", "hidden"), self.support, self.is_markov, strict=True)
        return {"x": list(point)} | {name: support[-1] for name, support, markov in own if markov}

    def rows(self, x, u, z, y, seen, hidden):
        for i in range(self.n):
            drift = sum(self.a[i, j] * x[j] for j in range(self.n))
            push = sum(self.b[i, k] * u[k] for k in range(4))
            yield y[i] == drift + push + seen + (1 + i) * hidden + z[i]
        yield u[0] + (1 + seen) * u[1] <= 0.6 + 0.5 * x[0]

    def cost(self, x, u, z, y, seen, hidden, size):
        cost = sum(p * u[k] for k, p in enumerate(self.prices)) + seen * u[0] + hidden * u[1]
        cost += sum(size(x[i] - self.target[i]) + 3 * size(z[i]) for i in range(self.n))
        cost += size(u[2] - y[0])
        if self.curve == "quadratic":
            cost += sum(u[k] ** 2 for k in range(4)) + (u[0] - x[0]) ** 2
        if self.curve == "smooth":
            cost += pyo.exp(u[0] + x[0]) - pyo.log(2 + u[1] - 0.5 * x[0])
        return cost

    def terminal(self, y, size):
        return sum(y[i] ** 2 if self.curve else 2 * size(y[i] - 0.1) for i in range(self.n))

    def arguments(self):
        m = pyo.ConcreteModel()
        m.x = dp.State(range(self.n), bounds=(-1, 1))
        m.y = dp.NextState(m.x)
        m.u = pyo.Var(range(4), bounds=(-0.5, 0.5))
        m.z = dp.Recourse(range(self.n), bounds=(-self.slack, self.slack))
        for k, name in enumerate(("seen", "hidden")):
            law = (
                {"transition": self.laws[k]}
                if self.is_markov[k]
                else {"probabilities": self.laws[k][0]}
            )
            m.add_component(name, dp.Noise(outcomes=self.support[k], observed=k == 0, **law))
        parts = m.x, m.u, m.z, m.y, m.seen, m.hidden
        m.rows = pyo.ConstraintList()
        for row in self.rows(*parts):
            m.rows.add(row)
        sense = pyo.minimize if self.sense > 0 else pyo.maximize
        m.goal = pyo.Objective(expr=self.sense * self.cost(*parts, abs), sense=sense)
        terminal = self.sense * self.terminal(m.y, abs)
        return {
            "stages": m,
            "horizon": self.horizon,
            "terminal": terminal,
            "discount": self.discount,
            "risk": self.risk,
        }

    def optimum(self, state):
        """In the model's own sense."""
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

        def value(t, x, previous):
            if t == self.horizon:
                return self.terminal(x, size)
            chances = [
                law[before if len(law) > 1 else 0]
                for law, before in zip(self.laws, previous, strict=True)
            ]
            totals = []
            for i in np.flatnonzero(chances[0]):
                u = [new(-0.5, 0.5) for _ in range(4)]
                for j in np.flatnonzero(chances[1]):
                    z = [new(-self.slack, self.slack) for _ in range(self.n)]
                    y = [new(-1, 1) for _ in range(self.n)]
                    parts = x, u, z, y, self.support[0][i], self.support[1][j]
                    for row in self.rows(*parts):
                        m.c.add(row)
                    total = self.cost(*parts, size) + self.discount * value(t + 1, y, (i, j))
                    totals.append((chances[0][i] * chances[1][j], total))
            mean = sum(p * total for p, total in totals)
            if self.risk is None:
                return mean
            tail = threshold = new()
            for p, total in totals:
                excess = new(0, None if self.risk.tail else 0)
                m.c.add(excess >= total - threshold)
                tail = tail + (p / self.risk.tail * excess if self.risk.tail else 0)
            return (1 - self.risk.weight) * mean + self.risk.weight * tail

        m.goal = pyo.Objective(expr=value(0, state["x"], (-1, -1)))
        return self.sense * optimum_of(m)


def optimum_by_scip(program):
    """Without presolving, after which its LP solver fails on one program in a few hundred."""
    options = {"numerics/feastol": 1e-8, "limits/absgap": 1e-6, "presolving/maxrounds": 0}
    results = pyo.SolverFactory("scip_direct").solve(program, load_solutions=False, options=options)
    if results.solver.termination_condition == pyo.TerminationCondition.infeasible:
        return math.inf
    pyo.assert_optimal_termination(results)
    program.solutions.load_from(results)
    [goal] = program.component_data_objects(pyo.Objective, active=True)
    return pyo.value(goal)


def optimum_of(model):
    """By plain Pyomo: HiGHS where the model is linear, and otherwise SCIP."""
    [goal] = model.component_data_objects(pyo.Objective, active=True)
    rows = model.component_data_objects(pyo.Constraint, active=True)
    linear = all(
        e.polynomial_degree() in (0, 1)
        for e in itertools.chain([goal.expr], (r.body for r in rows))
    )
    options = {"numerics/feastol": 1e-8, "limits/absgap": 1e-6}
    if linear:
        options = {"mip_rel_gap": 0, "mip_abs_gap": 0, "mip_feasibility_tolerance": 1e-9}
    solver = pyo.SolverFactory("highs" if linear else "scip_direct")
    results = solver.solve(model, load_solutions=False, options=options)
    if not linear and results.solver.termination_condition != pyo.TerminationCondition.optimal:
        # At that tolerance, SCIP takes a row that repeats another but for rounding for a conflict.
        results = pyo.SolverFactory("scip_direct").solve(model, load_solutions=False)
    ending = results.solver.termination_condition
    if ending in (
        pyo.TerminationCondition.infeasible,
        pyo.TerminationCondition.infeasibleOrUnbounded,
    ):
        return math.inf if goal.is_minimizing() else -math.inf
    assert ending == pyo.TerminationCondition.optimal
    model.solutions.load_from(results)
    return pyo.value(goal)
