"""The local method by enumeration."""

import itertools
import subprocess
import sys
import tempfile
import time
import warnings
from typing import Any

import highspy
import numpy as np

import pyomo_dp as dp
from models import dubins, epidemic

from .measure import (
    Figure,
    Figures,
    apart,
    check_agreement,
    node_count,
    peak_megabytes,
    timed,
    timed_solve,
)


def dubins_by_highspy(solution: dp.Solution, t: int, first: int, count: int) -> float:
    """Seconds in highspy for some nodes, each inner LP a change of costs and right-hand sides."""
    here, after = solution._solved.tables[t : t + 2]
    axes, shape = after.nodes.axes, after.nodes.shape  # type: ignore[union-attr]
    corners = np.array(list(itertools.product((0, 1), repeat=3)))
    highs = highspy.Highs()
    highs.silent()
    highs.setOptionValue("presolve", "off")
    weights = highs.addVariables(8)
    for row in (*corners.T, np.ones(8)):
        highs.addConstr((weights * row).sum() == 1)
    programs = []
    for (x, y, heading), speed, steering in itertools.product(
        here.nodes.points(first, first + count), dubins.SPEEDS, dubins.STEERING
    ):
        turned = (heading + speed * np.tan(steering) / dubins.LENGTH) % (2 * np.pi)
        point = x + speed * np.cos(heading), y + speed * np.sin(heading), turned
        position = np.array(
            [np.interp(p, axis, range(len(axis))) for p, axis in zip(point, axes, strict=True)]
        )
        cell = np.minimum(position.astype(int), np.array(shape) - 2)
        programs.append(
            (after.values[0].reshape(shape)[tuple((cell + corners).T)], position - cell)
        )
    found, columns = [], np.arange(8, dtype=np.int32)
    started = time.perf_counter()
    for costs, fractions in programs:
        highs.changeColsCost(8, columns, costs)
        highs.changeRowsBounds(3, columns[:3], fractions, fractions)
        highs.run()
        assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
        found.append(highs.getObjectiveValue())
    seconds = time.perf_counter() - started
    check_agreement(
        here.values[0, first : first + count], np.reshape(found, (count, -1)).min(axis=1)
    )
    return seconds


def first_solve() -> float:
    return timed_solve(dubins.build(1))[0] - timed_solve(dubins.build(1))[0]


def dubins_car() -> Figures:
    with tempfile.TemporaryDirectory() as empty:
        compiling, loading = (apart(first_solve, NUMBA_CACHE_DIR=empty) for _ in range(2))
    yield (
        f"compiling, once per installation: {compiling:.1f} s; loading, "
        f"once per process: {loading:.2f} s"
    )
    arguments = dubins.build()
    one_core, solution = timed_solve(arguments, 4, workers=1)
    ours, nodes = timed_solve(arguments, 3)[0], node_count(solution)
    theirs = sum(dubins_by_highspy(solution, t, 2000, 300) for t in range(20)) / (20 * 300)
    yield (
        f"51 x 51 x 41, K = 20: {ours:.2f} s, or {one_core:.2f} s on one core; highspy: "
        f"{1e6 * theirs:.0f} us per node"
    )
    yield Figure("times as fast per node", theirs * nodes / ours, at_least=400)
    yield f"on one core: {theirs * nodes / one_core:.0f} times"


def linear_time() -> Figures:
    costs = {}
    for points in (21, 41, 81, 161):
        seconds, solution = timed_solve(dubins.build(5, points, points), 3, workers=1)
        costs[points] = seconds / node_count(solution)
    yield "us per node: " + ", ".join(
        f"{1e6 * cost:.2f} at {points}^3" for points, cost in costs.items()
    )
    yield Figure(
        "greatest cost per node over that at 21^3", max(costs.values()) / costs[21], at_most=1.5
    )


def by_quantecon(points: int) -> Any:
    """In its sparse state-action form, which is its fastest and smallest here."""
    from quantecon.markov import DiscreteDP, backward_induction
    from scipy import sparse

    grid = np.linspace(0, 1, points)
    states, actions = np.divmod(np.arange(points**2), points)
    x, u, w = grid[states, None], grid[actions, None], epidemic.INFECTIVITY
    position = (x + epidemic.STEP * (w * (1 - x) * x - x * u)) * (points - 1)
    left = np.minimum(position.astype(np.int32), points - 2)
    weights = np.hstack([left + 1 - position, position - left]) / len(w)
    starts = np.arange(0, weights.size + 1, 2 * len(w), dtype=np.int32)
    matrix = sparse.csr_matrix((weights.ravel(), np.hstack([left, left + 1]).ravel(), starts))
    problem = DiscreteDP(-(x + epidemic.PRICE * u**2).ravel(), matrix, 1.0, states, actions)
    return -backward_induction(problem, epidemic.HORIZON)[0][0]


def by_enumeration(points: int) -> Any:
    return (
        dp.solve(**epidemic.build(points), actions={"treatment": points}).to_frame(0, False).value
    )


def epidemic_run(name: str) -> tuple[float, float, float, list[float]]:
    warnings.simplefilter("ignore")  # QuantEcon remarks on a discount of 1
    run = {"ours": by_enumeration, "theirs": by_quantecon}[name]
    run(11)
    before = peak_megabytes()
    seconds, values = timed(lambda: run(1001), 3)
    return seconds, before, peak_megabytes(), list(values)


def against_quantecon() -> Figures:
    rounds = [(apart(epidemic_run, "ours"), apart(epidemic_run, "theirs")) for _ in range(3)]
    ours, theirs = map(min, zip(*rounds, strict=True))
    check_agreement(ours[3], theirs[3], 1e-9)
    for name, (seconds, before, peak, _) in (("pyomo_dp", ours), ("QuantEcon", theirs)):
        yield (
            f"{name}: {seconds:.2f} s, peak {peak:.0f} MB, "
            f"of which {before:.0f} MB is there for a tiny problem"
        )
    yield Figure("times as fast at 1001 x 1001", theirs[0] / ours[0], at_least=2)
    yield Figure(
        "share of the memory that the problem takes",
        (ours[2] - ours[1]) / (theirs[2] - theirs[1]),
        at_most=0.25,
    )
    yield f"share of the whole process's memory: {ours[2] / theirs[2]:.2f}"


def start_up() -> Figures:
    def script(code: str) -> float:
        return timed(lambda: subprocess.run([sys.executable, "-c", code], check=True), 5)[0]

    bare = script("import pyomo.environ, pandas")
    yield f"importing pyomo.environ and pandas: {bare:.2f} s"
    for what, model, call in (
        ("enumeration", "epidemic", "build(21), actions={'treatment': 11}"),
        ("an LP", "reservoir", "build(21, 5, 4)"),
        ("a QP", "linear_convex", "build(21, actions=2, samples=2) | {'horizon': 1}"),
    ):
        seconds = script(
            f"import pyomo_dp as dp; from models.{model} import build; dp.solve(**{call})"
        )
        yield f"a script that solves a small model by {what}: {seconds / bare:.2g} times that"


BENCHMARKS = dubins_car, linear_time, against_quantecon, start_up
