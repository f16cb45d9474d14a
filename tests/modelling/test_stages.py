"""dp.Stages: one block, and a row of data for each stage. The data are synthetic."""

import datetime
import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_dp as dp

HOURS = pd.date_range("2025-03-01", periods=4, freq="h")
PRICES = pd.DataFrame({"price": [10.0, 30.0, 20.0, 50.0]}, HOURS)
EMPTY = {"level": 0}
PROFIT = (30 - 10) + (50 - 20)  # of a store that moves one unit an hour


def store(**price):
    m = pyo.ConcreteModel()
    m.price = pyo.Param(mutable=True, **price)
    m.level = dp.State(bounds=(0, 2))
    m.next_level = dp.NextState(m.level)
    m.sold = pyo.Var(bounds=(-1, 1))
    m.balance = pyo.Constraint(expr=m.next_level == m.level - m.sold)
    m.profit = pyo.Objective(expr=m.price * m.sold, sense=pyo.maximize)
    return m


@pytest.fixture(scope="module")
def solution():
    return dp.solve(dp.Stages(store(), PRICES), grid=3)


def test_the_index_gives_the_labels(solution):
    assert solution.stages == tuple(HOURS)
    assert solution.value(EMPTY) == approx(PROFIT)
    third = datetime.datetime(2025, 3, 1, 2)
    for stage in (HOURS[2], third, np.datetime64(third), "2025-03-01 02:00"):
        assert solution.value(EMPTY, stage) == approx(30)
        assert solution.policy(EMPTY, stage) == approx({"sold": -1})
    for stage in ("2025-03-01 07:00", "soon", 2, [2]):
        with pytest.raises(dp.ModelError, match="There is no stage"):
            solution.value(EMPTY, stage)


@pytest.mark.parametrize(
    ("index", "label"),
    [
        (HOURS.tz_localize("Europe/Oslo"), "2025-03-01 02:00"),
        (pd.period_range("2025-01", periods=4, freq="M"), "2025-03"),
        (pd.MultiIndex.from_product([["Mon", "Tue"], [1, 2]]), ("Tue", 1)),
        (pd.Index(list("abcd")), "c"),
    ],
)
def test_other_kinds_of_label(index, label):
    solution = dp.solve(dp.Stages(store(), PRICES.set_axis(index)), grid=3)
    assert solution.value(EMPTY, label) == approx(30)
    assert solution.simulate(EMPTY).stage.tolist() == index.tolist()


def test_tables_have_each_stages_own_numbers(solution):
    path = solution.simulate(EMPTY)
    assert path.stage.tolist() == list(HOURS)
    assert path.profit.tolist() == approx([-10, 30, -20, 50])
    assert solution.to_frame(HOURS[3]).value.tolist() == approx([0, 50, 50])
    assert solution.bounds(EMPTY) == approx((PROFIT, PROFIT))
    assert solution.marginal({"level": 0.5}, HOURS[3]) == approx({"level": 50})
    program = solution.subproblem(EMPTY, HOURS[2])
    assert pyo.check_optimal_termination(pyo.SolverFactory("highs").solve(program))
    assert pyo.value(next(program.component_data_objects(pyo.Objective))) == approx(30)


def test_it_is_saved_and_checked_like_any_model(solution, tmp_path):
    solution.save(tmp_path / "store.npz")
    loaded = dp.load(tmp_path / "store.npz", dp.Stages(store(), PRICES))
    assert loaded.value(EMPTY, HOURS[2]) == approx(30)
    other = PRICES.assign(price=[10, 30, 21, 50])
    with pytest.raises(dp.ModelError, match="objective of stage 2025-03-01 02:00:00 differs"):
        dp.load(tmp_path / "store.npz", dp.Stages(store(), other))


def test_it_resumes_the_checkpoint_of_the_same_stages_written_as_blocks(tmp_path):
    blocks = [store(initialize=price) for price in PRICES.price]
    dp.solve(blocks, grid=3, checkpoint=tmp_path / "kept")
    stages = dp.Stages(store(), {"price": PRICES.price.tolist()})
    resumed = dp.solve(stages, grid=3, checkpoint=tmp_path / "kept")
    assert "4 stages from the checkpoint" in " ".join(resumed.summary().split())
    assert resumed.value(EMPTY) == approx(PROFIT)


