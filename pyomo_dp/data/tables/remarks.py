"""The lines of a file that are no part of its table: comments, and those that the user skips."""

import re
from collections.abc import Collection, Iterable
from itertools import takewhile
from typing import NamedTuple

from .cells import Row, is_missing, is_number, is_text

USUAL_COMMENT = "#"
# In the USGS's format RDB, the row under the header has each column's width and type.
_FIELD_FORMAT = re.compile(r"\d*[sdn]", re.IGNORECASE)
_OPENING_ROWS = 10  # among which that row is looked for


class Remarks(NamedTuple):
    lines: Collection[int]
    comment: str | None

    @staticmethod
    def among(filled: list[int], skipped: Collection[int], comment: str | None) -> "Remarks":
        """A negative line counts from the last of the lines that are `filled`."""
        if isinstance(skipped, range):
            return Remarks(skipped, comment)
        from_the_end = {filled[line] for line in skipped if -len(filled) <= line < 0}
        return Remarks({*skipped, *from_the_end}, comment)

    def is_remark(self, line: int, text: str) -> bool:
        return line in self.lines or is_comment(text, self.comment)


def is_comment(text: str, comment: str | None) -> bool:
    """A spreadsheet's #N/A is a value, and it may have put a comment in quotes."""
    start = text.lstrip(' "').upper()
    if comment is None or not start.startswith(comment.upper()):
        return False
    return not start.startswith(("#N/A", "#VALUE!", "#DIV/0!", "#REF!", "#NUM!", "#NAME?"))


def opening_comments(texts: Iterable[str]) -> int:
    """How many of these lines come before the first that is neither blank nor marked with #."""
    opening = list(
        takewhile(lambda text: is_comment(text, USUAL_COMMENT) or not text.strip(), texts)
    )
    return len(opening) if any(map(str.strip, opening)) else 0


def has_a_header(rows: list[Row]) -> bool:
    """Whether words stand above numbers, so that a line with # before them was not the header."""
    first, *others = [row for row in rows if not row.is_blank] or [Row(0, [])]
    names = [cell for cell in first.cells if cell != ""]
    has_numbers = any(is_number(cell) for row in others for cell in row.cells)
    return has_numbers and all(map(is_text, names)) and not any(map(is_missing, first.cells[1:2]))


def without_field_formats(rows: list[Row]) -> list[Row]:
    """Some digits must show that it is such a row, and not one of letters."""
    filled = [row for row in rows[:_OPENING_ROWS] if not row.is_blank]
    if len(filled) < 3 or len(cells := [str(cell) for cell in filled[1].cells]) < 2:
        return rows
    is_format = all(map(_FIELD_FORMAT.fullmatch, cells)) and not "".join(cells).isalpha()
    is_alone = not all(_FIELD_FORMAT.fullmatch(str(cell)) for cell in filled[2].cells)
    return [row for row in rows if row is not filled[1]] if is_format and is_alone else rows
