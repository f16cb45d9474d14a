"""`dp.solve`."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..common.arrays import Floats
from ..common.errors import warn
from ..execution.checkpoint import Checkpoint
from ..execution.run import Run
from ..execution.workers import check_workers, open_pool
from ..grids import Grid
from ..modelling.risk import CVaR
from ..recursion.backward import backward_induction
from ..recursion.bounds.refine import refine
from ..recursion.endless import solve_endless
from ..recursion.failures import DeadEnd, NoFeasibleNode
from ..recursion.problem import Problem
from ..recursion.reach import is_restriction
from ..recursion.solved import Solved
from ..solution.infeasibility import explaining_failures, first_stage_notes
from ..solution.solution import Solution
from ..solution.summary import solver_notes
from ..stage.query import read_state
from .arguments import Cover, check_positive, check_refinable, read_arguments, read_grids
from .cuts import VISITS, check_cuts, solve_by_cuts
from .nodes import refinement_nodes
from .resuming import as_checkpointed, identity

# Guesses, for choosing workers: nodes per stage under a tolerance, and sweeps to a fixed point.
_REFINED_NODES, _SWEEPS = 300, 8


def solve(
    stages: Any,
    *,
    horizon: float | None = None,
    grid: Any = None,
    terminal: Any = None,
    discount: float | Sequence[float] | Mapping[Any, float] = 1,
    method: str = "auto",
    actions: Mapping[str, Any] | None = None,
    solver: Any = None,
    solver_options: Mapping[str, Any] | None = None,
    risk: CVaR | Mapping[Any, CVaR | None] | None = None,
    tolerance: float | None = None,
    start: Mapping[str, Any] | None = None,
    workers: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Solution:
    """Solve a stochastic dynamic program. The model is left as it was.

    Parameters
    ----------
    stages, horizon
        One block and a number of stages; or an indexed Block, or a list of blocks. With
        `horizon=math.inf` the blocks repeat for ever; without a discount, the long-run average
        is then optimised.
    grid
        Points per axis; or a dict from state to a count or to points; or a function of
        t = 0..K that returns either. Integer states have every integer unless named. Where some
        node is infeasible, nodes are added on the edge of the feasible states.
    terminal
        An expression in the last stage's NextStates, or an earlier Solution.
    discount
        The factor from one stage to the next; or a list of them, or a dict by stage label.
    method
        "convex", "local", or "auto": convex where the model is proven linear-convex. Or "cuts", for
        such a model with any number of states: it needs `start` and no grid, runs until
        `time_limit` or until its bound stalls, and gives values from the optimistic side.
    actions
        For the local method, a dict from action to a count or to the values to try.
    solver, solver_options
        "highs", "piqp", "ipopt", "cyipopt", "scip", or any name or object of SolverFactory.
    risk
        A dp.CVaR, or a dict of them by stage label.
    tolerance, start
        Add nodes until the certified relative gap at the state `start` is this small. Without
        `start`, for one or two states, until it is so over the whole domain. With `start` alone,
        each stage's grid covers only what can be reached from it, and a State may lack a bound.
    workers
        A count, a concurrent.futures.Executor or a Dask client. By default all cores, if the
        work is large enough to gain.
    checkpoint, time_limit, progress
        A file to resume from; seconds; whether to show a bar (default: on a terminal or in a
        notebook).
    """
    check_positive("tolerance", tolerance)
    check_positive("time_limit", time_limit)
    check_workers(workers)
    problem, cover = read_arguments(
        stages, horizon, terminal, discount, method, actions, solver, solver_options, risk,
        tolerance, start,
    )  # fmt: skip
    check_cuts(problem, grid, start, tolerance)
    if tolerance is not None:
        check_refinable(problem, start is not None)
    if grid is None and tolerance:
        grid = 2

    def origin_of(own: Problem) -> tuple[Floats, int] | None:
        if cover:
            return cover.start.state, cover.start.memory
        return None if start is None else read_state(own.stages[0], own.previous[0], start)

    def grids_of(own: Problem) -> list[Grid]:
        if own.by_cuts:
            return read_grids(own, grid) if tolerance else []
        return read_grids(own, grid, cover)

    def identity_of(own: Problem) -> dict[str, str]:
        return identity(own, grids_of(own), tolerance, origin_of(own))

    if checkpoint is not None:
        problem = as_checkpointed(problem, checkpoint, identity_of)
    origin, grids = origin_of(problem), grids_of(problem)

    least = _REFINED_NODES if tolerance else 0
    sweeps = _SWEEPS if problem.endless else 1
    visits = [max(len(own), least) * sweeps for own in grids[: len(problem)]]
    visits = visits or [VISITS] * len(problem)
    problem = replace(problem, size=sum(visits))
    seconds = sum(
        count * operator.effort for count, operator in zip(visits, problem.operators, strict=True)
    )
    kept = None
    if checkpoint is not None:
        kept = Checkpoint(checkpoint, identity(problem, grids, tolerance, origin))
    run = Run(open_pool(workers, problem.operators, seconds), time_limit, kept, progress)

    def certify() -> Solved:
        assert tolerance
        return refine(problem, refinement_nodes(problem, grids, run), run, tolerance, origin)

    reach = cover.start if cover else None
    with run, explaining_failures(problem, grids, reach):
        if problem.by_cuts and origin:
            solved: Solved = solve_by_cuts(
                problem, run, origin, reach, certify if tolerance else None
            )
        elif tolerance:
            solved = certify()
        elif cover:
            solved = _from_start(problem, grids, cover, run)
        else:
            solved = _on_grids(problem, grids, run)
    solved.tally, solved.seconds = run.tally, run.seconds
    solved.notes += first_stage_notes(solved) + solver_notes(solved)
    for note in solved.notes:
        warn(note)
    return Solution(solved)


def _on_grids(problem: Problem, grids: Sequence[Grid], run: Run) -> Solved:
    if not problem.endless:
        return backward_induction(problem, grids, run)
    run.show_progress(None)
    return solve_endless(problem, grids, run)


def _from_start(problem: Problem, grids: Sequence[Grid], cover: Cover, run: Run) -> Solved:
    if cover.reach.dead_end is not None:
        raise DeadEnd(cover.reach.dead_end)
    solved = _on_grids(problem, grids, run)
    # Notes on narrow grids rest on intervals alone, and these grids are known to be wide enough.
    solved.notes = [note for note in solved.notes if not is_restriction(note)]
    solved.start = cover.start
    if np.isinf(solved.sweep(0, cover.start.state[None]).values[0, cover.start.memory]):
        raise NoFeasibleNode(0, solved.tables[0], solved.future(0))
    return solved
