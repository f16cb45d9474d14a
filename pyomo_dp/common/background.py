"""Compile a kernel in a process of its own, which a time limit need not wait for or cut short.

Numba keeps nothing of a kernel until all of it is compiled. So the process goes on after the solve,
and after the script, until the machine code is in Numba's cache.
"""

from __future__ import annotations

import contextlib
import math
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextvars import ContextVar
from pathlib import Path
from typing import IO, Any

from . import stopping

_SCRIPT = """
import importlib, pickle, sys
module, name, signature = pickle.load(sys.stdin.buffer)
getattr(importlib.import_module(module), name).compile(signature)
"""
_LOOK_SECONDS = 0.5  # between two looks by a caller that has other means; one takes milliseconds
_LATELY_SECONDS = 2.0  # within which a stop takes effect
_MAY_WAIT = ContextVar("may_wait", default=True)


class StillCompiling(Exception):
    pass


class _Compiler(threading.Thread):
    """Sees its process out."""

    def __init__(self, process: subprocess.Popen[bytes]) -> None:
        super().__init__(name="pyomo_dp compiler", daemon=True)
        self.process = process

    def run(self) -> None:
        self.process.wait()


# Used only under Numba's lock, and so by one thread at a time.
_compilers: dict[tuple[Callable[..., Any], object], _Compiler] = {}
_last_missed = -math.inf


def is_wanted() -> bool:
    """Under a time limit, and for the queries after a solve that had to do without a kernel."""
    return stopping.current().deadline < math.inf or _last_missed > -math.inf


def stop_hurrying() -> None:
    """A solve without a time limit waits for its kernels, and so always gives the same digits."""
    global _last_missed
    _last_missed = -math.inf


def is_under_way() -> bool:
    """Whether this process has just had to do without a kernel."""
    return time.monotonic() < _last_missed + _LATELY_SECONDS


@contextlib.contextmanager
def without_waiting() -> Iterator[None]:
    """Raise StillCompiling, where a kernel would be waited for."""
    if time.monotonic() < _last_missed + _LOOK_SECONDS:
        raise StillCompiling
    token = _MAY_WAIT.set(False)
    try:
        yield
    finally:
        _MAY_WAIT.reset(token)


def is_compiling(
    kernel: Callable[..., Any], signature: object, folder: str, environment: Mapping[str, str]
) -> bool:
    """Have it compiled, unless some process is at it. False once ours has ended, or if none starts.
    `folder` is that of its cache."""
    compiler = _compilers.get((kernel, signature))
    if compiler is not None and compiler.is_alive():
        return True
    if compiler is not None and compiler.process.returncode != -signal.SIGINT:
        return False
    if not sys.executable or getattr(sys, "frozen", False):  # there is no Python to start
        return False
    try:
        with Path(folder, f"{kernel.__module__}.{kernel.__name__}.lock").open("ab") as lock:
            if _takes(lock):
                process = _started(kernel, signature, lock, environment)
                compiler = _compilers[kernel, signature] = _Compiler(process)
                compiler.start()
    except OSError:
        return False
    return True


def wait_a_little() -> None:
    global _last_missed
    _last_missed = time.monotonic()
    if not _MAY_WAIT.get():
        raise StillCompiling
    stopping.check()
    time.sleep(stopping.POLL_SECONDS)


def _takes(lock: IO[bytes]) -> bool:
    """Workers and later runs need the same kernel. Without locks, each has it compiled."""
    with contextlib.suppress(ImportError, OSError):
        import fcntl

        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
    return True


def _started(
    kernel: Callable[..., Any], signature: object, lock: IO[bytes], environment: Mapping[str, str]
) -> subprocess.Popen[bytes]:
    """The lock is its stdout, and so is held for just as long as it lives. It has none of our own
    streams, whose reader would wait for it."""
    path = {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    with tempfile.TemporaryFile() as order:
        pickle.dump((kernel.__module__, kernel.__name__, signature), order)
        order.seek(0)
        return subprocess.Popen(
            [sys.executable, "-P", "-c", _SCRIPT],
            stdin=order,
            stdout=lock,
            stderr=subprocess.DEVNULL,
            env={**os.environ, **path, **environment},
        )


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_compilers.clear)
