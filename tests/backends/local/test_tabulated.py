"""The tabulated route, against the literal program, scenario trees and programs by hand."""

import math
import os

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from oracles import optimum_by_scip, optimum_of
from pytest import approx

import pyomo_dp as dp
from pyomo_dp.backends.futures import NodeValues
from pyomo_dp.backends.local.tabulated import route
from pyomo_dp.execution.sweep import Extra
from pyomo_dp.grids import Grid
from pyomo_dp.recursion.bellman import Bellman
from pyomo_dp.recursion.operators import route_for
from pyomo_dp.stage.read import BlockReader
from pyomo_dp.transformations.cases import Cases
from pyomo_dp.transformations.literal import full_program
from pyomo_dp.transformations.render import render

SEEDS = int(os.environ.get("PYOMO_DP_STAGE_SEEDS", 120))
pytestmark = pytest.mark.filterwarnings("ignore:.*ties q.* to the unobserved noise")


@pytest.fixture
def always(monkeypatch):
    """Take the route even with so few outcomes that the literal program is quick."""
    monkeypatch.setattr(route, "_FEWEST_LEAVES", 2)
    monkeypatch.setattr(route, "_FEWEST_WITH_KINKS", 2)


def text(solution):
    return " ".join(str(solution).split())


class RandomStage:
    """Three orders, one with a fixed cost, fill a store in [0, 4]. Half of the stages take their
    numbers from a lattice, so that breakpoints coincide and feasible sets are points."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.is_degenerate = seed % 2
        self.ending = rng.choice(["plain", "clip", "lost sales", "nested"])
        self.is_markov, self.has_seen, self.has_mode, self.is_robust = rng.random(4) < 0.25
        self.hidden = np.unique([-0.5, 0.5, *self.draw(-1, 1.5, rng.integers(2))])
        self.law = rng.uniform(
            0.1, 1, (len(self.hidden) if self.is_markov else 1, len(self.hidden))
        )
        self.law[0, 0] *= rng.integers(2) if self.is_markov else 1
        self.law /= self.law.sum(axis=1, keepdims=True)
        self.axes = [
            np.union1d([0, 4], self.draw(0.2, 3.8, 3)),
            *[np.arange(2.0)] * int(self.has_mode),
        ]
        self.values = self.draw(-2, 2, (len(self.law), math.prod(map(len, self.axes))))
        self.values[rng.random(self.values.shape) < rng.choice([0, 0.1, 0.25])] = np.inf
        self.prices, self.limits = self.draw(-1, 1, 8), self.draw(0.5, 3, 3)
        self.state = [float(self.draw(0, 4, ())), *rng.integers(2, size=int(self.has_mode))]
        self.memory = int(rng.integers(len(self.law)))
        self.sense, self.discount = int(rng.choice([1, -1])), float(rng.choice([1, 0.9]))
        unit, money = 10.0 ** rng.integers(-10, 11, 2)
        self.units = [(1, 0, 1), (unit, 0, money), (1, 1e9 * self.is_degenerate, money)][seed % 3]

    def draw(self, low, high, shape):
        numbers = self.rng.uniform(low, high, shape)
        return np.round(2 * numbers) / 2 if self.is_degenerate else numbers

    def stage(self, unit, shift, money, penalty=None):
        """With a `penalty` in place of the robust row."""
        m, p = pyo.ConcreteModel(), self.prices
        m.x = dp.State(bounds=(shift, shift + 4 * unit))
        m.y = dp.NextState(m.x, clip=bool(self.ending == "clip"))
        m.q = pyo.Var(range(3), bounds=(-unit, unit))
        m.q[0].bounds = 0, 2 * unit
        m.on = pyo.Var(within=pyo.Binary)
        law = {"transition": self.law} if self.is_markov else {"probabilities": self.law[0]}
        m.w = dp.Noise(outcomes=self.hidden * unit, **law)
        m.rows, price = pyo.ConstraintList(), p[0]
        m.rows.add(m.q[0] <= 2 * unit * m.on)
        m.rows.add(m.q[1] - m.q[2] <= self.limits[0] * unit - (m.x - shift) / 2)
        have = m.x + m.q[0] + m.q[1] - m.q[2] / 2
        if self.has_seen:
            m.seen = dp.Noise(outcomes=[0.5, 1], observed=True)
            have, price = have - unit * m.seen, price * m.seen
        if self.has_mode:
            m.mode = dp.State(within=pyo.Binary)
            m.next_mode = dp.NextState(m.mode)
            m.rows.add(m.next_mode == 1 - m.mode)
        left = have - m.w
        if self.ending == "lost sales":
            left = dp.maximum(shift, left)
        elif self.ending == "nested":
            left = dp.minimum(dp.maximum(shift + m.w, left), shift + self.limits[1] * unit - m.w)
        m.rows.add(m.y == left)
        cost = (p[1] * m.q[0] + p[2] * m.q[1] + p[3] * m.q[2]) / unit + abs(p[4]) * m.on
        cost += price * dp.minimum(have - m.w - shift, unit) / unit
        off = (m.y - shift - 2 * unit) / unit
        cost += p[5] * (abs(off) if p[5] > 0 else dp.maximum(off, -off))
        if self.is_robust and penalty:
            cost += penalty * dp.maximum(0, shift + self.limits[2] * m.w - have) / unit
        elif self.is_robust:
            m.rows.add(3 * have >= 3 * shift + 3 * self.limits[2] * m.w)
        sense = pyo.minimize if self.sense > 0 else pyo.maximize
        m.goal = pyo.Objective(expr=self.sense * money * cost, sense=sense)
        return BlockReader(m).stage

    def operator(self, stage):
        own = route_for(stage, "local", None)
        assert isinstance(own, route.Tabulated)
        return Bellman(stage, stage.outcomes.markov, None, self.discount, own)

    def check(self):
        unit, shift, money = self.units
        operator, literal = self.operator(self.stage(*self.units)), self.literal()
        grid = Grid((shift + unit * self.axes[0], *self.axes[1:]))
        future = NodeValues(grid, money * self.values)
        states = np.array([[shift + unit * self.state[0], *self.state[1:]]])
        sweep = operator.apply(states, future, 0, Extra.PATHS | Extra.TRANSITIONS)
        value = sweep.values[0, self.memory] / money
        tolerance = 1e-4 if shift else 1e-7  # shifted states keep seven digits
        assert value == approx(literal, abs=tolerance)
        if math.isinf(value):
            return
        # The decisions and weights that come with the value must add up to it.
        known = np.where(np.isfinite(future.values), future.values, 0).ravel()
        flows = sweep.transitions[self.memory]
        total = np.nan_to_num(sweep.costs[0]) @ operator.leaf_chances[self.memory]
        assert flows.sum() == approx(1, abs=1e-6)
        assert (total + self.discount * (flows @ known).item()) / money == approx(
            value, abs=tolerance
        )
        # Penalties in place of what is infeasible are never worth paying.
        penalised = NodeValues(grid, np.minimum(future.values, 1e12 * money))
        soft = self.operator(self.stage(*self.units, penalty=1e12))
        found = soft.apply(states, penalised, 0).values[0, self.memory] / money
        assert found == approx(literal, abs=tolerance)

    def literal(self):
        """What `subproblem` writes, in plain units, solved by plain Pyomo."""
        stage, model = self.stage(1, 0, 1), pyo.ConcreteModel()
        case = Cases(stage.outcomes, stage.outcomes.markov, None).whole(self.memory)
        where = np.array(self.state, float), Grid(tuple(self.axes)), self.values
        render(full_program(stage, case, *where, "local", self.discount, {}), model, self.sense)
        # On one of these in a few hundred, HiGHS ends above the optimum.
        by_highs = self.sense * optimum_of(model)
        return (
            by_highs if math.isinf(by_highs) else min(by_highs, self.sense * optimum_by_scip(model))
        )


@pytest.mark.parametrize("seed", range(8))
def test_random_stages_agree_with_the_literal_program(always, seed):
    RandomStage(seed).check()


@pytest.mark.long
@pytest.mark.parametrize("seed", range(8, SEEDS))
def test_many_random_stages_agree_with_the_literal_program(always, seed):
    RandomStage(seed).check()


INFLOWS = 2.5 * np.arange(1, 13) ** 1.3


def reservoir(clip, demand=70.0, most=30.0):
    """Water is never worth less than nothing, so to clip it is as good as to choose the spill.
    That form is an LP, and convex values make the two methods agree."""
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(mutable=True, initialize=demand)
    m.x = dp.State(bounds=(0, 100))
    m.y = dp.NextState(m.x, clip=clip)
    m.inflow = dp.Noise(outcomes=INFLOWS)
    m.release = pyo.Var(bounds=(0, 60))
    m.thermal = pyo.Var(range(3), bounds=(0, most))
    spill = 0
    if not clip:
        spill = m.spill = dp.Recourse(within=pyo.NonNegativeReals)
    m.stored = pyo.Constraint(expr=m.release <= m.x)
    m.power = pyo.Constraint(expr=m.release + sum(m.thermal.values()) == m.demand)
    m.water = pyo.Constraint(expr=m.y == m.x - m.release + m.inflow - spill)
    m.cost = pyo.Objective(expr=sum(cost * m.thermal[k] for k, cost in enumerate((2, 5, 9))))
    return m


def values(solution):
    return solution.to_frame(actions=False).value.to_numpy()


@pytest.mark.parametrize(
    "arguments", [{"horizon": 4, "workers": 2}, {"horizon": math.inf, "discount": 0.95}]
)
def test_a_clipped_reservoir_is_worth_as_much_as_one_that_chooses_its_spill(arguments):
    clipped, chosen = (dp.solve(reservoir(clip), grid=11, **arguments) for clip in (True, False))
    assert "tabulated" in text(clipped)
    assert values(clipped) == approx(values(chosen))


def test_stages_that_differ_in_their_data_share_the_route_and_are_simulated(tmp_path):
    data = pd.DataFrame({"demand": [40.0, 85, 55, 70, 90, 62]})
    clipped, chosen = (dp.solve(dp.Stages(reservoir(own), data), grid=11) for own in (True, False))
    assert len({operator.programs for operator in clipped._solved.problem.operators}) == 1
    assert values(clipped) == approx(values(chosen))
    clipped.save(tmp_path / "saved.npz")
    loaded = dp.load(tmp_path / "saved.npz", dp.Stages(reservoir(True), data))
    run = loaded.simulate({"x": 90}, noise={"inflow": [[60, 3.3, 90, 0, 12, 5]]})
    assert run.y.tolist() == approx(np.minimum(run.x - run.release + run.inflow, 100).tolist())
    assert run.y.max() == 100
    assert run.release[0] == approx(loaded.policy({"x": 90})["release"])


def test_the_edge_of_the_feasible_states_is_followed():
    """The plants give 60 of the 72, so 12 must be stored; and 2.5 flow in for certain."""
    solution = dp.solve(reservoir(True, demand=72, most=20), horizon=3, grid=11)
    edge = 3 * 12 - 2 * 2.5
    with pytest.warns(dp.ModelWarning, match="not proven infeasible"):
        assert solution.value({"x": edge - 1e-3}) == math.inf
    assert solution.policy({"x": edge})["release"] == approx(12)


@pytest.mark.parametrize("most", [1e9, 1e20])
def test_a_formal_bound_changes_nothing(most):
    def shop(most):
        m = pyo.ConcreteModel()
        m.x = dp.State(bounds=(0, 40))
        m.y = dp.NextState(m.x, clip=True)
        m.cheap, m.dear = pyo.Var(bounds=(0, 5)), pyo.Var(bounds=(0, most))
        m.demand = dp.Noise(outcomes=[3.1, 7.7, 12.3])
        have = m.x + m.cheap + m.dear
        m.left = pyo.Constraint(expr=m.y == have - m.demand)
        m.cost = pyo.Objective(expr=m.cheap + 2 * m.dear + m.y / 5 - 6 * dp.minimum(have, m.demand))
        return m

    formal = dp.solve(shop(most), horizon=2, grid=5)
    assert "tabulated" in text(formal)
    assert values(formal) == approx(values(dp.solve(shop(60), horizon=2, grid=5, solver="highs")))


@pytest.mark.parametrize(
    "late_cost",
    [
        lambda m: (m.y - 50) ** 2,
        lambda m: pyo.Expr_if(m.y <= 20, 0, 7),
        lambda m: dp.maximum(m.inflow, m.thermal[0]),
        lambda m: dp.maximum(m.inflow, m.x),
    ],
    ids=["curved", "jumps", "a second link", "a link for each state"],
)
def test_other_stages_are_left_to_other_routes(late_cost):
    m = reservoir(True)
    m.cost.expr += late_cost(m)
    assert not isinstance(route_for(BlockReader(m).stage, "local", None), route.Tabulated)
