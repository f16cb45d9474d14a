"""Say when kernels are being compiled, time that, and stop it, by listening to Numba. Under a time
limit, have another process compile them."""

import atexit
import contextlib
import multiprocessing
import signal
import sys
import threading
from typing import Any

from numba.core import config, event
from numba.core.caching import FunctionCache
from numba.core.compiler_lock import global_compiler_lock

from ..common import background, stopping
from ..common.stopwatch import COMPILING, COMPILING_HERE

NOTICE = "pyomo_dp: compiling kernels, which can take a minute; later runs reuse them.\n"
_PACKAGE = __name__.partition(".")[0] + "."


class _Announcer(event.Listener):
    """Numba compiles one function at a time, and has no such event for a load from its cache."""

    has_spoken = False

    def on_start(self, compilation: event.Event) -> None:
        if _is_ours(compilation.data["dispatcher"].py_func):
            self.speak()

    def speak(self) -> None:
        if self.has_spoken:
            return
        self.has_spoken = True
        if sys.stderr is not None and _may_speak():
            # A closed stream is no reason to fail a solve.
            with contextlib.suppress(OSError, ValueError):
                sys.stderr.write(NOTICE)
                sys.stderr.flush()

    def on_end(self, compilation: event.Event) -> None:
        pass


class _Timer(event.Listener):
    """Numba holds its lock both to compile and to load."""

    def on_start(self, locking: event.Event) -> None:
        COMPILING.start()

    def on_end(self, locking: event.Event) -> None:
        COMPILING.stop()


class _CompilerTimer(event.Listener):
    def on_start(self, compilation: event.Event) -> None:
        if _is_ours(compilation.data["dispatcher"].py_func):
            COMPILING_HERE.start()

    def on_end(self, compilation: event.Event) -> None:
        if _is_ours(compilation.data["dispatcher"].py_func):
            COMPILING_HERE.stop()


class _HeldInterrupt(event.Listener):
    """Keeps Ctrl-C back while the main thread has Numba's lock, until that is between two passes.

    It would mostly be raised in a call back from LLVM, which drops it and leaves the kernel without
    its machine code. A second Ctrl-C is not kept back.
    """

    def __init__(self) -> None:
        self._depth, self._is_held = 0, False
        self._handler: Any = None

    def on_start(self, locking: event.Event) -> None:
        if not _is_main_thread():
            return
        if not self._depth and callable(handler := signal.getsignal(signal.SIGINT)):
            self._handler = handler
            signal.signal(signal.SIGINT, self._hold)
        self._depth += 1

    def on_end(self, locking: event.Event) -> None:
        if not _is_main_thread() or not self._depth:
            return
        self._depth -= 1
        if not self._depth and signal.getsignal(signal.SIGINT) == self._hold:
            signal.signal(signal.SIGINT, self._handler)
            self.release()

    def release(self) -> None:
        if self._is_held and _is_main_thread():
            self._is_held = False
            self._handler(signal.SIGINT, None)

    def _hold(self, *_: object) -> None:
        self.release()
        self._is_held = True


class _Lookout(event.Listener):
    """Ctrl-C does not reach a worker's thread, which would go on compiling for a minute."""

    def __init__(self, interrupt: _HeldInterrupt) -> None:
        self._interrupt = interrupt

    def on_start(self, step: event.Event) -> None:
        self._interrupt.release()
        if stopping.current().is_cancelled():
            raise stopping.Stopped

    def on_end(self, step: event.Event) -> None:
        pass


def _fill_the_cache_from_afar(announcer: _Announcer, interrupt: _HeldInterrupt) -> None:
    """Numba has no event between a miss in its cache and the compiling that follows."""
    load = FunctionCache.load_overload

    def load_overload(cache: Any, signature: Any, context: Any) -> Any:
        kernel = cache._py_func
        is_for_afar = _is_ours(kernel) and background.is_wanted() and not COMPILING_HERE.is_running
        while (found := load(cache, signature, context)) is None and is_for_afar:
            environment = {"NUMBA_CACHE_DIR": config.CACHE_DIR}
            if not background.is_compiling(kernel, signature, cache.cache_path, environment):
                return load(cache, signature, context)  # it may have ended just now
            announcer.speak()
            interrupt.release()
            background.wait_a_little()
        return found

    FunctionCache.load_overload = load_overload


def _is_ours(function: Any) -> bool:
    return (function.__module__ or "").startswith(_PACKAGE)


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def _may_speak() -> bool:
    """Worker processes all compile at once, so the first speaks for the others."""
    is_worker = multiprocessing.parent_process() is not None
    return not is_worker or multiprocessing.current_process().name.endswith("-1")


def _outwait_llvm() -> None:
    """A thread that was stopped may still be in its last pass, and exiting now would crash it."""
    if COMPILING.is_running:
        signal.signal(signal.SIGINT, signal.SIG_DFL)  # so that another Ctrl-C ends the process
        with global_compiler_lock:
            pass


def listen() -> None:
    atexit.register(_outwait_llvm)
    event.register("numba:compile", announcer := _Announcer())
    event.register("numba:compile", _CompilerTimer())
    event.register("numba:compiler_lock", _Timer())
    event.register("numba:compiler_lock", interrupt := _HeldInterrupt())
    event.register("numba:run_pass", _Lookout(interrupt))
    _fill_the_cache_from_afar(announcer, interrupt)
