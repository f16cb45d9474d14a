"""Markov chains for `Noise(outcomes=chain.outcomes, transition=chain.transition)`.

A history is cut into levels at its quantiles. With n[i, j] the number of times that level j
directly follows level i, the maximum-likelihood transition is P[i, j] = n[i, j] / sum_k n[i, k].

An AR(1) process is y' = mean + persistence * (y - mean) + sigma * e, with e standard normal.
Its stationary standard deviation is sigma / sqrt(1 - persistence**2).
"""

import math
import numbers
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..common.arrays import Floats, Ints
from ..common.errors import ModelError, listing, readable, unknown_name, warn
from ..common.labels import Transition

_TAUCHEN_DEVIATIONS = 3
_ABOUT_A_MONTH = pd.Timedelta(days=27)  # at the least
_FIRST_YEAR, _LAST_YEAR = 1000, 10_000


@dataclass(frozen=True, eq=False)
class Chain:
    """One stage of a Markov chain.

    Attributes:
        outcomes: This stage's values, increasing, with shape (n,).
        transition: Shape (m, n). `transition[i, j]` is the chance of outcome j after the
            previous stage's outcome i.
    """

    outcomes: Floats
    transition: Floats


def fit_chain(history: pd.Series | ArrayLike, levels: int, *, missing: str = "error") -> Chain:
    """Fit a chain with `levels` outcomes, each the mean of a quantile bin of the history.

    A history with at most `levels` distinct values keeps them as its outcomes. Missing values and
    gaps in a time index are refused; with `missing="skip"`, no transition is counted across them.
    """
    return _fit(_series_history(history), levels, 1, missing)[0]


def fit_seasonal_chains(
    history: pd.Series | pd.DataFrame | ArrayLike,
    levels: int,
    period: int | None = None,
    *,
    missing: str = "error",
) -> list[Chain]:
    """Fit a chain per season, as `fit_chain` does. Chain s has a row per outcome of season s - 1.

    The history is a DataFrame with a row per year and a column per season; or a Series with a
    monthly or quarterly time index, where season 0 is January or the first quarter; or any other
    sequence with its `period`, where season 0 is the first entry.
    """
    if period is not None:
        _require_count("period", period)
    if isinstance(history, pd.DataFrame):
        record = _table_history(history)
        if period not in (None, record.period):
            raise ModelError(
                f"period={period}, but the history has {record.period} columns, one per season. "
                "Leave out period, or select the seasons' columns."
            )
    else:
        record = _series_history(history)
    seasons = period or record.period
    if seasons is None:
        raise ModelError(
            "The history does not show its seasons. Pass period, as in period=12, or give it a "
            "monthly or quarterly DatetimeIndex."
        )
    if seasons != record.period:
        record = record._replace(times=record.times - record.times[0])
    return _fit(record, levels, seasons, missing)


def discretise_ar1(
    levels: int, *, persistence: float, sigma: float, mean: float = 0.0, method: str = "rouwenhorst"
) -> Chain:
    """A chain on evenly spaced outcomes for y' = mean + persistence * (y - mean) + sigma * e.

    "rouwenhorst" has the process's mean, variance and autocorrelation exactly. "tauchen" spans
    three stationary standard deviations each way, and rounds y' to the nearest outcome.
    """
    methods = {"rouwenhorst": _rouwenhorst, "tauchen": _tauchen}
    if method not in methods:
        raise unknown_name("method", method, methods)
    _require_count("levels", levels)
    if not -1 < persistence < 1:
        raise ModelError(f"persistence must lie strictly between -1 and 1, not {persistence}.")
    if not 0 < sigma < math.inf:
        raise ModelError(f"sigma must be positive and finite, not {sigma}.")
    if not math.isfinite(mean):
        raise ModelError(f"mean must be finite, not {mean}.")
    if levels == 1:
        return Chain(np.array([float(mean)]), np.ones((1, 1)))
    standard = methods[method](levels, persistence)
    deviation = sigma / math.sqrt(1 - persistence**2)
    return Chain(mean + deviation * standard.outcomes, standard.transition)


