"""Markov chains for `Noise(outcomes=chain.outcomes, transition=chain.transition)`.

A history is cut into levels at its quantiles. With n[i, j] the number of times that level j
directly follows level i, the maximum-likelihood transition is P[i, j] = n[i, j] / sum_k n[i, k].

An AR(1) process is y' = mean + persistence * (y - mean) + sigma * e, with e standard normal.
Its stationary standard deviation is sigma / sqrt(1 - persistence**2).
"""

import math
import numbers
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..common.arrays import Floats, Ints
from ..common.errors import ModelError, listing, readable, unknown_name, warn
from ..common.labels import Transition
from .dates.calendars import CYCLES
from .history import History, read_history

_TAUCHEN_DEVIATIONS = 3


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


def fit_chain(
    history: pd.Series | pd.DataFrame | ArrayLike,
    levels: int,
    *,
    missing: str = "error",
    day_first: bool | None = None,
) -> Chain:
    """Fit a chain with `levels` outcomes, each the mean of a quantile bin of the history.

    A history with at most `levels` distinct values keeps them as its outcomes. Dates in its index,
    also as text, put it in order; `day_first` says how to read one such as 01/02/2024. Missing
    values and gaps are refused; with `missing="skip"`, no transition is counted across them. The
    nights, weekends and holidays between trading hours are no gaps, nor is summer time's start.
    """
    return _fit(read_history(history, 1, day_first), levels, missing)[0]


def fit_seasonal_chains(
    history: pd.Series | pd.DataFrame | ArrayLike,
    levels: int,
    period: int | str | None = None,
    *,
    missing: str = "error",
    day_first: bool | None = None,
) -> list[Chain]:
    """Fit a chain per season, as `fit_chain` does. Chain s has a row per outcome of season s - 1.

    The history is a DataFrame with a row per year and a column per season; or a Series with
    monthly or quarterly dates, where season 0 is January or the first quarter; or one with other
    dates and a `period` of "day", "week" or "year", where season 0 is at the start of that;
    or any sequence with a number as its `period`, where season 0 is the earliest.
    """
    if isinstance(period, str):
        if period not in CYCLES:
            raise unknown_name("period", period, CYCLES)
    elif period is not None:
        _require_count("period", period)
    return _fit(read_history(history, period, day_first), levels, missing)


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


def _fit(history: History, levels: int, missing: str) -> list[Chain]:
    _require_count("levels", levels)
    _check_values(history, missing)
    present = ~np.isnan(history.values)
    values, times = history.values[present], history.times[present]
    period, seasons = history.seasons.period, history.seasons.of_dates[present]
    # A holiday, a leap day or a change of the clocks skips a season or repeats one.
    is_next_season = (seasons[:-1] + 1) % period == seasons[1:]
    arrivals = 1 + np.flatnonzero((np.diff(times) == 1) & is_next_season)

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


def _check_values(history: History, missing: str) -> None:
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
