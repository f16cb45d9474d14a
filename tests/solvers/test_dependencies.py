"""The package without CasADi, and with a highspy that lacks its extras."""

import re
import sys
import tomllib
from pathlib import Path

import highspy
import pyomo.environ as pyo
import pytest
from problems import block, needs
from pytest import approx

import pyomo_dp as dp
from pyomo_dp.solvers import highs_extras

ROOT = Path(__file__).parents[2]


@pytest.fixture
def remove(monkeypatch, use_kernel):
    use_kernel(False)

    def removed(*modules):
        for module in modules:
            monkeypatch.setitem(sys.modules, module, None)

    return removed


def coupled(unit=1.0):
    """By symmetry the optimum is u = v = 0, where the cost is x + 4 and the row's dual is -2."""
    m = block()
    m.u, m.v = (pyo.Var(bounds=(-unit, unit)) for _ in range(2))
    u, v = m.u / unit, m.v / unit
    m.stay = pyo.Constraint(expr=m.y == m.x)
    m.room = pyo.Constraint(expr=pyo.exp(u) + pyo.exp(v) <= 2)
    apart = pyo.exp(u - v) + pyo.exp(v - u)
    m.cost = pyo.Objective(expr=m.x + (u - 1) ** 2 + (v - 1) ** 2 + apart)
    return m


def quadratic():
    m = block()
    m.u = pyo.Var(bounds=(0, 1))
    m.stay = pyo.Constraint(expr=m.y == m.x)
    m.cost = pyo.Objective(expr=m.x + m.u**2 - m.u)
    return m


@pytest.mark.parametrize("name", [needs("cyipopt")])
@pytest.mark.parametrize(("solver", "unit"), [(None, 1e-6), ("ipopt", 1), ("cyipopt", 1e6)])
def test_cyipopt_takes_the_place_of_casadi(remove, name, solver, unit):
    remove("casadi")
    # So few steps are enough only with the right second derivatives.
    options = {"max_iter": 25} if solver else None
    solution = dp.solve(
        coupled(unit), horizon=1, grid=2, solver=solver, solver_options=options, workers=1
    )
    assert solution.value({"x": 0}) == approx(4)
    assert solution.duals({"x": 0})["room"] == approx(-2, rel=1e-5)
    assert name in str(solution)


def test_without_any_ipopt_scip_takes_smooth_programs(remove):
    remove("casadi", "cyipopt")
    solution = dp.solve(coupled(), horizon=2, grid=2, workers=1)
    assert solution.value({"x": 0}) == approx(8)
    assert solution.policy({"x": 0})["u"] == approx(0, abs=1e-3)
    assert dp.solve(quadratic(), horizon=2, grid=2, workers=1).value({"x": 0}) == approx(-0.5)
    with pytest.raises(dp.SolverError, match=r"'ipopt' is .*not installed.*'scip'"):
        dp.solve(coupled(), horizon=2, grid=2, solver="ipopt")


def test_the_manual_installs_all_but_casadi():
    required = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    manual = (ROOT / "docs" / "licences.md").read_text()
    command = manual.split("pip install --no-deps .")[1].split("```")[0]
    assert re.findall(r'"(.+?)"', command) == [own for own in required if "casadi" not in own]


@pytest.mark.parametrize(
    ("extras", "cause"), [("1.16.0", "at 1.16.0 while highspy is at 1.16.1"), (None, "not inst")]
)
def test_a_highspy_without_its_extras_says_so(monkeypatch, extras, cause):
    # As highspy 1.16.1 behaves beside highspy-extras 1.16.0.
    set_option = highspy.Highs.setOptionValue

    def without_hipo(highs, name, value):
        return highspy.HighsStatus.kError if value == "hipo" else set_option(highs, name, value)

    monkeypatch.setattr(highspy.Highs, "setOptionValue", without_hipo)
    versions = {"highspy": "1.16.1", "highspy-extras": extras}
    monkeypatch.setattr(highs_extras, "_version", versions.get)
    with pytest.raises(dp.SolverError, match=f"highspy-extras, and that is {cause}.*pip install"):
        dp.solve(quadratic(), horizon=1, grid=2, solver="highs", workers=1)
