"""Keep the vendors' libraries from taking Ctrl-C away from Python while they solve.

The handlers of CPLEX, SCIP and Gurobi forget a Ctrl-C that comes as a program ends. Gurobi installs
its own only in the main thread, and so is never called there. Xpress lets Ctrl-C kill the process,
and with it a notebook's kernel. The user's own calls of these solvers are left as they were.
"""

from __future__ import annotations

import contextlib
import ctypes
import functools
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

_POLL_SECONDS = 0.01
_IDLE_SECONDS = 0.5  # without a call of Xpress, after which the run is taken to be over
# C++'s names for the functions that Xpress's module calls around each solve.
_XPRESS_BEGINS, _XPRESS_ENDS = "_Z16setSigIntHandlerv", "_Z18resetSigIntHandlerv"
_SCIP_CATCHES = "misc/catchctrlc"

# `signal.signal` works only in the main thread, and `signal.getsignal` misses what C code did.
_handler = functools.partial(
    ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi)),
    signal.SIGINT,
)
_install = functools.partial(
    ctypes.PYFUNCTYPE(None, ctypes.c_int, ctypes.c_void_p)(("PyOS_setsig", ctypes.pythonapi)),
    signal.SIGINT,
)
_IS_OUR_CALL = ContextVar("is_our_call", default=False)


def keeping_the_handler(family: str) -> contextlib.AbstractContextManager[None]:
    """Around one call of a solver, in the thread that makes it."""
    if family == "cplex":
        return _without_cplexs_handler()
    return _xpress.calling() if family == "xpress" else contextlib.nullcontext()


@contextlib.contextmanager
def _without_cplexs_handler() -> Iterator[None]:
    if module := sys.modules.get("cplex._internal._procedural"):
        _add_a_switch(module)
    token = _IS_OUR_CALL.set(True)
    try:
        yield
    finally:
        _IS_OUR_CALL.reset(token)


@functools.cache
def _add_a_switch(module: Any) -> None:
    """CPLEX_PY_DISABLE_SIGHANDLER does the same, but for all calls and only before the import."""
    if theirs := getattr(module, "SigIntHandler", None):
        module.SigIntHandler = lambda: contextlib.nullcontext() if _IS_OUR_CALL.get() else theirs()


class FreedScip:
    """A model that Pyomo then solves without the GIL, so that Python can handle Ctrl-C."""

    def __init__(self, model: Any) -> None:
        self._model = model

    def __getattr__(self, name: str) -> Any:
        return getattr(self._model, name)

    def optimize(self) -> None:
        catches = self._model.getParam(_SCIP_CATCHES)
        self._model.setParam(_SCIP_CATCHES, False)
        try:
            self._model.optimizeNogil()
        finally:
            self._model.setParam(_SCIP_CATCHES, catches)


class _XpressRun:
    """Xpress has no switch, but removes the handler only for the first of solves that overlap. So a
    run of calls is made to lie within one that is only announced, and the handler is put back once.

    Where its module does not export the means, the handler is put back soon after each removal.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._calls, self._last_call, self._is_open = 0, 0.0, False

    @contextlib.contextmanager
    def calling(self) -> Iterator[None]:
        with self._lock:
            if not self._is_open:
                self._open()
            self._calls += 1
        try:
            yield
        finally:
            with self._lock:
                self._calls, self._last_call = self._calls - 1, time.monotonic()

    def _open(self) -> None:
        handler, (begin, end) = _handler(), _xpress_brackets()
        begin()
        _install(handler)
        self._is_open = True
        threading.Thread(
            target=self._watch, args=(handler, end), name="pyomo_dp Ctrl-C", daemon=True
        ).start()

    def _watch(self, handler: int | None, end: Callable[[], object]) -> None:
        while True:
            time.sleep(_POLL_SECONDS)
            with self._lock:
                if self._calls and _handler() is None:  # the default action
                    _install(handler)
                if not self._calls and time.monotonic() > self._last_call + _IDLE_SECONDS:
                    handler = _handler()  # the user may have set another since
                    end()
                    _install(handler)
                    self._is_open = False
                    return


@functools.cache
def _xpress_brackets() -> tuple[Callable[[], object], Callable[[], object]]:
    try:
        library = ctypes.PyDLL(sys.modules["_xpress"].__file__)
        return library[_XPRESS_BEGINS], library[_XPRESS_ENDS]
    except (KeyError, OSError, AttributeError):
        return lambda: None, lambda: None


_xpress = _XpressRun()


def _start_afresh() -> None:
    global _xpress
    _xpress = _XpressRun()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_afresh)
