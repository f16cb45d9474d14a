"""From columns of cells to columns of numbers or of text."""

import math
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ...common.errors import ModelError, warn
from .cells import Cell, Label, fits, is_ambiguous, is_missing, is_number, is_text, to_number
from .layout import Column

_MARK_NAMES = {".": "point", ",": "comma"}
_UNIT = re.compile(r"\s*(?:[A-Z]{0,2}\$|[%€£¥₹])\s*")

# What statistical offices, ENTSO-E and the USGS write in place of a number.
_MARKER = re.compile(r"[-.:?*\u2013\u2014\u2026]+|n/e|ice|eqp|ssn|bkw|dis|mnt|rat", re.IGNORECASE)
_MOST_MARKERS = 5  # that a message suggests


class _Place(NamedTuple):
    line: int
    column: str
    cell: Cell

    def __str__(self) -> str:
        return f"{self.cell!r} on line {self.line}, column {self.column!r}"


def with_missing(columns: list[Column], markers: Sequence[str]) -> list[Column]:
    """With the cells emptied that hold a marker. -999 stands for -999.0 and -999,0 too."""
    if not markers:
        return columns
    words = {marker.strip().casefold() for marker in markers}
    numbers = {to_number(word, ".") for word in words if fits(word, ".")}

    def is_marker(cell: Cell) -> bool:
        if str(cell).casefold() in words:
            return True
        # 9,999 may be ten, so it is not taken for the marker 9999.
        marks = [mark for mark in ".," if numbers and fits(cell, mark)]
        fractions = [mark for mark in marks if mark in str(cell)]
        return any(to_number(cell, mark) in numbers for mark in fractions or marks)

    return [
        column._replace(cells=["" if is_marker(cell) else cell for cell in column.cells])
        for column in columns
    ]


def refuse_missing(columns: list[Column], advice: str) -> None:
    if place := _first(columns, is_missing):
        blank = " (a blank row counts in a table of one column)" if len(columns) == 1 else ""
        raise ModelError(
            f"A value is missing on line {place.line}, column {place.column!r}{blank}. {advice}"
        )


def as_they_come(column: Column) -> list[Cell]:
    """A column that nothing depends on: as numbers if all of it is, and otherwise as text."""
    decimal = next((mark for mark in ".," if not _first_misfit([column], mark)), None)
    return [_value(cell, decimal) for cell in column.cells]


def to_values(
    columns: list[Column], decimal: str | None, others: list[Column], *, comma_separated: bool
) -> dict[str, list[Cell]]:
    """Each column as numbers or as text, with NaN where a value is missing. The table's `others`
    may show its decimal mark."""
    numeric = [column for column in columns if _is_numeric(column)]
    if place := _first(numeric, is_text):
        [cells] = [column.cells for column in numeric if column.name == place.column]
        words = list(dict.fromkeys(filter(is_text, cells)))[:_MOST_MARKERS]
        is_first = place.line == columns[0].lines[0]
        hint = " If that row is the header, list its names in columns=[...]." if is_first else ""
        raise ModelError(
            f"The column holds numbers, but {place} is not one. Correct it, or pass "
            f"missing_values={words} if it marks a missing value, or skip_rows=[{place.line}] "
            f"if the row is no data.{hint}"
        )
    if decimal is None:
        decimal = _detect_decimal(numeric, others, comma_separated)
    elif place := _first_misfit(numeric, decimal):
        raise ModelError(
            f"{place} is not a number with a decimal {_MARK_NAMES[decimal]}. "
            f"Correct it, or leave out decimal={decimal!r}."
        )
    numeric_names = {column.name for column in numeric}
    for column in columns:
        if column.name not in numeric_names:
            _warn_of_units(column)
            _warn_of_a_marker(column)
    return {
        column.name: [
            _value(cell, decimal if column.name in numeric_names else None) for cell in column.cells
        ]
        for column in columns
    }


