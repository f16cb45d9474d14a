"""What is said when nothing is feasible."""

import pyomo.environ as pyo
import pytest

import pyomo_dp as dp


def tank(b, needs, most=30, **kind):
    b.v = dp.State(bounds=(0, 200), **kind)
    b.next_v = dp.NextState(b.v)
    b.need = dp.Noise(outcomes=needs, observed=True)
    b.buy = pyo.Var(bounds=(0, most), **kind)
    b.tank = pyo.Constraint(expr=b.next_v == b.v + b.buy - b.need)
    b.cost = pyo.Objective(expr=b.buy)
    return b


def week(peak):
    m = pyo.ConcreteModel()
    m.day = pyo.Block(range(1, 8), rule=lambda b, t: tank(b, [10, peak if t == 5 else 20]))
    return m.day


@pytest.mark.parametrize("start", [{"v": 50}, None])
def test_a_tolerance_names_the_later_stage_that_no_state_survives(start):
    with pytest.raises(dp.InfeasibleError, match=r"stage 5 has no .* when need=300.*'tank'"):
        dp.solve(week(300), tolerance=1e-3, start=start)


def test_a_tolerance_names_the_later_stage_that_the_start_cannot_prepare_for():
    # Four days add at most 40 to the 50 at the start, and the fifth needs 170 in the tank.
    with pytest.raises(dp.InfeasibleError, match=r"stage 5 has no .* at v=90 when need=200"):
        dp.solve(week(200), tolerance=1e-3, start={"v": 50})
