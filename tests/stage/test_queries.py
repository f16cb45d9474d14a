"""How a query names its state: by name or by component, and in any units."""

import numpy as np
import pyomo.environ as pyo
import pytest
from problems import block, staged
from pytest import approx

import pyomo_dp as dp
from pyomo_dp.stage.markov import previous_laws
from pyomo_dp.stage.query import read_state
from pyomo_dp.stage.sequence import read_stages

UNITS = pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-10, 0), (1e10, 0), (1, 1e9)])


def read(m, **state):
    [stage] = read_stages(m, 1).stages
    return read_state(stage, previous_laws(stage.outcomes.markov, None, 0), state)


@UNITS
def test_only_rounding_is_moved_onto_a_bound(scale, shift):
    top = shift + 10 * scale
    m = block((shift, top))
    assert read(m, x=np.nextafter(top, np.inf))[0] == top
    for outside in (top + 1e-4 * scale, shift - 1e-4 * scale):
        with pytest.raises(dp.ModelError, match="outside its bounds") as error:
            read(m, x=outside)
        assert float(str(error.value).split()[0].removeprefix("x=")) == outside


def test_messages_show_the_digits_that_differ():
    with pytest.raises(dp.ModelError, match=r"x=200.00001 is outside its bounds \[0, 200\]"):
        read(block((0, 200)), x=200.00001)
    with pytest.raises(dp.ModelError, match=r"cannot be 3\.0000001"):
        read(block(within=pyo.Integers), x=3.0000001)
    with pytest.raises(dp.ModelError, match=r"bounds \(1.0000001, 1\)"):
        read(block((1.0000001, 1)), x=1)


def test_a_large_integer_may_be_off_in_its_last_place():
    m = block((np.nextafter(1e9, np.inf), 1e9 + 10), within=pyo.Integers)
    assert read(m, x=np.nextafter(1e9, np.inf))[0] == 1e9


@UNITS
def test_previous_outcomes_are_told_apart(scale, shift):
    m = block()
    outcomes = np.column_stack([shift + scale * np.array([0, 10 / 3, 10]), [7, 7, 7]])
    m.w = dp.Noise([0, 1], outcomes=outcomes, transition=np.eye(3))
    assert read(m, x=0, w=[shift + scale * 3.333333, 7])[1] == 1
    assert [read(m, x=0, w=[shift + scale * w, 8])[1] for w in (1.6, 1.7, 6.7)] == [0, 1, 2]


@UNITS
def test_the_nearest_outcome(scale, shift):
    m = block()
    m.w = dp.Noise([0, 1], outcomes=shift + scale * np.array([[0, 5], [10, 5]]))
    values = shift + scale * np.array([[10, 5], [10.0001, 5], [10, 5.0001], [6, 1e9]])
    index, same = m.w.law().nearest(values)
    assert index.tolist() == [1, 1, 1, 1]
    assert same.tolist() == [True, False, False, False]


@pytest.mark.parametrize("part", ["bound", "constant", "weight", "outcome"])
def test_stages_that_differ_in_a_last_digit_are_not_one(part):
    def rule(b, t):
        def number(name):
            return 1e9 + (1e-4 if name == part and t == 3 else 0)

        b.x = dp.State(bounds=(0, 1))
        b.y = dp.NextState(b.x)
        b.u = pyo.Var(bounds=(0, number("bound")))
        b.w = dp.Noise(outcomes=[number("outcome")])
        b.cost = pyo.Objective(expr=number("weight") * b.y + b.u + b.w + number("constant"))

    first, second, third = read_stages(staged(3, rule).stage, None).stages
    assert first is second is not third


def lakes(b, t):
    b.level = dp.State(["a", "b"], bounds=(0, 4))
    b.after = dp.NextState(b.level)
    b.rain = dp.Noise(["a", "b"], outcomes=[[0, 1], [1, 0]], observed=True)
    b.plant = pyo.Block()
    b.plant.level = pyo.Var(bounds=(0, 0))
    b.plant.flow = pyo.Var(["a", "b"], bounds=(0, 2))
    b.water = pyo.Constraint(
        ["a", "b"], rule=lambda b, i: b.after[i] == b.level[i] + b.rain[i] - b.plant.flow[i]
    )
    b.cost = pyo.Objective(expr=-b.plant.flow["a"] - 3 * b.plant.flow["b"])


def test_components_serve_as_keys():
    def keyed(*pairs):
        return pyo.ComponentMap(pairs)

    m = staged(2, lakes)
    m.rain = pyo.Param(initialize=1)
    b = m.stage[1]
    solution = dp.solve(m.stage, grid=keyed((b.level, 5)), actions=keyed((b.plant.flow, 3)))
    state = keyed((b.level["a"], 0), (m.stage[2].level["b"], 1))
    assert solution.value(state) == approx(-1 - 3 * 2)
    policy = solution.policy(state, stage=2, noise=keyed((b.rain, [0, 1])))
    assert policy["plant.flow[b]"] == approx(2)
    run = solution.simulate(state, noise=keyed((b.rain, [[0, 1], [0, 1]])))
    assert run.cumulative.iloc[-1] == approx(-9)
    grid = dp.growing_grid(m.stage, keyed((b.level, 0)), keyed((b.level, 1)))
    assert grid(1)["level[a]"].tolist() == [0, 1]
    for wrong in (b.plant.level, b.after):
        with pytest.raises(dp.ModelError, match=r"There is no State '(plant.level|after)'"):
            solution.value(keyed((wrong, 1)))
    with pytest.raises(dp.ModelError, match="'level' is given twice"):
        solution.value(keyed((b.level, 1), (m.stage[2].level, 2)))
