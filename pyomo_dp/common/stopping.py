"""Whether the work in hand must stop: a deadline and a flag that any layer can consult.

Python raises Ctrl-C by itself. A stop is raised by `check`, or else soon after by
`common.watchdog`, and so must be expected wherever Ctrl-C must. Compiled code hears of neither, and
is called in small batches or through `common.interruptible`.

A stop only ever raises. Nothing that is returned may depend on the time that is left.
"""

from __future__ import annotations

import contextlib
import math
import os
import threading
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import NamedTuple

from . import watchdog
from .stopwatch import allowed_seconds

# Of the two seconds within which a time limit takes effect, those for having something to return.
OVERTIME = 1.5
POLL_SECONDS = 0.05  # between two looks, by a thread that waits


class Stopped(BaseException):
    """The time is up, or nobody waits for the result any more.

    Like KeyboardInterrupt it is no Exception, so that nothing takes it for a solver's failure and
    tries another way. `dp.solve` turns it into a TimeLimitError.
    """


def _never() -> bool:
    return False


class Limit(NamedTuple):
    deadline: float = math.inf  # by `allowed_seconds`
    is_cancelled: Callable[[], bool] = _never

    def is_reached(self) -> bool:
        return allowed_seconds() > self.deadline or self.is_cancelled()


_NO_LIMIT = Limit()
_LIMIT = ContextVar("limit", default=_NO_LIMIT)


def is_due() -> bool:
    limit = _LIMIT.get()
    if limit is _NO_LIMIT or not limit.is_reached():
        return False
    watchdog.stand_down()
    return True


def check() -> None:
    """It takes under a microsecond."""
    if is_due():
        raise Stopped


def seconds_left() -> float:
    """Infinite without a deadline."""
    return max(_LIMIT.get().deadline - allowed_seconds(), 0.0)


def current() -> Limit:
    return _LIMIT.get()


@contextlib.contextmanager
def under(limit: Limit) -> Iterator[None]:
    """For this thread, in place of the limit that it had."""
    if limit == _NO_LIMIT == current():
        yield
        return
    token = _LIMIT.set(limit)
    try:
        with watchdog.watching(limit.is_reached, Stopped):
            yield
    finally:
        _LIMIT.reset(token)


def adopt(limit: Limit) -> None:
    """For the rest of this context, which is one that the watchdog should leave alone."""
    _LIMIT.set(limit)


def within(seconds: float | None) -> contextlib.AbstractContextManager[None]:
    """Stop after so long, unless the limit in force comes sooner."""
    if seconds is None:
        return contextlib.nullcontext()
    limit = current()
    return under(limit._replace(deadline=min(limit.deadline, allowed_seconds() + seconds)))


def overtime(seconds: float = OVERTIME) -> contextlib.AbstractContextManager[None]:
    """Go on until so long after the deadline, for work without which there is no result."""
    limit = current()
    return under(limit._replace(deadline=limit.deadline + seconds))


@contextlib.contextmanager
def holding(lock: threading.Lock) -> Iterator[None]:
    """As `with lock`, but a stop ends the wait for it."""
    while not lock.acquire(timeout=POLL_SECONDS):
        check()
    try:
        yield
    finally:
        lock.release()


if hasattr(os, "register_at_fork"):
    # A pool that forks during a solve outlives that solve's limit.
    os.register_at_fork(after_in_child=lambda: adopt(_NO_LIMIT))
