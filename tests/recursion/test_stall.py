"""Where the cuts stall, on reservoirs with whole-number data and so with many ties."""

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_dp as dp

START = {"volume": 6}


def reservoirs(seed):
    generator = np.random.default_rng(seed)
    dams, outcomes = range(generator.integers(2, 6)), generator.integers(2, 4)
    m = pyo.ConcreteModel()
    m.volume = dp.State(dams, bounds=(0, 10))
    m.next_volume = dp.NextState(m.volume)
    inflows = generator.integers(0, 6, (outcomes, len(dams))) - seed % 2
    m.inflow = dp.Noise(dams, outcomes=inflows, observed=True)
    m.release = pyo.Var(dams, bounds=(0, 5))
    m.spill = dp.Recourse(dams, within=pyo.NonNegativeReals)
    m.thermal = pyo.Var(within=pyo.NonNegativeReals)

    @m.Constraint(dams)
    def water(m, d):
        return m.next_volume[d] == m.volume[d] + m.inflow[d] - m.release[d] - m.spill[d]

    m.power = pyo.Constraint(expr=sum(m.release.values()) + m.thermal >= 3.5 * len(dams))
    m.cost = pyo.Objective(expr=dp.maximum(10 * m.thermal, 40 * m.thermal - 30 * len(dams)))
    return m


@pytest.mark.long
@pytest.mark.parametrize("seed", [1, 4], ids=["ties", "an optimum of zero"])
def test_it_stalls_with_an_optimal_policy(seed):
    m = reservoirs(seed)
    tree = dp.extensive(m, START, horizon=4)
    pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(tree))
    best = pytest.approx(pyo.value(tree.objective), abs=1e-4)
    solution = dp.solve(m, horizon=4, method="cuts", start=START, workers=1)
    assert solution.value(START) == best
    assert solution.simulate_value(START, runs=200, seed=1).mean == best
