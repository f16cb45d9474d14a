"""Where the table lies among title rows, blank rows and empty columns."""

import statistics
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import pairwise, takewhile
from typing import NamedTuple

from ...common.errors import ModelError, listing, unknown_name
from .cells import Cell, Row, is_missing, is_number, is_text
from .remarks import USUAL_COMMENT, is_comment

_SAMPLE_ROWS = 200


class Column(NamedTuple):
    """A column's name, its cells, and the line of each."""

    name: str
    cells: list[Cell]
    lines: list[int]
    position: int


class Layout(NamedTuple):
    used: list[Column]
    others: list[Column]


def find_columns(
    rows: list[Row],
    known: Sequence[str],
    hints: Sequence[str],
    wanted: Mapping[str, str] | None,
    may_leave: bool,
) -> Layout:
    """The columns under the header row, with the `known` spelling of their names.

    Those are used that are `wanted`, under their new names; or else, with `may_leave`, the known
    ones; or else all. `hints` are names by which to tell the header.
    """
    filled = [row for row in rows if not row.is_blank]
    if not filled:
        raise ModelError("It is empty. A table needs a header row and rows of values.")
    header = _find_header(filled[:_SAMPLE_ROWS], {_key(name) for name in hints})
    body = [row for row in filled if row.line > header.line]
    if not body:
        raise ModelError(f"It has no rows under the header on line {header.line}. Add the values.")
    names = [spelling(own if isinstance(own, str) else str(own), known) for own in header.cells]
    if wanted is not None:
        used = [(spelling(new, known), _position(own, header)) for new, own in wanted.items()]
    else:
        used = [(name, position) for position, name in enumerate(names) if name in known]
    if wanted is not None or (may_leave and used):
        _check_shapes(header, body, [position for _, position in used])
    else:
        used = [(names[position], position) for position in _used_positions(header, body)]
    _check_names(header, used)
    taken = {position for _, position in used}
    others = [
        (name, position)
        for position, name in enumerate(names)
        if position not in taken and (name or (not position and _cell(body[0], 0) != ""))
    ]
    if len(used) + len(others) == 1:
        body = _with_blank_rows(rows, header, body)
    lines = [row.line for row in body]

    def columns(places: list[tuple[str, int]]) -> list[Column]:
        return [Column(name, [_cell(row, at) for row in body], lines, at) for name, at in places]

    return Layout(columns(used), columns(others))


def _find_header(rows: list[Row], known: set[str]) -> Row:
    width = max(statistics.median_high(map(_breadth, rows)), _breadth(rows[-1]))
    start = next(i for i, row in enumerate(rows) if _breadth(row) > width / 2)
    wordy = list(takewhile(lambda row: not any(map(is_number, row.cells)), rows[start + 1 :]))
    if start + 1 + len(wordy) == len(rows):
        wordy = []  # In a table without numbers, nothing sets a later row apart as the header.
    candidates = [rows[start], *(row for row in wordy if any(map(is_text, row.cells)))]
    after_blank = {below.line for above, below in pairwise(rows) if below.line > above.line + 1}

    def merit(row: Row) -> tuple[int, int, bool]:
        matches = sum(_key(cell) in known for cell in row.cells)
        # Above a single column, only a blank row tells a title from the header.
        return matches, _breadth(row), width == 1 and row.line in after_blank

    header = max(candidates, key=merit)
    if _holds_names(header, rows[rows.index(header) + 1 :], known):
        return header
    if start > 0 and _breadth(rows[start - 1]) > 1:
        # What passed for a title may be the header of rows that have too many cells.
        _used_positions(rows[start - 1], rows[start:])
    raise ModelError(
        f"Line {header.line} holds values ({listing(header.cells, most=4)}) where the column names "
        "should be. Add a header row or, if these are the names, list them in columns=[...]."
    )


def _breadth(row: Row) -> int:
    """The cells in use. The first always counts, as the corner above row labels is often empty."""
    return 1 + sum(cell != "" for cell in row.cells[1:])


