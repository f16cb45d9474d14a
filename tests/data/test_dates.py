"""Dated histories, all synthetic. Each value is made from its date, so it shows its own season."""

import os

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import pyomo_dp as dp

SEEDS = range(int(os.environ.get("PYOMO_DP_SEEDS", 12)))
# Three values in turn. Backwards, they would give the transposed matrix.
FORWARD = [[0, 1, 0], [0, 0, 1], [1, 0, 0]]
DAY_SPELLINGS = [
    "%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m/%d/%y",
    "%d %B %Y", "%b %d, %Y", "%d-%b-%y", "%A, %B %d, %Y", "%Y-%m-%dT%H:%M:%SZ", "%m/%d/%Y %I:%M %p",
    "%Y-%m-%dT%H", "%Y%m%d:%H%M", "%G-W%V-%u", "%Y-%m-%d %Hh%M",
]  # fmt: skip
MONTH_SPELLINGS = [
    "%Y-%m",
    "%Y%m",
    "%m/%Y",
    "%m.%Y",
    "%b %Y",
    "%B %Y",
    "%b-%y",
    "%YM%m",
    "%Y-%m-%d",
]


def in_turn(dates):
    return pd.Series(np.arange(len(dates)) % 3, dates)


def monthly(start="2000-10-01"):
    dates = pd.date_range(start, periods=48, freq="MS")
    return pd.Series(dates.month, dates)


def spelled(history, spelling):
    return history.set_axis(history.index.strftime(spelling))


def seasons(history, *period, **options):
    chains = dp.fit_seasonal_chains(history, 2, *period, **options)
    return np.concatenate([chain.outcomes for chain in chains]).tolist()


@pytest.fixture
def through_a_file(tmp_path):
    def read(history, name="history.csv", **options):
        frame = history.rename("value").rename_axis("date").reset_index()
        if name.endswith(".xlsx"):
            frame.to_excel(tmp_path / name, index=False)
        else:
            frame.to_csv(tmp_path / name, index=False)
        return dp.read_table(tmp_path / name, **{"index": True} | options)

    return read


@pytest.mark.parametrize("spelling", DAY_SPELLINGS)
def test_days_are_put_in_order(through_a_file, spelling):
    history = spelled(in_turn(pd.date_range("1999-12-05", periods=60)), spelling)
    assert dp.fit_chain(through_a_file(history[::-1])["value"], 3).transition.tolist() == FORWARD


@pytest.mark.parametrize("spelling", MONTH_SPELLINGS)
def test_season_0_is_january_whenever_the_history_starts(through_a_file, spelling):
    table = through_a_file(spelled(monthly(), spelling)[::-1])
    assert seasons(table["value"]) == seasons(table["value"], 12) == list(range(1, 13))


@pytest.mark.parametrize("options", [{}, {"index": False}, {"dates": ["date"]}])
@pytest.mark.parametrize("name", ["history.csv", "history.xlsx"])
def test_the_whole_table_serves(through_a_file, name, options):
    assert seasons(through_a_file(monthly()[::-1], name, **options)) == list(range(1, 13))


def test_dates_stay_text_unless_asked(through_a_file):
    history = spelled(monthly(), "%d.%m.%Y")
    assert through_a_file(history).index[0] == "01.10.2000"
    for dates in ("date", True):
        assert through_a_file(history, dates=dates).index[0] == pd.Timestamp("2000-10-01")


def test_quarters_and_other_languages():
    quarters = pd.period_range("2001Q3", periods=12, freq="Q")
    assert seasons(pd.Series(quarters.quarter, quarters.astype(str))[::-1]) == [1, 2, 3, 4]
    dates = ["2. März 2021", "28. Februar 2021", "3. März 2021", "1. März 2021"]
    assert dp.fit_chain(pd.Series([2, 0, 0, 1], dates), 3).transition.tolist() == FORWARD


def test_a_gap_is_refused_or_skipped_and_shifts_no_season():
    history = spelled(monthly(), "%Y-%m").drop(["2001-03", "2001-04"])
    with pytest.raises(dp.ModelError, match="gap after 2001-02"):
        seasons(history, 12)
    assert seasons(history, missing="skip") == list(range(1, 13))


def test_ambiguous_dates_are_refused_by_name(through_a_file):
    history = spelled(monthly(), "%d/%m/%Y")
    with pytest.raises(dp.ModelError, match=r"'01/10/2000' is ambiguous.*day_first=True"):
        seasons(history)
    with pytest.raises(dp.ModelError, match="column 'date', '01/10/2000' is ambiguous"):
        through_a_file(history, dates="date")
    assert seasons(history, day_first=True) == list(range(1, 13))
    assert seasons(spelled(monthly(), "%m/%d/%Y"), day_first=False) == list(range(1, 13))


