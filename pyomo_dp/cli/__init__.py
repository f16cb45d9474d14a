"""The `pyomo-dp` command.

Flags (`parser`, `values`) and a model file (`model_file`, `stages`) give the arguments of
`dp.solve` (`request`). One of the `commands` acts on them, and fills a `report`.
"""

from __future__ import annotations

import io
import os
import sys
import traceback
from argparse import Namespace
from collections.abc import Sequence

from .commands import COMMANDS
from .failures import ExitCode, explain
from .model_file import as_a_script
from .parser import parse
from .report import Report

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these words, by default those of the process; return its exit code."""
    words = list(sys.argv[1:] if argv is None else argv)
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors != "backslashreplace":
        sys.stdout.reconfigure(errors="backslashreplace")  # a code page lacks most letters
    try:
        code = _run(words)
        sys.stdout.flush()
    except OSError as error:
        # Python flushes once more as it exits, and would complain then.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            return int(ExitCode.CLOSED_PIPE)
        print(f"error: Cannot write to stdout: {error.strerror}.", file=sys.stderr)
        code = ExitCode.MISTAKE
    except KeyboardInterrupt:
        code = ExitCode.INTERRUPTED
    return int(code)


def _run(words: list[str]) -> int:
    # A mistake in the flags is reported as JSON too, so this cannot wait for the parser.
    report = Report(as_json="--json" in words)
    flags = Namespace(traceback=False)
    try:
        flags = parse(words)
        with report.listening(), as_a_script(flags.model):
            COMMANDS[flags.command](flags, report)
    except (Exception, KeyboardInterrupt, SystemExit) as error:
        if isinstance(error, SystemExit) and "model" not in flags:  # --help or --version
            return ExitCode.SUCCESS
        report.failure = explain(error, flags)
        if flags.traceback or report.failure.code is ExitCode.BUG:
            traceback.print_exc()
    report.print()
    return report.code
