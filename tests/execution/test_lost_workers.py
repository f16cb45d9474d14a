"""Workers that are forked, join late or die, and parents that die. Only our own are killed."""

import multiprocessing
import signal
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import problems
import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_dp as dp
from benchmarks import hard
from models import reservoir
from pyomo_dp.execution import cluster, processes
from pyomo_dp.execution.run import Run
from pyomo_dp.solvers import highs

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs fork and POSIX signals")
pytestmark = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": None}


def values(arguments, workers=1, **options):
    solution = dp.solve(**arguments, workers=workers, **options)
    return solution.to_frame(actions=False).value.tolist()


def lps():
    return reservoir.build(101, 10, 3) | {"solver": "highs"}


def forked():
    return ProcessPoolExecutor(2, multiprocessing.get_context("fork"))


def after_the_first_piece(monkeypatch, act):
    finished, acts = Run._finished, [act]

    def acting(run, *rest):
        while acts:
            acts.pop()(run.pool)
        finished(run, *rest)

    monkeypatch.setattr(Run, "_finished", acting)


def kill_a_worker(pool):
    next(iter(pool.executor._processes.values())).terminate()


@posix
def test_a_pool_that_forks_after_highs_has_run_solves_milps():
    m = problems.block()
    m.open = pyo.Var(within=pyo.Binary)
    m.order = pyo.Constraint(expr=m.y <= m.x + 10 * m.open)
    m.cost = pyo.Objective(expr=3.5 * m.open + abs(m.y - 6))
    # With two threads, HiGHS has a pool on any machine.
    options = {"solver": "highs", "solver_options": {"threads": 2}}
    dp.solve(problems.shop(), horizon=1, grid=3, **options)
    with forked() as pool:
        found = values({"stages": m, "horizon": 1, "grid": 11} | options, pool, time_limit=300)
    highs.release_threads()
    assert found == approx([min(3.5, max(6 - x, 0)) for x in range(11)], abs=1e-7)


@posix
@pytest.mark.long
@pytest.mark.parametrize("pool", [forked, lambda: ThreadPoolExecutor(2)], ids=["fork", "threads"])
def test_the_workers_of_a_stopped_solve_are_free_for_the_next(pool):
    with pool() as workers:
        with pytest.raises(dp.TimeLimitError):
            dp.solve(**hard.highs(), workers=workers, time_limit=0.3)
        assert values(lps(), workers) == approx(values(lps()))


@pytest.mark.long
def test_a_killed_workers_piece_runs_again(monkeypatch):
    expected, replaced, replace = values(lps()), [], processes.Processes._replace_workers
    monkeypatch.setattr(
        processes.Processes, "_replace_workers", lambda *all: replaced.append(replace(*all))
    )
    after_the_first_piece(monkeypatch, kill_a_worker)
    assert values(lps(), 2) == approx(expected)
    assert replaced


@posix
@pytest.mark.long
def test_a_solve_outlives_the_users_own_pool(monkeypatch):
    expected = values(lps())
    after_the_first_piece(monkeypatch, kill_a_worker)
    with forked() as pool, pytest.warns(dp.ModelWarning, match="one of its processes died"):
        assert values(lps(), pool) == approx(expected)


def test_a_piece_that_kills_every_worker_is_named_with_the_checkpoint(monkeypatch, tmp_path):
    def kill_all(pool):
        for worker in list(pool.executor._processes.values()):
            worker.terminate()

    monkeypatch.setattr(processes.Processes, "_while_waiting", kill_all)
    with pytest.raises(dp.SolverError, match=r"Every worker that took stage 0 .* died.*run again"):
        dp.solve(**hard.highs(), workers=2, checkpoint=tmp_path / "run")


@posix
@pytest.mark.long
def test_workers_that_are_killed_leave_no_warning():
    code = (
        "from pyomo_dp.execution.processes import own_executor\n"
        "executor = own_executor(1)\n"
        "executor.submit(int).result()\n"
        "executor.shutdown(kill_workers=True)"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "leaked" not in run.stderr


PARENT = """
import signal, sys, pyomo_dp as dp
from benchmarks import hard
from pyomo_dp.execution.processes import Processes

def say_once(pool):
    del Processes._while_waiting
    print("waiting", flush=True)

signal.signal(signal.SIGINT, signal.default_int_handler)
Processes._while_waiting = say_once
try:
    dp.solve(**hard.highs(), workers=2)
except KeyboardInterrupt:
    sys.exit(130)
"""


@posix
@pytest.mark.long
@pytest.mark.parametrize(("how", "code"), [("SIGINT", 130), ("SIGKILL", -9)])
def test_workers_end_with_their_parent(how, code):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", PARENT], **pipes) as parent:
        assert parent.stdout.readline() == "waiting\n"
        time.sleep(2)  # they should end whether or not they have begun by then
        parent.send_signal(getattr(signal, how))
        # The pipes close only when the last worker has ended.
        _, errors = parent.communicate(timeout=300)
    assert parent.returncode == code and "Traceback" not in errors
    # After a kill, Python's resource tracker says what it clears away.
    assert how == "SIGKILL" or not errors


@pytest.mark.long
def test_dask_workers_that_join_late_get_work(monkeypatch):
    distributed = pytest.importorskip("distributed")
    in_flight, take = [], cluster.Cluster._next

    def counting(pool, pieces, again, running):
        if not in_flight:
            client.cluster.scale(4)
            client.wait_for_workers(4)
        in_flight.append((pool.size, len(running)))
        return take(pool, pieces, again, running)

    monkeypatch.setattr(cluster.Cluster, "_next", counting)
    monkeypatch.setattr(cluster, "_RECOUNT_SECONDS", 0.0)
    options = {"n_workers": 0, "threads_per_worker": 1, "processes": False, "protocol": "tcp://"}
    with distributed.Client(**options, **LOOPBACK) as client:
        assert values(lps(), client) == approx(values(lps()))
    assert in_flight[0] == (1, 0) and max(in_flight) >= (4, 4)


@pytest.mark.long
def test_a_pyomo_solver_runs_on_a_dask_worker_with_several_threads():
    distributed = pytest.importorskip("distributed")
    arguments = {"stages": problems.shop(), "horizon": 2, "grid": 21}
    with distributed.Client(n_workers=1, threads_per_worker=3, **LOOPBACK) as client:
        found = values(arguments, client, solver="appsi_highs", time_limit=300)
    assert found == approx(values(arguments))
