"""The rows of delimited text: CSV, TSV and their relatives."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from ...common.errors import ModelError
from .cells import Cell, Row, escape, is_ambiguous, is_number, is_text, unescape
from .remarks import Remarks

# The comma comes last and so loses ties: it also occurs in numbers and in prose.
_DELIMITERS = "\t;|,"
_NO_DELIMITER = "\x1f"
_SAMPLE_LINES = 200
_QUOTED = re.compile(r'(?<![^\s;|,])"((?:[^"]|"")*)"')
_EXCEL_HINT = re.compile(r'"?sep=(.)"?[,;\t]*(?=[\r\n])', re.IGNORECASE)


def split_lines(text: str) -> tuple[list[str], str | None]:
    """The lines, and the delimiter if the first one names it for Excel."""
    hint = _EXCEL_HINT.match(text)
    text, delimiter = (text[hint.end() :], hint[1]) if hint else (text, None)
    # Python's csv module on Windows doubles the CR unless it is told not to.
    return io.StringIO(text.replace("\r\r\n", "\n"), newline="").readlines(), delimiter


def read_delimited(
    lines: list[str], delimiter: str | None, remarks: Remarks
) -> tuple[list[Row], str]:
    """The rows of the lines, and the delimiter that split them."""
    rows: list[Row] = []
    starts: list[int] = []

    def without_remarks() -> Iterator[str]:
        for line, text in enumerate(lines, start=1):
            is_in_quotes = len(starts) > len(rows)
            if not is_in_quotes:
                if remarks.is_remark(line, text):
                    continue
                starts.append(line)
            yield text

    try:
        sample = (text for line, text in enumerate(lines, 1) if not remarks.is_remark(line, text))
        delimiter = delimiter or _detect_delimiter(sample)
        reader = csv.reader(
            without_remarks(), delimiter=delimiter, skipinitialspace=True, strict=True
        )
        for fields in reader:
            rows.append(Row(starts[-1], [unescape(field) for field in fields]))
    except csv.Error as error:
        raise ModelError(
            f"Line {max(starts, default=1)} has a stray quotation mark ({error}). Close it at the "
            "end of its cell, or remove it."
        ) from None
    return rows, delimiter


def format_delimited(rows: Iterable[Sequence[Cell]], delimiter: str) -> bytes:
    text = "".join(delimiter.join(map(_field, row)) + "\n" for row in rows)
    # Without a byte-order mark, Excel reads UTF-8 as the local code page.
    return text.encode("ascii" if text.isascii() else "utf-8-sig")


def _field(cell: Cell) -> str:
    if not isinstance(cell, str):
        digits = repr(cell)
        return digits + "0" if is_ambiguous(digits) else digits
    text = escape(cell)
    # Every common delimiter is quoted, as a spreadsheet splits at the one its locale prefers.
    if any(character in text for character in _DELIMITERS + '"\r\n'):
        return '"' + text.replace('"', '""') + '"'
    return text


def _detect_delimiter(lines: Iterable[str]) -> str:
    text = "".join(islice(filter(str.strip, lines), _SAMPLE_LINES))
    # What is inside quoted text says nothing about the delimiter.
    sample = _QUOTED.sub(lambda cell: cell[0] if is_number(cell[1]) else "text", text).splitlines()
    delimiter = max(_DELIMITERS, key=lambda candidate: _score(sample, candidate))
    if _score(sample, delimiter).lines_split and not _is_column_of_numbers(sample, delimiter):
        return delimiter
    if _is_aligned_by_spaces(sample):
        raise ModelError(
            "Its columns seem to be separated by spaces. Pass delimiter=' ' if they are, "
            "or delimiter=';' if it has one column."
        )
    return _NO_DELIMITER


def _split(lines: list[str], delimiter: str) -> list[list[str]]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    return [[field.strip() for field in fields] for fields in reader]


class _Score(NamedTuple):
    """Of a delimiter; compared in this order."""

    characters_in_numbers: int
    lines_split: int


def _score(lines: list[str], delimiter: str) -> _Score:
    rows = [row for row in _split(lines, delimiter) if len(row) > 1]
    characters = sum(len(field) for row in rows for field in row if is_number(field))
    return _Score(characters, len(rows))


def _is_column_of_numbers(lines: list[str], delimiter: str) -> bool:
    """Whether lines such as 1,5 are one number each, because the name above them is not split."""
    cells = [row[0] for row in _split(lines, _NO_DELIMITER) if row]
    numbers = [i for i, cell in enumerate(cells) if is_number(cell)]
    if not numbers or numbers[0] == 0:
        return False
    titles, column = cells[: numbers[0] - 1], cells[numbers[0] - 1 :]
    records = [row for row in _split(titles, delimiter) if any(map(is_number, row))]
    is_split = any(is_text(cell) and delimiter in cell for cell in column)
    return not is_split and len(numbers) > len(records)


def _is_aligned_by_spaces(lines: list[str]) -> bool:
    """Whether the last line is several words, numbers among them, under as many names."""
    rows = [line.split() for line in lines]
    if not rows or len(rows[-1]) < 2 or not all(map(is_number, rows[-1][1:])):
        return False
    return any(len(row) == len(rows[-1]) and is_text(row[-1]) for row in rows)