def _rouwenhorst(levels: int, persistence: float) -> Chain:
    """With unit variance. The level counts the switches that are on, each of which may flip."""
    from scipy.stats import binom

    switches, stay = levels - 1, (1 + persistence) / 2
    transition = [
        np.convolve(
            binom.pmf(np.arange(on + 1), on, stay),
            binom.pmf(np.arange(switches - on + 1), switches - on, 1 - stay),
        )
        for on in range(levels)
    ]
    return Chain(math.sqrt(switches) * np.linspace(-1, 1, levels), np.array(transition))


def _tauchen(levels: int, persistence: float) -> Chain:
    """For the process with unit variance."""
    from scipy.special import ndtr

    outcomes = _TAUCHEN_DEVIATIONS * np.linspace(-1, 1, levels)
    edges = np.concatenate([[-np.inf], (outcomes[:-1] + outcomes[1:]) / 2, [np.inf]])
    shocks = (edges - persistence * outcomes[:, None]) / math.sqrt(1 - persistence**2)
    return Chain(outcomes, np.diff(ndtr(shocks), axis=1))


class _History(NamedTuple):
    """Values in order of time. `times` counts stages, so a step above 1 is a gap."""

    values: Floats
    times: Ints
    labels: pd.Index
    period: int | None


def _series_history(history: pd.Series | ArrayLike) -> _History:
    values = _floats(history)
    if values.ndim != 1:
        raise ModelError(
            f"The history must be one series, but its shape is {values.shape}. Select a column "
            "or, for a row per year, give a DataFrame to fit_seasonal_chains."
        )
    labels = history.index if isinstance(history, pd.Series) else pd.RangeIndex(len(values))
    if not isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex):
        _require_even_steps(labels)
        return _History(values, np.arange(len(values)), labels, None)
    order = _time_order(labels)
    times, period = _calendar(labels[order])
    return _History(values[order], times, labels[order], period)


def _table_history(table: pd.DataFrame) -> _History:
    if isinstance(table.index, pd.DatetimeIndex | pd.PeriodIndex):
        table = table.set_axis(table.index.year)
    years = np.arange(len(table))
    if pd.api.types.is_numeric_dtype(table.index):
        table = table.iloc[_time_order(table.index)]
        years = table.index.to_numpy(dtype=np.int64)
    values = _floats(table)
    for name, column in zip(table.columns, values.T, strict=True):
        could_be_years = column.min() > _FIRST_YEAR and column.max() < _LAST_YEAR
        counts_years = could_be_years and len(column) > 2 and all(abs(np.diff(column)) == 1)
        if counts_years or str(name).strip().lower() == "year":
            raise ModelError(
                f"The column {name!r} holds years, not a season. Make it the index, with "
                f"read_table(..., index=True) or history.set_index({name!r})."
            )
    period = table.shape[1]
    times = period * years[:, None] + np.arange(period)
    labels = pd.Index([f"{year} {season}" for year in table.index for season in table.columns])
    return _History(values.ravel(), times.ravel(), labels, period)


def _floats(history: pd.Series | pd.DataFrame | ArrayLike) -> Floats:
    try:
        entries = np.asarray(history, dtype=object)
        values = np.where(pd.isna(entries), np.nan, entries).astype(float)
    except (TypeError, ValueError) as error:
        raise ModelError(f"The history must hold only numbers ({error}).") from None
    if values.size < 2:
        raise ModelError("The history must be a sequence of at least two values.")
    return values


def _require_even_steps(index: pd.Index) -> None:
    """Refuse the holes that dropna leaves, which would shift every later season."""
    if pd.api.types.is_integer_dtype(index) and index.is_monotonic_increasing and index.is_unique:
        steps = np.diff(index)
        if len(before_gap := index[:-1][steps > steps.min()]):
            raise ModelError(
                f"The history's index jumps after {listing(before_gap, most=3)}. Keep missing "
                "values as NaN and pass missing='skip' or, if none is missing, pass its .values."
            )


def _time_order(index: pd.Index) -> Ints:
    if index.hasnans:
        raise ModelError("The history's index lacks a date. Fill it in, or remove that entry.")
    if index.has_duplicates:
        raise ModelError(
            f"The history has {index[index.duplicated()][0]} more than once. Keep one entry "
            "per date, or one row per year."
        )
    return index.argsort()


