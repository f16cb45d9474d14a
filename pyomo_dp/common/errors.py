"""What the package raises, and how it warns."""

import difflib
import inspect
import os
import warnings
from collections.abc import Iterable

import numpy as np


class ModelError(ValueError):
    """The model or an argument is wrong, or asks for something that cannot be honoured."""


class MissingBoundsError(ModelError):
    """A State has no finite bounds, and nothing stands in for them."""


class InfeasibleError(Exception):
    """An action was asked for where none is feasible."""


class SolverError(RuntimeError):
    """A solver is missing, does not suit the program, or failed on it."""


class UnboundedError(SolverError, ModelError):
    """A stage's objective can be improved without limit."""


class TimeLimitError(SolverError, TimeoutError):
    """The time limit passed before there was a solution to return."""


class ModelWarning(UserWarning):
    """The numbers are right for the model as written, which may not be what was meant."""


def warn(message: str) -> None:
    """Issue a ModelWarning that points at the caller's own line."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ModelWarning, stacklevel=level)


def unknown_name(kind: str, name: object, known: Iterable[object]) -> ModelError:
    """The error for a name that does not exist, with the nearest one that does."""
    name = name.item() if isinstance(name, np.number | np.str_) else name
    choices = {str(choice): choice for choice in known}
    nearest = difflib.get_close_matches(str(name), choices, n=1)
    hint = f" Did you mean {choices[nearest[0]]!r}?" if nearest else ""
    return ModelError(
        f"There is no {kind} {name!r}.{hint} The choices are: {listing(choices.values())}."
    )


def in_full(value: float) -> str:
    """A number for a message that compares it with others: no two numbers read the same."""
    short = f"{value + 0.0:.15g}"
    return short if float(short) == value else repr(float(value))


def readable(value: float) -> str:
    """A number for a message that only describes: without the last digits, which are rounding."""
    return f"{value + 0.0:.13g}"


def listing(items: Iterable[object], most: int = 8) -> str:
    """The first few items, for a message."""
    names = [str(item) for item in items]
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more if names else "none"
