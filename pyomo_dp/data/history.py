"""A history as values in order of time, each with its stage and its season."""

import re
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..common.arrays import Floats, Ints
from ..common.errors import ModelError, listing, warn
from .dates import check_day_first, dates_in
from .dates.calendars import Calendar, Seasons, calendar_of
from .dates.numbered import DATE_COLUMN, columns_of_parts
from .dates.spellings import YEARS, month_named, spelled
from .dates.zones import at_local_midnight, with_summer_time

_FIRST_YEAR, _LAST_YEAR = 1000, 10_000
_PARTS_OF_A_YEAR = (4, 12, 52)
_PARTS_OF_A_WEEK, _PARTS_OF_A_DAY = (5, 7), (24, 48, 96)

Given: TypeAlias = pd.Series | pd.DataFrame | ArrayLike


class History(NamedTuple):
    """`times` counts stages, so a step above 1 is a gap."""

    values: Floats
    labels: pd.Index
    times: Ints
    seasons: Seasons


def read_history(history: Given, period: int | str | None, day_first: bool | None) -> History:
    """`period` is a number of seasons, a cycle of the calendar, or None for the history's own."""
    check_day_first(day_first)
    if isinstance(history, pd.DataFrame):
        table = _with_dates_as_index(history)
        if table.shape[1] > 1 and period != 1:
            return _from_table(table, period, day_first)
        history = table.iloc[:, 0] if table.shape[1] == 1 else table
        if period is None and _has_a_row_per_year(table, day_first):
            period = 1
    values = _floats(history)
    if values.ndim != 1:
        raise ModelError(
            f"The history must be one series, but its shape is {values.shape}. Select a column "
            "or, for a row per year, give a DataFrame to fit_seasonal_chains."
        )
    labels = history.index if isinstance(history, pd.Series) else pd.RangeIndex(len(values))
    dates = dates_in(labels, day_first)
    if dates is None:
        times = np.arange(len(values))
        if _counts_time(labels):
            order = labels.argsort()
            values, labels = values[order], labels[order]
            times = _stages_counted(labels)
        _require_even_steps(labels)
        calendar = Calendar(times, {})
        return History(values, labels, calendar.times, _seasons(calendar, period, None))
    if isinstance(dates, pd.DatetimeIndex) and not dates.hasnans:
        dates, kept = with_summer_time(at_local_midnight(dates), values)
        values, labels = values[kept], labels[kept]
    order = _time_order(dates, labels)
    dates = dates if dates.is_monotonic_increasing else dates[order]
    calendar = calendar_of(dates)
    return History(values[order], labels[order], calendar.times, _seasons(calendar, period, dates))


def _seasons(calendar: Calendar, period: int | str | None, dates: pd.Index | None) -> Seasons:
    cycles = calendar.seasons
    if period is None and calendar.months and cycles:
        return cycles["year"]
    if isinstance(period, str) and period in cycles:
        return cycles[period]
    if period is None or isinstance(period, str):
        raise _no_seasons(calendar, period, is_dated=dates is not None)
    for cycle, seasons in cycles.items():
        if seasons.period != period:
            continue
        if calendar.months:
            return seasons
        assert dates is not None
        first = dates[0]
        if seasons.of_dates[0] and not (period == 52 and first.day_of_year <= 7):
            warn(
                f"With period={period}, season 0 is that of the first date, {first}. Pass "
                f"period={cycle!r} to count from the start of the {cycle}, or else the history's "
                ".values."
            )
        return Seasons(period, (seasons.of_dates - seasons.of_dates[0]) % period)
    if period in _PARTS_OF_A_YEAR and "week" in cycles:
        warn(
            f"period={period} repeats every {period} entries, and a year of this history has far "
            "more. For seasons of the year, resample it, as in history.resample('MS').mean()."
        )
    return Seasons(period, (calendar.times - calendar.times[0]) % period)


def _no_seasons(calendar: Calendar, period: str | None, is_dated: bool) -> ModelError:
    lack = f"has no seasons of a {period}" if period else "does not show its seasons"
    choices = [f"period={cycle!r} for {own.period}" for cycle, own in calendar.seasons.items()]
    if choices:
        return ModelError(f"The history {lack}. Pass {' or '.join(choices)} seasons.")
    better = "" if is_dated else " Better, keep its dates as the index: read_table(index=True)."
    return ModelError(
        f"The history {lack}. Pass period, the number of seasons, if it begins with season 0."
        + better
    )


def _with_dates_as_index(table: pd.DataFrame) -> pd.DataFrame:
    """A table that was read without index=True has its dates in a column, or in several."""
    if parts := columns_of_parts(table):
        return table.set_index(parts)
    if table.shape[1] > 1 and len(table) and _numbers_rows(table.index):
        first = table.iloc[:, 0]
        is_numeric = pd.api.types.is_numeric_dtype(first)
        if DATE_COLUMN.search(str(first.name)) if is_numeric else spelled(str(first.iloc[0])):
            return table.iloc[:, 1:].set_axis(pd.Index(first))
    return table


def _numbers_rows(index: pd.Index) -> bool:
    """As pandas does, also after rows were sorted or selected."""
    return pd.api.types.is_integer_dtype(index) and index.name is None


def _has_a_row_per_year(table: pd.DataFrame, day_first: bool | None) -> bool:
    dates = dates_in(table.index, day_first)
    return dates is not None and dates.year.is_unique


