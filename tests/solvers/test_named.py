"""Solvers through Pyomo: live models against fresh ones, solver objects, limits and licences."""

import itertools
import os
import signal
import subprocess
import sys
import time
import warnings

import numpy as np
import pyomo.environ as pyo
import pytest
from oracles import optimum_of
from problems import block, hydro_thermal, needs, shop
from pyomo.common.tee import capture_output
from pyomo.contrib import appsi
from pyomo.contrib.solver.common.factory import SolverFactory as ContribFactory
from pytest import approx

import pyomo_dp as dp
from pyomo_dp.solvers.named import interfaces, live

SEEDS = int(os.environ.get("PYOMO_DP_SEEDS", 1))
VENDORS = [needs(f"{vendor}_persistent") for vendor in ("gurobi", "cplex", "xpress")]


def seeded(seed, kind, maximise=False):
    """The state, the noise and the stage's data move bounds, sides, entries and costs."""
    draw = np.random.default_rng(seed)
    m = block((0, 8))
    m.price = pyo.Param(mutable=True, initialize=1)
    m.w = dp.Noise(outcomes=draw.uniform(0.5, 3, 2))
    m.quality = dp.Noise(outcomes=[0, draw.uniform(0.5, 1)], observed=True)
    m.u, m.v = pyo.Var(bounds=(0, 4)), pyo.Var(bounds=(-1, 2))
    m.short = dp.Recourse(bounds=(0, m.w))
    m.move = pyo.Constraint(expr=m.y == m.x + m.quality * m.u + m.v - m.w + m.short)
    m.band = pyo.Constraint(expr=(-1, m.u - m.price * m.v, 3))
    m.floor = pyo.Constraint(expr=m.v <= m.x - 1.5)
    cost = (m.price + m.quality) * m.u + draw.uniform(0, 2) * m.v + 6 * m.short + 0.2 * m.y
    if "QP" in kind:
        cost += m.price * (m.u - m.v) ** 2 + m.quality * m.u**2 + 0.1 * (m.y - m.x) ** 2
    if kind == "QCP":
        m.disc = pyo.Constraint(expr=m.u**2 + (m.v - 0.1 * m.x) ** 2 <= 2 + m.price)
    if kind.startswith("MI"):
        m.on = pyo.Var(within=pyo.Binary)
        m.setup = pyo.Constraint(expr=m.u <= (2 + m.x / 4) * m.on)
        cost += draw.uniform(0.5, 2) * m.on
    sense = pyo.maximize if maximise else pyo.minimize
    m.cost = pyo.Objective(expr=sense * cost, sense=sense)
    terminal = pyo.sin(m.y) if kind.startswith("MI") else 0.3 * (m.y - 5) ** 2
    return {
        "stages": dp.Stages(m, {"price": draw.uniform(0.5, 2, 2)}),
        "terminal": sense * terminal,
        "method": "local" if kind.startswith("MI") else "convex",
    }


def check_against_fresh_programs(solver, kind, seed, grid=5):
    arguments = seeded(seed, kind, maximise=seed % 2)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dp.ModelWarning)  # that some states are infeasible
        solution = dp.solve(**arguments, grid=grid, solver=solver, workers=1)
        table = solution.to_frame(actions=False)
    assert "gap" not in str(solution) and "local optima" not in str(solution)
    for row in table.sample(3, random_state=seed).itertuples():
        fresh = optimum_of(solution.subproblem({"x": row.x}, row.stage))
        assert row.value == approx(fresh, rel=2e-6, abs=1e-5)


def cases(names, kinds, *marks):
    return [
        pytest.param(name, kind, marks=needs(name, *marks).marks)
        for name in names.split()
        for kind in kinds.split()
    ]


@pytest.mark.parametrize("seed", range(SEEDS))
@pytest.mark.parametrize(
    ("solver", "kind"),
    [
        *cases("gurobi cplex_direct xpress appsi_highs", "LP"),
        *cases("gurobi xpress appsi_highs", "MILP", pytest.mark.long),
        *cases("gurobi cplex_direct xpress", "QP QCP", pytest.mark.long),
        *cases("cplex_direct", "MIQP", pytest.mark.long),
        *cases("gurobi_persistent_v2 appsi_gurobi", "LP QCP", pytest.mark.long),
        *cases("xpress_persistent_v2", "LP", pytest.mark.long),
        *cases("scip_persistent glpk", "LP", pytest.mark.long),
    ],
)
def test_re_solves_equal_fresh_solves(solver, kind, seed):
    check_against_fresh_programs(solver, kind, seed + len(solver))


