"""What is drawn, against known answers and against the solution's own point queries."""

import math
import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import problems
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pyomo_dp as dp
from models import battery_arbitrage, epidemic


@pytest.fixture(autouse=True)
def _render_and_close():
    yield
    for number in plt.get_fignums():
        plt.figure(number).draw_without_rendering()
    plt.close("all")


@pytest.fixture(scope="module")
def hydro():
    return dp.solve(problems.hydro_thermal().stage, grid=5)


@pytest.fixture(scope="module")
def battery():
    return dp.solve(**battery_arbitrage.build(horizon=4, points=5, levels=3))


def draining(*index, names=("a", "b")):
    """Maximise. The first state loses 1 a stage and cannot go below 0; each earns a rent."""

    def rule(b, *_):
        b.x = dp.State(names, bounds=(0, 4))
        b.y = dp.NextState(b.x)
        b.u = pyo.Var(bounds=(0, 1))
        b.flow = pyo.Constraint(names, rule=lambda b, i: b.y[i] == b.x[i] - (i == names[0]))
        rent = sum(10**k * b.x[name] for k, name in enumerate(names))
        b.reward = pyo.Objective(expr=rent + b.u, sense=pyo.maximize)

    m = pyo.ConcreteModel()
    m.stage = pyo.Block(*index, rule=rule)
    return dp.solve(m.stage, grid=5)


@pytest.fixture(scope="module")
def drain():
    return draining(["Jan", "Feb"])


def cells(ax, which=0):
    """A row per point of the horizontal axis, and NaN where nothing is drawn."""
    return ax.collections[which].get_array().filled(np.nan).T


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.long
def test_importing_the_package_leaves_matplotlib_alone():
    code = "import sys, pyomo_dp; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_value_by_stage(hydro):
    given = plt.subplots()[1]
    assert dp.plot_value(hydro, stage=[1, 3], ax=given) is given
    first, last = given.lines
    assert legend(given) == ["stage 1", "stage 3"]
    assert_allclose(first.get_xydata()[-1], [200, 8333.333333])
    assert_allclose(last.get_ydata(), [15000, 7500, 2500, 0, 0], atol=1e-6)


def test_points_between_nodes_are_solved_for():
    coarse = dp.solve(problems.hydro_thermal().stage, grid=2)
    [line] = dp.plot_value(coarse, stage=3, points=5).lines
    assert_allclose(line.get_ydata(), [15000, 7500, 2500, 0, 0], atol=1e-6)


@pytest.mark.parametrize(
    ("noise", "inflows"), [(None, [0, 50, 100]), ({"r": 50}, [50]), ({"r": 17}, [17])]
)
def test_policy_by_observed_outcome(hydro, noise, inflows):
    ax = dp.plot_policy(hydro, "g", stage=3, noise=noise)
    for line, inflow in zip(ax.lines, inflows, strict=True):
        assert_allclose(line.get_ydata(), np.maximum(150 - inflow - line.get_xdata(), 0), atol=1e-6)
        assert f"r = {inflow}" in line.get_label() + ax.get_title()


def test_many_outcomes_are_in_order_on_a_colour_bar():
    m = problems.block()
    m.w = dp.Noise(outcomes=[3, 9, 1, 7, 5, 0, 8, 2, 6, 4], observed=True)
    m.u = pyo.Var()
    m.rows = pyo.Constraint([0, 1], rule=lambda m, k: m.y == m.x if k else m.u == m.w)
    ax = dp.plot_policy(dp.solve(m, horizon=1, grid=2), "u")
    assert_allclose([line.get_ydata()[0] for line in ax.lines], range(10))
    assert ax.get_legend() is None
    assert ax.figure.axes[1].get_yticklabels()[-1].get_text() == "w = 9"


def test_integer_states_are_dots():
    solution = dp.solve(problems.fixed_cost(explicit=True), horizon=3)
    [value], [order] = dp.plot_value(solution).lines, dp.plot_policy(solution, "u").lines
    assert_allclose(value.get_ydata(), np.array([67, 129, 194, 227]) / 16)
    assert_array_equal(order.get_ydata(), [3, 0, 0, 0])
    assert value.get_marker() == "o"
    assert_array_equal(dp.plot_value(solution, points=50).lines[0].get_xdata(), range(4))


