"""The time that goes into compiling and loading kernels, which says nothing of a solve's pace."""

import os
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
    def is_running(self) -> bool:
        return self._starts > 0

    @property
    def seconds(self) -> float:
        with self._lock:
            return self._earlier + (time.perf_counter() - self._since if self._starts else 0.0)

    def forget_other_threads(self) -> None:
        """After a fork, since one of them may have held the lock, or kept the watch running."""
        self._lock, self._starts = threading.Lock(), 0


COMPILING = Stopwatch()
COMPILING_HERE = Stopwatch()  # the part that is neither loading nor waiting for another process
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=COMPILING.forget_other_threads)
    os.register_at_fork(after_in_child=COMPILING_HERE.forget_other_threads)


def working_seconds() -> float:
    """A clock that stands still while kernels are compiled or loaded."""
    return time.perf_counter() - COMPILING.seconds


def allowed_seconds() -> float:
    """The clock of time limits. Under one, a kernel is compiled in this process only if no other
    can do it. A stop would then lose that work, in every run alike, so this clock stands still."""
    return time.perf_counter() - COMPILING_HERE.seconds