@pytest.mark.parametrize(
    ("dates", "message"),
    [
        (["2021-02-27", "2021-02-28", "2021-02-30"], "'2021-02-30' is not a date"),
        (["2021-02-27", "2021-02-28", "Total"], "'Total' is not a date"),
        (["13/01/2021", "01/14/2021", "15/01/2021"], "has the day first, and '01/14/2021'"),
        (["2021-02-27", "2021-02-28", "2021-02-28"], "2021-02-28 more than once"),
        (["2021-01-01 00:00Z", "2021-01-01 01:00", "2021-01-01 02:00"], "not on one clock"),
        (["day 3 in 2021", "day 2 in 2021", "day 1 in 2021"], "unknown spelling"),
    ],
)
def test_what_cannot_be_ordered_is_refused(dates, message):
    with pytest.raises(dp.ModelError, match=message):
        dp.fit_chain(pd.Series([1, 2, 3], dates), 2)


@pytest.mark.parametrize(
    "times",
    [pd.Index(1_600_000_000 + 60 * np.arange(9), name="Timestamp"), 2000 + np.arange(9) / 12],
)
def test_numbers_that_count_time_are_put_in_order(times):
    assert dp.fit_chain(in_turn(times)[::-1], 3).transition.tolist() == FORWARD


def test_other_labels_leave_the_order_alone():
    history = in_turn([f"sample {letter}" for letter in "zyxwvut"])
    assert dp.fit_chain(history, 3).transition.tolist() == FORWARD


def test_weekends_and_holidays_are_no_gaps_but_a_lost_week_is():
    holidays = pd.to_datetime(["2023-12-25", "2023-12-26", "2024-01-01", "2024-03-29"])
    days = pd.bdate_range("2023-11-01", "2024-04-30").drop(holidays)
    history = spelled(in_turn(days), "%Y-%m-%d")
    assert dp.fit_chain(history[::-1], 3).transition.tolist() == FORWARD
    assert seasons(pd.Series(days.day_of_week, days), "week") == [0, 1, 2, 3, 4]
    with pytest.raises(dp.ModelError, match="gap after 2024-02-02"):
        dp.fit_chain(history.drop(history["2024-02-05":"2024-02-09"].index), 3)


@pytest.mark.parametrize("spelling", [None, "%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M%z", "%F %R %Z"])
@pytest.mark.parametrize(
    ("zone", "start"),
    [
        ("Europe/Berlin", "03-26"),
        ("Europe/Berlin", "10-29"),
        ("America/Chicago", "03-12"),
        ("America/Chicago", "11-05"),
    ],
)
def test_summer_time_shifts_no_hour_and_is_no_gap(zone, start, spelling):
    hours = pd.date_range(f"2021-{start}", periods=120, freq="h", tz=zone)
    by_clock, turns = pd.Series(hours.hour, hours), in_turn(hours)
    if spelling:
        by_clock, turns = spelled(by_clock, spelling), spelled(turns, spelling)
    assert seasons(by_clock, 24) == list(range(24))
    assert dp.fit_chain(turns[::-1], 3).transition.tolist() == FORWARD


def test_a_number_of_seasons_counts_from_the_first_date_and_says_so():
    hours = pd.date_range("2021-01-01 06:00", periods=96, freq="h")
    history = pd.Series(hours.hour, hours)
    with pytest.warns(dp.ModelWarning, match="period='day' to count from the start of the day"):
        assert seasons(history, 24)[0] == 6
    assert seasons(history, "day") == list(range(24))
    with pytest.raises(dp.ModelError, match="period='day' for 24 or period='week' for 168"):
        seasons(history)


@pytest.mark.parametrize("seed", SEEDS)
def test_any_order_and_spelling_gives_the_transitions_that_were_drawn(seed):
    random = np.random.default_rng(seed)
    start = pd.Timestamp("1985-01-01") + pd.Timedelta(days=int(random.integers(12_000)))
    dates = pd.date_range(start, periods=200, freq=str(random.choice(["D", "B", "W", "ME"])))
    values, kept = random.integers(3, size=200), np.ones(200, dtype=bool)
    kept[(lost := random.integers(20, 170)) : lost + 6] = False
    counts, pairs = np.zeros((3, 3)), kept[:-1] & kept[1:]
    np.add.at(counts, (values[:-1][pairs], values[1:][pairs]), 1)
    history = spelled(pd.Series(values, dates)[kept], str(random.choice(DAY_SPELLINGS)))
    chain = dp.fit_chain(history.sample(frac=1, random_state=seed), 3, missing="skip")
    assert chain.transition == approx(counts / counts.sum(axis=1, keepdims=True))


