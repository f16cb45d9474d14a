"""`method="cuts"`: its arguments, and the simulation that ends it."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable

import numpy as np

from ..common import stopping
from ..common.arrays import Floats
from ..common.errors import InfeasibleError, ModelError
from ..common.estimates import Estimate
from ..execution.run import Run
from ..recursion.cutting.passes import SHARE_TO_SIMULATE, cut_until_stalled
from ..recursion.cutting.solved import SolvedByCuts
from ..recursion.problem import Problem
from ..recursion.reach import states_at
from ..recursion.solved import Solved, TerminalSolution
from ..recursion.start import Start, bounds_of
from ..solution.luck import costs_less_luck, interval
from ..solution.simulation import Simulator

VISITS = 5000  # of a stage: a guess, for choosing workers
_CONFIDENCE = 0.95
# The runs take about a fifth as many programs as the passes did, within these limits.
_SHARE_OF_THE_PROGRAMS, _FEWEST_RUNS, _MOST_RUNS = 0.2, 200, 1000
_FIRST_RUNS = 8  # under a time limit; they tell the pace
_OVERTIME = 0.7  # seconds, for those first runs
_SAFE_SHARE = 0.8  # of the runs that the time left would allow at that pace
_SEED = 20_200_527  # any that the passes do not use


def check_cuts(problem: Problem, grid: object, start: object, tolerance: float | None) -> None:
    """For any method, since a terminal Solution may be by cuts."""
    terminal = problem.terminal
    earlier = terminal.solved if isinstance(terminal, TerminalSolution) else None
    if isinstance(earlier, SolvedByCuts) and (not problem.by_cuts or tolerance is not None):
        raise ModelError(
            "The values of a Solution by method='cuts' are optimistic, so it can be the terminal "
            "only of another by method='cuts', without tolerance=."
        )
    if not problem.by_cuts:
        return
    if start is None:
        raise ModelError("method='cuts' needs start=, the state from which its paths set out.")
    if grid is not None:
        raise ModelError("method='cuts' has no grid. Leave out grid=.")
    if any(problem.actions):
        raise ModelError("actions= goes with the local method; method='cuts' needs no list.")
    if problem.endless and problem.cycle_discount >= 1:
        raise ModelError(
            "method='cuts' takes horizon=math.inf only with a discount below 1. The long-run "
            "average needs grid=."
        )
    if not problem.is_convex:
        raise ModelError(
            "method='cuts' needs a linear-convex model, since only then are its cuts true; this "
            f"one is {problem.classification}. Give grid= and leave out method=."
        )
    last = bounds_of(states_at(problem, len(problem)))
    if isinstance(terminal, TerminalSolution) and not terminal.covers(last):
        raise ModelError(
            "The terminal Solution covers only what its start= can reach, and the last stage "
            "may lead further. Solve it with bounds on every State."
        )


def solve_by_cuts(
    problem: Problem,
    run: Run,
    origin: tuple[Floats, int],
    start: Start | None,
    certify: Callable[[], Solved] | None,
) -> SolvedByCuts:
    """`certify` is given with a tolerance, and `start` if some State lacks a bound."""
    if certify is None:
        solved = cut_until_stalled(problem, run, origin)
    else:
        with stopping.within((1 - SHARE_TO_SIMULATE) * stopping.seconds_left()):
            solved = SolvedByCuts.of(certify(), origin=origin, has_tolerance=True)
    solved.start = start
    if not solved.interrupted:
        _simulate(solved, run)
    return solved


def _simulate(solved: SolvedByCuts, run: Run) -> None:
    batches: list[Floats] = []
    try:
        with contextlib.suppress(stopping.Stopped), stopping.overtime(_OVERTIME):
            _add_batches(solved, run, batches)
    except KeyboardInterrupt:
        solved.interrupted = True
    except InfeasibleError:
        solved.simulated = Estimate(math.inf, math.inf, math.inf, _CONFIDENCE, 0)
        solved.notes.append(
            "The policy met an infeasible state when it was simulated. Allow more time, so that "
            "the cuts learn to avoid it, or give the model a shortfall variable."
        )
        return
    if batches:
        solved.simulated = interval(np.concatenate(batches), _CONFIDENCE)


def _add_batches(solved: SolvedByCuts, run: Run, batches: list[Floats]) -> None:
    """Each batch goes through all the stages, so it is sized to end within the time."""
    per_run = sum(len(operator.cases.all) for operator in solved.problem.operators)
    affordable = _SHARE_OF_THE_PROGRAMS * sum(run.tally.counts.values()) / per_run
    wanted = int(np.clip(affordable, _FEWEST_RUNS, _MOST_RUNS))
    simulator, generator = Simulator(solved), np.random.default_rng(_SEED)
    runs = wanted if stopping.seconds_left() == math.inf else _FIRST_RUNS
    while runs > 0:
        began, place = run.seconds, (0, *solved.origin)
        batches.append(costs_less_luck(solved, simulator, place, runs, generator, run))
        in_time = _SAFE_SHARE * runs * (stopping.seconds_left() - _OVERTIME) / (run.seconds - began)
        wanted -= runs
        runs = int(min(wanted, in_time))
