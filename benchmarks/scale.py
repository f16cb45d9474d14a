"""Microseconds per LP, larger grids, and more cores."""

import time
from typing import Any

import numpy as np

import pyomo_dp as dp
from models import brazil, cascade, linear_convex, reservoir
from pyomo_dp.grids import tour
from pyomo_dp.numerics.matrix import MatrixForm
from pyomo_dp.numerics.scaled import Scaled, Units
from pyomo_dp.solvers import highs as highs_tools

from .measure import (
    NO_DATA,
    Figure,
    Figures,
    apart,
    brazil_folder,
    check_agreement,
    node_count,
    peak_megabytes,
    timed,
    timed_solve,
)


def raw_highspy(solution: dp.Solution, t: int, count: int) -> float:
    """Seconds per LP for the paper's full program in one warm Highs object, with the values as the
    weights' costs. It goes through neighbouring nodes, and at each through the sorted outcomes."""
    solved = solution._solved
    operator, here, after = solved.problem.operators[t], solved.tables[t], solved.future(t)
    first, outcomes = operator.cases.all[0], operator.stage.outcomes.values
    program = operator.backend(first.layout, None, after, first.tables).program
    outcomes = outcomes[tour(outcomes)]
    nodes = tour(here.nodes.points())[len(here.nodes) // 2 :][:count]
    there_and_back = [outcomes[:: 1 - 2 * (k % 2)] for k in range(count)]
    states = np.repeat(here.nodes.points()[nodes], len(outcomes), axis=0)
    form = MatrixForm(program)
    parameters = np.column_stack([states, np.vstack(there_and_back), np.ones(len(states))])
    numbers = form.numbers(operator.with_data(parameters))
    highs = highs_tools.new_highs({"presolve": "off"})
    columns, rows = np.ones(len(form.lower)), np.ones(len(form.row_lower))
    assert highs_tools.load(highs, Scaled(numbers.instance(0), Units(columns, rows, 1.0, columns)))

    *next_state, future = (program.columns[term.name] for term in program.leaves[0].point)
    highs.changeColBounds(future, 0, 0)
    span, top = after.nodes.upper, len(form.row_lower)
    for column, length in zip(next_state, span, strict=True):
        highs.addRow(0, 0, 1, np.array([column], dtype=np.int32), np.array([-1 / length]))
    highs.addRow(1, 1, 0, np.empty(0, dtype=np.int32), np.empty(0))
    ties = np.arange(top, top + len(span) + 1, dtype=np.int32)
    for point, value in zip(after.nodes.points() / span, after.values[0], strict=True):
        highs.addCol(operator.discount * value, 0, np.inf, len(ties), ties, np.append(point, 1))

    moving, shifts = numbers.within(form.shift)
    sides, changed = np.ascontiguousarray(form.row_lower[moving] - shifts), moving.astype(np.int32)
    highs.run()
    found, started = [], time.perf_counter()
    for side in sides:
        highs.changeRowsBounds(len(changed), changed, side, side)
        if highs_tools.run(highs) is not highs_tools.Status.OPTIMAL:
            highs.clearSolver()
            assert highs_tools.run(highs) is highs_tools.Status.OPTIMAL
        found.append(highs.getObjectiveValue())
    seconds = time.perf_counter() - started
    means = np.reshape(found, (count, -1)).mean(axis=1) + numbers.instance(0).offset
    check_agreement(here.values[0, nodes], means)
    return seconds / len(found)


def per_lp(arguments: dict[str, Any], stages: range, nodes: int, target: float) -> Figures:
    timed_solve(reservoir.build(1001, 10, 1))
    seconds, solution = timed_solve(arguments, workers=1)
    counts = solution._solved.tally.counts
    ours = seconds / counts.total()
    theirs = float(np.mean([raw_highspy(solution, t, nodes) for t in stages]))
    yield (
        f"{counts.total():,} LPs, {counts['handed back']} handed back: "
        f"{1e6 * ours:.2f} us each; raw highspy: {1e6 * theirs:.0f} us"
    )
    yield Figure("times as fast", theirs / ours, at_least=target)


def brazilian_lps() -> Figures:
    if folder := brazil_folder():
        yield from per_lp(brazil.on_a_grid(brazil.build(folder), 7), range(1, 12), 20, 10)
    else:
        yield NO_DATA


def reservoir_lps() -> Figures:
    yield from per_lp(reservoir.build(1001), range(52), 20, 30)


def two_states(points: int) -> tuple[int, float, float]:
    arguments = cascade.build() | {"risk": None, "workers": 1}
    timed_solve(arguments, grid=41)
    before = peak_megabytes()
    seconds, solution = timed_solve(arguments, grid=points)
    return points**2, seconds / node_count(solution), peak_megabytes() - before


def ten_times_the_nodes() -> Figures:
    small, large = apart(two_states, 161), apart(two_states, 509)
    for nodes, seconds, megabytes in (small, large):
        yield (
            f"{nodes:,} nodes: {1e6 * seconds:.1f} us per node, "
            f"{megabytes:.0f} MB more than at 41^2"
        )
    yield Figure("time per node, large over small", large[1] / small[1], at_most=1.5)
    yield Figure("memory, large over small", large[2] / small[2], at_most=10)


def second_core() -> Figures:
    arguments = linear_convex.build(161)
    (one, first), (two, second) = (timed_solve(arguments, workers=count) for count in (1, 2))
    check_agreement(first.to_frame(actions=False).value, second.to_frame(actions=False).value, 1e-7)
    yield (
        f"the 1000-action problem at 161^2: {one:.1f} s on one core, {two:.1f} s on two, "
        "with their start"
    )
    yield Figure("times as fast", one / two, at_least=1.7)


def dask_overhead() -> Figures:
    from distributed import Client

    from pyomo_dp.execution.pieces import PIECE_SECONDS

    arguments = reservoir.build(101, 2) | {"solver": "highs"}
    with Client(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as client:
        tiny = arguments | {"grid": 2}
        per_stage = (
            timed_solve(tiny, 3, workers=client)[0] - timed_solve(tiny, 3, workers=1)[0]
        ) / 52
        per_task = (
            timed(
                lambda: client.gather([client.submit(abs, k, pure=False) for k in range(1000)]), 3
            )[0]
            / 1000
        )
    yield (
        f"Dask adds {1e3 * per_stage:.0f} ms to a stage, "
        f"and takes {1e3 * per_task:.1f} ms to schedule a task"
    )
    least = per_stage + 100 * per_task
    yield (
        f"with 100 workers a stage costs about {least:.2f} s more, "
        f"so it needs {400 * least:.0f} core-seconds for 80% efficiency"
    )
    yield (
        f"at {PIECE_SECONDS} s a task, "
        f"one scheduler feeds about {PIECE_SECONDS / per_task:.0f} workers"
    )


def simulation() -> Figures:
    solving, solution = timed_solve(reservoir.build(1001), 3)
    simulating, _ = timed(lambda: solution.simulate(reservoir.START, runs=10_000, seed=0))
    yield f"the 1001-node reservoir: solved in {solving:.2f} s, 10,000 runs in {simulating:.2f} s"
    yield Figure("simulation over solve", simulating / solving, at_most=1)


BENCHMARKS = (
    brazilian_lps,
    reservoir_lps,
    ten_times_the_nodes,
    second_core,
    dask_overhead,
    simulation,
)
