"""Synthetic histories of markets that close, at night and on their own weekends."""

import numpy as np
import pandas as pd
import pytest

import pyomo_dp as dp

FORWARD = [[0, 1, 0], [0, 0, 1], [1, 0, 0]]
NEW_YORK = ["09:30", "10:30", "11:30", "12:30", "13:30", "14:30", "15:30"]
TOKYO = ["09:00", "10:00", "11:00", "12:30", "13:30", "14:30"]
ALL_DAY = [f"{hour:02}:00" for hour in range(24)]


def open_days(week="Mon Tue Wed Thu Fri", count=40):
    days = pd.bdate_range("2024-02-14", periods=count, freq="C", weekmask=week)
    return pd.DatetimeIndex(days, freq=None)


def open_hours(times, days):
    return pd.DatetimeIndex([f"{day:%Y-%m-%d} {time}" for day in days for time in times])


def in_turn(dates):
    return pd.Series(np.arange(len(dates)) % 3, dates)


def seasons(values, dates, period):
    chains = dp.fit_seasonal_chains(pd.Series(values, dates), 2, period)
    return np.concatenate([chain.outcomes for chain in chains]).tolist()


@pytest.mark.parametrize(
    "week", ["Sun Mon Tue Wed Thu", "Sat Sun Mon Tue Wed", "Mon Tue Wed Thu Fri Sat"]
)
def test_other_trading_weeks(week):
    days = open_days(week).delete(11)
    assert dp.fit_chain(in_turn(days)[::-1], 3).transition.tolist() == FORWARD
    place = [week.split().index(f"{day:%a}") for day in days]
    assert seasons(place, days, "week") == list(range(len(week.split())))
    with pytest.raises(dp.ModelError, match="gap after"):
        dp.fit_chain(in_turn(days.delete(slice(20, 26))), 3)


def test_one_absent_sunday_is_a_gap():
    days = pd.date_range("2024-01-01", periods=12).delete(6)
    with pytest.raises(dp.ModelError, match="gap after 2024-01-06"):
        dp.fit_chain(in_turn(days), 3)


@pytest.mark.parametrize("times", [NEW_YORK, TOKYO, ALL_DAY])
def test_the_night_is_one_step(times):
    dates = open_hours(times, open_days().delete(7))[2:-1]
    assert dp.fit_chain(in_turn(dates)[::-1], 3).transition.tolist() == FORWARD
    place = np.array([times.index(f"{date:%H:%M}") for date in dates])
    assert seasons(place, dates, "day") == list(range(len(times)))
    in_week = place + len(times) * dates.day_of_week.to_numpy()
    assert seasons(in_week, dates, "week") == list(range(5 * len(times)))


def test_trading_hours_in_utc_follow_their_own_summer_time():
    local = open_hours(NEW_YORK, open_days()).tz_localize("America/New_York")
    assert seasons(local.hour, local.tz_convert("UTC"), "day") == list(range(9, 16))


@pytest.mark.parametrize("absent", [[17], [19, 20], range(21, 21 + 7 * 5)])
def test_absent_trading_hours_are_a_gap(absent):
    history = in_turn(open_hours(NEW_YORK, open_days()))
    history = history.drop(history.index[list(absent)])
    with pytest.raises(dp.ModelError, match="gap after"):
        dp.fit_chain(history, 3)
    assert dp.fit_chain(history, 3, missing="skip").transition.tolist() == FORWARD


def test_an_office_that_opens_daily_has_no_holidays():
    dates = open_hours(NEW_YORK, pd.date_range("2024-01-01", periods=30).delete(9))
    with pytest.raises(dp.ModelError, match="gap after 2024-01-09 15:30"):
        dp.fit_chain(in_turn(dates), 3)


def test_nights_can_be_left_uncounted():
    dates = open_hours(NEW_YORK[:4], open_days())
    history = pd.Series(np.tile([0, 1, 2, 0], 40), dates).asfreq("h")
    assert dp.fit_chain(history, 3, missing="skip").transition.tolist() == FORWARD