def test_marginal_values_by_stage(hydro):
    [line] = dp.plot_marginal(hydro, state={"x": 25}).lines
    assert_array_equal(line.get_xdata(), [1, 2, 3])
    assert_allclose(line.get_ydata(), [hydro.marginal({"x": 25}, t)["x"] for t in (1, 2, 3)])
    assert_allclose(cells(dp.plot_marginal(hydro, points=9))[2, 1::2], [-150, -100, -50, 0])


def test_maps_keep_the_users_sense_and_mark_what_is_infeasible(drain):
    a, b = np.indices((5, 5))
    expected = np.where(a >= 2, 2 * a + 20 * b + 1, np.nan)
    ax = dp.plot_value(drain)
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_title()) == ("x[a]", "x[b]", "stage Jan")
    assert_allclose(cells(ax), expected)
    assert_array_equal(np.isfinite(cells(ax, 1)), a < 2)
    assert legend(ax) == ["infeasible"]
    assert_allclose(cells(dp.plot_value(drain, over=["x[b]", "x[a]"])), expected.T)
    assert_allclose(cells(dp.plot_policy(drain, "u")), np.where(a >= 2, 1, np.nan))
    # On a bound, the slope of a convex program is not unique.
    slopes = cells(dp.plot_marginal(drain, "x[b]"))
    assert_allclose(slopes, np.where(a >= 2, 20, np.nan))


def test_a_line_has_a_gap_where_it_is_infeasible(drain):
    ax = dp.plot_value(drain, state={"x[b]": 0.5})
    assert_allclose(ax.lines[0].get_ydata(), [np.nan, np.nan, 15, 17, 19])
    assert ax.get_xlim()[0] <= 0
    [lone] = dp.plot_value(drain, state={"x[b]": 0}, points=2).lines
    assert lone.get_markevery() == [False, True]


def test_feasible_region(drain):
    ax = dp.plot_feasible(drain, state={"x[b]": 1})
    expected = np.array([[0, 0, 1, 1, 1], [0, 1, 1, 1, 1]], dtype=bool)
    assert_array_equal(np.isfinite(cells(ax)), expected)
    assert_array_equal(np.isfinite(cells(ax, 1)), ~expected)
    assert [label.get_text() for label in ax.get_xticklabels()] == ["Jan", "Feb"]
    turned = dp.plot_feasible(drain, over=["x[a]", "stage"], state={"x": 1})
    assert_array_equal(np.isfinite(cells(turned)), expected.T)
    strip = dp.plot_feasible(drain, stage="Feb", state={"x[b]": 1})
    assert_array_equal(np.isfinite(cells(strip))[:, 0], expected[1])
    assert np.isfinite(cells(dp.plot_value(drain, over=["stage", "x[b]"], state={"x": 0}))).all()


def test_three_states_need_one_held():
    solution = draining([0], names=("a", "b", "c"))
    with pytest.raises(dp.ModelError, match=r"Hold x\[c\] with state="):
        dp.plot_value(solution)
    assert_allclose(cells(dp.plot_value(solution, state={"x[b]": 2}))[3], 24 + 100 * np.arange(5))


def test_a_stage_is_blank_outside_its_own_grid():
    m = problems.block((0, 4))
    m.stay = pyo.Constraint(expr=m.y == m.x)
    m.cost = pyo.Objective(expr=m.x)
    solution = dp.solve(m, horizon=2, grid=lambda t: {"x": range(5 if t else 3)})
    ax = dp.plot_value(solution, over=["stage", "x"])
    assert_allclose(cells(ax), [[0, 2, 4, np.nan, np.nan], range(5)])
    assert ax.get_legend() is None


