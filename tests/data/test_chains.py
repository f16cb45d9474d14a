import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import quantecon
from numpy.testing import assert_allclose, assert_array_equal

from pyomo_dp.common.errors import ModelError, ModelWarning
from pyomo_dp.data.chains import discretise_ar1, fit_chain, fit_seasonal_chains
from pyomo_dp.data.tables import read_table


def assert_chain(chain, outcomes, transition):
    assert_allclose(chain.outcomes, outcomes, atol=1e-12)
    assert_allclose(chain.transition, transition, atol=1e-12)


def assert_same_chains(chains, expected):
    for chain, other in zip(chains, expected, strict=True):
        assert_chain(chain, other.outcomes, other.transition)


def test_outcomes_are_bin_means_and_transitions_are_counted():
    # low, low, high, low, high, high
    assert_chain(fit_chain([1, 2, 10, 3, 20, 30], 2), [2, 20], [[1 / 3, 2 / 3], [1 / 2, 1 / 2]])


def test_bins_are_those_of_qcut():
    history = pd.Series(np.random.default_rng(0).lognormal(size=103))
    level = pd.qcut(history, 5, labels=False).to_numpy()
    transition = pd.crosstab(level[:-1], level[1:], normalize="index")
    assert_chain(fit_chain(history, 5), history.groupby(level).mean(), transition)


def test_few_distinct_values_are_the_outcomes():
    chain = fit_chain([0.1, 0.1, 0.1, 0.7, 0.1], 5)
    assert_array_equal(chain.outcomes, [0.1, 0.7])
    assert_allclose(chain.transition, [[2 / 3, 1 / 3], [1, 0]])


@pytest.mark.parametrize(
    ("history", "outcomes"),
    [([1, 2, 3, *[0] * 20], [0, 1, 2.5]), ([1, 2, 3, *[9] * 20], [1.5, 3, 9])],
)
def test_ties_leave_no_level_empty(history, outcomes):
    assert_allclose(fit_chain(history, 3).outcomes, outcomes)


@pytest.mark.parametrize("gap", [np.nan, None, pd.NA])
def test_no_transition_crosses_a_missing_value(gap):
    history = [1, 1, gap, 2, 2]
    assert_chain(fit_chain(history, 2, missing="skip"), [1, 2], np.eye(2))
    with pytest.raises(ModelError, match=r"missing a value at 2\. .*missing='skip'"):
        fit_chain(history, 2)


@pytest.mark.parametrize("frequency", ["h", "D", "W", "MS", "ME", "QS", "YE"])
def test_no_transition_crosses_a_gap_in_the_dates(frequency):
    dates = pd.date_range("2001-01-01", periods=5, freq=frequency)
    history = pd.Series([1, 1, 2, 2], index=dates.delete(2))
    assert_chain(fit_chain(history, 2, missing="skip"), [1, 2], np.eye(2))
    with pytest.raises(ModelError, match=f"gap after {dates[1]}"):
        fit_chain(history, 2)


def test_weekends_are_no_gaps_in_business_days():
    history = pd.Series([1, 2] * 10, index=pd.bdate_range("2001-01-01", periods=20))
    assert_chain(fit_chain(history, 2), [1, 2], [[0, 1], [1, 0]])


def test_a_level_that_is_never_left_is_announced():
    with pytest.warns(ModelWarning, match="what follows the outcome 9"):
        chain = fit_chain([1, 1, 1, 9], 2)
    assert_chain(chain, [1, 9], [[2 / 3, 1 / 3], [3 / 4, 1 / 4]])


YEARS = pd.DataFrame({"wet": [10, 20, 10, 30], "dry": [1, 2, 2, 1]}, index=range(2001, 2005))


@pytest.mark.parametrize(
    ("history", "period"), [(YEARS, None), (YEARS[::-1], None), (YEARS.to_numpy().ravel(), 2)]
)
def test_each_season_follows_the_one_before(history, period):
    wet, dry = fit_seasonal_chains(history, 3, period)
    assert_chain(wet, [10, 20, 30], [[0, 1, 0], [1 / 2, 0, 1 / 2]])
    assert_chain(dry, [1, 2], [[1 / 2, 1 / 2], [0, 1], [1, 0]])


@pytest.mark.parametrize(
    ("index", "period", "first"),
    [
        (pd.date_range("2001-07-01", periods=36, freq="MS"), 12, 6),
        (pd.date_range("2001-07-01", periods=36, freq="ME", tz="UTC"), 12, 6),
        (pd.period_range("2001-07", periods=36, freq="M"), 12, 6),
        (pd.date_range("2001-07-01", periods=36, freq="QE"), 4, 2),
        (pd.period_range("1961Q3", periods=36, freq="Q"), 4, 2),
    ],
)
def test_season_zero_starts_the_calendar_year(index, period, first):
    history = pd.Series((first + np.arange(36)) % period, index=index)
    for ordered in history, history[::-1]:
        chains = fit_seasonal_chains(ordered, 2)
        assert [chain.outcomes.tolist() for chain in chains] == [[s] for s in range(period)]


