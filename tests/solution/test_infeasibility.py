"""What is said when nothing is feasible."""

import math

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


def test_integrality_is_named_and_the_grid_is_not():
    m = tank(pyo.ConcreteModel(), [7.4, 8.6], within=pyo.Integers)
    with pytest.raises(dp.InfeasibleError, match="integrality of buy, next_v") as caught:
        dp.solve(m, horizon=2)
    assert "grid" not in str(caught.value)


def test_integrality_is_not_blamed_for_what_fractions_cannot_do():
    m = tank(pyo.ConcreteModel(), [50], within=pyo.Integers)
    assert "integrality" not in str(dp.solve(m, horizon=1).diagnose({"v": 0}))


def slanted(floor=4.3, ceiling=None):
    """Under the local method, no tick can follow an edge across two continuous states."""
    m = pyo.ConcreteModel()
    m.x = dp.State([0, 1], bounds=(0, 4))
    m.y = dp.NextState(m.x)
    m.u = pyo.Var(within=pyo.Binary)
    m.move = pyo.Constraint([0, 1], rule=lambda m, i: m.y[i] == m.x[i] - 0.01 * m.u)
    m.band = pyo.Constraint(expr=(floor, m.x[0] + m.x[1], ceiling))
    return m


def test_an_infinite_value_that_may_be_the_grids_says_so():
    solution, lost = dp.solve(slanted(), horizon=2, grid=5), {"x": [2.2, 2.2]}
    with pytest.warns(dp.ModelWarning, match="not proven infeasible.*grid.*start="):
        assert solution.value(lost) == math.inf
    with pytest.raises(dp.InfeasibleError, match="due to the grid") as caught:
        solution.policy(lost)
    assert "no feasible action" not in str(caught.value)
    assert "due to the grid" in str(solution.diagnose(lost))
    assert dp.solve(slanted(), horizon=2, grid=5, start=lost).value(lost) == 0


def test_a_proven_one_is_flat():
    solution, state = dp.solve(slanted(), horizon=2, grid=5), {"x": [2.1, 2.1]}
    assert solution.value(state) == math.inf
    with pytest.raises(dp.InfeasibleError, match="no feasible action") as caught:
        solution.policy(state)
    assert "grid" not in str(caught.value)


def test_a_stage_whose_feasible_states_miss_every_node_blames_the_grid():
    with pytest.raises(dp.InfeasibleError, match=r"on this grid.*due to the grid"):
        dp.solve(slanted(4.3, 4.4), horizon=2, grid=5)
    with pytest.raises(dp.InfeasibleError, match="no other state of it is"):
        dp.solve(slanted(8.5), horizon=2, grid=5)
