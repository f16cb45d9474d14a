"""The pyomo-dp command. The models are known answers from SDDP.jl and Puterman, or closed forms."""

import json
import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import highspy
import pyscipopt
import pytest
from pytest import approx

import pyomo_dp as dp
from pyomo_dp.cli import main, request
from pyomo_dp.common.stopping import Stopped
from pyomo_dp.recursion.bounds import refine

IMPORTS = "import pyomo.environ as pyo\nimport pyomo_dp as dp\n"

HYDRO = """
m = pyo.AbstractModel()
m.fuel = pyo.Param()
def month(b, t):
    b.volume = dp.State(bounds=(0, 200))
    b.next_volume = dp.NextState(b.volume)
    b.inflow = dp.Noise(outcomes=[0, 50, 100], observed=True)
    b.hydro, b.spill, b.thermal = (pyo.Var(bounds=(0, None)) for _ in range(3))
    b.water = pyo.Constraint(expr=b.next_volume == b.volume + b.inflow - b.hydro - b.spill)
    b.power = pyo.Constraint(expr=b.hydro + b.thermal == 150)
    b.cost = pyo.Objective(expr=b.model().fuel * t * b.thermal)
m.month = pyo.Block([1, 2, 3], rule=month)
"""
HYDRO_VALUE = 25000 / 3
SOLVE_HYDRO = "hydro.py hydro.dat --grid 5"

ENDLESS = """
m = pyo.ConcreteModel()
m.x = dp.State(bounds=(5, 15))
m.y = dp.NextState(m.x)
m.w = dp.Noise(["r", "d"], outcomes=[(0, 7.5), (5, 5), (10, 2.5)], observed=True)
m.h, m.s, m.g = (pyo.Var(bounds=(0, None)) for _ in range(3))
m.water = pyo.Constraint(expr=m.y == m.x + m.w["r"] - m.h - m.s)
m.power = pyo.Constraint(expr=m.h + m.g == m.w["d"])
m.cost = pyo.Objective(expr=m.g + 10 * m.s)
"""

INVENTORY = """
def build(horizon=3):
    m = pyo.ConcreteModel()
    m.x = dp.State(bounds=(0, 3), within=pyo.Integers)
    m.y = dp.NextState(m.x)
    m.u = pyo.Var(bounds=(0, 3), within=pyo.Integers)
    m.orders = pyo.Var(within=pyo.Binary)
    m.d = dp.Noise(outcomes=[0, 1, 2], probabilities=[0.25, 0.5, 0.25])
    m.sold = dp.Recourse(bounds=(0, 2), within=pyo.Integers)
    m.room = pyo.Constraint(expr=m.x + m.u <= 3)
    m.setup = pyo.Constraint(expr=m.u <= 3 * m.orders)
    m.market = pyo.Constraint(expr=m.sold <= m.d)
    m.balance = pyo.Constraint(expr=m.y == m.x + m.u - m.sold)
    reward = 8 * m.sold - m.x - 3 * m.u - 4 * m.orders
    m.reward = pyo.Objective(expr=reward, sense=pyo.maximize)
    return {"stages": m, "horizon": horizon}
"""

# The state stays as it is, and each stage costs x + w.
STILL = """
m = pyo.ConcreteModel()
m.x = dp.State(bounds=(0, 4))
m.y = dp.NextState(m.x)
m.w = dp.Noise(outcomes=[0, 2])
m.stay = pyo.Constraint(expr=m.y == m.x)
m.cost = pyo.Objective(expr=m.x + m.w)
"""
TERMINAL = "m.terminal = pyo.Expression(expr=10 * m.y)\n"
SOLVE_STILL = "solve still.py --horizon 2 --grid 5 --state x=1"

# Each stage costs the sum of the squares of a state that stays as it is.
SQUARES = """
m = pyo.ConcreteModel()
m.x = dp.State([("a", 1), ("a", 2)], bounds=(0, 4))
m.y = dp.NextState(m.x)
m.stay = pyo.Constraint(m.x.index_set(), rule=lambda m, *i: m.y[i] == m.x[i])
m.cost = pyo.Objective(expr=sum(x**2 for x in m.x.values()))
"""


class Result(NamedTuple):
    code: int
    out: str
    err: str


def write(name, *parts):
    Path(name).write_text(IMPORTS + "".join(parts))


def strict_json(text):
    return json.loads(text, parse_constant=lambda literal: pytest.fail(f"{literal} is not JSON"))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("hydro.py", HYDRO)
    write("still.py", STILL)
    Path("hydro.dat").write_text("param fuel := 50;\n")


@pytest.fixture
def run(capfd):
    return lambda line: Result(main(line.split()), *capfd.readouterr())


@pytest.fixture
def ask(run):
    def document(line, code=0):
        result = run(f"{line} --json")
        found = strict_json(result.out)
        assert result.code == found["exit_code"] == code, result.err
        return found

    return document


@pytest.fixture
def no_solving(monkeypatch):
    monkeypatch.setattr(request, "solve", lambda **_: pytest.fail("It solved."))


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