def test_a_dropped_year_is_a_gap():
    table = pd.DataFrame({"wet": [10, 10, 20, 20], "dry": [1, 1, 2, 2]}, index=[1, 2, 4, 5])
    assert_chain(fit_seasonal_chains(table, 2, missing="skip")[0], [10, 20], np.eye(2))
    with pytest.raises(ModelError, match="gap after 2 dry"):
        fit_seasonal_chains(table, 2)


def test_a_brazilian_history_keeps_its_monthly_means():
    if "PYOMO_DP_DATA" not in os.environ:
        pytest.skip("set PYOMO_DP_DATA to the folder that holds brazil/")
    path = Path(os.environ["PYOMO_DP_DATA"], "brazil", "hist_1.csv")
    history = read_table(path, index=True, missing="keep")
    with pytest.raises(ModelError, match="1983 JAN"):
        fit_seasonal_chains(history, 2)
    chains = fit_seasonal_chains(history, 2, missing="skip")
    # The 82 recorded years split evenly at the median.
    assert_allclose([chain.outcomes.mean() for chain in chains], history.mean())
    assert_same_chains(chains, fit_seasonal_chains(history.dropna(), 2, missing="skip"))


@pytest.mark.parametrize(
    ("fit", "arguments", "message"),
    [
        (fit_chain, ([1], 2), "at least two values"),
        (fit_chain, ([1, 2], 0), "levels must be"),
        (fit_chain, ([1, 2], 2.5), "levels must be"),
        (fit_chain, ([1, np.inf], 2), "infinite at 1"),
        (fit_chain, (["wet", "dry"], 2), "only numbers"),
        (fit_chain, (YEARS, 2), "one series"),
        (fit_chain, (pd.Series([1, 2, np.nan, 1]).dropna(), 2), "jumps after 1"),
        (fit_chain, (pd.Series([1, 2], pd.to_datetime(["2001", "2001"])), 2), "more than once"),
        (fit_seasonal_chains, ([1, 2, 3], 2), "Pass period"),
        (fit_seasonal_chains, ([1, 2, 3], 2, 0), "period must be"),
        (fit_seasonal_chains, ([1, 2, 3], 2, 3), "end in season 0"),
        (fit_seasonal_chains, (YEARS, 2, 12), "has 2 columns"),
        (fit_seasonal_chains, (YEARS.reset_index(), 2), "holds years"),
    ],
)
def test_a_wrong_history_is_refused(fit, arguments, message):
    with pytest.raises(ModelError, match=message):
        fit(*arguments)


@pytest.mark.parametrize("levels", [2, 7, 40])
@pytest.mark.parametrize("persistence", [-0.5, 0, 0.98])
def test_rouwenhorst_has_the_conditional_moments_of_the_process(levels, persistence):
    chain = discretise_ar1(levels, persistence=persistence, sigma=2, mean=10)
    expected = chain.transition @ chain.outcomes
    assert_allclose(chain.transition.sum(axis=1), 1)
    assert_allclose(expected, 10 + persistence * (chain.outcomes - 10))
    assert_allclose(chain.transition @ chain.outcomes**2 - expected**2, 4)


@pytest.mark.filterwarnings("ignore:The API of")
@pytest.mark.parametrize("method", ["rouwenhorst", "tauchen"])
def test_both_methods_agree_with_quantecon(method):
    # QuantEcon's mu is the intercept, not the mean.
    expected = getattr(quantecon, method)(n=6, rho=0.8, sigma=2, mu=10 * (1 - 0.8))
    chain = discretise_ar1(6, persistence=0.8, sigma=2, mean=10, method=method)
    assert_chain(chain, expected.state_values, expected.P)


def test_one_level_is_the_mean():
    assert_chain(discretise_ar1(1, persistence=0.5, sigma=1, mean=3), [3], [[1]])


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"persistence": 1}, "strictly between"),
        ({"sigma": 0}, "sigma must be positive"),
        ({"mean": np.nan}, "mean must be finite"),
        ({"method": "Tauchen"}, "Did you mean 'tauchen'"),
    ],
)
def test_a_wrong_process_is_refused(wrong, message):
    with pytest.raises(ModelError, match=message):
        discretise_ar1(3, **{"persistence": 0.5, "sigma": 1} | wrong)
