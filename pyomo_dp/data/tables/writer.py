"""`write_table`: tables that are safe to open in a spreadsheet."""

import numbers
import os
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import pandas as pd

from ...common.archive import write_atomically
from ...common.errors import ModelError, unknown_name
from .cells import Cell
from .delimited import format_delimited
from .workbook import format_workbook

_FORMATS: dict[str, Callable[[Iterator[list[Cell]]], bytes]] = {
    ".csv": partial(format_delimited, delimiter=","),
    ".tsv": partial(format_delimited, delimiter="\t"),
    ".xlsx": format_workbook,
}


def write_table(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write the frame, without its index, as .csv, .tsv or .xlsx.

    Floats keep every digit, and labels stay text in a spreadsheet even if they look like formulas.
    The file appears whole or not at all.
    """
    if not isinstance(frame, pd.DataFrame):
        raise ModelError(f"write_table takes a DataFrame first, not a {type(frame).__name__}.")
    target = Path(path).expanduser()
    suffix = target.suffix.lower()
    if suffix not in _FORMATS:
        raise unknown_name("table format", suffix, _FORMATS)
    try:
        write_atomically(target, _FORMATS[suffix](_rows(frame)))
    except OSError as error:
        raise ModelError(
            f"Cannot write {target}: {error.strerror}. Check that its folder exists, that the "
            "folder and the file are writable, and that no other program has the file open."
        ) from None


def _rows(frame: pd.DataFrame) -> Iterator[list[Cell]]:
    yield [str(name) for name in frame.columns]
    for values in frame.itertuples(index=False, name=None):
        cells = [_cell(value) for value in values]
        # A row of empty cells would be skipped as a blank row when it is read.
        yield cells if any(cell != "" for cell in cells) else ["NA"] * len(cells)


def _cell(value: object) -> Cell:
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return str(value)
    return int(value) if isinstance(value, numbers.Integral) else float(value)
