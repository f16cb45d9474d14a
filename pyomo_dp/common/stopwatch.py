"""The time that goes into compiling and loading kernels, which says nothing of a solve's pace."""

import threading
import time


class Stopwatch:
    """Runs while any thread has started it more often than stopped it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._starts, self._since, self._earlier = 0, 0.0, 0.0

    def start(self) -> None:
        with self._lock:
            if not self._starts:
                self._since = time.perf_counter()
            self._starts += 1

    def stop(self) -> None:
        with self._lock:
            if self._starts == 1:
                self._earlier += time.perf_counter() - self._since
            self._starts = max(self._starts - 1, 0)

    @property
    def seconds(self) -> float:
        with self._lock:
            return self._earlier + (time.perf_counter() - self._since if self._starts else 0.0)


COMPILING = Stopwatch()


def working_seconds() -> float:
    """A clock that stands still meanwhile."""
    return time.perf_counter() - COMPILING.seconds