@pytest.mark.parametrize("solver", VENDORS[:1])
def test_an_interface_that_can_only_remove_and_add_constraints(solver, monkeypatch):
    monkeypatch.setattr(interfaces, "vendor_of", lambda *_: None)
    check_against_fresh_programs(solver, "QP", 0)


@pytest.fixture
def renderings(monkeypatch):
    made, init = [], live.LiveModel.__init__
    monkeypatch.setattr(live.LiveModel, "__init__", lambda *a: made.append(init(*a)))
    return made


@pytest.mark.parametrize("method", ["convex", "local"])
@pytest.mark.parametrize("solver", VENDORS)
def test_the_model_is_rendered_once_for_all_stages_and_states(solver, method, renderings):
    arguments = {"horizon": 3, "grid": 9, "terminal": None, "workers": 1}
    solution = dp.solve(shop(), **arguments, method=method, solver=solver)
    assert 1 <= len(renderings) <= 2  # the last stage has nothing to come, and needs fewer weights
    assert solution.value({"stock": 15}) == approx(
        dp.solve(shop(), **arguments).value({"stock": 15})
    )


@pytest.mark.long
@pytest.mark.parametrize("kind", ["LP", "QP"])
@pytest.mark.parametrize("solver", VENDORS[:2])
def test_a_grid_beyond_the_free_edition_takes_lazy_weights_and_cuts(solver, kind):
    m = shop()
    if kind == "QP":
        m.cost.expr += 0.01 * m.order**2
    grid = {"stock": np.linspace(0, 100, 801)}
    arguments = {"horizon": 1, "terminal": 0.02 * (m.stock - 40) ** 2, "workers": 1}
    arguments["grid"] = lambda t: grid if t else 40
    named, default = (dp.solve(m, **arguments, solver=own) for own in (solver, None))
    assert named.to_frame()["value"].tolist() == approx(default.to_frame()["value"].tolist())


@pytest.mark.long
@pytest.mark.parametrize("method", ["convex", "cuts"])
@pytest.mark.parametrize("solver", [*VENDORS, needs("appsi_highs")])
def test_cuts_and_duals(solver, method):
    arguments = {"tolerance": 1e-6, "start": {"x": 200}, "method": method, "workers": 1}
    solution = dp.solve(hydro_thermal().stage, **arguments, solver=solver)
    assert solution.bounds({"x": 200}) == approx((8333.333333, 8333.333333))
    assert solution.marginal({"x": 10}, stage=3) == approx({"x": -150})


