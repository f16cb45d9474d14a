"""Raise a stop in a thread that does not look for it, as Python raises Ctrl-C.

Reading stages and building programs are long runs of plain Python in a hundred loops, which would
otherwise each need a check. They keep nothing that an exception could leave half done.
"""

from __future__ import annotations

import contextlib
import ctypes
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from types import FrameType

_LOOK_SECONDS = 0.05
_LOOKS_OF_GRACE = 3  # in which the thread may notice by itself
_PACKAGE = __name__.partition(".")[0] + "."
# These hold locks, files, solvers or the user's Params, and look for a stop by themselves.
_DELICATE = tuple(
    _PACKAGE + name for name in ("common", "execution", "solvers", "modelling", "kernels.notice")
)
_MERE_ARITHMETIC = ("numpy.", "scipy.", "pyomo.core.")


@dataclass(eq=False)
class _Watch:
    is_due: Callable[[], bool]
    error: type[BaseException]
    imports: int  # that were under way when it began
    is_armed: bool = True
    looks: int = 0


class _Watchdog:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.watches: dict[int, list[_Watch]] = {}  # by thread, the innermost last
        self.is_running = False

    def run(self) -> None:
        while True:
            time.sleep(_LOOK_SECONDS)
            with self.lock:
                for thread, watches in self.watches.items():
                    _look(thread, watches)
                if not self.watches:
                    self.is_running = False
                    return


_dog = _Watchdog()


@contextlib.contextmanager
def watching(is_due: Callable[[], bool], error: type[BaseException]) -> Iterator[None]:
    """Raise the error in this thread soon after it is due, at most once, and in place of any watch
    that the thread had."""
    dog, thread = _dog, threading.get_ident()
    watch = _Watch(is_due, error, _imports(sys._getframe()))
    with dog.lock:
        watches = dog.watches.setdefault(thread, [])
        watches.append(watch)
        if not dog.is_running:
            dog.is_running = True
            threading.Thread(target=dog.run, name="pyomo_dp watchdog", daemon=True).start()
    try:
        yield
    finally:
        with dog.lock:
            watches.remove(watch)
            if not watches:
                del dog.watches[thread]
            elif watches[-1].is_due():
                watches[-1].is_armed = False  # it has been at work in overtime


def stand_down() -> None:
    """This thread knows of the stop, and what it does from now on is to wind up."""
    for watch in _dog.watches.get(threading.get_ident(), ()):
        watch.is_armed = False


def _look(thread: int, watches: list[_Watch]) -> None:
    watch = watches[-1]
    if not (watch.is_armed and watch.is_due()):
        return
    watch.looks += 1
    frame = sys._current_frames().get(thread)
    if watch.looks > _LOOKS_OF_GRACE and _is_robust(frame) and _imports(frame) == watch.imports:
        ctypes.pythonapi.PyThreadState_SetAsyncExc(
            ctypes.c_ulong(thread), ctypes.py_object(watch.error)
        )
        for own in watches:
            own.is_armed = False


def _modules(frame: FrameType | None) -> Iterator[str]:
    while frame is not None:
        yield str(frame.f_globals.get("__name__"))
        frame = frame.f_back


def _is_robust(frame: FrameType | None) -> bool:
    name = next((name for name in _modules(frame) if not name.startswith(_MERE_ARITHMETIC)), "")
    return name.startswith(_PACKAGE) and not name.startswith(_DELICATE)


def _imports(frame: FrameType | None) -> int:
    """A module whose import is cut short may never load again."""
    return sum("importlib" in name for name in _modules(frame))


def _start_afresh() -> None:
    global _dog
    _dog = _Watchdog()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_afresh)
