"""The rows of a transition go by their labels."""

import copy
import io
import math
import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_dp as dp


def paying(**noise):
    """A stage that costs its outcome, or its first member's."""
    m = pyo.ConcreteModel()
    m.x = dp.State(bounds=(0, 1))
    m.y = dp.NextState(m.x)
    m.w = dp.Noise(*noise.pop("sets", ()), observed=True, **noise)
    are_words = isinstance(noise["outcomes"][0], str)
    m.cost = pyo.Objective(expr=m.y + (0 if are_words else next(iter(m.w.values()))))
    return m


def sure(rows, columns=(20, 30)):
    """Row k leads to column k."""
    return pd.DataFrame(np.eye(len(rows)), index=rows, columns=list(columns))


def after(solution, previous, **options):
    return solution.value({"x": 0, "w": previous}, **options)


@pytest.mark.parametrize(
    "rows",
    [
        [10, 20],
        range(10, 30, 10),
        ["dry", "wet"],
        [("dry", 1), ("dry", 2)],
        pd.MultiIndex.from_tuples([(1, 2), (3, 4)]),
        pd.to_datetime(["2001-01-01", "2002-01-01"]),
        [1, 0],
    ],
    ids=str,
)
def test_the_first_stages_rows_go_by_the_index(rows, tmp_path):
    m = paying(outcomes=[20, 30], transition=sure(rows))
    dp.solve(m, horizon=1, grid=2).save(tmp_path / "saved.npz")
    solution = dp.load(tmp_path / "saved.npz", m)
    for label, expected in zip(rows, [20, 30], strict=True):
        assert after(solution, label) == approx(expected)
        assert solution.simulate({"x": 0, "w": label}).w.tolist() == [expected]
        program = pyo.TransformationFactory("dp.convex").create_using(
            m, grid=2, state={"x": 0, "w": label}
        )
        pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(program))
        assert pyo.value(program.dp.objective) == approx(expected)
    assert after(solution, sure(rows).index[1]) == approx(30)
    shown = solution.to_frame(actions=False).query("x == 0")
    assert shown.value.tolist() == approx([20, 30])
    assert [after(solution, label) for label in shown.previous_w] == approx([20, 30])


def test_an_outcome_of_the_stage_itself_is_no_label():
    solution = dp.solve(paying(outcomes=[20, 30], transition=sure([10, 20])), horizon=1, grid=2)
    assert [after(solution, w) for w in (14, 16, 30)] == approx([20, 30, 30])


def test_no_measured_value_is_near_the_number_of_a_row():
    rows = [[1, 0], [0, 1], [0.5, 0.5]]
    solution = dp.solve(paying(outcomes=[20, 30], transition=rows), horizon=1, grid=2)
    with pytest.raises(dp.ModelError, match=r"w=23 is not a previous outcome.*0, 1, 2"):
        after(solution, 23)


def test_a_chain_may_begin_end_and_begin_again(tmp_path):
    def stage(transition):
        return paying(outcomes=[20, 30], transition=transition)

    lacking = paying(outcomes=[0])
    lacking.cost.expr = lacking.y
    lacking.del_component("w")
    begin, swap = [[0.25, 0.75]], [[0, 1], [1, 0]]
    stages = [lacking, stage(begin), stage(swap), stage(begin), stage(swap), lacking]
    dp.solve(stages, grid=2).save(tmp_path / "saved")
    solution = dp.load(tmp_path / "saved", stages)
    assert solution.value({"x": 0}) == approx(100)
    assert solution.value({"x": 0}, stage=3) == approx(50)
    assert solution.value({"x": 0, "w": 30}, stage=3) == approx(50)
    assert solution.value({"x": 0, "w": 30}, stage=2) == approx(70)
    runs = solution.simulate({"x": 0}, runs=8, seed=0)
    assert runs.query("stage == 5").cumulative.tolist() == approx([100] * 8)
    assert solution.value(solution.to_frame(2)).tolist() == approx([80, 70, 80, 70])
    tree = dp.extensive(stages, {"x": 0})
    pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(tree))
    assert pyo.value(tree.objective) == approx(100)
    cycle = dp.solve(stages[:3], horizon=float("inf"), discount=0.5, grid=2)
    assert cycle.value({"x": 0}) == approx((27.5 / 2 + 22.5 / 4) / (1 - 1 / 8))


def test_names_by_position_still_serve_where_they_cannot_mislead():
    def solved(transition):
        return dp.solve(paying(outcomes=[20, 30], transition=transition), horizon=1, grid=2)

    assert after(solved(sure(["dry", "wet"])), 30) == approx(30)
    assert after(solved(sure([1, 2])), 30) == approx(30)
    three_rows = pd.DataFrame([[1, 0], [0, 1], [0.5, 0.5]], index=[7, 8, 9])
    assert [after(solved(three_rows), name) for name in (2, 9)] == approx([25, 25])
    with pytest.warns(dp.ModelWarning, match="w=30 .* taken by its position for 6"):
        assert after(solved(sure([5, 6])), 30) == approx(30)


