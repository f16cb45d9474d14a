"""Threads, processes and a Dask cluster on loopback give the numbers of one core."""

import math
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import problems
import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_dp as dp
from models import epidemic, linear_convex, reservoir
from pyomo_dp.kernels.notice import NOTICE

PROBLEMS = {
    "LP": lambda: reservoir.build(301, 20, 3),
    "QP": lambda: linear_convex.build(21, actions=3, samples=2, price=0.1),
    "enumeration": lambda: epidemic.build() | {"actions": {"treatment": 101}},
    "endless": lambda: {
        "stages": problems.endless_hydro(),
        "horizon": math.inf,
        "discount": 0.9,
        "grid": 41,
        "risk": dp.CVaR(0.5),
    },
    "tolerance": lambda: {
        "stages": problems.with_climate().stage,
        "tolerance": 1e-6,
        "start": {"x": 200},
    },
}


def values(arguments, workers):
    solution = dp.solve(**arguments, workers=workers)
    if "start" in arguments:
        return list(solution.bounds(arguments["start"]))
    return solution.to_frame(actions=False).value.tolist()


@pytest.fixture(scope="module")
def spawned():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        yield executor


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.Client(**options) as client:
        yield client


@pytest.mark.parametrize("name", PROBLEMS)
def test_results_do_not_depend_on_the_workers(name, spawned, client):
    arguments = PROBLEMS[name]()
    expected = values(arguments, 1)
    with ThreadPoolExecutor(3) as threads:
        for workers in (2, threads, spawned, client):
            assert values(arguments, workers) == approx(expected, rel=1e-6, abs=1e-8)


@pytest.mark.long
def test_a_stage_travels_once_per_worker_and_values_once_per_stage(spawned, monkeypatch):
    parcels, submit = [], spawned.submit

    def counting(function, keys, sent, *rest):
        parcels.append(len(sent))
        return submit(function, keys, sent, *rest)

    monkeypatch.setattr(spawned, "submit", counting)
    dp.solve(problems.shop(), horizon=2, grid=9001, solver="highs", workers=spawned)
    assert len(parcels) >= 8
    # Programs, a stage and two sets of values, for two workers; one that missed them asks again.
    assert 8 <= sum(parcels) <= 16


def priced(count):
    m = problems.block()
    m.price = pyo.Param(mutable=True)
    m.cost = pyo.Objective(expr=m.price * (m.y - m.x) + abs(m.y - m.x))
    stages = dp.Stages(m, {"price": np.linspace(0.5, 3, count)})
    return {"stages": stages, "grid": 101, "solver": "highs"}


@pytest.mark.long
def test_stages_that_share_their_programs_send_them_once(spawned, client, monkeypatch):
    arguments, programs, submit = priced(8), [], spawned.submit

    def counting(function, keys, sent, *rest):
        programs.append(keys.programs in sent)
        return submit(function, keys, sent, *rest)

    monkeypatch.setattr(spawned, "submit", counting)
    expected = values(arguments, 1)
    assert values(arguments, spawned) == approx(expected)
    assert len(programs) >= 16 and 1 <= sum(programs) <= 4
    assert values(arguments, client) == approx(expected)


def test_an_error_in_a_worker_names_its_state(spawned):
    m = problems.block()
    m.u = pyo.Var()
    m.cost = pyo.Objective(expr=m.u)
    with pytest.raises(dp.UnboundedError, match="Stage 0 is unbounded at x="):
        dp.solve(m, horizon=1, grid=3, workers=spawned)


@pytest.mark.long
def test_a_script_needs_no_main_guard(tmp_path):
    (tmp_path / "script.py").write_text(
        "import pyomo.environ as pyo, pyomo_dp as dp\n"
        "m = pyo.ConcreteModel(); m.x = dp.State(bounds=(0, 1)); m.y = dp.NextState(m.x)\n"
        "m.cost = pyo.Objective(rule=lambda m: (m.y - 0.5) ** 2 + m.x)\n"
        "print(round(dp.solve(m, horizon=1, grid=41, workers=2).value({'x': 1}), 6))\n"
    )
    done = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True
    )
    assert (done.stdout, done.stderr.removeprefix(NOTICE)) == ("1.0\n", "")


@pytest.mark.long
def test_a_killed_dask_worker_loses_nothing(client):
    arguments = reservoir.build(401, 20, 4) | {"solver": "highs"}
    expected, victim = (
        values(arguments | {"solver": None}, 1),
        next(iter(client.run(os.getpid).items())),
    )
    killed = threading.Event()

    def kill_once_it_is_busy():
        for _ in range(2000):
            if client.processing()[victim[0]] and client.has_what()[victim[0]]:
                os.kill(victim[1], signal.SIGKILL)
                return killed.set()
            time.sleep(0.01)
        return None

    killer = threading.Thread(target=kill_once_it_is_busy)
    killer.start()
    assert values(arguments, client) == approx(expected)
    assert killed.is_set()
    killer.join()