def test_markov_noise(battery):
    prices = battery_arbitrage.prices(3).outcomes
    for line, price in zip(dp.plot_value(battery).lines, prices, strict=True):
        assert line.get_label() == f"previous price = {price:g}"
        values = [battery.value({"charge": x, "price": price}) for x in range(5)]
        assert_allclose(line.get_ydata(), values)
    [line] = dp.plot_value(battery, state={"price": prices[2]}).lines
    assert_allclose(line.get_ydata(), values)
    for line, price in zip(dp.plot_policy(battery, "drawn").lines, prices, strict=True):
        states = [{"charge": x, "price": 50} for x in range(5)]
        drawn = [battery.policy(state, noise={"price": price})["drawn"] for state in states]
        assert_allclose(line.get_ydata(), drawn, atol=1e-9)
    with pytest.raises(dp.ModelError, match=r"Choose one, as in state=\{'price'"):
        dp.plot_marginal(battery)


def test_a_hidden_markov_outcome_leaves_the_previous_one_to_act_on():
    m = problems.block()
    m.w = dp.Noise(outcomes=[-1, 1], transition=[[0.9, 0.1], [0.1, 0.9]])
    m.u = pyo.Var(bounds=(0, 1))
    m.stay = pyo.Constraint(expr=m.y == m.x)
    m.cost = pyo.Objective(expr=m.w * m.u)
    ax = dp.plot_policy(dp.solve(m, horizon=1, grid=2), "u")
    assert legend(ax) == ["previous w = -1", "previous w = 1"]
    assert_allclose([line.get_ydata() for line in ax.lines], [[1, 1], [0, 0]])


def test_outcomes_that_are_words():
    solution = dp.solve(problems.with_climate().stage, grid=5)
    assert_allclose(dp.plot_value(solution).lines[0].get_ydata()[-1], 8072.916667)
    ax = dp.plot_value(solution, stage=2)
    assert legend(ax) == ["previous climate = dry", "previous climate = wet"]
    assert len(dp.plot_policy(solution, "g", stage=2, noise={"climate": "dry"}).lines) == 3
    with pytest.raises(dp.ModelError, match="differ between the stages"):
        dp.plot_value(solution, state={"x": 100})


def test_scattered_nodes_and_their_bounds():
    solution = dp.solve(problems.hydro_thermal().stage, tolerance=1e-7, start={"x": 200})
    [line] = dp.plot_value(solution).lines
    assert len(line.get_xdata()) == 101
    assert_allclose(line.get_xydata()[-1], [200, 8333.333333])
    upper, lower = (line.get_ydata() for line in dp.plot_bounds(solution).lines)
    assert_array_equal(np.column_stack([lower, upper]), solution.history[["lower", "upper"]])
    assert_allclose([lower[-1], upper[-1]], 8333.333333, rtol=1e-7)


def test_endless():
    solution = dp.solve(problems.endless_hydro(), horizon=math.inf, discount=0.9, grid=5)
    assert_allclose(dp.plot_value(solution).lines[0].get_xydata()[2], [10, 119.166667])
    assert len(dp.plot_marginal(solution).lines) == 1
    ax = dp.plot_simulation(solution.simulate({"x": 10}, runs=3, seed=0, periods=7), "x")
    assert ax.get_xlabel() == "period"
    assert_array_equal(ax.lines[0].get_xdata(), range(7))


def test_a_value_that_is_no_estimate_says_so(hydro):
    solution = dp.solve(**epidemic.build(5) | {"method": "convex", "horizon": 1})
    assert "no estimate" in dp.plot_value(solution).get_ylabel()
    assert "no estimate" in dp.plot_marginal(solution).get_ylabel()
    by_stage = dp.plot_value(solution, over=["stage", "infected"])
    assert "no estimate" in by_stage.figure.axes[1].get_ylabel()
    assert dp.plot_value(hydro).get_ylabel() == "value"


def test_fan(hydro):
    paths = np.tile(np.arange(101.0)[:, None], 3) + np.array([0, 10, 20])
    ax = dp.plot_simulation(hydro.simulate({"x": 200}, noise={"r": paths}), "r")
    assert_allclose(ax.lines[0].get_xydata(), [[1, 50], [2, 60], [3, 70]])
    for band, edges in zip(ax.collections, [(25, 75), (5, 95), (0, 100)], strict=True):
        corners = band.get_paths()[0].vertices
        assert_allclose(np.unique(corners[corners[:, 0] == 1, 1]), edges)


