"""Mistakes are refused, by name, before any solving."""

import math
import tracemalloc

import numpy as np
import pyomo.environ as pyo
import pytest
from problems import block, hydro_thermal, needs, shop
from pyomo.mpec import Complementarity, complements
from scipy import stats

import pyomo_dp as dp


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"outcomes": [1, 2], "probabilities": [1.5, -0.5]}, "negative"),
        ({"outcomes": [1, 2], "probabilities": [0.5, 0.4]}, "sum to 0.9"),
        ({"outcomes": [1, 2], "probabilities": [1]}, "2 outcomes need 2"),
        ({"outcomes": [1, 2], "probabilities": [math.nan, 1]}, "NaN"),
        ({"outcomes": [1, math.nan]}, r"'w'.*NaN.*\[1\]"),
        ({"outcomes": [1, "many"]}, "must be numbers"),
        ({"outcomes": []}, "at least one row"),
        ({"outcomes": {1, 2}}, "in order"),
        ({"outcomes": [[1, 2], [3, 4]]}, "1 members"),
        ({}, "needs outcomes"),
        ({"outcomes": [1, 2], "transition": [[1, 0], [0.5, 0.6]]}, "in row 1"),
        ({"outcomes": [1, 2], "transition": np.eye(2), "probabilities": [1, 0]}, "not both"),
        ({"outcomes": stats.norm()}, "samples="),
        ({"outcomes": stats.norm(), "samples": 10**9}, "past the limit"),
        ({"outcomes": stats.norm(), "samples": 5, "sampling": "sobel"}, "'sobol'"),
        ({"outcomes": [1], "samples": 5}, "scipy.stats"),
        ({"outcomes": [1], "initialize": 5}, "initialize"),
    ],
)
def test_bad_noise(arguments, message):
    with pytest.raises(dp.ModelError, match=message):
        block().w = dp.Noise(**arguments)


