"""The entry point of `pyomo-dp`. It stands outside the package, to be there before its imports."""

import os
import signal

_INTERRUPTED = 130


def main() -> int:
    # Ctrl-C within an import shows a traceback, and a compiled module may make it an ImportError.
    if is_usual := signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, lambda *_: os._exit(_INTERRUPTED))
    from pyomo_dp import cli

    if is_usual:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    return cli.main()
