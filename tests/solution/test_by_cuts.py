"""What can be done with a solve by `method="cuts"`."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import problems
import pyomo.environ as pyo
import pytest
from oracles import optimum_of
from pytest import approx

import pyomo_dp as dp
from models import river
from pyomo_dp.recursion.cutting.engine import CuttingPlanes
from pyomo_dp.solution.luck import interval

ARGUMENTS = river.build(dams=3, weeks=3, outcomes=3)
START = ARGUMENTS["start"]


def solve(arguments=ARGUMENTS, **options):
    return dp.solve(**arguments, method="cuts", **{"workers": 1} | options)


def after_passes(monkeypatch, count, act):
    """`act` stands in for the test of a stall, from that pass on."""
    monkeypatch.setattr(
        CuttingPlanes, "has_stalled", lambda self, is_timed: len(self.record) > count and act()
    )


@pytest.fixture(scope="module")
def solution():
    return solve()


@pytest.fixture(scope="module")
def optimum():
    return optimum_of(dp.extensive(**ARGUMENTS))


def test_the_summary_says_what_is_proven(solution, optimum):
    text = " ".join(solution.summary().split())
    assert f"{optimum:.7g}"[:-1] in text
    for words in ("a lower bound, and proven", "simulated mean", "not proven", "a stall"):
        assert words in text
    assert solution.method == "cuts"
    assert solution.gap is None
    assert solution.bounds(START) == approx((optimum, np.inf))


def test_a_maximum_has_an_upper_bound():
    m = problems.shop()
    m.cost.set_value(-m.cost.expr)
    m.cost.sense = pyo.maximize
    arguments = {"stages": m, "horizon": 3, "start": {"stock": 5}}
    solution, optimum = solve(arguments), optimum_of(dp.extensive(**arguments))
    assert "an upper bound, and proven" in solution.summary()
    assert solution.bounds({"stock": 5}) == approx((-np.inf, optimum))
    assert [line.get_label()[:11] for line in dp.plot_bounds(solution).lines] == [
        "upper bound",
        "last policy",
    ]


def test_the_plot_has_the_bound_and_the_simulation(solution, optimum):
    bound, simulated = dp.plot_bounds(solution).lines
    assert bound.get_ydata() == approx(solution.history.lower)
    assert simulated.get_ydata() == approx([optimum, optimum])


def test_marginals_are_the_slopes_of_the_optimum(solution, optimum):
    more = {"volume": np.add(START["volume"], [0, 1e-3, 0]).tolist()}
    slope = (optimum_of(dp.extensive(**ARGUMENTS | {"start": more})) - optimum) / 1e-3
    assert solution.marginal(START)["volume[1]"] == approx(slope, rel=1e-4)


def test_the_literal_program_gives_the_value(solution):
    assert optimum_of(solution.subproblem(START, stage=1)) == approx(solution.value(START, 1))


def test_the_policy_is_the_one_that_is_simulated(solution):
    first = solution.simulate(START, seed=0).iloc[0]
    actions = solution.policy(START, noise={"inflow": first.filter(like="inflow").tolist()})
    assert actions == approx(first[list(actions)].to_dict())


def test_a_frame_of_states(solution):
    frame = pd.DataFrame(np.outer([1, 0.5], START["volume"]), columns=solution.states)
    assert solution.value(frame).tolist() == approx(
        [solution.value(dict(frame.loc[k])) for k in (0, 1)]
    )


def test_the_control_variate_narrows_the_interval_and_keeps_the_mean(monkeypatch):
    """The policy is a poor one, whose true cost comes from all its scenarios."""
    after_passes(monkeypatch, 0, lambda: True)
    solution, inflows = solve(), river.draw(3, 3, 3, 0).inflows
    paths = inflows[np.arange(3), np.indices((3, 3, 3)).reshape(3, -1).T]
    totals = solution.simulate(START, noise={"inflow": paths}).groupby("run").cumulative.last()
    estimate = solution.simulate_value(START, 400, seed=1, confidence=0.999)
    assert estimate.lower <= totals.mean() <= estimate.upper
    assert estimate.upper - estimate.lower < 2 * 3.3 * totals.std() / 20 / 3


def test_intervals_hold_a_skewed_mean_as_often_as_they_say():
    samples = np.random.default_rng(0).gamma(0.2, 5, (1000, 200))
    found = [interval(costs, 0.95) for costs in samples]
    assert np.mean([own.lower <= 1 <= own.upper for own in found]) >= 0.94


def test_saving(solution, tmp_path):
    solution.save(tmp_path / "river.dp")
    loaded = dp.load(tmp_path / "river.dp", ARGUMENTS["stages"])
    assert loaded.summary() == solution.summary()
    assert loaded.value(START, 1) == approx(solution.value(START, 1))
    pd.testing.assert_frame_equal(loaded.history, solution.history)


def test_an_interrupted_solve_goes_on_from_its_checkpoint(monkeypatch, tmp_path, optimum):
    def interrupt():
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        after_passes(patch, 1, interrupt)
        first = solve(checkpoint=tmp_path / "river")
    assert "an interrupt" in first.summary()
    second = solve(checkpoint=tmp_path / "river")
    pd.testing.assert_frame_equal(second.history.head(len(first.history)), first.history)
    assert second.value(START) == approx(optimum)


def test_the_time_limit_returns_a_true_bound(monkeypatch, optimum):
    after_passes(monkeypatch, 0, lambda: False)
    solution = solve(time_limit=0.5)
    assert "ended by the time limit" in " ".join(solution.summary().split())
    assert solution.value(START) <= optimum * (1 + 1e-9)


def test_a_tolerance_proves_both_sides(optimum):
    solution = solve(tolerance=1e-4)
    lower, upper = solution.bounds(START)
    assert lower <= optimum <= upper <= lower * (1 + 1.1e-4)


def test_threads(optimum):
    with ThreadPoolExecutor(2) as workers:
        assert solve(workers=workers).value(START) == approx(optimum)


@pytest.mark.long
def test_processes(optimum):
    assert solve(workers=2, solver="highs").value(START) == approx(optimum)


@pytest.mark.long
def test_dask(optimum):
    distributed = pytest.importorskip("distributed")
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.Client(n_workers=2, **options) as client:
        assert solve(workers=client).value(START) == approx(optimum)


@pytest.mark.parametrize("call", ["error_bound", "evaluate_policy", "to_frame"])
def test_what_needs_a_grid_says_so(solution, call):
    with pytest.raises(dp.ModelError, match="needs a grid"):
        getattr(solution, call)()
