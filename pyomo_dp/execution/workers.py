"""Run pieces of a sweep on threads, processes, any Executor, or a Dask cluster."""

from __future__ import annotations

import itertools
import pickle
import uuid
from abc import ABC, abstractmethod
from collections import OrderedDict
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from concurrent import futures
from numbers import Integral
from typing import Any, Generic, NamedTuple, TypeVar
from weakref import WeakKeyDictionary

from ..backends.futures import Future
from ..common.arrays import Floats
from ..common.errors import ModelError
from .sweep import Extra, Operator, Sweep

# Seconds of work in all, above which it pays to start each kind of worker.
_WORTH_THREADS, _WORTH_PROCESSES = 0.3, 8.0
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")

T = TypeVar("T")
Task = futures.Future[Sweep | list[str]]  # or Dask's likeness of one


class Job(NamedTuple):
    operator: Operator
    future: Future
    label: Hashable
    extra: Extra


def _apply(
    operator: Operator, future: Future, label: Hashable, extra: Extra, states: Floats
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
        running: dict[Task, tuple[int, Floats]] = {}
        try:
            while True:
                for number, states in itertools.islice(waiting, 2 * self.size - len(running)):
                    running[self._submit(job, number, states)] = number, states
                if not running:
                    return
                for task in self._finished(running):
                    number, states = running.pop(task)
                    result = task.result()
                    if isinstance(result, Sweep):
                        yield number, result
                    else:
                        running[self._submit(job, number, states, missing=result)] = number, states
        finally:
            for task in running:
                task.cancel()

    def _submit(self, job: Job, number: int, states: Floats, missing: Sequence[str] = ()) -> Task:
        return self.executor.submit(_apply, *job, states)

    def _finished(self, running: Iterable[Task]) -> Iterable[Task]:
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


class _Shelf(Generic[T]):
    """The last few things of one kind that this process was sent as a worker."""

    def __init__(self, room: int) -> None:
        self._room = room
        self._held: OrderedDict[str, T] = OrderedDict()

    def get(self, key: str, sent: Mapping[str, bytes]) -> T | None:
        if key in sent and key not in self._held:
            self._held[key] = pickle.loads(sent[key])
            if len(self._held) > self._room:
                self._held.popitem(last=False)
        return self._held.get(key)


_PROGRAMS: _Shelf[object] = _Shelf(room=400)
_OPERATORS: _Shelf[Operator] = _Shelf(room=400)
_FUTURES: _Shelf[Future] = _Shelf(room=4)


class _Keys(NamedTuple):
    programs: str
    operator: str
    future: str


class _Parcel(NamedTuple):
    key: str
    content: bytes


def _apply_held(
    keys: _Keys, sent: Mapping[str, bytes], label: Hashable, extra: Extra, states: Floats
) -> Sweep | list[str]:
    """Apply, or else name the parcels that this worker lacks."""
    programs, operator = _PROGRAMS.get(keys.programs, sent), _OPERATORS.get(keys.operator, sent)
    future = _FUTURES.get(keys.future, sent)
    if programs is not None and operator is not None and future is not None:
        return _apply_attached(programs, operator, future, label, extra, states)
    return [key for key, own in zip(keys, (programs, operator, future), strict=True) if own is None]


def _apply_attached(
    programs: object,
    operator: Operator,
    future: Future,
    label: Hashable,
    extra: Extra,
    states: Floats,
) -> Sweep:
    operator.attach(programs)
    return operator.apply(states, future, label, extra)


def _things(job: Job) -> tuple[object, ...]:
    """Each travels apart, and once: programs serve many operators, and those many futures."""
    return job.operator.programs, job.operator, job.future


def _packed(thing: object, job: Job) -> bytes:
    return _pickled(job.operator.without_programs() if thing is job.operator else thing)


class Processes(Threads):
    """An Executor cannot address a worker. So the first pieces carry what is new, a piece for each
    worker, and a worker that still lacks something asks for it."""

    def __init__(self, executor: futures.Executor, size: int, owned: bool = False) -> None:
        super().__init__(executor, size, owned)
        self._parcels: WeakKeyDictionary[object, _Parcel] = WeakKeyDictionary()
        self._new: list[str] = []

    def _submit(self, job: Job, number: int, states: Floats, missing: Sequence[str] = ()) -> Task:
        if number == 0 and not missing:
            new = [thing for thing in _things(job) if thing not in self._parcels]
            self._parcels.update({own: _Parcel(uuid.uuid4().hex, _packed(own, job)) for own in new})
            self._new = [self._parcels[thing].key for thing in new]
        if not missing and number < self.size:
            missing = self._new
        parcels = [self._parcels[thing] for thing in _things(job)]
        sent = {own.key: own.content for own in parcels if own.key in missing}
        keys = _Keys(*(own.key for own in parcels))
        return self.executor.submit(_apply_held, keys, sent, job.label, job.extra, states)

    def close(self, failed: bool) -> None:
        # Left running, the workers serve the next solve too, and go when they have idled.
        if self.owned and failed:
            self.executor.shutdown(kill_workers=True)


class Cluster(Threads):
    """Operators and values are results of tasks, so Dask moves each once per worker, and makes
    it again if the workers that hold it die."""

    def __init__(self, client: Any) -> None:
        super().__init__(client, max(1, sum(client.nthreads().values())))
        self._placed: WeakKeyDictionary[object, Task] = WeakKeyDictionary()

    def _submit(self, job: Job, number: int, states: Floats, missing: Sequence[str] = ()) -> Task:
        for thing in _things(job):
            if thing not in self._placed:
                content = _packed(thing, job)
                self._placed[thing] = self.executor.submit(pickle.loads, content, pure=False)
        placed = [self._placed[thing] for thing in _things(job)]
        # A label may be a tuple, which Dask would take for a task.
        return self.executor.submit(
            _apply_attached, *placed, _Label(job.label), job.extra, states, pure=False
        )

    def _finished(self, running: Iterable[Task]) -> Iterable[Task]:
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
