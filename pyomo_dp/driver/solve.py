"""`dp.solve`."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Mapping, Sequence
from typing import Any

from ..common import stopping
from ..common.errors import warn
from ..execution.checkpoint import Checkpoint
from ..execution.run import Run, limited
from ..execution.workers import check_workers, open_pool
from ..modelling.risk import CVaR
from ..solution.infeasibility import first_stage_notes
from ..solution.solution import Solution
from ..solution.summary import solver_notes
from .arguments import check_positive, read_arguments
from .plan import Plan
from .resuming import as_checkpointed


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

    def plan_of(given: Any) -> Plan:
        problem, cover = read_arguments(
            given,
            horizon,
            terminal,
            discount,
            method,
            actions,
            solver,
            solver_options,
            risk,
            tolerance,
            start,
        )
        return Plan(problem, cover, grid, tolerance, start)

    # These return what they have when the time is up, so their set-up may run a little over.
    ends_normally = tolerance is not None or method == "cuts"
    with limited(time_limit, checkpoint):
        with stopping.overtime() if ends_normally else contextlib.nullcontext():
            if checkpoint is None:
                plan, identity = plan_of(stages), dict[str, str]()
            else:
                plan, identity = as_checkpointed(
                    plan_of, stages, horizon, solver, solver_options, checkpoint
                )
            seconds = plan.seconds  # this finds any fault before a file is written
            kept = None if checkpoint is None else Checkpoint(checkpoint, identity)
            pool = open_pool(workers, plan.sized.operators, seconds)
        with Run(pool, time_limit, kept, progress) as run:
            solved = plan.carry_out(run)
    solved.tally, solved.seconds = run.tally, run.seconds
    solved.notes += first_stage_notes(solved) + solver_notes(solved)
    for note in solved.notes:
        warn(note)
    return Solution(solved)
