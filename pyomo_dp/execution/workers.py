"""Run pieces of a sweep on threads, processes, any Executor, or a Dask cluster."""

from __future__ import annotations

import itertools
import pickle
import uuid
import weakref
from abc import ABC, abstractmethod
from collections import OrderedDict
from collections.abc import Hashable, Iterable, Iterator
from concurrent import futures
from numbers import Integral
from typing import Any, NamedTuple

from ..backends.futures import Future
from ..common.arrays import Floats
from ..common.errors import ModelError
from ..recursion.bellman import Bellman, Extra, Sweep

# Seconds of work in all, above which it pays to start each kind of worker.
_WORTH_THREADS, _WORTH_PROCESSES = 0.3, 8.0
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Job(NamedTuple):
    operator: Bellman
    future: Future
    label: Hashable
    extra: Extra


def _apply(
    operator: Bellman, future: Future, label: Hashable, extra: Extra, states: Floats
) -> Sweep:
    return operator.apply(states, future, label, extra)


class Pool(ABC):
    size = 1

    @abstractmethod
    def map(self, job: Job, pieces: Iterable[Floats]) -> Iterator[tuple[int, Sweep]]:
        """Each piece's number and sweep, as they finish."""

    def close(self, failed: bool) -> None:  # noqa: B027
        pass


class Serial(Pool):
    def map(self, job: Job, pieces: Iterable[Floats]) -> Iterator[tuple[int, Sweep]]:
        return ((number, _apply(*job, states)) for number, states in enumerate(pieces))


class Threads(Pool):
    def __init__(self, executor: Any, size: int, owned: bool = False) -> None:
        self.executor, self.size, self.owned = executor, size, owned

    def map(self, job: Job, pieces: Iterable[Floats]) -> Iterator[tuple[int, Sweep]]:
        waiting = enumerate(pieces)
        running: dict[Any, tuple[int, Floats]] = {}
        try:
            while True:
                for number, states in itertools.islice(waiting, 2 * self.size - len(running)):
                    running[self._submit(job, number, states)] = number, states
                if not running:
                    return
                for task in self._finished(running):
                    number, states = running.pop(task)
                    if isinstance(result := task.result(), Sweep):
                        yield number, result
                    else:
                        running[self._submit(job, number, states, result)] = number, states
        finally:
            for task in running:
                task.cancel()

    def _submit(self, job: Job, number: int, states: Floats, missing: Iterable[str] = ()) -> Any:
        return self.executor.submit(_apply, *job, states)

    def _finished(self, running: Iterable[Any]) -> Iterable[Any]:
        return futures.wait(running, return_when=futures.FIRST_COMPLETED).done

    def close(self, failed: bool) -> None:
        if self.owned:
            self.executor.shutdown(wait=not failed, cancel_futures=True)


def _pickled(thing: object) -> bytes:
    import cloudpickle

    try:
        return cloudpickle.dumps(thing)
    except Exception as error:
        raise ModelError(
            f"The solver object cannot be sent to workers ({error}). Name it, or use workers=1."
        ) from error


# What this process holds as a worker: operators, and the next values.
_HELD: tuple[OrderedDict[str, Any], ...] = OrderedDict(), OrderedDict()
_ROOM = 400, 4


def _apply_held(keys: tuple[str, str], parcels: dict[str, bytes], *rest: Any) -> Sweep | list[str]:
    """Apply, or else name the parcels that this worker lacks."""
    found: list[Any] = []
    for key, held, room in zip(keys, _HELD, _ROOM, strict=True):
        if key in parcels and key not in held:
            held[key] = pickle.loads(parcels[key])
            if len(held) > room:
                held.popitem(last=False)
        found.append(held.get(key))
    missing = [key for key, thing in zip(keys, found, strict=True) if thing is None]
    return missing or _apply(*found, *rest)


class Processes(Threads):
    """An Executor cannot address a worker. So the first pieces carry what is new, a piece for each
    worker, and a worker that still lacks something asks for it."""

    def __init__(self, executor: Any, size: int, owned: bool = False) -> None:
        super().__init__(executor, size, owned)
        self._parcels: weakref.WeakKeyDictionary[Any, tuple[str, bytes]] = (
            weakref.WeakKeyDictionary()
        )
        self._new: list[str] = []

    def map(self, job: Job, pieces: Iterable[Floats]) -> Iterator[tuple[int, Sweep]]:
        self._new = []
        for thing in job[:2]:
            if thing not in self._parcels:
                self._parcels[thing] = uuid.uuid4().hex, _pickled(thing)
                self._new.append(self._parcels[thing][0])
        return super().map(job, pieces)

    def _submit(self, job: Job, number: int, states: Floats, missing: Iterable[str] = ()) -> Any:
        parcels = dict(self._parcels[thing] for thing in job[:2])
        sent = {key: parcels[key] for key in missing or self._new * (number < self.size)}
        return self.executor.submit(_apply_held, tuple(parcels), sent, *job[2:], states)

    def close(self, failed: bool) -> None:
        # Left running, the workers serve the next solve too, and go when they have idled.
        if self.owned and failed:
            self.executor.shutdown(kill_workers=True)


class Cluster(Threads):
    """Operators and values are results of tasks, so Dask moves each once per worker, and makes
    it again if the workers that hold it die."""

    def __init__(self, client: Any) -> None:
        super().__init__(client, max(1, sum(client.nthreads().values())))
        self._placed: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()

    def _submit(self, job: Job, number: int, states: Floats, missing: Iterable[str] = ()) -> Any:
        for thing in job[:2]:
            if thing not in self._placed:
                self._placed[thing] = self.executor.submit(
                    pickle.loads, _pickled(thing), pure=False
                )
        operator, future = (self._placed[thing] for thing in job[:2])
        # A label may be a tuple, which Dask would take for a task.
        return self.executor.submit(
            _apply, operator, future, _Label(job.label), job.extra, states, pure=False
        )

    def _finished(self, running: Iterable[Any]) -> Iterable[Any]:
        import distributed

        return distributed.wait(list(running), return_when="FIRST_COMPLETED").done


class _Label:
    def __init__(self, label: Hashable) -> None:
        self.text = repr(label)

    def __repr__(self) -> str:
        return self.text


def check_workers(workers: Any) -> None:
    counted = isinstance(workers, Integral) and not isinstance(workers, bool) and int(workers) >= 1
    if not (
        workers is None
        or counted
        or isinstance(workers, futures.Executor)
        or hasattr(workers, "nthreads")
    ):
        raise ModelError(f"workers must be a count, an Executor or a Dask client, not {workers!r}.")


def open_pool(workers: Any, operators: Iterable[Bellman], seconds: float) -> Pool:
    """`seconds` is a guess at the work on one core."""
    routes = [operator.route for operator in operators]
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
    import loky

    # Unlike multiprocessing, loky never runs the user's script again, so that needs no guard.
    executor = loky.get_reusable_executor(int(workers), timeout=30, env=_ONE_THREAD)
    return Processes(executor, int(workers), owned=True)


def _cores() -> int:
    import loky

    return int(loky.cpu_count())


def _is_worker() -> bool:
    """A solve inside someone else's pool must not start a pool of its own."""
    import multiprocessing

    return multiprocessing.parent_process() is not None
