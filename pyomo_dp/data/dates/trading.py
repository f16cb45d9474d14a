"""Markets and offices close: the days of the week, and the times of day, that a history keeps."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ...common.arrays import Ints
from .zones import usual_clocks

_DAY = pd.Timedelta(days=1)
# Each week is its open days in order, with Monday as 0. The first that fits counts. A day or two
# that are absent from a short history are a gap, so the rarer weeks must show several weekends.
_USUAL_WEEK = (0, 1, 2, 3, 4)
_RARER_WEEKS = ((6, 0, 1, 2, 3), (5, 6, 0, 1, 2), (0, 1, 2, 3, 4, 5), (5, 6, 0, 1, 2, 3))
_FEWEST_WEEKENDS, _FEWEST_DAYS = 3, 3  # that show a rarer week; that show the hours of a day
# Christmas closes many exchanges for three weekdays in a row, and few close for a tenth of all.
_LONGEST_HOLIDAY, _HOLIDAYS_SHARE = 3, 0.1


class TradingDays(NamedTuple):
    """`strides` has the stages from each date to the next, and `in_week` counts the open days."""

    strides: Ints
    per_week: int
    in_week: Ints


class TradingHours(NamedTuple):
    """Each date is at one of the `days`, and at one of the `per_day` times that they all keep."""

    days: pd.DatetimeIndex
    day: Ints
    per_day: int
    in_day: Ints
    is_round_the_clock: bool


def trading_days(days: pd.DatetimeIndex) -> TradingDays | None:
    """If weekends are left out, and maybe holidays."""
    weekdays = days.day_of_week.to_numpy(dtype=np.int64)
    dates = days.to_numpy().astype("datetime64[D]")
    for week in (_USUAL_WEEK, *_RARER_WEEKS):
        if not np.isin(weekdays, week).all():
            continue
        in_week = (weekdays - week[0]) % 7
        weekends = ((days[-1] - days[0]).days + in_week[0]) // 7
        if weekends < (1 if week == _USUAL_WEEK else _FEWEST_WEEKENDS):
            return None
        strides = np.busday_count(dates[:-1], dates[1:], [day in week for day in range(7)])
        if np.median(strides) > 2 or strides.min() > 1:
            return None
        return TradingDays(_without_holidays(strides), len(week), in_week)
    return None


def _without_holidays(strides: Ints) -> Ints:
    is_holiday = strides <= 1 + _LONGEST_HOLIDAY
    if (strides[is_holiday] - 1).sum() > _LONGEST_HOLIDAY + _HOLIDAYS_SHARE * (len(strides) + 1):
        return strides
    return np.where(is_holiday, 1, strides)


def trading_hours(dates: pd.DatetimeIndex) -> TradingHours | None:
    """If every time of day that comes at all comes on most days.

    In UTC an exchange's hours move with its summer time, so other clocks are tried too.
    """
    for clock in usual_clocks(dates):
        midnights = clock.normalize()
        day, days = pd.factorize(midnights, sort=True)
        in_day, times = pd.factorize(clock - midnights, sort=True)
        if len(days) < _FEWEST_DAYS or len(times) < 2:
            return None
        is_round_the_clock = len(times) * (times[1:] - times[:-1]).min() >= _DAY
        if clock.is_unique and 2 * np.bincount(in_day).min() > len(days):
            return TradingHours(days, day, len(times), in_day, is_round_the_clock)
        if is_round_the_clock:
            return None
    return None
