"""How the command finds the model, its stages and its terminal term in a file."""

import sys
from pathlib import Path

import pytest
from cli_models import HYDRO, SOLVE_HYDRO, SOLVE_STILL, STILL, TERMINAL, write
from pytest import approx

pytestmark = pytest.mark.usefixtures("model_files")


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