def _from_table(table: pd.DataFrame, period: int | str | None, day_first: bool | None) -> History:
    """With a row per cycle, and a column per season."""
    count = table.shape[1]
    cycles, dates = np.arange(len(table)), dates_in(table.index, day_first)
    if dates is not None and len(table) > 1:
        order = _time_order(dates, table.index)
        table, dates = table.iloc[order], dates[order]
        cycles = _cycles(table, dates, is_meant=period == count)
    elif pd.api.types.is_numeric_dtype(table.index):
        table = table.iloc[_time_order(table.index, table.index)]
        cycles = table.index.to_numpy(dtype=np.int64)
    if period not in (None, "year", count):
        raise ModelError(
            f"period={period!r}, but the history has {count} columns, one per season. "
            "Leave out period, or select the seasons' columns."
        )
    values = _floats(table)
    _refuse_years_as_a_season(table, values)
    _refuse_columns_out_of_season(table.columns)
    times = (count * cycles[:, None] + np.arange(count)).ravel()
    labels = pd.Index([f"{cycle} {season}" for cycle in table.index for season in table.columns])
    return History(values.ravel(), labels, times, Seasons(count, times % count))


def _cycles(table: pd.DataFrame, dates: pd.Index, is_meant: bool) -> Ints:
    if dates.year.is_unique:
        return dates.year.to_numpy(dtype=np.int64)
    calendar = calendar_of(dates)
    in_a_row = _PARTS_OF_A_DAY if "week" in calendar.seasons else _PARTS_OF_A_WEEK
    if is_meant or (not calendar.months and table.shape[1] in in_a_row):
        return calendar.times
    example = [*table.columns, *table.select_dtypes("number").columns][-1]
    raise ModelError(
        f"The history has a row per date, and the columns {listing(table.columns)}. Select one, "
        f"as in history[{example!r}] or, if they are the seasons within each date, "
        f"pass period={table.shape[1]}."
    )


def _refuse_years_as_a_season(table: pd.DataFrame, values: Floats) -> None:
    for name, column in zip(table.columns, values.T, strict=True):
        could_be_years = column.min() > _FIRST_YEAR and column.max() < _LAST_YEAR
        counts_years = could_be_years and len(column) > 2 and all(abs(np.diff(column)) == 1)
        if counts_years or str(name).strip().lower() == "year":
            raise ModelError(
                f"The column {name!r} holds years, not a season. Make it the index, with "
                f"read_table(..., index=True) or history.set_index({name!r})."
            )


def _refuse_columns_out_of_season(columns: pd.Index) -> None:
    """Such as a total beside the months, or months in the alphabetical order of a pivot table."""
    names = [str(name).strip() for name in columns]
    if all(name.isdecimal() and int(name) in YEARS for name in names):
        raise ModelError("The history has a column per year, and needs a row. Pass history.T.")
    months = [int(name) if name.isdecimal() else None for name in names]
    if sorted(month for month in months if month is not None) != list(range(1, 13)):
        months = [month_named(name) for name in names]
    known = [month for month in months if month is not None]
    if len(known) == 12 and None in months:
        raise ModelError(
            f"The column {columns[months.index(None)]!r} is not a month, and would be a season "
            "beside the twelve. Drop it."
        )
    if None not in months and (np.diff(known) % 12).sum() >= 12:
        raise ModelError(
            f"The columns are the seasons, but {listing(columns, most=4)} are not in the order of "
            "the months. Reorder them."
        )


def _floats(history: Given) -> Floats:
    try:
        entries = np.asarray(history, dtype=object)
        values = np.where(pd.isna(entries), np.nan, entries).astype(float)
    except (TypeError, ValueError) as error:
        raise ModelError(f"The history must hold only numbers ({error}).") from None
    if values.size < 2:
        raise ModelError("The history must be a sequence of at least two values.")
    return values


def _counts_time(index: pd.Index) -> bool:
    """Such as seconds since 1970, or years with a fraction."""
    if not (pd.api.types.is_numeric_dtype(index) and index.is_unique) or index.hasnans:
        return False
    are_years = YEARS.start <= index.min() and index.max() < YEARS.stop
    return are_years or bool(re.search("date|time|epoch|year", str(index.name), re.IGNORECASE))


def _stages_counted(index: pd.Index) -> Ints:
    """For times that are in order, and may be rounded."""
    steps = np.diff(index.to_numpy(dtype=float))
    strides = np.maximum(1, np.rint(steps / np.median(steps))).astype(np.int64)
    return np.concatenate([[0], strides.cumsum()])


def _require_even_steps(index: pd.Index) -> None:
    """Refuse the holes that dropna leaves, which would shift every later season."""
    if pd.api.types.is_integer_dtype(index) and index.is_monotonic_increasing and index.is_unique:
        steps = np.diff(index)
        if len(before_gap := index[:-1][steps > steps.min()]):
            raise ModelError(
                f"The history's index jumps after {listing(before_gap, most=3)}. Keep missing "
                "values as NaN and pass missing='skip' or, if none is missing, pass its .values."
            )


def _time_order(dates: pd.Index, labels: pd.Index) -> Ints:
    if dates.hasnans:
        raise ModelError("The history's index lacks a date. Fill it in, or remove that entry.")
    if dates.has_duplicates:
        raise ModelError(
            f"The history has {labels[dates.duplicated()][0]} more than once. Keep one entry "
            "per date, or one row per year."
        )
    return dates.argsort()
