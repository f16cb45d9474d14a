"""What one cell holds: a number, a label or nothing."""

import re
from typing import NamedTuple

Cell = str | int | float

_MISSING = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "null"})
_FORMULA = re.compile(r"'*[=+\-@\t\r]")
_SPACERS = " \u00a0\u2009\u202f'\u2019"
_MINUS = "\u2212"


class Row(NamedTuple):
    """The cells of a row, and its line as an editor or a spreadsheet numbers it."""

    line: int
    cells: list[Cell]

    @property
    def is_blank(self) -> bool:
        return all(cell == "" for cell in self.cells)


class Label(str):
    """Text that the file marks as text, so that '-1' is not a number."""


class Uncalculated(str):
    """The address of a formula whose result the workbook does not hold."""


def looks_like_formula(text: str) -> bool:
    return _FORMULA.match(text) is not None


def escape(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would evaluate."""
    return "'" + text if looks_like_formula(text) else text


def unescape(text: str) -> str:
    """The label that `escape` was given; any other text without its surrounding space."""
    return Label(text[1:]) if text.startswith("'") and looks_like_formula(text) else text.strip()


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.lower() in _MISSING


def is_number(cell: Cell) -> bool:
    """Whether the cell is a number under either decimal mark."""
    return fits(cell, ".") or fits(cell, ",")


def is_text(cell: Cell) -> bool:
    return not is_missing(cell) and not is_number(cell)


def fits(cell: Cell, decimal: str) -> bool:
    """Whether the cell is a number when `decimal` is the decimal mark."""
    if not isinstance(cell, str):
        return True
    return not isinstance(cell, Label) and _NUMBER[decimal].fullmatch(cell) is not None


def is_ambiguous(cell: Cell) -> bool:
    """Whether the decimal mark changes the cell's value, as in 1.234 and 1,234."""
    has_mark = isinstance(cell, str) and ("." in cell or "," in cell)
    return has_mark and fits(cell, ".") and fits(cell, ",")


def to_number(cell: Cell, decimal: str) -> int | float:
    """The value of a cell that `fits` the decimal mark."""
    if not isinstance(cell, str):
        return cell
    plain = cell.translate(_TO_PLAIN[decimal])
    return int(plain) if plain.lstrip("+-").isdigit() else float(plain)


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands}{_SPACERS}]\d{{3}})+(?:[{decimal}]\d*)?"
    plain = rf"(?:\d+(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[+-]?\d+)?"
    return re.compile(rf"[-+{_MINUS}]?(?:{plain}|{grouped}|inf|infinity)", re.IGNORECASE | re.ASCII)


_THOUSANDS = {".": ",", ",": "."}
_NUMBER = {decimal: _number_pattern(decimal, mark) for decimal, mark in _THOUSANDS.items()}
_TO_PLAIN = {
    decimal: str.maketrans(decimal + _MINUS, ".-", mark + _SPACERS)
    for decimal, mark in _THOUSANDS.items()
}
