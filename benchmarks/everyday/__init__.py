"""Models that people bring, with default options on one core, against a few lines of NumPy."""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import pyomo_dp as dp

from ..measure import Figure, Figures, apart, node_count, peak_megabytes, timed
from .money import inventory, life_cycle, savings
from .storage import battery, gas, microgrid
from .task import Task
from .two_states import head, pendulum, regulator

# Each with the most that it may take, in hand-written programs.
TASKS: dict[str, tuple[Callable[..., Task], float]] = {
    "battery": (battery, 20),
    "battery by dp.Stages": (partial(battery, table=True), 8),
    "battery with a binary": (partial(battery, one_way=True), 35),
    "gas": (gas, 25),
    "gas in steps": (partial(gas, in_steps=True), 50),
    "inventory": (inventory, 400),
    "savings": (savings, 5),
    "life cycle": (life_cycle, 50),
    "head": (head, 20),
    "microgrid": (microgrid, 20),
    "regulator": (regulator, 100),
    "pendulum": (pendulum, 15),
}
# Sizes to start from, and with ten times the stages, and with about ten times the nodes.
GROWTH: dict[str, tuple[dict[str, Any], ...]] = {
    "battery by dp.Stages": ({}, {"hours": 87_600}, {"nodes": 1001}),
    "battery with a binary": ({"hours": 876}, {"hours": 8760}, {"hours": 876, "nodes": 1001}),
    "life cycle": ({}, {"years": 600}, {"nodes": 2000}),
    "head": ({"weeks": 13}, {"weeks": 130}, {"weeks": 13, "points": 67}),
    "regulator": ({}, {"stages": 500}, {"points": 129}),
    "pendulum": ({"stages": 50}, {"stages": 500}, {"stages": 50, "points": 319}),
}


def _solved(task: Task) -> dp.Solution:
    return dp.solve(**task.arguments, workers=1, progress=False)


def against_numpy() -> Figures:
    for name, (build, most) in TASKS.items():
        task = build()
        by_hand, wanted = timed(task.by_hand, 3)
        seconds, solution = timed(partial(_solved, task), 2)
        assert math.isclose(solution.value(task.state), wanted, rel_tol=task.tolerance), name
        what = f"{name}, {seconds:.2f} s against {by_hand:.3f} s; ratio"
        yield Figure(what, seconds / by_hand, at_most=most)


def at_one_size(name: str, size: dict[str, Any]) -> tuple[float, float, float]:
    """Seconds and megabytes for each node, and the whole process's megabytes."""
    build, _ = TASKS[name]
    _solved(battery(100) if "battery" in name or name == "life cycle" else build(2))
    task, before, started = build(**size), peak_megabytes(), time.process_time()
    nodes = node_count(_solved(task))
    seconds, peak = time.process_time() - started, peak_megabytes()
    return seconds / nodes, (peak - before) / nodes, peak


def ten_times_as_much() -> Figures:
    for name, sizes in GROWTH.items():
        first, *others = (apart(at_one_size, name, size) for size in sizes)
        yield f"{name}: {1e6 * first[0]:.2f} us a node, in a process of {first[2]:.0f} MB"
        for what, (seconds, megabytes, peak) in zip(("stages", "nodes"), others, strict=True):
            memory = f"{1e6 * megabytes:.0f} bytes a node, {peak:.0f} MB"
            what = f"ten times the {what} ({memory}): time per node, over that"
            yield Figure(what, seconds / first[0], at_most=1.5)


BENCHMARKS = against_numpy, ten_times_as_much