def test_rows_and_columns_that_share_names_for_the_outcomes():
    table = pd.DataFrame([[0, 1], [1, 0]], index=["high", "low"], columns=["low", "high"])
    solution = dp.solve(paying(outcomes=[20, 30], transition=table), horizon=3, grid=2)
    assert [after(solution, name) for name in (20, "low", 30, "high")] == approx([60, 60, 90, 90])


def test_a_table_from_a_file_has_text_for_column_labels():
    table = pd.read_csv(io.StringIO("from,30,20\n20,0,1\n30,1,0\n"), index_col=0)
    solution = dp.solve(paying(outcomes=[20, 30], transition=table), horizon=2, grid=2)
    assert after(solution, 20) == approx(40)


def test_tuples_name_the_members_of_a_joint_noise():
    table = sure(pd.MultiIndex.from_tuples([(3, 4), (1, 2)]), columns="ab")
    first = paying(sets=[[0, 1]], outcomes=[[1, 2], [3, 4]], probabilities=[1, 0])
    second = paying(sets=[[0, 1]], outcomes=[[20, 0], [30, 0]], transition=table)
    assert after(dp.solve([second], grid=2), (1, 2)) == approx(30)
    assert dp.solve([first, second], grid=2).value({"x": 0}) == approx(1 + 30)


def test_words_before_are_matched_too():
    first = paying(outcomes=["dry", "wet"], probabilities=[1, 0])
    second = paying(outcomes=[20, 30], transition=sure(["wet", "dry"]))
    solution = dp.solve([first, second], grid=2)
    assert solution.value({"x": 0}) == approx(30)
    assert after(solution, "wet", stage=1) == approx(20)


def test_one_block_after_two_orders_of_its_rows():
    shared = paying(outcomes=[20, 30], transition=sure([1.5, 2.5]))
    up = paying(outcomes=[1.5, 2.5], probabilities=[1, 0])
    down = paying(outcomes=[2.5, 1.5], probabilities=[1, 0])
    solution = dp.solve([up, shared, down, shared], grid=2)
    assert solution.simulate({"x": 0}).w.tolist() == [1.5, 20, 2.5, 30]


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("endless", [False, True])
def test_shuffled_tables_give_the_chains_own_mean(seed, endless):
    rng = np.random.default_rng(seed)
    supports = [rng.permutation(4)[: rng.integers(2, 5)] * 10.0 for _ in range(3)]
    chances = [rng.dirichlet(np.ones(len(supports[t])), len(supports[t - 1])) for t in range(3)]
    stages = []
    for t in range(3):
        table = pd.DataFrame(chances[t], supports[t - 1], supports[t])
        table = table.iloc[rng.permutation(len(table)), rng.permutation(table.shape[1])]
        stages.append(paying(outcomes=supports[t], transition=table))
    expected = np.zeros(len(supports[-1]))
    for t in [2, 1, 0] * (20 if endless else 1):
        expected = chances[t] @ (supports[t] + 0.5 * expected)
    solution = dp.solve(stages, grid=2, discount=0.5, horizon=math.inf if endless else None)
    assert [after(solution, w) for w in supports[-1]] == approx(expected.tolist())


def test_labels_that_contradict_the_outcomes_before_are_told():
    m = paying(outcomes=[20, 30], transition=sure([10, 20]))
    with pytest.warns(dp.ModelWarning, match="rows for 10, 20, but the outcomes before are 20, 30"):
        dp.solve(m, horizon=2, grid=2)


def test_a_terminal_solution_with_rows_in_another_order_is_refused():
    later = dp.solve([paying(outcomes=[20, 30], transition=sure([6, 5]))], grid=2)
    with pytest.raises(dp.ModelError, match="another order"):
        dp.solve([paying(outcomes=[5, 6])], grid=2, terminal=later)
    fitting = dp.solve([paying(outcomes=[6, 5], probabilities=[0, 1])], grid=2, terminal=later)
    assert fitting.value({"x": 0}) == approx(5 + 30)


@pytest.mark.parametrize("journey", [lambda m: m, copy.deepcopy, pickle.dumps])
def test_seasonal_chains_know_the_season_before(journey):
    wet, _ = dp.fit_seasonal_chains([10, 1, 10, 2, 30, 2, 30, 1, 10], levels=2, period=2)
    m = journey(paying(outcomes=wet.outcomes, transition=wet.transition))
    solution = dp.solve(pickle.loads(m) if isinstance(m, bytes) else m, horizon=1, grid=2)
    assert [after(solution, w) for w in (1, 2)] == approx([10, 30])
    assert [after(solution, w) for w in wet.outcomes] == approx([10, 30])
    assert set(solution.to_frame().previous_w) == {1, 2}
    assert type(wet.transition @ wet.outcomes) is np.ndarray
    assert isinstance(wet.transition.sum(), float)


@pytest.mark.parametrize(("rows", "names"), [([1, 2], [20, 30]), ([10, 20], [10, 20])])
def test_a_params_index_names_rows_unless_it_only_counts(rows, names):
    data = pyo.ConcreteModel()
    data.chances = pyo.Param(rows, [1, 2], initialize=lambda _, i, j: int(i == rows[j - 1]))
    solution = dp.solve([paying(outcomes=[20, 30], transition=data.chances)], grid=2)
    assert solution.to_frame(actions=False).previous_w.tolist()[:2] == names
    assert [after(solution, name) for name in names] == approx([20, 30])
