"""What to tell the user where nothing is feasible: flatly if that is proven, and otherwise that
it may be due to the grid."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from ..backends.futures import NodeValues
from ..common.arrays import Floats
from ..common.errors import InfeasibleError, warn
from ..execution.run import Run
from ..grids import Grid, Nodes, Scatter, asked_grid
from ..recursion.backward import step
from ..recursion.edges.proof import doubtful, enclosure, loses_nothing
from ..recursion.failures import DeadEnd, InfeasibleStart, NoFeasibleNode
from ..recursion.problem import Problem
from ..recursion.reach import whole_box
from ..recursion.solved import Solved
from ..recursion.start import Start
from .causes import why_not_from
from .diagnosis import Diagnosis, Seen, diagnose, feasible_range


def grid_advice(solved: Solved) -> str:
    if isinstance(solved.tables[0].nodes, Scatter):
        return (
            "That may be due to the grid of nodes, which tolerance= refines only where its start "
            "leads. Solve again with this state as start=, or with grid= alone."
        )
    remedy = "Refine or widen the grid"
    if solved.problem.is_convex:
        remedy += ", or use tolerance= with start="
    elif solved.start is None:
        remedy += ", or pass start= so that it covers only what can be reached"
    return f"That may be due to the grid, whose nodes can miss feasible states. {remedy}."


def restriction_note(solved: Solved, t: int, states: Floats) -> str:
    """The solve checked the next grid's edges only for the states within this one."""
    if solved.has_passes or (covered := solved.covers(t, states).all(axis=1)).all():
        return ""
    _, note = step(solved.problem, t, Scatter(states[~covered]), solved.future(t), Run())
    return note


def warn_if_doubtful(solved: Solved, t: int, state: Floats, memory: int) -> None:
    """For a state whose value is infinite."""
    if _is_doubtful(solved, t, state, memory):
        label, where = solved.problem.labels[t], solved.problem.stages[t].describe_state(state)
        warn(
            f"The value of stage {label!r} at {where} is infinite, but the state is not proven "
            f"infeasible. {grid_advice(solved)}"
        )


def warn_if_any_doubtful(solved: Solved, t: int, states: Floats, values: Floats) -> bool:
    """For a table or a plot of values, (states, memories). Returns whether it warned."""
    if not doubtful(solved, t, states, values).any():
        return False
    warn(
        f"Some states have an infinite value, but are not proven infeasible. {grid_advice(solved)}"
    )
    return True


def explain(
    solved: Solved, t: int, state: Floats, memory: int, seen: Seen | None = None
) -> Diagnosis | None:
    """The diagnosis, which says so if the grid may be to blame."""
    problem, future = solved.problem, solved.future(t)
    found = diagnose(problem, t, state, memory, future, seen) if seen else None
    if found is None:
        found, seen = diagnose(problem, t, state, memory, future), None
    if found is None:
        return None
    if problem.by_cuts:
        return found  # walls shut out only what is infeasible
    if seen and np.isfinite(solved.sweep(t, state[None]).values[0, memory]):
        # The noise is beyond its support, which is all that grids from a start allow for.
        is_proven = solved.start is None and (
            loses_nothing(solved, t)
            or diagnose(problem, t, state, memory, enclosure(problem).future(t), seen) is not None
        )
        is_proven |= solved.start is None and not found.needs_future
    else:
        is_proven = not _is_doubtful(solved, t, state, memory)
    return found if is_proven else _hedged(found, solved)


def infeasible_state(
    solved: Solved, t: int, state: Floats, memory: int, seen: Seen | None = None, prefix: str = ""
) -> InfeasibleError:
    stage, label = solved.problem.stages[t], solved.problem.labels[t]
    named = dict(zip(stage.state_names, state.tolist(), strict=True))
    found = explain(solved, t, state, memory, seen) or Diagnosis(label, named)
    hint = f"That stage's {feasible_range(stage, solved.tables[t], memory)}.\n"
    if solved.problem.by_cuts:
        hint = "With more time, the cuts may keep the policy from there.\n" if prefix else ""
    return InfeasibleError(
        f"{prefix}{found}\n{hint}"
        f"Inspect solution.subproblem({named}, stage={label!r}), or give the model a shortfall "
        "variable."
    )


