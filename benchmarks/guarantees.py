"""Certified gaps, and endless horizons."""

import math

from models import brazil, reservoir
from pyomo_dp.driver.arguments import read_grids, read_problem
from pyomo_dp.execution.run import Run
from pyomo_dp.recursion.endless import fixed_point

from .measure import NO_DATA, Figure, Figures, brazil_folder, check_agreement, timed, timed_solve


def certified_brazil() -> Figures:
    if not (folder := brazil_folder()):
        yield NO_DATA
        return
    seconds, solution = timed_solve(brazil.build(folder, 3, 1e-6))
    lower, upper = solution.history.iloc[-1][["lower", "upper"]]
    yield Figure(
        f"3 months, [{lower:,.1f}, {upper:,.1f}] in {seconds:.1f} s; gap",
        solution.gap or 0,
        at_most=1e-6,
    )
    seconds, solution = timed_solve(brazil.build(folder, 12, 0.02), time_limit=600)
    history = solution.history
    for gap in (0.5, 0.2, 0.1, 0.05, 0.03, 0.02):
        for row in history[history.gap <= gap].head(1).itertuples():
            yield (
                f"12 months, {row.seconds:5.1f} s: [{row.lower:,.0f}, {row.upper:,.0f}], "
                f"{row.gap:.2%}, {row.nodes} nodes"
            )
    yield Figure(f"gap after {seconds:.0f} s", solution.gap or 0, at_most=0.02)


def policy_iteration() -> Figures:
    """Both stop on the same proven bound, which already spares value iteration most sweeps."""
    # One week for ever, with just enough water: the volume then drifts slowly, as real ones do.
    week = reservoir.build(weeks=27)["stages"][26]
    problem = read_problem(week, math.inf, discount=0.99)
    grids = read_grids(problem, 1001)
    found = {}
    for name, steps in (("policy", True), ("value", False)):
        run = Run()
        found[name] = timed(lambda: fixed_point(problem, grids, run, steps), 2)  # noqa: B023
        yield f"{name} iteration: {found[name][0]:.2f} s, {run.tally.counts['sweeps'] // 2} sweeps"
    check_agreement(found["policy"][1].tables[0].values, found["value"][1].tables[0].values, 1e-3)
    yield Figure(
        "times as fast at discount 0.99", found["value"][0] / found["policy"][0], at_least=10
    )


BENCHMARKS = certified_brazil, policy_iteration