def test_it_goes_wherever_stages_do(solution):
    stages = dp.Stages(m := store(), PRICES)
    assert dp.solve(stages, grid=5, start=EMPTY).value(EMPTY) > 0
    assert dp.solve(stages, tolerance=1e-9, start=EMPTY).bounds(EMPTY) == approx((PROFIT, PROFIT))
    assert dp.solve(stages, grid=3, terminal=solution).value(EMPTY) == approx(2 * PROFIT)
    # The terminal term has the last row's price, so two units are worth keeping to the end.
    kept = dp.solve(stages, grid=3, terminal=m.price * m.next_level)
    assert kept.value(EMPTY) == approx(100 - 10 - 20)
    endless = dp.solve(stages, horizon=math.inf, discount=0.9, grid=3)
    assert endless.value(EMPTY) == approx((-10 + 27 - 16.2 + 36.45) / (1 - 0.9**4))
    grid = dp.growing_grid(stages, EMPTY, 1)
    assert dp.check_inclusion(stages, grid).included.all()
    assert dp.convergence(stages, [3, 5]).max_error[0] == approx(0, abs=1e-9)
    with pytest.raises(dp.ModelError, match="horizon=3, but there are 4 stages"):
        dp.solve(stages, horizon=3, grid=3)


def market():
    m = pyo.ConcreteModel()
    m.need = pyo.Param(["north", "south"], mutable=True, initialize=1)
    m.chance = pyo.Param(mutable=True, initialize=0.5, within=pyo.UnitInterval)
    m.count = pyo.Param(mutable=True, initialize=1)
    m.toll = pyo.Param(["1"], mutable=True)
    m.fee = pyo.Param(initialize=2)
    m.x = dp.State(bounds=(0, 0))
    m.y = dp.NextState(m.x)
    m.w = dp.Noise(
        outcomes=[0, m.need["north"]], probabilities=[1 - m.chance, m.chance], observed=True
    )
    m.dice = dp.Noise(outcomes=lambda b: range(pyo.value(b.count)))
    m.sold = pyo.Var(bounds=(0, m.need["south"]))
    m.demand = pyo.Constraint(expr=m.sold <= m.w)
    m.profit = pyo.Objective(expr=m.sold + m.dice, sense=pyo.maximize)
    return m


def test_bounds_outcomes_and_probabilities_follow_the_params():
    north, south = np.array([4, 5, 6, 7, 8, 9]), np.array([9, 8, 7, 6, 5, 4])
    chance, count = np.array([0.1, 0.2, 0.3, 1, 0, 0.6]), np.array([1, 2, 3, 3, 3, 3])
    data = {"need[north]": north, "need[south]": south, "chance": chance, "count": count}
    value = dp.solve(dp.Stages(market(), data)).value({"x": 0})
    assert value == approx((chance * np.minimum(north, south) + (count - 1) / 2).sum())


def test_the_model_and_the_data_stay_apart():
    for m in (store(), store(initialize=7)):
        before, data = m.price.extract_values(), PRICES.copy()
        stages = dp.Stages(m, data)
        data["price"] = 0.0
        assert dp.solve(stages, grid=3).value(EMPTY) == approx(PROFIT)
        assert m.price.extract_values() == before


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"need[south]": [1, 2, -3, 4]}, r"In stage 2: 'sold' has no value within its bounds"),
        ({"need[north]": [1, math.inf]}, r"In stage 1: The outcomes of 'w' must be finite"),
    ],
)
def test_a_row_that_spoils_the_stage_is_named(data, message):
    m = market()
    with pytest.raises(dp.ModelError, match=message):
        dp.solve(dp.Stages(m, data))
    assert m.need.extract_values() == {"north": 1, "south": 1}


