"""While Xpress solves, it lets Ctrl-C kill the process, and with it a notebook's kernel."""

from __future__ import annotations

import contextlib
import ctypes
import signal
import threading
from collections.abc import Iterator

_POLL_SECONDS = 0.01


@contextlib.contextmanager
def keeping_the_handler() -> Iterator[None]:
    """Put it back as soon as it is taken away. `signal.signal` works only in the main thread."""
    address, api = ctypes.c_void_p, ctypes.pythonapi
    current = ctypes.PYFUNCTYPE(address, ctypes.c_int)(("PyOS_getsig", api))
    install = ctypes.PYFUNCTYPE(address, ctypes.c_int, address)(("PyOS_setsig", api))
    handler, ended = current(signal.SIGINT), threading.Event()

    def keep() -> None:
        while not ended.wait(_POLL_SECONDS):
            if current(signal.SIGINT) is None:  # the default action
                install(signal.SIGINT, handler)

    threading.Thread(target=keep, name="pyomo_dp Ctrl-C", daemon=True).start()
    try:
        yield
    finally:
        ended.set()
