"""Worker processes: the package's own, or those of any Executor."""

from __future__ import annotations

import contextlib
import os
import tempfile
import uuid
from concurrent import futures
from pathlib import Path
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from ..common import stopping
from ..common.errors import warn
from . import remote
from .pool import PATIENCE_SECONDS, Done, Job, Piece, Task, Workers, have_ended

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# Once a worker has grown by 300 MB, as with the kernels and a large program, loky would replace it
# and warn of a leak.
_MAY_GROW = {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e15"}
_IDLE_SECONDS = 30  # for which the package's own workers stay, to serve the next solve too
# A terminal sends Ctrl-C to the workers as well, but only the parent should act on it. This is
# text so that it holds during the second that importing the package takes. So must the change
# of Pyomo's lock, a named semaphore of which Python would warn as a leak if the worker were killed.
_ON_STARTING = """
import signal, threading
signal.signal(signal.SIGINT, signal.SIG_IGN)
from pyomo.common import dependencies
dependencies.capture_output_lock = threading.Lock()
from {module} import end_with
end_with({pid})
"""


class _Parcel(NamedTuple):
    key: str
    content: bytes


def own_executor(size: int) -> Any:
    import loky

    # Unlike multiprocessing, loky never runs the user's script again, so that needs no guard.
    on_starting = _ON_STARTING.format(module=remote.__name__, pid=os.getpid())
    return loky.get_reusable_executor(
        size,
        timeout=_IDLE_SECONDS,
        env=_ONE_THREAD | _MAY_GROW,
        initializer=exec,
        initargs=(on_starting, {}),
    )


class Processes(Workers):
    """An Executor cannot address a worker. So the first pieces carry what is new, a piece for each
    worker, and a worker that still lacks something asks for it.

    Without an `executor`, the workers are the package's own.
    """

    def __init__(self, executor: futures.Executor | None, size: int) -> None:
        self.executor, self.size, self._owned = executor, size, executor is None
        self._parcels: WeakKeyDictionary[object, _Parcel] = WeakKeyDictionary()
        self._new: list[str] = []
        self._flag = _new_flag()

    def _submit(self, job: Job, piece: Piece) -> Task:
        if piece.number == 0 and not piece.missing:
            new = [part for part in remote.parts_of(job) if part not in self._parcels]
            for part in new:
                self._parcels[part] = _Parcel(uuid.uuid4().hex, remote.packed(part, job))
            self._new = [self._parcels[part].key for part in new]
        parcels = [self._parcels[part] for part in remote.parts_of(job)]
        wanted = {*piece.missing, *(self._new if piece.number < self.size else ())}
        sent = {own.key: own.content for own in parcels if own.key in wanted}
        keys = remote.Keys(*(own.key for own in parcels))
        leash = remote.Leash(stopping.seconds_left(), str(self._flag), os.getpid())
        if self.executor is None:
            self.executor = own_executor(self.size)
        return self.executor.submit(
            remote.work_with_held, keys, sent, job.label, job.extra, piece.blocks, leash
        )

    def _outcome(self, job: Job, piece: Piece, task: Task) -> Done | None:
        if isinstance(result := task.result(), list):
            piece.missing = {*piece.missing, *result}
            return None
        return result

    def _replace_workers(self, error: futures.BrokenExecutor) -> None:
        import loky

        if not self._owned:
            if not isinstance(
                self.executor, futures.ProcessPoolExecutor | loky.ProcessPoolExecutor
            ):
                super()._replace_workers(error)
            warn(
                "The executor that was given as workers= is broken, since one of its processes "
                f"died. The solve goes on with {self.size} processes of its own."
            )
        self.executor, self._owned = None, True

    def _stop(self, tasks: list[Task]) -> None:
        flag, self._flag = self._flag, _new_flag()

        def lower_after_the_last(_: Task) -> None:
            if all(task.done() for task in tasks):
                flag.unlink(missing_ok=True)

        with contextlib.suppress(OSError):  # a full disk must not hide why the work ended
            flag.touch()
        for task in tasks:
            task.add_done_callback(lower_after_the_last)
        if not self._owned:
            have_ended(tasks)
            return
        # None is cancelled, since loky fails on a cancelled task when it kills its workers.
        is_idle = False
        try:
            is_idle = not futures.wait(tasks, PATIENCE_SECONDS).not_done
        finally:
            if not is_idle:
                executor, self.executor = self.executor, None
                executor.shutdown(kill_workers=True)


def _new_flag() -> Path:
    return Path(tempfile.gettempdir(), f"pyomo_dp-stop-{uuid.uuid4().hex}")