def test_a_column_that_changes_nothing_gets_a_warning():
    m = store(initialize=1)
    m.profit.expr = pyo.value(m.price) * m.sold
    with pytest.warns(dp.ModelWarning, match="written in 'price', so those data change no stage"):
        dp.solve(dp.Stages(m, PRICES), grid=3)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"chanse": [1]}, "no mutable Param 'chanse'. Did you mean 'chance'"),
        ({"need[east]": [1]}, r"no mutable Param 'need\[east\]'"),
        ({"need[*]": [1]}, "no mutable Param"),
        ({"need [": [1]}, "no mutable Param"),
        ({"need": [1]}, r"name its members: need\[north\], need\[south\]"),
        ({"fee": [1]}, "'fee' is not mutable"),
        ({"w": [1]}, "names a Noise"),
        ({"sold": [1]}, "names a Var"),
        ({0: [1]}, "named for a Param"),
        ({"toll[1]": [1], "toll['1']": [2]}, "name the same Param"),
        ({"count": [1, math.nan]}, r"'count' has no value \(NaN\) for stage 1"),
        ({"count": [1, None]}, r"'count' has no value \(NaN\) for stage 1"),
        ({"count": [1, "2"]}, "must hold numbers, and has '2' for stage 1"),
        ({"count": HOURS}, "must hold numbers"),
        ({"chance": [0.5, 1.5]}, "has 1.5 for stage 1, which the domain"),
        ({"count": [1, 2], "chance": [1]}, "'count' has 2, 'chance' has 1"),
        ({"count": 3}, "must be a sequence"),
        ({"count": np.ones((2, 2))}, "must be a sequence"),
        ({"count": pd.Series([1], ["a"]), "chance": pd.Series([1], ["b"])}, "different indexes"),
        ({"count": []}, "no rows"),
        ({}, "no columns"),
        ([1, 2], "must be a DataFrame"),
        (pd.DataFrame({"count": [1, 2]}, ["a", "a"]), "label 'a' twice"),
        (pd.DataFrame({"count": [1, 2]}, [HOURS[0], pd.NaT]), "Row 1 of the data has no label"),
        (pd.DataFrame([[1, 2]], columns=["count", "count"]), "column 'count' twice"),
    ],
)
def test_bad_data_are_refused_at_once(data, message):
    with pytest.raises(dp.ModelError, match=message):
        dp.Stages(market(), data)


def test_it_takes_one_constructed_block():
    m = pyo.ConcreteModel()
    m.stage = pyo.Block([1, 2])
    with pytest.raises(dp.ModelError, match="takes one Pyomo block and then its data, not 'stage'"):
        dp.Stages(m.stage, PRICES)
    with pytest.raises(dp.ModelError, match="is abstract"):
        dp.Stages(pyo.AbstractModel(), PRICES)


@pytest.mark.parametrize(
    "labels",
    [
        HOURS,
        pd.period_range("2025-01", periods=4, freq="M"),
        ["01/02/2025", "02/02/2025", "03/02/2025", "04/02/2025"],
        [20250130, 20250131, 20250201, 20250202],
    ],
)
def test_dates_that_go_back_in_time_get_a_warning(labels):
    data = PRICES.set_axis(labels)
    dp.Stages(store(), data)
    for rows in ([3, 2, 1, 0], [0, 2, 1, 3]):
        with pytest.warns(dp.ModelWarning, match="go back in time"):
            assert dp.Stages(store(), data.iloc[rows]).labels == tuple(data.index[rows])


@pytest.mark.parametrize(
    "labels",
    [
        [3, 2, 1, 0],
        ["plan 2030", "plan 2020", "b", "a"],
        ["01/11/2025", "01/12/2025", "02/01/2025", "02/02/2025"],  # in order if the month is first
        [f"2025-10-26 {time}" for time in ("02:00 CEST", "02:30 CEST", "02:00 CET", "02:30 CET")],
    ],
)
def test_other_labels_get_none(labels):
    assert dp.Stages(store(), PRICES.set_axis(labels)).labels == tuple(labels)


def test_dated_paths_go_by_their_dates_or_get_a_warning():
    m = store()
    m.bonus = dp.Noise(outcomes=[0, 3])
    m.profit.expr += m.bonus
    solution = dp.solve(dp.Stages(m, PRICES), grid=3)
    newest_first = pd.DataFrame({"bonus": [0, 1, 2, 3]}, HOURS)[::-1]
    as_text = newest_first.index.strftime("%d.%m.%Y %H:%M")
    for paths in (newest_first, newest_first.reset_index(drop=True).assign(stage=as_text)):
        assert solution.simulate(EMPTY, noise=paths).bonus.tolist() == [0, 1, 2, 3]
    last_week = newest_first.shift(-7, freq="D")
    for paths in (last_week, last_week.reset_index(), {"bonus": last_week["bonus"]}):
        with pytest.warns(dp.ModelWarning, match="go back in time"):
            assert solution.simulate(EMPTY, noise=paths).bonus.tolist() == [3, 2, 1, 0]