def _holds_names(row: Row, below: list[Row], known: set[str]) -> bool:
    """Whether the row can be a header, and not the first values of a table that has none."""
    if all(map(is_missing, row.cells)):
        return False
    numbers = [str(cell) for cell in row.cells if is_number(cell) and _key(cell) not in known]
    if not numbers:
        return True
    for position, cell in enumerate(row.cells):
        if is_text(cell) and any(is_number(_cell(other, position)) for other in below):
            return True
    # Numbered columns beside row labels, such as months 1 to 12.
    corner = row.cells[0]
    return (
        (corner == "" or (is_text(corner) and len(numbers) > 1))
        and all(number.isdigit() for number in numbers)
        and all(int(right) == int(left) + 1 for left, right in pairwise(numbers))
    )


def _position(name: str, header: Row) -> int:
    names = [str(cell) for cell in header.cells]
    found = spelling(name, names)
    if found not in names:
        raise unknown_name("column", name, filter(None, names))
    if names.count(found) > 1:
        raise _repeated(header, found, names.count(found))
    return names.index(found)


def _width(header: Row) -> int:
    return 1 + max(position for position, cell in enumerate(header.cells) if cell != "")


def _used_positions(header: Row, body: list[Row]) -> list[int]:
    """The positions of all the columns, after checking that every row has the header's shape."""
    width = _width(header)
    for row in body:
        if len(row.cells) < width or any(cell != "" for cell in row.cells[width:]):
            raise _ragged(row, header, width)
    return [
        position
        for position in range(width)
        if header.cells[position] != "" or any(row.cells[position] != "" for row in body)
    ]


def _check_shapes(header: Row, body: list[Row], used: list[int]) -> None:
    """A row may lack cells after the last one used, or have more, such as a note with a comma.
    But a number right there may be the second half of 1,5."""
    width, needed = _width(header), max(used) + 1
    for row in body:
        is_long = any(cell != "" for cell in row.cells[width:])
        if len(row.cells) < needed or (is_long and is_number(row.cells[needed])):
            raise _ragged(row, header, width)


def _ragged(row: Row, header: Row, width: int) -> ModelError:
    fix = (
        "Write NA for a missing value, and remove notes from the table or pass "
        f"skip_rows=[{row.line}]. If the last columns are not needed, name the others in "
        "use_columns=[...]."
        if len(row.cells) < width
        else "Name every column, and put quotes around a cell that contains the delimiter."
    )
    if any(is_comment(str(own.cells[0]), USUAL_COMMENT) for own in (row, header)):
        fix = f"If it is a comment, pass comment={USUAL_COMMENT!r}. Otherwise: {fix}"
    return ModelError(
        f"Line {row.line} has {len(row.cells)} cell(s) ({listing(row.cells, most=4)}), "
        f"but the header on line {header.line} has {width}. {fix}"
    )


def _with_blank_rows(rows: list[Row], header: Row, body: list[Row]) -> list[Row]:
    """The body of a one-column table, where a blank row is how a missing value gets saved."""
    # A final row of "" is a missing value too; an empty last line has no cells.
    quoted = [row.line for row in rows if row.cells == [""]]
    last = max([body[-1].line, *quoted])
    return [row for row in rows if header.line < row.line <= last]


def _check_names(header: Row, used: list[tuple[str, int]]) -> None:
    for name, position in used[1:]:
        if name == "":
            raise ModelError(f"Column {position + 1} has no name on line {header.line}. Name it.")
    name, count = Counter(name for name, _ in used).most_common(1)[0]
    if count > 1:
        raise _repeated(header, name, count)


def _repeated(header: Row, name: str, count: int) -> ModelError:
    return ModelError(
        f"Line {header.line} has {count} columns named {name!r}. Give each its own name."
    )


def spelling(name: str, known: Sequence[str]) -> str:
    """The known name that it matches but for case and space; or else itself."""
    matches = {other for other in known if _key(other) == _key(name)}
    if name in matches or not matches:
        return name
    if len(matches) > 1:
        raise ModelError(
            f"The column {name!r} could be any of {listing(sorted(matches))}. Spell it exactly."
        )
    return matches.pop()


def _key(name: Cell) -> str:
    return unicodedata.normalize("NFC", str(name)).strip().casefold()


def _cell(row: Row, position: int) -> Cell:
    return row.cells[position] if position < len(row.cells) else ""
