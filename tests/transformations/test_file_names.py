"""Exports with awkward names, as other programs read them back."""

import os
import random
import re
import shutil
import subprocess
import sys

import highspy
import pyomo.environ as pyo
import pyscipopt
import pytest
from problems import block
from pytest import approx

import pyomo_dp as dp
from pyomo_dp.transformations.file_names import distinct

LABELS = ["N-1", "N+1", "N_1", "N 1", "Å", "Ø", "A", "θ", "東", "西", 1, "1", -1, 0.5, "a\nb", "$"]
LABELS += ["x" * 150 + end + "x" * 150 for end in "ab"]
WORDS = ["end", "END", "bin", "st", "e", "E1", "e2x", "free", "inf", "inflow", "nano", "bounds"]
WORDS += ["gen", "int", "min", "max", "subject", "sos", "RHS", "ranges", "MARKER"]
WORDS += ["ONE_VAR_CONSTANT", "objective", "weight", "c_u_cap_", "2nd", "θ"]


def awkward(sense=pyo.minimize):
    """Each variable has a bound and a price of its own, so that no two can be confused."""
    m = block()
    m.u = pyo.Var(LABELS)
    for word in WORDS:
        m.add_component(word, pyo.Var(within=pyo.Integers if len(word) == 3 else pyo.Reals))
    members = [*m.u.values(), *map(m.component, WORDS)]
    for k, member in enumerate(members):
        member.bounds = -1, k + 1
    m.cap = pyo.Constraint(LABELS, rule=lambda m, i: m.u[i] <= LABELS.index(i))
    m.cost = pyo.Objective(expr=-sense * sum(k * v for k, v in enumerate(members, 1)), sense=sense)
    best = sum(k * (k - (k <= len(LABELS))) for k in range(1, len(members) + 1))
    return m, -sense * best


def by_highs(path):
    highs = highspy.Highs()
    highs.silent()
    assert highs.readModel(str(path)) == highspy.HighsStatus.kOk
    highs.run()
    return highs.getObjectiveValue(), highs.getLp().col_names_


def by_scip(path):
    model = pyscipopt.Model()
    model.hideOutput()
    model.readProblem(str(path))
    model.optimize()
    return model.getObjVal(), [v.name for v in model.getVars()]


def by_program(name, *arguments):
    if shutil.which(name) is None:
        pytest.skip(f"needs {name}")
    subprocess.run([name, *map(str, arguments)], check=True, capture_output=True)
    return arguments[-1].read_text()


def by_glpk(path):
    flag = "--lp" if path.suffix == ".lp" else "--freemps"
    text = by_program("glpsol", flag, path, "-o", path.with_suffix(".out"))
    names = re.findall(r"^ *\d+ (\S+)", text.partition("Column name")[2], re.MULTILINE)
    return float(re.search(r"Objective: .* = (\S+)", text)[1]), names


def by_cbc(path):
    arguments = "solve", "printingOptions", "all", "solution", path.with_suffix(".out")
    first, *lines = by_program("cbc", path, *arguments).splitlines()
    names = [line.split()[1] for line in lines]
    return float(first.split()[-1]), [own for own in names if not re.match("[cr]_[elu]_", own)]


def by_gurobi(path):
    model = pytest.importorskip("gurobipy").read(str(path))
    model.optimize()
    return model.ObjVal, [v.VarName for v in model.getVars()]


def by_cplex(path):
    model = pytest.importorskip("cplex").Cplex(str(path))
    model.solve()
    return model.solution.get_objective_value(), model.variables.get_names()


def by_xpress(path):
    model = pytest.importorskip("xpress").problem()
    model.readProb(str(path))
    model.optimize()
    return model.attributes.objval, [v.name for v in model.getVariable()]


READERS = [by_highs, by_scip, by_glpk, by_cbc, by_gurobi, by_cplex, by_xpress]


@pytest.fixture(scope="module")
def subproblem():
    m, best = awkward()
    return dp.solve(m, horizon=1, grid=2, solver="highs").subproblem({"x": 0}), best


@pytest.mark.parametrize("suffix", [".lp", ".mps"])
@pytest.mark.parametrize("read", READERS)
def test_every_reader_finds_the_optimum_and_the_names(tmp_path, subproblem, read, suffix):
    program, best = subproblem
    program.write(path := tmp_path / f"node{suffix}")
    value, names = read(path)
    assert value == approx(best)
    assert len(set(names)) == len(names) >= len(LABELS) + len(WORDS)
    expected = "u(N_minus_1) u(N_plus_1) u(N_1) u(A_ring) u(O) u(theta) _end _inflow _e"
    assert set(expected.split()) <= set(names)


@pytest.mark.parametrize("suffix", [".lp", ".mps", ".nl"])
@pytest.mark.parametrize("options", [{}, {"symbolic_solver_labels": True}])
def test_a_transformed_model(tmp_path, suffix, options):
    m, best = awkward(pyo.maximize)
    m = pyo.TransformationFactory("dp.convex").create_using(m, grid=2, state={"x": 0})
    m.write(path := tmp_path / f"node{suffix}", io_options=options)
    value, names = by_scip(path)
    assert value == approx(best)
    assert len(set(names)) == len(names)


@pytest.mark.long
def test_nl_names_are_utf8_whatever_the_system(tmp_path, subproblem):
    program, best = subproblem
    program.write(tmp_path / "here.nl")
    code = (
        "import pyomo_dp as dp, test_file_names as t\n"
        "m = t.pyo.TransformationFactory('dp.convex')"
        ".create_using(t.awkward()[0], grid=2, state={'x': 0})\n"
        f"m.write({str(tmp_path / 'ascii.nl')!r})"
    )
    folders = [os.path.dirname(__file__), os.path.dirname(os.path.dirname(__file__))]
    paths = os.pathsep.join([*folders, os.environ["PYTHONPATH"]])
    plain = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0", "PYTHONPATH": paths}
    subprocess.run([sys.executable, "-c", code], env=os.environ | plain, check=True)
    for name in ("here", "ascii"):
        columns = (tmp_path / f"{name}.col").read_text("utf-8").splitlines()
        assert len(set(columns)) == len(columns)
        assert {"u[Å]", "u[Ø]", "u[N-1]", "u[N+1]", "end"} <= set(columns)
        assert "cap[θ]" in (tmp_path / f"{name}.row").read_text("utf-8")
        assert by_scip(tmp_path / f"{name}.nl")[0] == approx(best)


@pytest.mark.parametrize("name", ["glpk", "cbc"])
def test_a_solver_that_reads_a_file_gives_its_answer_back(subproblem, name):
    program, best = subproblem
    if not (solver := pyo.SolverFactory(name)).available(exception_flag=False):
        pytest.skip(f"needs {name}")
    solver.solve(copy := program.clone(), symbolic_solver_labels=True)
    [objective] = copy.component_data_objects(pyo.Objective, active=True)
    assert pyo.value(objective) == approx(best)


def test_random_names_stay_legal_and_distinct():
    draw = random.Random(0)
    names = list(
        {"".join(draw.choices("ae2_-+[]. Åå,θß東€", k=draw.randint(1, 4))) for _ in range(3000)}
    )
    labels = distinct(names)
    assert len(set(labels)) == len(names)
    assert all(re.fullmatch(r"[A-Za-z_][\w()]*", label, re.ASCII) for label in labels)