@pytest.mark.parametrize(
    ("ending", "flags", "value"),
    [
        ("alias = m", "", 4),
        ("other = pyo.ConcreteModel()", "--model-name m", 4),
        ("_m = [m]\ndel m\ndef pyomo_create_model(options, model_options): return _m[0]", "", 4),
        ("def pyomo_modify_instance(options, model, instance): instance.cost.expr += 1", "", 6),
        ("def build(): return {'stages': m, 'discount': 0.5}", "", 3),
        ("def build(): return m.clone()", "", 4),
        ("if __name__ == '__main__': raise RuntimeError", "", 4),
        (TERMINAL, "", 14),
        (TERMINAL, "--terminal 0", 4),
        ("m.salvage = pyo.Expression(expr=-m.y)", "--terminal salvage", 3),
    ],
)
def test_ways_to_write_the_file(ask, ending, flags, value):
    write("still.py", STILL, ending)
    assert ask(f"{SOLVE_STILL} {flags}")["value"] == approx(value)


def test_the_file_imports_its_neighbours(ask):
    Path("study").mkdir()
    Path("study/still_prices.py").write_text("EXTRA = 3")
    write("study/model.py", STILL, "from still_prices import EXTRA\nm.cost.expr += EXTRA")
    before = list(sys.path)
    assert ask("solve study/model.py --horizon 1 --grid 2 --state x=1")["value"] == approx(5)
    assert sys.path == before


def test_choosing_among_blocks(ask):
    write("hydro.py", HYDRO, "m.dear = pyo.Block([4], rule=month)")
    assert "month, dear" in ask(f"check {SOLVE_HYDRO}", 2)["error"]
    assert ask(f"solve {SOLVE_HYDRO} --stages dear --state volume=0")["value"] == approx(20000)


def test_blocks_under_one_objective_are_one_stage(ask):
    write(
        "tanks.py",
        """
m = pyo.ConcreteModel()
@m.Block([1, 2])
def tank(b, _):
    b.x = dp.State(bounds=(0, 1))
    b.y = dp.NextState(b.x)
    b.stay = pyo.Constraint(expr=b.y == b.x)
m.cost = pyo.Objective(expr=m.tank[1].x + 2 * m.tank[2].x)
""",
    )
    found = ask("solve tanks.py --horizon 2 --grid 2 --state tank[1].x=0 --state tank[2].x=1")
    assert found["value"] == approx(4)


@pytest.mark.parametrize(
    ("ending", "flags"),
    [
        (TERMINAL, "--horizon inf --discount 0.5"),
        (TERMINAL + "def build(): return {'stages': m}", ""),
        ("m.terminal = pyo.Expression([1, 2], initialize=m.y)", ""),
        ("m.part = pyo.Block()\nm.part.terminal = pyo.Expression(expr=m.y)", ""),
    ],
)
def test_a_terminal_is_never_ignored(ask, ending, flags):
    write("still.py", STILL, ending)
    assert "--terminal" in ask(f"{SOLVE_STILL} {flags}", 2)["error"]


def test_a_saved_solution_tells_of_a_changed_terminal(ask):
    write("still.py", STILL, TERMINAL)
    ask(f"{SOLVE_STILL} --output still.npz")
    line = "simulate still.py --solution still.npz --state x=1"
    assert ask(line)["warnings"] == []
    write("still.py", STILL, TERMINAL.replace("10", "20"))
    assert "another terminal" in ask(line)["warnings"][0]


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


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("", "required"),
        ("solve absent.py", "no file 'absent.py'"),
        ("solve hydro.dat hydro.py", "come first"),
        ("solve hydro.py", "No data file"),
        ("solve still.py", "horizon= is --horizon"),
        ("solve still.py --horizon 2.5", "whole number"),
        (f"{SOLVE_STILL} hydro.dat", "would be ignored"),
        (f"{SOLVE_STILL} --tol 1", "no flag --tol"),
        (f"{SOLVE_STILL} --grid x=3", "either one count"),
        (f"{SOLVE_STILL} --state x=2", "given twice"),
        (f"{SOLVE_STILL} z=2", "repeat the flag"),
        (f"{SOLVE_STILL} --start x=1,z=2", "repeat the flag"),
        (f"{SOLVE_STILL} --risk 0.1", "tail=0.1"),
        (f"{SOLVE_STILL} --stage 7", "no stage '7'"),
        (f"{SOLVE_STILL} --terminal absent", "no Expression"),
        (f"{SOLVE_STILL} --model-name n", "no model 'n'"),
        (f"{SOLVE_STILL} --output absent/s.npz", "Cannot write"),
        (f"{SOLVE_STILL} --output .", "folder"),
        (f"{SOLVE_STILL} --output results.json", "--json"),
        (f"{SOLVE_STILL} --output s --checkpoint s", "overwrite"),
        (f"solve {SOLVE_HYDRO} --state volume=201", "outside its bounds"),
        (f"solve {SOLVE_HYDRO} --state volume=1 --noise inflo=0", "Did you mean 'inflow'"),
        (f"solve {SOLVE_HYDRO} --bounds", "Without --state"),
        (f"simulate {SOLVE_HYDRO}", "--state volume="),
        (f"simulate {SOLVE_HYDRO} --solution s", "would ignore --grid"),
        (f"simulate {SOLVE_HYDRO} --state volume=1 --sheet A", "Without --noise"),
        (f"simulate {SOLVE_HYDRO} --state volume=1 --noise absent.csv", "absent.csv"),
        ("simulate still.py --state x=1 --solution absent.npz", "absent.npz"),
        (f"export {SOLVE_HYDRO} --state volume=1 --output node.txt", ".lp, .mps, .nl"),
    ],
)
def test_mistakes_are_caught_before_solving(run, no_solving, line, advice):
    code, out, err = run(line)
    assert (code, out) == (2, "")
    assert err.startswith("error: ")
    assert advice in err


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("1 / 0", "ZeroDivisionError"),
        ("def (", "SyntaxError"),
        ("raise SystemExit(0)", "__main__"),
        ("m = pyo.ConcreteModel(); m.c = pyo.Constraint(rule=lambda m: m.z)", "AttributeError"),
        ("m = pyo.ConcreteModel(); m.w = dp.Noise()", "needs outcomes="),
    ],
)
def test_an_exception_in_the_file_is_one_line(run, source, message):
    write("broken.py", source)
    code, out, err = run("check broken.py")
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert err.startswith("error: broken.py:3: ")
    assert message in err
    assert "Traceback" in run("check broken.py --traceback").err


