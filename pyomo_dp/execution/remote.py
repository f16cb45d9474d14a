"""What a worker in another process gets, and what it does with that."""

from __future__ import annotations

import contextlib
import multiprocessing
import os
import pickle
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping
from typing import Any, Generic, NamedTuple, TypeVar

from ..backends.futures import Future
from ..common import stopping
from ..common.arrays import Floats
from ..common.errors import ModelError
from ..common.stopwatch import allowed_seconds
from .pool import Done, Job, work
from .sweep import Extra, Operator

T = TypeVar("T")

# Pyomo's solver interfaces swap the process's stdout, and share one stack of temporary files.
_PYOMO = threading.Lock()
_UNPACKING = threading.Lock()
_ORPHANED = threading.Event()
_LAST_SECONDS = 0.5  # for an orphan to end any solver process of its own


def parts_of(job: Job) -> tuple[object, ...]:
    """Each travels apart, and once: programs serve many operators, and those many futures."""
    return job.operator.programs, job.operator, job.future


def packed(part: object, job: Job) -> bytes:
    import cloudpickle

    try:
        return cloudpickle.dumps(job.operator.without_programs() if part is job.operator else part)
    except Exception as error:
        raise ModelError(
            f"The solver object cannot be sent to workers ({error}). Name it, or use workers=1."
        ) from error


def unpacked(content: bytes) -> Any:
    """One at a time, since threads that import the same modules at once can deadlock."""
    with _UNPACKING:
        return pickle.loads(content)


def work_afar(
    programs: object,
    job: Job,
    blocks: list[Floats],
    seconds: float,
    is_cancelled: Callable[[], bool],
) -> Done | None:
    """None if it was stopped."""
    job.operator.attach(programs)
    alone = stopping.holding(_PYOMO) if job.operator.route.uses_pyomo else contextlib.nullcontext()
    try:
        with stopping.under(stopping.Limit(allowed_seconds() + seconds, is_cancelled)), alone:
            return work(job, blocks)
    except stopping.Stopped:
        return None


class _Shelf(Generic[T]):
    """The last few parts of one kind that this process was sent as a worker."""

    def __init__(self, room: int) -> None:
        self._room = room
        self._held: OrderedDict[str, T] = OrderedDict()

    def get(self, key: str, sent: Mapping[str, bytes]) -> T | None:
        if key in sent and key not in self._held:
            self._held[key] = unpacked(sent[key])
            if len(self._held) > self._room:
                self._held.popitem(last=False)
        return self._held.get(key)


_PROGRAMS: _Shelf[object] = _Shelf(room=400)
_OPERATORS: _Shelf[Operator] = _Shelf(room=400)
_FUTURES: _Shelf[Future] = _Shelf(room=4)


class Keys(NamedTuple):
    programs: str
    operator: str
    future: str


class Leash(NamedTuple):
    """How a worker of an Executor, which carries no message to a running task, learns of a stop."""

    seconds: float  # that were left; all that a worker on another machine has to go by
    flag: str  # a file that appears once the work is not wanted
    parent: int  # the process that wants it


def work_with_held(
    keys: Keys,
    sent: Mapping[str, bytes],
    label: Hashable,
    extra: Extra,
    blocks: list[Floats],
    leash: Leash,
) -> Done | list[str] | None:
    """Or else name the parcels that this worker lacks."""
    end_with(leash.parent)
    programs, operator = _PROGRAMS.get(keys.programs, sent), _OPERATORS.get(keys.operator, sent)
    future = _FUTURES.get(keys.future, sent)
    if programs is None or operator is None or future is None:
        held = programs, operator, future
        return [key for key, own in zip(keys, held, strict=True) if own is None]
    job = Job(operator, future, label, extra)
    return work_afar(programs, job, blocks, leash.seconds, _Flag(leash.flag).is_raised)


class _Flag:
    """A file that is looked for only now and then."""

    def __init__(self, path: str) -> None:
        self._path, self._is_raised, self._next_look = path, False, 0.0

    def is_raised(self) -> bool:
        if not self._is_raised and (now := time.monotonic()) >= self._next_look:
            self._next_look = now + stopping.POLL_SECONDS
            self._is_raised = _ORPHANED.is_set() or os.path.exists(self._path)
        return self._is_raised


_watched: set[int] = set()


def end_with(pid: int) -> None:
    """If that process started this one, have this one end when it does. An executor's workers
    would otherwise outlive a parent that is killed."""
    parent = multiprocessing.parent_process()
    if parent is not None and parent.pid == pid and pid not in _watched:
        _watched.add(pid)
        threading.Thread(target=_watch, args=(parent,), daemon=True).start()


def _watch(parent: multiprocessing.process.BaseProcess) -> None:
    # Forked siblings keep the sentinel open, and under loky there is none but on Windows. There,
    # and under a fork server, the parent's id tells nothing.
    has_sentinel = parent.sentinel is not None
    first = os.getppid() if has_sentinel else parent.pid
    while os.getppid() == first and (not has_sentinel or parent.is_alive()):
        time.sleep(_LAST_SECONDS)
    _ORPHANED.set()
    time.sleep(_LAST_SECONDS)
    os._exit(1)
