"""From a column or an index to dates. All its entries together settle which field is the day."""

import contextlib
import datetime
import re
from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from ...common.errors import ModelError, warn
from .numbered import joined, numbers_as_text, spreadsheet_days, years_with_fractions
from .spellings import YEARS, Day, Spelled, spelled
from .zones import with_offsets

# Which field is the year, the month and the day, by a Day's shape. Capitals have four digits.
_CERTAIN = {
    "Y": "Y", "Yn": "Ym", "YM": "Ym", "nY": "mY", "MY": "mY", "Mn": "my", "nM": "ym",
    "Ynn": "Ymd", "YMn": "Ymd", "nMY": "dmY", "MnY": "mdY", "Mnn": "mdy",
}  # fmt: skip
_DAY_FIRST = _CERTAIN | {"nnY": "dmY", "nnn": "dmy", "nMn": "dmy"}
_MONTH_FIRST = _CERTAIN | {"nnY": "mdY", "nnn": "mdy", "nMn": "dmy"}
_YEAR_FIRST = _DAY_FIRST | {"nnn": "ymd", "nMn": "ymd"}
_LAST_CENTURY = 69  # the first two-digit year that is taken for one of it, as in POSIX
_DATE_LIKE = re.compile(
    r"(?<!\d)(?:1[7-9]|2[01])\d\d(?:[01]\d[0-3]\d(?:\d\d){0,3})?(?!\d)|\d[-./]\d\d?[-./]\d"
)
_MAYBE_A_DATE = re.compile(r"^\d\d?[-/]\d\d$|\d\d\W?q[1-4]|q[1-4]\D+\d\d", re.IGNORECASE)
_WAY_OUT = "To take the values in the order given, pass the history's .values."

Reading = dict[Day, datetime.date | None]


def check_day_first(day_first: object) -> None:
    if day_first not in (None, True, False):
        raise ModelError(f"day_first must be True or False, not {day_first!r}.")


def read_dates(texts: Sequence[str], day_first: bool | None) -> pd.DatetimeIndex:
    """A ModelError names any text that is no date, or that could be two."""
    return _dates(texts, [spelled(text) for text in texts], day_first)


def dates_in(index: pd.Index, day_first: bool | None) -> pd.DatetimeIndex | pd.PeriodIndex | None:
    """None if the index holds other labels."""
    if isinstance(index, pd.MultiIndex):
        if (whole := joined(index)) is None:
            _doubt_cycles(index, day_first)
            return None
        index = whole
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        return index
    if not pd.api.types.is_numeric_dtype(index):
        return _from_texts(index, [str(label) for label in index], day_first)
    if (counted := spreadsheet_days(index)) is not None:
        return counted
    texts = numbers_as_text(index)
    if texts and all(map(spelled, texts)):
        if (index % 1 == 0).all() and index.max() < YEARS.stop:
            return _from_texts(index, texts, day_first)
        with contextlib.suppress(ModelError):  # numbers that only look like dates
            return read_dates(texts, day_first)
    return years_with_fractions(index)


def _from_texts(
    index: pd.Index, texts: Sequence[str], day_first: bool | None
) -> pd.DatetimeIndex | None:
    found = [spelled(text) for text in texts]
    if 2 * found.count(None) > len(found):
        _doubt_other_spellings(texts)
        return None
    if index.has_duplicates and all(own and own.day.shape == "Y" for own in found):
        _doubt_cycles(index, day_first)
        return None
    try:
        return _dates(texts, found, day_first)
    except ModelError as error:
        raise ModelError(f"In the history's index, {error}") from None


def _dates(
    texts: Sequence[str], found: Sequence[Spelled | None], day_first: bool | None
) -> pd.DatetimeIndex:
    if None in found:
        raise ModelError(f"{texts[found.index(None)]!r} is not a date. Correct it, or remove it.")
    whole = [own for own in found if own is not None]
    examples = {own.day: text for own, text in zip(whole, texts, strict=True)}
    reading = _choose_reading(examples, day_first)
    days = np.array([reading[own.day] for own in whole], dtype="datetime64[D]")
    microseconds = np.rint(1e6 * np.array([own.seconds for own in whole]))
    clock = pd.DatetimeIndex(days + microseconds.astype("timedelta64[us]"))
    _refuse_mixed_zones(texts, whole)
    offsets = [own.offset for own in whole if own.offset is not None]
    return with_offsets(clock, np.array(offsets)) if offsets else clock


