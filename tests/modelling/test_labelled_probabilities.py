"""Probabilities that carry labels go by them, in whatever container they come."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy import sparse, stats

import pyomo_dp as dp

CHANCES = {3: 0.5, 2: 0.3, 1: 0.2}  # of the outcomes 1, 2 and 3, whose mean is 2.3


def model():
    m = pyo.ConcreteModel()
    m.x = dp.State(within=pyo.Binary)
    m.y = dp.NextState(m.x)
    m.stay = pyo.Constraint(expr=m.y == m.x)
    return m


def mean(m, state=None, **noise):
    m.w = dp.Noise(**noise)
    m.cost = pyo.Objective(expr=m.w)
    return dp.solve(m, horizon=1).value({"x": 0} | (state or {}))


def component(m, kind, entries):
    m.add_component(f"data{len(m.component_map())}", own := kind(list(entries), initialize=entries))
    return own


ROWS = {
    "dict": lambda m, entries: entries,
    "Series": lambda m, entries: pd.Series(entries),
    "Series with a range": lambda m, entries: pd.Series(entries.values(), pd.RangeIndex(3, 0, -1)),
    "Expression": lambda m, entries: component(m, pyo.Expression, entries),
}


@pytest.mark.parametrize("is_dependent", [False, True])
@pytest.mark.parametrize("row", ROWS.values(), ids=ROWS)
def test_a_row_goes_by_the_outcomes(row, is_dependent):
    m = model()
    entries = {key: p + 0.1 * (key - 2) * m.x if is_dependent else p for key, p in CHANCES.items()}
    assert mean(m, outcomes=[1, 2, 3], probabilities=row(m, entries)) == approx(2.3)


@pytest.mark.parametrize("kind", [pd.Series, pyo.Param])
def test_a_row_goes_by_the_scenarios_of_the_outcomes(kind):
    m = model()
    outcomes, chances = {"wet": 10, "dry": 0}, {"dry": 0.9, "wet": 0.1}
    outcomes, chances = (
        kind(own) if kind is pd.Series else component(m, kind, own) for own in (outcomes, chances)
    )
    assert mean(m, outcomes=outcomes, probabilities=chances) == approx(1)


def test_a_transition_goes_by_the_scenarios_of_the_outcomes():
    chain = pd.DataFrame([[0.9, 0.1], [0.4, 0.6]], ["dry", "wet"], ["dry", "wet"])
    inflow = pd.Series({"wet": 10, "dry": 0})
    assert mean(model(), {"w": "dry"}, outcomes=inflow, transition=chain) == approx(1)
    assert mean(model(), {"w": 10}, outcomes=inflow, transition=chain) == approx(6)


def test_rows_go_by_the_scenarios_of_the_noise_that_is_given():
    m = model()
    m.rain = dp.Noise(outcomes=pd.Series({"wet": 10, "dry": 0}), probabilities={"wet": 1, "dry": 0})
    rows = pd.DataFrame([[0.9, 0.1], [0.4, 0.6]], ["dry", "wet"])
    assert mean(m, outcomes=[0, 1], probabilities=rows, given=m.rain) == approx(0.6)


def test_a_square_table_of_outcomes_that_lies_on_its_side():
    m = model()
    inflow = pd.DataFrame({"wet": [5, 9], "dry": [1, 2]}, ["north", "south"])
    with pytest.raises(dp.ModelError, match="a row for each member"):
        m.w = dp.Noise(["north", "south"], outcomes=inflow)


@pytest.mark.parametrize(
    "outcomes",
    [
        lambda m: [{"b": 1, "a": 2}, pd.Series({"b": 0, "a": 4})],
        lambda m: stats.poisson(pd.Series({"b": 1, "a": 3})),
        lambda m: stats.poisson(component(m, pyo.Param, {"b": 1, "a": 3})),
    ],
)
def test_members_go_by_their_labels(outcomes):
    m = model()
    m.w = dp.Noise(["a", "b"], outcomes=outcomes(m))
    m.cost = pyo.Objective(expr=m.w["a"])
    assert dp.solve(m, horizon=1).value({"x": 0}) == approx(3)


def test_scenarios_that_count_are_not_taken_for_outcomes():
    m = model()
    outcomes = component(m, pyo.Param, {1: 3, 2: 1, 3: 2})
    chances = component(m, pyo.Param, {1: 0.5, 2: 0.2, 3: 0.3})
    assert mean(m, outcomes=outcomes, probabilities=chances) == approx(2.3)
    m = model()
    outcomes = component(m, pyo.Param, {1: 3, 2: 1, 3: 2})
    m.chain = pyo.Param([1, 2, 3], [1, 2, 3], initialize=lambda m, _, k: [0.5, 0.2, 0.3][k - 1])
    assert mean(m, {"w": 1}, outcomes=outcomes, transition=m.chain) == approx(2.3)


def test_an_index_that_may_only_count_is_warned_of():
    m = model()
    chances = component(m, pyo.Param, {0: 0.9, 1: 0.1})
    with pytest.warns(dp.ModelWarning, match="went by position"):
        assert mean(m, outcomes=[1, 0], probabilities=chances) == approx(0.9)


@pytest.mark.parametrize("form", ["by value", "by position", "transition", "by noise"])
def test_each_row_of_a_table_goes_by_its_own_labels(form):
    m = model()
    counted = pd.Series([3] * 5 + [2] * 3 + [1] * 2).value_counts(normalize=True)
    other, state = {1: 1, 2: 0, 3: 0}, {}
    if form == "by value":
        noise = {"probabilities": {1: other, 0: counted}, "given": m.x}
    elif form == "by position":
        noise = {"probabilities": [counted, other], "given": m.x}
    elif form == "transition":
        noise, state = {"transition": [other, counted, other]}, {"w": 2}
    else:
        m.sky = dp.Noise(outcomes=["wet", "dry"], probabilities=[1, 0])
        noise = {"probabilities": {"dry": other, "wet": counted}, "given": m.sky}
    assert mean(m, state, outcomes=[1, 2, 3], **noise) == approx(2.3)


def test_views_generators_and_sparse_matrices():
    assert mean(model(), outcomes=CHANCES.keys(), probabilities=CHANCES.values()) == approx(2.3)
    assert mean(model(), outcomes=(k * k for k in range(3))) == approx(5 / 3)
    swap = sparse.csr_matrix(np.eye(2)[::-1])
    assert mean(model(), {"w": 4}, outcomes=[4, 7], transition=swap) == approx(7)


def test_a_path_goes_by_stage_labels_that_count_down():
    m = model()
    m.w, m.unused = dp.Noise(outcomes=[0, 1]), pyo.Param(mutable=True, initialize=0)
    m.cost = pyo.Objective(expr=m.w)
    solution = dp.solve(dp.Stages(m, pd.DataFrame({"unused": 0}, index=[2, 1])))
    path = pd.Series([0, 1], pd.RangeIndex(1, 3))
    assert solution.simulate({"x": 0}, noise={"w": path}).w.tolist() == [1, 0]


@pytest.mark.parametrize(
    "noise",
    [
        lambda m: {"outcomes": stats.poisson(m.rate)},
        lambda m: {"outcomes": stats.binom(n=10, p=m.rate / 10)},
        lambda m: {"outcomes": stats.norm(m.rate, 2), "samples": 4, "sampling": "quantile"},
    ],
)
def test_a_distribution_follows_its_params(noise):
    m = model()
    m.rate = pyo.Param(mutable=True, initialize=1)
    m.w = dp.Noise(**noise(m))
    m.cost = pyo.Objective(expr=m.w)
    assert dp.solve(dp.Stages(m, {"rate": [1, 2, 7]})).value({"x": 0}) == approx(10)


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        (lambda m: {"outcomes": stats.poisson(1 + m.x)}, "depends on 'x'.*given="),
        (lambda m: {"outcomes": [stats.poisson(1), stats.poisson(2)]}, "not a list.*given="),
        (lambda m: {"outcomes": CHANCES}, "probabilities=d"),
        (lambda m: {"outcomes": [1, 2, 4], "probabilities": CHANCES}, "keys must be the outcomes"),
        (lambda m: {"outcomes": [0, 1], "probabilities": lambda m, k: 0.5}, "the block alone"),
    ],
)
def test_refusals_say_what_to_write(noise, message):
    m = model()
    with pytest.raises(dp.ModelError, match=message):
        m.w = dp.Noise(**noise(m))
