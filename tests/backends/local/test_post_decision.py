"""The route by post-decision states, against the literal program and against known answers."""

import math
import os
import pickle
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from oracles import optimum_of
from problems import block, fixed_cost
from pytest import approx

import pyomo_dp as dp
from models import car_rental
from pyomo_dp.backends.base import Want
from pyomo_dp.backends.futures import NodeValues
from pyomo_dp.backends.local.post_decision import backend, outcomes, route
from pyomo_dp.backends.route import Formulation
from pyomo_dp.execution.sweep import Extra
from pyomo_dp.grids import Grid
from pyomo_dp.recursion.bellman import Bellman
from pyomo_dp.recursion.operators import route_for
from pyomo_dp.stage.read import BlockReader
from pyomo_dp.transformations.cases import Cases
from pyomo_dp.transformations.formulate import Layout
from pyomo_dp.transformations.literal import full_program
from pyomo_dp.transformations.render import render

SEEDS = int(os.environ.get("PYOMO_DP_STAGE_SEEDS", 300))


@pytest.fixture
def always(monkeypatch):
    """Take the route even where another would be quicker, and work in very small blocks."""
    monkeypatch.setattr(route, "_seconds_with_copies", lambda *_: math.inf)
    monkeypatch.setattr(backend, "_PAIRS_AT_ONCE", 30)
    monkeypatch.setattr(outcomes, "_PROGRAMS_AT_ONCE", 10)


def text(solution):
    return " ".join(str(solution).split())


