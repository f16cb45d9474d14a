"""Rows that are taken as they come, although their labels are dates."""

import contextlib

import numpy as np
import pandas as pd

from ...common.errors import ModelError, warn
from .numbered import DATE_COLUMN, numbers_as_text
from .reader import read_dates
from .spellings import spelled

_CLOCKS_GO_BACK = pd.Timedelta(hours=1)


def doubt_columns_out_of_order(unused: pd.DataFrame) -> None:
    """For columns that nothing reads. Numbers count as dates only where they are called so."""
    for name, column in unused.items():
        if DATE_COLUMN.search(str(name)) or not pd.api.types.is_numeric_dtype(column):
            doubt_rows_out_of_order(pd.Index(column))


def doubt_rows_out_of_order(labels: pd.Index) -> None:
    """Warn if the labels of stages are dates that go back in time, however they are read."""
    if len(labels) < 2:
        return
    labels = labels.get_level_values(0)
    steps_back = [np.flatnonzero(_goes_back(dates)) for dates in _readings(labels)]
    if steps_back and all(map(len, steps_back)):
        row = min(steps_back, key=len)[0]
        warn(
            f"The stages follow the rows of the data, which go back in time from {labels[row]} to "
            f"{labels[row + 1]}. Sort them by date, unless that is meant."
        )


def _readings(labels: pd.Index) -> list[pd.DatetimeIndex]:
    if isinstance(labels, pd.PeriodIndex):
        return [labels.to_timestamp()]
    if isinstance(labels, pd.DatetimeIndex):
        return [labels]
    is_numeric = pd.api.types.is_numeric_dtype(labels)
    texts = numbers_as_text(labels) if is_numeric else [str(label) for label in labels]
    if not texts or not spelled(texts[0]):
        return []
    with contextlib.suppress(ModelError):
        return [read_dates(texts, None)]
    readings = []
    for day_first in (True, False):
        with contextlib.suppress(ModelError):  # labels need not be dates that can be read
            readings.append(read_dates(texts, day_first))
    return readings


def _goes_back(dates: pd.DatetimeIndex) -> np.ndarray:
    """Clock times step back once in a while, by less than an hour, as summer time ends."""
    steps = dates[1:] - dates[:-1]
    is_back = steps < pd.Timedelta(0)
    if dates.tz is None and dates[0] < dates[-1]:
        is_back &= steps <= -_CLOCKS_GO_BACK
    return np.asarray(is_back)
