"""Summer time: the time zone that a series of clock times was kept in."""

import datetime
import zoneinfo
from collections.abc import Iterator

import numpy as np
import pandas as pd

from ...common.arrays import Floats, Ints, Mask

# One for each common rule of changing the clocks.
_RULES = (
    "Europe/Berlin", "Europe/London", "Europe/Helsinki", "America/New_York", "Australia/Sydney",
    "Pacific/Auckland", "America/Sao_Paulo", "America/Santiago", "America/Mexico_City",
)  # fmt: skip
_OTHER_USUAL = ("America/Chicago", "America/Denver", "America/Los_Angeles")
_HOUR = pd.Timedelta(hours=1)


def with_offsets(clock: pd.DatetimeIndex, minutes: Ints) -> pd.DatetimeIndex:
    """In a zone whose clocks show these times at these offsets; in UTC if there is none."""
    instants = (clock - pd.to_timedelta(minutes, unit="min")).tz_localize("UTC")
    offsets, firsts = np.unique(minutes, return_index=True)
    if len(offsets) == 1:
        return instants.tz_convert(datetime.timezone(datetime.timedelta(minutes=int(offsets[0]))))
    samples = [(instants[k].to_pydatetime(), clock[k].to_pydatetime()) for k in firsts]
    for name in (*_RULES, *_OTHER_USUAL, *sorted(zoneinfo.available_timezones())):
        zone = zoneinfo.ZoneInfo(name)
        if all(at.astimezone(zone).replace(tzinfo=None) == shown for at, shown in samples):
            local = instants.tz_convert(name)
            if (local.tz_localize(None) == clock).all():
                return local
    return instants


def at_local_midnight(dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Days or months that begin at 23:00 UTC in winter and 22:00 in summer are those of Berlin."""
    clock = dates.tz_localize(None)
    if (clock - clock.normalize()).nunique() != 2:
        return dates
    instants = dates.tz_localize("UTC") if dates.tz is None else dates
    for zone in (*_RULES, *_OTHER_USUAL):
        local = instants.tz_convert(zone).tz_localize(None)
        if (local == local.normalize()).all():
            return local
    return dates


def usual_clocks(dates: pd.DatetimeIndex) -> Iterator[pd.DatetimeIndex]:
    """Their own clock times; and if they have a zone, those under each rule of summer time."""
    yield dates.tz_localize(None)
    if dates.tz is not None:
        yield from (dates.tz_convert(zone).tz_localize(None) for zone in _RULES)


def with_summer_time(clock: pd.DatetimeIndex, values: Floats) -> tuple[pd.DatetimeIndex, Mask]:
    """Times without a zone, in one whose changes explain an hour that is absent or comes twice.

    Also which entries to keep: some files have an empty row for the hour that never was.
    """
    best, kept = clock, np.ones(len(clock), dtype=bool)
    if clock.tz is not None or (clock == clock.normalize()).all():
        return best, kept
    is_present = ~np.isnan(values)
    fewest = _faults(clock[is_present])
    if not any(fewest):
        return best, kept
    # Of an hour that comes twice, the earlier is summer time, at whichever end the file begins.
    is_summer = ~clock.duplicated(keep="first" if clock[0] <= clock[-1] else "last")
    for zone in _RULES:
        local = clock.tz_localize(zone, ambiguous=is_summer, nonexistent="NaT")
        exists = ~local.isna()
        if not exists[is_present].all():
            continue
        tells_order = clock.is_unique or _is_ordered(clock) or _is_ordered(local[exists])
        if tells_order and (faults := _faults(local[is_present])) < fewest:
            best, kept, fewest = local[exists], exists, faults
    return best, kept


def _faults(times: pd.DatetimeIndex) -> tuple[int, int]:
    """How many times repeat, and how many steps are longer than the shortest by an hour."""
    distinct = times.unique().sort_values()
    steps = distinct[1:] - distinct[:-1]
    return len(times) - len(distinct), int((steps - steps.min() >= _HOUR).sum())


def _is_ordered(times: pd.DatetimeIndex) -> bool:
    return bool(times.is_monotonic_increasing or times.is_monotonic_decreasing)
