"""Worker threads, for routes whose work is in compiled loops."""

from __future__ import annotations

import threading
from concurrent import futures

from ..common import stopping
from ..common.arrays import Floats
from .pool import Done, Job, Piece, Task, Workers, have_ended, work


class Threads(Workers):
    def __init__(self, executor: futures.Executor, size: int, owned: bool = False) -> None:
        self.executor, self.size, self._owned = executor, size, owned
        self._cancelled = threading.Event()

    def _submit(self, job: Job, piece: Piece) -> Task:
        limit = stopping.Limit(stopping.current().deadline, self._cancelled.is_set)
        return self.executor.submit(_work_under, limit, job, piece.blocks)

    def _stop(self, tasks: list[Task]) -> None:
        self._cancelled.set()
        self._cancelled = threading.Event()
        have_ended(tasks)

    def close(self) -> None:
        if self._owned:
            self.executor.shutdown(wait=False, cancel_futures=True)


def _work_under(limit: stopping.Limit, job: Job, blocks: list[Floats]) -> Done | None:
    """None if it was stopped, since an executor may take a BaseException for its own end."""
    try:
        with stopping.under(limit):
            return work(job, blocks)
    except stopping.Stopped:
        return None
