"""Ctrl-C is raised in whatever Python code runs next. After a long collection of garbage that is
often a finaliser, where Python only prints it and goes on."""

from __future__ import annotations

import _thread
import contextlib
import signal
import sys
import threading
import time
from collections.abc import Iterator

_LATER_SECONDS = 0.01  # by when the finaliser has ended


@contextlib.contextmanager
def never_lost() -> Iterator[None]:
    """Raise again any Ctrl-C that Python drops within this block."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    report = sys.unraisablehook

    def hook(dropped: sys.UnraisableHookArgs) -> None:
        if dropped.exc_type is KeyboardInterrupt:
            _thread.start_new_thread(_press_again, ())  # `threading` would take locks
        else:
            report(dropped)

    sys.unraisablehook = hook
    try:
        yield
    finally:
        sys.unraisablehook = report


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