def in_levels(history, **levels):
    return history.set_axis(pd.MultiIndex.from_frame(pd.DataFrame(levels)))


def test_months_in_other_levels_and_as_fractions_of_a_year():
    history = monthly()
    dates = history.index
    for other in (
        in_levels(history, month=dates.month, year=dates.year)[::-1],
        in_levels(history, year_nu=dates.year, month_nu=dates.month),
        in_levels(history, Year=dates.year, Month=dates.strftime("%b")),
        in_levels(history, site="A", date=dates),
        history.groupby([dates.year, dates.month]).mean(),
        history.set_axis(np.round(dates.year + (dates.month - 1) / 12, 2))[::-1],
        history.set_axis(dates.year + (dates.month - 0.5) / 12),
        pd.DataFrame({"date": dates.strftime("%Y%m%d").astype(int), "flow": dates.month})[::-1],
    ):
        assert seasons(other) == list(range(1, 13))


def test_quarters_in_levels_and_with_short_years():
    dates = pd.date_range("1998-10-01", periods=16, freq="QS")
    history = pd.Series(dates.quarter, dates)
    for other in (
        in_levels(history, year=dates.year, quarter=dates.quarter),
        history.set_axis([f"{date.quarter}Q{date:%y}" for date in dates]),
        history.set_axis([f"Q{date.quarter} {date:%y}" for date in dates]),
        history.set_axis(dates.year + dates.quarter / 10),
    ):
        assert seasons(other[::-1]) == [1, 2, 3, 4]


def test_the_months_of_a_water_year_keep_their_order():
    dates = monthly().index
    history = in_levels(in_turn(dates), year=dates.year + (dates.month > 9), month=dates.month)
    assert dp.fit_chain(history, 3).transition.tolist() == FORWARD


def test_labels_that_give_no_dates_still_tell_of_order_and_gaps():
    weeks = pd.MultiIndex.from_product([[2021, 2022, 2023], range(1, 53)], names=["year", "week"])
    assert dp.fit_chain(in_turn(weeks), 3).transition.tolist() == FORWARD
    with pytest.raises(dp.ModelError, match="out of order"):
        dp.fit_chain(in_turn(weeks)[::-1], 3)
    with pytest.warns(dp.ModelWarning, match="2021 has only 12 of 52"):
        dp.fit_seasonal_chains(in_turn(weeks)[40:], 1, 52)
    with pytest.raises(dp.ModelError, match="gap"):
        dp.fit_chain(in_turn(2020 + np.delete(np.arange(99), 50) / 52), 3)
    with pytest.warns(dp.ModelWarning, match="'10/00', which looks like a date"):
        dp.fit_chain(spelled(monthly(), "%m/%y"), 3)
    dates = monthly().index
    with pytest.raises(dp.ModelError, match="January as 2024"):
        dp.fit_chain(in_turn([float(f"{date.year}.{date.month}") for date in dates]), 3)


@pytest.mark.parametrize("zone", ["Europe/Berlin", "Europe/London", "Australia/Sydney"])
def test_local_days_and_months_that_are_stamped_in_utc(zone):
    assert seasons(monthly().tz_localize(zone).tz_convert("UTC")) == list(range(1, 13))
    days = pd.date_range("2023-01-01", periods=200, tz=zone)
    assert seasons(pd.Series(days.day_of_week, days.tz_convert(None)), "week") == list(range(7))


def test_columns_that_are_not_the_seasons_in_order():
    months = monthly().index[:12]
    table = pd.DataFrame([months.month] * 3, [2001, 2002, 2003], months.strftime("%b"))
    assert seasons(table) == months.month.tolist()
    for wrong, message in (
        (table.sort_index(axis=1), "not in the order of the months"),
        (table.set_axis(months.month.astype(str), axis=1).sort_index(axis=1), "not in the order"),
        (table.assign(Annual=78), "'Annual' is not a month"),
        (table.T, "a column per year"),
    ):
        with pytest.raises(dp.ModelError, match=message):
            seasons(wrong)


def test_a_compact_date_in_an_unknown_spelling_is_not_taken_for_a_label():
    history = in_turn(pd.date_range("2024-01-01", periods=9))[::-1]
    with pytest.raises(dp.ModelError, match="unknown spelling"):
        dp.fit_chain(spelled(history, "%Y%m%d/%H"), 3)
    with pytest.warns(dp.ModelWarning, match="unknown spelling"):
        dp.fit_chain(spelled(history, "X%Y%m%d"), 3)
