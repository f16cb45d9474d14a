"""Call a solver so that Ctrl-C and a stop reach it.

Python handles a signal only between its own instructions. So the call runs in a second thread,
while the first waits, and is free to tell the solver to give up. That costs about 30 µs.
"""

from __future__ import annotations

import atexit
import contextlib
import contextvars
import functools
import math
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

# For a solver to give up. After that it is left to do so in the background.
_PATIENCE_SECONDS = 1.0
# At the pace of the last batch. One that is 500 times as slow still ends within two seconds.
_BRIEF_SECONDS = 0.003


def interruptible(
    call: Callable[[], T], interrupt: Callable[[], object] | None = None, lane: str = ""
) -> T:
    """The result of `call`, which must release the GIL while it works.

    On Ctrl-C or a stop, `interrupt` is called until `call` ends, a stop is due within `call` too,
    any process that it waits for is killed, and KeyboardInterrupt or Stopped is raised. The
    solver's object may then be in any state, or even still in use, so it must be dropped.

    Calls of one `lane` that do not overlap all run in one thread.
    """
    stopping.check()
    helper, task = _idle_helper(lane), _Task(call)
    try:
        helper.errands.put(functools.partial(helper.serve, task))
        while not task.wait(stopping.POLL_SECONDS):
            stopping.check()
    except BaseException:
        _end(task, helper, interrupt)
        raise
    stopping.check()  # the call may have seen it first, and cut its work short
    return task.result()


class Batches:
    """For calls of one kernel, of which most are too brief to be worth a second thread. The clock
    only chooses the thread, and so changes no result."""

    def __init__(self) -> None:
        self._seconds_each = math.inf

    def run(self, count: int, call: Callable[[], T], interrupt: Callable[[], object]) -> T:
        began = time.perf_counter()
        is_brief = count * self._seconds_each < _BRIEF_SECONDS
        result = call() if is_brief else interruptible(call, interrupt)
        self._seconds_each = (time.perf_counter() - began) / max(count, 1)
        return result


class Homebound(Generic[T]):
    """A thing that must be freed by the thread that made it, as SuperLU's factors must."""

    def __init__(self, thing: T, helper: Any) -> None:
        self._box = [thing]
        self.free = functools.partial(helper.errands.put, self._box.clear)
        weakref.finalize(self, self.free).atexit = False
        _HOMEBOUND.add(self)
        _HOMES.add(helper)

    @property
    def thing(self) -> T:
        """Not to be kept for longer than this object."""
        return self._box[0]


def homebound(make: Callable[[], T]) -> Homebound[T]:
    """As `interruptible`, for such a thing."""
    return interruptible(lambda: Homebound(make(), threading.current_thread()))


_HOMEBOUND: weakref.WeakSet[Homebound[Any]] = weakref.WeakSet()
_HOMES: set[_Helper] = set()


@atexit.register
def _free_the_homebound() -> None:
    """If a thread ends while it has factors, SciPy leaves an error behind, and Python then exits
    with the status 120."""
    for own in list(_HOMEBOUND):
        own.free()
    for helper in _HOMES:
        if helper.is_alive():  # in a forked child it is not
            helper.errands.put((done := threading.Event()).set)
            done.wait(_PATIENCE_SECONDS)


class _Task(Generic[T]):
    _value: T

    def __init__(self, call: Callable[[], T]) -> None:
        self._call, self._context = call, contextvars.copy_context()
        self._error: BaseException | None = None
        self.given_up, self._is_done = threading.Event(), False
        self._running = threading.Lock()
        self._running.acquire()

    def run(self) -> None:
        try:
            self._value = self._context.run(self._until_given_up)
        except BaseException as error:
            self._error = error

    def _until_given_up(self) -> T:
        # The context keeps this limit. If that led back here, the call's arrays would stay in
        # memory until the next full garbage collection.
        stopping.adopt(stopping.Limit(stopping.current().deadline, self.given_up.is_set))
        return self._call()

    def finish(self) -> None:
        self._is_done = True
        self._running.release()

    def wait(self, seconds: float) -> bool:
        return self._is_done or self._running.acquire(timeout=seconds)

    def result(self) -> T:
        if self._error is not None:
            raise self._error
        return self._value


class _Helper(threading.Thread):
    """It is used again, since solvers keep memory and threads of their own for each thread."""

    def __init__(self, idle: list[_Helper]) -> None:
        super().__init__(name="pyomo_dp solver", daemon=True)
        self.errands: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self._idle = idle

    def run(self) -> None:
        while True:
            self.errands.get()()

    def serve(self, task: _Task[Any]) -> None:
        task.run()
        self._idle.append(self)
        task.finish()


_IDLE: dict[str, list[_Helper]] = {}


def _idle_helper(lane: str) -> _Helper:
    idle = _IDLE.setdefault(lane, [])
    with contextlib.suppress(IndexError):
        return idle.pop()
    helper = _Helper(idle)
    helper.start()
    return helper


def _end(task: _Task[Any], helper: _Helper, interrupt: Callable[[], object] | None) -> None:
    task.given_up.set()
    until = time.monotonic() + _PATIENCE_SECONDS
    while not task.wait(0):
        # A solver that has not begun yet may refuse, or forget.
        if interrupt is not None:
            with contextlib.suppress(Exception):
                interrupt()
        _kill_awaited_processes(helper, task)
        if not task.wait(stopping.POLL_SECONDS) and time.monotonic() > until:
            # A solver that outlives the interpreter can crash it.
            atexit.register(task.wait, _PATIENCE_SECONDS)
            return


def _kill_awaited_processes(helper: _Helper, task: _Task[Any]) -> None:
    """Pyomo keeps no handle on a solver's process, but the thread that waits for it has one."""
    frame, awaited = sys._current_frames().get(helper.ident or 0), set()
    while frame is not None:
        if frame.f_globals is vars(subprocess):
            awaited.add(frame.f_locals.get("self"))
        frame = frame.f_back
    if task.wait(0):  # the helper may serve another thread by now
        return
    for process in awaited:
        if isinstance(process, subprocess.Popen) and getattr(process, "pid", None):
            process.kill()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_IDLE.clear)  # a child has none of its parent's threads
