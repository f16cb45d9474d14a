"""What a command has to say. Results go to stdout, as text or as JSON, and all else to stderr."""

from __future__ import annotations

import contextlib
import json
import logging
import math
import os
import sys
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..common.errors import ModelWarning
from .failures import ExitCode, Failure

_STDOUT, _STDERR = 1, 2


class Report:
    """Whatever was added before a failure is still printed."""

    def __init__(self, as_json: bool) -> None:
        self.as_json = as_json
        self.failure: Failure | None = None
        self._paragraphs: list[str] = []
        self._fields: dict[str, Any] = {}
        self._warnings: list[str] = []

    @property
    def code(self) -> ExitCode:
        return self.failure.code if self.failure else ExitCode.SUCCESS

    def add(self, text: str = "", /, **fields: object) -> None:
        """The same facts twice: for a reader, and for JSON."""
        if text:
            self._paragraphs.append(text)
        self._fields |= fields

    def wrote(self, path: os.PathLike[str]) -> None:
        self.add(f"Wrote {path}", files=[*self._fields.get("files", []), os.fspath(path)])

    def warn(self, message: str) -> None:
        line = " ".join(message.split())
        if line not in self._warnings:
            self._warnings.append(line)
            print(f"warning: {line}", file=sys.stderr)

    def print(self) -> None:
        if self.as_json:
            closing = {
                "warnings": self._warnings,
                "error": self.failure.message if self.failure else None,
                "exit_code": int(self.code),
            }
            print(json.dumps(_strict(self._fields | closing), indent=2, allow_nan=False))
        elif self._paragraphs:
            print("\n\n".join(self._paragraphs), flush=True)
        if self.failure:
            print(f"error: {self.failure.message}", file=sys.stderr)

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        """Take in warnings and Pyomo's log, and keep everyone else's printing off stdout."""
        with _stdout_to_stderr(), warnings.catch_warnings(), _PyomoLog(self):
            warnings.simplefilter("always", ModelWarning)
            warnings.showwarning = lambda message, *_: self.warn(str(message))
            yield


class _PyomoLog(logging.Handler):
    """Pyomo logs an error and then raises it, so its errors are told only if nothing is raised."""

    def __init__(self, report: Report) -> None:
        super().__init__(logging.WARNING)
        self._report, self._logger = report, logging.getLogger("pyomo")
        self._errors: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.ERROR:
            self._errors.append(record.getMessage())
        else:
            self._report.warn(record.getMessage())

    def __enter__(self) -> None:
        self._before = self._logger.handlers, self._logger.propagate
        self._logger.handlers, self._logger.propagate = [self], False

    def __exit__(self, raised: type[BaseException] | None, *_: object) -> None:
        self._logger.handlers, self._logger.propagate = self._before
        if not raised:
            for message in self._errors:
                self._report.warn(message)


@contextlib.contextmanager
def _stdout_to_stderr() -> Iterator[None]:
    """Compiled solvers and child processes write to the descriptor, not to sys.stdout."""
    sys.stdout.flush()
    original = os.dup(_STDOUT)
    os.dup2(_STDERR, _STDOUT)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        sys.stdout.flush()
        os.dup2(original, _STDOUT)
        os.close(original)


def _strict(value: object) -> object:
    """JSON has no NaN and no infinity: the first becomes null, the second "inf" or "-inf"."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, Mapping):
        return {str(key): _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value if isinstance(value, str | int | float | None) else str(value)
