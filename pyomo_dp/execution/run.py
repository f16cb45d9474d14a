"""The surroundings of one solve: workers, the clock, the progress bar and the checkpoint."""

from __future__ import annotations

import contextlib
import itertools
import math
import sys
from collections.abc import Hashable
from types import TracebackType
from typing import TYPE_CHECKING

import numpy as np

from ..backends.base import Tally
from ..backends.futures import Future
from ..common import stopping
from ..common.arrays import Floats
from ..common.errors import TimeLimitError
from ..common.stopwatch import working_seconds
from ..grids import Nodes
from .checkpoint import Checkpoint
from .forecast import Forecast
from .sweep import Extra, Operator, Sweep
from .workers import Job, Pool, Serial

if TYPE_CHECKING:
    from tqdm.auto import tqdm

PIECE_SECONDS = 0.25  # long enough to hide a hand-over, short enough for Ctrl-C
_PIECE_NUMBERS = 8_000_000  # that one piece may hold at once
_WORTH_SHARING = 0.005  # seconds of a sweep: above it every worker gets a piece, and below it none
# The guess at the effort can be far too low. So a solve that is guessed to take this many seconds
# gives each worker these parts of a piece first, which soon show the real pace.
_WORTH_TRYING, _FIRST_PARTS = 5.0, 1 / np.array([64, 64, 64, 16, 16, 4])


class _Late(stopping.Stopped, TimeLimitError):
    pass


class Run:
    def __init__(
        self,
        pool: Pool | None = None,
        time_limit: float | None = None,
        checkpoint: Checkpoint | None = None,
        progress: bool | None = False,
    ) -> None:
        self.pool, self.time_limit, self.checkpoint = pool or Serial(), time_limit, checkpoint
        self.started, self.tally = working_seconds(), Tally()
        self._progress = progress
        self._bar: tqdm | None = None
        self._forecast: Forecast | None = None
        self._is_untried = True
        self._listed: tuple[Nodes, Floats] | None = None

    def __enter__(self) -> Run:
        self._scope = contextlib.ExitStack()
        self._scope.enter_context(stopping.within(self.time_limit))
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        self._scope.close()
        self.pool.close(failed=error is not None)
        if self._bar is not None:
            self._bar.close()

    @property
    def seconds(self) -> float:
        return working_seconds() - self.started

    def inner(self, alone: bool = False) -> Run:
        """One that counts with this one, without its checkpoint; `alone`, without all the rest."""
        run = Run() if alone else Run(self.pool, self.time_limit)
        run.started, run.tally = self.started, self.tally
        return run

    def show_progress(self, total: int | None) -> None:
        """The work begins. `total` is how many nodes it has, if that is known."""
        self._forecast = Forecast(total or 0, self.pool.size)
        wanted = self._progress
        if wanted is None:
            wanted = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
        if wanted:
            from tqdm.auto import tqdm

            delay = 0 if self._progress else 1
            self._bar = tqdm(
                total=total, unit=" nodes", unit_scale=True, delay=delay, leave=bool(self._progress)
            )

    def expect(self, nodes: int) -> None:
        """About how many nodes are still to be solved, where the total was not known."""
        if self._forecast:
            self._forecast.nodes_left = nodes

    def say(self, text: str) -> None:
        if self._bar is not None:
            self._bar.set_description_str(text, refresh=False)

    def sweep(
        self,
        operator: Operator,
        nodes: Nodes,
        future: Future,
        label: Hashable,
        extra: Extra = Extra.NOTHING,
    ) -> Sweep:
        """The operator at every node."""
        self._check_clock()
        count = len(nodes)
        if self._forecast:
            self._forecast.nodes_left = max(self._forecast.nodes_left, count)
        if count * operator.effort <= _WORTH_SHARING and count * operator.width <= _PIECE_NUMBERS:
            whole = operator.apply(self._points(nodes), future, label, extra)
            self._finished(count, operator)
        else:
            whole = self._in_pieces(Job(operator, future, label, extra), nodes)
        self.tally.add(whole.tally)
        return whole

    def _points(self, nodes: Nodes) -> Floats:
        """Stage after stage has the same small grid."""
        if self._listed is None or self._listed[0] is not nodes:
            self._listed = nodes, nodes.points()
        return self._listed[1]

    def _in_pieces(self, job: Job, nodes: Nodes) -> Sweep:
        ends = self._piece_ends(job.operator, len(nodes))
        pieces = itertools.starmap(nodes.points, itertools.pairwise([0, *ends]))
        parts: dict[int, Sweep] = {}
        for number, part in self.pool.map(job, pieces):
            parts[number] = part
            self._finished(len(part.values), job.operator)
            if len(parts) < len(ends):
                self._check_clock()
        if len(parts) == 1:
            return parts[0]
        return Sweep.joined([parts[number] for number in sorted(parts)])

    def _piece_ends(self, operator: Operator, nodes: int) -> list[int]:
        seconds = nodes * operator.effort
        pieces = math.ceil(max(seconds / PIECE_SECONDS, nodes * operator.width / _PIECE_NUMBERS))
        size = math.ceil(nodes / (math.ceil(pieces / self.pool.size) * self.pool.size))
        ends = [0]
        if self._is_untried and self._forecast:
            self._is_untried = False
            if self._forecast.nodes_left * operator.effort > _WORTH_TRYING:
                trials = np.repeat(np.ceil(size * _FIRST_PARTS).astype(int), self.pool.size)
                ends += [end for end in trials.cumsum().tolist() if end < nodes]
        return [*ends[1:], *range(ends[-1] + size, nodes, size), nodes]

    def _finished(self, nodes: int, operator: Operator) -> None:
        if self._bar is not None:
            self._bar.update(nodes)
        if self._forecast:
            self._forecast.record(nodes, operator.route, self.time_limit)

    def _check_clock(self) -> None:
        if self.time_limit not in (None, math.inf) and stopping.is_due():
            advice = "Pass checkpoint= to keep the finished stages for a rerun."
            if self.checkpoint:
                advice = (
                    f"The finished stages are in '{self.checkpoint.path}'; run again to resume."
                )
            raise _Late(f"The time limit of {self.time_limit:g} s has passed. {advice}")
