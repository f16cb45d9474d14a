"""How the Bellman operator puts its programs into batches."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_dp as dp
from pyomo_dp.backends.futures import NodeValues
from pyomo_dp.driver.arguments import read_problem
from pyomo_dp.execution.sweep import Extra
from pyomo_dp.grids import Grid

PRICES = np.array([1.0, 2.0, 4.0])
# The last price comes first, and the middle one never follows the first.
TRANSITION = np.array([[0, 0, 1], [0.2, 0.3, 0.5], [0.6, 0.4, 0]])
STATES = np.array([[0.0], [1.0], [2.0]])


@pytest.fixture
def operator():
    m = pyo.ConcreteModel()
    m.x = dp.State(bounds=(0, 2))
    m.y = dp.NextState(m.x)
    m.price = dp.Noise(outcomes=PRICES, transition=TRANSITION, observed=True)
    m.stays = pyo.Constraint(expr=m.y == m.x)
    m.cost = pyo.Objective(expr=m.price * m.x)
    return read_problem(m, 2).operators[0]


def future(values):
    return NodeValues(Grid((STATES[:, 0],)), values)


def test_all_markov_tables_go_to_the_back_end_in_one_call(operator, monkeypatch):
    ahead = np.outer([10.0, 20, 30], STATES)
    case = operator.cases.all[0]
    backend = operator.backend(case.layout, None, future(ahead), case.tables)
    calls, solve = [], backend.solve

    def recording(parameters, values, tables, want):
        calls.append((parameters, tables))
        return solve(parameters, values, tables, want)

    monkeypatch.setattr(backend, "solve", recording)
    sweep = operator.apply(STATES, future(ahead), 0, Extra.SLOPES | Extra.PATHS | Extra.TRANSITIONS)
    parameters, tables = calls[0]
    assert parameters[:, 0].tolist() == [0, 1, 2] * 3
    assert parameters[:, 1].tolist() == PRICES[tables[:, 0]].tolist()

    slopes = TRANSITION @ (PRICES + np.array([10, 20, 30]))
    assert sweep.values == approx(np.outer(STATES, slopes))
    assert sweep.slopes[1, :, 0] == approx(slopes)
    assert sweep.costs == approx(np.outer(STATES, PRICES[operator.leaf_tables]))
    assert operator.leaf_chances == approx(TRANSITION[:, operator.leaf_tables])
    assert sweep.transitions @ ahead.ravel() == approx((TRANSITION @ ahead).T.ravel())


def test_an_infeasible_case_spoils_only_the_memories_that_it_can_follow(operator):
    ahead = np.zeros((3, 3))
    ahead[1, 2] = np.inf
    assert operator.apply(STATES, future(ahead), 0).values[2] == approx([8, np.inf, np.inf])
