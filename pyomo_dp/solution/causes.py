"""Follow an infeasible start forward, to the stage and outcome that are the real cause."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..algebra.term import ZERO
from ..backends.futures import Cuts
from ..common.arrays import Floats
from ..recursion.bellman import Bellman, Extra
from ..recursion.operators import route_for
from ..recursion.problem import Problem
from .diagnosis import Diagnosis, diagnose

_LONGEST_TRACE = 1000  # stages of an endless problem through which a cause is followed


def why_not_from(problem: Problem, cuts: Sequence[Cuts], start: tuple[Floats, int] | None) -> str:
    verdict = "The start is infeasible" if start else "No state of the first stage is feasible"
    for t in reversed(range(len(problem))):
        if all(map(_excludes_everything, cuts[t].walls)) and not problem.endless:
            found = diagnose(problem, t, _middle(problem, t), 0, cuts[problem.after(t)])
            return (
                f"{verdict}, since no state of stage {problem.labels[t]!r} is. For example: {found}"
            )
    state, memory = start or (_middle(problem, 0), 0)
    causes = _trace(problem, cuts, state, memory)
    if not causes:
        return f"{verdict}."
    if len(causes) == 1:
        return f"{verdict}: {causes[0]}"
    return (
        f"{verdict}: {causes[0]} The cause comes later. Even with the actions that come closest "
        f"to being feasible, {causes[-1]}"
    )


def _middle(problem: Problem, t: int) -> Floats:
    return np.array([sum(state.bounds) / 2 for state in problem.stages[t].states])


def _excludes_everything(walls: Floats) -> bool:
    return bool(((walls[:, :-1] == 0).all(axis=1) & (walls[:, -1] > 0)).any())


def _trace(problem: Problem, cuts: Sequence[Cuts], state: Floats, memory: int) -> list[Diagnosis]:
    """Follow the worst outcomes, and the actions that overstep the later walls least, until a
    stage fails by itself. Only the first and the last are diagnosed, since that is slow."""

    def fails(t: int, future: Cuts) -> bool:
        sweep = problem.operators[t].apply(state[None], future, problem.labels[t])
        return bool(np.isinf(sweep.values[0, memory]))

    places, remark = [], ""
    for step in range(_LONGEST_TRACE if problem.endless else len(problem)):
        t = step % len(problem)
        after = problem.after(t)
        if not fails(t, cuts[after]):
            break
        places.append((t, state, memory, cuts[after]))
        if after == len(problem) or fails(t, cuts[after].level()):
            break
        ahead = _least_overstep(problem, t, state, memory, cuts[after])
        if ahead is None:
            break
        state, memory = ahead
        if not all(
            own.lower <= x <= own.upper
            for own, x in zip(problem.stages[after].states, state, strict=True)
        ):
            remark = f"It is outside the bounds of the States of stage {problem.labels[after]!r}."
            break
    ends = places[:1] + places[1:][-1:]
    causes = [found for place in ends if (found := diagnose(problem, *place))]
    if causes and remark:
        causes[-1] = replace(causes[-1], remark=remark)
    return causes


def _least_overstep(
    problem: Problem, t: int, state: Floats, memory: int, future: Cuts
) -> tuple[Floats, int] | None:
    """The next state and memory that lie furthest beyond the walls, under the best actions."""
    operator = problem.operators[t]
    stage = replace(operator.stage, cost=ZERO)
    careful = Bellman(stage, operator.remembered, None, 1.0, route_for(stage, "convex", None))
    level = np.zeros((1, len(state) + 1))
    overstep = Cuts(
        tuple(np.vstack([walls, level]) for walls in future.walls),
        tuple(walls[:0] for walls in future.walls),
    )
    sweep = careful.apply(state[None], overstep, problem.labels[t], Extra.PATHS)
    if np.isinf(sweep.values[0, memory]):
        return None
    leaves = np.flatnonzero(careful.leaf_chances[memory])
    states, tables = sweep.next_states[0, leaves], careful.leaf_tables[leaves].tolist()
    beyond = [overstep.at(table, y[None])[0] for table, y in zip(tables, states, strict=True)]
    worst = int(np.argmax(beyond))
    return states[worst], tables[worst]
