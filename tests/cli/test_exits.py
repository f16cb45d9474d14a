"""The command's mistakes, warnings, exit codes and streams."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from cli_models import HYDRO_VALUE, SOLVE_HYDRO, SOLVE_STILL, STILL, strict_json, write
from pytest import approx

from pyomo_dp.common.stopping import Stopped
from pyomo_dp.recursion.bounds import refine

pytestmark = pytest.mark.usefixtures("model_files")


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
        ("from scipy import stats; stats.Normal(mu=pyo.Param(initialize=1))", "stats.norm("),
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
