"""StochOptFormat files, the scenario tree and a simulation's prices, from the command line."""

import gzip
import json
import os
from pathlib import Path

import highspy
import pytest
from pytest import approx
from sof_files import document, node, store, tree_optimum

from pyomo_dp.cli import request

# Each stage adds 1 or 3 to a count without a bound, and costs the count.
COUNT = """
import pyomo.environ as pyo
import pyomo_dp as dp
m = pyo.ConcreteModel()
m.x = dp.State()
m.y = dp.NextState(m.x)
m.w = dp.Noise(outcomes=[1, 3])
m.add = pyo.Constraint(expr=m.y == m.x + m.w)
m.cost = pyo.Objective(expr=m.x)
m.terminal = pyo.Expression(expr=10 * m.y)
"""


def shop(capacity=4, most=3):
    nodes = {"a": node("cheap", {"b": 0.9}, d=[1]), "b": node("dear", d=[0, 3])}
    return document({"a": 1}, nodes, {"cheap": store(1, capacity, most), "dear": store(5)})


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("shop.sof.json").write_text(json.dumps(shop()))
    Path("count.py").write_text(COUNT)


def optimum_in(path):
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(path)
    highs.run()
    assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return highs.getObjectiveValue()


@pytest.mark.parametrize(
    ("flags", "method"), [("", "cuts"), ("--grid 5", "convex"), ("--tolerance 1e-7", "convex")]
)
def test_a_file_is_solved_from_its_own_start(ask, flags, method):
    found = ask(f"solve shop.sof.json {flags}")
    assert (found["value"], found["method"]) == (approx(tree_optimum(shop())), method)
    assert ask(f"check shop.sof.json {flags}")["method"] == method


@pytest.mark.parametrize(
    ("name", "optimum"),
    [
        ("news_vendor.sof.json", 5),
        ("electric.sof.json", 381.8533),
        ("sldp_example_two_2.sof.json.gz", -57),
        ("sldp_example_two_3.sof.json.gz", -59.3333),
    ],
)
def test_published_files_need_no_flag(ask, name, optimum):
    if not os.environ.get("PYOMO_DP_DATA"):
        pytest.skip("set PYOMO_DP_DATA to the folder that holds sof/")
    Path(name).write_bytes((Path(os.environ["PYOMO_DP_DATA"]) / "sof" / name).read_bytes())
    assert ask(f"solve {name}")["value"] == approx(optimum, abs=1e-4)


def test_a_saved_solution_gives_prices(ask):
    ask("solve shop.sof.json --output shop.npz")
    Path("d.csv").write_text("run,stage,d\n0,a,1\n0,b,3\n")
    line = "simulate shop.sof.json --solution shop.npz --noise d.csv --marginals --duals balance"
    _, last = ask(line)["table"]
    # Two units are left, so one more saves a purchase at 5, or else costs 0.1 to keep.
    assert (last["x"], last["marginal[x]"], last["dual[balance]"]) == approx((2, -2.45, -5))


def test_bounds_for_a_state_that_has_none(ask):
    Path("open.sof.json.gz").write_bytes(gzip.compress(json.dumps(shop(None, 1e400)).encode()))
    assert "--state-bounds" in ask("solve open.sof.json.gz", code=2)["error"]
    found = ask("solve open.sof.json.gz --state-bounds x=0,20")
    assert found["value"] == approx(4 + 0.3 + 0.9 * 0.15)


def test_the_tree_is_exported(ask):
    found = ask("export shop.sof.json --extensive --output shop.mps")
    assert (found["stage"], found["state"], found["files"]) == ("a", {"x": 0}, ["shop.mps"])
    assert optimum_in("shop.mps") == approx(tree_optimum(shop()))
    line = "export count.py --extensive --horizon 2 --discount 0.5 --state x=1 --output count.lp"
    ask(line)
    assert optimum_in("count.lp") == approx(1 + 0.5 * 3 + 0.25 * 50)
    ask(f"{line} --risk tail=0.5 --terminal 0")
    assert optimum_in("count.lp") == approx(1 + 0.5 * 4)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve absent.sof.json", "No such file"),
        ("solve shop.sof.json more.dat", "'more.dat' would be ignored"),
        ("solve data.json count.py", "come first"),
        ("solve shop.sof.json --state-bounds x=1", "NAME=LOWER,UPPER"),
        ("solve count.py --horizon 2 --state-bounds x=0,1", "for StochOptFormat files"),
        ("simulate shop.sof.json --duals balanse", "Did you mean 'balance'"),
        ("export shop.sof.json --extensive --grid 5 --output a.lp", "ignore --grid"),
        ("export shop.sof.json --extensive --stage b --output a.lp", "ignore --stage"),
        ("export count.py --extensive --horizon 2 --output a.lp", "Give the state"),
        ("export count.py --extensive --horizon 99 --state x=0 --output a.lp", "too large"),
    ],
)
def test_mistakes_are_found_before_solving(ask, monkeypatch, line, message):
    monkeypatch.setattr(request, "solve", lambda **_: pytest.fail("It solved."))
    assert message in ask(line, code=2)["error"]