def with_(**components):
    def change(m):
        for name, make in components.items():
            m.add_component(name, make(m))

    return change


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (with_(z=lambda m: dp.State(bounds=(0, 1))), "'z' has no NextState"),
        (with_(again=lambda m: dp.NextState(m.stock)), "two NextStates"),
        (with_(z=lambda m: dp.NextState(m.order)), "takes a whole dp.State"),
        (with_(w=lambda m: dp.Noise(outcomes=[m.demand + 1, 2])), "depend on 'demand'"),
        (
            with_(w=lambda m: dp.Noise(outcomes=[1, 2], transition=[[m.stock, 1 - m.stock]])),
            "must be data",
        ),
        (lambda m: m.stock.setub(None), "'stock' needs finite bounds"),
        (lambda m: m.stock.setub(m.demand), "must not depend on noise"),
        (lambda m: m.stock.fix(3), "'stock' is fixed"),
        (lambda m: m.order.fix(None), "'order'"),
        (lambda m: m.order.setlb(50), "no value within its bounds"),
        (with_(more=lambda m: pyo.Objective(expr=m.order)), "cost, more"),
        (with_(c=lambda m: pyo.Constraint(expr=math.nan * m.order <= 1)), "'c' holds a NaN"),
        (with_(c=lambda m: pyo.Constraint(expr=m.order + math.inf * m.sold <= 1)), "infinity"),
        (
            with_(
                p=lambda m: pyo.Param(initialize=math.nan, mutable=True),
                c=lambda m: pyo.Constraint(expr=m.order <= m.p),
            ),
            "'p' is NaN",
        ),
        (
            with_(
                p=lambda m: pyo.Param(mutable=True), c=lambda m: pyo.Constraint(expr=m.order <= m.p)
            ),
            "'p' is None",
        ),
        (
            with_(c=lambda m: Complementarity(expr=complements(m.order >= 0, m.sold >= 0))),
            "Complementarity",
        ),
        (
            with_(b=lambda m: pyo.BooleanVar(), c=lambda m: pyo.LogicalConstraint(expr=m.b)),
            "LogicalConstraint",
        ),
        (
            with_(
                f=lambda m: pyo.ExternalFunction(math.erf),
                c=lambda m: pyo.Constraint(expr=m.f(m.order) <= 1),
            ),
            "ExternalFunction",
        ),
        (
            with_(s=lambda m: pyo.Set(initialize=[1, 5, 6]), v=lambda m: pyo.Var(within=m.s)),
            "'v' has the domain",
        ),
        (
            with_(
                s=lambda m: pyo.Suffix(
                    direction=pyo.Suffix.EXPORT, initialize=lambda m: [(m.order, 1)]
                )
            ),
            "Suffix 's'",
        ),
        (
            with_(
                w=lambda m: dp.Noise(outcomes=["wet", "dry"]),
                c=lambda m: pyo.Constraint(expr=m.sold <= m.w),
            ),
            "are words",
        ),
        (
            with_(w=lambda m: dp.Noise(outcomes=[1], probabilities=[[1]], given=m.demand)),
            "each of the 3 outcomes",
        ),
        (
            with_(**{name: lambda m: dp.Noise(outcomes=range(1000)) for name in "abcd"}),
            "past the limit",
        ),
        (
            with_(
                a=lambda m: dp.State(bounds=(0, 1), periodic=True), b=lambda m: dp.NextState(m.a)
            ),
            "exactly one equality",
        ),
    ],
)
def test_bad_blocks(change, message):
    m = shop()
    with pytest.raises(dp.ModelError, match=message):
        change(m)
        dp.solve(m, horizon=2, grid=3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": None}, "needs horizon="),
        ({"horizon": 10**10}, "past the limit"),
        ({"horizon": 2.5}, "positive int"),
        ({"horizon": math.inf, "discount": 1.1}, "discount below 1"),
        ({"grid": None}, "needs grid points"),
        ({"grid": 1}, "at least 2"),
        ({"grid": 5.5}, "grid must be"),
        ({"grid": {"stok": 5}}, "Did you mean 'stock'"),
        ({"grid": {"stock": [0, 50, 20]}}, "sorted"),
        ({"grid": {"stock": [0, math.nan]}}, "finite"),
        ({"grid": {"stock": [0, 150]}}, "outside its bounds"),
        ({"discount": 0}, "discount"),
        ({"method": "covex"}, "Did you mean 'convex'"),
        ({"actions": {"ordr": 3}}, "Did you mean 'order'"),
        ({"actions": {"order": [77.0]}}, "within its bounds"),
        ({"actions": {"order": 10**9}}, "past the limit"),
        ({"actions": {"order": 3}, "method": "convex"}, "local method"),
        ({"risk": 0.1}, "dp.CVaR"),
        ({"risk": {7: dp.CVaR(0.1)}}, "no stage 7"),
        ({"tolerance": -1}, "positive"),
        ({"tolerance": 0.1, "method": "local"}, "convex method"),
        ({"workers": 0}, "workers"),
        ({"time_limit": "soon"}, "time_limit"),
        ({"terminal": "stock"}, "terminal"),
        ({"solver": 3}, "solver must be"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(dp.ModelError, match=message):
        dp.solve(shop(), **{"horizon": 2, "grid": 3} | options)


def test_a_huge_grid_is_refused_before_it_is_allocated():
    m = shop()
    tracemalloc.start()
    with pytest.raises(dp.ModelError, match="past the limit"):
        dp.solve(m, horizon=1, grid=10**9)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6


def test_stages_that_do_not_fit_together():
    with pytest.raises(dp.ModelError, match="'stock' is absent in the first"):
        dp.solve([block(), shop()], grid=3)
    with pytest.raises(dp.ModelError, match=r"continuous in the first and integer"):
        dp.solve([block(), block(within=pyo.Integers)], grid=3)
    m = hydro_thermal()
    with pytest.raises(dp.ModelError, match="there are 3 stages"):
        dp.solve(m.stage, horizon=4, grid=3)
    with pytest.raises(dp.ModelError, match=r"stage\[1\].y' is outside the stage"):
        dp.solve(m.stage, grid=3, terminal=m.stage[1].y)
    with pytest.raises(dp.ModelError, match="states alone, not on g"):
        dp.solve(m.stage, grid=3, terminal=m.stage[3].g)
    m.link = pyo.Constraint(expr=m.stage[1].g <= m.stage[2].g)
    with pytest.raises(dp.ModelError, match=r"'link' .* outside its stage"):
        dp.solve(m.stage, grid=3)
    m.link.deactivate()
    m.stage[2].w = dp.Noise(outcomes=[1, 2], transition=np.eye(2))
    with pytest.raises(dp.ModelError, match="stage before needs a Noise 'w'"):
        dp.solve(m.stage, grid=3)
    m.stage[2].cost.sense = pyo.maximize
    with pytest.raises(dp.ModelError, match="mix senses"):
        dp.solve(m.stage, grid=3)


@pytest.mark.parametrize("solver", ["no_such_solver", "highs", "piqp", needs("glpk")])
def test_a_missing_or_unsuitable_solver_lists_those_that_would_do(solver):
    m = shop()
    m.cost.expr += pyo.exp(m.order)
    with pytest.raises(dp.SolverError, match=rf"'{solver}'.*would do: 'ipopt'.*'scip'"):
        dp.solve(m, horizon=1, grid=3, solver=solver)


@pytest.mark.parametrize("solver", [None, "piqp", "ipopt", "scip", needs("cyipopt")])
def test_an_unknown_solver_option_is_refused(solver):
    with pytest.raises(dp.SolverError, match="no_such_option"):
        dp.solve(shop(), horizon=1, grid=3, solver=solver, solver_options={"no_such_option": 1})


@pytest.mark.parametrize(
    ("solver", "options"),
    [
        ("highs", {"simplex_iteration_limit": 0, "ipm_iteration_limit": 0}),
        ("piqp", {"max_iter": 2}),
        ("ipopt", {"max_iter": 2}),
    ],
)
def test_a_solver_that_stops_early_is_an_error(solver, options):
    with pytest.raises(dp.SolverError, match="Stage 0 could not be solved at stock="):
        dp.solve(shop(), horizon=1, grid=3, solver=solver, solver_options=options)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda s: s.value({"xx": 1}), "Did you mean 'x'"),
        (lambda s: s.value({}), "needs a value for x"),
        (lambda s: s.value(5), "by name"),
        (lambda s: s.value({"x": 201}), "outside its bounds"),
        (lambda s: s.value({"x": math.nan}), "NaN"),
        (lambda s: s.value({"x": 1}, stage=0), "no stage 0"),
        (lambda s: s.policy({"x": 1}), "depend on the observed noise"),
        (lambda s: s.simulate({"x": 1}, runs=0), "positive int"),
        (lambda s: s.simulate({"x": 1}, noise={"r": [1, 2]}), "cover 2 stages"),
        (lambda s: s.simulate({"x": 1}, noise={"r": [1, 2, math.nan]}), "NaN"),
        (lambda s: s.simulate({"x": 1}, runs=3, noise={"r": np.ones((2, 3))}), "paths have 2"),
        (lambda s: s.error_bound([1, 2]), "list of 3"),
    ],
)
def test_bad_queries(ask, message):
    with pytest.raises(dp.ModelError, match=message):
        ask(dp.solve(hydro_thermal().stage, grid=3))