def test_a_broken_data_file_is_named(ask):
    Path("hydro.dat").write_text("param fuel := := ;;")
    assert ask(f"check {SOLVE_HYDRO}", 2)["error"].startswith("hydro.dat: ")


def test_a_warning_is_one_line(run):
    write("still.py", STILL, "m.u = pyo.Var(bounds=(0, 4))\nm.c = pyo.Constraint(expr=m.u >= m.w)")
    code, _, err = run(SOLVE_STILL)
    assert (code, err.count("\n")) == (0, 1)
    assert err.startswith("warning: 'c' ties u")


def test_an_infeasible_state_keeps_the_solution(ask):
    write("still.py", STILL, "m.floor = pyo.Constraint(expr=m.y >= 2)")
    found = ask(f"{SOLVE_STILL} --output still.npz", 3)
    assert (found["value"], Path("still.npz").exists()) == ("inf", True)
    assert "x=1" in found["error"]


def test_exit_codes_of_a_failed_solve(ask):
    assert "absent" in ask(f"{SOLVE_STILL} --solver absent", 4)["error"]
    assert "time limit" in ask(f"{SOLVE_STILL} --time-limit 1e-9", 5)["error"]
    write("still.py", "raise KeyboardInterrupt")
    assert ask(SOLVE_STILL, 130)["error"] == "Interrupted."


@pytest.mark.parametrize(("stop", "code"), [(Stopped, 5), (KeyboardInterrupt, 130)])
def test_a_stopped_refinement_is_kept_but_is_no_success(ask, monkeypatch, stop, code):
    def improve(_):
        raise stop

    monkeypatch.setattr(refine._Refinement, "improve", improve)
    found = ask("solve hydro.py hydro.dat --tolerance 1e-6 --start volume=200 --output s", code)
    assert found["value"] > HYDRO_VALUE
    assert found["files"] == ["s"]


@pytest.mark.parametrize("command", ["", "solve", "check", "simulate", "export"])
def test_help(run, command):
    code, out, _ = run(f"{command} --help")
    assert code == 0
    assert out.startswith(f"usage: pyomo-dp {command}")
    assert "exit codes" in out


def process(line, **streams):
    command = [sys.executable, "-m", "pyomo_dp", *line.split()]
    return subprocess.run(command, stderr=subprocess.PIPE, text=True, check=False, **streams)


@pytest.mark.long
def test_only_json_reaches_stdout():
    write("still.py", STILL, "import os\nprint('from Python')\nos.write(1, b'from C')")
    done = process(f"{SOLVE_STILL} --json", stdout=subprocess.PIPE)
    assert (done.returncode, strict_json(done.stdout)["value"]) == (0, approx(4))
    assert done.stderr == "from Python\nfrom C"


@pytest.mark.long
@pytest.mark.skipif(os.name == "nt", reason="Windows reports a closed pipe differently")
def test_a_closed_pipe_is_quiet():
    reader, writer = os.pipe()
    os.close(reader)
    done = process("check still.py --horizon 1", stdout=writer)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, "")


def test_a_start_without_a_tolerance_needs_no_bounds(ask):
    write("free.py", STILL.replace("bounds=(0, 4)", ""))
    flags = "free.py --horizon 2 --grid 5 --start x=70"
    assert ask(f"check {flags}")["nodes"] == [1, 1]
    found = ask(f"solve {flags} --output free.npz")
    assert (found["value"], found["marginal"]) == (approx(142), {"x": approx(2)})
    assert ask("simulate free.py --solution free.npz")["state"] == {"x": 70}
    assert "outside the grid" in ask(f"solve {flags} --state x=71", 2)["error"]
