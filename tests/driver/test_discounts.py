"""A discount for each stage, against sums by hand."""

import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_dp as dp


def unit_cost():
    m = pyo.ConcreteModel()
    m.x = dp.State(bounds=(0, 1))
    m.next_x = dp.NextState(m.x)
    m.cost = pyo.Objective(expr=1 + m.next_x)
    return m


def seller(sense=pyo.maximize, within=pyo.Reals):
    """Three units to sell, at most one a stage, at a price of 10 or 30 that is seen first."""
    m = pyo.ConcreteModel()
    m.stock = dp.State(bounds=(0, 3), within=within)
    m.next_stock = dp.NextState(m.stock)
    m.price = dp.Noise(outcomes=[10, 30], observed=True)
    m.sold = pyo.Var(bounds=(0, 1), within=within)
    m.balance = pyo.Constraint(expr=m.next_stock == m.stock - m.sold)
    m.income = pyo.Objective(expr=-sense * m.price * m.sold, sense=sense)
    return m


def seller_by_hand(factors, salvage):
    values = salvage * np.arange(4.0)
    for factor in reversed(factors):
        kept = factor * values
        values = np.mean(
            [np.maximum(kept, np.append(-np.inf, price + kept[:-1])) for price in (10, 30)], axis=0
        )
    return values


@pytest.mark.parametrize(
    "discount",
    [
        [0.9, 0.5, 0.1],
        np.array([0.9, 0.5, 0.0]),
        {0: 0.9, 1: 0.5},
        pd.Series([0.5, 0.9], index=[1, 0]),
    ],
    ids=["list", "array", "dict", "series"],
)
def test_the_factor_leads_from_its_stage_to_the_next(discount):
    solution = dp.solve(unit_cost(), horizon=3, grid=2, discount=discount)
    assert solution.value({"x": 0}) == pytest.approx(1 + 0.9 + 0.9 * 0.5)
    assert solution.value({"x": 0}, stage=1) == pytest.approx(1.5)
    runs = solution.simulate({"x": 0})
    assert runs["cumulative"].tolist() == pytest.approx([1, 1.9, 2.35])


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("route", ["kernel", "highs", "enumeration", "cells"])
def test_every_route_follows_the_discounts(route, sense, use_kernel, tmp_path):
    use_kernel(route != "highs")
    factors = [0.9, 1.2, 0.0, 0.5, 0.7] if sense == pyo.minimize else [0.9, 1.2, 0.3, 0.5, 0.7]
    m = seller(sense, pyo.Integers if route == "enumeration" else pyo.Reals)
    method = "local" if route == "cells" else "auto"
    options = {"grid": 4, "discount": factors, "terminal": -sense * 25 * m.next_stock}
    dp.solve(m, horizon=5, method=method, **options).save(tmp_path / "saved")
    solution = dp.load(tmp_path / "saved", m)
    for t in (0, 2, 3):
        expected = -sense * seller_by_hand(factors[t:], 25)
        found = [solution.value({"stock": stock}, stage=t) for stock in range(4)]
        assert found == pytest.approx(expected)
    literal = solution.subproblem({"stock": 2}, stage=3)
    pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(literal))
    [objective] = literal.component_data_objects(pyo.Objective, active=True)
    assert pyo.value(objective) == pytest.approx(expected[2])
    if route in ("kernel", "highs"):
        assert solution.bounds({"stock": 2}, stage=3) == pytest.approx((expected[2],) * 2)
        slope = solution.marginal({"stock": 1.5}, stage=3)["stock"]
        assert slope == pytest.approx(expected[2] - expected[1])


def test_stages_with_other_discounts_share_their_programs():
    solution = dp.solve(seller(), horizon=40, grid=4, discount=np.linspace(0.99, 0.6, 40))
    assert len({operator.programs for operator in solution._problem.operators}) == 1
    expected = seller_by_hand(np.linspace(0.99, 0.6, 40), 0)[3]
    assert solution.value({"stock": 3}) == pytest.approx(expected)


@pytest.mark.parametrize(("first", "second"), [(0.8, 1.1), (1, 0.5), (0.5, 0)])
def test_an_endless_cycle_needs_only_a_product_below_one(first, second):
    stages = [unit_cost(), unit_cost()]
    solution = dp.solve(stages, horizon=math.inf, grid=2, discount=[first, second])
    expected = (1 + first) / (1 - first * second)
    assert solution.value({"x": 0}) == pytest.approx(expected)
    assert solution.value({"x": 0}, stage=1) == pytest.approx(1 + second * expected)
    assert solution.bounds({"x": 0}) == pytest.approx((expected, expected))
    assert solution.simulate({"x": 0})["cumulative"].iloc[-1] == pytest.approx(expected, rel=1e-5)
    assert solution.evaluate_policy()["policy_value"][0] == pytest.approx(expected)


def test_labels_may_be_dates_or_the_index_of_a_param():
    m = unit_cost()
    m.unused = pyo.Param(mutable=True, initialize=0)
    days = pd.DataFrame({"unused": [0, 0, 0]}, index=pd.date_range("2025-01-01", periods=3))
    solution = dp.solve(dp.Stages(m, days), grid=2, discount={"2025-01-02": 0.5})
    assert solution.value({"x": 0}) == pytest.approx(2.5)
    m.survival = pyo.Param(range(3), initialize={0: 0.9, 1: 0.5, 2: 0})
    assert dp.solve(m, horizon=3, grid=2, discount=m.survival).value({"x": 0}) == pytest.approx(
        2.35
    )


def test_a_risk_finds_its_stage_as_a_discount_does():
    m = unit_cost()
    m.unused = pyo.Param(mutable=True, initialize=0)
    m.toll = dp.Noise(outcomes=[0, 10])
    m.cost.expr += m.toll
    days = pd.DataFrame({"unused": [0, 0, 0]}, index=pd.date_range("2025-01-01", periods=3))
    stages, worst = dp.Stages(m, days), dp.CVaR(0)
    solution = dp.solve(stages, grid=2, risk={"2025-01-02": worst})
    assert solution.value({"x": 0}) == pytest.approx(3 + 5 + 10 + 5)
    with pytest.raises(dp.ModelError, match="twice"):
        dp.solve(stages, grid=2, risk={"2025-01-02": worst, days.index[1]: None})


def test_a_checkpoint_knows_the_discounts(tmp_path):
    options = {"horizon": 3, "grid": 2, "checkpoint": tmp_path / "kept"}
    dp.solve(unit_cost(), discount=[0.9, 0.5, 0.1], **options)
    with pytest.raises(dp.ModelError, match="discount"):
        dp.solve(unit_cost(), discount=[0.9, 0.6, 0.1], **options)


@pytest.mark.parametrize(
    ("discount", "message"),
    [
        ([0.9, 0.5], "a factor for each stage, which makes 3, and it has 2"),
        ([0.9, -0.5, 1], "discount of stage 1 must be a number that is not negative"),
        ([0.9, math.nan, 1], "discount of stage 1"),
        ({3: 0.5}, "stage"),
        (pd.Series([0.5, 0.6], index=[1, 1]), "names stage .*1.* twice"),
    ],
)
def test_bad_discounts_are_refused(discount, message):
    with pytest.raises(dp.ModelError, match=message):
        dp.solve(unit_cost(), horizon=3, grid=2, discount=discount)
