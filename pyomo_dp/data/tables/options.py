"""How a table is to be read: the arguments of `read_table`, checked."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from ...common.errors import ModelError


@dataclass(frozen=True)
class Options:
    """`use_columns` gives the header of each wanted column, by the name that it is to have."""

    decimal: str | None
    delimiter: str | None
    encoding: str | None
    sheet: str | None
    comment: str | None
    missing_values: tuple[str, ...]
    skip_rows: range | frozenset[int]
    use_columns: dict[str, str] | None


def read_options(
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    comment: str | None = None,
    missing_values: Any = None,
    skip_rows: Any = None,
    use_columns: Any = None,
) -> Options:
    if decimal not in (None, ".", ","):
        raise ModelError(f"decimal must be '.' or ',', not {decimal!r}.")
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise ModelError(f"delimiter must be one character, such as ';', not {delimiter!r}.")
    if comment is not None and not (isinstance(comment, str) and comment.strip()):
        raise ModelError(f"comment must be what begins a comment, such as '#', not {comment!r}.")
    return Options(
        decimal=decimal,
        delimiter=delimiter,
        encoding=encoding,
        sheet=sheet,
        comment=None if comment is None else comment.strip(),
        missing_values=tuple(names_in("missing_values", missing_values)),
        skip_rows=_lines(skip_rows),
        use_columns=_wanted(use_columns),
    )


def names_in(argument: str, given: Any) -> list[str]:
    """One name, several, or None for none."""
    if given is None:
        return []
    if isinstance(given, bool) or not isinstance(given, Iterable | Real):
        raise ModelError(f"{argument} must be a text or a list of them, not {given!r}.")
    return [str(name) for name in ([given] if isinstance(given, str | Real) else given)]


def _lines(given: Any) -> range | frozenset[int]:
    if given is None:
        return range(0)
    if _is_whole(given) and given >= 0:
        return range(1, given + 1)
    if isinstance(given, Iterable):
        lines = list(given)
        if all(_is_whole(line) and line != 0 for line in lines):
            return frozenset(lines)
    raise ModelError(
        "skip_rows must be a count of lines at the top, or a list of lines, where 1 is the first "
        f"and -1 the last; not {given!r}."
    )


def _is_whole(given: Any) -> bool:
    return isinstance(given, Integral) and not isinstance(given, bool)


def _wanted(given: Any) -> dict[str, str] | None:
    if given is None:
        return None
    if isinstance(given, Mapping):
        wanted = {str(name): str(header) for name, header in given.items()}
    else:
        wanted = {name: name for name in names_in("use_columns", given)}
    if not wanted:
        raise ModelError("use_columns must name a column. Leave it out to read them all.")
    return wanted
