"""From an exception to an exit code and a message."""

from __future__ import annotations

import os
import re
import traceback
from argparse import Namespace
from enum import IntEnum
from pathlib import Path
from typing import NamedTuple

from ..common.errors import InfeasibleError, ModelError, SolverError, TimeLimitError
from ..modelling.distributions import advice_on_scipy
from .parser import spelled

_PACKAGE = Path(os.path.abspath(__file__)).parents[1]


class ExitCode(IntEnum):
    SUCCESS = 0
    BUG = 1
    MISTAKE = 2
    INFEASIBLE = 3
    SOLVER = 4
    UNFINISHED = 5
    INTERRUPTED = 130
    CLOSED_PIPE = 141


class Failure(NamedTuple):
    code: ExitCode
    message: str


# The first that fits counts: a time limit is also a SolverError, and so is an unbounded model.
_CODES = {
    TimeLimitError: ExitCode.UNFINISHED,
    InfeasibleError: ExitCode.INFEASIBLE,
    ModelError: ExitCode.MISTAKE,
    SolverError: ExitCode.SOLVER,
}


def explain(error: BaseException, flags: Namespace) -> Failure:
    if isinstance(error, KeyboardInterrupt):
        return Failure(ExitCode.INTERRUPTED, "Interrupted.")
    code = next((code for kind, code in _CODES.items() if isinstance(error, kind)), None)
    place = place_in_user_code(error, flags.model) if "model" in flags else None
    if place:
        return Failure(code or ExitCode.MISTAKE, f"{place}: {error if code else described(error)}")
    if code is ExitCode.INFEASIBLE:
        message = str(error)
        if "subproblem(" in message:
            message += "\nOn the command line, subproblem() is 'pyomo-dp export'."
        return Failure(code, message)
    if code:
        return Failure(code, f"{error}{_flags_for(str(error), flags)}")
    if isinstance(error, OSError) and error.filename:
        return Failure(ExitCode.MISTAKE, f"{error.filename}: {error.strerror}.")
    if isinstance(error, MemoryError):
        return Failure(ExitCode.MISTAKE, "Out of memory. Use fewer nodes, stages or runs.")
    return Failure(ExitCode.BUG, f"{described(error)}\nThis looks like a bug in pyomo_dp.")


def described(error: BaseException) -> str:
    if isinstance(error, SystemExit):
        return 'The file exits here. Put its script part under `if __name__ == "__main__":`.'
    text = error.msg if isinstance(error, SyntaxError) else str(error).strip()
    if advice := advice_on_scipy(error):
        text += f" {advice}"
    return f"{type(error).__name__}: {text}" if text else type(error).__name__


def place_in_user_code(error: BaseException, model: Path) -> str | None:
    """The innermost file:line, in the model file or in a module beside it."""
    places = [(frame.filename, frame.lineno) for frame in traceback.extract_tb(error.__traceback__)]
    if isinstance(error, SyntaxError) and error.filename:
        places.append((error.filename, error.lineno))
    model_file = Path(os.path.abspath(model))
    for name, line in reversed(places):
        file = Path(name)
        installed = "site-packages" in file.parts or file.is_relative_to(_PACKAGE)
        if file == model_file or (file.is_relative_to(model_file.parent) and not installed):
            return f"{model.parent / file.relative_to(model_file.parent)}:{line}"
    return None


def _flags_for(message: str, flags: Namespace) -> str:
    """The library's advice names its arguments, as in "Pass grid=101"."""
    names = [name for name in dict.fromkeys(re.findall(r"\b(\w+)=", message)) if name in flags]
    hints = ", ".join(f"{name}= is {spelled(name)}" for name in names)
    return f"\nOn the command line, {hints}." if hints else ""
