"""The surroundings of one solve: workers, the clock, the progress bar and the checkpoint."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Hashable, Iterator
from typing import TYPE_CHECKING

from ..backends.base import Tally
from ..backends.futures import Future
from ..common import background, ctrl_c, stopping
from ..common.arrays import Floats
from ..common.errors import SolverError, TimeLimitError
from ..common.stopwatch import working_seconds
from ..grids import Nodes
from .checkpoint import Checkpoint
from .forecast import Forecast
from .pieces import Cutter
from .pool import Job, Pool, Serial, WorkersLost
from .sweep import Extra, Operator, Sweep

if TYPE_CHECKING:
    from tqdm.auto import tqdm

_COMPILING = (
    "Kernels were still being compiled, as they are once per installation. That goes on in the "
    "background, so a later run gets further."
)


@contextlib.contextmanager
def limited(time_limit: float | None, checkpoint: object = None) -> Iterator[None]:
    """Around a whole solve: start its clock, and put what ends it early in the user's terms."""
    advice = "Allow more time, or pass checkpoint= to keep the finished work for a rerun."
    if checkpoint is not None:
        advice = f"The finished work is in '{checkpoint}'; run again to resume."
    if time_limit is None:
        background.stop_hurrying()
    try:
        with ctrl_c.never_lost(), stopping.within(time_limit):
            yield
    except stopping.Stopped:
        if time_limit is None:  # the limit is that of an outer solve
            raise
        if background.is_under_way():
            advice = f"{_COMPILING} {advice}"
        raise TimeLimitError(f"The time limit of {time_limit:g} s has passed. {advice}") from None
    except WorkersLost as error:
        raise SolverError(f"{error} {advice}") from error


class Run:
    """`time_limit` serves only the forecast. It is `limited` that keeps it."""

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
        self._listed: tuple[Nodes, Floats] | None = None
        self._cutter = Cutter()

    def __enter__(self) -> Run:
        return self

    def __exit__(self, *_: object) -> None:
        self.pool.close()
        if self._bar is not None:
            self._bar.close()

    @property
    def seconds(self) -> float:
        return working_seconds() - self.started

    def inner(self) -> Run:
        """One that counts with this one, without its checkpoint and its progress bar."""
        run = Run(self.pool, self.time_limit)
        run.started, run.tally = self.started, self.tally
        return run

    def show_progress(self, total: int | None) -> None:
        """The work begins. `total` is how many nodes it has, if that is known."""
        self._forecast = Forecast(total or 0)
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
        stopping.check()
        count = len(nodes)
        if self._forecast:
            self._forecast.nodes_left = max(self._forecast.nodes_left, count)
        if self._cutter.is_small(operator, count):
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
        operator, count, parts, start = job.operator, len(nodes), [], 0
        if self._forecast:
            in_all = self._forecast.nodes_left
            if trials := self._cutter.trial_ends(operator, count, in_all, self.pool.size):
                parts, start = self._blocks(job, nodes, [0, *trials]), trials[-1]
        ends = self._cutter.ends(operator, start, count, self.pool.size)
        return Sweep.joined(parts + self._blocks(job, nodes, [start, *ends]))

    def _blocks(self, job: Job, nodes: Nodes, ends: list[int]) -> list[Sweep]:
        """The sweeps of the pieces between these ends, in order."""
        route, parts = job.operator.route, {}
        pieces = self._cutter.pieces(route, nodes, ends, self.pool)
        with contextlib.closing(self.pool.map(job, pieces)) as results:
            for piece, done in results:
                parts[piece.number] = done.sweep
                self._cutter.time(route, done)
                self._finished(len(done.sweep.values), job.operator)
        handed_back = sum(part.tally.counts["handed back"] for part in parts.values())
        self._cutter.count(route, ends[-1] - ends[0], handed_back)
        return [parts[number] for number in sorted(parts)]

    def _finished(self, nodes: int, operator: Operator) -> None:
        if self._bar is not None:
            self._bar.update(nodes)
        if self._forecast:
            self._forecast.record(nodes, operator.route, self.pool.size, self.time_limit)
