"""HiGHS's simplex method can cycle, so it gets only so many pivots."""

import numpy as np
import pytest
from problems import shop
from pytest import approx

import pyomo_dp as dp
from pyomo_dp.solvers import highs
from pyomo_dp.solvers.base import Status


@pytest.fixture
def one_pivot(monkeypatch):
    monkeypatch.setattr(highs, "_FREE_PIVOTS", 1)
    monkeypatch.setattr(highs, "_PIVOTS_PER_LINE", 0)


@pytest.mark.parametrize(
    ("options", "status"), [({}, Status.FAILED), ({"simplex_iteration_limit": 99}, Status.OPTIMAL)]
)
def test_an_lp_fails_at_the_limit_unless_the_user_gives_another(one_pivot, options, status):
    solver, columns = highs.new_highs({"presolve": "off"} | options), np.arange(5, dtype=np.int32)
    solver.addVars(5, np.zeros(5), np.full(5, 9.0))
    solver.changeColsCost(5, columns, np.ones(5))
    for row in np.eye(5) + 0.1:
        solver.addRow(1, np.inf, 5, columns, row)
    assert highs.run(solver) is status


def test_another_method_then_finds_the_optimum(request):
    arguments = {"horizon": 2, "grid": 3, "workers": 1}
    expected = dp.solve(shop(), **arguments, solver="piqp").to_frame(actions=False).value
    request.getfixturevalue("one_pivot")
    found = dp.solve(shop(), **arguments, solver="highs").to_frame(actions=False).value
    assert found.tolist() == approx(expected.tolist())
