"""`read_table`: one reader for every table that a user supplies."""

import os
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from ...common.errors import ModelError, unknown_name, warn
from .decoding import ASSUMED_CODE_PAGE, decode, detect_encoding
from .delimited import read_delimited
from .layout import Column, find_columns
from .values import refuse_missing, to_values
from .workbook import read_workbook

_ZIP_SIGNATURE = b"PK\x03\x04"
_XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: Iterable[str] | None = None,
    index: bool = False,
    missing: str = "error",
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV or xlsx file as it was saved, or raise a ModelError that says why not.

    Args:
        path: The file. Its content, not its suffix, decides how it is read.
        columns: Names that the file may have. A header that matches one, ignoring case and
            surrounding space, gets that spelling. They also help to find the header row.
        index: Whether the first column becomes the index.
        missing: "error" refuses a missing value; "keep" reads it as NaN.
        decimal: "." or ",". By default, the mark that the file's numbers show.
        delimiter: One character. By default, tab, semicolon, bar or comma, as the file shows.
        encoding: The encoding of a text file. By default, the one that the file shows.
        sheet: The name of the sheet, for a workbook that has several.
    """
    _check_options(missing, decimal, delimiter)
    if isinstance(columns, str):
        columns = [columns]
    known = [] if columns is None else [str(name) for name in columns]
    try:
        data = _read_bytes(Path(path).expanduser())
        if data.startswith(_ZIP_SIGNATURE):
            table, comma_separated = find_columns(read_workbook(data, sheet), known), False
        elif sheet is not None:
            raise ModelError(f"It is a text file and has no sheets. Leave out sheet={sheet!r}.")
        else:
            encoding = encoding or detect_encoding(data, known)
            rows, delimiter = read_delimited(decode(data, encoding or ASSUMED_CODE_PAGE), delimiter)
            table = find_columns(rows, known)
            comma_separated = delimiter == "," and len(table) > 1
            if encoding is None:
                _warn_of_guessed_letters(table, path)
        values = to_values(table, decimal, comma_separated=comma_separated)
        if missing == "error":
            refuse_missing(table)
    except ModelError as error:
        raise ModelError(f"Cannot read {os.fspath(path)}: {error}") from error.__cause__
    frame = pd.DataFrame(values)
    first = table[0].name
    return frame.set_index(first).rename_axis(first or None) if index else frame


def _check_options(missing: str, decimal: str | None, delimiter: str | None) -> None:
    if missing not in ("error", "keep"):
        raise unknown_name("choice for missing values", missing, ["error", "keep"])
    if decimal not in (None, ".", ","):
        raise ModelError(f"decimal must be '.' or ',', not {decimal!r}.")
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise ModelError(f"delimiter must be one character, such as ';', not {delimiter!r}.")


def _read_bytes(path: Path) -> bytes:
    try:
        data = path.read_bytes()
    except FileNotFoundError:
        if not path.parent.is_dir():
            raise ModelError(f"There is no folder {path.parent}. Check the path.") from None
        neighbours = sorted(entry.name for entry in path.parent.iterdir() if entry.is_file())
        raise unknown_name("file", path.name, neighbours) from None
    except OSError as error:
        raise ModelError(f"{error.strerror}. Give the path of a file that you can read.") from None
    if data.startswith(_XLS_SIGNATURE):
        raise ModelError(
            "It is an old .xls workbook, or one with a password. Save it as plain xlsx or as CSV."
        )
    return data


def _warn_of_guessed_letters(table: list[Column], path: str | os.PathLike[str]) -> None:
    texts = (str(cell) for column in table for cell in (column.name, *column.cells))
    if guessed := next((text for text in texts if not text.isascii()), None):
        warn(
            f"{os.fspath(path)} is not UTF-8 and was read as {ASSUMED_CODE_PAGE}, which gives "
            f"{guessed!r}. Pass encoding={ASSUMED_CODE_PAGE!r} if that is right, or else the "
            "file's own code page."
        )
