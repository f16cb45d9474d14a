"""Seeded random stages that differ in numbers, and the same stages solved one at a time."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import pyomo_dp as dp

KINDS = ("linear", "quadratic", "integer", "curved")
# The values that each number may take. Zeros and signs change the structure, or the class.
CHOICES = {
    "price": [-2.0, -0.5, 0.0, 1.0, 1.5, 3.0],
    "fixed": [0.0, 1.0, -7.0],
    "gain": [0.0, 0.5, 0.9, 1.0, 2.0],
    "drain": [0.0, 0.25, 1.0, -0.5],
    "most": [0.0, 1.0, 1.5, 2.0, 2.5, 3.0, np.inf],
    "least": [0.0, -1.0, -0.5, -2.0],
    "cap": [4.0, 4.5, 5.0, 6.0, 7.0, 9.0],
    "floor": [0.0, 0.25, 0.5, 0.75, 1.0, 1.25],
    "size": [4.0, 5.0, 6.0],
    "curve": [0.0, 0.3, 1.0, 2.0],
    "spread": [0.0, 0.5, 1.0],
    "chance": [0.0, 0.25, 0.5],
    "penalty": [20.0, 50.0, 1e9],
    "target": [1.0, 2.0, 3.0],
}


class Varying:
    def __init__(self, seed, count=7):
        rng = np.random.default_rng(seed)
        self.kind, self.sense = KINDS[seed % len(KINDS)], int(rng.choice([1, -1]))
        self.observed, self.is_markov = (bool(own) for own in rng.integers(2, size=2))
        self.risk = dp.CVaR(0.5, 0.5) if rng.random() < 0.25 else None
        choices = dict(CHOICES)
        if self.kind == "integer":
            choices |= {"gain": [0.0, 1.0, 2.0], "drain": [0.0, 1.0], "spread": [0.0, 1.0]}
            choices["most"] = CHOICES["most"][:-1]
        if self.kind == "curved":
            choices["curve"] = [-0.5, 0.0, 1.0, 2.0]
        varying = rng.choice(list(choices), rng.integers(1, 4), replace=False)
        columns = {
            name: rng.choice(own, count) if name in varying else np.full(count, rng.choice(own))
            for name, own in choices.items()
        }
        columns["price"] = columns["price"] * rng.uniform(0.5, 1.5, count)
        self.data = pd.DataFrame(columns)

    @property
    def options(self):
        return {"grid": None if self.kind == "integer" else 4, "risk": self.risk, "discount": 0.9}

    def write(self, b, p):
        """`p` has a number or a Param for each of the CHOICES."""
        domain = pyo.Integers if self.kind == "integer" else pyo.Reals
        b.x = dp.State(bounds=(0, p["size"]), within=domain)
        b.y = dp.NextState(b.x, bounds=(p["floor"], 6))
        outcomes, chances = [0, p["spread"] + 1], [p["chance"], 1 - p["chance"]]
        law = (
            {"transition": [chances, [0.5, 0.5]]} if self.is_markov else {"probabilities": chances}
        )
        b.w = dp.Noise(outcomes=outcomes, observed=self.observed, **law)
        b.u = pyo.Var(bounds=(p["least"], p["most"]), within=domain)
        b.short, b.spill = dp.Recourse(bounds=(0, 30)), dp.Recourse(bounds=(0, 30))
        b.flow = pyo.Expression(expr=p["gain"] * b.u - p["drain"])
        b.balance = pyo.Constraint(expr=b.y == b.x + b.flow - b.w + b.short - b.spill)
        b.room = pyo.Constraint(expr=pyo.inequality(p["least"] - 1, b.x + b.u, p["cap"]))
        cost = p["price"] * (b.u + 0.1 * b.w * b.x) + p["fixed"] + p["penalty"] * b.short + b.spill
        cost += abs(b.x - p["target"])
        if self.kind == "quadratic":
            cost += p["curve"] * (b.u - p["target"]) ** 2
        if self.kind == "curved":
            cost += p["curve"] * b.x**2
        b.cost = pyo.Objective(expr=self.sense * cost, sense=self.sense)
        return b

    def blocks(self):
        self._model = m = pyo.ConcreteModel()
        rows = self.data.to_dict("records")
        m.stage = pyo.Block(range(len(rows)), rule=lambda b, t: self.write(b, rows[t]) and None)
        return m.stage

    def stages(self):
        m = pyo.ConcreteModel()
        m.p = pyo.Param(list(CHOICES), mutable=True, initialize=self.data.iloc[-1].to_dict())
        return dp.Stages(self.write(m, m.p), self.data.add_prefix("p[").add_suffix("]"))

    def apart(self):
        """Blocks that no outline describes, so that each is read and compiled alone."""
        blocks = [self.write(pyo.ConcreteModel(), row) for row in self.data.to_dict("records")]
        for block in blocks:
            block.notes = pyo.Suffix()
        return blocks
