"""Raise a stop in a thread that does not look for it, as Python raises Ctrl-C.

Reading stages and building programs are long runs of plain Python in a hundred loops, which would
otherwise each need a check. Unlike Ctrl-C, the stop is raised only at a call in those parts of the
package, and only within the block that asked for it. So it never cuts short a library, the user's
code, an import, the writing of a file or any cleaning up.
"""

from __future__ import annotations

import contextlib
import ctypes
import dis
import inspect
import itertools
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from types import FrameType

_LOOK_SECONDS, _OVERDUE_LOOK_SECONDS = 0.05, 0.002
_LOOKS_OF_GRACE = 3  # in which the thread may notice by itself
_PACKAGE = __name__.partition(".")[0] + "."
# These hold locks, files, solvers or the user's Params, and look for a stop by themselves.
_DELICATE = tuple(
    _PACKAGE + name for name in ("common", "execution", "solvers", "modelling", "kernels")
)
# Whatever these call must run to its end, too.
_WHOLE_MODULES = ("contextlib", "importlib", "_frozen_importlib", "weakref", "numba")
_WHOLE_FUNCTIONS = ("<module>", "__enter__", "__exit__", "__del__")
# Python raises at once after these instructions. After `a / b` it would wait for the next call,
# which may be an `__exit__`.
_CALLS = {code for name, code in dis.opmap.items() if "CALL" in name or name == "RESUME"}


@dataclass(eq=False)
class _Watch:
    is_due: Callable[[], bool]
    error: type[BaseException]
    owner: FrameType  # of the `with` statement
    is_armed: bool = True
    looks: int = 0  # since it fell due

    @property
    def is_overdue(self) -> bool:
        return self.is_armed and self.looks > _LOOKS_OF_GRACE


class _Watchdog:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.watches: dict[int, list[_Watch]] = {}  # by thread, the innermost last
        self.is_running = False

    def run(self) -> None:
        is_overdue = False
        while True:
            time.sleep(_OVERDUE_LOOK_SECONDS if is_overdue else _LOOK_SECONDS)
            with self.lock:
                for thread, watches in self.watches.items():
                    _look(thread, watches)
                is_overdue = any(watches[-1].is_overdue for watches in self.watches.values())
                if not self.watches:
                    self.is_running = False
                    return

    def add(self, thread: int, watch: _Watch) -> None:
        with self.lock:
            self.watches[thread] = [*self.watches.get(thread, ()), watch]
            if not self.is_running:
                self.is_running = True
                threading.Thread(target=self.run, name="pyomo_dp watchdog", daemon=True).start()

    def remove(self, thread: int, watch: _Watch) -> None:
        with self.lock:
            if outer := [own for own in self.watches.pop(thread, ()) if own is not watch]:
                self.watches[thread] = outer
                if outer[-1].is_due():
                    outer[-1].is_armed = False  # it has been at work in overtime


_dog = _Watchdog()


@contextlib.contextmanager
def watching(is_due: Callable[[], bool], error: type[BaseException]) -> Iterator[None]:
    """Raise the error in this thread soon after it is due, at most once, and in place of any watch
    that the thread had."""
    dog, thread = _dog, threading.get_ident()
    owner = next(frame for frame in _stack(sys._getframe()) if not _is_manager(frame))
    watch = _Watch(is_due, error, owner)
    try:
        dog.add(thread, watch)
        yield
    finally:
        dog.remove(thread, watch)


def stand_down() -> None:
    """This thread knows of the stop, and what it does from now on is to wind up."""
    for watch in _dog.watches.get(threading.get_ident(), ()):
        watch.is_armed = False


def _look(thread: int, watches: list[_Watch]) -> None:
    watch = watches[-1]
    if watch.is_armed and watch.is_due():
        watch.looks += 1
    frame = sys._current_frames().get(thread) if watch.is_overdue else None
    if frame and _is_robust(frame, watch.owner) and _raise_in(frame, thread, watch):
        for own in watches:
            own.is_armed = False


def _is_robust(top: FrameType, owner: FrameType) -> bool:
    if not _module(top).startswith(_PACKAGE) or _module(top).startswith(_DELICATE):
        return False
    for frame in _stack(top):
        if frame is owner:
            return True
        if _module(frame).startswith(_WHOLE_MODULES) or frame.f_code.co_name in _WHOLE_FUNCTIONS:
            return False
    return False


def _raise_in(frame: FrameType, thread: int, watch: _Watch) -> bool:
    """Unless the thread has moved on from that frame, or noticed the stop, since it was judged."""
    code, set_error = frame.f_code.co_code, ctypes.pythonapi.PyThreadState_SetAsyncExc
    target, error = ctypes.c_ulong(thread), ctypes.py_object(watch.error)
    # Python changes threads only at a call or the end of a loop. Unpacking is neither, so no other
    # thread runs from here until the error is set.
    [tops] = itertools.islice(iter(sys._current_frames, None), 1)
    if thread in tops and tops[thread] is frame and watch.is_armed:
        return code[frame.f_lasti] in _CALLS and bool(set_error(target, error))
    return False


def _stack(frame: FrameType | None) -> Iterator[FrameType]:
    while frame is not None:
        yield frame
        frame = frame.f_back


def _module(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__"))


def _is_manager(frame: FrameType) -> bool:
    return _module(frame) == "contextlib" or bool(frame.f_code.co_flags & inspect.CO_GENERATOR)


def _start_afresh() -> None:
    global _dog
    _dog = _Watchdog()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_afresh)
