"""How long after its time limit, and after Ctrl-C, a solve ends."""

import contextlib
import os
import shutil
import signal
import tempfile
import threading
import time
import warnings
from collections.abc import Callable
from typing import Any

import pyomo_dp as dp
from models import dubins
from pyomo_dp.common import background

from . import hard
from .measure import Figure, Figures, apart

_AFTER, _WHILE_COMPILING, _TARGET = 1.5, 4.0, 2.0  # seconds
_JOBS = {
    "one hard MILP, in HiGHS": ("highs", 1),
    "the same on two processes": ("highs", 2),
    "the same in SCIP": ("scip", 1),
    "the same in glpk's own process": ("glpk", 1),
    "one NLP in Ipopt": ("ipopt", 1),
    "the kernel's branch and bound": ("branch_and_bound", 1),
    "the same on two threads": ("branch_and_bound", 2),
    "many LPs in HiGHS": ("many_lps", 1),
    "the walk over a million cells": ("walk", 1),
    "reading a million stages": ("many_stages", 1),
    "building a program of 300,000 rows": ("large_program", 1),
    "tolerance=": ("fine_tolerance", 1),
    "method='cuts'": ("many_dams", 1),
}
_KERNELS: dict[str, Callable[[], dict[str, Any]]] = {
    "re-solver": hard.branch_and_bound,
    "walk": hard.walk,
    "enumeration": dubins.build,
}


def _after_the_limit(arguments: dict[str, Any], limit: float = _AFTER) -> float:
    began = time.perf_counter()
    with contextlib.suppress(dp.TimeLimitError):
        solution = dp.solve(**arguments, time_limit=limit)
        assert "time limit" in " ".join(str(solution).split())
    return time.perf_counter() - began - limit


def _after_ctrl_c(arguments: dict[str, Any], after: float = _AFTER) -> float:
    signal.signal(signal.SIGINT, signal.default_int_handler)
    began = time.perf_counter()
    threading.Timer(after, os.kill, (os.getpid(), signal.SIGINT)).start()
    with contextlib.suppress(KeyboardInterrupt):
        assert dp.solve(**arguments)._solved.interrupted
    return time.perf_counter() - began - after


def delays(job: str, workers: int) -> tuple[float, float]:
    warnings.simplefilter("ignore", dp.ModelWarning)
    arguments = getattr(hard, job)() | {"workers": workers}
    return _after_the_limit(arguments), _after_ctrl_c(arguments)


def delay_while_compiling(kernel: str, by_the_limit: bool) -> float:
    warnings.simplefilter("ignore", dp.ModelWarning)
    arguments = _KERNELS[kernel]() | {"workers": 1}
    if not by_the_limit:
        return _after_ctrl_c(arguments, _WHILE_COMPILING)
    delay = _after_the_limit(arguments, _WHILE_COMPILING)
    for compiler in background._compilers.values():  # it would slow the next measurement
        compiler.process.kill()
    return delay


def routes() -> Figures:
    """Each in a process of its own, which must then exit without an error."""
    for what, (job, workers) in _JOBS.items():
        if job == "glpk" and not shutil.which("glpsol"):
            yield "skipped: glpk is not installed"
            continue
        limit, ctrl_c = apart(delays, job, workers)
        yield Figure(f"{what}: seconds after time_limit", limit, at_most=_TARGET)
        yield Figure(f"{what}: seconds after Ctrl-C", ctrl_c, at_most=_TARGET)


def compiling() -> Figures:
    for kernel in _KERNELS:
        for stop, by_the_limit in (("time_limit", True), ("Ctrl-C", False)):
            with tempfile.TemporaryDirectory() as empty:
                delay = apart(delay_while_compiling, kernel, by_the_limit, NUMBA_CACHE_DIR=empty)
            yield Figure(f"compiling the {kernel}: seconds after {stop}", delay, at_most=_TARGET)


BENCHMARKS = (routes, compiling)
