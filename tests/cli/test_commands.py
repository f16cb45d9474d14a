"""What solve, check, simulate and export answer and write."""

import os
from pathlib import Path

import highspy
import pyscipopt
import pytest
from cli_models import (
    ENDLESS,
    HYDRO_VALUE,
    INVENTORY,
    SOLVE_HYDRO,
    SOLVE_STILL,
    SQUARES,
    STILL,
    write,
)
from pytest import approx

import pyomo_dp as dp

pytestmark = pytest.mark.usefixtures("model_files")


def test_solve_takes_an_abstract_model_and_its_data(run):
    code, out, err = run("solve hydro.py --grid 5 hydro.dat --state volume=200")
    assert (code, err) == (0, "")
    assert "8333.333333" in out
    assert "linear-convex" in out
    assert "give --noise" in out


def test_solve_answers_at_a_later_stage(ask):
    found = ask(f"solve {SOLVE_HYDRO} --state volume=25 --stage 3 --noise inflow=50 --bounds")
    assert found["value"] == approx(150 * 75)
    assert found["bounds"] == approx([150 * 75] * 2)
    assert found["policy"] == approx({"hydro": 75, "spill": 0, "thermal": 75})
    assert found["marginal"] == approx({"volume": -150})


def test_an_endless_horizon(ask):
    write("endless.py", ENDLESS)
    found = ask("solve endless.py --horizon inf --discount 0.9 --grid x=5 --state x=10")
    assert found["value"] == approx(119.166667)


def test_flags_override_build(ask):
    write("inventory.py", INVENTORY)
    found = ask("solve inventory.py --state x=0")
    assert (found["value"], found["policy"]["u"]) == (approx(67 / 16), 3)
    assert ask("solve inventory.py --horizon 1 --state x=1")["value"] == approx(5)


def test_start_is_the_default_state(ask):
    found = ask("solve hydro.py hydro.dat --tolerance 1e-6 --start volume=200")
    assert found["value"] == approx(HYDRO_VALUE)
    assert found["gap"] <= 1e-6


@pytest.mark.parametrize(
    ("flags", "value"),
    [
        ("", 4),
        ("--discount 0.5", 3),
        ("--risk tail=0.5", 6),
        ("--risk tail=0,weight=0.5", 5),
        ("--method local --workers 2 --time-limit 60 --no-progress", 4),
        ("--solver highs --solver-options presolve=off --solver-options output_flag=true", 4),
    ],
)
def test_arguments_of_solve(ask, flags, value):
    assert ask(f"{SOLVE_STILL} {flags}")["value"] == approx(value)


def test_listed_actions(ask):
    write("still.py", STILL, "m.u = pyo.Var(bounds=(0, 4))\nm.cost.expr += (m.u - 1) ** 2")
    assert ask(f"{SOLVE_STILL} --actions u=5")["policy"] == {"u": 1}
    assert ask(f"{SOLVE_STILL} --actions u=3,")["policy"] == {"u": 3}


def test_indexed_names(ask):
    write("squares.py", SQUARES)
    line = "solve squares.py --horizon 2 --grid x[a,1]=0,1,4 --grid x[a,2]=3"
    for state in ("--state x[a,1]=1 --state x[a,2]=2", "--state x=1,2"):
        found = ask(f"{line} {state}")
        assert (found["value"], found["nodes"]) == (approx(10), [9, 9])
    assert ask("check squares.py --horizon 1 --grid x=2,4")["nodes"] == [4]


def test_check_solves_nothing(ask, run, no_solving):
    found = ask(f"check {SOLVE_HYDRO} --checkpoint kept")
    assert (found["class"], found["stages"]) == ("linear-convex", [1, 2, 3])
    assert (found["nodes"], found["summary"]["then observed"]) == ([5, 5, 5], "inflow")
    assert not Path("kept").exists()
    assert "hydro, spill, thermal" in run("check hydro.py hydro.dat").out


def test_the_table_of_nodes(ask):
    assert ask(f"solve {SOLVE_HYDRO} --output n.xlsx --output s")["files"] == ["s", "n.xlsx"]
    full = dp.read_table("n.xlsx").query("stage == 1 and volume == 200")
    assert full["value"].mean() == approx(HYDRO_VALUE)


def test_simulate_draws_repeatably(ask):
    line = f"simulate {SOLVE_HYDRO} --state volume=200 --runs 400 --seed 0"
    found = ask(f"{line} --output runs.tsv")
    lower, upper = found["interval"]
    assert abs(found["mean"] - HYDRO_VALUE) < upper - lower < 2000
    assert dp.read_table("runs.tsv").to_dict("records") == ask(line)["table"]


def test_simulate_follows_given_paths(ask):
    Path("paths.csv").write_text("Run;Stage;W\nA;0;1,500\nA;1;7\n")
    ask(f"{SOLVE_STILL} --output still.npz")
    line = "simulate still.py --solution still.npz --state x=1 --noise paths.csv"
    assert "decimal= is --decimal" in ask(line, 2)["error"]
    found = ask(f"{line} --decimal ,")
    assert [row["cumulative"] for row in found["table"]] == approx([2.5, 10.5])
    assert (found["mean"], found["interval"]) == (approx(10.5), None)


@pytest.mark.parametrize("name", ["node.lp", "node.mps"])
def test_highs_reads_an_export(ask, name):
    found = ask(f"export {SOLVE_HYDRO} --state volume=200 --output {name}")
    assert (found["files"], found["warnings"]) == ([name], [])
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(name)
    highs.run()
    assert highs.getObjectiveValue() == approx(HYDRO_VALUE)


@pytest.mark.parametrize("name", ["node.lp", "node.mps", "node.nl"])
def test_scip_reads_an_export_that_maximises(ask, name):
    write("inventory.py", INVENTORY)
    ask(f"export inventory.py --state x=1 --output {name}")
    scip = pyscipopt.Model()
    scip.hideOutput()
    scip.readProblem(name)
    scip.optimize()
    assert scip.getObjVal() == approx(129 / 16)


@pytest.mark.parametrize("name", ["node.lp", "node.mps"])
def test_a_failed_export_leaves_no_file(ask, name):
    write("still.py", STILL, "m.u = pyo.Var(bounds=(0, 1))\nm.cost.expr += pyo.exp(m.u)")
    line = f"export still.py --horizon 1 --grid 2 --state x=1 --output {name}"
    assert "needs .nl" in ask(line, 2)["error"]
    assert sorted(os.listdir()) == ["hydro.dat", "hydro.py", "still.py"]


def test_a_start_without_a_tolerance_needs_no_bounds(ask):
    write("free.py", STILL.replace("bounds=(0, 4)", ""))
    flags = "free.py --horizon 2 --grid 5 --start x=70"
    assert ask(f"check {flags}")["nodes"] == [1, 1]
    found = ask(f"solve {flags} --output free.npz")
    assert (found["value"], found["marginal"]) == (approx(142), {"x": approx(2)})
    assert ask("simulate free.py --solution free.npz")["state"] == {"x": 70}
    assert "outside the grid" in ask(f"solve {flags} --state x=71", 2)["error"]
