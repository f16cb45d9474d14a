"""`dp.solve`."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from ..algebra.digest import digest
from ..common.errors import ModelError, warn
from ..execution.checkpoint import Checkpoint
from ..execution.run import Run
from ..execution.workers import check_workers, open_pool
from ..grids import Grid
from ..recursion.backward import backward_induction
from ..recursion.bounds.refine import refine
from ..recursion.endless import fixed_point
from ..recursion.problem import Problem
from ..recursion.solved import nodes_digest
from ..solution.infeasibility import explaining_failures, first_stage_notes
from ..solution.solution import Solution
from ..solution.summary import solver_notes
from ..stage.query import read_state
from .arguments import check_positive, check_refinable, read_grids, read_problem

# Guesses, for choosing workers: nodes per stage under a tolerance, and sweeps to a fixed point.
_REFINED_NODES, _SWEEPS = 300, 8


def solve(
    stages: Any,
    *,
    horizon: float | None = None,
    grid: Any = None,
    terminal: Any = None,
    discount: float = 1,
    method: str = "auto",
    actions: Mapping[str, Any] | None = None,
    solver: Any = None,
    solver_options: Mapping[str, Any] | None = None,
    risk: Any = None,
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
        `horizon=math.inf` and a discount below 1, the blocks repeat for ever.
    grid
        Points per axis; or a dict from state to a count or to points; or a function of
        t = 0..K that returns either. Integer states have every integer unless named.
    terminal
        An expression in the last stage's NextStates, or an earlier Solution.
    discount
        The factor from one stage to the next.
    method
        "convex", "local", or "auto": convex where the model is proven linear-convex.
    actions
        For the local method, a dict from action to a count or to the values to try.
    solver, solver_options
        "highs", "piqp", "ipopt", "cyipopt", "scip", or any name or object of SolverFactory.
    risk
        A dp.CVaR, or a dict of them by stage label.
    tolerance, start
        Add nodes until the certified relative gap at the state `start` is this small. Without
        `start`, for one or two states, until it is so over the whole domain.
    workers
        A count, a concurrent.futures.Executor or a Dask client. By default all cores, if the
        work is large enough to gain.
    checkpoint, time_limit, progress
        A file to resume from; seconds; whether to show a bar (default: on a terminal or in a
        notebook).
    """
    problem = read_problem(
        stages, horizon, terminal, discount, method, actions, solver, solver_options, risk
    )
    check_positive("tolerance", tolerance)
    check_positive("time_limit", time_limit)
    check_workers(workers)
    if tolerance is None and start is not None:
        raise ModelError(
            "start= goes with tolerance=. Without it, ask the solution: solution.value(start)."
        )
    if tolerance is not None:
        check_refinable(problem, start is not None)
    origin = None if start is None else read_state(problem.stages[0], problem.previous[0], start)
    grids = read_grids(problem, 2 if grid is None and tolerance else grid)

    visits = [
        max(len(own), _REFINED_NODES * bool(tolerance)) * (_SWEEPS if problem.endless else 1)
        for own in grids
    ]
    problem = replace(problem, size=sum(visits[: len(problem)]))
    seconds = sum(
        count * operator.effort for count, operator in zip(visits, problem.operators, strict=False)
    )
    kept = (
        None
        if checkpoint is None
        else Checkpoint(checkpoint, _identity(problem, grids, tolerance, origin))
    )
    run = Run(open_pool(workers, problem.operators, seconds), time_limit, kept, progress)
    with run, explaining_failures(problem):
        if tolerance:
            solved = refine(problem, grids, run, tolerance, origin)
        elif problem.endless:
            run.show_progress(None)
            solved = fixed_point(problem, grids, run)
        else:
            solved = backward_induction(problem, grids, run)
    solved.tally, solved.seconds = run.tally, run.seconds
    solved.notes += first_stage_notes(solved) + solver_notes(solved)
    for note in solved.notes:
        warn(note)
    return Solution(solved)


def _identity(
    problem: Problem, grids: Sequence[Grid], tolerance: float | None, origin: Any
) -> dict[str, str]:
    """A rerun may ask for a finer tolerance, since the bounds so far remain true."""
    own = {
        "grid": digest([nodes_digest(grid) for grid in grids]),
        "the use of tolerance": str(tolerance is not None),
        "start": digest(origin and (origin[0].tolist(), origin[1])),
    }
    return own | problem.identity()
