"""Choose the pool that `workers=` asks for."""

from __future__ import annotations

from collections.abc import Iterable
from concurrent import futures
from numbers import Integral
from typing import Any

from ..common.errors import ModelError
from .cluster import Cluster
from .pool import Pool, Serial
from .processes import Processes
from .sweep import Operator
from .threads import Threads

# Seconds of work in all, above which it pays to start each kind of worker.
_WORTH_THREADS, _WORTH_PROCESSES = 0.3, 8.0


def check_workers(workers: Any) -> None:
    counted = isinstance(workers, Integral) and not isinstance(workers, bool) and int(workers) >= 1
    if not (
        workers is None
        or counted
        or isinstance(workers, futures.Executor)
        or hasattr(workers, "nthreads")
    ):
        raise ModelError(f"workers must be a count, an Executor or a Dask client, not {workers!r}.")


def open_pool(workers: Any, operators: Iterable[Operator], seconds: float) -> Pool:
    """`seconds` is a guess at the work on one core."""
    routes = {operator.route for operator in operators}
    threaded = all(route.suits_threads for route in routes)
    # One solver object cannot run twice at once, and may not survive a journey.
    shared_solver = any(not isinstance(route.solver, str | None) for route in routes)
    if workers is None:
        small = seconds < (_WORTH_THREADS if threaded else _WORTH_PROCESSES)
        workers = 1 if small or shared_solver or _is_worker() else _cores()
    if hasattr(workers, "nthreads"):
        return Cluster(workers)
    if isinstance(workers, futures.Executor):
        size = getattr(workers, "_max_workers", None) or _cores()
        if not isinstance(workers, futures.ThreadPoolExecutor):
            return Processes(workers, size)
        if any(route.uses_pyomo for route in routes):
            raise ModelError(
                "Pyomo's solver interfaces are not safe in threads. Use processes as workers."
            )
        return Threads(workers, size)
    if workers == 1:
        return Serial()
    if threaded:
        return Threads(futures.ThreadPoolExecutor(workers), workers, owned=True)
    return Processes(None, int(workers))


def _cores() -> int:
    import loky

    return int(loky.cpu_count())


def _is_worker() -> bool:
    """A solve inside someone else's pool must not start a pool of its own."""
    import multiprocessing

    return multiprocessing.parent_process() is not None