def _value(cell: Cell, decimal: str | None) -> Cell:
    if is_missing(cell):
        return math.nan
    return str(cell) if decimal is None else to_number(cell, decimal)


def _is_numeric(column: Column) -> bool:
    present = [cell for cell in column.cells if not is_missing(cell)]
    if any(isinstance(cell, Label) for cell in present):
        return False
    words = [str(cell) for cell in present if not is_number(cell)]
    has_numbers = len(words) < len(present)
    return 2 * len(words) <= len(present) or (has_numbers and all(map(_MARKER.fullmatch, words)))


def _warn_of_a_marker(column: Column) -> None:
    """One word among several numbers may well stand for a missing one."""
    cells = {cell for cell in column.cells if not is_missing(cell)}
    words = [cell for cell in cells if not is_number(cell)]
    if len(words) == 1 and len(cells) > 2 and not isinstance(words[0], Label):
        warn(
            f"The column {column.name!r} has numbers, but is mostly {words[0]!r}, and was read as "
            f"text. If that marks a missing value, pass missing_values={words}."
        )


def _warn_of_units(column: Column) -> None:
    def has_unit(cell: Cell) -> bool:
        bare, units = _UNIT.subn("", str(cell))
        return units > 0 and not isinstance(cell, Label) and is_number(bare)

    if place := _first([column], has_unit):
        warn(
            f"{place} has a unit, so the column was read as text. "
            "If it holds numbers, save them without the unit."
        )


def _detect_decimal(columns: list[Column], others: list[Column], comma_separated: bool) -> str:
    """The one decimal mark under which all the table's numbers can be read."""
    needs_comma, needs_point = _first_misfit(columns, "."), _first_misfit(columns, ",")
    if needs_comma and needs_point:
        raise ModelError(
            f"It mixes a decimal comma ({needs_comma}) with a decimal point ({needs_point}). "
            "Use one of them throughout."
        )
    if needs_comma or needs_point:
        decimal = "," if needs_comma else "."
        for column in columns:
            _refuse_stray_mark(column, decimal)
        return decimal

    def is_in_doubt(cell: Cell) -> bool:
        # Where commas separate the cells, a point is a decimal point.
        return is_ambiguous(cell) and not (comma_separated and "." in str(cell))

    if not (place := _first(columns, is_in_doubt)):
        return "."
    witnesses = [column for column in others if not any(map(is_text, column.cells))]
    possible = [mark for mark in ".," if not _first_misfit(witnesses, mark)]
    if len(possible) != 1:
        raise _ambiguity(place)
    for column in columns:
        _refuse_stray_mark(column, possible[0])
    return possible[0]


def _refuse_stray_mark(column: Column, decimal: str) -> None:
    """1,234 below 1.5 may be a slip, unless a value such as 1,234.5 shows that commas group."""
    fractions = [cell for cell in column.cells if isinstance(cell, str) and decimal in cell]
    if not fractions or any("." in cell and "," in cell for cell in fractions):
        return
    if place := _first([column], lambda cell: is_ambiguous(cell) and decimal not in str(cell)):
        raise _ambiguity(place)


def _ambiguity(place: _Place) -> ModelError:
    return ModelError(
        f"{place} is ambiguous. Pass decimal='.' if it means {to_number(place.cell, '.')}, "
        f"or decimal=',' if it means {to_number(place.cell, ',')}."
    )


def _first_misfit(columns: list[Column], decimal: str) -> _Place | None:
    return _first(columns, lambda cell: not fits(cell, decimal) and not is_missing(cell))


def _first(columns: list[Column], test: Callable[[Cell], bool]) -> _Place | None:
    """The first cell in reading order that passes the test."""
    for row, cells in enumerate(zip(*(column.cells for column in columns), strict=True)):
        for column, cell in zip(columns, cells, strict=True):
            if test(cell):
                return _Place(column.lines[row], column.name, cell)
    return None
