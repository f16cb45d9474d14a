"""The stage and the season of each of some dates, which are distinct and in order."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ...common.arrays import Ints
from ...common.errors import ModelError
from .trading import trading_days, trading_hours

CYCLES = ("day", "week", "year")
_DAY, _WEEK = pd.Timedelta(days=1), pd.Timedelta(weeks=1)
_ABOUT_A_DAY, _ABOUT_A_MONTH = pd.Timedelta(hours=23), pd.Timedelta(days=27)  # at the least
_DAYS_TO_MARCH = 59
_SAME_STEP = 1.5  # times the shortest step: one that is shorter than this skips no stage
_USUAL_SHARE = 0.1  # of all steps, that the shortest must be to count as the length of a stage


class Seasons(NamedTuple):
    period: int
    of_dates: Ints


class Calendar(NamedTuple):
    """`times` counts stages, so a step above 1 is a gap. `seasons` is by the cycles that fit."""

    times: Ints
    seasons: dict[str, Seasons]
    months: int = 0  # in a stage, if it is made of whole months


def calendar_of(dates: pd.DatetimeIndex | pd.PeriodIndex) -> Calendar:
    if isinstance(dates, pd.PeriodIndex):
        unit, _, _ = dates.freqstr.partition("-")
        if months := {"M": 1, "Q": 3}.get(unit):
            # Periods are numbered from the first month or quarter of 1970.
            return _by_months(months * dates.asi8, months)
        dates = pd.DatetimeIndex(dates.to_timestamp(), freq=None)
    clock, is_complete = dates.tz_localize(None), dates.freq is not None
    steps = dates[1:] - dates[:-1]
    counted = (12 * clock.year + clock.month - 1).to_numpy(dtype=np.int64)
    is_four_weekly = len(steps) > 1 and (steps == 4 * _WEEK).all()
    if steps.median() >= _ABOUT_A_MONTH and np.diff(counted).all() and not is_four_weekly:
        return _by_months(counted, int(np.gcd.reduce(np.diff(counted))))
    if steps.min() >= _ABOUT_A_DAY and (days := clock.normalize()).is_unique:
        return _by_days(days, is_complete)
    # A spreadsheet's times are often a hair short of the hour.
    if steps.min() > pd.Timedelta(seconds=30):
        dates, steps = _to_the_second(dates), steps.round("s")
    if steps.max() >= _SAME_STEP * steps.min() and (calendar := _by_trading_hours(dates)):
        return calendar._replace(times=np.arange(len(dates))) if is_complete else calendar
    step = _usual_step(dates, steps)
    times = np.arange(len(dates)) if is_complete else _counted(steps / step)
    return Calendar(times, {} if _DAY % step else _seasons(dates.tz_localize(None), step))


def _to_the_second(dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """In UTC, since pandas cannot round within the hour that comes twice."""
    if dates.tz is None:
        return dates.round("s")
    return dates.tz_convert("UTC").round("s").tz_convert(dates.tz)


def _by_months(counted: Ints, months: int) -> Calendar:
    times, count = counted // months, 12 // months
    has_seasons = months < 12 and 12 % months == 0
    return Calendar(times, {"year": Seasons(count, times % count)} if has_seasons else {}, months)


def _by_days(days: pd.DatetimeIndex, is_complete: bool) -> Calendar:
    steps = days[1:] - days[:-1]
    if trading := trading_days(days):
        strides, seasons = trading.strides, {"week": Seasons(trading.per_week, trading.in_week)}
    elif _is_weekly(steps):
        weeks = days.isocalendar()["week"].to_numpy(dtype=np.int64)
        strides, seasons = steps / _WEEK, {"year": Seasons(52, np.minimum(weeks, 52) - 1)}
    else:
        step = steps.min() if is_complete else _usual_step(days, steps)
        strides, seasons = steps / step, _seasons(days, step) if step == _DAY else {}
    return Calendar(np.arange(len(days)) if is_complete else _counted(strides), seasons)


def _by_trading_hours(dates: pd.DatetimeIndex) -> Calendar | None:
    """A day's first time follows the last of the day before."""
    hours = trading_hours(dates)
    if hours is None:
        return None
    days, per_day = hours.days, hours.per_day
    is_daily = (days[1:] - days[:-1]).median() == _DAY
    if not is_daily or (hours.is_round_the_clock and trading_days(days) is None):
        return None
    daily = _by_days(days, is_complete=False)
    seasons = {"day": Seasons(per_day, hours.in_day)}
    for cycle, (period, of_days) in daily.seasons.items():
        seasons[cycle] = Seasons(per_day * period, per_day * of_days[hours.day] + hours.in_day)
    return Calendar(per_day * daily.times[hours.day] + hours.in_day, seasons)


def _is_weekly(steps: pd.TimedeltaIndex) -> bool:
    """A holiday may move a week's date by a day or two."""
    return bool((steps == _WEEK).mean() > _USUAL_SHARE and steps.min() > _WEEK / 2)


def _usual_step(dates: pd.DatetimeIndex, steps: pd.TimedeltaIndex) -> pd.Timedelta:
    shortest = steps[steps < _SAME_STEP * steps.min()]
    if len(shortest) < _USUAL_SHARE * len(steps):
        k = steps.argmin()
        raise ModelError(
            f"The history's dates are uneven: {dates[k + 1]} comes {steps[k]} after {dates[k]}, "
            f"and the usual step is {steps.median()}. Resample it to one step."
        )
    return shortest.sort_values()[len(shortest) // 2]


def _counted(strides: pd.Index | Ints) -> Ints:
    return np.concatenate([[0], np.rint(np.asarray(strides)).astype(np.int64).cumsum()])


def _seasons(clock: pd.DatetimeIndex, step: pd.Timedelta) -> dict[str, Seasons]:
    """For a step that divides a day. The 29th of February shares the seasons of the 28th."""
    per_day = _DAY // step
    in_day = ((clock - clock.normalize()) // step).to_numpy(dtype=np.int64)
    in_week = clock.day_of_week.to_numpy(dtype=np.int64)
    in_year = clock.day_of_year.to_numpy(dtype=np.int64) - 1
    in_year -= clock.is_leap_year & (in_year >= _DAYS_TO_MARCH)
    seasons = {"day": Seasons(per_day, in_day)} if per_day > 1 else {}
    return seasons | {
        "week": Seasons(7 * per_day, per_day * in_week + in_day),
        "year": Seasons(365 * per_day, per_day * in_year + in_day),
    }
