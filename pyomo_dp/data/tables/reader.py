"""`read_table`: one reader for every table that a user supplies."""

import contextlib
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from ...common.errors import ModelError, unknown_name, warn
from ..dates import check_day_first, read_dates
from ..dates.numbered import DATE_COLUMN
from ..dates.spellings import spelled
from .cells import Row, is_missing, is_number
from .decoding import ASSUMED_CODE_PAGE, decode, detect_encoding
from .delimited import read_delimited, split_lines
from .layout import Column, Layout, find_columns, spelling
from .options import Options, names_in, read_options
from .remarks import Remarks, has_a_header, opening_comments, without_field_formats
from .unpacking import ZIP_SIGNATURE, unpacked
from .values import as_they_come, refuse_missing, to_values, with_missing
from .workbook import read_workbook, refuse_formulas

_XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: Iterable[str] | None = None,
    use_columns: Iterable[str] | Mapping[str, str] | None = None,
    index: bool | str | Sequence[str] = False,
    dates: Iterable[str] | bool | None = None,
    day_first: bool | None = None,
    missing: str = "error",
    missing_values: Iterable[str | float] | float | None = None,
    comment: str | None = None,
    skip_rows: int | Iterable[int] | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV or xlsx file as it was saved, or raise a ModelError that says why not.

    Args:
        path: The file. Its content, not its suffix, decides how it is read. It may be compressed
            by gzip, bzip2 or xz, or be the one table in a zip file.
        columns: Names that the file may have. A header that matches one, ignoring case and
            surrounding space, gets that spelling. They also help to find the header row.
        use_columns: The only columns to read, in this order; or a dict from a new name to each
            header. Nothing in the others is refused.
        index: The column that becomes the index, or a list of them. True means the first, or the
            file's first if it has the dates that use_columns lacks.
        dates: The columns to read as dates, which otherwise stay text. True means the index, or
            without one the first column.
        day_first: Whether 01/02/2024 is in February. By default, as the other dates show.
        missing: "error" refuses a missing value; "keep" reads it as NaN.
        missing_values: What marks a missing value besides NA and the like, such as "." or -999.
        comment: What begins a line of comment. Those with # above the header are skipped anyway.
        skip_rows: A count of lines at the top, or a list of lines: 1 is the first, -1 the last.
        decimal: "." or ",". By default, the mark that the file's numbers show.
        delimiter: One character. By default, tab, semicolon, bar or comma, as the file shows.
        encoding: The encoding of a text file. By default, the one that the file shows.
        sheet: The name of the sheet, for a workbook that has several.
    """
    if missing not in ("error", "keep"):
        raise unknown_name("choice for missing values", missing, ["error", "keep"])
    check_day_first(day_first)
    if day_first is not None and (dates is None or dates is False):
        raise ModelError("day_first is for the columns in dates=, and that names none.")
    options = read_options(
        decimal, delimiter, encoding, sheet, comment, missing_values, skip_rows, use_columns
    )
    dated = [] if isinstance(dates, bool) else names_in("dates", dates)
    labels = _index_names(index)
    known, wanted = names_in("columns", columns), options.use_columns
    if wanted is not None:
        # The index and the dates are wanted, whether or not use_columns says so.
        taken = [*wanted, *wanted.values()]
        others = [own for own in (*labels, *dated) if spelling(own, taken) not in taken]
        wanted = {own: own for own in others} | wanted
    with _naming(path):
        found = _find(path, options, known, wanted, hints=[*labels, *dated])
        table = found.layout.used
        if not labels and (index or dates is True):
            table = _with_leading_dates(found.layout)
        labels = [_named(name, table, wanted) for name in labels] or [table[0].name]
        dated = labels[:1] if dates is True else [_named(name, table, wanted) for name in dated]
        values = found.values([column for column in table if column.name not in dated], decimal)
        values |= {own.name: _to_dates(own, day_first) for own in table if own.name in dated}
        if missing == "error":
            refuse_missing(
                table, "Fill it in, remove the row, or pass missing='keep' to read it as NaN."
            )
    frame = pd.DataFrame({column.name: values[column.name] for column in table})
    if not index:
        return frame
    return frame.set_index(labels).rename_axis([name or None for name in labels])


def _index_names(index: object) -> list[str]:
    if index is None or isinstance(index, bool):
        return []
    if isinstance(index, Real):
        raise ModelError(f"index takes the name of a column, or True for the first, not {index}.")
    return names_in("index", index)


def _with_leading_dates(layout: Layout) -> list[Column]:
    """The columns in use, after the file's first if only that begins with a date."""

    def is_dated(column: Column) -> bool:
        first = column.cells[0]
        is_meant = not is_number(first) or DATE_COLUMN.search(column.name)
        return bool(is_meant and spelled(str(first)))

    leading = [own for own in layout.others[:1] if own.position == 0 and is_dated(own)]
    return layout.used if any(map(is_dated, layout.used)) else leading + layout.used