def test_tuple_labels_and_names_that_look_like_mathematics():
    solution = draining([2030], ["wet", "dry"], names=("$a__$", "_$b"))
    ax = dp.plot_value(solution, stage=(2030, "dry"), state={"x[_$b]": 0})
    assert_allclose(ax.lines[0].get_ydata(), [np.nan, 2, 3, 4, 5])
    assert ax.get_title() == r"stage (2030, dry), x[_\$b] = 0"
    both = dp.plot_value(solution, over="stage", stage=solution.stages, state={"x": 4})
    assert_allclose(both.lines[0].get_ydata(), [89, 45])
    fan = dp.plot_simulation(solution.simulate({"x": 4}), "x[$a__$]")
    assert_allclose(fan.lines[0].get_ydata(), [4, 3])
    assert [label.get_text() for label in fan.get_xticklabels()] == ["(2030, wet)", "(2030, dry)"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: dp.plot_value(s, over="x[c]"), "no axis"),
        (lambda s: dp.plot_value(s, over=["x[a]", "x[a]"]), "two different"),
        (lambda s: dp.plot_value(s, over="x[a]"), r"Hold x\[b\]"),
        (lambda s: dp.plot_value(s, state={"z": 1}), "no State 'z'"),
        (lambda s: dp.plot_value(s, state={"x[a]": 9}), "outside its bounds"),
        (lambda s: dp.plot_value(s, stage="Mar"), "no stage 'Mar'"),
        (lambda s: dp.plot_value(s, stage=[]), "empty"),
        (lambda s: dp.plot_value(s, stage=["Jan", "Feb"]), "shows one stage"),
        (lambda s: dp.plot_value(s, points=1), "at least 2"),
        (lambda s: dp.plot_value(s.to_frame()), "what dp.solve returns"),
        (lambda s: dp.plot_policy(s, "uu"), "Did you mean 'u'"),
        (lambda s: dp.plot_policy(s, "u", noise={"w": 1}), "no Noise 'w'"),
        (lambda s: dp.plot_marginal(s), "which state"),
        (lambda s: dp.plot_marginal(s, "z"), "no State 'z'"),
        (lambda s: dp.plot_bounds(s), "tolerance="),
        (lambda s: dp.plot_simulation(s, "u"), r"simulate\(\)"),
        (lambda s: dp.plot_simulation(s.simulate({"x": 4}), "z"), "no column 'z'"),
        (lambda s: dp.plot_simulation(s.simulate({"x": 4}), "stage"), "words"),
    ],
)
def test_errors_come_before_any_figure(drain, call, message):
    with pytest.raises(dp.ModelError, match=message):
        call(drain)
    assert not plt.get_fignums()


def falling(bounds):
    m = problems.block(bounds)
    m.u = pyo.Var(bounds=(0.3, 1))
    m.move = pyo.Constraint(expr=m.y == m.x - m.u)
    m.cost = pyo.Objective(expr=m.x)
    return m


@pytest.mark.parametrize("method", ["convex", "local"])
def test_a_line_reaches_the_edge_of_the_feasible_states(method):
    solution = dp.solve(falling((0, 4)), horizon=2, grid=3, method=method)
    [line] = dp.plot_value(solution).lines
    assert_allclose(line.get_xdata(), [0, 0.6, 2, 4])
    assert_allclose(line.get_ydata(), [np.nan, 0.9, 3, 7])


def test_a_map_by_stage_is_blank_beyond_the_reach_of_a_start():
    solution = dp.solve(falling((None, None)), horizon=3, grid=3, start={"x": 2})
    shown = cells(dp.plot_value(solution, over=["stage", "x"]))
    assert_allclose(shown, [[np.nan, np.nan, 3], [np.nan, 1, np.nan], [0, 1, np.nan]], atol=1e-9)
