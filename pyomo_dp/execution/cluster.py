"""The workers of a Dask cluster, which may come and go."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Hashable
from concurrent import futures
from typing import Any
from weakref import WeakKeyDictionary

from ..backends.futures import Future
from ..common import stopping
from ..common.arrays import Floats
from ..common.errors import ModelError, warn
from ..common.interruptible import interruptible
from . import remote
from .pool import Done, Job, Piece, Task, Workers, WorkersLost, deadly
from .sweep import Extra, Operator

_RECOUNT_SECONDS = 0.5
LONELY_SECONDS = 60.0  # without any worker, after which a warning says what the solve waits for
# Pieces in flight for each worker. An adaptive cluster grows only if each has 5 s of work ahead.
_MOST_BACKLOG = 40


class Cluster(Workers):
    """Operators and values are results of tasks, so Dask moves each once per worker, and makes
    it again if the workers that hold it die. It runs their pieces again by itself, too."""

    def __init__(self, client: Any) -> None:
        if client.status != "running":
            raise ModelError(f"The Dask client that was given as workers= is {client.status}.")
        self.executor = client
        self._placed: WeakKeyDictionary[object, Task] = WeakKeyDictionary()
        self._finished = 0
        self._counted_at = self._staffed_at = time.monotonic()
        self.size = max(1, sum(client.nthreads().values()))

    @property
    def _room(self) -> int:
        """It grows as the pace becomes known, so that the pieces that wait are well sized."""
        return min(2 * self.size + self._finished, _MOST_BACKLOG * self.size)

    def _submit(self, job: Job, piece: Piece) -> Task:
        self._while_waiting()
        for part in remote.parts_of(job):
            if part not in self._placed:
                content = remote.packed(part, job)
                self._placed[part] = self.executor.submit(remote.unpacked, content, pure=False)
        placed = [self._placed[part] for part in remote.parts_of(job)]
        # A label may be a tuple, which Dask would take for a task.
        rest = _Label(job.label), job.extra, piece.blocks, stopping.seconds_left()
        return self.executor.submit(_work_on_a_cluster, *placed, *rest, pure=False)

    def _outcome(self, job: Job, piece: Piece, task: Task) -> Done | None:
        from distributed import KilledWorker

        self._finished += 1
        try:
            # This waits for another run, if the worker that holds the result has just died.
            return interruptible(task.result)
        except KilledWorker as error:
            raise deadly(job, piece, f"{error.allowed_failures + 1} in all") from error
        except futures.CancelledError as error:
            raise _gone(error) from error

    def _while_waiting(self) -> None:
        if self.executor.status not in ("running", "connecting"):
            raise _gone(f"its client is {self.executor.status}")
        if (now := time.monotonic()) < self._counted_at + _RECOUNT_SECONDS:
            return
        try:
            threads = sum(interruptible(self.executor.nthreads).values())
        except (OSError, RuntimeError, futures.CancelledError) as error:
            raise _gone(error) from error
        self.size, self._counted_at = max(1, threads), time.monotonic()
        if threads:
            self._staffed_at = now
        elif now > self._staffed_at + LONELY_SECONDS:
            self._staffed_at = float("inf")
            warn(f"The Dask cluster has had no workers for {LONELY_SECONDS:g} s. The solve waits.")

    def _stop(self, tasks: list[Task]) -> None:
        # Letting go cancels them too, and needs no answer from a scheduler that may be gone.
        for task in tasks:
            with contextlib.suppress(Exception):
                task.release()  # type: ignore[attr-defined]


def _gone(why: object) -> WorkersLost:
    return WorkersLost(f"The Dask cluster is gone, or has cancelled the work ({why}).")


def _work_on_a_cluster(
    programs: object,
    operator: Operator,
    future: Future,
    label: Hashable,
    extra: Extra,
    blocks: list[Floats],
    seconds: float,
) -> Done | None:
    import distributed

    # Dask cannot end a task that runs, but marks it, also if its client is killed.
    worker = distributed.get_worker()
    task = worker.state.tasks[worker.get_current_task()]
    job = Job(operator, future, label, extra)
    return remote.work_afar(programs, job, blocks, seconds, lambda: task.state == "cancelled")


class _Label:
    def __init__(self, label: Hashable) -> None:
        self.text = repr(label)

    def __repr__(self) -> str:
        return self.text
