"""Certified gaps, and endless horizons."""

import math
import warnings
from pathlib import Path

import pyomo_dp as dp
from models import brazil, reservoir, river
from pyomo_dp.driver.arguments import read_problem
from pyomo_dp.driver.nodes import read_grids
from pyomo_dp.execution.run import Run
from pyomo_dp.recursion.endless import fixed_point

from .measure import NO_DATA, Figure, Figures, brazil_folder, check_agreement, timed, timed_solve

# The least that commit 69142e5 took to certify the year to 2%, on the machine of the manual.
EARLIER_SECONDS = 108
TIME_LIMIT = 20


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
    yield from _brazilian_year(folder, 0.02, EARLIER_SECONDS / 3)


def closely_certified_brazil() -> Figures:
    if not (folder := brazil_folder()):
        yield NO_DATA
        return
    yield from _brazilian_year(folder, 0.005, 600)


def _brazilian_year(folder: Path, tolerance: float, allowed: float) -> Figures:
    """On two cores. Each row is the last with its nodes."""
    arguments = brazil.build(folder, 12, tolerance)
    seconds, solution = timed_solve(arguments, workers=2, time_limit=2 * allowed)
    for row in solution.history.drop_duplicates("nodes", keep="last").itertuples():
        yield (
            f"12 months, {row.seconds:5.1f} s: [{row.lower:,.0f}, {row.upper:,.0f}], "
            f"{row.gap:.2%}, {row.nodes} nodes"
        )
    yield Figure("gap", solution.gap or 0, at_most=tolerance)
    yield Figure("seconds", seconds, at_most=allowed)


def many_states() -> Figures:
    """No method is named, and the tolerance is out of reach."""
    for dams in (12, 30):
        arguments = river.build(dams)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", dp.ModelWarning)
            seconds, solution = timed_solve(arguments, tolerance=0.01, time_limit=TIME_LIMIT)
        lower, upper = solution.bounds(arguments["start"])
        what = f"{dams} dams, [{lower:,.0f}, {upper:,.0f}]; seconds over a limit of {TIME_LIMIT}"
        yield Figure(what, seconds - TIME_LIMIT, at_most=2)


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


BENCHMARKS = certified_brazil, closely_certified_brazil, many_states, policy_iteration
