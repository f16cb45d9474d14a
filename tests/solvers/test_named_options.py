"""No solver through Pyomo ignores a bad option."""

import pytest
from problems import needs, shop
from pyomo.contrib.solver.common.factory import SolverFactory as ContribFactory
from pytest import approx

import pyomo_dp as dp

GAPS = {
    "highs": "mip_rel_gap",
    "cbc": "ratio",
    "glpk": "mipgap",
    "gurobi": "MIPGap",
    "cplex": "mip_tolerances_mipgap",
    "xpress": "miprelstop",
    "scip": "limits/gap",
}
QUICK = ["appsi_highs", "cbc", "gurobi_persistent"]
OTHERS = ["appsi_cbc", "glpk", "cplex_persistent", "xpress_persistent", "scip_direct"]
SOLVERS = [
    *map(needs, QUICK),
    *(pytest.param(own, marks=[*needs(own).marks, pytest.mark.long]) for own in OTHERS),
]


def value(solver, options):
    solution = dp.solve(shop(), horizon=1, grid=2, solver=solver, solver_options=options)
    return solution.value({"stock": 15})


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_bad_option_is_named_and_the_good_one_taken(solver):
    [gap] = (option for family, option in GAPS.items() if family in solver)
    assert value(solver, {gap: 0.01}) == approx(value("highs", {}))
    with pytest.raises(dp.SolverError, match="refuses the option no_such=1"):
        value(solver, {gap: 0.01, "no_such": 1})
    with pytest.raises(dp.SolverError, match=f"refuses the option {gap}='wide'"):
        value(solver, {gap: "wide"})


@pytest.mark.parametrize("options", [{"no_such": 1}, {"threads": [1]}, {"time_limit": "soon"}])
def test_an_objects_own_options_are_refused_before_the_grid_is_laid(options):
    solver, laid = ContribFactory("highs", solver_options=options), []
    with pytest.raises(dp.SolverError, match=f"refuses the option {next(iter(options))}="):
        dp.solve(shop(), horizon=1, grid=lambda t: laid.append(t) or 2, solver=solver)
    assert not laid
