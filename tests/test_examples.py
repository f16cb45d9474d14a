"""Each example runs as a script in an empty folder, and tells the story that it promises."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pyomo_dp.kernels.notice import NOTICE

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def run(tmp_path):
    def output(name, *files):
        command = [sys.executable, EXAMPLES / name, *files]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert (done.returncode, done.stderr.removeprefix(NOTICE)) == (0, "")
        assert [path.name for path in tmp_path.iterdir()] == list(files)
        return done.stdout

    return output


def numbers(text, start):
    """Those of each line that begins with the pattern `start`, after it."""
    rows = re.findall(rf"^{start}(.*)", text.replace(",", ""), re.MULTILINE)
    return np.array([re.findall(r"-?\d+(?:\.\d+)?", row) for row in rows], dtype=float)


@pytest.mark.long
@pytest.mark.parametrize("files", [(), ("hydro.png",)])
def test_hydro(run, tmp_path, files):
    text = run("hydro.py", *files)
    [(lower, upper)], [(mean, error)] = numbers(text, "between"), numbers(text, r"In \d+")
    assert lower <= upper <= 1.01 * lower
    assert lower - error <= mean <= upper + error
    water_values = numbers(text, r"week \d+")
    assert water_values.shape == (6, 3)
    assert (np.diff(water_values) <= 0).all()
    assert all((tmp_path / file).read_bytes().startswith(b"\x89PNG") for file in files)


@pytest.mark.long
def test_inventory(run):
    _, order_at, up_to, cost = numbers(run("inventory.py"), r" +(?=\d)").T
    assert (np.diff(up_to - order_at) > 0).all()
    # With free deliveries, 10 are stocked each week and 4 are left on average.
    assert cost[0] == 26 * 0.5 * 4


@pytest.mark.long
def test_markov_prices(run):
    text = run("markov_prices.py")
    [aware], [naive] = numbers(text, "with memory"), numbers(text, "without")
    assert aware[1] == pytest.approx(aware[0], rel=0.05)
    assert naive[1] < aware[1] < naive[0]


def gas_store(path):
    command = [sys.executable, EXAMPLES / "gas_store.py", path]
    return numbers(subprocess.check_output(command, text=True), r"\d{4} ")


@pytest.mark.long
def test_gas_store_on_synthetic_prices(tmp_path):
    # Two days at 2 and one at 3, for ever: 50 are bought and sold in each of 87 rounds of 2021.
    days = pd.bdate_range("2020-12-01", "2022-01-05")
    prices = np.where((np.arange(len(days)) - days.get_loc("2021-01-01")) % 3 == 2, 3, 2)
    pd.Series(prices, days.rename("Date"), name="Price")[::-1].to_csv(tmp_path / "daily.csv")
    [(_, earned, hindsight)] = gas_store(tmp_path / "daily.csv")
    assert hindsight == 87 * 50 * (1 - 2 * 0.02)
    assert 0.9 * hindsight < earned <= hindsight


@pytest.mark.long
def test_gas_store_on_real_prices():
    if not os.environ.get("PYOMO_DP_DATA"):
        pytest.skip("set PYOMO_DP_DATA to the folder that holds gas/")
    expected, earned, hindsight = gas_store(Path(os.environ["PYOMO_DP_DATA"], "gas/daily.csv")).T
    assert len(expected) == 5
    assert (expected > 0).all() and (earned < hindsight).all()


@pytest.mark.long
def test_risk(run):
    mean, worst, short, _ = numbers(run("risk.py"), r"(?:the mean|CVaR weight \S+)").T
    assert mean.argmin() == worst.argmax() == short.argmax() == 0
    assert len(mean) == 4


@pytest.mark.long
@pytest.mark.parametrize("files", [(), ("node.lp",)])
def test_export_node(run, tmp_path, files):
    [by_pyomo], [value] = numbers(run("export_node.py", *files), "(?:Its optimum|solution.value)")
    assert by_pyomo == value
    assert all("balance" in (tmp_path / file).read_text() for file in files)
