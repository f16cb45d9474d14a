"""Dates that an index holds as numbers, in one level or in several."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from ...common.errors import ModelError
from .spellings import YEARS, month_named, spelled

DATE_COLUMN = re.compile("date|datum", re.IGNORECASE)
_SPREADSHEET_EPOCH, _SPREADSHEET_DAYS = "1899-12-30", (10_000, 80_000)
_PARTS = ("year", "month", "day", "hour", "minute")
_ROUNDING_MONTHS = 0.125  # between two fractions of a year that have two decimals each


def joined(index: pd.MultiIndex) -> pd.Index | None:
    """Levels that are a year, a month and so on; a date and a time of day; or one that varies."""
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    if (dates := _from_parts(_by_part(index, levels))) is not None:
        return dates
    if len(levels) == 2 and all(re.match(r"\d\d?:", str(label)) for label in levels[1]):
        return pd.Index([f"{str(day).removesuffix(' 00:00:00')} {time}" for day, time in index])
    varying = [level for level in levels if level.nunique() > 1]
    return varying[0] if len(varying) == 1 and spelled(str(varying[0][0])) else None


def columns_of_parts(table: pd.DataFrame) -> list[Hashable]:
    """Those that are named year, month and so on, if there is a year and more."""
    parts = {_part_named(name): name for name in table}
    found = [parts[part] for part in (*_PARTS, "quarter") if part in parts]
    return found if "year" in parts and not parts.keys().isdisjoint(("month", "quarter")) else []


def _part_named(name: Hashable) -> str:
    return str(name).strip().lower().removesuffix("_nu")  # as the USGS writes year_nu


def _by_part(index: pd.MultiIndex, levels: list[pd.Index]) -> dict[str, pd.Index]:
    names = [_part_named(name) for name in index.names]
    if len(levels) == 2 and names[0] == names[1] and set(levels[1]) == set(range(1, 13)):
        names = ["year", "month"]  # as groupby([dates.year, dates.month]) leaves them
    parts = dict(zip(names, levels, strict=True))
    if "month" in parts and not pd.api.types.is_integer_dtype(parts["month"]):
        parts["month"] = pd.Index([month_named(str(name)) for name in parts["month"]])
    if not all(map(pd.api.types.is_integer_dtype, parts.values())):
        return {}
    if "quarter" in parts and "month" not in parts:
        parts["month"] = 3 * parts.pop("quarter") - 2
    return parts


def _from_parts(parts: dict[str, pd.Index]) -> pd.DatetimeIndex | None:
    if len(parts) < 2 or set(parts) != set(_PARTS[: len(parts)]):
        return None
    years, months = parts["year"], parts["month"]
    if years.min() < YEARS.start:
        return None
    # A water year or a fiscal one runs on from December into January.
    is_new_year = (np.diff(years) == 0) & (months[:-1] >= 10) & (months[1:] == 1)
    if is_new_year.any() and years.is_monotonic_increasing:
        return None
    return pd.DatetimeIndex(pd.to_datetime(pd.DataFrame({"day": 1} | parts), errors="coerce"))


def spreadsheet_days(index: pd.Index) -> pd.DatetimeIndex | None:
    """Dates that have lost their format, in a column that is called so."""
    low, high = _SPREADSHEET_DAYS
    if DATE_COLUMN.search(str(index.name)) and low < index.min() <= index.max() < high:
        return pd.to_datetime(index, unit="D", origin=_SPREADSHEET_EPOCH).round("s")
    return None


def years_with_fractions(index: pd.Index) -> pd.DatetimeIndex | None:
    """The months of 2024.083 and the like, or the quarters from 2024.1 to 2024.4."""
    numbers = index.to_numpy(dtype=float, na_value=np.nan)
    years, fractions = np.floor(numbers), (numbers % 1).round(9)
    if not (fractions.any() and YEARS.start <= numbers.min() and numbers.max() < YEARS.stop):
        return None
    if set(fractions) == {0.1, 0.2, 0.3, 0.4}:
        months = 12 * years + np.rint(30 * fractions) - 3
    else:
        elapsed = 12 * (numbers - numbers[0])
        if np.abs(elapsed - np.rint(elapsed)).max() > _ROUNDING_MONTHS:
            if {0.1, 0.9, 0.11, 0.12} <= set(fractions) and index.has_duplicates:
                raise ModelError(
                    "The history's index holds numbers, in which January as 2024.1 and October as "
                    "2024.10 are the same. Write months as 2024-01, or pass its .values."
                )
            return None
        months = np.floor(12 * numbers[0] + _ROUNDING_MONTHS) + np.rint(elapsed)
    starts = (months.astype(np.int64) - 12 * 1970).astype("datetime64[M]")
    return pd.DatetimeIndex(starts.astype("datetime64[s]"))


def numbers_as_text(index: pd.Index) -> list[str]:
    """A table's reader takes 2024, 20240131, 2024.01 and 01.2024 for numbers."""
    numbers = index.to_numpy(dtype=float, na_value=np.nan)
    if (numbers % 1 == 0).all():
        return [f"{number:.0f}" for number in numbers] if numbers.min() >= YEARS.start else []
    digits = 2 if numbers.min() >= YEARS.start else 4
    is_exact = (numbers.round(digits) == numbers).all()
    return [f"{number:.{digits}f}" for number in numbers] if is_exact else []
