"""One query at a time, as in a user's own simulator."""

import numpy as np
from pyomo.contrib.appsi.solvers import Highs

import pyomo_dp as dp
from models import reservoir

from .convex import reservoir_model
from .measure import Figure, Figures, check_agreement, timed

_CALLS = 500


def one_policy() -> Figures:
    """The baseline is told that only Params change, which makes it nearly twice as quick."""
    solution = dp.solve(**reservoir.build(101, 50, 4), workers=1)
    rng = np.random.default_rng(0)
    volumes = rng.uniform(0, reservoir.CAPACITY, _CALLS).tolist()
    inflows = rng.choice(reservoir.inflows(50, 4)[0], _CALLS).tolist()
    m, solver = reservoir_model(101), Highs()
    m.demand = reservoir.DEMAND[0]
    m.later.store_values(dict(enumerate(solution.to_frame(1, actions=False).value)))
    for name in solver.update_config:
        solver.update_config[name] = name == "update_params"

    def by_pyomo(volume: float, inflow: float) -> float:
        m.water = volume + inflow
        return solver.solve(m).best_feasible_objective

    def by_us(volume: float, inflow: float) -> float:
        return solution.policy({"volume": volume}, noise={"inflow": inflow})["release"]

    theirs, wanted = timed(lambda: list(map(by_pyomo, volumes, inflows)), 3)
    ours, found = timed(lambda: list(map(by_us, volumes, inflows)), 3)
    # Releases tie where water is worth just as much as some fuel, so compare what they cost.
    solver.update_config.update_vars, costs = True, []
    for volume, inflow, release in zip(volumes, inflows, found, strict=True):
        m.release.bounds = release, release
        costs.append(by_pyomo(volume, inflow))
    check_agreement(costs, wanted)
    ours, theirs = 1e6 * ours / _CALLS, 1e6 * theirs / _CALLS
    yield f"policy: {ours:.0f} us; a persistent re-solve: {theirs:.0f} us"
    yield Figure("times as fast", theirs / ours, at_least=10)


BENCHMARKS = (one_policy,)