def _calendar(index: pd.DatetimeIndex | pd.PeriodIndex) -> tuple[Ints, int | None]:
    """The stage of each date, and the stages in a year if they are months or quarters."""
    if isinstance(index, pd.PeriodIndex):
        # Periods are numbered from the first month or quarter of 1970.
        unit, _, _ = index.freqstr.partition("-")
        return index.asi8 // index.freq.n, {"M": 12, "Q": 4}.get(unit)
    steps = index[1:] - index[:-1]
    months = (12 * index.year + index.month - 1).to_numpy(dtype=np.int64)
    if steps.min() >= _ABOUT_A_MONTH and np.diff(months).min() == 1:
        return months, 12
    if np.gcd.reduce(np.diff(months)) == 3:
        return months // 3, 4
    if index.freq is not None or index.equals(pd.bdate_range(index[0], index[-1])):
        return np.arange(len(index)), None
    strides = np.rint(np.asarray(steps / steps.min())).astype(np.int64)
    return np.concatenate([[0], strides.cumsum()]), None


def _fit(history: _History, levels: int, period: int, missing: str) -> list[Chain]:
    _require_count("levels", levels)
    _check_values(history, missing)
    present = ~np.isnan(history.values)
    values, times = history.values[present], history.times[present]
    seasons = times % period
    arrivals = 1 + np.flatnonzero(np.diff(times) == 1)

    outcomes, level = [], np.empty(len(values), dtype=np.int64)
    for season in range(period):
        if season not in seasons[arrivals]:
            where = f" that end in season {season}" if period > 1 else ""
            raise ModelError(f"The history has no two values in a row{where}. Give a longer one.")
        means, level[seasons == season] = _quantile_bins(values[seasons == season], levels)
        outcomes.append(means)

    chains, never_left = [], []
    for season in range(period):
        counts = np.zeros((len(outcomes[season - 1]), len(outcomes[season])))
        ends = arrivals[seasons[arrivals] == season]
        np.add.at(counts, (level[ends - 1], level[ends]), 1)
        unseen = counts.sum(axis=1) == 0
        counts[unseen] = np.bincount(level[seasons == season])
        where = f" in season {(season - 1) % period}" if period > 1 else ""
        never_left += [f"{readable(outcome)}{where}" for outcome in outcomes[season - 1][unseen]]
        chances = counts / counts.sum(axis=1, keepdims=True)
        if period > 1:
            chances = Transition.between(outcomes[season - 1], outcomes[season], chances)
        chains.append(Chain(outcomes[season], chances))
    if never_left:
        warn(
            f"The history never shows what follows the outcome {listing(never_left)}, so the "
            "overall frequencies of the next outcomes stand in. Use fewer levels or more history."
        )
    return chains


def _check_values(history: _History, missing: str) -> None:
    if missing not in ("error", "skip"):
        raise unknown_name("choice for missing values", missing, ["error", "skip"])
    if len(infinite := history.labels[np.isinf(history.values)]):
        raise ModelError(f"The history is infinite at {listing(infinite)}. Correct it.")
    if missing == "skip":
        return
    fix = "Fill it in, or pass missing='skip' to count no transition across it."
    if len(absent := history.labels[np.isnan(history.values)]):
        raise ModelError(f"The history is missing a value at {listing(absent, most=3)}. {fix}")
    if len(before_gap := history.labels[:-1][np.diff(history.times) > 1]):
        raise ModelError(f"The history has a gap after {listing(before_gap, most=3)}. {fix}")


def _quantile_bins(values: Floats, levels: int) -> tuple[Floats, Ints]:
    """The mean of each bin, and the bin of each value. Equal values share a bin."""
    distinct = np.unique(values)
    if len(distinct) <= levels:
        return distinct, np.searchsorted(distinct, values)
    rank = np.arange(1, levels)
    starts = np.searchsorted(distinct, np.quantile(values, rank / levels), side="right")
    # Ties can make quantiles coincide. Moving the starts apart leaves no bin empty.
    starts = rank + np.maximum.accumulate(np.clip(starts - rank, 0, len(distinct) - levels))
    bins = np.searchsorted(distinct[starts], values, side="right")
    members = [values[bins == level] for level in range(levels)]
    # Rounding must not carry a mean outside its bin.
    return np.array([np.clip(own.mean(), own.min(), own.max()) for own in members]), bins


def _require_count(name: str, count: object) -> None:
    if isinstance(count, bool) or not isinstance(count, numbers.Integral) or int(count) < 1:
        raise ModelError(f"{name} must be a whole number of at least 1, not {count!r}.")
