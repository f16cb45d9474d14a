"""Ctrl-C is raised in whatever Python code runs next. After a long collection of garbage that is
often a finaliser, where Python only prints it and goes on. What that had half freed may then crash
the process, as a model of CPLEX does."""

from __future__ import annotations

import _thread
import contextlib
import itertools
import signal
import sys
import threading
import time
from collections.abc import Iterator
from traceback import walk_stack
from types import FrameType

_LATER_SECONDS = 0.01  # by when the finaliser has ended
_MOST_DELAYS = 100  # so that one which hangs can be interrupted too


@contextlib.contextmanager
def never_lost() -> Iterator[None]:
    """Within this block, keep Ctrl-C out of `__del__`, and raise again any that Python drops."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    report, handler = sys.unraisablehook, signal.getsignal(signal.SIGINT)
    delays = itertools.count()

    def outside_finalisers(number: int, frame: FrameType | None) -> None:
        names = (own.f_code.co_name for own, _ in walk_stack(frame or sys._getframe()))
        if "__del__" in names and next(delays) < _MOST_DELAYS:
            _thread.start_new_thread(_press_again, ())
        elif callable(handler):
            handler(number, frame)

    def hook(dropped: sys.UnraisableHookArgs) -> None:
        if dropped.exc_type is KeyboardInterrupt:
            _thread.start_new_thread(_press_again, ())  # `threading` would take locks
        else:
            report(dropped)

    try:
        sys.unraisablehook = hook
        if callable(handler):
            signal.signal(signal.SIGINT, outside_finalisers)
        yield
    finally:
        sys.unraisablehook = report
        if signal.getsignal(signal.SIGINT) is outside_finalisers:
            signal.signal(signal.SIGINT, handler)


@contextlib.contextmanager
def held_back() -> Iterator[None]:
    """Act on Ctrl-C only after this brief block, which would not survive being cut short."""
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    pressed: list[int] = []
    signal.signal(signal.SIGINT, lambda number, _: pressed.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if pressed:
            handler(signal.SIGINT, None)


def _press_again() -> None:
    time.sleep(_LATER_SECONDS)
    _thread.interrupt_main()
