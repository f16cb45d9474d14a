"""--stage-data, on a store that moves one unit an hour. The prices are synthetic."""

from pathlib import Path

import pandas as pd
import pytest
from pytest import approx

from pyomo_dp.cli import main

STORE = """
import pandas as pd, pyomo.environ as pyo, pyomo_dp as dp
m = pyo.ConcreteModel()
m.price = pyo.Param(mutable=True)
m.rate = pyo.Param(["out"], mutable=True, initialize=1)
m.level = dp.State(bounds=(0, 2))
m.next_level = dp.NextState(m.level)
m.sold = pyo.Var(bounds=(-1, m.rate["out"]))
m.balance = pyo.Constraint(expr=m.next_level == m.level - m.sold)
m.profit = pyo.Objective(expr=m.price * m.sold, sense=pyo.maximize)
"""
BUILD = """
def build():
    hours = pd.date_range("2025-03-01", periods=2, freq="h")
    return {"stages": dp.Stages(m, pd.DataFrame({"price": [1, 4]}, hours))}
"""
ASK = "store.py --stage-data hours.csv --grid 3"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("store.py").write_text(STORE)
    Path("hours.csv").write_text("hour,price\nnight,10\nmorning,30\nnoon,20\nevening,50\n")


def test_every_command_takes_it(ask):
    assert ask(f"check {ASK}")["stages"] == ["night", "morning", "noon", "evening"]
    assert ask(f"solve {ASK} --state level=0 --output kept.npz")["value"] == approx(50)
    saved = "store.py --stage-data hours.csv --solution kept.npz --state level=0"
    assert ask(f"simulate {saved} --stage noon")["mean"] == approx(30)
    ask(f"export {saved} --stage evening --output node.lp")
    assert "+50.0 sold" in Path("node.lp").read_text()


@pytest.mark.parametrize(
    ("text", "labels", "value"),
    [
        ("price\n10\n30\n", [0, 1], 20),
        ("Hour;Price;rate[out]\n7;10,5;1\n8;30,5;0,5\n", [7, 8], 30.5 / 2 - 10.5),
        ("stage,price\n10,10\n20,30\n", [10, 20], 20),
        ("price,rate[out]\n1,1\n2,1\n", [0, 1], 1),
    ],
)
def test_the_first_column_may_hold_the_labels(ask, text, labels, value):
    Path("hours.csv").write_text(text)
    found = ask(f"solve {ASK} --state level=0")
    assert (found["stages"], found["value"]) == (labels, approx(value))


def test_a_workbook_and_its_sheet(ask):
    with pd.ExcelWriter("hours.xlsx") as book:
        for name, prices in (("low", [1, 2]), ("high", [10, 40])):
            pd.DataFrame({"price": prices}).to_excel(book, sheet_name=name, index=False)
    line = "solve store.py --stage-data hours.xlsx --sheet high --grid 3 --state level=0"
    assert ask(line)["value"] == approx(30)


def test_it_replaces_the_data_of_the_model_file(ask):
    Path("store.py").write_text(STORE + BUILD)
    own = ask("simulate store.py --grid 3 --state level=0")
    assert (own["stage"], own["mean"]) == ("2025-03-01 00:00:00", approx(3))
    assert ask(f"solve {ASK} --state level=0")["value"] == approx(50)


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("prise,rate[out]\n10,1\n30,1\n", "", "hours.csv: There is no mutable Param 'prise'"),
        ("hour,price\na,10\nb,\n", "", "A value is missing on line 3"),
        ("hour,price\na,10\na,20\n", "", "the label 'a' twice"),
        ("price\n1\n2\n", "--horizon 3", "horizon=3, but there are 2 stages"),
        ("price\n1\n2\n", "--output hours.csv", "would overwrite 'hours.csv'"),
    ],
)
def test_a_mistake_is_refused(capfd, text, flags, message):
    Path("hours.csv").write_text(text)
    assert main(f"solve {ASK} {flags}".split()) == 2
    assert message in capfd.readouterr().err


def test_it_needs_one_block_and_its_options_need_it(capfd):
    assert main(["check", "store.py", "--horizon", "2", "--decimal", ","]) == 2
    assert "Without --stage-data, there is no use for --decimal" in capfd.readouterr().err
    Path("store.py").write_text(STORE + "def build(): return {'stages': [m, m]}")
    assert main(f"check {ASK}".split()) == 2
    assert "needs a model that is one stage" in capfd.readouterr().err
