"""Call a solver so that Ctrl-C and a stop reach it.

Python handles a signal only between its own instructions. So the call runs in a second thread,
while the first waits, and is free to tell the solver to give up.
"""

from __future__ import annotations

import contextlib
import contextvars
import functools
import os
import queue
import subprocess
import sys
import threading
import time
import weakref
from collections.abc import Callable
from typing import Any, Generic, TypeVar

from . import stopping

T = TypeVar("T")

POLL_SECONDS = 0.05
# For a solver to give up. After that it is left to do so in the background.
PATIENCE_SECONDS = 1.0


def interruptible(call: Callable[[], T], interrupt: Callable[[], object] | None = None) -> T:
    """The result of `call`, which must release the GIL while it works.

    On Ctrl-C or a stop, `interrupt` is called until `call` ends, any process that `call` waits for
    is killed, and KeyboardInterrupt or Stopped is raised. The solver's object may then be in any
    state, or even still in use, so it must be dropped.
    """
    stopping.check()
    if getattr(_OWN, "helper", None) is None:
        _OWN.helper = _Helper()
    helper, task = _OWN.helper, _Task(call)
    try:
        helper.tasks.put(task)
        while not task.wait(POLL_SECONDS):
            stopping.check()
    except BaseException:
        _OWN.helper = None
        _end(task, helper.thread, interrupt)
        raise
    return task.result()


class _Task(Generic[T]):
    _value: T

    def __init__(self, call: Callable[[], T]) -> None:
        self._call = functools.partial(contextvars.copy_context().run, call)
        self._error: BaseException | None = None
        self._is_done, self._running = False, threading.Lock()
        self._running.acquire()

    def run(self) -> None:
        try:
            self._value = self._call()
        except BaseException as error:
            self._error = error
        self._is_done = True
        self._running.release()

    def wait(self, seconds: float) -> bool:
        return self._is_done or self._running.acquire(timeout=seconds)

    def result(self) -> T:
        if self._error is not None:
            raise self._error
        return self._value


class _Helper:
    """A thread that serves one other, and ends when that lets go of it."""

    def __init__(self) -> None:
        self.tasks: queue.SimpleQueue[_Task[Any] | None] = queue.SimpleQueue()
        self.thread = threading.Thread(
            target=_serve, args=(self.tasks,), name="pyomo_dp solver", daemon=True
        )
        self.thread.start()
        weakref.finalize(self, self.tasks.put, None).atexit = False


def _serve(tasks: queue.SimpleQueue[_Task[Any] | None]) -> None:
    while task := tasks.get():
        task.run()
        del task


def _end(
    task: _Task[Any], thread: threading.Thread, interrupt: Callable[[], object] | None
) -> None:
    given_up = time.monotonic() + PATIENCE_SECONDS
    while time.monotonic() < given_up:
        # A solver that has not begun yet may refuse, or forget.
        if interrupt is not None:
            with contextlib.suppress(Exception):
                interrupt()
        _kill_awaited_processes(thread)
        if task.wait(POLL_SECONDS):
            return


def _kill_awaited_processes(thread: threading.Thread) -> None:
    """Pyomo keeps no handle on a solver's process, but the thread that waits for it has one."""
    frame = sys._current_frames().get(thread.ident or 0)
    while frame is not None:
        if frame.f_globals is vars(subprocess):
            process = frame.f_locals.get("self")
            if isinstance(process, subprocess.Popen) and getattr(process, "pid", None):
                process.kill()
        frame = frame.f_back


def _forget_helper() -> None:
    """A forked process has none of its parent's threads."""
    _OWN.helper = None


_OWN = threading.local()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_helper)