def knapsack(items=40):
    """So hard that a search which stops early has a gap. The second value is the optimum."""
    draw, m = np.random.default_rng(1), block((0, 1), within=pyo.Integers)
    weights = draw.integers(500, 1000, (5, items))
    worth = weights.sum(axis=0) // 5 + draw.integers(0, 200, items)
    m.take = pyo.Var(range(items), within=pyo.Binary)
    take = np.array(list(m.take.values()))
    m.fits = pyo.Constraint(range(5), rule=lambda _, i: weights[i] @ take <= weights[i].sum() // 3)
    m.stay = pyo.Constraint(expr=m.y == m.x)
    m.worth = pyo.Objective(expr=worth @ take, sense=pyo.maximize)
    return m


def exact_knapsack():
    """So hard that no search finds a feasible point."""
    m, draw = knapsack(60), np.random.default_rng(2)
    m.fits.deactivate()
    weights, take = draw.integers(0, 100, (7, 60)), np.array(list(m.take.values()))
    m.full = pyo.Constraint(range(7), rule=lambda _, i: weights[i] @ take == weights[i].sum() // 2)
    return m


@pytest.fixture(scope="module")
def best_knapsack():
    return optimum_of(
        pyo.TransformationFactory("dp.local").create_using(knapsack(22), grid=2, state={"x": 0})
    )


GUROBI_LIMITS = [{"SolutionLimit": 1}, {"NodeLimit": 1, "Cuts": 0}]
LIMITS = {
    "gurobi_persistent": GUROBI_LIMITS,
    "gurobi_persistent_v2": GUROBI_LIMITS,
    "appsi_gurobi": GUROBI_LIMITS,
    "cplex_persistent": [{"mip_limits_solutions": 1}, {"mip_limits_nodes": 1}],
    "xpress_persistent": [{"maxmipsol": 1}, {"maxnode": 1}],
    "xpress_persistent_v2": [{"maxmipsol": 1}],
    "appsi_highs": [{"mip_max_improving_sols": 1}],
    "scip_direct": [{"limits/solutions": 3}],
    "cbc": [{"maxSolutions": 1}],
    "glpk": [{"mipgap": 0.2}],
}


@pytest.mark.parametrize(
    ("solver", "options"),
    [
        pytest.param(name, own, marks=needs(name).marks, id=f"{name}-{next(iter(own))}")
        for name, limits in LIMITS.items()
        for own in limits
    ],
)
def test_a_limit_with_an_incumbent_is_a_gap(solver, options, best_knapsack):
    with pytest.warns(dp.ModelWarning, match="stopped at a relative gap") as caught:
        solution = dp.solve(knapsack(22), horizon=1, solver=solver, solver_options=options)
    gap = float(str(caught[0].message).split()[-1].rstrip("."))
    value = solution.to_frame(actions=False)["value"].min()
    assert value - 1e-6 <= best_knapsack <= value + 1.01 * gap * max(value, 1)


@pytest.mark.parametrize("solver", [needs("gurobi_persistent")])
@pytest.mark.parametrize("options", [{"NodeLimit": 1, "Cuts": 0}, {"MIPGap": 0.5}], ids=str)
def test_a_gap_is_noted_in_a_program_that_follows_an_easy_one(solver, options, best_knapsack):
    m = knapsack(22)
    m.closed = pyo.Constraint(expr=sum(m.take.values()) <= 22 * m.x)
    with pytest.warns(dp.ModelWarning, match="stopped at a relative gap") as caught:
        solution = dp.solve(m, horizon=1, solver=solver, solver_options=options)
    gap = float(str(caught[0].message).split()[-1].rstrip("."))
    nothing, value = solution.to_frame(actions=False)["value"]
    assert nothing == 0 and value - 1e-6 <= best_knapsack <= value * (1 + 1.01 * gap)


@pytest.mark.parametrize("solver", VENDORS)
def test_a_limit_without_an_incumbent_is_an_error(solver):
    with pytest.raises(dp.SolverError, match=r"(?i)time.?limit"):
        dp.solve(exact_knapsack(), horizon=1, solver=solver, solver_options={"timelimit": 0.02})


@pytest.mark.long
@pytest.mark.parametrize("solver", VENDORS)
def test_the_size_limit_of_a_free_edition_is_named(solver):
    m = block()
    m.u = pyo.Var(range(5100), bounds=(0, 1))
    m.cost = pyo.Objective(expr=-sum(m.u.values()))
    try:
        value = dp.solve(m, horizon=1, grid=2, solver=solver).value({"x": 0})
    except dp.SolverError as error:
        value = str(error)
    assert value == -5100 or "limits the size of a program" in value  # by the licence at hand


def contrib_gurobi():
    solver = ContribFactory("gurobi_direct")
    solver.config.rel_gap = 0.5
    return solver


def contrib_highs():
    return ContribFactory("highs", rel_gap=0.5)


def appsi_gurobi():
    solver = appsi.solvers.Gurobi()
    solver.gurobi_options["SolutionLimit"] = 1
    return solver


def appsi_highs():
    solver = appsi.solvers.Highs()
    solver.config.mip_gap = 0.5
    return solver


def wrapped_highs():
    return pyo.SolverFactory("highs", options={"mip_rel_gap": 0.5})


def direct_cplex():
    return pyo.SolverFactory("cplex_direct", options={"mip_limits_solutions": 1})


def plain_gurobi():
    return pyo.SolverFactory("gurobi", options={"mipgap": 0.5})


OBJECTS = {
    contrib_gurobi: "gurobi_direct_v2",
    contrib_highs: "highs",
    appsi_gurobi: "appsi_gurobi",
    appsi_highs: "appsi_highs",
    wrapped_highs: "highs",
    direct_cplex: "cplex_direct",
    plain_gurobi: "gurobi",
}


@pytest.mark.parametrize("is_watched", [False, True])
@pytest.mark.parametrize(
    "make", [pytest.param(make, marks=needs(name).marks) for make, name in OBJECTS.items()]
)
def test_an_object_keeps_its_options_and_is_saved_by_name(make, is_watched, tmp_path):
    solver, m, calls = make(), knapsack(22), []
    if is_watched:
        solve = solver.solve
        solver.solve = lambda *args, **more: calls.append(1) or solve(*args, **more)
    with pytest.warns(dp.ModelWarning, match="stopped at a relative gap"):
        solution = dp.solve(m, horizon=1, solver=solver)
    assert bool(calls) == is_watched
    solution.save(tmp_path / "saved.npz")
    problem = dp.load(tmp_path / "saved.npz", m)._solved.problem
    assert problem.solver == OBJECTS[make]
    assert list(problem.solver_options.values()) in ([0.5], [1])


@pytest.mark.parametrize("name", [*VENDORS, needs("appsi_highs"), needs("highs")])
def test_one_object_serves_stages_of_different_forms_and_its_owner(name):
    class Own(type(pyo.SolverFactory(name))):
        pass

    solver, first, second = Own(), shop(), shop()
    second.cap = pyo.Constraint(expr=second.order <= 5)
    stages = [first, second, first]
    solution = dp.solve(stages, grid=5, solver=solver)
    program = solution.subproblem({"stock": 15})
    if hasattr(solver, "has_instance"):
        solver.set_instance(program)
    solver.solve(program)
    assert solution.value({"stock": 15}) == approx(pyo.value(program.objective))
    assert solution.value({"stock": 15}) == approx(dp.solve(stages, grid=5).value({"stock": 15}))


@pytest.mark.long
@pytest.mark.parametrize("solver", [*VENDORS, needs("appsi_highs"), needs("scip_direct")])
def test_the_runs_time_limit_ends_a_hard_program(solver):
    with pytest.raises(dp.TimeLimitError):
        dp.solve(exact_knapsack(), horizon=1, solver=solver, time_limit=1, workers=1)


def test_ctrl_c_while_pyomo_has_diverted_stdout_leaves_it_as_it_was():
    solution = dp.solve(shop(), horizon=1, grid=3, solver="appsi_highs", workers=1)

    def press(frame, event, _):
        if event == "call" and frame.f_code is capture_output.__exit__.__code__:
            sys.setprofile(None)
            signal.raise_signal(signal.SIGINT)

    stdout, seen = sys.stdout, None
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        sys.setprofile(press)
        solution.value({"stock": 15})
    except KeyboardInterrupt:
        seen = sys.stdout  # while the traceback is kept, as it is in a notebook
    finally:
        sys.setprofile(None)
        signal.signal(signal.SIGINT, handler)
    assert seen is stdout


def test_a_class_is_told_from_its_object():
    with pytest.raises(dp.ModelError, match=r"Pass Highs\(\)"):
        dp.solve(shop(), horizon=1, grid=3, solver=appsi.solvers.Highs)


_UNTIL_CTRL_C = """
import signal, sys, pyomo_dp as dp
from test_named import exact_knapsack, shop
signal.signal(signal.SIGINT, signal.default_int_handler)
easy = {"horizon": 1, "grid": 2, "solver": sys.argv[1], "workers": 1}
before = dp.solve(shop(), **easy).value({"stock": 15})
try:
    print("solving", flush=True)
    dp.solve(exact_knapsack(), **easy)
except KeyboardInterrupt:
    print("goes on", dp.solve(shop(), **easy).value({"stock": 15}) == before)
"""


@pytest.mark.long
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("solver", [*VENDORS, needs("gurobi_direct_minlp")])
def test_ctrl_c_ends_a_hard_program_and_not_the_process(solver):
    folder = os.path.dirname(__file__)
    paths = {"PYTHONPATH": os.pathsep.join([folder, os.path.dirname(folder), *sys.path])}
    command = [sys.executable, "-c", _UNTIL_CTRL_C, solver]
    with subprocess.Popen(
        command, env=os.environ | paths, stdout=subprocess.PIPE, text=True
    ) as run:
        try:
            assert "solving\n" in iter(run.stdout.readline, "")
            time.sleep(1)
            run.send_signal(signal.SIGINT)
            assert "goes on True" in run.communicate(timeout=60)[0]
        finally:
            run.kill()


@pytest.mark.long
def test_dask_workers_with_several_threads_and_processes():
    distributed = pytest.importorskip("distributed")
    solvers = [own.values[0] for own in VENDORS if not own.marks[0].args[0]] + ["appsi_highs"]
    arguments = {"horizon": 2, "grid": 21}
    expected = dp.solve(shop(), **arguments).value({"stock": 15})
    settings = {"threads_per_worker": 3, "dashboard_address": None, "host": "127.0.0.1"}
    with distributed.Client(n_workers=1, **settings) as client:
        for solver, workers in itertools.product(solvers, [client, 2]):
            solution = dp.solve(shop(), **arguments, solver=solver, workers=workers, time_limit=120)
            assert solution.value({"stock": 15}) == approx(expected)