class RandomStage:
    """Whole-number data make ties and degenerate rows. Some nodes, pairs and outcomes are
    infeasible. The recourse is absent, integer or continuous."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.n = n = 1 + (rng.random() < 0.3)
        self.whole = rng.random() < 0.5

        def numbers(*shape):
            return rng.integers(-1, 2, shape) * 1.0 if self.whole else rng.uniform(-1, 1, shape)

        self.recourse = rng.choice(["none", "integer", "continuous"], p=[0.4, 0.45, 0.15])
        self.push, self.prices, self.limit = numbers(n, 2), numbers(7), numbers(3)
        self.listed = np.unique(numbers(2))
        self.hidden, self.seen = numbers(int(rng.integers(2, 4))), numbers(2)
        self.is_markov, self.has_seen, self.is_robust = rng.random(3) < 0.3
        self.law = rng.uniform(
            0.1, 1, (len(self.hidden) if self.is_markov else 1, len(self.hidden))
        )
        if self.is_markov:
            self.hidden = np.arange(len(self.hidden)) - 1.0
            self.law[0, 0] *= rng.integers(2)
        self.law /= self.law.sum(axis=1, keepdims=True)
        risky = rng.random() < 0.4 and not self.has_seen
        self.risk = dp.CVaR(rng.choice([0, 0.3, 0.7]), rng.choice([0.5, 1])) if risky else None
        self.sense, self.discount = int(rng.choice([1, -1])), float(rng.choice([1, 0.9]))
        self.axis = np.arange(5.0) if n == 1 else np.array([0.0, 2, 4])
        self.values = 3 * numbers(len(self.law), len(self.axis) ** n)
        self.values[:, rng.random(len(self.axis) ** n) < rng.choice([0, 0.25])] = np.inf
        self.states = rng.integers(0, 5, (2, n)) * 1.0 if self.whole else rng.uniform(0, 4, (2, n))
        self.memory = int(rng.integers(len(self.law)))
        unit, money = 10.0 ** rng.integers(-10, 11, 2)
        self.units = [(1, 0, 1), (unit, 0, money), (1, 1e9 if self.whole else 0, money)][seed % 3]

    def stage(self, unit, shift, money):
        m, p = pyo.ConcreteModel(), self.prices
        m.x = dp.State(range(self.n), bounds=(shift, shift + 4 * unit))
        m.y = dp.NextState(m.x)
        m.a = pyo.Var(within=pyo.Integers, bounds=(-1, 1))
        m.b = pyo.Var(bounds=(-unit, unit))
        m.c = pyo.Var(bounds=(-1.5 * unit, None))
        law = {"transition": self.law} if self.is_markov else {"probabilities": self.law[0]}
        m.w = dp.Noise(outcomes=self.hidden * unit, **law)
        seen = z = 0
        if self.has_seen:
            seen = m.seen = dp.Noise(outcomes=self.seen * unit, observed=True)
        if self.recourse == "integer":
            m.z = dp.Recourse(within=pyo.Integers, bounds=(-1, 1))
            z = unit * m.z
        elif self.recourse == "continuous":
            z = m.z = dp.Recourse(bounds=(-unit, unit))
        m.rows = pyo.ConstraintList()
        m.rows.add(m.c == unit * m.a + m.b)
        m.rows.add(self.limit[0] * m.c + m.b <= m.x[0] - shift + seen)
        for i, (first, second) in enumerate(self.push):
            m.rows.add(m.y[i] == m.x[i] + first * m.c + second * m.b + seen - m.w + z)
        if self.recourse != "none":
            m.rows.add(z <= unit + self.limit[1] * m.c + m.w)
        if self.is_robust:
            m.rows.add(m.y[0] - shift >= self.limit[2] * m.w + m.b)
        cost = p[0] * m.a + (p[1] * m.b + p[2] * z + p[3] * (m.y[0] - shift) + p[4] * seen) / unit
        cost += p[5] * m.w * m.a / unit + abs(p[6]) * abs(m.y[0] - shift - 2 * unit) / unit
        sense = pyo.minimize if self.sense > 0 else pyo.maximize
        m.goal = pyo.Objective(expr=self.sense * money * cost, sense=sense)
        return BlockReader(m).stage

    def operator(self, unit, shift, money):
        stage = self.stage(unit, shift, money)
        own = route_for(stage, "local", self.risk, actions={"b": self.listed * unit})
        assert isinstance(own, route.PostDecision)
        return Bellman(stage, stage.outcomes.markov, self.risk, self.discount, own)

    def check(self):
        unit, shift, money = self.units
        operator = self.operator(*self.units)
        future = NodeValues(Grid((shift + unit * self.axis,) * self.n), money * self.values)
        states = shift + unit * self.states
        sweep = operator.apply(states, future, 0, Extra.PATHS | Extra.TRANSITIONS)
        assert sweep.values[0, self.memory] / money == approx(self.literal(), abs=2e-6)

        # The decisions and weights that come with the values must add up to them.
        feasible = np.isfinite(sweep.values)
        known = np.where(np.isfinite(future.values), future.values, 0).ravel()
        flows = sweep.transitions
        assert (flows @ np.ones(len(known)))[feasible.ravel()] == approx(1, abs=1e-6)
        if self.risk is None:
            totals = np.nan_to_num(sweep.costs) @ operator.leaf_chances.T
            totals += self.discount * (flows @ known).reshape(totals.shape)
            assert totals[feasible] / money == approx(sweep.values[feasible] / money, abs=2e-6)

    def literal(self):
        """What `subproblem` writes, in plain units, solved by plain Pyomo."""
        stage, model = self.stage(1, 0, 1), pyo.ConcreteModel()
        case = Cases(stage.outcomes, stage.outcomes.markov, self.risk).whole(self.memory)
        grid, listed = Grid((self.axis,) * self.n), {"b": self.listed}
        arguments = self.states[0], grid, self.values, "local", self.discount, listed
        render(full_program(stage, case, *arguments), model, self.sense)
        return self.sense * optimum_of(model)


@pytest.mark.parametrize("seed", range(30))
def test_random_stages_agree_with_the_literal_program(always, seed):
    RandomStage(seed).check()


@pytest.mark.long
@pytest.mark.parametrize("seed", range(100, 100 + SEEDS))
def test_many_random_stages_agree_with_the_literal_program(always, seed):
    RandomStage(seed).check()


def least(a, b):
    return pyo.Expr_if(a <= b, a, b)


def car_rental_by_hand(cars, count, discount):
    """The worth of each move from -2 to 2 at each state, by value iteration."""
    lot, draws = np.arange(cars + 1), np.arange(count)
    rented = np.minimum(lot[:, None], draws)
    after = np.minimum((lot[:, None] - rented)[..., None] + draws, cars)[..., None] == lot
    laws = [
        np.einsum(
            "labn,a,b->ln", after, car_rental.chances(ask, count), car_rental.chances(back, count)
        )
        for ask, back in ((1, 2), (3, 1))
    ]
    income = 10 * (
        (rented @ car_rental.chances(1, count))[:, None] + rented @ car_rental.chances(3, count)
    )
    move = np.arange(-2, 3)
    first, second = lot[:, None, None] - move, lot[:, None] + move
    fee = np.where((first >= 0) & (second >= 0), 2 * abs(move), np.inf)
    worth = np.zeros(fee.shape)
    for _ in range(400):
        ahead = income + discount * laws[0] @ worth.max(axis=-1) @ laws[1].T
        worth = ahead[first.clip(0, cars), second.clip(0, cars)] - fee
    return worth


def test_the_car_rental_with_more_outcomes_than_a_program_can_copy():
    solution = dp.solve(**car_rental.build(3, 2, requests=(1, 3), returns=(2, 1)), workers=1)
    worth = car_rental_by_hand(3, 11, 0.9)
    assert "post-decision states (5 combinations" in text(solution)
    frame = solution.to_frame()
    assert frame.value.to_numpy() == approx(worth.max(axis=-1).ravel())
    assert frame.move.tolist() == (worth.argmax(axis=-1).ravel() - 2).tolist()
    runs = solution.simulate({"cars": [3, 0]}, runs=3, periods=2, seed=0)
    here = runs[["cars[0]", "cars[1]"]].to_numpy().astype(int)
    assert runs.move.tolist() == (worth[tuple(here.T)].argmax(axis=-1) - 2).tolist()
    lot = np.minimum(runs["cars[0]"] - runs.move, 3)
    assert (
        runs["next_cars[0]"].tolist()
        == np.minimum(np.maximum(lot - runs.ask0, 0) + runs.back0, 3).tolist()
    )
    with pytest.raises(dp.ModelError, match=r"14,641, which is past .* a copy of the stage"):
        solution.subproblem({"cars": 0})


def test_a_stage_that_must_be_copied_is_refused_with_so_many_outcomes():
    m = block()
    m.u = pyo.Var(bounds=(0, 1))
    m.v, m.w = dp.Noise(outcomes=range(101)), dp.Noise(outcomes=range(100))
    m.move = pyo.Constraint(expr=m.y == m.u + (m.v + m.w) / 100)
    with pytest.raises(dp.ModelError, match=r"10,100, which is past .* 101 \(v\) x 100 \(w\)"):
        dp.solve(m, horizon=1, grid=2)


@pytest.mark.parametrize("workers", [1, 2])
def test_putermans_inventory_with_sales_as_a_recourse(workers):
    solution = dp.solve(fixed_cost(False), horizon=3, workers=workers)
    assert "post-decision states" in text(solution)
    assert solution.to_frame(stage=0).value.tolist() == approx(np.array([67, 129, 194, 227]) / 16)
    run = solution.simulate({"x": 0}, noise={"d": [[1, 7, 0]]})
    assert run.sold.tolist() == approx([1, 2, 0])


def test_an_operator_that_has_been_used_can_be_pickled(always):
    case = RandomStage(1)
    operator, future = case.operator(1, 0, 1), NodeValues(Grid((case.axis,) * case.n), case.values)
    before = operator.apply(case.states, future, 0).values
    assert pickle.loads(pickle.dumps(operator)).apply(case.states, future, 0).values == approx(
        before
    )


def test_few_outcomes_that_share_nothing_stay_with_plain_enumeration():
    m = block()
    m.u, m.w = pyo.Var(bounds=(0, 1)), dp.Noise(outcomes=np.linspace(0, 1, 10))
    m.move = pyo.Constraint(expr=m.y == m.w * m.x / 2 + m.u)
    assert "post-decision" not in text(dp.solve(m, horizon=1, grid=3, actions={"u": 100}))


def test_data_and_tables_may_differ_from_one_program_to_the_next(always):
    m = block((0, 6), within=pyo.Integers)
    m.u, m.price = pyo.Var(within=pyo.Integers, bounds=(0, 2)), pyo.Var(bounds=(0, 3))
    m.w, m.sold = dp.Noise(outcomes=[1, 2]), dp.Recourse(within=pyo.NonNegativeReals)
    m.market = pyo.Constraint(expr=m.sold <= m.w)
    m.move = pyo.Constraint(expr=m.y == m.x + m.u - m.sold)
    m.cost = pyo.Objective(expr=m.price * m.u / 2 - m.price * m.sold)
    stage = BlockReader(m).stage
    stage = replace(stage, actions=stage.actions[:1], data={"price": (0.0, 3.0)})
    built = route_for(stage, "local", None).build(Formulation(stage, Layout((2,)), 1.0, None))

    rng = np.random.default_rng(0)
    values, tables = rng.normal(size=(2, 7)), rng.integers(0, 2, (40, 2))
    x, price, chance = rng.integers(0, 5, 40), rng.integers(1, 4, 40), rng.choice([0.2, 0.5], 40)
    demand = np.column_stack([np.ones(40), rng.integers(1, 3, 40)])
    parameters = np.column_stack([x, demand[:, 0], chance, demand[:, 1], 1 - chance, price])
    future = NodeValues(Grid((np.arange(7.0),)), values)
    answers = built.solve(parameters, future, tables, Want.VARIABLES)

    def worth(i, u):
        after = [
            min(
                values[table, x[i] + u - s] - price[i] * s for s in range(min(int(d), x[i] + u) + 1)
            )
            for table, d in zip(tables[i], demand[i], strict=True)
        ]
        return price[i] * u / 2 + chance[i] * after[0] + (1 - chance[i]) * after[1]

    assert answers.values == approx([min(worth(i, u) for u in range(3)) for i in range(40)])
    assert answers.values == approx(
        [worth(i, int(u)) for i, u in enumerate(answers.variables[:, 0])]
    )


@pytest.mark.parametrize("recourse", [False, True])
def test_an_undefined_link_or_cost_makes_only_its_pair_infeasible(always, recourse):
    m = block((0, 9))
    m.u, m.w = pyo.Var(within=pyo.Integers, bounds=(-2, 2)), dp.Noise(outcomes=[1, 2])
    m.z = dp.Recourse(bounds=(0, 1 if recourse else 0))
    m.move = pyo.Constraint(expr=m.y == pyo.sqrt(m.u + 1) + m.w + (m.z if recourse else 0))
    m.cost = pyo.Objective(expr=m.y + 0.1 / (m.u + 1))
    solution = dp.solve(m, horizon=1, grid=2)
    assert "post-decision" in text(solution)
    assert solution.value({"x": 0}) == approx(2.6)


def test_a_periodic_state_wraps_in_each_outcome(always):
    m = block((0, 8), periodic=True)
    m.u, m.w = pyo.Var(within=pyo.Integers, bounds=(0, 1)), dp.Noise(outcomes=[0, 3])
    m.turn = pyo.Constraint(expr=m.y == m.x + m.u + m.w)
    solution = dp.solve(m, horizon=1, grid=9, terminal=(m.y - 4) ** 2)
    assert "post-decision" in text(solution)
    assert solution.value({"x": 6}) == approx(((7 - 4) ** 2 + (2 - 4) ** 2) / 2)


def test_an_unbounded_outcome_names_a_state_that_leads_to_it(always):
    m = block((0, 2), within=pyo.Integers)
    m.u, m.w = pyo.Var(within=pyo.Binary), dp.Noise(outcomes=[1, 2])
    m.z = dp.Recourse(within=pyo.NonNegativeReals)
    m.stay = pyo.Constraint(expr=m.y == m.u)
    m.cost = pyo.Objective(expr=(m.w + 0.5 - m.x) * m.z)
    with pytest.raises(dp.UnboundedError, match="at x=2"):
        dp.solve(m, horizon=1)