def read_known(
    path: str | os.PathLike[str], known: Sequence[str], **arguments: Any
) -> pd.DataFrame:
    """For a caller that uses the `known` columns, and needs all their values. The others come as
    they are, and are never refused. `arguments` are those of `read_table` that tell of the file."""
    options = read_options(**arguments)
    with _naming(path):
        found = _find(path, options, known, options.use_columns, may_leave=True)
        used, others = found.layout
        values = found.values(used, options.decimal)
        refuse_missing(used, "Fill it in, or remove the row.")
    values |= {column.name: as_they_come(column) for column in others if not options.use_columns}
    places = {column.name: column.position for column in (*others, *used)}
    order = values if options.use_columns else sorted(values, key=places.__getitem__)
    return pd.DataFrame({name: values[name] for name in order})


class _Found(NamedTuple):
    layout: Layout
    is_comma_separated: bool

    def values(self, columns: list[Column], decimal: str | None) -> dict[str, Any]:
        others = self.layout.others
        return to_values(columns, decimal, others, comma_separated=self.is_comma_separated)


@contextlib.contextmanager
def _naming(path: str | os.PathLike[str]) -> Iterator[None]:
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"A table is read from the path of a file, not a {type(path).__name__}.")
    try:
        yield
    except ModelError as error:
        raise ModelError(f"Cannot read {os.fspath(path)}: {error}") from error.__cause__


def _find(
    path: str | os.PathLike[str],
    options: Options,
    known: Sequence[str],
    wanted: Mapping[str, str] | None,
    hints: Sequence[str] = (),
    may_leave: bool = False,
) -> _Found:
    """`hints` help to find the header. With `may_leave`, only the known columns are used."""
    data = _read_bytes(Path(path).expanduser())
    hints = [*known, *hints, *(wanted or {}).values()]
    delimiter, is_guessed = None, False
    if data.startswith(ZIP_SIGNATURE):
        cells = read_workbook(data, options.sheet)
        texts = [" ".join(map(str, row.cells)) for row in cells]

        def split(remarks: Remarks) -> tuple[list[Row], str | None]:
            kept = zip(cells, texts, strict=True)
            return [row for row, text in kept if not remarks.is_remark(row.line, text)], None

    elif options.sheet is not None:
        raise ModelError(f"It is a text file and has no sheets. Leave out sheet={options.sheet!r}.")
    else:
        encoding = options.encoding or detect_encoding(data, hints)
        texts, delimiter = split_lines(decode(data, encoding or ASSUMED_CODE_PAGE))
        is_guessed = encoding is None

        def split(remarks: Remarks) -> tuple[list[Row], str | None]:
            return read_delimited(texts, options.delimiter or delimiter, remarks)

    rows, delimiter = _without_remarks(texts, split, options)
    used, others = find_columns(without_field_formats(rows), known, hints, wanted, may_leave)
    refuse_formulas(used)
    if is_guessed:
        _warn_of_guessed_letters(used, path)
    layout = Layout(*(with_missing(own, options.missing_values) for own in (used, others)))
    return _Found(layout, delimiter == "," and len(used) + len(others) > 1)


def _without_remarks(
    texts: list[str], split: Callable[[Remarks], tuple[list[Row], str | None]], options: Options
) -> tuple[list[Row], str | None]:
    filled = [line for line, text in enumerate(texts, start=1) if text.strip(" ,;\t\r\n")]
    remarks = Remarks.among(filled, options.skip_rows, options.comment)
    if options.comment is None and (count := opening_comments(texts)):
        skipped = {line for line in filled if line <= count or line in remarks.lines}
        with contextlib.suppress(ModelError):
            rows, delimiter = split(Remarks(skipped, None))
            if has_a_header(rows):
                return rows, delimiter
    return split(remarks)


def _read_bytes(path: Path) -> bytes:
    try:
        data = unpacked(path.read_bytes())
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


def _named(name: str, table: list[Column], wanted: Mapping[str, str] | None) -> str:
    """A column may go by its new name or by its header."""
    names = {header: new for new, header in (wanted or {}).items()}
    names |= {column.name: column.name for column in table}
    if (found := spelling(name, list(names))) not in names:
        raise unknown_name("column", name, [column.name for column in table])
    return names[found]


def _to_dates(column: Column, day_first: bool | None) -> pd.Series:
    rows = [row for row, cell in enumerate(column.cells) if not is_missing(cell)]
    try:
        found = read_dates([str(column.cells[row]) for row in rows], day_first)
    except ModelError as error:
        raise ModelError(f"In column {column.name!r}, {error}") from None
    return pd.Series(found, index=rows).reindex(pd.RangeIndex(len(column.cells)))


def _warn_of_guessed_letters(table: list[Column], path: str | os.PathLike[str]) -> None:
    texts = (str(cell) for column in table for cell in (column.name, *column.cells))
    if guessed := next((text for text in texts if not text.isascii()), None):
        warn(
            f"{os.fspath(path)} is not UTF-8 and was read as {ASSUMED_CODE_PAGE}, which gives "
            f"{guessed!r}. Pass encoding={ASSUMED_CODE_PAGE!r} if that is right, or else the "
            "file's own code page."
        )