def _choose_reading(examples: Mapping[Day, str], day_first: bool | None) -> Reading:
    days = list(examples)
    if all(day.shape == "Yn" and day.numbers[1] == (day.numbers[0] + 1) % 100 for day in days):
        return {day: datetime.date(day.numbers[0], 1, 1) for day in days}  # years such as 2001/02
    orders = {True: [_DAY_FIRST], False: [_MONTH_FIRST], None: [_DAY_FIRST, _MONTH_FIRST]}
    readings = [_reading(days, order) for order in orders[day_first]]
    possible = [reading for reading in readings if None not in reading.values()]
    # No country puts the month first between dots.
    if all(day.is_dotted for day in days if day.shape.startswith("nn")):
        possible = possible[:1]
    if day_first is None and any(day.shape in ("nnn", "nMn") for day in days):
        # A short year seldom comes first, so that counts only if it puts the dates in order.
        reading = _reading(days, _YEAR_FIRST)
        if _is_in_order(reading) and not any(map(_is_in_order, possible)):
            possible.append(reading)
    if not possible:
        raise _impossible(readings, examples, day_first)
    first, *others = possible
    for other in others:
        if day := next((day for day in days if first[day] != other[day]), None):
            raise ModelError(
                f"{examples[day]!r} is ambiguous: it could be {_in_words(first[day])} or "
                f"{_in_words(other[day])}. Pass day_first=True if the day comes first, or "
                "day_first=False if the month does, or write dates as 2024-01-31."
            )
    short = next((day for day in days if day.shape in ("Mn", "nM")), None)
    if short and not _is_in_order(first):
        raise ModelError(
            f"{examples[short]!r} could hold a day or a year. Write the year with four digits. "
            + _WAY_OUT
        )
    return first


def _reading(days: Sequence[Day], orders: Mapping[str, str]) -> Reading:
    fields = [dict(zip(orders[day.shape], day.numbers, strict=True)) for day in days]
    years = _with_centuries({own["y"] for own in fields if "y" in own})

    def date(own: Mapping[str, int]) -> datetime.date | None:
        year = own["Y"] if "Y" in own else years[own["y"]]
        try:
            return datetime.date(year, own.get("m", 1), own.get("d", 1))
        except ValueError:
            return None

    return dict(zip(days, map(date, fields), strict=True))


def _with_centuries(years: set[int]) -> dict[int, int]:
    """A history begins after the longest run of two-digit years that it lacks."""
    if not years:
        return {}
    ordered = sorted(years)
    before, first = max(pairwise([ordered[-1] - 100, *ordered]), key=lambda two: two[1] - two[0])
    passes_2000 = before >= 0
    century = 1900 if passes_2000 or first >= _LAST_CENTURY else 2000
    return {year: century + first + (year - first) % 100 for year in years}


def _is_in_order(reading: Reading) -> bool:
    dates = [date for date in reading.values() if date is not None]
    ordered = sorted(dates)
    return len(dates) == len(reading) and dates in (ordered, ordered[::-1])


def _in_words(date: datetime.date | None) -> str:
    assert date is not None
    return f"{date.day} {date:%B %Y}"


def _impossible(
    readings: Sequence[Reading], examples: Mapping[Day, str], day_first: bool | None
) -> ModelError:
    wrong = [[examples[day] for day, date in own.items() if date is None] for own in readings]
    if day_first is not None:
        [texts] = wrong
        return ModelError(f"{texts[0]!r} is not a date with day_first={day_first}.")
    not_day_first, not_month_first = wrong
    if always := [text for text in not_day_first if text in not_month_first]:
        return ModelError(f"{always[0]!r} is not a date. Correct it, or remove it.")
    return ModelError(
        f"{not_month_first[0]!r} has the day first, and {not_day_first[0]!r} the month. "
        "Write all the dates in one way."
    )


def _refuse_mixed_zones(texts: Sequence[str], found: Sequence[Spelled]) -> None:
    """Abbreviations such as EST and EDT are left to the search for summer time."""
    clocks = {}
    for text, own in zip(texts, found, strict=True):
        letter = "g" if own.zone == "bst" else own.zone[:1]
        clocks["offset" if own.offset is not None else letter] = text
    if "offset" not in clocks:
        clocks.pop("", None)
    if len(clocks) > 1:
        one, other, *_ = clocks.values()
        raise ModelError(
            f"{one!r} and {other!r} are not on one clock. Give every time an offset, or none."
        )


def _doubt_cycles(index: pd.Index, day_first: bool | None) -> None:
    """Years that repeat, alone or beside a week, say, cannot order the values. But they tell
    whether those are in order, and whether some are absent."""
    codes, cycles = index.get_level_values(0).factorize()
    if len(cycles) < 2 or (dates := dates_in(cycles, day_first)) is None:
        return
    if not dates[codes].is_monotonic_increasing:
        raise ModelError(
            "The history's index has only years or days, which repeat and are out of order. Give "
            f"it whole dates. {_WAY_OUT}"
        )
    counts = np.bincount(codes)
    if (uneven := np.flatnonzero(counts[:-1] < counts.max())).size:
        warn(
            "The history's index lacks whole dates, so the values are taken in the order given. "
            f"But {cycles[uneven[0]]} has only {counts[uneven[0]]} of {counts.max()}, which "
            "shifts any seasons. Give it whole dates."
        )


def _doubt_other_spellings(texts: Sequence[str]) -> None:
    are_dates = all(map(_DATE_LIKE.search, texts))
    if not (are_dates or all(map(_MAYBE_A_DATE.search, texts))):
        return
    text = next(text for text in texts if spelled(text) is None)
    doubt = f"The history's index has {text!r}, which looks like a date in an unknown spelling"
    fix = "Convert it with pandas.to_datetime(index, format=...)."
    if are_dates and len(re.findall(r"\d+", text)) > 1:
        raise ModelError(f"{doubt}. {fix} {_WAY_OUT}")
    warn(f"{doubt}, so the values are taken in the order given. {fix}")