def _hedged(found: Diagnosis, solved: Solved) -> Diagnosis:
    return replace(found, _is_doubtful=True, remark=f"{found.remark} {grid_advice(solved)}".strip())


def _is_doubtful(solved: Solved, t: int, state: Floats, memory: int) -> bool:
    values = np.zeros((1, len(solved.tables[t].values)))
    values[0, memory] = np.inf
    return bool(doubtful(solved, t, state[None], values).any())


@contextmanager
def explaining_failures(
    problem: Problem, grids: Sequence[Grid], start: Start | None
) -> Iterator[None]:
    """Give a recursion's failures their message."""
    try:
        yield
    except NoFeasibleNode as failure:
        # The other stages' values are gone, so nothing may be assumed of them.
        unknown = np.full((len(failure.table.values), 1), np.inf)
        tables = [NodeValues(grid, unknown) for grid in grids]
        tables[failure.t] = failure.table
        if failure.t < len(problem):
            tables[problem.after(failure.t)] = failure.future
        message = _no_feasible_node(Solved(problem, tables, start=start), failure.t)
        raise InfeasibleError(message) from None
    except DeadEnd as failure:
        t, ahead = failure.t, whole_box(problem, problem.after(failure.t))
        example = _example(problem, t, grids[t], problem.operators[t].free_future(ahead))
        raise InfeasibleError(f"{_beyond_the_start(problem, t)} {example}") from None
    except InfeasibleStart as failure:
        raise InfeasibleError(why_not_from(problem, failure.cuts, failure.start)) from None


def first_stage_notes(solved: Solved) -> list[str]:
    if solved.has_passes or np.isfinite(solved.tables[0].values).any():
        return []
    parts = [
        "No node of the first stage is feasible.",
        *_grounds(solved, 0, _has_no_state(solved, 0)),
    ]
    return [" ".join(parts)]


def _no_feasible_node(solved: Solved, t: int) -> str:
    problem, start = solved.problem, solved.start
    is_proven = _has_no_state(solved, t)
    if start and not is_proven:
        asked = np.arange(len(problem.stages[0].outcomes.probabilities))[None] == start.memory
        is_proven = bool(enclosure(problem).excludes(0, start.state[None], asked).any())
    if t == len(problem):
        verdict = "The terminal term is undefined or infeasible at every node."
        return verdict if is_proven else f"{verdict} {grid_advice(solved)}"
    verdict = f"No node of stage {problem.labels[t]!r} is feasible"
    if is_proven and start:
        verdict = _beyond_the_start(problem, t)
    elif is_proven:
        verdict += ", and no other state of it is, so neither is any state before it."
    else:
        verdict += " on this grid."
    return " ".join([verdict, *_grounds(solved, t, is_proven)])


def _beyond_the_start(problem: Problem, t: int) -> str:
    if t == 0:
        return "The start is infeasible."
    return f"The start is infeasible: it reaches no feasible node of stage {problem.labels[t]!r}."


def _has_no_state(solved: Solved, t: int) -> bool:
    """Whether it is proven, of a table without a feasible node, that no state is feasible."""
    problem = solved.problem
    if solved.has_every_state(t) and (t == len(problem) or loses_nothing(solved, t)):
        return True
    return enclosure(problem).is_empty(t)


def _grounds(solved: Solved, t: int, is_proven: bool) -> list[str]:
    problem, start = solved.problem, solved.start
    nodes, memory = solved.tables[t].nodes, 0
    if start and t == 0:
        nodes, memory = Scatter(start.state[None]), start.memory
    found = diagnose(problem, t, _middle(nodes), memory, solved.future(t))
    parts = []
    if found is not None:
        parts.append(
            f"For example: {replace(found, _is_doubtful=found.needs_future and not is_proven)}"
        )
    if not is_proven:
        parts.append(grid_advice(solved))
    return parts


def _example(problem: Problem, t: int, nodes: Nodes, future: NodeValues) -> str:
    found = diagnose(problem, t, _middle(nodes), 0, future)
    return f"For example: {found}" if found else ""


def _middle(nodes: Nodes) -> Floats:
    nodes = asked_grid(nodes) or nodes
    return nodes.points(len(nodes) // 2, len(nodes) // 2 + 1)[0]
