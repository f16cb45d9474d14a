"""Feasibility cuts: few of them, found at any scale, and compiled once."""

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_dp as dp
from pyomo_dp.backends.route import Route


def tanks(count, upper=20, transition=None):
    """Each tank loses up to 3 in a stage, gains at most 1, and may not run dry. So the feasible
    states are a box. Whatever is sold earns 1."""
    m = pyo.ConcreteModel()
    m.level = dp.State(range(count), bounds=(0, upper))
    m.next_level = dp.NextState(m.level)
    m.loss = dp.Noise(outcomes=[2, 3], observed=True, transition=transition)
    m.sold = pyo.Var(range(count), bounds=(0, 20))
    m.balance = pyo.Constraint(
        range(count), rule=lambda m, k: m.next_level[k] == m.level[k] + 1 - m.loss - m.sold[k]
    )
    m.income = pyo.Objective(expr=sum(m.sold.values()), sense=pyo.maximize)
    return m


def optimum(m, start):
    tree = dp.extensive(m, start, horizon=3, discount=0.5)
    pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(tree))
    return pyo.value(tree.objective)


def by_cuts(m, start):
    return dp.solve(m, horizon=3, discount=0.5, method="cuts", start=start, workers=1)


@pytest.mark.long
def test_a_box_of_feasible_states_takes_one_wall_for_each_face():
    m, start = tanks(8), {"level": np.linspace(7, 14, 8)}
    solution = by_cuts(m, start)
    assert solution.value(start) == pytest.approx(optimum(m, start))
    assert "and 16 for feasibility" in " ".join(str(solution).split())


@pytest.mark.parametrize("upper", [1e12, 1e20])
def test_walls_are_found_within_a_formal_bound(upper):
    start = {"level": [7, 9]}
    solution, best = by_cuts(tanks(2, upper), start), optimum(tanks(2), start)
    assert solution.value(start) == pytest.approx(best)
    assert solution.simulate_value(start, runs=20, seed=0).mean == pytest.approx(best)


@pytest.mark.long
def test_stages_and_memories_do_not_rebuild_each_other_s_programs(monkeypatch):
    m, start = tanks(2, transition=[[1, 0], [0.5, 0.5]]), {"level": 9, "loss": 3}
    solution = by_cuts(m, start)
    assert solution.value(start) == pytest.approx(optimum(m, start))
    solution.simulate(start, runs=20, seed=0)
    built, build = [], Route.backend
    monkeypatch.setattr(Route, "backend", lambda *given: built.append(given) or build(*given))
    solution.simulate(start, runs=20, seed=0)
    assert not built


def test_an_endless_drain_is_traced_to_the_empty_tank():
    with pytest.raises(dp.InfeasibleError, match=r"(?s)level\[0\]=19 .*later.*level\[0\]=1 "):
        dp.solve(tanks(1), horizon=np.inf, discount=0.5, method="cuts", start={"level": 19})
