"""The rows of an xlsx workbook."""

import datetime
import io
import math
import re
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

from ...common.errors import ModelError, listing, unknown_name
from .cells import Cell, Label, Row, Uncalculated, looks_like_formula
from .layout import Column

_MOST_ROWS, _MOST_COLUMNS = 1_048_576, 16_384
# XML cannot hold most control characters and turns CR into LF, so xlsx spells them _x000D_.
_NEEDS_SPELLING = re.compile(r"[\x00-\x08\x0b-\x1f]|_(?=x[0-9A-Fa-f]{4}_)")


def read_workbook(data: bytes, sheet: str | None) -> list[Row]:
    results = _choose_sheet(_load(data, data_only=True), sheet)
    uncalculated = _without_results(_load(data, data_only=False)[results.title], results)
    return [
        Row(line, [uncalculated.get(cell.coordinate) or _content(cell) for cell in cells])
        for line, cells in enumerate(results.iter_rows(), start=1)
    ]


def refuse_formulas(columns: Iterable[Column]) -> None:
    for cell in (cell for column in columns for cell in (column.name, *column.cells)):
        if isinstance(cell, Uncalculated):
            raise ModelError(
                f"Cell {cell} holds a formula without its result. "
                "Open the workbook in a spreadsheet and save it again."
            )


def format_workbook(rows: Iterable[Sequence[Cell]]) -> bytes:
    import openpyxl

    book = openpyxl.Workbook()
    sheet = book.active
    for line, row in enumerate(rows, start=1):
        if line > _MOST_ROWS or len(row) > _MOST_COLUMNS:
            raise ModelError(
                f"A sheet holds at most {_MOST_ROWS:,} rows and {_MOST_COLUMNS:,} columns. "
                "Write this table as .csv."
            )
        for column, content in enumerate(row, start=1):
            if content != "":
                _fill(sheet.cell(line, column), content)
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


def _load(data: bytes, *, data_only: bool) -> Any:
    import openpyxl

    try:
        with warnings.catch_warnings():
            # These concern styles and extensions that would be lost on saving.
            warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
            return openpyxl.load_workbook(io.BytesIO(data), data_only=data_only)
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise ModelError(
            f"It is not a readable xlsx workbook ({error}). Save the table as xlsx or CSV."
        ) from error


def _choose_sheet(book: Any, name: str | None) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if name is not None:
        if name not in sheets:
            raise unknown_name("sheet", name, sheets)
        return sheets[name]
    used = [
        title
        for title, sheet in sheets.items()
        if sheet.sheet_state == "visible"
        and any(value is not None for row in sheet.values for value in row)
    ]
    if len(used) > 1:
        longest = max(used, key=lambda title: sheets[title].max_row)
        raise ModelError(
            f"It has several sheets: {listing(used)}. Choose one, as in sheet={longest!r}."
        )
    return sheets[used[0]] if used else book.worksheets[0]


def _without_results(formulas: Any, results: Any) -> dict[str, Uncalculated]:
    """Formulas that were never calculated, which would pass for empty cells."""
    cells = (cell for row in formulas.iter_rows() for cell in row if cell.data_type == "f")
    return {
        result.coordinate: Uncalculated(result.coordinate)
        for result in (results[cell.coordinate] for cell in cells)
        if result.value is None and result.data_type == "n"
    }


def _content(cell: Any) -> Cell:
    from openpyxl.utils.escape import unescape

    value = cell.value
    if value is None:
        return ""
    if type(value) in (int, float):
        return value
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return str(value.date())
    text = unescape(str(value))
    return Label(text) if looks_like_formula(text) and cell.quotePrefix else text.strip()


def _fill(cell: Any, content: Cell) -> None:
    if isinstance(content, str):
        cell.value = _NEEDS_SPELLING.sub(lambda match: f"_x{ord(match[0]):04X}_", content)
        cell.data_type = "s"
        if looks_like_formula(content):
            cell.quotePrefix = True  # stays text even after the cell is edited
    else:
        # openpyxl would round a float to 16 digits, and xlsx has no number for infinity.
        cell.value = repr(content)
        cell.data_type = "n" if math.isfinite(content) else "s"
