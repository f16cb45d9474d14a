"""The surroundings of one solve: workers, the clock, the progress bar and the checkpoint."""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Hashable
from types import TracebackType
from typing import TYPE_CHECKING

from ..backends.base import Tally
from ..backends.futures import Future
from ..common.errors import TimeLimitError
from ..grids import Nodes
from .checkpoint import Checkpoint
from .sweep import Extra, Operator, Sweep
from .workers import Job, Pool, Serial

if TYPE_CHECKING:
    from tqdm.auto import tqdm

PIECE_SECONDS = 0.25  # long enough to hide a hand-over, short enough for Ctrl-C
_PIECE_NUMBERS = 8_000_000  # that one piece may hold at once
_WORTH_SHARING = 0.005  # seconds of a sweep, above which every worker gets a piece


class Run:
    def __init__(
        self,
        pool: Pool | None = None,
        time_limit: float | None = None,
        checkpoint: Checkpoint | None = None,
        progress: bool | None = False,
    ) -> None:
        self.pool, self.time_limit, self.checkpoint = pool or Serial(), time_limit, checkpoint
        self.started, self.tally = time.perf_counter(), Tally()
        self._progress = progress
        self._bar: tqdm | None = None

    def __enter__(self) -> Run:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        self.pool.close(failed=error is not None)
        if self._bar is not None:
            self._bar.close()

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    def inner(self, alone: bool = False) -> Run:
        """One that counts with this one, without its checkpoint; `alone`, without all the rest."""
        run = Run() if alone else Run(self.pool, self.time_limit)
        run.started, run.tally = self.started, self.tally
        return run

    def show_progress(self, total: int | None) -> None:
        wanted = self._progress
        if wanted is None:
            wanted = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
        if wanted:
            from tqdm.auto import tqdm

            delay = 0 if self._progress else 1
            self._bar = tqdm(
                total=total, unit=" nodes", unit_scale=True, delay=delay, leave=bool(self._progress)
            )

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
        size = self._piece_size(operator, len(nodes))
        pieces = (nodes.points(start, start + size) for start in range(0, len(nodes), size))
        parts: dict[int, Sweep] = {}
        for number, part in self.pool.map(Job(operator, future, label, extra), pieces):
            parts[number] = part
            if self._bar is not None:
                self._bar.update(len(part.values))
            if len(parts) * size < len(nodes):
                self._check_clock()
        whole = Sweep.joined([parts[number] for number in sorted(parts)])
        self.tally.add(whole.tally)
        return whole

    def _piece_size(self, operator: Operator, nodes: int) -> int:
        seconds = nodes * operator.effort
        pieces = math.ceil(max(seconds / PIECE_SECONDS, nodes * operator.width / _PIECE_NUMBERS))
        if seconds > _WORTH_SHARING:
            pieces = math.ceil(pieces / self.pool.size) * self.pool.size
        return math.ceil(nodes / max(pieces, 1))

    def _check_clock(self) -> None:
        if self.time_limit is not None and self.seconds > self.time_limit:
            advice = "Pass checkpoint= to keep the finished stages for a rerun."
            if self.checkpoint:
                advice = (
                    f"The finished stages are in '{self.checkpoint.path}'; run again to resume."
                )
            raise TimeLimitError(f"The time limit of {self.time_limit:g} s has passed. {advice}")
