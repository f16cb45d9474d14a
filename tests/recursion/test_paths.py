"""One step of the paths that `method="cuts"` and a refinement follow."""

import pickle

import numpy as np
import pyomo.environ as pyo
from pytest import approx

import pyomo_dp as dp
from pyomo_dp.backends.futures import Cuts
from pyomo_dp.driver.arguments import read_problem
from pyomo_dp.execution.sweep import Extra
from pyomo_dp.recursion.cutting.paths import OneLeaf


def filling(inflows):
    m = pyo.ConcreteModel()
    m.level = dp.State(bounds=(0, 100))
    m.inflow = dp.Noise(outcomes=inflows, observed=True)
    m.release = pyo.Var(bounds=(0, 100))
    m.level_next = dp.NextState(m.level)
    m.balance = pyo.Constraint(expr=m.level_next == m.level + m.inflow - m.release)
    m.cost = pyo.Objective(expr=m.release)
    return m


def test_a_worker_follows_the_outcomes_of_its_own_stage():
    """It has only the template, whose outcomes are those of the family's first member."""
    operators = read_problem([filling([t + 2, 10 * t + 20]) for t in range(4)]).operators
    assert len({operator.programs for operator in operators}) == 1
    free = Cuts((np.zeros((1, 2)),), (np.empty((0, 2)),))
    level_and_leaf = np.array([[5.0, 0], [5.0, 1]])
    for t, operator in enumerate(operators):
        sent = pickle.loads(pickle.dumps(OneLeaf(operator).without_programs()))
        sent.attach(operator.programs)
        sweep = sent.apply(level_and_leaf, free, t, Extra.NOTHING)
        assert sweep.next_states.ravel() == approx([5 + t + 2, 5 + 10 * t + 20])
