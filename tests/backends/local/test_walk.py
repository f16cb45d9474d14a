"""The walk along one continuous action, against the literal program solved by plain Pyomo."""

import math
import os
from dataclasses import replace
from functools import partial

import numpy as np
import pyomo.environ as pyo
import pytest
from oracles import optimum_by_scip, optimum_of
from problems import block
from pytest import approx

import pyomo_dp as dp
from pyomo_dp.algebra.term import symbol
from pyomo_dp.backends.base import Want
from pyomo_dp.backends.futures import NodeValues
from pyomo_dp.backends.local.routes import Walk
from pyomo_dp.backends.route import Formulation
from pyomo_dp.execution.sweep import Extra
from pyomo_dp.grids import Grid
from pyomo_dp.kernels.envelope import interpolate
from pyomo_dp.recursion.bellman import Bellman
from pyomo_dp.recursion.operators import route_for
from pyomo_dp.stage.read import BlockReader
from pyomo_dp.transformations.formulate import Layout

SEEDS = int(os.environ.get("PYOMO_DP_STAGE_SEEDS", 300))
pytestmark = pytest.mark.filterwarnings("ignore:.*ties u to the unobserved noise")


def text(solution):
    return " ".join(str(solution).split())


class RandomStage:
    """States lie in [0, 4] before they are rescaled. Half of the stages take all their numbers from
    a lattice, so that lines run through nodes and along faces, and feasible sets are points."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.is_degenerate = seed % 2
        self.n = n = rng.choice([1, 2, 3], p=[0.4, 0.5, 0.1])
        self.periodic, self.counted, self.switched = rng.random(3) < 0.25
        self.axes = [
            np.union1d([0, 4], self.draw(0.2, 3.8, 3) if rng.random() < 0.5 else [1, 2, 3])
            for _ in range(n)
        ]
        shape = [len(axis) for axis in self.axes] + [2] * int(self.counted)
        self.values = self.draw(-2, 2, shape)
        self.values[rng.random(shape) < rng.choice([0, 0.1, 0.3])] = np.inf
        if self.periodic:
            self.values[-1] = self.values[0]
        self.noise = np.unique(self.draw(-0.6, 0.6, rng.integers(1, 5 - n)))
        self.rates = self.draw(-1.5, 1.5, (n, 2)) * (rng.random((n, 2)) < [0.85, 0.3])
        self.limit, self.prices, self.kinks = (self.draw(-1, 1, 3) for _ in range(3))
        self.square = self.draw(-0.5, 2, ()) * (rng.random() < 0.25)
        self.state = self.draw(0.1, 3.7, n)
        self.units = 10.0 ** rng.integers(-10, 11, 3) if seed % 3 == 0 else np.ones(3)
        self.shift = 1e9 if seed % 12 in (1, 2) else 0.0

    def draw(self, low, high, shape):
        numbers = self.rng.uniform(low, high, shape)
        return np.round(2 * numbers) / 2 if self.is_degenerate else numbers

    def model(self, length=1.0, effort=1.0, money=1.0, shift=0.0):
        m, bounds = pyo.Block(concrete=True), (shift, shift + 4 * length)
        m.u = pyo.Var(bounds=(-effort, 2 * effort))
        m.w = dp.Noise(outcomes=self.noise)
        m.rows, u, x, y = pyo.ConstraintList(), m.u / effort, [], []
        for i, (rate, spread) in enumerate(self.rates):
            state = dp.State(bounds=bounds, periodic=bool(self.periodic and i == 0))
            m.add_component(f"x{i}", state)
            m.add_component(f"y{i}", after := dp.NextState(state))
            m.rows.add(after == state + length * ((rate + spread * m.w) * u + m.w))
            x.append((state - shift) / length)
            y.append((after - shift) / length)
        m.rows.add(self.limit[0] * u + self.limit[1] * (x[0] - 2) <= 0.5 + self.limit[2] * m.w)
        cost = (self.prices[0] + self.prices[1] * x[0] + m.w) * u + self.square * u**2
        cost += abs(self.kinks[0]) * abs(u - self.kinks[1])
        if self.n > self.periodic:
            cost += abs(self.kinks[2]) * abs(y[-1] - 2)
        if self.switched or self.counted:
            m.on = pyo.Var(within=pyo.Binary)
            m.rows.add(u <= 2 * m.on)
            cost += self.prices[2] * m.on
        if self.counted:
            m.was_on = dp.State(within=pyo.Binary)
            m.is_on = dp.NextState(m.was_on)
            m.rows.add(m.is_on == m.on)
        m.cost = pyo.Objective(expr=money * cost)
        return m

    def literal(self):
        state = {f"x{i}": own for i, own in enumerate(self.state)}
        program = pyo.TransformationFactory("dp.local").create_using(
            self.model(),
            grid={f"x{i}": axis for i, axis in enumerate(self.axes)},
            values=self.values,
            state=state | ({"was_on": 0} if self.counted else {}),
            discount=0.9,
        )
        return optimum_by_scip(program) if self.square else optimum_of(program)


def check_against_the_literal_program(seed):
    own = RandomStage(seed)
    length, _, money = own.units
    stage = BlockReader(own.model(*own.units, own.shift)).stage
    route = route_for(stage, "local", None)
    assert isinstance(route, Walk)
    axes = [own.shift + length * axis for axis in own.axes] + [np.arange(2.0)] * int(own.counted)
    future = NodeValues(Grid(tuple(axes)), money * own.values.reshape(1, -1))
    state = np.array([[*(own.shift + length * own.state), *[0] * int(own.counted)]])
    operator = Bellman(stage, (), None, 0.9, route)
    sweep = operator.apply(state, future, 0, Extra.PATHS | Extra.TRANSITIONS)
    value = sweep.values.item() / money
    # Shifted states keep seven digits, and SCIP's quadratics six.
    tolerance = 1e-4 if own.shift else 1e-5 if own.square else 1e-7
    assert value == approx(own.literal(), abs=tolerance)
    if math.isfinite(value):
        after = interpolate(future.nodes, future.values[0], sweep.next_states[0])[0]
        assert (sweep.costs + 0.9 * after).mean() / money == approx(value, abs=tolerance)
        assert (sweep.transitions @ future.values[0]) / money == approx(after.mean() / money)
        # A penalty in place of each infeasible node is never worth paying.
        penalised = NodeValues(future.nodes, np.minimum(future.values, 1e12 * money))
        assert operator.apply(state, penalised, 0).values.item() / money == approx(value, abs=1e-9)


@pytest.mark.parametrize("seed", range(24))
def test_random_stages(seed):
    check_against_the_literal_program(seed)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(24, SEEDS))
def test_many_random_stages(seed):
    check_against_the_literal_program(seed)


def backlog(outcomes, shortage=lambda y: 2.25 * abs(y) - 1.75 * y):
    m = block((-30, 60))
    m.order, m.ordering = pyo.Var(bounds=(0, 90)), pyo.Var(within=pyo.Binary)
    m.demand = dp.Noise(outcomes=outcomes)
    m.setup = pyo.Constraint(expr=m.order <= 90 * m.ordering)
    m.balance = pyo.Constraint(expr=m.y == m.x + m.order - m.demand)
    m.cost = pyo.Objective(expr=20 * m.ordering + m.order + shortage(m.y))
    return m


def test_an_order_with_a_fixed_cost_agrees_with_its_subproblem():
    solution = dp.solve(backlog([3.3, 7.1, 12.9]), horizon=4, grid=16)
    assert "by walk" in text(solution) and "search" not in text(solution)
    for x in (-25, 1.7, 30):
        assert solution.value({"x": x}) == approx(optimum_of(solution.subproblem({"x": x})))
    frame = solution.evaluate_policy()
    assert frame.policy_value.tolist() == approx(frame.value.tolist())


@pytest.mark.parametrize("seed", range(6))
def test_many_outcomes_against_every_bend(seed):
    """Here stretches are passed over by their slopes. The minimum is at one of the bends."""
    rng = np.random.default_rng(seed)
    demand = np.sort(rng.uniform(0, 9, 12))
    ticks = np.union1d([-30, 60], rng.uniform(-30, 60, 90)) if seed % 2 else np.arange(-30.0, 61)
    values = 0.05 * (ticks - 20) ** 2 + rng.choice([0.1, 30]) * np.sin(ticks / (1 + seed))
    values[rng.integers(len(ticks), size=seed // 2)] = np.inf
    stage = BlockReader(backlog(demand, lambda y: pyo.Expr_if(y >= 0, 0.5 * y, -4 * y))).stage
    route, states = route_for(stage, "local", None), rng.uniform(-30, 60, (20, 1))
    assert isinstance(route, Walk)
    future = NodeValues(Grid((ticks,)), values[None])
    found = Bellman(stage, (), None, 1.0, route).apply(states, future, 0).values
    for x, value in zip(states[:, 0], found[:, 0], strict=True):
        order = np.clip(np.append(np.append(ticks, 0)[:, None] + demand - x, 0), 0, 90)
        y = x + order[:, None] - demand
        after = interpolate(future.nodes, values, y.reshape(-1, 1), False)[0].reshape(y.shape)
        totals = 20 * (order > 0) + order + (np.maximum(0.5 * y, -4 * y) + after).mean(axis=1)
        assert value == approx(totals.min())


def test_each_program_has_its_own_table_and_data():
    m = block((0, 4))
    m.u = pyo.Var(bounds=(-1, 1))
    m.move = pyo.Constraint(expr=m.y == m.x + m.u)
    m.cost = pyo.Objective(expr=m.u)
    stage = BlockReader(m).stage
    stage = replace(stage, cost=symbol("#a") * symbol("u") ** 2, data={"#a": (-1, 1)})
    backend = route_for(stage, "local", None).build(Formulation(stage, Layout(), 1.0, None))
    future = NodeValues(Grid((np.array([0.0, 4]),)), np.array([[0.0, 4], [4, 0], [np.inf, 0]]))
    parameters = np.array([[2, 1, 1], [2, 1, 1], [2, 1, 0], [2, 1, -1], [2, 1, 1], [3, 1, 1.0]])
    tables = np.array([[0], [1], [0], [1], [2], [2]])
    answers = backend.solve(parameters, future, tables, Want.VARIABLES | Want.WEIGHTS)
    assert answers.values == approx([1.75, 1.75, 1, 0, np.inf, 1])
    actions = answers.variables[:, backend.program.columns["u"]]
    assert actions == approx([-0.5, 0.5, -1, 1, np.nan, 1], nan_ok=True)
    rows, _, nodes, weights = map(np.concatenate, zip(*answers.weights, strict=True))
    after = np.bincount(rows, weights * future.values.ravel()[nodes])
    assert after == approx([1.5, 1.5, 1, 1, 0, 0])


@pytest.mark.parametrize(
    ("bounds", "cost", "action", "value"),
    [
        ((-1e20, 1e20), lambda u: (u - 0.3) ** 2 + 1, 0.3, 1),
        ((1e9, 1e9 + 1), lambda u: (u - (1e9 + 0.25)) ** 2, 1e9 + 0.25, 0),
        ((0, 1), lambda u: 1e12 * abs(3 * u - 0.7) + u, 0.7 / 3, 0.7 / 3),
        (
            (0, 1),
            lambda u: pyo.Expr_if(3 * u <= 0.7, 0, 1e12 * (3 * u - 0.7)) - u,
            0.7 / 3,
            -0.7 / 3,
        ),
        ((0, 1), lambda u: pyo.Expr_if(u <= 0.4, 0.4, u) - 0.5 * u, 0.4, 0.2),
        ((-1, 1), lambda u: -abs(u - 0.2) - u**2, -1, -2.2),
    ],
)
def test_wide_bounds_penalties_and_kinks(bounds, cost, action, value):
    m = block((0, 1))
    m.u = pyo.Var(bounds=bounds)
    m.stay = pyo.Constraint(expr=m.y == m.x)
    m.cost = pyo.Objective(expr=cost(m.u))
    solution = dp.solve(m, horizon=1, grid=2, method="local")
    assert "by walk" in text(solution)
    assert solution.policy({"x": 0})["u"] == approx(action, abs=1e-12)
    assert solution.value({"x": 0}) == approx(value, abs=1e-12)


def test_stages_that_differ_in_the_factors_of_a_kink():
    def solved(shortage):
        m = pyo.ConcreteModel()
        m.stage = pyo.Block(range(40))
        for t, b in m.stage.items():
            b.transfer_attributes_from(backlog([3.3, 7.1], partial(shortage, 0.5 + t / 9, 4 + t)))
        solution = dp.solve(m.stage, grid=7)
        assert "by walk" in text(solution)
        return solution.value({"x": 0})

    by_cases = solved(lambda over, short, y: pyo.Expr_if(y >= 0, over * y, -short * y))
    by_abs = solved(lambda over, short, y: ((over + short) * abs(y) + (over - short) * y) / 2)
    assert by_cases == approx(by_abs)


def test_a_jump_in_the_cost_is_not_taken_for_a_kink():
    m = backlog([5.0], lambda y: pyo.Expr_if(y >= 0, y, 100 - y))
    assert not isinstance(route_for(BlockReader(m).stage, "local", None), Walk)


def test_too_many_thinned_integer_states_go_to_a_solver():
    m = block((0, 1))
    m.k = dp.State(range(3), bounds=(0, 2), within=pyo.Integers)
    m.next_k = dp.NextState(m.k)
    m.u = pyo.Var(bounds=(0, 1))
    m.move = pyo.Constraint(expr=m.y == m.u)
    m.keep = pyo.Constraint(range(3), rule=lambda m, i: m.next_k[i] == m.k[i])
    m.cost = pyo.Objective(expr=0.1 * m.u)
    terminal, state = abs(2 * m.y - sum(m.next_k.values()) / 3), {"x": 0, "k": [1, 1, 1]}
    solution = dp.solve(m, horizon=1, grid={"x": 2, "k": 2}, terminal=terminal)
    assert "programs by HiGHS" in text(solution)
    assert solution.value(state) == approx(optimum_of(solution.subproblem(state)))
