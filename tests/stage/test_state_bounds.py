"""The bounds of States and NextStates, as they are read."""

import math

import pyomo.environ as pyo
import pytest

import pyomo_dp as dp
from pyomo_dp.stage.sequence import read_stages


def lone_state(**options):
    m = pyo.ConcreteModel()
    m.x = dp.State(**options)
    m.next_x = dp.NextState(m.x)
    m.move = pyo.Constraint(expr=m.next_x == m.x + 1)
    return m


@pytest.mark.parametrize("domain", [pyo.NonNegativeReals, pyo.NonNegativeIntegers])
def test_a_missing_bound_is_infinite_only_where_that_is_allowed(domain):
    m = lone_state(within=domain)
    [stage] = read_stages(m, 1, allow_unbounded_states=True).stages
    assert stage.states[0].bounds == stage.next_states[0].bounds == (0, math.inf)
    assert stage.terminal_states == stage.states
    with pytest.raises(dp.ModelError, match=r"needs finite bounds.*start= with grid="):
        read_stages(m, 1)


def test_a_periodic_state_always_needs_both_bounds():
    with pytest.raises(dp.ModelError, match="Periodic State 'x' needs finite bounds"):
        read_stages(lone_state(bounds=(0, None), periodic=True), 1, allow_unbounded_states=True)
