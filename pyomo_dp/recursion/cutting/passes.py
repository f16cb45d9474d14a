"""Make passes until the bound stalls or the time is up, with a history and a checkpoint."""

from __future__ import annotations

import contextlib
import math

import numpy as np

from ...backends.futures import NodeValues
from ...common import stopping
from ...common.arrays import Floats
from ...execution.run import Run
from ...grids import Scatter
from ..problem import Problem
from ..solved import Pass
from ..storage import from_arrays, to_arrays
from .engine import CuttingPlanes
from .solved import SolvedByCuts

STALLED, TIME_LIMIT, INTERRUPTED = "a stall of the bound", "the time limit", "an interrupt"
# Of a time limit, this share is left for simulating the policy; or the time of so many runs.
SHARE_TO_SIMULATE, _RUNS_TO_SIMULATE = 0.1, 300
# A short limit gives up to this share, if the time of so few runs needs it.
_LARGEST_SHARE, _FEWEST_RUNS = 0.3, 16
_PATHS_PER_ENDLESS_RUN = 4  # by their lengths
# Ties are tried until so many passes in a row find no bad one. They may be exponentially many.
_QUIET_TIE_PASSES, _MOST_TIE_PASSES = 20, 120
_SHARE_TO_SAVE = 0.02  # of the time, at most, goes into the checkpoint


def cut_until_stalled(problem: Problem, run: Run, start: tuple[Floats, int]) -> SolvedByCuts:
    work = _Passes(problem, run, start)
    run.show_progress(None)
    with stopping.overtime():
        work.begin()
    try:
        ending = work.go_on()
    except (KeyboardInterrupt, stopping.Stopped) as stop:
        ending = INTERRUPTED if isinstance(stop, KeyboardInterrupt) else TIME_LIMIT
        work.finish_the_pass()
    work.save()
    return SolvedByCuts(
        problem,
        work.tables(),
        cuts=work.engine.cuts,
        history=np.array(work.history),
        interrupted=ending == INTERRUPTED,
        origin=start,
        has_tolerance=False,
        ending=ending,
    )


class _Passes:
    def __init__(self, problem: Problem, run: Run, start: tuple[Floats, int]) -> None:
        self.engine, self._run = CuttingPlanes(problem, run, start), run
        self.history: list[Pass] = []
        self._earlier_seconds = self._next_save = 0.0

    def begin(self) -> None:
        checkpoint, engine = self._run.checkpoint, self.engine
        if checkpoint and checkpoint.records:
            _, arrays = checkpoint.records[-1]
            cuts = from_arrays(arrays)[1] or []
            engine.resume(cuts, [arrays[f"states.{t}"] for t in range(len(cuts))], arrays["record"])
            self.history = list(map(Pass._make, arrays["history"].tolist()))
            self._earlier_seconds = self.history[-1].seconds
            self._run.tally.counts["resumed stages"] += len(engine.problem)
        else:
            engine.begin()
        self._note()

    def go_on(self) -> str:
        """Returns why it ended."""
        engine, left = self.engine, stopping.seconds_left()
        while not engine.has_stalled(is_timed=left < math.inf):
            if self._run.seconds >= self._next_save:
                self.save()
            with stopping.within(stopping.seconds_left() - self._seconds_to_simulate(left)):
                stopping.check()
                engine.improve()
            self._note()
        with stopping.within(stopping.seconds_left() - self._seconds_to_simulate(left)):
            self._settle_ties()
        return STALLED

    def _settle_ties(self) -> None:
        """The bound may be exact while the cuts rate a bad action as highly as the best. The passes
        then never take it, and yet a query may, since it breaks ties in another way."""
        quiet = 0
        with contextlib.suppress(stopping.Stopped):
            for _ in range(_MOST_TIE_PASSES):
                stopping.check()
                quiet = 0 if self.engine.try_ties() else quiet + 1
                if quiet == _QUIET_TIE_PASSES:
                    break
        self.finish_the_pass()

    def _seconds_to_simulate(self, limit: float) -> float:
        if not (paths := self.engine.record[-1].paths):
            return 0.0
        per_run = self.history[-1].seconds / paths
        if self.engine.problem.endless:
            per_run *= _PATHS_PER_ENDLESS_RUN
        least = min(_LARGEST_SHARE * limit, _FEWEST_RUNS * per_run)
        return max(least, min(SHARE_TO_SIMULATE * limit, _RUNS_TO_SIMULATE * per_run))

    def finish_the_pass(self) -> None:
        """Its cuts so far are true, and may have raised the bound."""
        with stopping.overtime(), stopping.within(stopping.OVERTIME):  # noqa: SIM117
            with contextlib.suppress(stopping.Stopped):
                self.engine.measure()
                self._note()

    def tables(self) -> list[NodeValues]:
        return [
            NodeValues(Scatter(self.engine.middle(t)[None]), np.full((len(own.planes), 1), np.inf))
            for t, own in enumerate(self.engine.cuts)
        ]

    def save(self) -> None:
        run, engine = self._run, self.engine
        if run.checkpoint:
            began, arrays = run.seconds, to_arrays(self.tables(), engine.cuts)
            arrays |= {f"states.{t}": engine.states(t) for t in range(len(engine.cuts))}
            arrays |= {"history": np.array(self.history), "record": np.array(engine.record)}
            run.checkpoint.replace({}, arrays)
            self._next_save = run.seconds + (run.seconds - began) / _SHARE_TO_SAVE

    def _note(self) -> None:
        bound, seconds = self.engine.bound, self._earlier_seconds + self._run.seconds
        self.history.append(Pass(seconds, bound, math.inf, math.inf, 0))
        self._run.say(f"bound {self.engine.problem.sense * bound:.8g}")
