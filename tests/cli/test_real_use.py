"""The kinds of problem that flags choose; files as they come, full disks and narrow consoles."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from pytest import approx

from pyomo_dp.cli import main, request
from pyomo_dp.transformations.render import Subproblem

# A battery that moves one unit a stage. It buys at 10 and sells at 30, in a quarter of all stages.
BATTERY = """
import pyomo.environ as pyo, pyomo_dp as dp
m = pyo.ConcreteModel()
m.fee = pyo.Param(mutable=True, initialize=0)
m.size = pyo.Param(initialize=1)
m.charge = dp.State(bounds=(0, m.size))
m.next_charge = dp.NextState(m.charge)
m.price = dp.Noise(outcomes=[10, 30], observed=True)
m.tax = dp.Noise(outcomes=[0])
m.sold = pyo.Var(bounds=(-1, 1))
m.balance = pyo.Constraint(expr=m.next_charge == m.charge - m.sold)
m.revenue = pyo.Objective(expr=m.price * m.sold - m.fee - m.tax, sense=pyo.maximize)
"""
FULL = "battery.py --grid 2 --state charge=1"
CUTS = "battery.py --horizon 2 --method cuts --start charge=1"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("battery.py").write_text(BATTERY)


@pytest.fixture
def refusal(ask, monkeypatch):
    monkeypatch.setattr(request, "solve", lambda **_: pytest.fail("It solved."))
    return lambda line: ask(line, code=2)["error"]


def test_a_discount_for_each_stage(ask):
    # The last stage is worth 20 if full. Before it, keep at 10 for 0.8 * 20, and sell at 30.
    found = ask(f"solve {FULL} --horizon 2 --discount 0.8,0 --output kept.npz")
    assert (found["value"], found["gain"], found["warnings"]) == (approx(23), None, [])
    Path("paths.csv").write_text("price\n10\n30\n")
    saved = "simulate battery.py --solution kept.npz --state charge=1 --noise paths.csv"
    assert ask(saved)["mean"] == approx(0.8 * 30)
    assert "makes 3, and it has 2" in ask("check battery.py --horizon 3 --discount 1,1", 2)["error"]
    assert "write 0.95" in ask("check battery.py --horizon 2 --discount 95")["warnings"][0]


def test_the_long_run_average(ask, capfd):
    found = ask(f"solve {FULL} --horizon inf --output kept.npz")
    assert (found["gain"], found["value"]) == (approx(20 / 4), approx(10))
    assert main(f"solve {FULL} --horizon inf".split()) == 0
    assert "Gain      5 per stage\n  Bias      10\n" in capfd.readouterr().out
    saved = "simulate battery.py --solution kept.npz --state charge=1"
    assert len(ask(f"{saved} --periods 4")["table"]) == 4


def test_cuts(ask):
    assert ask(f"check {CUTS}")["method"] == "cuts"
    found = ask(f"solve {CUTS} --noise price=10 --output kept.npz")
    assert (found["value"], found["policy"]) == (approx(25), approx({"sold": 0}, abs=1e-6))
    assert (found["method"], found["nodes"]) == ("cuts", None)
    assert ask("simulate battery.py --solution kept.npz")["state"] == {"charge": 1}
    ask("export battery.py --solution kept.npz --output node.lp")
    assert "balance" in Path("node.lp").read_text()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"simulate {FULL} --horizon inf", "Give --periods"),
        (f"solve {CUTS} --output nodes.csv", "no nodes to write"),
        (f"check {CUTS} --grid 3", "grid= is --grid"),
        ("check battery.py --horizon 2 --method cuts", "start= is --start"),
        (f"solve {FULL} --horizon 2 --output precious.npz", "write-protected"),
        (f"export {FULL} --horizon 2 --output precious.nl", "precious.row: The file is write-pro"),
    ],
)
def test_refusals_before_the_solve(refusal, line, message):
    for name in ("precious.npz", "precious.row"):
        Path(name).touch(0o444)
    assert message in refusal(line)


def test_paths_from_a_download(ask):
    Path("paths.csv").write_text("Prices,2\nday,EUR,note\na,10,\n; revised\nb,30,3\nTotal,40,\n")
    flags = "--noise paths.csv --use-columns price=EUR --comment ; --skip-rows=1,-1"
    assert ask(f"simulate {FULL} --horizon 2 {flags}")["mean"] == approx(30)


def test_unused_columns_of_paths_are_ignored_unless_misspelt(ask):
    line = f"simulate {FULL} --horizon 2 --noise paths.csv"
    Path("paths.csv").write_text("run,stage,price,note\na,0,10,\na,1,30,storm\n")
    assert ask(line)["mean"] == approx(30)
    Path("paths.csv").write_text("run,stage,price,taxe\na,0,10,1\na,1,30,1\n")
    assert "Did you mean 'tax'" in ask(line, code=2)["error"]
    Path("paths.csv").write_text("price,taxi\n10,yes\n30,no\n")
    assert "'taxi' names no Noise and is ignored" in ask(line)["warnings"][0]
    Path("paths.csv").write_text("run,stage,price\na,1,10\na,2,30\n")
    assert "no simulated stage 2." in ask(line, code=2)["error"]


def test_unused_columns_of_stage_data_are_ignored_unless_they_name_a_component(ask):
    line = f"solve {FULL} --stage-data days.csv"
    Path("days.csv").write_text("day,fee,note,wind\n2024-01-02,1,,3\n2024-01-01,2,storm,Eqp\n")
    found = ask(line)
    assert found["value"] == approx(25 - 3)
    assert ["go back in time" in warning for warning in found["warnings"]] == [True]
    Path("days.csv").write_text("date,fee\n20240105,1\n20240102,2\n")
    assert "go back in time" in ask(line)["warnings"][-1]
    Path("days.csv").write_text("fee,size\n1,2\n1,2\n")
    assert "'size' is not mutable" in ask(line, code=2)["error"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_data_file_with_a_byte_order_mark(ask, encoding):
    abstract = BATTERY.replace("Concrete", "Abstract").replace("expr=", "rule=lambda m: ")
    Path("battery.py").write_text(abstract)
    Path("fee.dat").write_bytes("param fee := 5;\r\n".encode(encoding))
    assert ask(f"solve {FULL} fee.dat --horizon 1")["value"] == approx(20 - 5)


def test_too_many_runs(ask):
    assert "past the limit" in ask(f"simulate {FULL} --horizon 2 --runs {10**12}", 2)["error"]


def test_an_export_to_a_full_disk(ask, monkeypatch):
    def write(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Subproblem, "write", write)
    assert "No space left" in ask(f"export {FULL} --horizon 1 --output a.lp", code=2)["error"]
    assert os.listdir() == ["battery.py"]


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
def test_stdout_on_a_full_disk(monkeypatch, capfd):
    with open("/dev/full", "w") as full, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", full)
        assert main(["check", "battery.py", "--horizon", "2"]) == 2
    assert capfd.readouterr().err == "error: Cannot write to stdout: No space left on device.\n"


def test_a_name_that_the_code_page_lacks(monkeypatch):
    Path("battery.py").write_text(BATTERY.replace("sold", "θ"), encoding="utf-8")
    with open("out.txt", "w", encoding="cp1252") as narrow, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", narrow)
        assert main(["check", "battery.py", "--horizon", "2"]) == 0
    assert r"\u03b8" in Path("out.txt").read_text()


@pytest.mark.skipif(sys.platform == "win32", reason="needs signals")
def test_ctrl_c_during_the_imports():
    Path("numpy.py").write_text(f"import signal; signal.raise_signal({int(signal.SIGINT)})")
    code = (
        "import signal, pyomo_dp_command; signal.signal(signal.SIGINT, signal.default_int_handler);"
        "pyomo_dp_command.main()"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True)
    assert (done.returncode, done.stderr) == (130, b"")
