"""A solver is one adapter and a line in a list, and so is a route."""

import numpy as np
import pytest
from problems import fixed_cost, hydro_thermal, shop
from pytest import approx
from scipy.optimize import linprog

import pyomo_dp as dp
from pyomo_dp.backends import routes
from pyomo_dp.backends.local.routes import MixedInteger
from pyomo_dp.solvers import registry
from pyomo_dp.solvers.base import Report, Solver, Status


class Linprog(Solver):
    name, title, module = "linprog", "SciPy", "scipy"
    kinds, gives_duals, is_global = ("LP",), False, True

    def solve(self, program, attempt):
        pattern, (lower, upper) = program.pattern, program.row_bounds
        matrix = np.zeros((pattern.row_count, pattern.column_count))
        matrix[pattern.rows, pattern.columns] = program.entries
        sides, limits = np.vstack([matrix, -matrix]), np.append(upper, -lower)
        kept, bounds = np.isfinite(limits), np.column_stack(program.bounds)
        found = linprog(program.cost, sides[kept], limits[kept], bounds=bounds)
        return Report(Status.OPTIMAL if found.success else Status.FAILED, found.x)


class Careless(Linprog):
    """It reports success with every variable a little off."""

    name = title = "careless"

    def solve(self, program, attempt):
        report = super().solve(program, attempt)
        return report._replace(variables=0.99 * report.variables + 0.01)


class Gloomy(Linprog):
    name = title = "gloomy"

    def solve(self, program, attempt):
        return Report(Status.INFEASIBLE, message="it says infeasible")


@pytest.fixture(autouse=True)
def listed(monkeypatch):
    monkeypatch.setattr(registry, "SOLVERS", (*registry.SOLVERS, Linprog, Careless, Gloomy))


def test_a_new_solver():
    solution = dp.solve(hydro_thermal().stage, grid=5, solver="linprog")
    assert solution.value({"x": 200}) == approx(8333.333333)
    assert "LP by SciPy" in str(solution)
    with pytest.raises(dp.SolverError, match="'linprog' cannot take this stage's MILP"):
        dp.solve(fixed_cost(False), horizon=1, solver="linprog")


def test_a_false_verdict_is_not_believed():
    with pytest.raises(dp.SolverError, match="says infeasible, which could not be confirmed"):
        dp.solve(shop(), horizon=1, grid=3, solver="gloomy")


def test_an_answer_that_is_off_is_refused():
    with pytest.raises(dp.SolverError, match="careless's answer"):
        dp.solve(shop(), horizon=1, grid=3, solver="careless")


def test_a_new_route_and_its_reason(monkeypatch):
    class Weekdays(MixedInteger):
        @classmethod
        def refusal(cls, request):
            return "it is Sunday"

    monkeypatch.setattr(routes, "ROUTES", (Weekdays, MixedInteger))
    assert "MILP by HiGHS (it is Sunday)" in str(dp.solve(fixed_cost(False), horizon=1))
